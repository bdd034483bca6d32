import math

import pytest

from spaceospf.model.timers import DateTimer, IntervalTimer, SlicedTask, StrictTimer, Timer, Timers


def test_a_timer_runs_between_two_steps_of_a_sliced_task():
    timers, done = Timers(0), []

    def job():
        for step in range(3):
            done.append(step)
            yield

    task, hello = SlicedTask(timers, job), Timer(timers, lambda: done.append("hello"))
    task.start(0)
    hello.start(1.5)
    for now in range(4):
        assert timers.next() <= now and not task.is_idle
        timers.run(now)
    assert done == [0, 1, "hello", 2]
    assert task.is_idle and timers.next() == math.inf


def test_a_sliced_task_that_becomes_due_while_running_runs_once_more():
    timers, runs = Timers(0), []

    def job():
        runs.append(timers.now)
        yield from [None] * 3

    task = SlicedTask(timers, job)
    for now in range(12):
        if now < 3:
            task.start(now)
        timers.run(now)
    assert runs == [0, 4]


def test_a_sliced_task_that_failed_can_run_again():
    timers, divisors = Timers(0), [1, 0]
    task = SlicedTask(timers, lambda: (None for _ in [1 / divisors.pop()]))
    task.start(0)
    with pytest.raises(ZeroDivisionError):
        timers.run(0)
    task.start(1)
    timers.run(1)
    assert divisors == []


def test_restarting_a_timer_many_times_does_not_grow_the_queue_and_it_runs_once():
    timers, done = Timers(0), []
    near, far = Timer(timers, lambda: done.append("near")), Timer(timers, lambda: done.append("far"))
    near.start(1)
    for _ in range(1000):
        far.stop()
        far.start(1e9)
    assert len(timers._queue) < 50
    timers.run(1e9)
    assert done == ["near", "far"]


@pytest.mark.parametrize(
    ("kind", "step_s", "left_s"),
    [
        (IntervalTimer, -600, 7),
        (IntervalTimer, 5, 7),
        (DateTimer, -600, 607),
        (DateTimer, 5, 2),
        (StrictTimer, -600, 7),
        (StrictTimer, 5, 2),
    ],
)
def test_each_kind_of_timer_follows_a_step_of_the_clock_in_its_own_way(kind, step_s, left_s):
    timers, expired, steps = Timers(1000), [], []
    timer = kind(timers, lambda: expired.append(timers.now), steps.append)
    for _ in range(2):  # This leaves two entries in the queue, and the timer must still move only once.
        timer.stop()
        timer.set(1010)
    timers.now = stepped_to = 1003 + step_s
    timers.step(step_s)
    while not expired:
        timers.run(timers.next())
    assert (expired, steps) == ([stepped_to + left_s], [step_s])
