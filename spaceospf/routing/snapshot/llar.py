"""The metric of link lifetime assisted routing (LLAR, 4.1).

The newest crosslinks and those that are about to go down all get one constant metric.

No LSA marks a link as a crosslink, so crosslinks are recognized from the graph. Links within an orbital plane
are long-lived, and crosslinks between two planes come and go. In each row of parallel crosslinks between the
poles, one is the newest and one is the oldest.
"""

from collections import defaultdict
from collections.abc import Sequence

from spaceospf.routing.snapshot.spf import Edge, Graph

LASTING_S = 3600.0
"""A link with more remaining lifetime than this is within a plane. No crosslink in a low orbit lasts as long."""


def llar_graph(links: Sequence[tuple[Edge, float]], time: float) -> Graph:
    """Build the graph from the links that are up at `time`, each given with the time when it goes down."""
    intra_plane: dict[int, list[int]] = defaultdict(list)
    ends: dict[tuple[int, int], float] = {}
    crosslinks = [(edge, end) for edge, end in links if end - time <= LASTING_S]
    for (a, b, _, _), end in crosslinks:
        ends[a, b] = ends[b, a] = end
    has_crosslink = {a for a, _ in ends}
    for (a, b, _, _), end in links:
        if a in has_crosslink and b in has_crosslink and end - time > LASTING_S:
            intra_plane[a].append(b)
            intra_plane[b].append(a)

    def is_extreme(a: int, b: int) -> bool:
        adjacent = [ends[c, d] for c in intra_plane[a] for d in intra_plane[b] if (c, d) in ends]
        return bool(adjacent) and not min(adjacent) <= ends[a, b] <= max(adjacent)

    extreme = {edge for edge, _ in crosslinks if is_extreme(edge[0], edge[1])}
    if not extreme:
        return tuple([edge for edge, _ in links])
    # The constant is no more than the delay of any of these links, so none of them becomes less preferred
    # than another link.
    constant = min(metric for edge in extreme for metric in edge[2:])
    return tuple([(edge[0], edge[1], constant, constant) if edge in extreme else edge for edge, _ in links])
