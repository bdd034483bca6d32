"""One node's route lists, kept across changes of the plan, and the choice of a route (CGR tutorial, V and VI)."""

import math
from bisect import bisect_right
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from spaceospf.model.contact import Contact, Route, ticks
from spaceospf.routing.cgr.candidates import (
    BundleRequirements,
    Candidate,
    Conditions,
    Volumes,
    volume_consumption,
)
from spaceospf.routing.cgr.route_lists import METHODS, Method
from spaceospf.routing.cgr.search import OWLT_MARGIN, Constraints, ContactGraph, Hops

Links = Mapping[tuple[str, str], tuple[Contact, ...]]
"""The contacts from each node to each other."""

Passageways = Mapping[str, tuple[tuple[Contact, ...], ...]]
"""For a destination in another region, contacts that stand for each passageway's way on to it.

They come in groups, best first. A group is used only if the region's own contacts and the better groups give
no route, so that two passageways cannot each hand a bundle to the other.
"""

_WORTH_A_SEARCH_S = 0.1


class Change(NamedTuple):
    """`soonest` holds the earliest that a route with a new contact can reach each node."""

    removed: set[Contact]
    soonest: dict[str, float]

    def affects(self, hops: Hops, arrival: float) -> bool:
        is_rivalled = self.soonest.get(hops[-1].destination, math.inf) <= arrival
        return is_rivalled or not self.removed.isdisjoint(hops)


@dataclass(slots=True)
class _RouteList:
    """The best routes as of `found_at`, and the source of more, with the graph that it searches."""

    found_at: float
    routes: list[Route] = field(default_factory=list)
    more: Iterator[Route] | None = None
    graph: ContactGraph | None = None


