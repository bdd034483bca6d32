"""Loop-free alternates: where to send traffic in the instant after a link fails (RFC 5286)."""

from spaceospf.model.cache import ResultCache
from spaceospf.routing.snapshot.inter_area import FirstHop, InterAreaSpf, Interval
from spaceospf.routing.snapshot.spf import Algorithm, Graph, distances, next_hops


def alternates(
    graph: Graph, source: int, algorithm: Algorithm, cache: ResultCache | None = None
) -> dict[int, int]:
    """For each router in reach, another neighbor whose own way there does not lead back (inequality 1).

    One whose way also avoids the usual next hop comes first (inequality 3), since that may be what has failed.
    """
    metrics = {b: forth for a, b, forth, _ in graph if a == source}
    metrics |= {a: back for a, b, _, back in graph if b == source}
    if len(metrics) < 2:
        return {}
    cache = cache or ResultCache()
    ours, *rows = distances(graph, [source, *metrics], algorithm, cache)
    theirs, found = dict(zip(metrics, rows, strict=True)), {}
    for goal, (usual, _, _) in next_hops(graph, source, algorithm, cache).items():
        safe = [
            (far[goal] == far[usual] + theirs[usual][goal], ours[neighbor] + far[goal], neighbor)
            for neighbor, far in theirs.items()
            if neighbor != usual and far[goal] < far[source] + ours[goal]
        ]
        if safe:
            found[goal] = min(safe)[2]
    return found


def lfa_first_hops(outlook: InterAreaSpf, stage: Interval) -> dict[int, FirstHop]:
    """A way through other areas is protected as far as its border router. No link of last resort is trusted."""
    spare = {
        area: {}
        if snapshot.penalty_unit
        else alternates(snapshot.graph, outlook.router, outlook.algorithm, outlook.cache)
        for area, snapshot in zip(outlook.areas, stage.snapshots, strict=True)
    }
    return {
        goal: (way.layer.area, neighbor)
        for goal, way in outlook.best_ways(stage).items()
        if (neighbor := spare[way.layer.area].get(way.exit))
    }
