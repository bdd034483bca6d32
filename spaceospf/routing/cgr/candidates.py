"""What a route can do for one bundle, given the queues and the volume booked (CGR tutorial, VI.A)."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from spaceospf.model.contact import Contact
from spaceospf.routing.cgr.search import ContactGraph, Hops, preference

PRIORITIES = 3

_MIN_MARGIN_BYTES, _MARGIN = 100, 0.03


def volume_consumption(size: float) -> float:
    """EVC: a bundle's bytes, and an allowance for the convergence layer."""
    return size + max(_MIN_MARGIN_BYTES, _MARGIN * size)


def size_within(volume: float) -> int:
    """The largest bundle whose EVC is at most `volume`."""
    return math.floor(min(volume - _MIN_MARGIN_BYTES, volume / (1 + _MARGIN)))


class BundleRequirements(NamedTuple):
    """A bundle, as routing sees it. `least_size` is that of its smallest fragment, or `size` if it must stay whole."""

    size: int
    least_size: int
    priority: int = 1
    deadline: float = math.inf


@dataclass(frozen=True, slots=True)
class Candidate:
    """A route for `size` bytes, which may be a fragment. The tutorial calls the times ETO and PAT."""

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
    """What has been booked on each contact, at each priority and above."""

    def __init__(self) -> None:
        self._booked: dict[Contact, list[float]] = {}

    def available(self, contact: Contact, priority: int) -> float:
        """MAV. A bundle may take what those of lower priority have booked."""
        booked = self._booked.get(contact)
        return (contact.end - contact.start) * contact.rate / 8 - (booked[priority] if booked else 0.0)

    def book(self, hops: Hops, priority: int, volume: float) -> None:
        for hop in hops:
            booked = self._booked.setdefault(hop, [0.0] * PRIORITIES)
            for level in range(priority + 1):
                booked[level] += volume

    def release(self, hops: Hops, priority: int, volume: float) -> None:
        self.book(tuple(hop for hop in hops if hop in self._booked), priority, -volume)

    def carry_over(self, old: Iterable[Contact], new: list[Contact]) -> None:
        """A contact that is restated keeps its bookings, less what the time now cut from its start has carried."""
        for contact in old:
            booked = self._booked.pop(contact, None)
            heir = next((c for c in new if c.start < contact.end and contact.start < c.end), None)
            if booked and heir:
                carried = max(0.0, heir.start - contact.start) * contact.rate / 8
                self._booked[heir] = [max(0.0, volume - carried) for volume in booked]


@dataclass(frozen=True, slots=True)
class Conditions:
    """`backlog` gives the EVC that is queued for a neighbor, at a priority or above."""

    graph: ContactGraph
    volumes: Volumes
    backlog: Callable[[str, int], float]
    now: float

    def earliest_transmission(self, first: Contact, priority: int) -> float:
        """ETO: earlier contacts with the neighbor clear some of the backlog, and the rest delays this one."""
        backlog = self.backlog(first.destination, priority)
        for prior in self.graph.contacts(first.source, first.destination, self.now) if backlog else ():
            if prior.start >= first.start or backlog <= 0:
                break
            backlog -= (prior.end - max(self.now, prior.start)) * prior.rate / 8
        return max(self.now, first.start) + max(0.0, backlog) * 8 / first.rate

    def projected_arrival(self, hops: Hops, departure: float, volume: float) -> float:
        """PAT, or infinity if the last byte would miss a contact."""
        for hop in hops:
            sent = max(departure, hop.start) + volume * 8 / hop.rate
            if sent > hop.end or departure >= hop.end:
                return math.inf
            departure = sent + self.graph.delay_s(hop)
        return departure

    def effective_volume_limit(self, hops: Hops, departure: float, priority: int) -> float:
        """EVL: the most that can go as one bundle.

        Algorithm 5 times each hop for the whole bundle, which leaves no volume on a route that a fragment could
        take. Here each run of hops that is crossed without waiting bounds the size, and the least bound is exact.
        """
        limit = min(self.volumes.available(hop, priority) for hop in hops)
        for index, first in enumerate(hops):
            ready, seconds_a_byte = first.start if index else departure, 0.0
            for hop in hops[index:]:
                seconds_a_byte += 8 / hop.rate
                limit = min(limit, (hop.end - ready) / seconds_a_byte)
                ready += self.graph.delay_s(hop)
        return limit

    def assess(self, hops: Hops, cargo: BundleRequirements) -> Candidate | None:
        """Algorithm 5, for one route."""
        departure = self.earliest_transmission(hops[0], cargo.priority)
        size, volume = cargo.size, volume_consumption(cargo.size)
        arrival = self.projected_arrival(hops, departure, volume)
        if arrival == math.inf or any(self.volumes.available(hop, cargo.priority) < volume for hop in hops):
            # A byte is held back, so that rounding cannot make the fragment miss.
            size = size_within(self.effective_volume_limit(hops, departure, cargo.priority)) - 1
            if not cargo.least_size <= size < cargo.size:
                return None
            arrival = self.projected_arrival(hops, departure, volume_consumption(size))
        is_in_time = arrival <= cargo.deadline and arrival < math.inf
        return Candidate(hops, size, departure, arrival) if is_in_time else None
