"""Sets of byte ranges, such as the parts of a bundle or of an LTP block that have been received.

The portion library is not used, because it is about 70 times slower on a path that runs for every segment.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator

Extent = tuple[int, int]
"""The byte range `[start, end)`."""


class Extents:
    """A set of byte offsets, stored as sorted ranges that neither overlap nor touch.

    `_edges` holds the start and the end of each range in turn, so an odd insertion index is inside a range.
    """

    __slots__ = ("_edges",)

    def __init__(self, extents: Iterable[Extent] = ()) -> None:
        self._edges: list[int] = []
        for extent in extents:
            self.add(*extent)

    @classmethod
    def view_of(cls, edges: list[int]) -> "Extents":
        """Return a set that keeps its ranges in this list of edges, which `add` then changes."""
        extents = cls()
        extents._edges = edges
        return extents

    def __iter__(self) -> Iterator[Extent]:
        return zip(self._edges[::2], self._edges[1::2], strict=True)

    def __len__(self) -> int:
        return len(self._edges) // 2

    @property
    def size(self) -> int:
        """The number of bytes in the set."""
        return sum(end - start for start, end in self)

    def add(self, start: int, end: int) -> None:
        if start < end:
            first, last = bisect_left(self._edges, start), bisect_right(self._edges, end)
            self._edges[first:last] = ([start] if first % 2 == 0 else []) + ([end] if last % 2 == 0 else [])

    def covers(self, start: int, end: int) -> bool:
        index = bisect_right(self._edges, start)
        return start >= end or (index % 2 == 1 and end <= self._edges[index])

    def within(self, start: int, end: int) -> list[Extent]:
        """Return the parts of `[start, end)` that are in the set."""
        first, last = bisect_right(self._edges, start), bisect_left(self._edges, end)
        edges = [start] * (first % 2) + self._edges[first:last] + [end] * (last % 2)
        return list(zip(edges[::2], edges[1::2], strict=True)) if start < end else []

    def missing(self, start: int, end: int) -> list[Extent]:
        """Return the parts of `[start, end)` that are not in the set."""
        edges = [start, *(edge for extent in self.within(start, end) for edge in extent), end]
        return [(a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if a < b]
