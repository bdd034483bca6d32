"""Next hops on one snapshot, where SDIP is plain Floyd-Warshall and PLS is plain Dijkstra.

Both prefer the least metric, then the fewest hops, and so on as Dijkstra's greed would: of equal ways to a router,
the one through the router that is nearest the source, and then the lowest. LLAR depends on that (4.2).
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

FLOYD_WARSHALL_MAX_NODES = 80
"""`auto` takes SDIP for up to this many routers; docs/performance.md has the measurement."""
_MAX_SDIP_LINKS = 2000  # Spares a large graph the counting.

# A distance is metric * _HOPS + hops, so that one comparison orders by both.
_HOPS = 1024
_UNREACHED = 1 << 61

# Routers that share a cache ask about the same graph one after another, so a few results are enough.
_CACHED_GRAPHS = 4


Step = tuple[int, int, int]
"""The neighbor that a path starts with, its hops and its metric."""


def next_hops(
    graph: Graph, source: int, algorithm: Algorithm, cache: ResultCache | None = None
) -> Mapping[int, Step]:
    """Return the first step from `source` to each other reachable router."""
    if cache is None:
        return _next_hops(graph, source, algorithm, ResultCache())
    # Most LSDB changes do not affect the coming snapshots, so the same graph is often asked for again.
    return cache.memoized(_next_hops, 8)(graph, source, algorithm, cache)


def _next_hops(graph: Graph, source: int, algorithm: Algorithm, cache: ResultCache) -> Mapping[int, Step]:
    steps: dict[int, Step] = {}
    for router, parent, distance in (
        _floyd_warshall(graph, source, cache)
        if _is_for_sdip(graph, algorithm, cache)
        else tree(outgoing(graph), source)
    ):
        steps[router] = (
            router if parent == source else steps[parent][0],
            distance % _HOPS,
            distance // _HOPS,
        )
    return steps


def distances(
    graph: Graph, sources: Sequence[int], algorithm: Algorithm, cache: ResultCache
) -> list[dict[int, int]]:
    """From each source to each router in its reach, itself included. They add and compare as paths do."""
    if not _is_for_sdip(graph, algorithm, cache):
        weights = outgoing(graph)
        return [{each: 0} | {goal: far for goal, _, far in tree(weights, each)} for each in sources]
    routers, rows, _, table = cache.memoized(_all_pairs, _CACHED_GRAPHS)(graph)
    found = (zip(routers, table[rows[each]].tolist(), strict=True) for each in sources)
    return [{goal: far for goal, far in row if far < _UNREACHED} for row in found]


def _is_for_sdip(graph: Graph, algorithm: Algorithm, cache: ResultCache) -> bool:
    if algorithm != "auto":
        return algorithm == "sdip"
    return (
        len(graph) <= _MAX_SDIP_LINKS
        and cache.memoized(_router_count, _CACHED_GRAPHS)(graph) <= FLOYD_WARSHALL_MAX_NODES
    )


def _floyd_warshall(graph: Graph, source: int, cache: ResultCache) -> Iterable[tuple[int, int, int]]:
    """As `tree` gives them."""
    routers, rows, weights, table = cache.memoized(_all_pairs, _CACHED_GRAPHS)(graph)
    if source not in rows:
        return ()
    reach = table[rows[source]]
    order = reach.argsort(kind="stable")
    parents = order[(reach[order, None] + weights[order]).argmin(axis=0)]
    order = order[1 : np.count_nonzero(reach < _UNREACHED)]
    found = (map(routers.__getitem__, some.tolist()) for some in (order, parents[order]))
    return zip(*found, reach[order].tolist(), strict=True)


def _routers(graph: Graph) -> set[int]:
    return {link[0] for link in graph} | {link[1] for link in graph}


def _router_count(graph: Graph) -> int:
    return len(_routers(graph))


def _all_pairs(graph: Graph) -> tuple[list[int], dict[int, int], NDArray[np.int64], NDArray[np.int64]]:
    links = np.array(graph, dtype=np.int64).reshape(-1, 4)
    routers = sorted(_routers(graph))
    a, b = np.searchsorted(np.array(routers, dtype=np.int64), links[:, :2].T)
    weights = np.full((len(routers), len(routers)), _UNREACHED, dtype=np.int64)
    weights[a, b], weights[b, a] = links[:, 2] * _HOPS + 1, links[:, 3] * _HOPS + 1

    table = weights.copy()
    np.fill_diagonal(table, 0)
    for via in range(len(routers)):
        np.minimum(table, table[:, via, None] + table[via], out=table)
    return routers, {router: row for row, router in enumerate(routers)}, weights, table


def outgoing(graph: Graph) -> Outgoing:
    weights: Outgoing = defaultdict(dict)
    for a, b, forth, back in graph:
        weights[a][b], weights[b][a] = forth * _HOPS + 1, back * _HOPS + 1
    return weights


def tree(weights: Outgoing, source: int) -> list[tuple[int, int, int]]:
    """Each other router in reach, nearest first, with its parent and its distance."""
    found, best, queue = [], {source: 0}, [(0, source, source)]
    while queue:
        distance, router, parent = heappop(queue)
        if distance == best[router]:
            found.append((router, parent, distance))
            for neighbor, weight in weights[router].items():
                if distance + weight < best.get(neighbor, _UNREACHED):
                    best[neighbor] = distance + weight
                    heappush(queue, (distance + weight, neighbor, router))
    return found[1:]
