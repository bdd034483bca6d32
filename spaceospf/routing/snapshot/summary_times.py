"""The times at which the summaries that a router has received change."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from heapq import heapify, heappop, heapreplace
from operator import itemgetter
from typing import Any

Spans = Sequence[tuple[Any, ...]]
"""Sorted intervals that do not overlap. Each begins with its start and its end."""

_END = itemgetter(1)


class SummaryTimes:
    """Merges the starts and ends of the intervals of all summaries, only as far ahead as they are asked for.

    Summaries cover hours, and most route schedules are replaced within minutes. `summaries` holds the destination
    and the intervals of each.
    """

    def __init__(self, summaries: Sequence[tuple[int, Spans]]) -> None:
        self._summaries = summaries
        self._times = [math.inf]
        self._destinations: list[set[int]] = []
        """The destinations whose summaries change at each of `_times`, but for the first and the last."""
        self._upcoming: list[tuple[float, int]] = []

    def around(self, time: float) -> tuple[float, float]:
        """Return the last change at or before `time`, and the first after it. Either may be infinite."""
        if time < self._times[0]:
            self._start_from(time)
        while self._times[-1] <= time:
            self._pass_next()
        index = bisect_right(self._times, time)
        return self._times[index - 1], self._times[index]

    def changed(self, after: float, until: float) -> set[int]:
        """Return the destinations with a change between two times that `around` has covered."""
        first, last = bisect_right(self._times, after), bisect_right(self._times, until)
        return set[int]().union(*self._destinations[first:last])

    def _start_from(self, time: float) -> None:
        edges = [_edges_around(spans, time) for _, spans in self._summaries]
        self._upcoming = [(math.inf, -1), *((after, number) for number, (_, after) in enumerate(edges))]
        heapify(self._upcoming)
        self._times = [max(edges, default=(-math.inf,))[0], self._upcoming[0][0]]
        self._destinations = [set()]

    def _pass_next(self) -> None:
        upcoming, time, changed = self._upcoming, self._times[-1], set()
        while upcoming[0][0] == time:
            destination, spans = self._summaries[number := upcoming[0][1]]
            changed.add(destination)
            if (after := _edges_around(spans, time)[1]) < math.inf:
                heapreplace(upcoming, (after, number))
            else:
                heappop(upcoming)
        self._destinations.append(changed)
        self._times.append(upcoming[0][0])


def _edges_around(spans: Spans, time: float) -> tuple[float, float]:
    index = bisect_right(spans, time, key=_END)
    if index < len(spans) and spans[index][0] <= time:
        return spans[index][0], spans[index][1]
    return spans[index - 1][1] if index else -math.inf, spans[index][0] if index < len(spans) else math.inf
