"""Next hops on one snapshot, where SDIP is plain Floyd-Warshall and PLS is plain Dijkstra.

Both prefer the least metric, then the fewest hops, then the lowest neighbour, and so give the same table.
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
    neighbors = np.flatnonzero(weights[row] < _UNREACHED)
    first = neighbors[np.argmin(weights[row, neighbors, None] + distances[neighbors], axis=0)]
    return {
        router: Step(routers[neighbor], distance % _HOPS, distance // _HOPS)
        for router, neighbor, distance in zip(routers, first.tolist(), distances[row].tolist(), strict=True)
        if 0 < distance < _UNREACHED
    }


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
    outgoing: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for a, b, forth, back in graph:
        outgoing[a].append((b, forth * _HOPS + 1))
        outgoing[b].append((a, back * _HOPS + 1))

    steps: dict[int, Step] = {}
    queue = sorted((weight, neighbor, neighbor) for neighbor, weight in outgoing[source])
    while queue:
        distance, first, router = heappop(queue)
        if router in steps or router == source:
            continue
        steps[router] = Step(first, distance % _HOPS, distance // _HOPS)
        for neighbor, weight in outgoing[router]:
            if neighbor not in steps:
                heappush(queue, (distance + weight, first, neighbor))
    return steps
