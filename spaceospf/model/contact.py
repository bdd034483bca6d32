"""Contacts, plans and routes. Times are seconds from the plan's start."""

import math
from dataclasses import dataclass, field, replace
from itertools import chain
from operator import attrgetter
from typing import Any


def ticks(seconds: float) -> int:
    """Whole nanoseconds. Searches add these, so that the order of a sum cannot change who makes a contact."""
    return round(seconds * 1e9)


@dataclass(frozen=True, slots=True)
class Contact:
    """One direction of a link over `[start, end)`. `delay` is in seconds and `rate` in bits a second.

    `error_rate` is the chance of losing a packet, and `power` the watts that sending takes. `confidence` is
    the chance that the contact will happen at all.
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
        return self.power / self.rate if self.rate else math.inf


@dataclass(frozen=True, slots=True)
class ContactPlan:
    """`start` is the instant of time zero, where the plan has one. `nodes` includes any without contacts.

    `indexes` is where a search keeps what it has built from the contacts, for the next.
    """

    contacts: tuple[Contact, ...]
    start: float | None = None
    nodes: tuple[str, ...] = ()
    indexes: dict[type, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        ends = chain.from_iterable(map(attrgetter("source", "destination"), self.contacts))
        object.__setattr__(self, "nodes", tuple(dict.fromkeys(chain(self.nodes, ends))))

    def until(self, time: float) -> "ContactPlan":
        """What a router that looks no further ahead than `time` knows."""
        known = (c if c.end <= time else replace(c, end=time) for c in self.contacts if c.start < time)
        return replace(self, contacts=tuple(known))


@dataclass(frozen=True, slots=True)
class Route:
    """Contacts in order. `departures` says when the first byte leaves on each, `arrival` when it gets there."""

    destination: str
    hops: tuple[Contact, ...]
    departures: tuple[float, ...]
    arrival: float

    @classmethod
    def along(cls, destination: str, hops: tuple[Contact, ...], at: float) -> "Route":
        """The route of data that is ready at `at` and leaves on each hop as soon as it can."""
        now, departures = ticks(at), []
        for hop in hops:
            now = max(now, ticks(hop.start))
            departures.append(now / 1e9)
            now += ticks(hop.delay)
        return cls(destination, hops, tuple(departures), now / 1e9)

    @property
    def volume(self) -> float:
        """The bytes that can follow the first one: each must make its own hop and every later one."""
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
        """The chance that a packet survives every hop."""
        return math.prod((1 - hop.error_rate for hop in self.hops), start=1.0)

    @property
    def confidence(self) -> float:
        """The chance that every contact will happen."""
        return math.prod((hop.confidence for hop in self.hops), start=1.0)

    @property
    def energy(self) -> float:
        """Joules for each bit, over all hops."""
        return sum((hop.joules_per_bit for hop in self.hops), start=0.0)
