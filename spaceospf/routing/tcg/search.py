"""The search on the time-varying continuous graph (TCG, 3 and 4).

It finds the earliest completion of a transfer that overflows no buffer. The data is a fluid, which a node
forwards as it arrives.

The search extends the paper in two ways. If a buffer would overflow, the earlier hops slow down, and the path
is not rejected. Also, a node keeps several labels, because the path that completes first at a node may start
too late for the next link.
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
_TOLERANCE = 1e-7
"""The fraction of a transfer's size that is treated as a rounding error."""


class Burst(NamedTuple):
    """`size` bytes that are sent at a constant rate during `[start, end)`."""

    contact: Contact
    start: float
    end: float
    size: float


Hop = tuple[Burst, ...]


class TransferPath(NamedTuple):
    """The path of a transfer, with its bursts on each hop. `arrival` is when the last byte reaches the last node."""

    nodes: tuple[str, ...]
    hops: tuple[Hop, ...]
    arrival: float

    def holds(self) -> Iterator[tuple[str, BufferReservation]]:
        """Yield each relay with its peak buffer use, reserved from the first byte in to the last byte out."""
        for node, (incoming, outgoing) in zip(self.nodes[1:], pairwise(self.hops), strict=False):
            yield (
                node,
                BufferReservation(
                    arrivals(incoming).points[0][0],
                    outgoing[-1].end,
                    _backlog(arrivals(incoming), departures(outgoing)),
                ),
            )


def departures(hop: Hop) -> Curve:
    return Curve.of(burst[1:] for burst in hop)


def arrivals(hop: Hop) -> Curve:
    return Curve.of((start + contact.delay, end + contact.delay, size) for contact, start, end, size in hop)


def _backlog(incoming: Curve, outgoing: Curve) -> float:
    return max(incoming.at(time) - outgoing.at(time) for time, _ in incoming.points + outgoing.points)


