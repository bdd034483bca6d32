"""Collects or aggregates the readings of one round. Each source is counted at most once."""

from collections.abc import Iterator

from spaceospf.diffusion.query import Query, Value
from spaceospf.diffusion.wire import MAX_SOURCES, Rows, Summary

_MAX_ROWS_BYTES = 1200


class Aggregator:
    """The readings that one node has received in one round.

    It remembers every source that it has seen, even after `take` has removed the data of that source.
    """

    def __init__(self, query: Query) -> None:
        self._query = query
        self._seen: set[int] = set()
        self.is_synthetic = False
        self.summary: Summary | None = None
        self.rows: list[tuple[int, tuple[Value, ...]]] = []

    def add_own(self, source: int, values: tuple[Value, ...], is_synthetic: bool) -> None:
        if self._query.aggregate:
            value = 0.0 if self._query.aggregate == "count" else float(values[0])
            self.add(Summary((source,), value), (), is_synthetic)
        else:
            self.add(None, ((source, values),), is_synthetic)

    def matches_query(self, summary: Summary | None, rows: Rows) -> bool:
        """Return whether the data has the form that the query asks for."""
        if self._query.aggregate:
            return summary is not None and len(set(summary.sources)) == len(summary.sources)
        return bool(rows) and all(len(values) == len(self._query.select) for _, values in rows)

    def add(self, summary: Summary | None, rows: Rows, is_synthetic: bool) -> bool:
        """Add data, and return whether any of it was new.

        A summary cannot be split by source, so it is rejected as a whole if it includes a source that was counted
        before.
        """
        before = len(self._seen)
        if summary and self._query.aggregate:
            if self._seen.isdisjoint(summary.sources) and before + len(summary.sources) <= MAX_SOURCES:
                self._seen.update(summary.sources)
                self.summary = self._merge(self.summary, summary) if self.summary else summary
        else:
            for source, values in rows:
                if source not in self._seen and len(self._seen) < MAX_SOURCES:
                    self._seen.add(source)
                    self.rows.append((source, values))
        is_new = len(self._seen) > before
        self.is_synthetic |= is_new and is_synthetic
        return is_new

    def take(self) -> Iterator[tuple[Summary | None, Rows]]:
        """Remove and yield the data that has not been forwarded yet, in parts that each fit in a datagram."""
        summary, rows, self.summary, self.rows = self.summary, self.rows, None, []
        if summary:
            yield summary, ()
        if rows:
            widest = max(
                sum(9 + len(v.encode()) if isinstance(v, str) else 9 for v in row) for _, row in rows
            )
            step = max(1, _MAX_ROWS_BYTES // (7 + widest))
            yield from ((None, tuple(rows[at : at + step])) for at in range(0, len(rows), step))

    @property
    def count(self) -> int:
        return len(self._seen)

    @property
    def value(self) -> float | None:
        if self._query.aggregate == "count":
            return float(self.count)
        if self.summary is None:
            return None
        return self.summary.value / (self.count if self._query.aggregate == "mean" else 1)

    def _merge(self, one: Summary, other: Summary) -> Summary:
        both = (one.value, other.value)
        value = {"min": min(both), "max": max(both)}.get(str(self._query.aggregate), sum(both))
        return Summary(one.sources + other.sources, value)
