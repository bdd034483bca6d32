"""One direction of one link over time."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

Window = tuple[float, float]
"""`[start, end)`."""


class Quality(NamedTuple):
    """PLS's link attributes, besides latency. `error_rate` is the chance of losing a packet."""

    rate_bps: float
    error_rate: float = 0.0
    power_w: float = 1.0


Segment = tuple[float, float, float, Quality]
"""`[start, end)`, and the delay and quality throughout it: a tuple of an SR-LSA."""

_START, _END = itemgetter(0), itemgetter(1)


def merge(spans: Iterable[Window | Segment]) -> tuple[Window, ...]:
    """The windows that `spans`, sorted by start, cover."""
    windows: list[Window] = []
    for span in spans:
        if windows and span[0] <= windows[-1][1]:
            windows[-1] = (windows[-1][0], max(windows[-1][1], span[1]))
        else:
            windows.append((span[0], span[1]))
    return tuple(windows)


def overlap(first: Sequence[Window], second: Sequence[Window]) -> tuple[Window, ...]:
    """The times that are in both sorted lists of windows."""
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
    """All the time that is outside the sorted `windows`."""
    edges = [-math.inf, *(edge for window in windows for edge in window), math.inf]
    return tuple(zip(edges[::2], edges[1::2], strict=True))


def window_after(windows: Sequence[Window], time: float) -> Window | None:
    """The window that holds `time`, or else the next one."""
    index = bisect_right(windows, time, key=_END)
    return windows[index] if index < len(windows) else None


@dataclass(frozen=True, slots=True, eq=False, weakref_slot=True)
class Schedule:
    """Segments in order and without overlap, and the windows that they make up."""

    segments: tuple[Segment, ...]
    windows: tuple[Window, ...]

    @classmethod
    def of(cls, segments: Iterable[Segment]) -> "Schedule":
        ordered = tuple(segments)
        return cls(ordered, merge(ordered))

    @classmethod
    def flatten(cls, segments: Iterable[Segment]) -> "Schedule":
        """From segments in any order. Where two overlap, the one that starts first holds."""
        ordered: list[Segment] = []
        for start, end, delay, quality in sorted(segments):
            start = max(start, ordered[-1][1]) if ordered else start
            if start < end:
                ordered.append((start, end, delay, quality))
        return cls.of(ordered)

    def between(self, start: float, end: float) -> "Schedule":
        if start >= end:
            return NEVER
        first, last = (
            bisect_right(self.segments, start, key=_END),
            bisect_left(self.segments, end, key=_START),
        )
        return Schedule.of((max(a, start), min(b, end), d, r) for a, b, d, r in self.segments[first:last])

    def over(self, other: "Schedule") -> "Schedule":
        """This schedule, and `other` in its gaps."""
        return Schedule.flatten((*self.segments, *other.without(self.windows).segments))

    def without(self, windows: Sequence[Window]) -> "Schedule":
        kept = (segment for gap in gaps(windows) for segment in self.between(*gap).segments)
        return Schedule.of(kept) if windows else self

    def segment_at(self, time: float) -> Segment | None:
        """The segment that holds `time`, or else the next, or else the last."""
        index = min(bisect_right(self.segments, time, key=_END), len(self.segments) - 1)
        return self.segments[index] if self.segments else None

    def delay_at(self, time: float) -> float:
        segments = self.segments
        return segments[bisect_right(segments, time, hi=len(segments) - 1, key=_END)][2] if segments else 0.0


NEVER = Schedule.of(())
