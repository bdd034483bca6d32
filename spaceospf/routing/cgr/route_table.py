"""One node's route lists for Contact Graph Routing, and the choice of a route (CGR tutorial, V and VI).

The lists are kept across changes of the contact plan.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from spaceospf.model.contact import Contact, Route, ticks
from spaceospf.model.passes import join_passes
from spaceospf.routing.cgr.candidates import (
    BundleRequirements,
    Candidate,
    Conditions,
    Volumes,
    volume_consumption,
)
from spaceospf.routing.cgr.indexed_search import IndexedContactGraph
from spaceospf.routing.cgr.route_lists import METHODS, Method
from spaceospf.routing.cgr.search import OWLT_MARGIN, Constraints, ContactGraph, Hops, by_pair

Links = Mapping[tuple[str, str], tuple[Contact, ...]]
"""The contacts of each link, by sender and receiver."""

Passageways = Mapping[str, tuple[tuple[Contact, ...], ...]]
"""For each destination in another region, contacts that represent the path from each passageway node to it.

The contacts are in groups, best first. A group is used only if the region's own contacts and the better
groups give no route that the bundle can use. While the better routes work, two passageways therefore cannot forward a
bundle to each other.
"""

_MAX_DELAY_WITHOUT_SEARCH_S = 0.1


class Change(NamedTuple):
    """A change of the plan. `soonest` is the earliest arrival at each node by a route that uses a new contact."""

    removed: set[Contact]
    soonest: dict[str, float]

    def affects(self, hops: Hops, arrival: float) -> bool:
        may_be_beaten = self.soonest.get(hops[-1].destination, math.inf) <= arrival
        return may_be_beaten or not self.removed.isdisjoint(hops)


@dataclass(slots=True)
class _RouteList:
    """The best routes at the time `found_at`, the iterator that finds more, and the graph that it searches."""

    found_at: float
    routes: list[Route] = field(default_factory=list)
    more: Iterator[Route] | None = None
    graph: ContactGraph | None = None


class RouteTable:
    """The route lists of one node, by destination. `searches` counts the routes that were found by a search."""

    def __init__(
        self, node: str, method: Method = "yen", max_routes: int = 8, capacity_search: bool = True
    ) -> None:
        self.node, self.graph, self.volumes = node, IndexedContactGraph(margin=OWLT_MARGIN), Volumes()
        self.searches = 0
        self._method, self._max_routes, self._capacity_search = METHODS[method], max_routes, capacity_search
        self._links: Links = {}
        self._passageways: Passageways = {}
        self._whole_graph = ContactGraph(margin=OWLT_MARGIN)
        """The `graph` with the contacts of all passageways, but for its `_outdated` links."""
        self._whole_graph.work_counter = self.graph.work_counter
        self._onward: dict[tuple[str, str], list[Contact]] = {}
        self._outdated: dict[tuple[str, str], None] = {}
        self._lists: dict[str, _RouteList] = {}
        self._contact_times: list[float] = []
        self._failed_searches: set[Hashable] = set()
        self._failed_at = (-math.inf, 0)

    def update(self, links: Links, passageways: Passageways, now: float, has_bundles: bool = True) -> Change:
        """Apply a new plan. A route is dropped only if it uses a removed contact, or a new contact may beat it.

        Unless the node `has_bundles`, `soonest` may be left empty if contacts were removed.
        """
        self._failed_searches.clear()
        removed: set[Contact] = set()
        added: list[Contact] = []
        for pair in dict.fromkeys((*links, *self._links)):
            if (old := self._links.get(pair, ())) != (new := links.get(pair, ())):
                old, new = join_passes(old), join_passes(new)
                self.graph.set_link(*pair, new)
                self._outdated[pair] = None
                self._record_difference(old, new, removed, added)
        for destination in dict.fromkeys((*passageways, *self._passageways)):
            if (before := self._passageways.get(destination, ())) != (
                after := passageways.get(destination, ())
            ):
                self._update_passageways(sum(before, ()), sum(after, ()), removed, added)
        self._links, self._passageways = links, passageways

        routes = (route for route_list in self._lists.values() for route in route_list.routes)
        needs_search = added and (
            has_bundles or not removed or any(removed.isdisjoint(r.hops) for r in routes)
        )
        change = Change(removed, self._earliest_arrivals_through(added, now) if needs_search else {})
        if removed or added:
            self._record_contact_times(added)
            for route_list in self._lists.values():
                kept = [route for route in route_list.routes if not change.affects(route.hops, route.arrival)]
                route_list.routes, route_list.more, route_list.graph = kept, None, None
        return change

    def forget_routes(self) -> None:
        self._lists.clear()

    def routes(self, destination: str, now: float) -> Iterator[Route]:
        """Yield the route list of a destination, and extend it as it is read."""
        route_list = self._list(destination, now)
        yield from route_list.routes
        while len(route_list.routes) < self._max_routes and (
            route := self._next_route(destination, route_list, now)
        ):
            yield route

    def choose(
        self,
        destination: str,
        bundle: BundleRequirements,
        now: float,
        backlog: Callable[[str, int], float],
        excluded: Collection[str],
    ) -> Candidate | None:
        """Return the best candidate whose first hop is not an excluded neighbor (VI.B)."""
        conditions = Conditions(self.graph, self.volumes, backlog, now)
        route_list, best, has_skipped = self._list(destination, now), None, False
        for number, route in enumerate(self.routes(destination, now), 1):
            if route.hops[0].destination in excluded or not bundle.allows(route.hops):
                has_skipped = True
            else:
                best = _better(best, conditions.evaluate(route.hops, bundle))
            if (best or route.arrival > bundle.deadline) and number >= len(route_list.routes):
                break
        if route_list.routes and (self._capacity_search or (has_skipped and not best)):
            ideal = conditions.projected_arrival(route_list.routes[0].hops, now, 0.0)
            if best is None or not ideal <= best.projected_arrival <= ideal + _MAX_DELAY_WITHOUT_SEARCH_S:
                graph = route_list.graph or self._graph_for(destination, now)
                best = self._search(graph, destination, bundle, conditions, excluded, best)
        if best or not route_list.routes:
            return best
        return self._search_passageways(self.graph, destination, bundle, conditions, excluded)

    def improve(
        self,
        graph: ContactGraph,
        destination: str,
        bundle: BundleRequirements,
        conditions: Conditions,
        excluded: Collection[str],
        best: Candidate | None,
    ) -> Candidate | None:
        """Return the better of `best` and a candidate in `graph`, which has more contacts than the table's own."""
        best = self._search(graph, destination, bundle, conditions, excluded, best)
        return best or self._search_passageways(graph, destination, bundle, conditions, excluded)

    def _search_passageways(
        self,
        graph: ContactGraph,
        destination: str,
        bundle: BundleRequirements,
        conditions: Conditions,
        excluded: Collection[str],
    ) -> Candidate | None:
        """Return a candidate through the best group of passageways that gives one."""
        for group in self._passageways.get(destination, ()):
            if found := self._search(graph.extended(group), destination, bundle, conditions, excluded, None):
                return found
        return None

    def _search(
        self,
        graph: ContactGraph,
        destination: str,
        bundle: BundleRequirements,
        conditions: Conditions,
        excluded: Collection[str],
        best: Candidate | None,
    ) -> Candidate | None:
        """Run the capacity-oriented search, and return the better of its result and `best`.

        A backlog is routed many bundles at a time, and a search that fails is the slowest kind. It is therefore
        not repeated until time has passed, volume has been released, or the plan has changed.
        """
        if self._failed_at != (state := (conditions.now, self.volumes.releases)):
            self._failed_at, self._failed_searches = state, set()
        for size in dict.fromkeys((bundle.size, bundle.size if best else bundle.min_size)):
            question = (graph, destination, size, bundle.priority, bundle.max_hops, bundle.admits, *excluded)
            if question in self._failed_searches:
                continue
            constraints = self._capacity_constraints(conditions, bundle, size, excluded)
            if not (hops := graph.search(self.node, destination, ticks(conditions.now), constraints)):
                self._failed_searches.add(question)
            best = _better(best, conditions.evaluate(hops, bundle) if hops else None)
        return best

    def _capacity_constraints(
        self, conditions: Conditions, bundle: BundleRequirements, size: int, excluded: Collection[str]
    ) -> Constraints:
        """Return the constraints of the appendix's capacity-oriented search, with our own queues added."""
        volume, priority = volume_consumption(size), bundle.priority
        return Constraints(
            volume,
            lambda c: (
                self.volumes.available(c, priority) >= volume
                and (c.source != self.node or c.destination not in excluded)
                and (bundle.admits is None or bundle.admits(c))
            ),
            lambda c: conditions.earliest_transmission(c, priority) if c.source == self.node else 0.0,
            bundle.max_hops,
        )

    def _list(self, destination: str, now: float) -> _RouteList:
        """Return the route list of a destination, or a new empty one if the old list is out of date.

        A list stays valid while no contact starts or ends, and also while the arrival of its best route is
        unchanged.
        """
        route_list = self._lists.get(destination)
        if (
            route_list
            and route_list.routes
            and bisect_right(self._contact_times, route_list.found_at)
            != bisect_right(self._contact_times, now)
        ):
            best = route_list.routes[0]
            is_open = now < min(hop.end for hop in best.hops)
            if is_open and self.graph.route(destination, best.hops, now).arrival == best.arrival:
                route_list.found_at = now
            else:
                route_list = None
        if route_list is None:
            if len(self._lists) > 2 * len(self._links) + len(self._passageways) + 100:
                self._lists = {name: each for name, each in self._lists.items() if each.routes}
            route_list = self._lists[destination] = _RouteList(now)
        return route_list

    def _next_route(self, destination: str, route_list: _RouteList, now: float) -> Route | None:
        if route_list.more is None:
            route_list.graph = self._graph_for(destination, now)
            route_list.more = self._method(route_list.graph, self.node, destination, now)
            if not route_list.routes:
                route_list.found_at = now
        for route in route_list.more:
            self.searches += 1
            if all(route.hops != other.hops for other in route_list.routes):
                route_list.routes.append(route)
                return route
        return None

    def _graph_for(self, destination: str, now: float) -> ContactGraph:
        graph: ContactGraph = self.graph
        for group in self._passageways.get(destination, ()):
            if graph.search(self.node, destination, ticks(now)):
                break
            graph = self.graph.extended(group)
        return graph

    def _record_contact_times(self, added: list[Contact]) -> None:
        """Record when the new contacts start and end.

        The times of removed contacts cause only an extra check of a list, so they are kept until there are
        many.
        """
        if len(self._contact_times) > 4 * sum(map(len, self._links.values())):
            self._contact_times, added = (
                [],
                [contact for contacts in self._links.values() for contact in contacts],
            )
        self._contact_times += {time for contact in added for time in (contact.start, contact.end)}
        self._contact_times.sort()

    def _update_passageways(
        self, old: tuple[Contact, ...], new: tuple[Contact, ...], removed: set[Contact], added: list[Contact]
    ) -> None:
        """Apply the new contacts to one destination. Usually only those from one passageway node differ."""
        before, after = by_pair(old), by_pair(new)
        for pair in dict.fromkeys((*after, *before)):
            if before.get(pair) != after.get(pair):
                self._outdated[pair] = None
                self._record_difference(before.get(pair, ()), after.get(pair, ()), removed, added)
                if pair in after:
                    self._onward[pair] = after[pair]
                else:
                    del self._onward[pair]

    def _record_difference(
        self, old: Sequence[Contact], new: Sequence[Contact], removed: set[Contact], added: list[Contact]
    ) -> None:
        if not old:
            added += new
            return
        before, after = set(old), set(new)
        gone, appeared = [c for c in old if c not in after], [c for c in new if c not in before]
        self.volumes.carry_over(gone, appeared)
        removed.update(gone)
        added += appeared

    def _earliest_arrivals_through(self, added: list[Contact], now: float) -> dict[str, float]:
        graph = self._whole_graph
        for pair in self._outdated:
            if pair in self._onward:
                graph.set_link(*pair, [*self.graph.contacts(*pair), *self._onward[pair]])
            else:
                graph.copy_link(self.graph, *pair)
        self._outdated.clear()
        reached, beyond = graph.arrivals({self.node: now}), dict[str, float]()
        for contact in added:
            if (departure := max(reached.get(contact.source, math.inf), contact.start)) < contact.end:
                arrival = departure + contact.delay
                beyond[contact.destination] = min(arrival, beyond.get(contact.destination, math.inf))
        return graph.arrivals(beyond)


def _better(one: Candidate | None, other: Candidate | None) -> Candidate | None:
    return other if one is None or (other and other.rank < one.rank) else one
