"""A scenario, with every name resolved. Times are instants, and routers are known by their number."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from ipaddress import IPv6Address, IPv6Network, collapse_addresses
from itertools import pairwise

from spaceospf.model.contact import ContactPlan
from spaceospf.model.errors import InputError, suggest
from spaceospf.model.schedule import Quality, Schedule, Window, overlap
from spaceospf.orbit.rays import LinkRule, is_near
from spaceospf.orbit.trajectory import Trajectory
from spaceospf.orbit.visibility import Sightline
from spaceospf.ospf.config import Intervals, RoutingConfig
from spaceospf.scenario.schema import DtnTable, Stock

COLONY_AREA = 0

_LONG_S = 5.0


@dataclass(frozen=True, slots=True)
class RouterSpec:
    """A router. Its `number` counts from 1 and is its router ID.

    `course` holds each trajectory with the time from which it holds. It is empty if only a plan names the router.
    Beyond `range_area`, if it has one, that area's ranges stand for it.
    """

    name: str
    number: int
    course: tuple[tuple[float, Trajectory], ...] = ()
    areas: Mapping[int, Window] = field(default_factory=dict)
    do_not_advertise: bool = False
    range_area: int | None = None

    def trajectory(self, time: float) -> Trajectory | None:
        return next((trajectory for since, trajectory in reversed(self.course) if since <= time), None)

    def is_hidden_from(self, other: "RouterSpec") -> bool:
        return self.do_not_advertise and not self.areas.keys() & other.areas.keys()

    @property
    def address(self) -> str:
        return str(IPv6Address("fd00::") + self.number)

    @property
    def link_local(self) -> str:
        return str(IPv6Address("fe80::") + self.number)

    @property
    def mac(self) -> bytes:
        return b"\x02\x00" + self.number.to_bytes(4)


@dataclass(frozen=True, slots=True)
class Link:
    """Up when in view under `rule`, unless it is `planned`. Each pair is from a to b, then from b to a."""

    a: RouterSpec
    b: RouterSpec
    rule: LinkRule
    qualities: tuple[Quality, Quality]
    planned: tuple[Schedule, Schedule] | None = None

    @property
    def is_symmetric(self) -> bool:
        return not self.planned and all(is_near(a, b) for _, a in self.a.course for _, b in self.b.course)

    @property
    def is_directed(self) -> bool:
        """Beamed at the far end, so that no multicast crosses it: every far link, and a plan's long ones."""
        if self.planned:
            return any(segment[2] >= _LONG_S for schedule in self.planned for segment in schedule.segments)
        return not self.is_symmetric

    @property
    def areas(self) -> dict[int, Window]:
        """Those that both ends are in at once, and when."""
        both = (
            (area, ours, self.b.areas[area]) for area, ours in self.a.areas.items() if area in self.b.areas
        )
        return {area: shared[0] for area, ours, theirs in both if (shared := overlap([ours], [theirs]))}

    def sightlines(
        self, start: float, end: float, backward: bool = False
    ) -> Iterator[tuple[Sightline, float, float]]:
        """The span, cut at each manoeuvre."""
        cuts = {since for since, _ in self.a.course + self.b.course if start < since < end}
        for first, last in pairwise([start, *sorted(cuts), end]):
            a, b = self.a.trajectory(first), self.b.trajectory(first)
            if a and b:
                yield Sightline(*((b, a) if backward else (a, b)), self.rule), first, last


@dataclass(frozen=True, slots=True)
class ColonyNode:
    """A colony's router or host. Its `number` comes after those of the members."""

    name: str
    number: int
    address: str


@dataclass(frozen=True, slots=True)
class Colony:
    """A LAN from `site` to a stock router, and a second from that to a host. `number` counts from 1."""

    name: str
    number: int
    site: RouterSpec
    program: Stock
    router_number: int

    def address(self, lan: int, station: int) -> str:
        """On each LAN, station 1 is the one nearer to space."""
        return str(IPv6Address(f"fd00:c:{self.number:x}:{lan}::{station}"))

    @property
    def hosts_prefix(self) -> str:
        return f"{self.address(1, 0)}/64"

    @property
    def router(self) -> ColonyNode:
        return ColonyNode(f"{self.name}-router", self.router_number, self.address(0, 2))

    @property
    def host(self) -> ColonyNode:
        return ColonyNode(f"{self.name}-host", self.router_number + 1, self.address(1, 2))


