"""Divide and merge: which of many short snapshots are worth a routing update (LLAR, 5.2, 5.3)."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

from spaceospf.routing.snapshot.spf import Graph, outgoing, tree

MAX_SOURCES = 12
"""In a larger area, errors are measured on the paths from this many routers, and scaled up."""


class Weights(NamedTuple):
    """The paper's w_c, w_n and w_m."""

    update: float = 1.0
    connectivity: float = 1.0
    metric: float = 1.0


def partition(count: int, penalty: Callable[[int, int], float]) -> list[int]:
    """Algorithm 1: the first snapshot of each merged one. `penalty(i, j)` is that of merging i up to j - 1."""
    least, after = [0.0] * (count + 1), [count] * count
    for i in reversed(range(count)):
        # Of equal partitions, the one with the longest first part.
        after[i] = min(range(count, i, -1), key=lambda j: penalty(i, j) + least[j])
        least[i] = penalty(i, after[i]) + least[after[i]]
    firsts = [0]
    while after[firsts[-1]] < count:
        firsts.append(after[firsts[-1]])
    return firsts


def penalties(
    times: Sequence[float], graphs: Sequence[Graph], weights: Weights
) -> Callable[[int, int], float]:
    """Equations 2 and 3, for snapshots among which links only rise. `times` has each one's start, and the last's end.

    The paper's error for a link that sets has no place here, since a snapshot always ends before its links do.
    """
    links = [outgoing(graph) for graph in graphs]
    routers = sorted(links[-1])
    sources = routers[:: -(-len(routers) // MAX_SOURCES) or 1]
    scale = len(routers) / max(1, len(sources))

    @cache
    def trees(graph: Graph) -> list[list[tuple[int, int, int]]]:
        return [tree(links[graphs.index(graph)], source) for source in sources]

    @cache
    def paths_on_new_links(k: int) -> int:
        before, total = links[k - 1], 0
        for each in trees(graphs[k]):
            beyond: Counter[int] = Counter()
            for router, parent, _ in reversed(each):
                beyond[parent] += beyond[router] + 1
                total += (beyond[router] + 1) * (router not in before[parent])
        return total

    @cache
    def excess(i: int, k: int) -> float:
        """By how much the paths of snapshot i are too long in snapshot k, each as a part of its length."""
        total = 0.0
        for source, old, new in zip(sources, trees(graphs[i]), trees(graphs[k]), strict=True):
            length, best = {source: 0}, {router: distance for router, _, distance in new}
            for router, parent, _ in old:
                length[router] = length[parent] + links[k][parent][router]
                total += 1 - best[router] / length[router]
        return total

    def penalty(i: int, j: int) -> float:
        changed = [k for k in range(i + 1, j) if graphs[k] != graphs[i]]
        unused = sum(paths_on_new_links(k) * (times[j] - times[k]) for k in changed) / (times[j] - times[i])
        return weights.update + scale * (
            weights.connectivity * unused + weights.metric * sum(excess(i, k) for k in changed)
        )

    return penalty
