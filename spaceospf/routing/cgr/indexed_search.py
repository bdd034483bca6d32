"""CGR's search, made fast for a plan that does not change.

`ContactGraph` tries every link of each node that it reaches, though most of their next contacts start after the
data has arrived. Here a node tries only the contacts that are open when it is reached. Later ones are met in one
sweep through the plan, in the order of their starts, which ends on arrival.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence
from heapq import heappop, heappush
from operator import itemgetter
from typing import NamedTuple

from spaceospf.model.contact import Contact, ContactPlan, Route, ticks
from spaceospf.model.gc_pause import gc_paused
from spaceospf.routing.cgr.search import (
    ANY,
    NEVER,
    Constraints,
    ContactGraph,
    Hops,
    Predecessors,
    sending,
    unwind,
)

_Leg = tuple[int, int, int, Contact, str, str]
"""Start, end and delay in ticks, the contact, and its two ends."""

_START = itemgetter(0)
_MIN_SLICE = 4
_SWEPT_FOR_EACH_LINK = 8
"""A sweep that has cost about as much as the plain search gives way to it."""


class _Slices(NamedTuple):
    """Each of `legs` holds, by their starts, all that are open at some time from its entry of `times` to the next."""

    times: list[int]
    legs: list[list[_Leg]]
    least_delay: int

    @classmethod
    def of(cls, legs: list[_Leg]) -> "_Slices":
        """A slice gains as many legs as it inherits, so that all together hold each about twice."""
        times, slices, room = [-NEVER], [list[_Leg]()], _MIN_SLICE
        for leg in legs:
            if not room:
                times.append(start := leg[0])
                slices.append([earlier for earlier in slices[-1] if earlier[1] > start])
                room = max(_MIN_SLICE, len(slices[-1]))
            slices[-1].append(leg)
            room -= 1
        return cls(times, slices, min(map(itemgetter(2), legs)))


class IndexedContactGraph(ContactGraph):
    """Its links must not be set again. `extended` gives a plain graph."""

    @gc_paused()
    def __init__(self, contacts: Iterable[Contact], margin: float = 0.0, any_rate: bool = False) -> None:
        super().__init__(contacts, margin, any_rate)
        self._direct: dict[str, dict[str, tuple[list[int], list[_Leg]]]] = defaultdict(dict)
        self._legs: list[_Leg] = []
        self._last_delays: dict[str, int] = {}
        for near, links in self._links.items():
            for far, (ended, plain) in links.items():
                legs = [(*leg, near, far) for leg in plain]
                self._direct[far][near] = (ended, legs)
                self._legs += legs
        self._legs.sort(key=_START)
        self._starts = [leg[0] for leg in self._legs]
        outgoing: dict[str, list[_Leg]] = defaultdict(list)
        for leg in self._legs:
            outgoing[leg[4]].append(leg)
            if leg[2] < self._last_delays.get(leg[5], NEVER):
                self._last_delays[leg[5]] = leg[2]
        self._slices = {node: _Slices.of(legs) for node, legs in outgoing.items()}
        self._most_swept = _SWEPT_FOR_EACH_LINK * sum(map(len, self._links.values()))

    def search(
        self, source: str, destination: str, ready: int, terms: Constraints = ANY, visited: Iterable[str] = ()
    ) -> Hops | None:
        fewest_hops = dict.fromkeys(visited := tuple(visited), -1)
        if source == destination or destination in fewest_hops or destination not in self._last_delays:
            return () if source == destination and source not in fewest_hops else None
        admits, is_weightless = terms.admits, not (terms.size or terms.free_from)
        every, starts, slices = self._legs, self._starts, self._slices
        direct, last_delay = self._direct[destination], self._last_delays[destination]
        queue: list[tuple[int, int, int, str, Predecessors]] = [(ready, 0, 0, source, None)]
        trails: dict[str, Predecessors] = {}
        soonest: dict[str, tuple[int, int]] = {}
        best: Predecessors = None
        best_arrival = best_hops = NEVER
        serial, swept = 0, bisect_right(starts, ready)
        last_swept = min(len(every), swept + self._most_swept)
        legs: Sequence[_Leg]
        while True:
            now = queue[0][0] if queue else NEVER
            # The next to happen is either that a contact starts at a node that has the data, or that a node gets it.
            while swept < last_swept and starts[swept] <= now and every[swept][4] not in trails:
                swept += 1
            if swept < len(every) and starts[swept] <= now:
                if (now := starts[swept]) + last_delay > best_arrival:
                    break
                if swept == last_swept:
                    return super().search(source, destination, ready, terms, visited)
                legs, node = (every[swept],), every[swept][4]
                hops, trail = fewest_hops[node] + 1, trails[node]
                swept += 1
            elif now + last_delay > best_arrival or not queue:
                break
            else:
                _, hops, _, node, trail = heappop(queue)
                if hops >= fewest_hops.get(node, NEVER) or node not in slices:
                    continue
                fewest_hops[node], trails[node] = hops, trail
                hops += 1
                times, some, least_delay = slices[node]
                legs = some[bisect_right(times, now) - 1]
                # What is straight to the destination goes first, since it may show that nothing else can do better.
                if node in direct:
                    ended, last = direct[node]
                    straight = last[bisect_right(ended, now) : bisect_right(last, now, key=_START)]
                    for _, end, delay, contact, _, _ in straight:
                        departure, sent = (now, now) if is_weightless else sending(now, contact, terms)
                        is_better = (sent + delay, hops) < (best_arrival, best_hops)
                        if is_better and departure < end and sent <= end and (not admits or admits(contact)):
                            best, best_arrival, best_hops = (contact, trail), sent + delay, hops
                if now + least_delay + last_delay + (hops + 1 >= best_hops) > best_arrival:
                    continue

            for start, end, delay, contact, _, far in legs:
                if start > now:
                    break
                if end <= now or hops >= fewest_hops.get(far, NEVER):
                    continue
                departure = sent = now
                if not is_weightless:
                    departure, sent = sending(now, contact, terms)
                    if departure >= end or sent > end:
                        continue
                arrival, rival = sent + delay, soonest.get(far)
                if (rival and rival[0] <= arrival and rival[1] <= hops) or (admits and not admits(contact)):
                    continue
                if far != destination:
                    serial += 1
                    heappush(queue, (arrival, hops, serial, far, (contact, trail)))
                    soonest[far] = (arrival, hops)
                elif (arrival, hops) < (best_arrival, best_hops):
                    best, best_arrival, best_hops = (contact, trail), arrival, hops
        return unwind(best) if best else None


def earliest_route(plan: ContactPlan, source: str, destination: str, at: float) -> Route | None:
    if IndexedContactGraph not in plan.indexes:
        plan.indexes[IndexedContactGraph] = IndexedContactGraph(plan.contacts, any_rate=True)
    hops = plan.indexes[IndexedContactGraph].search(source, destination, ticks(at))
    return None if hops is None else Route.along(destination, hops, at)
