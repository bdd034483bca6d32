"""Windows of many links, stored as columns."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from spaceospf.model.arrays import Index as Index
from spaceospf.model.arrays import Mask, np
from spaceospf.orbit.earth import Array
from spaceospf.orbit.visibility import STEP_S


class Spans(NamedTuple):
    """Windows or segments, stored as columns and sorted by line and then by time. The delay of a window is 0."""

    line: Index
    start: Array
    end: Array
    delay: Array

    @classmethod
    def of_windows(cls, line: Index, start: Array, end: Array) -> "Spans":
        """Return those of the windows that are not empty."""
        kept = np.flatnonzero(start < end)
        return cls(line[kept], start[kept], end[kept], np.zeros(kept.size))

    @classmethod
    def join(cls, parts: Sequence["Spans"]) -> "Spans":
        empty = cls(np.empty(0, np.intp), np.empty(0), np.empty(0), np.empty(0))
        line, start, end, delay = map(np.concatenate, zip(empty, *parts, strict=True))
        order = np.lexsort((start, line))
        return cls(line[order], start[order], end[order], delay[order])

    def take(self, rows: Mask | slice) -> "Spans":
        return Spans(self.line[rows], self.start[rows], self.end[rows], self.delay[rows])

    def merged(self) -> "Spans":
        """Join each window to the next, if that begins where it ends."""
        is_edge = np.ones(self.line.size + 1, bool)
        is_edge[1:-1] = (self.line[1:] != self.line[:-1]) | (self.start[1:] != self.end[:-1])
        return Spans.of_windows(self.line[is_edge[:-1]], self.start[is_edge[:-1]], self.end[is_edge[1:]])


def expand_ranges(firsts: Index, counts: Index) -> tuple[Index, Index]:
    """Concatenate integer ranges. Return the index of the range that each item belongs to, and the item's value."""
    owners = np.repeat(np.arange(counts.size), counts)
    return owners, np.arange(owners.size) + (firsts - (np.cumsum(counts) - counts))[owners]


def distinct(values: Index, limit: int) -> tuple[Index, Index]:
    """A faster `np.unique(values, return_inverse=True)`, for values from 0 to below `limit`."""
    is_present = np.zeros(limit, bool)
    is_present[values] = True
    return np.flatnonzero(is_present), (np.cumsum(is_present) - 1).take(values)


def times_of(steps: Index) -> Array:
    """Return the instants of samples, which are at multiples of the step."""
    return steps.astype(np.float64) * STEP_S


def fill_gaps(delays: Array, owners: Index) -> Array:
    """Replace each infinite delay by the next or previous one of its owner, or else by 0.

    A window may end between two samples because a satellite decays.
    """
    if np.isinf(delays).any():
        for own, other in ((delays[1:], delays[:-1]), (delays[:-1], delays[1:])):
            np.copyto(own, other, where=np.isinf(own) & (owners[1:] == owners[:-1]))
        delays[np.isinf(delays)] = 0
    return delays


def batches(costs: Index, budget: int) -> Iterator[slice]:
    """Cut a sequence into parts, each of which costs about `budget`."""
    cuts = np.flatnonzero(np.diff(np.cumsum(costs) // budget)) + 1
    return (slice(a, b) for a, b in pairwise([0, *cuts.tolist(), costs.size]) if a < b)


def to_milliseconds(whole_s: Array, more_s: Array) -> Array:
    """Compute `round(whole_s + more_s, 3)` for arrays.

    An instant is so large that multiplying it by 1000 before rounding would lose precision.
    """
    return (whole_s * 1000 + np.rint((whole_s + more_s - whole_s) * 1000)) / 1000
