"""A scenario with all names resolved. Times are seconds since 1970, and routers are identified by number."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, collapse_addresses
from itertools import pairwise

from spaceospf.model.contact import ContactPlan
from spaceospf.model.errors import InputError, suggest
from spaceospf.model.schedule import Quality, Schedule, Window, overlap
from spaceospf.orbit.rays import LinkRule, is_near
from spaceospf.orbit.shells import Shell
from spaceospf.orbit.tracking import HandoverPolicy, needs_antenna
from spaceospf.orbit.trajectory import Trajectory
from spaceospf.orbit.visibility import Sightline
from spaceospf.ospf.config import Intervals, RoutingConfig
from spaceospf.scenario.limits import NOT_STATED, QueueLength, StatedLimits
from spaceospf.scenario.schema import DtnTable, RouterProgram

COLONY_AREA = 0

_LONG_S = 5.0


@dataclass(frozen=True, slots=True)
class FoundShells:
    """The shells in use from a constellation's file of elements, and the satellites that are in no shell."""

    constellation: str
    shells: tuple[Shell, ...]
    spares: frozenset[str]


@dataclass(frozen=True, slots=True)
class RouterSpec:
    """The description of one router. Its `number` starts at 1 and is also its router ID.

    `trajectories` holds each trajectory with the time from which it applies. It is empty for a router that
    appears only in a contact plan. If `range_area` is set, the router is advertised outside that area only by
    the area's address ranges. `found` is shared by the satellites of a file in which shells were looked for.

    The trajectories are the published ones. The true position is up to `orbit_error_km` from them, and the router
    is told that it is up to `uncertainty_km`.
    """

    name: str
    number: int
    trajectories: tuple[tuple[float, Trajectory], ...] = ()
    areas: Mapping[int, Window] = field(default_factory=dict)
    do_not_advertise: bool = False
    range_area: int | None = None
    found: FoundShells | None = field(default=None, compare=False, repr=False)
    orbit_error_km: float = 0.0
    uncertainty_km: float = 0.0
    antennas: int | None = None
    handover: HandoverPolicy = "longest"
    transit: bool = True

    @property
    def is_spare(self) -> bool:
        return self.found is not None and self.name in self.found.spares

    def trajectory(self, time: float) -> Trajectory | None:
        return next((trajectory for since, trajectory in reversed(self.trajectories) if since <= time), None)

    def is_hidden_from(self, other: "RouterSpec") -> bool:
        return self.do_not_advertise and not self.areas.keys() & other.areas.keys()

    @property
    def address(self) -> str:
        return str(IPv6Address("fd00::") + self.number)

    @property
    def ipv4_address(self) -> str:
        return str(IPv4Address("10.0.0.0") + self.number)

    @property
    def link_local(self) -> str:
        return str(IPv6Address("fe80::") + self.number)

    @property
    def mac(self) -> bytes:
        return b"\x02\x00" + self.number.to_bytes(4)


@dataclass(frozen=True, slots=True)
class Link:
    """A possible link between two routers.

    It is up when its ends are in view of each other under `rule`, or during its `planned` contacts if it has
    any. In each pair of values, the first is for the direction from a to b and the second is for b to a.
    """

    a: RouterSpec
    b: RouterSpec
    rule: LinkRule
    qualities: tuple[Quality, Quality]
    planned: tuple[Schedule, Schedule] | None = None
    limits: tuple[StatedLimits, StatedLimits] = (NOT_STATED, NOT_STATED)

    @property
    def is_symmetric(self) -> bool:
        return not self.planned and all(
            is_near(a, b) for _, a in self.a.trajectories for _, b in self.b.trajectories
        )

    @property
    def acquisition_s(self) -> float:
        return 0.0 if self.planned else self.rule.acquisition_s

    @property
    def has_margins(self) -> bool:
        return not self.planned and bool(
            self.rule.acquisition_s or self.a.uncertainty_km or self.b.uncertainty_km
        )

    @property
    def station(self) -> RouterSpec | None:
        """The end that must give the link one of a limited number of antennas, if there is one."""
        for near, far in ((self.a, self.b), (self.b, self.a)):
            if (
                near.antennas
                and not self.planned
                and needs_antenna(near.trajectories[0][1], far.trajectories[0][1])
            ):
                return near
        return None

    @property
    def is_directed(self) -> bool:
        """True for a link that is pointed at its far end and carries no multicast.

        This applies to every link between distant bodies, and to a planned link with a long delay.
        """
        if self.planned:
            return any(segment[2] >= _LONG_S for schedule in self.planned for segment in schedule.segments)
        return not self.is_symmetric

    @property
    def areas(self) -> dict[int, Window]:
        """The areas that contain both ends at the same time, each with the period in which it does."""
        both = (
            (area, ours, self.b.areas[area]) for area, ours in self.a.areas.items() if area in self.b.areas
        )
        return {area: shared[0] for area, ours, theirs in both if (shared := overlap([ours], [theirs]))}

    def sightlines(
        self, start: float, end: float, backward: bool = False
    ) -> Iterator[tuple[Sightline, float, float]]:
        """Split the interval at each maneuver, and yield the line of sight, start and end of each part."""
        cuts = {since for since, _ in self.a.trajectories + self.b.trajectories if start < since < end}
        for first, last in pairwise([start, *sorted(cuts), end]):
            a, b = self.a.trajectory(first), self.b.trajectory(first)
            if a and b:
                yield Sightline(*((b, a) if backward else (a, b)), self.rule), first, last


