"""Link lifetime assisted routing: one constant metric for the newest and the nearly-gone crosslinks (LLAR, 4.1).

No LSA says which links are crosslinks, so they are told by their shape. Two planes make a ladder, whose rails last
and whose rungs come and go. Each stretch of it between the poles has a newest rung and an oldest.
"""

from collections import defaultdict
from collections.abc import Sequence

from spaceospf.routing.snapshot.spf import Edge, Graph

LASTING_S = 3600.0
"""A link with more lifetime than this is a rail. No low orbit's crosslink has as much."""


def llar_graph(links: Sequence[tuple[Edge, float]], time: float) -> Graph:
    """From each link that is up at `time`, with when it goes."""
    rails: dict[int, list[int]] = defaultdict(list)
    ends: dict[tuple[int, int], float] = {}
    rungs = [(edge, end) for edge, end in links if end - time <= LASTING_S]
    for (a, b, _, _), end in rungs:
        ends[a, b] = ends[b, a] = end
    near = {a for a, _ in ends}
    for (a, b, _, _), end in links:
        if a in near and b in near and end - time > LASTING_S:
            rails[a].append(b)
            rails[b].append(a)

    def is_extreme(a: int, b: int) -> bool:
        beside = [ends[c, d] for c in rails[a] for d in rails[b] if (c, d) in ends]
        return bool(beside) and not min(beside) <= ends[a, b] <= max(beside)

    extreme = {edge for edge, _ in rungs if is_extreme(edge[0], edge[1])}
    if not extreme:
        return tuple([edge for edge, _ in links])
    # No more than the delay of any of them, so that none loses its place among the other links.
    constant = min(metric for edge in extreme for metric in edge[2:])
    return tuple([(edge[0], edge[1], constant, constant) if edge in extreme else edge for edge, _ in links])
