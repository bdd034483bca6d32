"""Route management (CGR tutorial, section V): the routes to one destination, best first, each found on demand."""

from collections import Counter
from collections.abc import Callable, Iterator
from heapq import heappop, heappush
from itertools import count
from typing import Literal

from spaceospf.model.contact import Contact, Route, ticks
from spaceospf.routing.cgr.search import (
    ANY,
    Constraints,
    ContactGraph,
    Hops,
    node_order,
    preference,
    termination,
)

Method = Literal["yen", "first-ended", "first-depleted"]


def best_route(
    graph: ContactGraph, source: str, goal: str, at: float, terms: Constraints = ANY
) -> Route | None:
    """The best by all four tie-breaks. A search settles two, so it is asked again for the third and the fourth."""

    def search(some: Constraints) -> Route | None:
        hops = graph.search(source, goal, ticks(at), some)
        return None if hops is None else graph.route(goal, hops, at, terms)

    def lasting_longer(hops: Hops) -> Callable[[Contact], bool]:
        end = termination(hops)
        return lambda contact: contact.end > end

    def by_a_lower_node(hops: Hops) -> Callable[[Contact], bool]:
        end, first = termination(hops), node_order(hops[0].destination)
        return lambda c: c.end >= end and (c.source != source or node_order(c.destination) < first)

    best = search(terms)
    for narrowed in (lasting_longer, by_a_lower_node):
        while best and best.hops and (rival := search(terms.only(narrowed(best.hops)))):
            if (rival.arrival, len(rival.hops)) != (best.arrival, len(best.hops)):
                break
            best = rival
    return best


def yen(graph: ContactGraph, source: str, goal: str, at: float, terms: Constraints = ANY) -> Iterator[Route]:
    """Every route that visits no node twice, by arrival and then by hops (Algorithm 4).

    With Lawler's change a route is branched only from the hop at which it left its parent. The branches then
    share no route, so none is found twice.
    """
    first, serial = best_route(graph, source, goal, at, terms), count(1)
    if first is None:
        return
    potential = [(preference(first.arrival, first.hops), 0, first, 0, frozenset[Contact]())]
    while potential:
        _, _, route, deviation, inherited = heappop(potential)
        yield route
        ready = [ticks(at), *(arrival for _, arrival in graph.timeline(route.hops, ticks(at), terms))]
        for spur in range(deviation, len(route.hops)):
            root, hop = route.hops[:spur], route.hops[spur]
            suppressed = inherited | {hop} if spur == deviation else frozenset([hop])
            visited = (contact.source for contact in root)
            if rest := graph.search(hop.source, goal, ready[spur], terms.without(suppressed), visited):
                found = graph.route(goal, root + rest, at, terms)
                heappush(
                    potential, (preference(found.arrival, found.hops), next(serial), found, spur, suppressed)
                )


def first_ended(
    graph: ContactGraph, source: str, goal: str, at: float, terms: Constraints = ANY
) -> Iterator[Route]:
    """After each route, the contact of it that ends first is suppressed (V.E)."""
    suppressed: set[Contact] = set()
    while route := best_route(graph, source, goal, at, terms.without(suppressed)):
        yield route
        if not route.hops:
            return
        suppressed.add(min(route.hops, key=lambda hop: hop.end))


def first_depleted(
    graph: ContactGraph, source: str, goal: str, at: float, terms: Constraints = ANY
) -> Iterator[Route]:
    """Each route is filled, and the contact that limits it is suppressed (V.E)."""
    suppressed: set[Contact] = set()
    filled: Counter[Contact] = Counter()
    while route := best_route(graph, source, goal, at, terms.without(suppressed)):
        yield route
        if not route.hops:
            return
        room = {
            hop: round(
                min(hop.end - departure, hop.end - hop.start - filled[hop] * 8 / hop.rate) * hop.rate / 8
            )
            for hop, departure in zip(route.hops, route.departures, strict=True)
        }
        filled.update(dict.fromkeys(room, min(room.values())))
        suppressed.add(min(room, key=room.__getitem__))


METHODS = {"yen": yen, "first-ended": first_ended, "first-depleted": first_depleted}