@dataclass(frozen=True, slots=True)
class Flow:
    """From `at` to `options` are for bundles: when the first is sent, each one's bytes, how many, and their options.

    Where `hosts` has one, the flow goes on past that end's router to the host of its colony.
    """

    source: RouterSpec
    destination: RouterSpec
    kind: str
    per_second: float
    at: float = -math.inf
    size: int = 1000
    count: float = math.inf
    options: Mapping[str, object] = field(default_factory=dict)
    hosts: tuple[ColonyNode | None, ColonyNode | None] = (None, None)

    @property
    def ends(self) -> tuple[RouterSpec | ColonyNode, RouterSpec | ColonyNode]:
        return self.hosts[0] or self.source, self.hosts[1] or self.destination


@dataclass(frozen=True, slots=True)
class Mote:
    """A rover or a sensor. It runs diffusion alone, and so is not among a scenario's `members`."""

    member: RouterSpec
    base: RouterSpec
    range_km: float
    reading: Mapping[str, float]


@dataclass(frozen=True, slots=True)
class QuerySpec:
    source: RouterSpec
    text: str
    at: float


@dataclass(frozen=True, slots=True)
class Fault:
    """One router number for a router that is dead, or two for a link that is cut."""

    routers: frozenset[int]
    at: float
    until: float = math.inf


@dataclass(frozen=True, slots=True)
class Scenario:
    """`plan` holds the contacts that a file gave, timed from `start`. With `dtn`, each router has a bundle agent."""

    name: str
    start: float
    duration_s: float
    members: dict[str, RouterSpec]
    links: tuple[Link, ...]
    plan: ContactPlan
    flows: tuple[Flow, ...]
    faults: tuple[Fault, ...]
    routing: RoutingConfig
    timers: Intervals
    loss: float
    lab_speed: float
    dtn: DtnTable | None = None
    colonies: tuple[Colony, ...] = ()
    motes: dict[str, Mote] = field(default_factory=dict)
    queries: tuple[QuerySpec, ...] = ()
    clock_skew_s: float = 0.0

    @property
    def end(self) -> float:
        return self.start + self.duration_s

    @property
    def longest_delay_s(self) -> float:
        """Of the plan's contacts, and of links between bodies at the start."""
        ends = [trajectory for member in self.members.values() for _, trajectory in member.course]
        links = () if all(is_near(ends[0], end) for end in ends) else self.links
        far = (link for link in links if not link.planned and not link.is_symmetric)
        lines = (line for link in far for line, _, _ in link.sightlines(self.start, self.start + 1))
        light = (float(line.light_times(self.start, self.start)[1].max()) for line in lines)
        return max([0.0, *light, *(contact.delay for contact in self.plan.contacts)])

    @property
    def landing_s(self) -> float:
        """How long after the end a probe may still arrive, and count."""
        return 1 + 8 * self.longest_delay_s + 10 * any(flow.kind == "bundle" for flow in self.flows)

    def clock_offset_s(self, member: RouterSpec) -> float:
        """Each clock is at one end of the skew or the other, and most links join one of each."""
        return self.clock_skew_s * (round(member.number * 0.6180339887 % 1) - 0.5)

    def ranges(self) -> dict[int, list[IPv6Network]]:
        """For each area that is aggregated, the fewest prefixes that cover just its members."""
        covered: dict[int, list[IPv6Network]] = {}
        for member in self.members.values():
            if member.range_area is not None:
                covered.setdefault(member.range_area, []).append(IPv6Network(member.address))
        return {area: list(collapse_addresses(some)) for area, some in covered.items()}

    def member(self, name: str) -> RouterSpec:
        if name not in self.members:
            raise InputError(f'{self.name} has no router "{name}"; {suggest(name, self.members)}')
        return self.members[name]

    @property
    def nodes(self) -> dict[str, RouterSpec | ColonyNode]:
        """All that has a namespace in a lab."""
        residents = (each for colony in self.colonies for each in (colony.router, colony.host))
        return {**self.members, **{resident.name: resident for resident in residents}}

    def is_alive(self, member: RouterSpec, time: float) -> bool:
        return not any(f.routers == {member.number} and f.at <= time < f.until for f in self.faults)

    def mishaps(self) -> list[tuple[float, RouterSpec]]:
        """Each time at which a router or a mote dies, returns or moves, in order."""
        times = {
            (time, member.number): member
            for member in (*self.members.values(), *(mote.member for mote in self.motes.values()))
            for time in (
                *(since for since, _ in member.course[1:]),
                *(edge for f in self.faults if f.routers == {member.number} for edge in (f.at, f.until)),
            )
            if time < math.inf
        }
        return [(key[0], times[key]) for key in sorted(times)]
