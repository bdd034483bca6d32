"""The time-varying continuous graph: the earliest completion of a transfer that overfills no buffer (TCG, 3 and 4).

Data is a fluid, which a node passes on as it comes. Two things go beyond the paper. Where a buffer would overflow,
the hops before it hold back, and the path is not given up. And a node keeps several labels, since the way that
completes first there may have begun too late for a link onward.
"""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from heapq import heappop, heappush
from itertools import count, islice, pairwise
from operator import attrgetter
from typing import NamedTuple

from spaceospf.model.contact import Contact
from spaceospf.routing.tcg.cumulative_flow import BufferReservation, Curve

MAX_LABELS = 8

_MAX_ROUNDS = 200
_CRUMB = 1e-7
"""Of a transfer's size, what counts as a rounding error."""


class Burst(NamedTuple):
    """`size` bytes, sent evenly over `[start, end)`."""

    contact: Contact
    start: float
    end: float
    size: float


Hop = tuple[Burst, ...]


class Passage(NamedTuple):
    """`arrival` is that of the last byte at the last of the `nodes`."""

    nodes: tuple[str, ...]
    hops: tuple[Hop, ...]
    arrival: float

    def holds(self) -> Iterator[tuple[str, BufferReservation]]:
        """For each relay, the most that it holds, from the first byte in to the last byte out."""
        for node, (into, out) in zip(self.nodes[1:], pairwise(self.hops), strict=False):
            yield (
                node,
                BufferReservation(
                    arrivals(into).points[0][0], out[-1].end, _backlog(arrivals(into), departures(out))
                ),
            )


def departures(hop: Hop) -> Curve:
    return Curve.of(burst[1:] for burst in hop)


def arrivals(hop: Hop) -> Curve:
    return Curve.of((start + contact.delay, end + contact.delay, size) for contact, start, end, size in hop)


def _backlog(into: Curve, out: Curve) -> float:
    return max(into.at(time) - out.at(time) for time, _ in into.points + out.points)


