"""Shortest path first (SPF) on one snapshot.

Nothing waits within a snapshot. Shortest Delay Intermittent Pathway (SDIP) is then plain Floyd-Warshall, and
Positional Link-trajectory State (PLS) routing is plain Dijkstra.

Both prefer the lowest metric, and then the fewest hops. They break the remaining ties as Dijkstra does: they
take the path whose previous router is closest to the source, and then the lowest router ID. Link lifetime
assisted routing depends on that order (LLAR, 4.2).

A path may start or end at a `non_transit` router, but never passes through one.
"""

from collections import defaultdict
from collections.abc import ItemsView, Iterable, Iterator, Mapping, Sequence
from heapq import heappop, heappush
from itertools import compress
from operator import ne
from typing import Any, Literal

from spaceospf.model.arrays import Integers, np
from spaceospf.model.cache import ResultCache

Algorithm = Literal["auto", "sdip", "pls"]

Edge = tuple[int, int, int, int]
"""Routers a and b, the metric from a to b, and the metric back."""
Graph = tuple[Edge, ...]
Outgoing = dict[int, dict[int, int]]
NonTransit = frozenset[int]
"""The routers that do not forward the traffic of other routers."""
ALL_TRANSIT: NonTransit = frozenset()

FLOYD_WARSHALL_MAX_NODES = 80
"""`auto` uses Floyd-Warshall for up to this many routers. docs/results/performance.md has the measurement."""
_FLOYD_WARSHALL_MAX_LINKS = 2000  # Above this, the routers need not be counted.

# A distance is metric * _HOPS + hops, so one comparison orders by metric and then by hops.
_HOPS = 1024
_UNREACHED = 1 << 61
_NO_HOP = -1

# Routers that share a cache ask about the same graph one after another, so a few results are enough.
_CACHED_GRAPHS = 4
_MAX_SINGLE_SOURCES, _ALL_SOURCES_MAX_NODES = 4, 200
_SMALL_GRAPH_LINKS = 64  # Up to this size, the steps of every source are kept.


Step = tuple[int, int, int]
"""The first neighbor on a path, the path's hop count, and its metric."""


def next_hops(
    graph: Graph,
    source: int,
    algorithm: Algorithm,
    cache: ResultCache | None = None,
    non_transit: NonTransit = ALL_TRANSIT,
) -> Mapping[int, Step]:
    """Return the first step from `source` to each other reachable router."""
    return ShortestPaths(graph, algorithm, non_transit).next_hops(source, cache or ResultCache())


class ShortestPaths:
    """The results of SPF on one graph, for every router that asks.

    Most LSDB changes do not affect the coming snapshots, so a router often asks about the same graph again. Once
    several routers that share a cache have asked, the paths of all routers are calculated at once.
    """

    __slots__ = ("__weakref__", "_algorithm", "_all", "_graph", "_non_transit", "_steps")

    def __init__(self, graph: Graph, algorithm: Algorithm, non_transit: NonTransit) -> None:
        self._graph, self._algorithm, self._non_transit = graph, algorithm, non_transit
        self._steps: dict[int, Mapping[int, Step]] = {}
        self._all: _AllSources | None = None

    @classmethod
    def of(
        cls, graph: Graph, algorithm: Algorithm, cache: ResultCache, non_transit: NonTransit
    ) -> "ShortestPaths":
        """Return the results for this graph that are already in use, or else new ones."""
        key = graph, algorithm, non_transit
        return cache.shared(cls, key, lambda: cls(*key))

    def next_hops(self, source: int, cache: ResultCache) -> Mapping[int, Step]:
        """Return the first step from `source` to each other reachable router, closest first."""
        if (steps := self._steps.get(source)) is not None:
            return steps
        graph = self._graph
        if len(self._steps) == _MAX_SINGLE_SOURCES and not self._all:
            if self._algorithm != "pls" and 0 < _router_count(graph) <= _ALL_SOURCES_MAX_NODES:
                self._all = _AllSources(graph, self._non_transit, cache)
            else:
                self._steps.clear()
        if not self._all:
            steps = _next_hops(graph, source, self._algorithm, cache, self._non_transit)
        elif source not in self._all.rows:
            return {}
        elif len(graph) > _SMALL_GRAPH_LINKS:
            return SourceSteps(self._all, source)
        else:
            steps = SourceSteps(self._all, source).as_dict()
        self._steps[source] = steps
        return steps