@dataclass(frozen=True, slots=True)
class ColonyNode:
    """The router or the host of a colony. Its `number` is higher than those of the space routers."""

    name: str
    number: int
    address: str
    ipv4_address: str


@dataclass(frozen=True, slots=True)
class Colony:
    """A plain OSPFv3 network behind the ground station `site`. Its `number` starts at 1.

    One LAN connects the ground station to a BIRD or FRR router, and a second LAN connects that router to a
    host. If `ipv4` is set, the LANs have IPv4 addresses too, which the lab routes with OSPFv2.
    """

    name: str
    number: int
    site: RouterSpec
    program: RouterProgram
    router_number: int
    ipv4: bool = False

    def address(self, lan: int, host_id: int) -> str:
        """Return an address on LAN 0 or 1. On each LAN, ID 1 is the node that is closer to the space network."""
        return str(IPv6Address(f"fd00:c:{self.number:x}:{lan}::{host_id}"))

    def ipv4_address(self, lan: int, host_id: int) -> str:
        return str(IPv4Address(("10.128.0.0", "10.192.0.0")[lan]) + 256 * self.number + host_id)

    def ipv4_prefix(self, lan: int) -> str:
        return f"{self.ipv4_address(lan, 0)}/24"

    @property
    def hosts_prefix(self) -> str:
        return f"{self.address(1, 0)}/64"

    @property
    def router(self) -> ColonyNode:
        return ColonyNode(
            f"{self.name}-router", self.router_number, self.address(0, 2), self.ipv4_address(0, 2)
        )

    @property
    def host(self) -> ColonyNode:
        return ColonyNode(
            f"{self.name}-host", self.router_number + 1, self.address(1, 2), self.ipv4_address(1, 2)
        )


@dataclass(frozen=True, slots=True)
class Flow:
    """Test traffic from one router to another, as IP probes or as bundles.

    `size` is the length in bytes of each IP packet, or of each bundle's payload. Three fields apply only to
    bundles: `at` is when the first is sent, `count` is the number of bundles, and `options` are their send
    options. If an entry of `hosts` is set, that end of the flow is the host in the router's colony.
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
    ipv4: bool = False

    @property
    def ends(self) -> tuple[RouterSpec | ColonyNode, RouterSpec | ColonyNode]:
        return self.hosts[0] or self.source, self.hosts[1] or self.destination


@dataclass(frozen=True, slots=True)
class SurfaceNode:
    """A rover or a sensor. It runs only directed diffusion, so it is not one of the scenario's routers."""

    spec: RouterSpec
    base: RouterSpec
    range_km: float
    reading: Mapping[str, float]


@dataclass(frozen=True, slots=True)
class QuerySpec:
    """A query that the router `source` sends at time `at`."""

    source: RouterSpec
    text: str
    at: float


@dataclass(frozen=True, slots=True)
class Fault:
    """A crashed router, if `routers` has one router number, or a cut link, if it has two."""

    routers: frozenset[int]
    at: float
    until: float = math.inf


