"""One direction of one link over time."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

Window = tuple[float, float]
"""The time interval `[start, end)`."""


class Quality(NamedTuple):
    """The link attributes other than delay that PLS routing uses.

    `error_rate` is the probability of packet loss.
    """

    rate_bps: float
    error_rate: float = 0.0
    power_w: float = 1.0


Segment = tuple[float, float, float, Quality]
"""An interval `[start, end)` with the delay and the quality that apply during it. This is one tuple of an
SR-LSA.
"""

_START, _END = itemgetter(0), itemgetter(1)


def merge(spans: Iterable[Window | Segment]) -> tuple[Window, ...]:
    """Join spans that overlap or touch into windows. `spans` must be sorted by start time."""
    edges: list[float] = []
    for span in spans:
        if not edges or span[0] > edges[-1]:
            edges += span[:2]
        elif span[1] > edges[-1]:
            edges[-1] = span[1]
    return tuple(zip(edges[::2], edges[1::2], strict=True))


def overlap(first: Sequence[Window], second: Sequence[Window]) -> tuple[Window, ...]:
    """Return the intersection of two sorted lists of windows."""
    shared, i, j = [], 0, 0
    while i < len(first) and j < len(second):
        start, end = max(first[i][0], second[j][0]), min(first[i][1], second[j][1])
        if start < end:
            shared.append((start, end))
        if first[i][1] < second[j][1]:
            i += 1
        else:
            j += 1
    return tuple(shared)


def gaps(windows: Sequence[Window]) -> tuple[Window, ...]:
    """Return the intervals that the sorted `windows` do not cover. The first and the last are unbounded."""
    edges = [-math.inf, *(edge for window in windows for edge in window), math.inf]
    return tuple(zip(edges[::2], edges[1::2], strict=True))


def window_after(windows: Sequence[Window], time: float) -> Window | None:
    """Return the window that contains `time`, or else the next window."""
    index = bisect_right(windows, time, key=_END)
    return windows[index] if index < len(windows) else None


@dataclass(frozen=True, slots=True, eq=False, weakref_slot=True)
class Schedule:
    """The sorted, non-overlapping segments of one direction of a link, and the contact windows that they form."""

    segments: tuple[Segment, ...]
    windows: tuple[Window, ...]

    @classmethod
    def of(cls, segments: Iterable[Segment]) -> "Schedule":
        """Build a schedule from segments that are already sorted and do not overlap."""
        ordered = tuple(segments)
        return cls(ordered, merge(ordered))

    @classmethod
    def flatten(cls, segments: Iterable[Segment]) -> "Schedule":
        """Build a schedule from segments in any order. Where two overlap, the one that starts first applies."""
        ordered: list[Segment] = []
        for start, end, delay, quality in sorted(segments):
            start = max(start, ordered[-1][1]) if ordered else start
            if start < end:
                ordered.append((start, end, delay, quality))
        return cls.of(ordered)

    def between(self, start: float, end: float) -> "Schedule":
        """Return the part of the schedule that is within `[start, end)`."""
        if start >= end:
            return NEVER
        first, last = (
            bisect_right(self.segments, start, key=_END),
            bisect_left(self.segments, end, key=_START),
        )
        if not (kept := list(self.segments[first:last])):
            return Schedule((), ())
        kept[0] = (max(kept[0][0], start), *kept[0][1:])
        kept[-1] = (kept[-1][0], min(kept[-1][1], end), *kept[-1][2:])
        return Schedule.of(kept)

    def over(self, other: "Schedule") -> "Schedule":
        """Return this schedule with its gaps filled from `other`."""
        return Schedule.flatten((*self.segments, *other.without(self.windows).segments))

    def without(self, windows: Sequence[Window]) -> "Schedule":
        """Return the part of the schedule that is outside the sorted `windows`."""
        kept = (segment for gap in gaps(windows) for segment in self.between(*gap).segments)
        return Schedule.of(kept) if windows else self

    def segment_at(self, time: float) -> Segment | None:
        """Return the segment that contains `time`, or else the next segment, or else the last one."""
        index = min(bisect_right(self.segments, time, key=_END), len(self.segments) - 1)
        return self.segments[index] if self.segments else None

    def delay_at(self, time: float) -> float:
        segments = self.segments
        return segments[bisect_right(segments, time, hi=len(segments) - 1, key=_END)][2] if segments else 0.0


NEVER = Schedule.of(())
