"""Next hops on one snapshot, where SDIP is plain Floyd-Warshall and PLS is plain Dijkstra.

Both prefer the least metric, then the fewest hops, and so on as Dijkstra's greed would: of equal ways to a router,
the one through the router that is nearest the source, and then the lowest. LLAR depends on that (4.2).
"""

from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache
from heapq import heappop, heappush
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Algorithm = Literal["auto", "sdip", "pls"]

Edge = tuple[int, int, int, int]
"""Routers a and b, the metric from a to b, and the metric back."""
Graph = tuple[Edge, ...]
Outgoing = dict[int, dict[int, int]]

SDIP_LIMIT = 100
"""`auto` takes SDIP for up to this many routers; docs/performance.md has the measurement."""

# A distance is metric * _HOPS + hops, so that one comparison orders by both.
_HOPS = 1024
_UNREACHED = 1 << 61


class Step(NamedTuple):
    neighbor: int
    hops: int
    metric: int


# Most changes to a database leave the coming snapshots as they were.
@lru_cache(maxsize=32)
def next_hops(graph: Graph, source: int, algorithm: Algorithm) -> Mapping[int, Step]:
    """The first step from `source` to each other router in reach."""
    if algorithm == "pls" or (algorithm == "auto" and len(_routers(graph)) > SDIP_LIMIT):
        return _pls(graph, source)
    return _sdip(graph, source)


def _sdip(graph: Graph, source: int) -> dict[int, Step]:
    routers, weights, distances = _all_pairs(graph)
    if source not in routers:
        return {}
    row = routers.index(source)
    reach = distances[row]
    order = np.argsort(reach, kind="stable")
    parents = order[np.argmin(reach[order, None] + weights[order], axis=0)].tolist()
    steps: dict[int, Step] = {}
    for index, distance in zip(order[1:].tolist(), reach[order[1:]].tolist(), strict=True):
        if distance < _UNREACHED:
            first = routers[index] if parents[index] == row else steps[routers[parents[index]]].neighbor
            steps[routers[index]] = Step(first, distance % _HOPS, distance // _HOPS)
    return steps


def _routers(graph: Graph) -> set[int]:
    return {link[0] for link in graph} | {link[1] for link in graph}


# The routers of a simulation all ask about the same graph, one after another.
@lru_cache(maxsize=4)
def _all_pairs(graph: Graph) -> tuple[list[int], NDArray[np.int64], NDArray[np.int64]]:
    links = np.array(graph, dtype=np.int64).reshape(-1, 4)
    routers = np.array(sorted(_routers(graph)), dtype=np.int64)
    a, b = np.searchsorted(routers, links[:, 0]), np.searchsorted(routers, links[:, 1])
    weights = np.full((routers.size, routers.size), _UNREACHED, dtype=np.int64)
    weights[a, b], weights[b, a] = links[:, 2] * _HOPS + 1, links[:, 3] * _HOPS + 1

    distances = weights.copy()
    np.fill_diagonal(distances, 0)
    for via in range(routers.size):
        np.minimum(distances, distances[:, via, None] + distances[via], out=distances)
    return routers.tolist(), weights, distances


def _pls(graph: Graph, source: int) -> dict[int, Step]:
    steps: dict[int, Step] = {}
    for router, parent, distance in tree(outgoing(graph), source):
        first = router if parent == source else steps[parent].neighbor
        steps[router] = Step(first, distance % _HOPS, distance // _HOPS)
    return steps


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