class _AllSources:
    """The result of `_next_hops` for every source, in arrays. It is the fast path for a simulation."""

    def __init__(self, graph: Graph, non_transit: NonTransit, cache: ResultCache) -> None:
        routers, self.rows, weights, table = cache.memoized(_all_pairs, _CACHED_GRAPHS)(graph, non_transit)
        self.routers, self.ids, self.table = routers, np.array(routers, dtype=np.int64), table
        rows = np.arange(len(routers))
        sources = rows[:, None]
        # Of the links that end a shortest path, the longest comes from the router that is closest to the source.
        to, previous = np.nonzero(weights.T < _UNREACHED)
        order = np.lexsort((-previous, weights[previous, to], to))
        to, previous = to[order], previous[order]
        is_shortest = table[:, previous] + weights[previous, to] == table[:, to]
        if non_transit:
            is_shortest &= ~np.isin(self.ids[previous], list(non_transit)) | (previous == sources)
        best = np.maximum.reduceat(is_shortest * np.arange(to.size), np.searchsorted(to, rows), axis=1)
        parents = previous[best]
        first = np.where((parents == sources) | (rows == sources) | (table >= _UNREACHED), rows, parents)
        for _ in range(len(routers).bit_length()):  # Each round doubles the distance back toward the source.
            first = first[sources, first]
        self.first = np.where((table < _UNREACHED) & (rows != sources), self.ids[first], _NO_HOP)


class SourceSteps(Mapping[int, Step]):
    """The steps from one of `_AllSources`. Each is made when it is read, because few differ from the last graph's."""

    __slots__ = ("_all", "_distances", "_first", "_row")

    def __init__(self, paths: _AllSources, source: int) -> None:
        self._all, self._row = paths, paths.rows[source]
        self._first: list[int] = paths.first[self._row].tolist()
        self._distances: list[int] = paths.table[self._row].tolist()

    def get(self, destination: int, default: Any = None) -> Any:
        if (column := self._all.rows.get(destination)) is None or self._first[column] == _NO_HOP:
            return default
        distance = self._distances[column]
        return self._first[column], distance % _HOPS, distance // _HOPS

    def __getitem__(self, destination: int) -> Step:
        step: Step | None = self.get(destination)
        if step is None:
            raise KeyError(destination)
        return step

    def __len__(self) -> int:
        return len(self._first) - self._first.count(_NO_HOP)

    def __iter__(self) -> Iterator[int]:
        return iter(self.as_dict())

    def items(self) -> ItemsView[int, Step]:
        return self.as_dict().items()

    def as_dict(self) -> dict[int, Step]:
        distances = self._all.table[self._row]
        order = distances.argsort(kind="stable")[1 : len(self) + 1]
        metrics, hops = np.divmod(distances[order], _HOPS)
        steps = zip(self._all.first[self._row][order].tolist(), hops.tolist(), metrics.tolist(), strict=True)
        return dict(zip(self._all.ids[order].tolist(), steps, strict=True))

    def moved_since(self, before: Mapping[int, Step]) -> set[int] | None:
        """Return the destinations that had another first hop `before`, or None if that is not quick to tell."""
        if not isinstance(before, SourceSteps) or before._all.routers != self._all.routers:
            return None
        if before._first == self._first:
            return set()
        return set(compress(self._all.routers, map(ne, before._first, self._first)))


def _next_hops(
    graph: Graph, source: int, algorithm: Algorithm, cache: ResultCache, non_transit: NonTransit
) -> Mapping[int, Step]:
    steps: dict[int, Step] = {}
    for router, parent, distance in (
        _floyd_warshall(graph, source, cache, non_transit)
        if _uses_floyd_warshall(graph, algorithm, cache)
        else tree(outgoing(graph), source, non_transit)
    ):
        steps[router] = (
            router if parent == source else steps[parent][0],
            distance % _HOPS,
            distance // _HOPS,
        )
    return steps


