"""Timers on a clock that the caller supplies.

Every action works out afresh what is due, so running one early does no harm. That is how a router
recovers when its clock steps.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from heapq import heappop, heappush

from spaceospf.model.timer_values import REAL_TIME, TimerValues

_SPARE_ENTRIES = 32


class Timers:
    """`now` is the latest time that the caller gave."""

    def __init__(self, now: float, values: TimerValues = REAL_TIME) -> None:
        self.now, self.values = now, values
        self._queue: list[tuple[float, int, Timer]] = []
        self._serial, self._sweep_at = 0, _SPARE_ENTRIES
        self.chores: deque[SlicedTask] = deque()

    @property
    def stretch(self) -> float:
        return self.values.interval_unit_s

    def next(self) -> float:
        if self.chores:
            return self.now
        queue = self._queue
        while queue and queue[0][0] != queue[0][2].when:
            heappop(queue)
        return queue[0][0] if queue else math.inf

    def run(self, now: float) -> None:
        """All timers that are due, and then one step of one chore."""
        self.now, queue = now, self._queue
        while queue and queue[0][0] <= now:
            when, _, timer = heappop(queue)
            if when == timer.when:
                timer.when = math.inf
                timer.run_out()
        if self.chores:
            self.chores.popleft().step()

    def expire_all(self) -> None:
        """Make every running timer due."""
        for when, _, timer in sorted(self._queue):
            if when == timer.when:
                timer.start_by(self.now)

    def add(self, timer: "Timer") -> None:
        self._serial += 1
        heappush(self._queue, (timer.when, self._serial, timer))
        if len(self._queue) > self._sweep_at:
            self._sweep()

    def _sweep(self) -> None:
        """A timer that is stopped or moved leaves its entry behind, which might not fall due for years."""
        running: dict[Timer, tuple[float, int, Timer]] = {}
        for entry in sorted(entry for entry in self._queue if entry[0] == entry[2].when):
            running.setdefault(entry[2], entry)
        self._queue[:] = running.values()
        self._sweep_at = 2 * len(running) + _SPARE_ENTRIES


class Timer:
    __slots__ = ("_timers", "action", "when")

    def __init__(self, timers: Timers, action: Callable[[], None]) -> None:
        self._timers, self.action, self.when = timers, action, math.inf

    def start(self, when: float) -> None:
        if when != self.when:
            self.when = when
            if when != math.inf:
                self._timers.add(self)

    def start_by(self, when: float) -> None:
        """Run at `when`, unless already due sooner."""
        if when < self.when:
            self.start(when)

    def stop(self) -> None:
        self.when = math.inf

    def run_out(self) -> None:
        self.action()


class SlicedTask(Timer):
    """A timer for long work. The job yields now and then, so that packets and other timers need not wait for it.

    If it falls due while the job is under way, the job runs once more afterwards.
    """

    __slots__ = ("_is_owed", "_job", "_steps")

    def __init__(self, timers: Timers, job: Callable[[], Iterator[None] | None]) -> None:
        super().__init__(timers, self._queue)
        self._job, self._is_owed = job, False
        self._steps: Iterator[None] | None = None

    @property
    def is_idle(self) -> bool:
        return self.when == math.inf and not self._is_owed and self._steps is None

    def stop(self) -> None:
        self.when, self._is_owed = math.inf, False

    def step(self) -> None:
        if self._steps is None and self._is_owed:
            self._is_owed = False
            self._steps = self._job()
        steps, self._steps = self._steps, None  # So that a job that fails is over.
        if steps is not None and next(steps, True) is None:
            self._steps = steps
        if self._steps or self._is_owed:
            self._timers.chores.append(self)

    def _queue(self) -> None:
        if not self._is_owed and self._steps is None:
            self._timers.chores.append(self)
        self._is_owed = True


class StrictTimer(Timer):
    """A timer for an action that must not run early. It is in no cycle, so it is freed without the collector."""

    __slots__ = ("_due",)

    def __init__(self, timers: Timers, action: Callable[[], None]) -> None:
        super().__init__(timers, action)
        self._due = math.inf

    def set(self, due: float) -> None:
        self._due = due
        self.start_by(due)

    def stop(self) -> None:
        self._due = self.when = math.inf

    def run_out(self) -> None:
        if self._timers.now < self._due:
            self.start(self._due)
        else:
            self._due = math.inf
            self.action()
