"""A faster route search for Contact Graph Routing (CGR), for a plan that does not change.

`ContactGraph` examines every link of each node that it reaches, although the next contact of most links
starts after the data has arrived at its destination. This search examines only the contacts that are open
when a node is reached. It finds later contacts in one sweep through the plan, in order of start time, which
stops on arrival.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence
from heapq import heappop, heappush
from operator import itemgetter
from typing import NamedTuple

from spaceospf.model.contact import Contact, ContactPlan, Route, ticks
from spaceospf.model.gc_pause import gc_paused
from spaceospf.model.passes import Pass
from spaceospf.routing.cgr.search import (
    ANY,
    NEVER,
    Constraints,
    ContactGraph,
    Hops,
    Predecessors,
    hops_from,
    send_times,
)

_TimedContact = tuple[int, int, int, Contact, str, str]
"""The start, end and delay in ticks, the contact, its sender and its receiver."""

_START = itemgetter(0)
_MIN_SLICE = 4
_SWEPT_FOR_EACH_LINK = 8
"""When a sweep has cost about as much as the plain search, the plain search is used instead."""


class _Slices(NamedTuple):
    """The outgoing contacts of one node, divided into slices of time.

    Slice i has all contacts that are open at some time from `times[i]` to `times[i + 1]`, ordered by start.
    """

    times: list[int]
    timed_contacts: list[list[_TimedContact]]
    min_delay: int

    @classmethod
    def of(cls, timed_contacts: list[_TimedContact]) -> "_Slices":
        """Add as many new contacts to a slice as it inherits, so that each contact is stored about twice."""
        times, slices, free_places = [-NEVER], [list[_TimedContact]()], _MIN_SLICE
        for timed in timed_contacts:
            if not free_places:
                times.append(start := timed[0])
                slices.append([earlier for earlier in slices[-1] if earlier[1] > start])
                free_places = max(_MIN_SLICE, len(slices[-1]))
            slices[-1].append(timed)
            free_places -= 1
        return cls(times, slices, min(map(itemgetter(2), timed_contacts)))


class IndexedContactGraph(ContactGraph):
    """A contact graph with an index by time. Do not call `set_link` on it. `extended` returns a plain graph."""

    @gc_paused()
    def __init__(self, contacts: Iterable[Contact], margin: float = 0.0, any_rate: bool = False) -> None:
        super().__init__(contacts, margin, any_rate)
        self._direct: dict[str, dict[str, tuple[list[int], list[_TimedContact]]]] = defaultdict(dict)
        self._by_start: list[_TimedContact] = []
        self._min_last_hop_delays: dict[str, int] = {}
        for sender, links in self._links.items():
            for receiver, (latest_ends, plain) in links.items():
                timed_contacts = [(*timed, sender, receiver) for timed in plain]
                self._direct[receiver][sender] = (latest_ends, timed_contacts)
                self._by_start += timed_contacts
        self._by_start.sort(key=_START)
        self._starts = [timed[0] for timed in self._by_start]
        outgoing: dict[str, list[_TimedContact]] = defaultdict(list)
        for timed in self._by_start:
            outgoing[timed[4]].append(timed)
            if timed[2] < self._min_last_hop_delays.get(timed[5], NEVER):
                self._min_last_hop_delays[timed[5]] = timed[2]
        self._slices = {node: _Slices.of(timed_contacts) for node, timed_contacts in outgoing.items()}
        self._max_swept = _SWEPT_FOR_EACH_LINK * sum(map(len, self._links.values()))

    def search(
        self,
        source: str,
        destination: str,
        ready: int,
        constraints: Constraints = ANY,
        visited: Iterable[str] = (),
    ) -> Hops | None:
        fewest_hops = dict.fromkeys(visited := tuple(visited), -1)
        if (
            source == destination
            or destination in fewest_hops
            or destination not in self._min_last_hop_delays
        ):
            return () if source == destination and source not in fewest_hops else None
        admits, is_instant = constraints.admits, not (constraints.size or constraints.free_from)
        by_start, starts, slices = self._by_start, self._starts, self._slices
        direct, last_delay = self._direct[destination], self._min_last_hop_delays[destination]
        queue: list[tuple[int, int, int, str, Predecessors]] = [(ready, 0, 0, source, None)]
        reached: dict[str, Predecessors] = {}
        earliest: dict[str, tuple[int, int]] = {}
        best: Predecessors = None
        best_arrival = best_hops = NEVER
        serial, swept = 0, bisect_right(starts, ready)
        last_swept = min(len(by_start), swept + self._max_swept)
        timed_contacts: Sequence[_TimedContact]
        while True:
            now = queue[0][0] if queue else NEVER
            # The next event is either that a contact starts at a node that has the data, or that the data
            # reaches a node.
            while swept < last_swept and starts[swept] <= now and by_start[swept][4] not in reached:
                swept += 1
            if swept < len(by_start) and starts[swept] <= now:
                if (now := starts[swept]) + last_delay > best_arrival:
                    break
                if swept == last_swept:
                    return super().search(source, destination, ready, constraints, visited)
                timed_contacts, node = (by_start[swept],), by_start[swept][4]
                hops, predecessors = fewest_hops[node] + 1, reached[node]
                swept += 1
            elif now + last_delay > best_arrival or not queue:
                break
            else:
                _, hops, _, node, predecessors = heappop(queue)
                if hops >= fewest_hops.get(node, NEVER) or node not in slices:
                    continue
                fewest_hops[node], reached[node] = hops, predecessors
                hops += 1
                times, slice_contacts, min_delay = slices[node]
                timed_contacts = slice_contacts[bisect_right(times, now) - 1]
                # Try the direct contacts to the destination first. They may prove that no other route can be
                # better.
                if node in direct:
                    latest_ends, last = direct[node]
                    open_direct = last[bisect_right(latest_ends, now) : bisect_right(last, now, key=_START)]
                    for _, end, delay, contact, _, _ in open_direct:
                        departure, sent = (now, now) if is_instant else send_times(now, contact, constraints)
                        arrival = sent + delay
                        if type(contact) is Pass:
                            _, arrival = contact.best_times(departure, sent, 1 + self.margin)
                        is_better = (arrival, hops) < (best_arrival, best_hops)
                        if is_better and departure < end and sent <= end and (not admits or admits(contact)):
                            best, best_arrival, best_hops = (contact, predecessors), arrival, hops
                if now + min_delay + last_delay + (hops + 1 >= best_hops) > best_arrival:
                    continue

            for start, end, delay, contact, _, receiver in timed_contacts:
                if start > now:
                    break
                if end <= now or hops >= fewest_hops.get(receiver, NEVER):
                    continue
                departure = sent = now
                if not is_instant:
                    departure, sent = send_times(now, contact, constraints)
                    if departure >= end or sent > end:
                        continue
                arrival, other = sent + delay, earliest.get(receiver)
                if type(contact) is Pass:
                    _, arrival = contact.best_times(departure, sent, 1 + self.margin)
                if (other and other[0] <= arrival and other[1] <= hops) or (admits and not admits(contact)):
                    continue
                if receiver != destination:
                    serial += 1
                    heappush(queue, (arrival, hops, serial, receiver, (contact, predecessors)))
                    earliest[receiver] = (arrival, hops)
                elif (arrival, hops) < (best_arrival, best_hops):
                    best, best_arrival, best_hops = (contact, predecessors), arrival, hops
        return hops_from(best) if best else None


def earliest_route(plan: ContactPlan, source: str, destination: str, at: float) -> Route | None:
    if IndexedContactGraph not in plan.indexes:
        plan.indexes[IndexedContactGraph] = IndexedContactGraph(plan.contacts, any_rate=True)
    closed = plan.non_transit - {destination}
    constraints = ANY.only(lambda contact: contact.destination not in closed) if closed else ANY
    hops = plan.indexes[IndexedContactGraph].search(source, destination, ticks(at), constraints)
    return None if hops is None else Route.along(destination, hops, at)
