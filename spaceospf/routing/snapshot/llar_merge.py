"""Divide and merge, from link lifetime assisted routing (LLAR, 5.2 and 5.3).

It decides which of many short snapshots are worth a routing update.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

from spaceospf.routing.snapshot.spf import ALL_TRANSIT, Graph, NonTransit, outgoing, tree

MAX_SOURCES = 12
"""In an area with more routers, errors are measured on the paths from this many routers and scaled up."""


class Weights(NamedTuple):
    """The weights of the three costs of a merged snapshot, which the paper calls w_c, w_n and w_m."""

    update: float = 1.0
    connectivity: float = 1.0
    metric: float = 1.0


def partition(count: int, penalty: Callable[[int, int], float]) -> list[int]:
    """Return the index of the first snapshot in each merged snapshot (Algorithm 1).

    `penalty(i, j)` is the cost of merging the snapshots from i to j - 1.
    """
    min_penalty, after = [0.0] * (count + 1), [count] * count
    for i in reversed(range(count)):
        # Among equal partitions, prefer the one with the longest first part.
        after[i] = min(range(count, i, -1), key=lambda j: penalty(i, j) + min_penalty[j])
        min_penalty[i] = penalty(i, after[i]) + min_penalty[after[i]]
    starts = [0]
    while after[starts[-1]] < count:
        starts.append(after[starts[-1]])
    return starts


def penalties(
    times: Sequence[float], graphs: Sequence[Graph], weights: Weights, non_transit: NonTransit = ALL_TRANSIT
) -> Callable[[int, int], float]:
    """Return the penalty function of equations 2 and 3, for snapshots in which links only come up.

    `times` has the start of each snapshot, and the end of the last one. The paper's error for a link that
    goes down is not needed, because a snapshot always ends before any of its links does.
    """
    links = [outgoing(graph) for graph in graphs]
    routers = sorted(links[-1])
    sources = routers[:: -(-len(routers) // MAX_SOURCES) or 1]
    scale = len(routers) / max(1, len(sources))

    @cache
    def trees(graph: Graph) -> list[list[tuple[int, int, int]]]:
        return [tree(links[graphs.index(graph)], source, non_transit) for source in sources]

    @cache
    def paths_on_new_links(k: int) -> int:
        before, total = links[k - 1], 0
        for each in trees(graphs[k]):
            descendants: Counter[int] = Counter()
            for router, parent, _ in reversed(each):
                descendants[parent] += descendants[router] + 1
                if router not in before[parent]:
                    total += descendants[router] + 1
        return total

    @cache
    def excess(i: int, k: int) -> float:
        """Sum how much too long the paths of snapshot i are in snapshot k, as fractions of their lengths."""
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
