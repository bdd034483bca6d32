"""Contacts, contact plans and routes. Times are in seconds from the start of the plan."""

import math
from dataclasses import dataclass, field, replace
from itertools import chain
from operator import attrgetter
from typing import Any

UNLIMITED_BPS = 1e18
"""The rate of a contact that has no limit. It is finite, so that volumes can be computed and written as JSON."""


def ticks(seconds: float) -> int:
    """Convert seconds to whole nanoseconds.

    Route searches add these integers, so that rounding in a sum cannot decide whether data arrives in time for
    a contact.
    """
    return round(seconds * 1e9)


@dataclass(frozen=True, slots=True)
class Contact:
    """One direction of a link during `[start, end)`. `delay` is in seconds and `rate` is in bits per second.

    `error_rate` is the probability that a packet is lost, and `power` is the transmit power in watts.
    `confidence` is the probability that the contact takes place.
    """

    source: str
    destination: str
    start: float
    end: float
    delay: float
    rate: float
    error_rate: float = 0.0
    power: float = 1.0
    confidence: float = 1.0

    @property
    def joules_per_bit(self) -> float:
        """The energy needed to send one bit."""
        return self.power / self.rate if self.rate else math.inf


@dataclass(frozen=True, slots=True)
class ContactPlan:
    """The contacts of a network.

    `start` is the instant that time zero stands for, if the plan has one. `nodes` includes nodes that have no
    contacts. `left_out` has the sender and receiver of each contact that the plan's file lists but that cannot be
    used. A route may start or end at a `non_transit` node, but never passes through one. A route search stores the
    index that it builds from the contacts in `indexes`, for later searches.
    """

    contacts: tuple[Contact, ...]
    start: float | None = None
    nodes: tuple[str, ...] = ()
    left_out: tuple[tuple[str, str], ...] = ()
    non_transit: frozenset[str] = frozenset()
    indexes: dict[type, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        ends = chain.from_iterable(map(attrgetter("source", "destination"), self.contacts))
        object.__setattr__(self, "nodes", tuple(dict.fromkeys(chain(self.nodes, ends))))

    def until(self, time: float) -> "ContactPlan":
        """Return the part of the plan that is known to a router whose planning horizon ends at `time`."""
        known = (c if c.end <= time else replace(c, end=time) for c in self.contacts if c.start < time)
        return replace(self, contacts=tuple(known))

    def usable_from(self, source: str) -> "ContactPlan":
        """Return the plan without the contacts that other non-transit nodes keep for their own data."""
        if not (closed := self.non_transit - {source}):
            return self
        usable = tuple(contact for contact in self.contacts if contact.source not in closed)
        return replace(self, contacts=usable, non_transit=frozenset())


@dataclass(frozen=True, slots=True)
class Route:
    """A sequence of contacts that leads to a destination.

    `departures` holds the time at which the first byte is sent on each contact, and `arrival` is the time at
    which that byte reaches the destination.
    """

    destination: str
    hops: tuple[Contact, ...]
    departures: tuple[float, ...]
    arrival: float

    @classmethod
    def along(cls, destination: str, hops: tuple[Contact, ...], at: float) -> "Route":
        """Build the route for data that is ready at time `at` and is sent on each hop as early as possible."""
        now, departures = ticks(at), []
        for hop in hops:
            now = max(now, ticks(hop.start))
            departures.append(now / 1e9)
            now += ticks(hop.delay)
        return cls(destination, hops, tuple(departures), now / 1e9)

    @property
    def volume(self) -> float:
        """The number of bytes that the route can carry. Each byte must be in time for every hop."""
        volume = last_arrival = math.inf
        for hop, departure in zip(reversed(self.hops), reversed(self.departures), strict=True):
            last_arrival = min(hop.end, last_arrival - hop.delay)
            volume = min(volume, (last_arrival - departure) * hop.rate / 8)
        return volume if self.hops else 0.0

    @property
    def bandwidth(self) -> float:
        """The rate of the slowest hop."""
        return min((hop.rate for hop in self.hops), default=math.inf)

    @property
    def reliability(self) -> float:
        """The probability that a packet is not lost on any hop."""
        return math.prod((1 - hop.error_rate for hop in self.hops), start=1.0)

    @property
    def confidence(self) -> float:
        """The probability that every contact of the route takes place."""
        return math.prod((hop.confidence for hop in self.hops), start=1.0)

    @property
    def energy(self) -> float:
        """The energy in joules that is needed to send one bit over all hops."""
        return sum((hop.joules_per_bit for hop in self.hops), start=0.0)
