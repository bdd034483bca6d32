"""Cumulative bytes as a function of time, and reservations of buffer space."""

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
    """A number of bytes of a buffer that are reserved during `[start, end)`."""

    start: float
    end: float
    size: float


def peak_usage(
    reservations: Iterable[BufferReservation], start: float = -math.inf, end: float = math.inf
) -> float:
    """Return the largest number of bytes that is reserved at one time during `[start, end)`."""
    within = (
        reservation for reservation in reservations if reservation.start < end and reservation.end > start
    )
    maximum = used = 0.0
    for _, change in sorted(
        step
        for reservation in within
        for step in ((reservation.start, reservation.size), (reservation.end, -reservation.size))
    ):
        used += change
        maximum = max(maximum, used)
    return maximum


class Curve(NamedTuple):
    """A piecewise linear function of time.

    It is constant before the first point and after the last. Two points at the same time make a step.
    """

    points: list[Point]

    @classmethod
    def of(cls, flows: Iterable[tuple[float, float, float]]) -> "Curve":
        """Build the running total of flows, each of which is (start, end, bytes) at a constant rate.

        The flows may overlap.
        """
        gains: dict[float, float] = defaultdict(float)
        spans = [(start, max(end, math.nextafter(start, math.inf)), size) for start, end, size in flows]
        times = sorted({time for span in spans for time in span[:2]})
        for start, end, size in spans:
            for a, b in pairwise(times[bisect_right(times, start) - 1 : bisect_right(times, end)]):
                gains[b] += size * (b - a) / (end - start)
        total = 0.0
        return cls([(time, total := total + gains[time]) for time in times] or [(0.0, 0.0)])

    def piece_at(self, time: float, shift: float = 0.0) -> tuple[float, float, float]:
        """Return the value at `time`, the slope, and the time when that slope ends.

        The curve is first moved earlier by `shift`.
        """
        points = self.points
        index = bisect_right(points, time, key=(lambda point: point[0] - shift) if shift else _TIME)
        if index in (0, len(points)):
            return (points[-1][1], 0.0, math.inf) if index else (points[0][1], 0.0, points[0][0] - shift)
        (t0, v0), (t1, v1) = points[index - 1], points[index]
        slope = (v1 - v0) / (t1 - t0)
        return min(max(v0, v1), v0 + slope * max(0.0, time + shift - t0)), slope, t1 - shift

    def at(self, time: float) -> float:
        return self.piece_at(time)[0]

    def inflow_limit(self, capacity: float, reservations: list[BufferReservation]) -> "Curve":
        """Given this curve of what has left a buffer, return the most that may have entered it at each time.

        The limit also leaves space for reservations that start later.
        """
        times = sorted(
            {
                *map(_TIME, self.points),
                *(t for reservation in reservations for t in reservation[:2] if math.isfinite(t)),
            }
        )
        points: list[Point] = []
        for time in times:
            before = sum(
                reservation.size
                for reservation in reservations
                if reservation.start < time <= reservation.end
            )
            after = sum(
                reservation.size
                for reservation in reservations
                if reservation.start <= time < reservation.end
            )
            points += ((time, self.at(time) + max(0.0, capacity - used)) for used in (before, after))
        limit = [points[-1]]
        for (t1, v1), (t0, v0) in pairwise(reversed(points)):
            floor = limit[-1][1]
            if v0 < floor < v1:
                limit.append((t0 + (t1 - t0) * (floor - v0) / (v1 - v0), floor))
            limit.append((t0, min(v0, floor)))
        return Curve(limit[::-1])
