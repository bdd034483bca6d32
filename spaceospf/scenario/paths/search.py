"""The shortest path between two routers at each of many instants."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spaceospf.orbit.bulk.spans import Index
from spaceospf.orbit.earth import Array
from spaceospf.scenario.paths.hops import Hops

MAX_SMALL_ROUTERS = 150
"""Up to this size, searching all instants together in numpy is faster than loading and calling scipy."""

_HOP_COST = 1e-12
"""Each hop costs this fraction of the longest delay more, so that a path with fewer hops wins a tie."""

_Tree = tuple[float, Sequence[int] | NDArray[Any]]
"""The cost of the destination, and the predecessor of each router."""


class BestPath(NamedTuple):
    """The one-way delay and the router numbers of a path. They are NaN and empty if there is no path."""

    delay_s: float
    routers: tuple[int, ...]


NO_PATH = BestPath(math.nan, ())


def best_paths(hops: Hops, times: Array, delays: Array, source: int, destination: int) -> list[BestPath]:
    """Return the path of least delay at each of `times`. `delays` has a row for each instant, as in `Hops.delays`."""
    if not (is_up := hops.are_up(times) & np.isfinite(delays)).any():
        return [NO_PATH] * times.size
    senders, receivers = hops.rows["sender"], hops.rows["receiver"]
    size = max(source, destination, int(senders.max()), int(receivers.max())) + 1
    hop_cost = _HOP_COST * max(1.0, float(np.fmax.reduce(delays, axis=None)))
    search = _bellman_ford if size <= MAX_SMALL_ROUTERS else _dijkstra
    paths = []
    for cost, previous in search(senders, receivers, is_up, delays + hop_cost, size, source, destination):
        if cost == math.inf:
            paths.append(NO_PATH)
            continue
        routers = [destination]
        while routers[-1] != source:
            routers.append(int(previous[routers[-1]]))
        paths.append(BestPath(max(0.0, cost - hop_cost * (len(routers) - 1)), tuple(routers[::-1])))
    return paths


def _dijkstra(
    senders: Index,
    receivers: Index,
    is_up: NDArray[np.bool_],
    costs: Array,
    size: int,
    source: int,
    destination: int,
) -> Iterator[_Tree]:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    graph, before = None, is_up[0]
    for up, row in zip(is_up, costs, strict=True):
        if graph is None or not np.array_equal(up, before):
            starts = np.append(0, np.cumsum(np.bincount(senders[up], minlength=size))).astype(np.int32)
            graph, before = csr_array((row[up], receivers[up], starts), shape=(size, size)), up
        else:
            graph.data = row[up]
        distances, previous = dijkstra(graph, indices=source, return_predecessors=True)
        yield float(distances[destination]), previous


def _bellman_ford(
    senders: Index,
    receivers: Index,
    is_up: NDArray[np.bool_],
    costs: Array,
    size: int,
    source: int,
    destination: int,
) -> Iterator[_Tree]:
    """Relax the hops into each router in turn, for all instants at once, until no distance improves."""
    costs, order = np.where(is_up, costs, np.inf).T, np.argsort(receivers, kind="stable")
    senders, costs = senders[order], np.ascontiguousarray(costs[order])
    firsts = np.searchsorted(receivers[order], np.arange(size + 1)).tolist()
    inbound = [
        (router, senders[firsts[router] : firsts[router + 1]], costs[firsts[router] : firsts[router + 1]])
        for router in range(size)
        if router != source and firsts[router] < firsts[router + 1]
    ]
    distances, previous = np.full((size, len(is_up)), np.inf), np.zeros((size, len(is_up)), np.intp)
    distances[source], before = 0.0, None
    while before is None or not np.array_equal(before, distances):
        before = distances.copy()
        for router, neighbors, hop_costs in inbound:
            (distances[neighbors] + hop_costs).min(axis=0, out=distances[router])
        inbound.reverse()
    for router, neighbors, hop_costs in inbound:
        previous[router] = neighbors[(distances[neighbors] + hop_costs).argmin(axis=0)]
    return zip(distances[destination].tolist(), previous.T.tolist(), strict=True)
