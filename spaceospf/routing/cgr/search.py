"""The route search of Contact Graph Routing (CGR tutorial, section IV and appendix).

The tutorial labels contacts, and prevents loops with a list of visited nodes for each contact. This search
labels nodes instead. A node gets another label only if that label has fewer hops than all of its earlier
labels. The search finds the same earliest arrival and, among equal arrivals, the fewest hops. A path back to
a visited node has more hops, so it is never taken.
"""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from heapq import heapify, heappop, heappush
from itertools import accumulate
from operator import itemgetter
from typing import NamedTuple

from spaceospf.model.contact import Contact, Route, ticks
from spaceospf.model.passes import Pass

OWLT_MARGIN = 125 / 186282
"""The margin for a change of range while data is in flight, as a fraction of the one-way light time (OWLT).

It comes from Schedule-Aware Bundle Routing (SABR).
"""

Hops = tuple[Contact, ...]
Predecessors = tuple[Contact, "Predecessors"] | None
NEVER = 1 << 200
_TIMES, _END = itemgetter(0, 1, 2), itemgetter(1)


class _TimedContact(NamedTuple):
    """A contact with its times in ticks. The delay includes the margin."""

    start: int
    end: int
    delay: int
    contact: Contact


class Link(NamedTuple):
    """The contacts of one link, ordered by start.

    Contacts may overlap, so `latest_ends` has the latest end among each contact and those before it.
    """

    latest_ends: list[int]
    timed_contacts: list[_TimedContact]


@dataclass(frozen=True, slots=True)
class Constraints:
    """The conditions that a route must meet.

    If there is a `size`, in bytes, each contact must carry all of it, and arrival times are those of the last
    byte. `admits` selects the contacts that may be used. `free_from` gives the time until which a backlog
    occupies a contact. A route has at most `max_hops` contacts, and arrives by the tick `last_tick`.
    """

    size: float = 0.0
    admits: Callable[[Contact], bool] | None = None
    free_from: Callable[[Contact], float] | None = None
    max_hops: float = math.inf
    last_tick: int = NEVER

    def only(self, test: Callable[[Contact], bool]) -> "Constraints":
        before = self.admits
        return replace(self, admits=test if before is None else lambda c: test(c) and before(c))

    def without(self, suppressed: Collection[Contact]) -> "Constraints":
        return self.only(lambda contact: contact not in suppressed)


ANY = Constraints()


@dataclass(slots=True)
class WorkCounter:
    """Counts the links that searches have examined. It is the measure of work where no clock may be read."""

    links: int = 0


def node_order(name: str) -> tuple[int, str]:
    """Return a sort key that orders node numbers by value."""
    return len(name), name


def termination(hops: Hops) -> float:
    return min((hop.end for hop in hops), default=math.inf)


def preference(arrival: float, hops: Hops) -> tuple[float, int, float, tuple[int, str]]:
    """Return a route's sort key (VI.B): earliest arrival, fewest hops, latest termination, lowest next node."""
    return arrival, len(hops), -termination(hops), node_order(hops[0].destination if hops else "")


