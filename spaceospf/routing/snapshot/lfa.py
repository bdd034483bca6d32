"""Loop-free alternates (LFAs): where to send traffic immediately after a link fails (RFC 5286)."""

import math

from spaceospf.model.cache import ResultCache
from spaceospf.routing.snapshot.inter_area import FirstHop, InterAreaSpf, Interval
from spaceospf.routing.snapshot.spf import ALL_TRANSIT, Algorithm, Graph, NonTransit, distances, next_hops


def alternates(
    graph: Graph,
    source: int,
    algorithm: Algorithm,
    cache: ResultCache | None = None,
    non_transit: NonTransit = ALL_TRANSIT,
) -> dict[int, int]:
    """Find, for each destination, another neighbor whose shortest path does not return to us (inequality 1).

    A neighbor whose path also avoids the primary next hop is preferred (inequality 3), because that router
    may be what has failed. A `non_transit` neighbor is an alternate only for itself, and no path returns to a
    non-transit source.
    """
    metrics = {b: forward for a, b, forward, _ in graph if a == source}
    metrics |= {a: reverse for a, b, _, reverse in graph if b == source}
    if len(metrics) < 2:
        return {}
    cache = cache or ResultCache()
    from_source, *rows = distances(graph, [source, *metrics], algorithm, cache, non_transit)
    from_neighbors, found = dict(zip(metrics, rows, strict=True)), {}
    for neighbor in non_transit.intersection(metrics):
        from_neighbors[neighbor] = {neighbor: 0}
    for destination, (primary, _, _) in next_hops(graph, source, algorithm, cache, non_transit).items():
        loop_free = [
            (
                from_neighbor[destination] - from_neighbors[primary][destination]
                == from_neighbor.get(primary),
                from_source[neighbor] + from_neighbor[destination],
                neighbor,
            )
            for neighbor, from_neighbor in from_neighbors.items()
            if neighbor != primary
            and destination in from_neighbor
            and (
                source in non_transit
                or from_neighbor[destination] - from_source[destination] < from_neighbor.get(source, math.inf)
            )
        ]
        if loop_free:
            found[destination] = min(loop_free)[2]
    return found


def lfa_first_hops(spf: InterAreaSpf, interval: Interval) -> dict[int, FirstHop]:
    """Return the LFA for each destination that has one.

    An inter-area path is protected as far as its area border router. A snapshot that uses marginal links
    gives no LFAs.
    """
    by_area = {
        area: {}
        if snapshot.penalty_unit
        else alternates(snapshot.graph, spf.router, spf.algorithm, spf.cache, snapshot.non_transit)
        for area, snapshot in zip(spf.areas, interval.snapshots, strict=True)
    }
    return {
        destination: (path.preference.area, neighbor)
        for destination, path in spf.best_paths(interval).items()
        if (neighbor := by_area[path.preference.area].get(path.exit))
    }