def distances(
    graph: Graph,
    sources: Sequence[int],
    algorithm: Algorithm,
    cache: ResultCache,
    non_transit: NonTransit = ALL_TRANSIT,
) -> list[dict[int, int]]:
    """Return the distances from each source to each reachable router, including the source itself.

    A distance combines metric and hop count, and can be added to and compared with other distances.
    """
    if not _uses_floyd_warshall(graph, algorithm, cache):
        weights = outgoing(graph)
        return [
            {each: 0}
            | {destination: distance for destination, _, distance in tree(weights, each, non_transit)}
            for each in sources
        ]
    routers, rows, _, table = cache.memoized(_all_pairs, _CACHED_GRAPHS)(graph, non_transit)
    found = (zip(routers, table[rows[each]].tolist(), strict=True) for each in sources)
    return [
        {destination: distance for destination, distance in row if distance < _UNREACHED} for row in found
    ]


def _uses_floyd_warshall(graph: Graph, algorithm: Algorithm, cache: ResultCache) -> bool:
    if algorithm != "auto":
        return algorithm == "sdip"
    return (
        len(graph) <= _FLOYD_WARSHALL_MAX_LINKS
        and cache.memoized(_router_count, _CACHED_GRAPHS)(graph) <= FLOYD_WARSHALL_MAX_NODES
    )


def _floyd_warshall(
    graph: Graph, source: int, cache: ResultCache, non_transit: NonTransit
) -> Iterable[tuple[int, int, int]]:
    """Return the same result as `tree`, from the table of all pairs."""
    routers, rows, weights, table = cache.memoized(_all_pairs, _CACHED_GRAPHS)(graph, non_transit)
    if source not in rows:
        return ()
    from_source = table[rows[source]]
    order = from_source.argsort(kind="stable")
    relays = order
    if non_transit:
        relays = order[[routers[row] == source or routers[row] not in non_transit for row in order.tolist()]]
    parents = relays[(from_source[relays, None] + weights[relays]).argmin(axis=0)]
    order = order[1 : np.count_nonzero(from_source < _UNREACHED)]
    found = (map(routers.__getitem__, indexes.tolist()) for indexes in (order, parents[order]))
    return zip(*found, from_source[order].tolist(), strict=True)


def _routers(graph: Graph) -> set[int]:
    return {link[0] for link in graph} | {link[1] for link in graph}


def _router_count(graph: Graph) -> int:
    return len(_routers(graph))


def _all_pairs(graph: Graph, non_transit: NonTransit) -> tuple[list[int], dict[int, int], Integers, Integers]:
    """Return the router IDs, the row of each router, the matrix of link weights, and that of distances."""
    links = np.array(graph, dtype=np.int64).reshape(-1, 4)
    routers = sorted(_routers(graph))
    a, b = np.searchsorted(np.array(routers, dtype=np.int64), links[:, :2].T)
    weights = np.full((len(routers), len(routers)), _UNREACHED, dtype=np.int64)
    weights[a, b], weights[b, a] = links[:, 2] * _HOPS + 1, links[:, 3] * _HOPS + 1

    table = weights.copy()
    np.fill_diagonal(table, 0)
    for via, router in enumerate(routers):
        if router not in non_transit:
            np.minimum(table, table[:, via, None] + table[via], out=table)
    return routers, {router: row for row, router in enumerate(routers)}, weights, table


def outgoing(graph: Graph) -> Outgoing:
    weights: Outgoing = defaultdict(dict)
    for a, b, forward, reverse in graph:
        weights[a][b], weights[b][a] = forward * _HOPS + 1, reverse * _HOPS + 1
    return weights


def tree(weights: Outgoing, source: int, non_transit: NonTransit = ALL_TRANSIT) -> list[tuple[int, int, int]]:
    """Run Dijkstra. Return each other reachable router with its parent and its distance, closest first."""
    found, best, queue = [], {source: 0}, [(0, source, source)]
    while queue:
        distance, router, parent = heappop(queue)
        if distance == best[router]:
            found.append((router, parent, distance))
            if non_transit and router in non_transit and router != source:
                continue
            for neighbor, weight in weights[router].items():
                if distance + weight < best.get(neighbor, _UNREACHED):
                    best[neighbor] = distance + weight
                    heappush(queue, (distance + weight, neighbor, router))
    return found[1:]
