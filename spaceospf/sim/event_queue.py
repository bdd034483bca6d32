"""The virtual clock and the pending events."""

import math
from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from typing import Any


class EventQueue:
    """Runs events in order of time. Events with the same time run in the order in which they were scheduled.

    An entry of `heap` is the time, the next number from `serial`, a function and its arguments. The most frequent
    events are pushed onto it directly, which saves a function call for each.
    """

    __slots__ = ("heap", "now", "running", "serial")

    def __init__(self, now: float) -> None:
        self.now = now
        self.heap: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self.serial = count()
        self.running = math.inf
        """The serial number of the event that is running, or infinity between runs."""

    def schedule(self, time: float, action: Callable[..., None], *arguments: object) -> None:
        heappush(self.heap, (time, next(self.serial), action, arguments))

    @property
    def next_time(self) -> float:
        """The time of the next event. The queue must not be empty."""
        return self.heap[0][0]

    def run_until(self, time: float) -> None:
        """Run every event up to and including `time`, and advance the clock to that time."""
        heap = self.heap
        while heap and heap[0][0] <= time:
            self.now, self.running, action, arguments = heappop(heap)
            action(*arguments)
        self.now, self.running = max(self.now, time), math.inf
