"""Link lifetime assisted routing: one constant metric for the newest and the nearly-gone crosslinks (LLAR, 4.1).

No LSA says which links are crosslinks, so they are told by their shape. Two planes make a ladder, whose rails last
and whose rungs come and go. Each stretch of it between the poles has a newest rung and an oldest.
"""

from collections import defaultdict
from collections.abc import Sequence

from spaceospf.routing.next_hops import Edge, Graph

LASTING_S = 3600.0
"""A link with more lifetime than this is a rail. No low orbit's crosslink has as much."""


def llar_graph(links: Sequence[tuple[Edge, float]], time: float) -> Graph:
    """From each link that is up at `time`, with when it goes."""
    rails: dict[int, list[int]] = defaultdict(list)
    ends: dict[tuple[int, int], float] = {}
    for (a, b, _, _), end in links:
        if end - time > LASTING_S:
            rails[a].append(b)
            rails[b].append(a)
        else:
            ends[a, b] = ends[b, a] = end

    def is_extreme(a: int, b: int) -> bool:
        beside = [ends[c, d] for c in rails[a] for d in rails[b] if (c, d) in ends]
        return bool(beside) and not min(beside) <= ends[a, b] <= max(beside)

    extreme = {edge for edge, _ in links if edge[:2] in ends and is_extreme(*edge[:2])}
    # No more than the delay of any of them, so that none loses its place among the other links.
    constant = min((metric for edge in extreme for metric in edge[2:]), default=0)
    return tuple((edge[0], edge[1], constant, constant) if edge in extreme else edge for edge, _ in links)
