"""Route management for Contact Graph Routing (CGR tutorial, section V).

Each method yields the routes to one destination, best first, and searches for each only when it is needed.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from heapq import heappop, heappush
from itertools import count, islice
from typing import Literal

from spaceospf.model.contact import Contact, Route, ticks
from spaceospf.model.passes import Pass, join_passes, with_delay
from spaceospf.routing.cgr.sdip_route import sdip_route
from spaceospf.routing.cgr.search import (
    ANY,
    Constraints,
    ContactGraph,
    Hops,
    node_order,
    preference,
    termination,
)

Method = Literal["yen", "first-ended", "first-depleted", "sdip"]

_ROUNDING_S = 1e-5
"""More than the rounding error of an arrival time in seconds since 1970."""


def best_route(
    graph: ContactGraph, source: str, destination: str, at: float, constraints: Constraints = ANY
) -> Route | None:
    """Find the best route by all four criteria.

    One search decides the arrival and the hop count. Narrower searches then decide the other two criteria.
    They look no further than that arrival and that hop count.
    """

    def search(narrower: Constraints) -> Route | None:
        hops = graph.search(source, destination, ticks(at), narrower)
        return None if hops is None else graph.route(destination, hops, at, constraints)

    def ends_later(hops: Hops) -> Callable[[Contact], bool]:
        end = termination(hops)
        return lambda contact: contact.end > end

    def has_lower_next_node(hops: Hops) -> Callable[[Contact], bool]:
        end, first = termination(hops), node_order(hops[0].destination)
        return lambda c: c.end >= end and (c.source != source or node_order(c.destination) < first)

    best = search(constraints)
    if best is None or not best.hops:
        return best
    last_tick = min(constraints.last_tick, ticks(best.arrival + _ROUNDING_S))
    ties = replace(constraints, max_hops=len(best.hops), last_tick=last_tick)
    for narrowed in (ends_later, has_lower_next_node):
        while other := search(ties.only(narrowed(best.hops))):
            if (other.arrival, len(other.hops)) != (best.arrival, len(best.hops)):
                break
            best = other
    return best


def yen(
    graph: ContactGraph, source: str, destination: str, at: float, constraints: Constraints = ANY
) -> Iterator[Route]:
    """Yield every route that visits no node twice, ordered by arrival and then by hops (Algorithm 4).

    With Lawler's modification, a route is branched only from the hop at which it left its parent onward. The
    branches then have no route in common, so no route is found twice.
    """
    first, serial = best_route(graph, source, destination, at, constraints), count(1)
    if first is None:
        return
    potential = [(preference(first.arrival, first.hops), 0, first, 0, frozenset[Contact]())]
    while potential:
        _, _, route, deviation, inherited = heappop(potential)
        yield route
        ready = [ticks(at), *(arrival for _, arrival in graph.hop_times(route.hops, ticks(at), constraints))]
        for spur in range(deviation, len(route.hops)):
            root, hop = route.hops[:spur], route.hops[spur]
            suppressed = inherited | {hop} if spur == deviation else frozenset([hop])
            visited = (contact.source for contact in root)
            if rest := graph.search(
                hop.source, destination, ready[spur], constraints.without(suppressed), visited
            ):
                found = graph.route(destination, root + rest, at, constraints)
                heappush(
                    potential, (preference(found.arrival, found.hops), next(serial), found, spur, suppressed)
                )


def first_ended(
    graph: ContactGraph, source: str, destination: str, at: float, constraints: Constraints = ANY
) -> Iterator[Route]:
    """Yield routes, and after each one suppress its contact that ends first (V.E)."""
    suppressed: set[Contact] = set()
    while route := best_route(graph, source, destination, at, constraints.without(suppressed)):
        yield route
        if not route.hops:
            return
        suppressed.add(min(route.hops, key=lambda hop: hop.end))


def first_depleted(
    graph: ContactGraph, source: str, destination: str, at: float, constraints: Constraints = ANY
) -> Iterator[Route]:
    """Yield routes, and after each one fill it and suppress the contact that limits its volume (V.E)."""
    suppressed: set[Contact] = set()
    filled: Counter[Contact] = Counter()
    while route := best_route(graph, source, destination, at, constraints.without(suppressed)):
        yield route
        if not route.hops:
            return
        free_volume = {
            hop: round(
                min(hop.end - departure, hop.end - hop.start - filled[hop] * 8 / hop.rate) * hop.rate / 8
            )
            for hop, departure in zip(route.hops, route.departures, strict=True)
        }
        filled.update(dict.fromkeys(free_volume, min(free_volume.values())))
        suppressed.add(min(free_volume, key=free_volume.__getitem__))


def sdip(
    graph: ContactGraph, source: str, destination: str, at: float, constraints: Constraints = ANY
) -> Iterator[Route]:
    """Yield the route of Shortest Delay Intermittent Pathway (SDIP) routing (Space OSPF, II.I).

    SDIP gives one route, and knows nothing of sizes, queues or excluded neighbors. Yen's routes follow it, for a
    bundle that cannot take that route.
    """
    first = sdip_route(graph, source, destination, at) if constraints == ANY else None
    if first:
        yield first
    others = yen(graph, source, destination, at, constraints)
    yield from (route for route in others if not first or route.hops != first.hops)


METHODS = {"yen": yen, "first-ended": first_ended, "first-depleted": first_depleted, "sdip": sdip}


def cgr_routes(
    graph: ContactGraph,
    source: str,
    at: float,
    to: str | None,
    max_routes: int,
    constraints: Constraints,
    method: Method,
) -> list[Route]:
    """Return up to `max_routes` routes to `to`, or else to each reachable node, by Contact Graph Routing (CGR)."""
    reached = graph.best_routes(source, at, constraints) if to is None else {}
    if to is None and max_routes == 1:
        routes = list(reached.values())
    else:
        lists = (
            METHODS[method](graph, source, destination, at, constraints)
            for destination in (reached if to is None else [to])
        )
        routes = [route for each in lists for route in islice(each, max_routes)]
    return sorted(routes, key=lambda route: preference(route.arrival, route.hops))


def over_passes(routes: list[Route], contacts: tuple[Contact, ...], size: float = 0.0) -> list[Route]:
    """Make each hop a plain contact that lasts for its whole pass, with the delay that applies to the data."""
    senders = {hop.source for route in routes for hop in route.hops}
    passes = (c for c in join_passes(c for c in contacts if c.source in senders) if isinstance(c, Pass))
    whole = {part: each for each in passes for part in each.parts}

    def widened(hop: Contact, departure: float) -> Contact:
        if not isinstance(hop, Pass):
            return with_delay(whole[hop], hop.delay) if hop in whole else hop
        sent = ticks(departure) + ticks(size * 8 / hop.rate)
        return with_delay(hop, (hop.arrival(ticks(departure), sent, 1.0) - sent) / 1e9)

    return [replace(route, hops=tuple(map(widened, route.hops, route.departures))) for route in routes]
