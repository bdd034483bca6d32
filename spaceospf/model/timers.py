"""Timers on a clock that the driver supplies.

The action of a `Timer` checks again what is due, so it is safe to run it early. A router relies on this to
recover from a step of its clock: it makes all timers expire.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from heapq import heappop, heappush

from spaceospf.model.timer_values import REAL_TIME, TimerValues

_STALE_ENTRY_ALLOWANCE = 32


class Timers:
    """The timer queue of one router. `now` is the latest time that the driver supplied."""

    def __init__(self, now: float, values: TimerValues = REAL_TIME) -> None:
        self.now, self.values = now, values
        self._queue: list[tuple[float, int, Timer]] = []
        self._serial, self._compact_at = 0, _STALE_ENTRY_ALLOWANCE
        self.ready_tasks: deque[SlicedTask] = deque()

    def next(self) -> float:
        """Return the time at which `run` must be called next, or infinity if nothing is scheduled."""
        if self.ready_tasks:
            return self.now
        queue = self._queue
        while queue and queue[0][0] != queue[0][2].when:
            heappop(queue)
        return queue[0][0] if queue else math.inf

    def run(self, now: float) -> None:
        """Run all timers that are due, and then one step of one sliced task."""
        self.now, queue = now, self._queue
        while queue and queue[0][0] <= now:
            when, _, timer = heappop(queue)
            if when == timer.when:
                timer.when = math.inf
                timer.expire()
        if self.ready_tasks:
            self.ready_tasks.popleft().step()

    def expire_all(self) -> None:
        """Make every running timer due now."""
        for when, _, timer in sorted(self._queue):
            if when == timer.when:
                timer.start_by(self.now)

    def add(self, timer: "Timer") -> None:
        self._serial += 1
        heappush(self._queue, (timer.when, self._serial, timer))
        if len(self._queue) > self._compact_at:
            self._compact()

    def _compact(self) -> None:
        """Remove stale entries from the queue.

        A timer that is stopped or restarted leaves its old entry in the queue, and that entry may not be due
        for years.
        """
        running: dict[Timer, tuple[float, int, Timer]] = {}
        for entry in sorted(entry for entry in self._queue if entry[0] == entry[2].when):
            running.setdefault(entry[2], entry)
        self._queue[:] = running.values()
        self._compact_at = 2 * len(running) + _STALE_ENTRY_ALLOWANCE


class Timer:
    """A one-shot timer. `when` is its expiry time, or infinity while it is stopped."""

    __slots__ = ("_timers", "action", "when")

    def __init__(self, timers: Timers, action: Callable[[], None]) -> None:
        self._timers, self.action, self.when = timers, action, math.inf

    def start(self, when: float) -> None:
        if when != self.when:
            self.when = when
            if when != math.inf:
                self._timers.add(self)

    def start_by(self, when: float) -> None:
        """Start the timer for `when`, unless it is already due earlier."""
        if when < self.when:
            self.start(when)

    def stop(self) -> None:
        self.when = math.inf

    def expire(self) -> None:
        self.action()


class SlicedTask(Timer):
    """A timer for a long job. The job yields regularly, so that packets and other timers do not wait for it.

    If the timer expires while the job is running, the job runs once more after it has finished.
    """

    __slots__ = ("_is_pending", "_job", "_steps")

    def __init__(self, timers: Timers, job: Callable[[], Iterator[None] | None]) -> None:
        super().__init__(timers, self._enqueue)
        self._job, self._is_pending = job, False
        self._steps: Iterator[None] | None = None

    @property
    def is_idle(self) -> bool:
        return self.when == math.inf and not self._is_pending and self._steps is None

    def stop(self) -> None:
        self.when, self._is_pending = math.inf, False

    def step(self) -> None:
        if self._steps is None and self._is_pending:
            self._is_pending = False
            self._steps = self._job()
        steps, self._steps = self._steps, None  # If the job raises an exception, it is not resumed.
        if steps is not None and next(steps, True) is None:
            self._steps = steps
        if self._steps or self._is_pending:
            self._timers.ready_tasks.append(self)

    def _enqueue(self) -> None:
        if not self._is_pending and self._steps is None:
            self._timers.ready_tasks.append(self)
        self._is_pending = True


class StrictTimer(Timer):
    """A timer for an action that must not run early.

    It is not part of a reference cycle, so it is freed without the garbage collector.
    """

    __slots__ = ("_due",)

    def __init__(self, timers: Timers, action: Callable[[], None]) -> None:
        super().__init__(timers, action)
        self._due = math.inf

    def set(self, due: float) -> None:
        self._due = due
        self.start_by(due)

    def stop(self) -> None:
        self._due = self.when = math.inf

    def expire(self) -> None:
        if self._timers.now < self._due:
            self.start(self._due)
        else:
            self._due = math.inf
            self.action()
