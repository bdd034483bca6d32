"""Timers on a clock that the caller supplies.

Every action works out afresh what is due, so running one early does no harm. That is how a router
recovers when its clock steps.
"""

import math
from collections.abc import Callable
from heapq import heappop, heappush


class Timers:
    """`now` is the latest time that the caller gave. `stretch` multiplies the protocol's intervals."""

    def __init__(self, now: float) -> None:
        self.now = now
        self.stretch = 1.0
        self._queue: list[tuple[float, int, Timer]] = []
        self._serial = 0

    def next(self) -> float:
        queue = self._queue
        while queue and queue[0][0] != queue[0][2].when:
            heappop(queue)
        return queue[0][0] if queue else math.inf

    def run(self, now: float) -> None:
        self.now = now
        while self.next() <= now:
            timer = heappop(self._queue)[2]
            timer.when = math.inf
            timer.action()

    def hasten(self) -> None:
        """Make every running timer due."""
        for when, _, timer in sorted(self._queue):
            if when == timer.when:
                timer.start_by(self.now)

    def add(self, timer: "Timer") -> None:
        self._serial += 1
        heappush(self._queue, (timer.when, self._serial, timer))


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


class Alarm(Timer):
    """A timer for an action that must not run early."""

    __slots__ = ("_due", "_ring")

    def __init__(self, timers: Timers, action: Callable[[], None]) -> None:
        super().__init__(timers, self._check)
        self._ring, self._due = action, math.inf

    def set(self, due: float) -> None:
        self._due = due
        self.start_by(due)

    def set_by(self, due: float) -> None:
        self.set(min(due, self._due))

    def stop(self) -> None:
        self._due = self.when = math.inf

    def _check(self) -> None:
        if self._timers.now < self._due:
            self.start(self._due)
        else:
            self._due = math.inf
            self._ring()