class ContactGraph:
    """The usable contacts, indexed for searching. Each delay is increased by the fraction `margin`.

    With `any_rate`, contacts with zero rate or zero confidence are also kept, as in `intermittent.pls`. The
    constraints of a search must then have no size.
    """

    def __init__(self, contacts: Iterable[Contact] = (), margin: float = 0.0, any_rate: bool = False) -> None:
        self.margin, self._any_rate, self.work_counter = margin, any_rate, WorkCounter()
        self._links: dict[str, dict[str, Link]] = {}
        for pair, link_contacts in by_pair(contacts).items():
            self.set_link(*pair, link_contacts)

    def set_link(self, source: str, destination: str, contacts: Iterable[Contact]) -> None:
        usable = [
            c for c in contacts if (self._any_rate or (c.rate and c.confidence)) and source != destination
        ]
        timed_contacts = list(map(self._timed, usable))
        if len(timed_contacts) > 1:
            timed_contacts.sort(key=_TIMES)
            if len(set(map(_TIMES, timed_contacts))) < len(timed_contacts):
                timed_contacts = list(dict.fromkeys(timed_contacts))
        links = self._links.setdefault(source, {})
        if timed_contacts:
            links[destination] = Link(list(accumulate(map(_END, timed_contacts), max)), timed_contacts)
        else:
            links.pop(destination, None)
        self._link_changed()

    def contacts(self, source: str, destination: str, after: float = 0.0) -> Iterator[Contact]:
        """Yield the contacts of one link that end later than `after`, in order."""
        latest_ends, timed_contacts = self._links.get(source, {}).get(destination, ([], []))
        for index in range(bisect_right(latest_ends, ticks(after)), len(timed_contacts)):
            if (contact := timed_contacts[index].contact).end > after:
                yield contact

    def neighbors(self, source: str) -> Iterable[str]:
        return self._links.get(source, {}).keys()

    def extended(self, contacts: Iterable[Contact]) -> "ContactGraph":
        """Return a graph with additional contacts. It shares its unchanged links with this graph."""
        graph = ContactGraph((), self.margin, self._any_rate)
        graph._links, graph.work_counter = dict(self._links), self.work_counter
        for (source, destination), link_contacts in by_pair(contacts).items():
            graph._links[source] = dict(graph._links.get(source, {}))
            graph.set_link(source, destination, [*self.contacts(source, destination), *link_contacts])
        return graph

    def copy_link(self, other: "ContactGraph", source: str, destination: str) -> None:
        """Give a link the contacts that it has in `other`, a graph with the same margin."""
        links = self._links.setdefault(source, {})
        if link := other._links.get(source, {}).get(destination):
            links[destination] = link
        else:
            links.pop(destination, None)
        self._link_changed()

    def delay_s(self, contact: Contact) -> float:
        return contact.delay * (1 + self.margin)

    def hop_times(self, hops: Hops, ready: int, constraints: Constraints = ANY) -> list[tuple[int, int]]:
        """Return, for each hop, when the first byte leaves and when the last byte arrives, in ticks."""
        times = []
        for start, _, delay, contact in map(self._timed, hops):
            departure, sent = send_times(max(ready, start), contact, constraints)
            ready = sent + delay
            if type(contact) is Pass:
                departure, ready = contact.best_times(departure, sent, 1 + self.margin)
            times.append((departure, ready))
        return times

    def route(self, destination: str, hops: Hops, at: float, constraints: Constraints = ANY) -> Route:
        times = self.hop_times(hops, ticks(at), constraints)
        return Route(destination, hops, tuple(t[0] / 1e9 for t in times), times[-1][1] / 1e9 if hops else at)

    def search(
        self,
        source: str,
        destination: str,
        ready: int,
        constraints: Constraints = ANY,
        visited: Iterable[str] = (),
    ) -> Hops | None:
        """Find the route that arrives first, for data that is at `source` at the tick `ready`.

        Among routes that arrive at the same time, it has the fewest hops.
        """
        for node, _, predecessors in self._explore({source: ready}, constraints, visited, destination):
            if node == destination:
                return hops_from(predecessors)
        return None

    def best_routes(self, source: str, at: float, constraints: Constraints = ANY) -> dict[str, Route]:
        """Find the best route to every reachable node, with one search (IV.D)."""
        routes: dict[str, Route] = {}
        for node, _, predecessors in self._explore({source: ticks(at)}, constraints):
            if node not in routes:
                routes[node] = self.route(node, hops_from(predecessors), at, constraints)
        return routes

    def arrivals(self, ready: Mapping[str, float]) -> dict[str, float]:
        """Return the earliest arrival at each node, for data that is at the nodes in `ready` at the given times."""
        roots = {name: ticks(time) for name, time in ready.items()}
        return {node: arrival / 1e9 for node, arrival, _ in self._explore(roots, ANY, hop_cost=0)}

    def _link_changed(self) -> None:
        """Let a subclass discard what it has derived from the links."""

    def _timed(self, contact: Contact) -> _TimedContact:
        return _TimedContact(ticks(contact.start), ticks(contact.end), ticks(self.delay_s(contact)), contact)

    def _explore(
        self,
        roots: Mapping[str, int],
        constraints: Constraints,
        visited: Iterable[str] = (),
        target: str | None = None,
        hop_cost: int = 1,
    ) -> Iterator[tuple[str, int, Predecessors]]:
        """Yield each label when it is selected, earliest first (Algorithms 1 to 3).

        If `hop_cost` is 0, hops are not counted, and each node gets only one label.
        """
        admits, is_instant = constraints.admits, not (constraints.size or constraints.free_from)
        fewest_hops = dict.fromkeys(visited, -1)
        earliest: dict[str, tuple[int, int]] = {}
        queue: list[tuple[int, int, int, str, Predecessors]] = [
            (ready, 0, serial, node, None) for serial, (node, ready) in enumerate(roots.items())
        ]
        heapify(queue)
        serial, arrival_limit = len(queue), constraints.last_tick + 1
        while queue:
            ready, hops, _, node, predecessors = heappop(queue)
            if hops >= fewest_hops.get(node, NEVER):
                continue
            fewest_hops[node] = hops
            yield node, ready, predecessors

            hops += hop_cost
            if hops > constraints.max_hops:
                continue
            links = self._links.get(node, {})
            if target is not None and hops + 1 > constraints.max_hops:
                links = {target: links[target]} if target in links else {}
            self.work_counter.links += len(links)
            for neighbor, (latest_ends, timed_contacts) in links.items():
                if hops >= fewest_hops.get(neighbor, NEVER):
                    continue
                other = earliest.get(neighbor)
                arrival = (
                    other[0] if other and other[1] <= hops and other[0] < arrival_limit else arrival_limit
                )
                via = None
                # A later contact with a shorter delay may arrive sooner.
                for index in range(bisect_right(latest_ends, ready), len(timed_contacts)):
                    start, end, delay, contact = timed_contacts[index]
                    if start >= arrival:
                        break
                    departure = sent = start if start > ready else ready
                    if not is_instant:
                        departure, sent = send_times(departure, contact, constraints)
                    fits = departure < end and sent <= end
                    if fits and sent + delay < arrival and (admits is None or admits(contact)):
                        if type(contact) is Pass:
                            delay = contact.best_times(departure, sent, 1 + self.margin)[1] - sent
                        if sent + delay < arrival:
                            arrival, via = sent + delay, contact
                if via:
                    serial += 1
                    heappush(queue, (arrival, hops, serial, neighbor, (via, predecessors)))
                    if other is None or (arrival, hops) < other:
                        earliest[neighbor] = (arrival, hops)
                    if neighbor == target:
                        arrival_limit = arrival + 1


def by_pair(contacts: Iterable[Contact]) -> dict[tuple[str, str], list[Contact]]:
    pairs: dict[tuple[str, str], list[Contact]] = defaultdict(list)
    for contact in contacts:
        pairs[contact.source, contact.destination].append(contact)
    return dict(pairs)


def send_times(ready: int, contact: Contact, constraints: Constraints) -> tuple[int, int]:
    """Return when the first byte and the last byte leave on a contact, in ticks."""
    departure = max(ready, ticks(constraints.free_from(contact))) if constraints.free_from else ready
    return departure, departure + ticks(min(constraints.size * 8 / contact.rate, 1e12))


def hops_from(predecessors: Predecessors) -> Hops:
    hops = []
    while predecessors:
        contact, predecessors = predecessors
        hops.append(contact)
    return tuple(reversed(hops))
