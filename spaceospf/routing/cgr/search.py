"""CGR's route search (CGR tutorial, section IV and appendix).

The tutorial labels contacts, and gives each a list of visited nodes to keep loops out. Here a node is labelled
once for each number of hops that is fewer than those of every sooner label. That finds the same arrival and,
of equal arrivals, the fewest hops. A way back to a visited node has more hops, so it is never taken.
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

OWLT_MARGIN = 125 / 186282
"""SABR's allowance for the change of a range while data crosses it, as a part of the light time."""

Hops = tuple[Contact, ...]
Predecessors = tuple[Contact, "Predecessors"] | None
NEVER = 1 << 200
_TIMES, _END = itemgetter(0, 1, 2), itemgetter(1)


class _Leg(NamedTuple):
    """A contact in ticks, with the margin in its delay."""

    start: int
    end: int
    delay: int
    contact: Contact


class _Link(NamedTuple):
    """Legs by their start. `ended` holds the latest end so far, since a plan's contacts may overlap."""

    ended: list[int]
    legs: list[_Leg]


@dataclass(frozen=True, slots=True)
class Constraints:
    """What a search must respect.

    With a `size`, in bytes, a hop must carry all of it, and times are the last byte's. `free_from` gives the
    time until which a backlog holds a contact.
    """

    size: float = 0.0
    admits: Callable[[Contact], bool] | None = None
    free_from: Callable[[Contact], float] | None = None

    def only(self, test: Callable[[Contact], bool]) -> "Constraints":
        before = self.admits
        return replace(self, admits=test if before is None else lambda c: test(c) and before(c))

    def without(self, suppressed: Collection[Contact]) -> "Constraints":
        return self.only(lambda contact: contact not in suppressed)


ANY = Constraints()


@dataclass(slots=True)
class WorkCounter:
    """The links that searches have tried. It stands for time where no clock may be read."""

    links: int = 0


def node_order(name: str) -> tuple[int, str]:
    """Node numbers sort by value."""
    return len(name), name


def termination(hops: Hops) -> float:
    return min((hop.end for hop in hops), default=math.inf)


def preference(arrival: float, hops: Hops) -> tuple[float, int, float, tuple[int, str]]:
    """The four tie-breaks (VI.B), best first: arrival, fewest hops, latest termination, lowest next node."""
    return arrival, len(hops), -termination(hops), node_order(hops[0].destination if hops else "")


