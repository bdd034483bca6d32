"""A faster route search for Contact Graph Routing (CGR), with an index of the contacts by time.

`ContactGraph` examines every link of each node that it reaches, although the next contact of most links
starts after the data has arrived at its destination. This search examines only the contacts that are open
when a node is reached. It finds later contacts in one sweep through the plan, in order of start time, which
stops on arrival.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from heapq import heappop, heappush
from itertools import islice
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
    Link,
    Predecessors,
    hops_from,
    send_times,
)

_TimedContact = tuple[int, int, int, Contact, int, int]
"""The start, end and delay in ticks, the contact, and the numbers of its sender and its receiver."""

_START = itemgetter(0)
_END_OF_PLAN = (2 * NEVER, 2 * NEVER, 0, Contact("", "", 0, 0, 0, 0), 0, 0)
_MIN_SLICE = 4
_SWEPT_FOR_EACH_LINK = 8
"""When a sweep has cost about as much as the plain search, the plain search is used instead."""
_LINKS_FOR_EACH_INDEXED_CONTACT = 4
"""Indexing a contact costs about as much as examining this many links."""
_MIN_LINKS_FOR_EACH_NODE = 8
"""With fewer links, the plain search has little to skip."""


class _Slices(NamedTuple):
    """The outgoing contacts of one node, divided into slices of time.

    Slice i has all contacts that are open at some time from `times[i]` to `times[i + 1]`, ordered by start.
    While no contact is open, the slice is empty.
    """

    times: list[int]
    timed_contacts: list[Sequence[_TimedContact]]
    min_delay: int

    @classmethod
    def of(cls, timed_contacts: list[_TimedContact]) -> "_Slices":
        """Add as many new contacts to a slice as it inherits, so that each contact is stored about twice."""
        times, slices = list[int](), list[Sequence[_TimedContact]]()
        current, free_places, latest_end = list[_TimedContact](), 0, -NEVER
        for timed in timed_contacts:
            if (start := timed[0]) > latest_end:
                times += latest_end, start
                slices += (), (current := [])
                free_places, latest_end = _MIN_SLICE, start
            elif not free_places:
                times.append(start)
                slices.append(current := [earlier for earlier in current if earlier[1] > start])
                free_places = max(_MIN_SLICE, len(current))
            current.append(timed)
            free_places -= 1
            if timed[1] > latest_end:
                latest_end = timed[1]
        return cls([*times, latest_end], [*slices, ()], min(map(itemgetter(2), timed_contacts), default=0))


class _Index:
    """All contacts in order of their start, and the slices of each node. Nodes are numbered from 0."""

    @gc_paused()
    def __init__(self, links: dict[str, dict[str, Link]]) -> None:
        numbers: dict[str, int] = defaultdict(lambda: len(numbers))
        self.by_start: list[_TimedContact] = []
        self.incoming: dict[int, dict[int, Link]] = defaultdict(dict)
        for source, outgoing in links.items():
            for destination, link in outgoing.items():
                ends = sender, receiver = numbers[source], numbers[destination]
                self.incoming[receiver][sender] = link
                for timed in link.timed_contacts:
                    self.by_start.append(timed + ends)
        self.by_start.sort(key=_START)
        self.numbers, self.starts = dict(numbers), list(map(_START, self.by_start))
        self.min_last_hop_delays = [NEVER] * len(numbers)
        by_sender: list[list[_TimedContact]] = [[] for _ in numbers]
        for each in self.by_start:
            by_sender[each[4]].append(each)
            if each[2] < self.min_last_hop_delays[each[5]]:
                self.min_last_hop_delays[each[5]] = each[2]
        self.slices = list(map(_Slices.of, by_sender))
        self.max_swept = _SWEPT_FOR_EACH_LINK * sum(map(len, links.values()))
        self.by_start.append(_END_OF_PLAN)

    def starting_after(self, tick: int) -> Iterator[_TimedContact]:
        """Iterate over at most `max_swept` of the contacts that start after `tick`, and then `_END_OF_PLAN`."""
        contacts = iter(self.by_start)
        # This moves the iterator at once. `islice` would step through the earlier contacts.
        contacts.__setstate__(bisect_right(self.starts, tick))  # type: ignore[attr-defined]
        return islice(contacts, self.max_swept)


class IndexedContactGraph(ContactGraph):
    """A contact graph with an index by time. `extended` returns a plain graph.

    A change of a link discards the index. It is built again once plain searches have cost as much as building
    it does, so a plan that changes often spends at most half of its search time on indexes.
    """

    @gc_paused()
    def __init__(self, contacts: Iterable[Contact] = (), margin: float = 0.0, any_rate: bool = False) -> None:
        self._index: _Index | None = None
        self._links_examined, self._index_due_at = 0, 0
        super().__init__(contacts, margin, any_rate)
        if self._links:
            self._index = _Index(self._links)

    def _link_changed(self) -> None:
        self._index, self._links_examined, self._index_due_at = None, 0, 0

    def search(
        self,
        source: str,
        destination: str,
        ready: int,
        constraints: Constraints = ANY,
        visited: Iterable[str] = (),
    ) -> Hops | None:
        visited = tuple(visited)
        if (index := self._index) and source != destination:
            if source not in index.numbers or destination not in index.numbers or destination in visited:
                return None
            is_complete, best = self._sweep(index, source, destination, ready, constraints, visited)
            if is_complete:
                return hops_from(best) if best else None
        before = self.work_counter.links
        hops = super().search(source, destination, ready, constraints, visited)
        self._links_examined += self.work_counter.links - before
        if index is None and self._links_examined > self._index_due_at:
            self._index_if_worthwhile()
        return hops

    def _index_if_worthwhile(self) -> None:
        links = [link for outgoing in self._links.values() for link in outgoing.values()]
        if len(links) < _MIN_LINKS_FOR_EACH_NODE * len(self._links):
            self._index_due_at = NEVER
            return
        contacts = sum(len(link.timed_contacts) for link in links)
        self._index_due_at = _LINKS_FOR_EACH_INDEXED_CONTACT * contacts
        if self._links_examined > self._index_due_at:
            self._index = _Index(self._links)
            self.work_counter.links += self._index_due_at

    def _sweep(
        self,
        index: _Index,
        source: str,
        destination: str,
        ready: int,
        constraints: Constraints,
        visited: Iterable[str],
    ) -> tuple[bool, Predecessors]:
        """Return whether the search was completed within `max_swept` contacts, and the best route."""
        admits, is_instant = constraints.admits, not (constraints.size or constraints.free_from)
        numbers, slices, goal = index.numbers, index.slices, index.numbers[destination]
        direct, last_delay = index.incoming[goal], index.min_last_hop_delays[goal]
        too_many = int(min(constraints.max_hops, len(numbers))) + 1
        # For each node: the hops of its last selected label, one hop more, and the route of that label.
        fewest_hops, onward_hops = [too_many] * len(numbers), [too_many] * len(numbers)
        reached: list[Predecessors] = [None] * len(numbers)
        for name in numbers.keys() & visited:
            fewest_hops[numbers[name]] = -1
        queue: list[tuple[int, int, int, int, Predecessors]] = [(ready, 0, 0, numbers[source], None)]
        earliest = [(NEVER, 0)] * len(numbers)
        best: Predecessors = None
        best_arrival, best_hops = constraints.last_tick, too_many
        # Data that leaves a node after this tick cannot arrive in time to improve the best route.
        last_useful = best_arrival - last_delay
        sweep = index.starting_after(ready)
        upcoming, serial = next(sweep, None), 0
        timed_contacts: Sequence[_TimedContact]
        while upcoming:
            # The next event is either that the data reaches a node, or that a contact starts which can take
            # it to a node in fewer hops than before.
            now = queue[0][0] if queue else NEVER
            limit = now if now < last_useful else last_useful
            if upcoming[0] <= limit and onward_hops[upcoming[4]] >= fewest_hops[upcoming[5]]:
                for upcoming in sweep:
                    if onward_hops[upcoming[4]] < fewest_hops[upcoming[5]] or upcoming[0] > limit:
                        break
                else:
                    upcoming = None
                    break
            if upcoming[0] <= limit:
                now, node, timed_contacts = upcoming[0], upcoming[4], (upcoming,)
                hops, predecessors, upcoming = onward_hops[node], reached[node], next(sweep, None)
            elif now > last_useful or not queue:
                break
            else:
                _, hops, _, node, predecessors = heappop(queue)
                if hops >= fewest_hops[node]:
                    continue
                fewest_hops[node], reached[node] = hops, predecessors
                onward_hops[node] = hops = hops + 1
                times, slice_contacts, min_delay = slices[node]
                if not (timed_contacts := slice_contacts[bisect_right(times, now) - 1]):
                    continue
                # If the direct contacts to the destination leave no time for a longer route, only they are
                # examined. That is worth finding out at a node that has many open contacts.
                if len(timed_contacts) > _MIN_SLICE:
                    if node in direct and hops < too_many:
                        arrival, via = self._best_open_contact(direct[node], now, constraints)
                        if via and (arrival, hops) < (best_arrival, best_hops):
                            best, best_arrival, best_hops = (via, predecessors), arrival, hops
                            last_useful = arrival - last_delay
                    if now + min_delay + (hops + 1 >= best_hops) > last_useful:
                        continue

            for start, end, delay, contact, _, receiver in timed_contacts:
                if start > now:
                    break
                if end <= now or hops >= fewest_hops[receiver]:
                    continue
                departure = sent = now
                if not is_instant:
                    departure, sent = send_times(now, contact, constraints)
                    if departure >= end or sent > end:
                        continue
                arrival, other = sent + delay, earliest[receiver]
                if type(contact) is Pass:
                    _, arrival = contact.best_times(departure, sent, 1 + self.margin)
                if (other[0] <= arrival and other[1] <= hops) or (admits and not admits(contact)):
                    continue
                if receiver != goal:
                    serial += 1
                    heappush(queue, (arrival, hops, serial, receiver, (contact, predecessors)))
                    earliest[receiver] = (arrival, hops)
                elif (arrival, hops) < (best_arrival, best_hops):
                    best, best_arrival, best_hops = (contact, predecessors), arrival, hops
                    last_useful = arrival - last_delay
        self.work_counter.links += _MIN_SLICE * (serial + 1)
        return upcoming is not None, best

    def _best_open_contact(
        self, link: Link, now: int, constraints: Constraints
    ) -> tuple[int, Contact | None]:
        """Return the earliest arrival over the contacts of a link that are open now, and its contact."""
        latest_ends, timed_contacts = link
        best_arrival, best = NEVER, None
        for place in range(bisect_right(latest_ends, now), len(timed_contacts)):
            start, end, delay, contact = timed_contacts[place]
            if start > now:
                break
            departure = sent = now
            if constraints.size or constraints.free_from:
                departure, sent = send_times(now, contact, constraints)
            arrival = sent + delay
            if type(contact) is Pass:
                _, arrival = contact.best_times(departure, sent, 1 + self.margin)
            is_better = arrival < best_arrival and departure < end and sent <= end
            if is_better and (not constraints.admits or constraints.admits(contact)):
                best_arrival, best = arrival, contact
        return best_arrival, best


def earliest_route(plan: ContactPlan, source: str, destination: str, at: float) -> Route | None:
    if IndexedContactGraph not in plan.indexes:
        plan.indexes[IndexedContactGraph] = IndexedContactGraph(plan.contacts, any_rate=True)
    closed = plan.non_transit - {destination}
    constraints = ANY.only(lambda contact: contact.destination not in closed) if closed else ANY
    hops = plan.indexes[IndexedContactGraph].search(source, destination, ticks(at), constraints)
    return None if hops is None else Route.along(destination, hops, at)
