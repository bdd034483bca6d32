import math

import pytest

from spaceospf.model.timers import SlicedTask, Timer, Timers


def test_a_timer_runs_between_two_steps_of_a_chore():
    timers, done = Timers(0), []

    def job():
        for step in range(3):
            done.append(step)
            yield

    chore, hello = SlicedTask(timers, job), Timer(timers, lambda: done.append("hello"))
    chore.start(0)
    hello.start(1.5)
    for now in range(4):
        assert timers.next() <= now and not chore.is_idle
        timers.run(now)
    assert done == [0, 1, "hello", 2]
    assert chore.is_idle and timers.next() == math.inf


def test_a_chore_that_falls_due_while_under_way_runs_once_more():
    timers, runs = Timers(0), []

    def job():
        runs.append(timers.now)
        yield from [None] * 3

    chore = SlicedTask(timers, job)
    for now in range(12):
        if now < 3:
            chore.start(now)
        timers.run(now)
    assert runs == [0, 4]


def test_a_chore_that_failed_can_run_again():
    timers, divisors = Timers(0), [1, 0]
    chore = SlicedTask(timers, lambda: (None for _ in [1 / divisors.pop()]))
    chore.start(0)
    with pytest.raises(ZeroDivisionError):
        timers.run(0)
    chore.start(1)
    timers.run(1)
    assert divisors == []


def test_a_far_timer_that_is_stopped_and_started_again_and_again_takes_no_more_room_and_runs_once():
    timers, done = Timers(0), []
    near, far = Timer(timers, lambda: done.append("near")), Timer(timers, lambda: done.append("far"))
    near.start(1)
    for _ in range(1000):
        far.stop()
        far.start(1e9)
    assert len(timers._queue) < 50
    timers.run(1e9)
    assert done == ["near", "far"]