class ContactGraph:
    """Contacts that can carry something, indexed for searching. `margin` is added to each delay, as a part of it.

    With `any_rate` those with no rate or no confidence are kept too, as PLS keeps them, and terms can have no size.
    """

    def __init__(self, contacts: Iterable[Contact] = (), margin: float = 0.0, any_rate: bool = False) -> None:
        self.margin, self._any_rate, self.meter = margin, any_rate, WorkCounter()
        self._links: dict[str, dict[str, _Link]] = {}
        for pair, some in by_pair(contacts).items():
            self.set_link(*pair, some)

    def set_link(self, source: str, destination: str, contacts: Iterable[Contact]) -> None:
        usable = [
            c for c in contacts if (self._any_rate or (c.rate and c.confidence)) and source != destination
        ]
        legs = list(map(self._leg, usable))
        if len(legs) > 1:
            legs.sort(key=_TIMES)
            if len(set(map(_TIMES, legs))) < len(legs):
                legs = list(dict.fromkeys(legs))
        links = self._links.setdefault(source, {})
        if legs:
            links[destination] = _Link(list(accumulate(map(_END, legs), max)), legs)
        else:
            links.pop(destination, None)

    def contacts(self, source: str, destination: str, after: float = 0.0) -> Iterator[Contact]:
        """Those of one link that have not ended, in order."""
        ended, legs = self._links.get(source, {}).get(destination, ([], []))
        for index in range(bisect_right(ended, ticks(after)), len(legs)):
            if (contact := legs[index].contact).end > after:
                yield contact

    def extended(self, contacts: Iterable[Contact]) -> "ContactGraph":
        """A graph with more contacts, which shares the rest with this one."""
        graph = ContactGraph((), self.margin, self._any_rate)
        graph._links, graph.meter = dict(self._links), self.meter
        for (source, destination), some in by_pair(contacts).items():
            graph._links[source] = dict(graph._links.get(source, {}))
            graph.set_link(source, destination, [*self.contacts(source, destination), *some])
        return graph

    def delay_s(self, contact: Contact) -> float:
        return contact.delay * (1 + self.margin)

    def timeline(self, hops: Hops, ready: int, terms: Constraints = ANY) -> list[tuple[int, int]]:
        """In ticks, when the first byte leaves on each hop, and when the last arrives."""
        times = []
        for start, _, delay, contact in map(self._leg, hops):
            departure, sent = sending(max(ready, start), contact, terms)
            ready = sent + delay
            times.append((departure, ready))
        return times

    def route(self, destination: str, hops: Hops, at: float, terms: Constraints = ANY) -> Route:
        times = self.timeline(hops, ticks(at), terms)
        return Route(destination, hops, tuple(t[0] / 1e9 for t in times), times[-1][1] / 1e9 if hops else at)

    def search(
        self, source: str, destination: str, ready: int, terms: Constraints = ANY, visited: Iterable[str] = ()
    ) -> Hops | None:
        """The hops that arrive first, of equals the fewest, for data that is at `source` at the tick `ready`."""
        for node, _, trail in self._explore({source: ready}, terms, visited, destination):
            if node == destination:
                return unwind(trail)
        return None

    def best_routes(self, source: str, at: float, terms: Constraints = ANY) -> dict[str, Route]:
        """To every node in reach, by one search (IV.D)."""
        routes: dict[str, Route] = {}
        for node, _, trail in self._explore({source: ticks(at)}, terms):
            if node not in routes:
                routes[node] = self.route(node, unwind(trail), at, terms)
        return routes

    def arrivals(self, ready: Mapping[str, float]) -> dict[str, float]:
        """The earliest arrival at each node, of data that is at several others at the given times."""
        roots = {name: ticks(time) for name, time in ready.items()}
        return {node: arrival / 1e9 for node, arrival, _ in self._explore(roots, ANY, hop=0)}

    def _leg(self, contact: Contact) -> _Leg:
        return _Leg(ticks(contact.start), ticks(contact.end), ticks(self.delay_s(contact)), contact)

    def _explore(
        self,
        roots: Mapping[str, int],
        terms: Constraints,
        visited: Iterable[str] = (),
        goal: str | None = None,
        hop: int = 1,
    ) -> Iterator[tuple[str, int, Predecessors]]:
        """Algorithms 1 to 3. Yields each label as it is selected, soonest first.

        With `hop` 0, hops are not counted, and each node is labelled once.
        """
        admits, is_weightless = terms.admits, not (terms.size or terms.free_from)
        fewest_hops = dict.fromkeys(visited, -1)
        soonest: dict[str, tuple[int, int]] = {}
        queue: list[tuple[int, int, int, str, Predecessors]] = [
            (ready, 0, serial, node, None) for serial, (node, ready) in enumerate(roots.items())
        ]
        heapify(queue)
        serial, too_late = len(queue), NEVER
        while queue:
            ready, hops, _, node, trail = heappop(queue)
            if hops >= fewest_hops.get(node, NEVER):
                continue
            fewest_hops[node] = hops
            yield node, ready, trail

            hops += hop
            self.meter.links += len(links := self._links.get(node, {}))
            for neighbor, (ended, legs) in links.items():
                if hops >= fewest_hops.get(neighbor, NEVER):
                    continue
                rival = soonest.get(neighbor)
                arrival = rival[0] if rival and rival[1] <= hops and rival[0] < too_late else too_late
                via = None
                # A later contact with a shorter delay may arrive sooner.
                for index in range(bisect_right(ended, ready), len(legs)):
                    start, end, delay, contact = legs[index]
                    if start >= arrival:
                        break
                    departure = sent = start if start > ready else ready
                    if not is_weightless:
                        departure, sent = sending(departure, contact, terms)
                    fits = departure < end and sent <= end
                    if fits and sent + delay < arrival and (admits is None or admits(contact)):
                        arrival, via = sent + delay, contact
                if via:
                    serial += 1
                    heappush(queue, (arrival, hops, serial, neighbor, (via, trail)))
                    if rival is None or (arrival, hops) < rival:
                        soonest[neighbor] = (arrival, hops)
                    if neighbor == goal:
                        too_late = arrival + 1


def by_pair(contacts: Iterable[Contact]) -> dict[tuple[str, str], list[Contact]]:
    pairs: dict[tuple[str, str], list[Contact]] = defaultdict(list)
    for contact in contacts:
        pairs[contact.source, contact.destination].append(contact)
    return dict(pairs)


def sending(ready: int, contact: Contact, terms: Constraints) -> tuple[int, int]:
    """When the first byte and the last leave."""
    departure = max(ready, ticks(terms.free_from(contact))) if terms.free_from else ready
    return departure, departure + ticks(min(terms.size * 8 / contact.rate, 1e12))


def unwind(trail: Predecessors) -> Hops:
    hops = []
    while trail:
        contact, trail = trail
        hops.append(contact)
    return tuple(reversed(hops))