class ContinuousGraph:
    """What is left of each link's rate and each node's buffer. A node that is not in `buffers` has no limit.

    The source's buffer and the destination's are not counted. Times should be small, for the sake of precision.
    """

    def __init__(self, contacts: Iterable[Contact], buffers: Mapping[str, float]) -> None:
        self.buffers = buffers
        self.holds: dict[str, list[BufferReservation]] = defaultdict(list)
        self.links: dict[str, dict[str, list[Contact]]] = defaultdict(lambda: defaultdict(list))
        for contact in sorted(contacts, key=attrgetter("start", "end")):
            link = self.links[contact.source][contact.destination]
            start = (
                max(contact.start, link[-1].end) if link else contact.start
            )  # Of two at once, the first holds.
            if start < contact.end and contact.rate > 0:
                link.append(contact if start == contact.start else replace(contact, start=start))

    def take(self, source: str, destination: str, start: float, end: float, rate: float = math.inf) -> None:
        """So much of a link's rate is spoken for."""
        link = self.links[source][destination]
        first = last = bisect_right(link, start, key=attrgetter("end"))
        parts: list[Contact] = []
        while last < len(link) and (contact := link[last]).start < end:
            a, b = max(start, contact.start), min(end, contact.end)
            left = replace(contact, start=a, end=b, rate=contact.rate - rate)
            parts += (replace(contact, end=a), left, replace(contact, start=b))
            last += 1
        link[first:last] = [part for part in parts if part.start < part.end and part.rate > 1e-3]

    def reserve(self, passage: Passage) -> None:
        for contact, start, end, size in (burst for hop in passage.hops for burst in hop):
            self.take(contact.source, contact.destination, start, end, size * 8 / (end - start))
        for node, hold in passage.holds():
            self.holds[node].append(hold)

    def passages(self, source: str, at: float, size: float, goal: str | None = None) -> Iterator[Passage]:
        """Algorithm 1: each way that is kept, to any node, in order of completion. None goes beyond `goal`."""
        kept: dict[str, list[Curve]] = defaultdict(list)
        queue, serial = [(at, 0, 0, Passage((source,), (), at))], count(1)
        while queue:
            *_, passage = heappop(queue)
            node = passage.nodes[-1]
            there = arrivals(passage.hops[-1]) if passage.hops else Curve([(at, 0.0), (at, size)])
            # Against a finite buffer, being there sooner is not always better.
            is_outdone = any(_backlog(there, other) <= size * _CRUMB for other in kept[node])
            if len(kept[node]) >= MAX_LABELS or (is_outdone and not self.buffers):
                continue
            kept[node].append(there)
            yield passage
            for far, contacts in self.links[node].items() if node != goal else ():
                if far in passage.nodes or len(kept[far]) >= MAX_LABELS:
                    continue
                nodes, hop = (*passage.nodes, far), _send(contacts, size, there)
                if hop and (hops := self._within_buffers(nodes, [*passage.hops, hop], at, size)):
                    arrival = max(burst.end + burst.contact.delay for burst in hops[-1])
                    heappush(
                        queue, (round(arrival, 9), len(hops), next(serial), Passage(nodes, hops, arrival))
                    )

    def earliest(self, source: str, goal: str, at: float, size: float) -> Passage | None:
        return next(
            (found for found in self.passages(source, at, size, goal) if found.nodes[-1] == goal), None
        )

    def _within_buffers(
        self, nodes: Sequence[str], hops: list[Hop], at: float, size: float
    ) -> tuple[Hop, ...]:
        """Each round holds a hop back to what the next lets through. Flows only fall, to the greatest that fits."""
        rooms: dict[int, Curve] = {}
        suspects = range(max(0, len(hops) - 2), len(hops) - 1)
        for _ in range(_MAX_ROUNDS):
            for index in (index for index in suspects if nodes[index + 1] in self.buffers):
                relay, since = nodes[index + 1], hops[index][0].start
                holds = [hold for hold in self.holds[relay] if hold.end > since]
                if size + sum(hold.size for hold in holds) > self.buffers[relay]:
                    rooms[index] = departures(hops[index + 1]).with_room(self.buffers[relay], holds)
            if all(
                _backlog(arrivals(hops[index]), room) <= 4 * size * _CRUMB for index, room in rooms.items()
            ):
                return tuple(hops)
            suspects, there = range(len(hops) - 1), Curve([(at, 0.0), (at, size)])
            for index, (near, far) in enumerate(pairwise(nodes)):
                hops[index] = _send(self.links[near][far], size, there, rooms.get(index))
                if not hops[index]:
                    return ()
                there = arrivals(hops[index])
        return ()


def _send(contacts: Sequence[Contact], size: float, there: Curve, room: Curve | None = None) -> Hop:
    """As fast as the link, what is `there` to send, and the `room` beyond allow. Empty if not all of it can go."""
    bursts: list[Burst] = []
    sent, crumb, ready = 0.0, size * _CRUMB, there.points[0][0]
    for contact in islice(contacts, bisect_right(contacts, ready, key=attrgetter("end")), None):
        time = max(contact.start, ready)
        while time < contact.end:
            limits = [there.ahead(time), *([room.ahead(time, contact.delay)] if room else ())]
            rate = min([contact.rate / 8, *(slope for value, slope, _ in limits if value - sent <= crumb)])
            end = min(contact.end, *(until for _, _, until in limits))
            if rate > 0:
                gaps = [(value - sent, slope) for value, slope, _ in limits if slope < rate]
                seconds = min(
                    end - time, *(gap / (rate - slope) for gap, slope in [(size - sent, 0.0), *gaps])
                )
                end = end if seconds == end - time else max(time + seconds, math.nextafter(time, math.inf))
                bursts.append(Burst(contact, time, end, rate * seconds))
                sent += rate * seconds
                if sent >= size - 2 * crumb:
                    return (*bursts[:-1], bursts[-1]._replace(size=bursts[-1].size + size - sent))
            time = end
    return ()