@dataclass(frozen=True, slots=True)
class Scenario:
    """A network, its traffic and its faults.

    `plan` holds the contacts that were read from a file, with times relative to `start`. If `dtn` is set,
    every router runs a bundle protocol agent (BPA). `unjoined_shells` names a satellite of each shell between which
    the areas allow no route, although ground stations give a physical path.
    """

    name: str
    start: float
    duration_s: float
    routers: dict[str, RouterSpec]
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
    surface_nodes: dict[str, SurfaceNode] = field(default_factory=dict)
    queries: tuple[QuerySpec, ...] = ()
    clock_skew_s: float = 0.0
    default_queue: QueueLength | None = None
    unjoined_shells: tuple[str, ...] = ()

    @property
    def end(self) -> float:
        return self.start + self.duration_s

    @property
    def found_shells(self) -> list[FoundShells]:
        return list({id(spec.found): spec.found for spec in self.routers.values() if spec.found}.values())

    @property
    def longest_delay_s(self) -> float:
        """The longest one-way delay among the plan's contacts, and the links between bodies at the start."""
        ends = [trajectory for spec in self.routers.values() for _, trajectory in spec.trajectories]
        links = () if all(is_near(ends[0], end) for end in ends) else self.links
        far = (link for link in links if not link.planned and not link.is_symmetric)
        lines = (line for link in far for line, _, _ in link.sightlines(self.start, self.start + 1))
        light = (float(line.light_times(self.start, self.start)[1].max()) for line in lines)
        return max([0.0, *light, *(contact.delay for contact in self.plan.contacts)])

    @property
    def arrival_wait_s(self) -> float:
        """How long after the end of the run a probe may arrive and still be counted."""
        return 1 + 8 * self.longest_delay_s + 10 * any(flow.kind == "bundle" for flow in self.flows)

    def clock_offset_s(self, spec: RouterSpec) -> float:
        """Return a router's clock error, which is plus or minus half the skew. Most links join one of each."""
        return self.clock_skew_s * (round(spec.number * 0.6180339887 % 1) - 0.5)

    def ranges(self) -> dict[int, list[IPv6Network]]:
        """Return, for each aggregated area, the fewest prefixes that cover exactly its routers."""
        return {
            area: list(collapse_addresses(IPv6Network(spec.address) for spec in members))
            for area, members in self._aggregated().items()
        }

    def ipv4_ranges(self) -> dict[int, list[IPv4Network]]:
        return {
            area: list(collapse_addresses(IPv4Network(spec.ipv4_address) for spec in members))
            for area, members in self._aggregated().items()
        }

    def _aggregated(self) -> dict[int, list[RouterSpec]]:
        members: dict[int, list[RouterSpec]] = {}
        for spec in self.routers.values():
            if spec.range_area is not None:
                members.setdefault(spec.range_area, []).append(spec)
        return members

    @property
    def has_ipv4_flows(self) -> bool:
        return any(flow.ipv4 for flow in self.flows)

    def ipv4_address(self, node: RouterSpec | ColonyNode) -> str:
        """Return a node's IPv4 address. Raises `InputError` if it is in a colony that has none."""
        if any(node in (colony.router, colony.host) for colony in self.colonies if not colony.ipv4):
            raise InputError(f'"{node.name}" has no IPv4 address; add `ipv4 = true` to its [[colony]]')
        return node.ipv4_address

    def check_routable(self) -> None:
        """Raise `InputError` if the areas keep routing from converging. Contacts and paths do not depend on that."""
        if self.unjoined_shells:
            a, b, *_ = self.unjoined_shells
            raise InputError(
                f'{self.name}: planes_per_area: only sites join the shells of "{a}" and "{b}", and no route between '
                "such areas can pass through a site; give every site `transit = false`, or remove this key"
            )

    def router(self, name: str) -> RouterSpec:
        if name not in self.routers:
            raise InputError(f'{self.name} has no router "{name}"; {suggest(name, self.routers)}')
        return self.routers[name]

    @property
    def nodes(self) -> dict[str, RouterSpec | ColonyNode]:
        """Every node that has its own network namespace in the lab."""
        colony_nodes = (each for colony in self.colonies for each in (colony.router, colony.host))
        return {**self.routers, **{node.name: node for node in colony_nodes}}

    @property
    def non_transit(self) -> frozenset[int]:
        """The numbers of the routers through which no path may pass."""
        return frozenset(spec.number for spec in self.routers.values() if not spec.transit)

    def is_alive(self, spec: RouterSpec, time: float) -> bool:
        return not any(f.routers == {spec.number} and f.at <= time < f.until for f in self.faults)

    def node_events(self) -> list[tuple[float, RouterSpec]]:
        """List each time at which a router, rover or sensor crashes, restarts or changes trajectory, in order."""
        times = {
            (time, spec.number): spec
            for spec in (*self.routers.values(), *(node.spec for node in self.surface_nodes.values()))
            for time in (
                *(since for since, _ in spec.trajectories[1:]),
                *(edge for f in self.faults if f.routers == {spec.number} for edge in (f.at, f.until)),
            )
            if time < math.inf
        }
        return [(key[0], times[key]) for key in sorted(times)]
