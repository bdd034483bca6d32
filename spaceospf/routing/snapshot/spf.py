"""Shortest path first (SPF) on one snapshot.

Nothing waits within a snapshot. Shortest Delay Intermittent Pathway (SDIP) is then plain Floyd-Warshall, and
Positional Link-trajectory State (PLS) routing is plain Dijkstra.

Both prefer the lowest metric, and then the fewest hops. They break the remaining ties as Dijkstra does: they
take the path whose previous router is closest to the source, and then the lowest router ID. Link lifetime
assisted routing depends on that order (LLAR, 4.2).

A path may start or end at a `non_transit` router, but never passes through one.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from heapq import heappop, heappush
from typing import Literal

import numpy as np
from numpy.typing import NDArray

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
"""`auto` uses Floyd-Warshall for up to this many routers. docs/performance.md has the measurement."""
_FLOYD_WARSHALL_MAX_LINKS = 2000  # Above this, the routers need not be counted.

# A distance is metric * _HOPS + hops, so one comparison orders by metric and then by hops.
_HOPS = 1024
_UNREACHED = 1 << 61

# Routers that share a cache ask about the same graph one after another, so a few results are enough.
_CACHED_GRAPHS = 4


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
    if cache is None:
        return _next_hops(graph, source, algorithm, ResultCache(), non_transit)
    # Most LSDB changes do not affect the coming snapshots, so the same graph is often asked for again.
    return cache.memoized(_next_hops, 8)(graph, source, algorithm, cache, non_transit)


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


def _all_pairs(
    graph: Graph, non_transit: NonTransit
) -> tuple[list[int], dict[int, int], NDArray[np.int64], NDArray[np.int64]]:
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
