"""Bytes over time."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise
from operator import itemgetter
from typing import NamedTuple

Point = tuple[float, float]

_TIME = itemgetter(0)


class BufferReservation(NamedTuple):
    """Bytes of a buffer that are taken over `[start, end)`."""

    start: float
    end: float
    size: float


def peak(holds: Iterable[BufferReservation], start: float = -math.inf, end: float = math.inf) -> float:
    """The most that is held at once over `[start, end)`."""
    within = (hold for hold in holds if hold.start < end and hold.end > start)
    most = held = 0.0
    for _, change in sorted(
        step for hold in within for step in ((hold.start, hold.size), (hold.end, -hold.size))
    ):
        held += change
        most = max(most, held)
    return most


class Curve(NamedTuple):
    """Straight between its points, and level before the first and after the last. Two at one time make a jump."""

    points: list[Point]

    @classmethod
    def of(cls, flows: Iterable[tuple[float, float, float]]) -> "Curve":
        """The running total of bytes that each flow evenly from a start to an end. The flows may overlap."""
        gains: dict[float, float] = defaultdict(float)
        spans = [(start, max(end, math.nextafter(start, math.inf)), size) for start, end, size in flows]
        times = sorted({time for span in spans for time in span[:2]})
        for start, end, size in spans:
            for a, b in pairwise(times[bisect_right(times, start) - 1 : bisect_right(times, end)]):
                gains[b] += size * (b - a) / (end - start)
        total = 0.0
        return cls([(time, total := total + gains[time]) for time in times] or [(0.0, 0.0)])

    def ahead(self, time: float, shift: float = 0.0) -> tuple[float, float, float]:
        """The value, the slope, and until when that holds, with the curve moved `shift` earlier."""
        points = self.points
        index = bisect_right(points, time, key=(lambda point: point[0] - shift) if shift else _TIME)
        if index in (0, len(points)):
            return (points[-1][1], 0.0, math.inf) if index else (points[0][1], 0.0, points[0][0] - shift)
        (t0, v0), (t1, v1) = points[index - 1], points[index]
        slope = (v1 - v0) / (t1 - t0)
        return min(max(v0, v1), v0 + slope * max(0.0, time + shift - t0)), slope, t1 - shift

    def at(self, time: float) -> float:
        return self.ahead(time)[0]

    def with_room(self, capacity: float, holds: list[BufferReservation]) -> "Curve":
        """If this is what has left a buffer, the most that may have entered it, then and with a view to later."""
        times = sorted(
            {*map(_TIME, self.points), *(t for hold in holds for t in hold[:2] if math.isfinite(t))}
        )
        points: list[Point] = []
        for time in times:
            before = sum(hold.size for hold in holds if hold.start < time <= hold.end)
            after = sum(hold.size for hold in holds if hold.start <= time < hold.end)
            points += ((time, self.at(time) + max(0.0, capacity - held)) for held in (before, after))
        least = [points[-1]]
        for (t1, v1), (t0, v0) in pairwise(reversed(points)):
            floor = least[-1][1]
            if v0 < floor < v1:
                least.append((t0 + (t1 - t0) * (floor - v0) / (v1 - v0), floor))
            least.append((t0, min(v0, floor)))
        return Curve(least[::-1])
