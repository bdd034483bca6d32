"""Checks whether a route can carry one bundle, given the queues and the booked volume.

This is the candidate route construction of Contact Graph Routing (CGR tutorial, VI.A).
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from spaceospf.model.contact import Contact, ticks
from spaceospf.model.passes import Pass
from spaceospf.routing.cgr.search import ContactGraph, Hops, preference

PRIORITIES = 3

_MIN_MARGIN_BYTES, _MARGIN = 100, 0.03


def volume_consumption(size: float) -> float:
    """Return the estimated volume consumption (EVC): a bundle's size plus convergence-layer overhead."""
    return size + max(_MIN_MARGIN_BYTES, _MARGIN * size)


def size_within(volume: float) -> int:
    """Return the size of the largest bundle whose EVC is at most `volume`."""
    return math.floor(min(volume - _MIN_MARGIN_BYTES, volume / (1 + _MARGIN)))


class BundleRequirements(NamedTuple):
    """What routing needs to know about a bundle.

    `min_size` is the size of its smallest possible fragment, or `size` if it must not be fragmented.
    `max_hops` is the number of hops that it may still make. `admits` selects the contacts that it may use.
    """

    size: int
    min_size: int
    priority: int = 1
    deadline: float = math.inf
    max_hops: float = math.inf
    admits: Callable[[Contact], bool] | None = None

    def allows(self, hops: Hops) -> bool:
        return len(hops) <= self.max_hops and (self.admits is None or all(map(self.admits, hops)))


@dataclass(frozen=True, slots=True)
class Candidate:
    """A route that can carry `size` bytes, which may be only a fragment of the bundle.

    Its times are the earliest transmission opportunity (ETO) and the projected arrival time (PAT).
    """

    hops: Hops
    size: int
    earliest_transmission: float
    projected_arrival: float

    @property
    def neighbor(self) -> str:
        return self.hops[0].destination

    @property
    def confidence(self) -> float:
        return math.prod(hop.confidence for hop in self.hops)

    @property
    def rank(self) -> tuple[object, ...]:
        return preference(round(self.projected_arrival, 6), self.hops)


class Volumes:
    """The volume that is booked on each contact, at each priority or a higher one."""

    def __init__(self) -> None:
        self._booked: dict[Contact, list[float]] = {}
        self.releases = 0

    def available(self, contact: Contact, priority: int) -> float:
        """Return the maximum available volume (MAV). A bundle may use what lower priorities have booked."""
        booked = self._booked.get(contact)
        return (contact.end - contact.start) * contact.rate / 8 - (booked[priority] if booked else 0.0)

    def book(self, hops: Hops, priority: int, volume: float) -> None:
        for hop in hops:
            booked = self._booked.setdefault(hop, [0.0] * PRIORITIES)
            for level in range(priority + 1):
                booked[level] += volume

    def release(self, hops: Hops, priority: int, volume: float) -> None:
        self.releases += 1
        self.book(tuple(hop for hop in hops if hop in self._booked), priority, -volume)

    def carry_over(self, old: Iterable[Contact], new: list[Contact]) -> None:
        """Move bookings from each old contact to the new contact that overlaps it.

        If the new contact starts later, the volume that could have been sent before then is subtracted.
        """
        for contact in old:
            booked = self._booked.pop(contact, None)
            successor = next((c for c in new if c.start < contact.end and contact.start < c.end), None)
            if booked and successor:
                carried = max(0.0, successor.start - contact.start) * contact.rate / 8
                self._booked[successor] = [max(0.0, volume - carried) for volume in booked]


@dataclass(frozen=True, slots=True)
class Conditions:
    """The current state against which routes are checked.

    `backlog` gives the EVC that is queued for a neighbor at a given priority or a higher one.
    """

    graph: ContactGraph
    volumes: Volumes
    backlog: Callable[[str, int], float]
    now: float

    def earliest_transmission(self, first: Contact, priority: int) -> float:
        """Return the ETO. Earlier contacts with the neighbor clear some backlog, and the rest delays this one."""
        backlog = self.backlog(first.destination, priority)
        for prior in self.graph.contacts(first.source, first.destination, self.now) if backlog else ():
            if prior.start >= first.start or backlog <= 0:
                break
            backlog -= (prior.end - max(self.now, prior.start)) * prior.rate / 8
        return max(self.now, first.start) + max(0.0, backlog) * 8 / first.rate

    def projected_arrival(self, hops: Hops, departure: float, volume: float) -> float:
        """Return the PAT, or infinity if the last byte would miss a contact."""
        for hop in hops:
            sent = max(departure, hop.start) + volume * 8 / hop.rate
            if sent > hop.end or departure >= hop.end:
                return math.inf
            if isinstance(hop, Pass):
                departure = (
                    hop.arrival(ticks(max(departure, hop.start)), ticks(sent), 1 + self.graph.margin) / 1e9
                )
            else:
                departure = sent + self.graph.delay_s(hop)
        return departure

    def effective_volume_limit(self, hops: Hops, departure: float, priority: int) -> float:
        """Return the effective volume limit (EVL): the largest volume that can be sent as one bundle.

        Algorithm 5 times each hop for the whole bundle, which gives no volume on a route that a fragment
        could use. Here, each sequence of hops that is crossed without waiting gives a limit on the size. The
        lowest limit is exact.
        """
        limit = min(self.volumes.available(hop, priority) for hop in hops)
        for index, first in enumerate(hops):
            ready, seconds_per_byte = first.start if index else departure, 0.0
            for hop in hops[index:]:
                seconds_per_byte += 8 / hop.rate
                limit = min(limit, (hop.end - ready) / seconds_per_byte)
                delay_s = hop.longest_delay(ready, hops[-1].end) if isinstance(hop, Pass) else hop.delay
                ready += delay_s * (1 + self.graph.margin)
        return limit

    def evaluate(self, hops: Hops, bundle: BundleRequirements) -> Candidate | None:
        """Return the candidate for one route, or None if the route cannot carry the bundle (Algorithm 5)."""
        departure = self.earliest_transmission(hops[0], bundle.priority)
        size, volume = bundle.size, volume_consumption(bundle.size)
        arrival = self.projected_arrival(hops, departure, volume)
        if arrival == math.inf or any(self.volumes.available(hop, bundle.priority) < volume for hop in hops):
            # Subtract one byte, so that rounding cannot make the fragment miss a contact.
            size = size_within(self.effective_volume_limit(hops, departure, bundle.priority)) - 1
            if not bundle.min_size <= size < bundle.size:
                return None
            arrival = self.projected_arrival(hops, departure, volume_consumption(size))
        is_in_time = arrival <= bundle.deadline and arrival < math.inf
        return Candidate(hops, size, departure, arrival) if is_in_time else None