class RouteTable:
    """`searches` counts the routes that had to be looked for."""

    def __init__(
        self, node: str, method: Method = "yen", most_routes: int = 8, capacity_search: bool = True
    ) -> None:
        self.node, self.graph, self.volumes = node, ContactGraph(margin=OWLT_MARGIN), Volumes()
        self.searches = 0
        self._method, self._most_routes, self._capacity_search = METHODS[method], most_routes, capacity_search
        self._links: Links = {}
        self._passageways: Passageways = {}
        self._lists: dict[str, _RouteList] = {}
        self._edges: list[float] = []

    def update(self, links: Links, passageways: Passageways, now: float) -> Change:
        """Take up a new plan. Only routes that use a contact that is gone, or that a new one may beat, are dropped."""
        removed: set[Contact] = set()
        added: list[Contact] = []
        for pair in dict.fromkeys((*links, *self._links)):
            if (old := self._links.get(pair, ())) != (new := links.get(pair, ())):
                self.graph.set_link(*pair, new)
                self._note_difference(old, new, removed, added)
        for goal in dict.fromkeys((*passageways, *self._passageways)):
            if (before := self._passageways.get(goal, ())) != (after := passageways.get(goal, ())):
                self._note_difference(sum(before, ()), sum(after, ()), removed, added)
        self._links, self._passageways = links, passageways

        change = Change(removed, self._soonest_through(added, now) if added else {})
        if removed or added:
            self._note_edges(added)
            for known in self._lists.values():
                kept = [route for route in known.routes if not change.affects(route.hops, route.arrival)]
                known.routes, known.more, known.graph = kept, None, None
        return change

    def forget_routes(self) -> None:
        self._lists.clear()

    def routes(self, goal: str, now: float) -> Iterator[Route]:
        """The route list, which grows as it is read."""
        known = self._list(goal, now)
        yield from known.routes
        while len(known.routes) < self._most_routes and (route := self._next_route(goal, known, now)):
            yield route

    def choose(
        self,
        goal: str,
        cargo: BundleRequirements,
        now: float,
        backlog: Callable[[str, int], float],
        excluded: Collection[str],
    ) -> Candidate | None:
        """The best candidate that does not go by an excluded neighbor (VI.B)."""
        conditions = Conditions(self.graph, self.volumes, backlog, now)
        known, best = self._list(goal, now), None
        for number, route in enumerate(self.routes(goal, now), 1):
            if route.hops[0].destination not in excluded:
                best = _better(best, conditions.assess(route.hops, cargo))
            if (best or route.arrival > cargo.deadline) and number >= len(known.routes):
                break
        is_barred = not best and all(route.hops[0].destination in excluded for route in known.routes)
        if known.routes and (self._capacity_search or is_barred):
            ideal = conditions.projected_arrival(known.routes[0].hops, now, 0.0)
            if best is None or not ideal <= best.projected_arrival <= ideal + _WORTH_A_SEARCH_S:
                graph = known.graph or self._graph_for(goal, now)
                for size in dict.fromkeys((cargo.size, cargo.size if best else cargo.least_size)):
                    hops = graph.search(
                        self.node, goal, ticks(now), self._terms(conditions, cargo, size, excluded)
                    )
                    best = _better(best, conditions.assess(hops, cargo) if hops else None)
        return best

    def _terms(
        self, conditions: Conditions, cargo: BundleRequirements, size: int, excluded: Collection[str]
    ) -> Constraints:
        """The appendix's capacity-oriented search, which also knows our own queues."""
        volume, priority = volume_consumption(size), cargo.priority
        return Constraints(
            volume,
            lambda c: (
                self.volumes.available(c, priority) >= volume
                and (c.source != self.node or c.destination not in excluded)
            ),
            lambda c: conditions.earliest_transmission(c, priority) if c.source == self.node else 0.0,
        )

    def _list(self, goal: str, now: float) -> _RouteList:
        """A list stays best while no contact starts or ends, and while its best route still arrives as it did."""
        known = self._lists.get(goal)
        if (
            known
            and known.routes
            and bisect_right(self._edges, known.found_at) != bisect_right(self._edges, now)
        ):
            best = known.routes[0]
            is_open = now < min(hop.end for hop in best.hops)
            if is_open and self.graph.route(goal, best.hops, now).arrival == best.arrival:
                known.found_at = now
            else:
                known = None
        if known is None:
            if len(self._lists) > 2 * len(self._links) + len(self._passageways) + 100:
                self._lists = {name: each for name, each in self._lists.items() if each.routes}
            known = self._lists[goal] = _RouteList(now)
        return known

    def _next_route(self, goal: str, known: _RouteList, now: float) -> Route | None:
        if known.more is None:
            known.graph = self._graph_for(goal, now)
            known.more = self._method(known.graph, self.node, goal, now)
            if not known.routes:
                known.found_at = now
        for route in known.more:
            self.searches += 1
            if all(route.hops != other.hops for other in known.routes):
                known.routes.append(route)
                return route
        return None

    def _graph_for(self, goal: str, now: float) -> ContactGraph:
        graph = self.graph
        for group in self._passageways.get(goal, ()):
            if graph.search(self.node, goal, ticks(now)):
                break
            graph = self.graph.extended(group)
        return graph

    def _note_edges(self, added: list[Contact]) -> None:
        """Those of contacts that are gone only cost a second look at a list, so they stay until they are many."""
        if len(self._edges) > 4 * sum(map(len, self._links.values())):
            self._edges, added = [], [contact for some in self._links.values() for contact in some]
        self._edges += {edge for contact in added for edge in (contact.start, contact.end)}
        self._edges.sort()

    def _note_difference(
        self, old: tuple[Contact, ...], new: tuple[Contact, ...], removed: set[Contact], added: list[Contact]
    ) -> None:
        if not old:
            added += new
            return
        before, after = set(old), set(new)
        gone, fresh = [c for c in old if c not in after], [c for c in new if c not in before]
        self.volumes.carry_over(gone, fresh)
        removed.update(gone)
        added += fresh

    def _soonest_through(self, added: list[Contact], now: float) -> dict[str, float]:
        onward = (contact for groups in self._passageways.values() for group in groups for contact in group)
        graph = self.graph.extended(onward)
        reached, beyond = graph.arrivals({self.node: now}), dict[str, float]()
        for contact in added:
            if (departure := max(reached.get(contact.source, math.inf), contact.start)) < contact.end:
                arrival = departure + contact.delay
                beyond[contact.destination] = min(arrival, beyond.get(contact.destination, math.inf))
        return graph.arrivals(beyond)


def _better(one: Candidate | None, other: Candidate | None) -> Candidate | None:
    return other if one is None or (other and other.rank < one.rank) else one