class ContinuousGraph:
    """The unreserved rate of each link and the unreserved buffer of each node.

    A node that is not in `buffers` has no limit. The buffers of the source and the destination are not
    counted. Times should be small numbers, to keep floating-point precision.
    """

    def __init__(self, contacts: Iterable[Contact], buffers: Mapping[str, float]) -> None:
        self.buffers = buffers
        self.holds: dict[str, list[BufferReservation]] = defaultdict(list)
        self.links: dict[str, dict[str, list[Contact]]] = defaultdict(lambda: defaultdict(list))
        for contact in sorted(contacts, key=attrgetter("start", "end")):
            link = self.links[contact.source][contact.destination]
            # Where two contacts overlap, the one that starts first is used.
            start = max(contact.start, link[-1].end) if link else contact.start
            if start < contact.end and contact.rate > 0:
                link.append(contact if start == contact.start else replace(contact, start=start))

    def take(self, source: str, destination: str, start: float, end: float, rate: float = math.inf) -> None:
        """Reserve `rate` on a link from `start` to `end`. By default the whole rate is reserved."""
        link = self.links[source][destination]
        first = last = bisect_right(link, start, key=attrgetter("end"))
        parts: list[Contact] = []
        while last < len(link) and (contact := link[last]).start < end:
            a, b = max(start, contact.start), min(end, contact.end)
            left = replace(contact, start=a, end=b, rate=contact.rate - rate)
            parts += (replace(contact, end=a), left, replace(contact, start=b))
            last += 1
        link[first:last] = [part for part in parts if part.start < part.end and part.rate > 1e-3]

    def reserve(self, path: TransferPath) -> None:
        for contact, start, end, size in (burst for hop in path.hops for burst in hop):
            self.take(contact.source, contact.destination, start, end, size * 8 / (end - start))
        for node, reservation in path.holds():
            self.holds[node].append(reservation)

    def transfer_paths(
        self, source: str, at: float, size: float, destination: str | None = None
    ) -> Iterator[TransferPath]:
        """Yield each path that the search keeps, to any node, in order of completion (Algorithm 1).

        No path continues beyond `destination`.
        """
        kept: dict[str, list[Curve]] = defaultdict(list)
        queue, serial = [(at, 0, 0, TransferPath((source,), (), at))], count(1)
        while queue:
            *_, path = heappop(queue)
            node = path.nodes[-1]
            available = arrivals(path.hops[-1]) if path.hops else Curve([(at, 0.0), (at, size)])
            # If buffers are limited, an earlier arrival at a node is not always better.
            is_dominated = any(_backlog(available, other) <= size * _TOLERANCE for other in kept[node])
            if len(kept[node]) >= MAX_LABELS or (is_dominated and not self.buffers):
                continue
            kept[node].append(available)
            yield path
            for receiver, contacts in self.links[node].items() if node != destination else ():
                if receiver in path.nodes or len(kept[receiver]) >= MAX_LABELS:
                    continue
                nodes, hop = (*path.nodes, receiver), _send(contacts, size, available)
                if hop and (hops := self._within_buffers(nodes, [*path.hops, hop], at, size)):
                    arrival = max(burst.end + burst.contact.delay for burst in hops[-1])
                    heappush(
                        queue,
                        (round(arrival, 9), len(hops), next(serial), TransferPath(nodes, hops, arrival)),
                    )

    def earliest(self, source: str, destination: str, at: float, size: float) -> TransferPath | None:
        return next(
            (
                found
                for found in self.transfer_paths(source, at, size, destination)
                if found.nodes[-1] == destination
            ),
            None,
        )

    def _within_buffers(
        self, nodes: Sequence[str], hops: list[Hop], at: float, size: float
    ) -> tuple[Hop, ...]:
        """Slow the hops down until no buffer overflows. Return no hops if that is impossible.

        Each round limits a hop to what the next hop can forward. Flows only decrease, so the result is the
        largest flow that fits.
        """
        inflow_limits: dict[int, Curve] = {}
        to_check = range(max(0, len(hops) - 2), len(hops) - 1)
        for _ in range(_MAX_ROUNDS):
            for index in (index for index in to_check if nodes[index + 1] in self.buffers):
                relay, since = nodes[index + 1], hops[index][0].start
                holds = [reservation for reservation in self.holds[relay] if reservation.end > since]
                if size + sum(reservation.size for reservation in holds) > self.buffers[relay]:
                    inflow_limits[index] = departures(hops[index + 1]).inflow_limit(
                        self.buffers[relay], holds
                    )
            if all(
                _backlog(arrivals(hops[index]), max_inflow) <= 4 * size * _TOLERANCE
                for index, max_inflow in inflow_limits.items()
            ):
                return tuple(hops)
            to_check, available = range(len(hops) - 1), Curve([(at, 0.0), (at, size)])
            for index, (sender, receiver) in enumerate(pairwise(nodes)):
                hops[index] = _send(self.links[sender][receiver], size, available, inflow_limits.get(index))
                if not hops[index]:
                    return ()
                available = arrivals(hops[index])
        return ()


def _send(contacts: Sequence[Contact], size: float, available: Curve, max_inflow: Curve | None = None) -> Hop:
    """Send as fast as the link, the `available` data and the next buffer allow. Return no bursts if any is left."""
    bursts: list[Burst] = []
    sent, tolerance, ready = 0.0, size * _TOLERANCE, available.points[0][0]
    for contact in islice(contacts, bisect_right(contacts, ready, key=attrgetter("end")), None):
        time = max(contact.start, ready)
        while time < contact.end:
            limits = [
                available.piece_at(time),
                *([max_inflow.piece_at(time, contact.delay)] if max_inflow else ()),
            ]
            rate = min(
                [contact.rate / 8, *(slope for value, slope, _ in limits if value - sent <= tolerance)]
            )
            end = min(contact.end, *(until for _, _, until in limits))
            if rate > 0:
                gaps = [(value - sent, slope) for value, slope, _ in limits if slope < rate]
                seconds = min(
                    end - time, *(gap / (rate - slope) for gap, slope in [(size - sent, 0.0), *gaps])
                )
                end = end if seconds == end - time else max(time + seconds, math.nextafter(time, math.inf))
                bursts.append(Burst(contact, time, end, rate * seconds))
                sent += rate * seconds
                if sent >= size - 2 * tolerance:
                    return (*bursts[:-1], bursts[-1]._replace(size=bursts[-1].size + size - sent))
            time = end
    return ()
