"""The state of a whole OSPF instance, which every procedure takes as its first argument."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from spaceospf.model.cache import ResultCache
from spaceospf.model.events import EventLog
from spaceospf.model.expiring import ExpiringMap
from spaceospf.orbit.rays import is_near
from spaceospf.orbit.tracking import HandoverPolicy, Track
from spaceospf.orbit.trajectory import Trajectory
from spaceospf.ospf.config import MAX_GRACE_S, InterfaceConfig, NeighborConfig, RoutingConfig
from spaceospf.ospf.fsm import SYNCHRONIZING
from spaceospf.ospf.state.interfaces import Area, ColonyArea, Interface, Neighbor, ScheduledLink, SpaceArea
from spaceospf.ospf.state.lsdb import Lsdb, router_name
from spaceospf.ospf.state.procedures import Keychain
from spaceospf.ospf.state.restart import Restarter, RestartState
from spaceospf.ospf.state.timers import TimerFactory, TimerKind
from spaceospf.ospf.wire.bundle_agent_tlv import BundleAgent
from spaceospf.ospf.wire.fields import PREFIX_LOCAL_ADDRESS, PrefixEntry
from spaceospf.ospf.wire.lsa import AREA_MEMBERSHIP, SPACE_ROUTER, LsaKey
from spaceospf.ospf.wire.lsa_area import MembershipLsa
from spaceospf.ospf.wire.lsa_space import Coordinates, SpaceRouterLsa
from spaceospf.ospf.wire.parameters_tlv import RoutingParameters
from spaceospf.routing.snapshot.link_phases import Margins

_MAX_EAGER_NEIGHBORS = 16
"""An interface with more configured neighbors than this starts with them dormant."""


@dataclass(frozen=True, slots=True, kw_only=True)
class InstanceSettings:
    """What an instance starts from."""

    router_id: int
    name: str
    prefixes: Collection[str]
    trajectory: Trajectory | None
    do_not_advertise: bool
    routing: RoutingConfig
    interfaces: Sequence[InterfaceConfig]
    margins: Margins
    uncertainty_km: float | None = None
    """None means that it is estimated from the age of the orbital elements."""
    acquisition_s: float = 0.0
    antennas: int | None = None
    handover: HandoverPolicy = "longest"
    transit: bool = True
    bundle_agent: BundleAgent | None = None
    restart: RestartState | None = None
    """What the previous run saved, if this is a graceful restart."""
    grace_period_s: float = MAX_GRACE_S
    crypto_sequence: int = 0
    """A number above every cryptographic sequence number that an earlier run used."""


class Datagram(NamedTuple):
    """A packet to send. `destination` is a multicast group, or a neighbor's address as the driver gave it."""

    interface: str
    destination: str
    data: bytes


class HelloCache(dict[bytes | tuple[bytes], Neighbor]):
    """The last Hello of each Full neighbor for which an identical Hello would change nothing.

    A Hello that had an authentication trailer is stored in a tuple, so that a copy without one cannot match it.
    """

    __slots__ = ()

    def remember(self, neighbor: Neighbor, data: bytes) -> None:
        neighbor.hello_cache_key = (data,) if neighbor.interface.keychain.trailer_bytes else data
        self[neighbor.hello_cache_key] = neighbor

    def forget(self, neighbor: Neighbor) -> None:
        """Make sure that the neighbor's next Hello is processed in full."""
        self.pop(neighbor.hello_cache_key, None)

    def authenticated_sender(self, interface: Interface, source: str, data: bytes) -> Neighbor | None:
        """The neighbor that has repeated its last Hello, for a packet whose trailer was verified and removed."""
        neighbor = self.get((data,))
        return (
            neighbor if neighbor and neighbor.address == source and neighbor.interface is interface else None
        )


class SpaceRoutersList:
    """The trajectories of the known routers (Space OSPF II.D.1). Most of them are only in the LSDBs."""

    def __init__(self, factory: TimerFactory, own_id: int, area_databases: list[Lsdb]) -> None:
        self._own_id, self._area_databases = own_id, area_databases
        self.learned: dict[int, Coordinates | None] = {}
        """Those of our neighbors, and those that came from no SR-LSA. None means that the router has none."""
        self.wanted: dict[int, tuple[Neighbor, int]] = {}
        """For each router with unknown coordinates, the neighbor to ask and the number of retries left."""
        self.purged_at = -math.inf
        self.request_timer = factory.timer(TimerKind.COORDINATE_REQUEST)

    @property
    def routers(self) -> dict[int, Coordinates | None]:
        flooded = (
            key.adv_router for each in self._area_databases for key, _ in each.contents(SpaceRouterLsa)
        )
        return {
            router: self.coordinates(router) for router in (*flooded, *self.learned) if router != self._own_id
        }

    def knows(self, router_id: int) -> bool:
        key = LsaKey(SPACE_ROUTER, 0, router_id)
        return router_id in self.learned or any(
            each.content(key, SpaceRouterLsa) for each in self._area_databases
        )

    def coordinates(self, router_id: int) -> Coordinates | None:
        if router_id in self.learned:
            return self.learned[router_id]
        lsas = (
            each.content(LsaKey(SPACE_ROUTER, 0, router_id), SpaceRouterLsa) for each in self._area_databases
        )
        flooded = [lsa.coordinates for lsa in lsas if lsa and lsa.coordinates]
        return max(flooded, key=lambda each: each.issued, default=None)

    def trajectory(self, router_id: int) -> Trajectory | None:
        coordinates = self.coordinates(router_id)
        return coordinates.trajectory if coordinates else None


class ExportedPrefixes:
    """The colony prefixes that a gateway advertises in space, in one group for each Prefix-LSA."""

    def __init__(self, factory: TimerFactory) -> None:
        self.groups: list[set[str]] = []
        self.metrics: dict[str, int] = {}
        self.issued = factory.timers.now
        self.renewal_timer = factory.timer(TimerKind.PREFIX_LSAS)


class OrbitError:
    """How far this router may be from its predicted position, along its track."""

    def __init__(self, factory: TimerFactory, configured_km: float | None) -> None:
        self.configured_km = configured_km
        self.observed_km, self.observed_at = 0.0, -math.inf
        self.uncertainty_km = 0.0
        """The value that is advertised and used."""
        self.review_timer = factory.timer(TimerKind.UNCERTAINTY_REVIEW)


class AntennaPlan:
    """The tracks of a ground station's antennas, recent and planned."""

    def __init__(self, factory: TimerFactory, count: int, policy: HandoverPolicy) -> None:
        self.count, self.policy = count, policy
        self.tracks: list[Track] = []
        self.has_planned, self.planned_at = False, factory.timers.now
        self.has_changed = False
        """Whether the tracks have changed since the driver last took them."""
        self.renew_at = math.inf
        self.task = factory.task(TimerKind.ANTENNA_PLAN)


class InstanceState:
    def __init__(
        self, factory: TimerFactory, log: EventLog, cache: ResultCache, settings: InstanceSettings
    ) -> None:
        self._factory, self.timers, self.log, self.cache = factory, factory.timers, log, cache
        now, trajectory = self.timers.now, settings.trajectory
        self.id, self.name, self.prefixes = int(settings.router_id), settings.name, settings.prefixes
        self.routing, self.do_not_advertise = settings.routing, settings.do_not_advertise
        self.parameters = RoutingParameters.of(self.routing.guard, self.routing.settle, *self.routing.policy)
        self.coordinates = Coordinates.of(trajectory, now) if trajectory else None
        self.margins, self.bundle_agent = settings.margins, settings.bundle_agent
        self.acquisition_s, self.transit = settings.acquisition_s, settings.transit
        self.orbit_error = OrbitError(factory, settings.uncertainty_km)
        self.antennas = (
            AntennaPlan(factory, settings.antennas, settings.handover) if settings.antennas else None
        )
        self.spread = self.id * 0.6180339887 % 1
        """From 0 to 1, and different for each router. It keeps routers that start together from acting together."""
        self.renewal_fraction = 0.5 + 0.15 * self.spread
        """The part of its validity after which a space LSA is renewed."""

        self.outbox: list[Datagram] = []
        self.hello_cache = HelloCache()
        previous, sequence = settings.restart, settings.crypto_sequence
        self.crypto_sequence = previous.next_crypto_sequence(sequence) if previous else sequence
        """The last cryptographic sequence number that was sent."""
        self.epoch = self.started = now
        self.restart = Restarter(
            factory, previous, settings.grace_period_s * self.timers.values.interval_unit_s
        )
        self.shutdown_at = math.inf
        self.is_flushing = self.has_stopped = False
        self.shutdown_timer = factory.timer(TimerKind.SHUTDOWN)

        self._area_databases: list[Lsdb] = []
        self.space_routers = SpaceRoutersList(factory, self.id, self._area_databases)
        self.exports = ExportedPrefixes(factory)
        self.external_database = Lsdb(factory, self.id, is_space=False)
        self.space_database = Lsdb(factory, self.id, is_space=True)
        """The LSAs that are flooded through every space area."""
        self.recent_flushes: ExpiringMap[tuple[Lsdb, LsaKey], int] | None = None
        """The sequence numbers of the space LSAs that were flushed lately. It is None until the first flush."""
        self.areas: dict[int, Area] = {}
        self.tuple_areas: list[SpaceArea] = []
        """The areas in which some router does not derive links."""
        self.interfaces: list[Interface] = []
        self.devices: dict[str, dict[int, Interface]] = {}
        """The interfaces by device name and area ID."""
        self.flooding_scopes: dict[Lsdb, list[Interface]] = {
            self.external_database: [],
            self.space_database: [],
        }
        """The interfaces on which each LSDB is flooded."""
        for config in settings.interfaces:
            self._add_interface(config)

    @property
    def horizon_s(self) -> float:
        """How far ahead links are predicted: the Maximum Stability Period, or more if long margins need it."""
        return max(self.routing.max_stability_period, 10 * (self.margins.guard_s + self.margins.settle_s))

    @property
    def history_s(self) -> float:
        """How much of the past of a link can still affect the routes."""
        return self.routing.policy.memory_s + 2 * (self.margins.guard_s + self.margins.settle_s)

    @property
    def can_list_neighbors(self) -> bool:
        """Whether any of our links can be derived."""
        ours = self.coordinates and self.coordinates.trajectory
        return bool(self.routing.derive and self.routing.predict and ours and is_near(ours, ours))

    @property
    def notice_s(self) -> float:
        """How long other routers need to learn that a link will go down, and to route around it."""
        return self.margins.guard_s + self.timers.values.space_min_ls_interval_s

    @property
    def is_colony_abr(self) -> bool:
        """Whether it has one interface up in the backbone and one in another colony area (RFC 3509)."""
        areas = {each.area.id for each in self.interfaces if each.address and not each.config.is_space}
        return 0 in areas and len(areas) > 1

    def neighbors(self) -> Iterator[Neighbor]:
        for interface in self.interfaces:
            yield from interface.neighbors.values()

    def neighbors_in_scope(self, database: Lsdb) -> Iterator[Neighbor]:
        for interface in self.flooding_scopes[database]:
            yield from interface.neighbors.values()

    def is_synchronizing(self, database: Lsdb) -> bool:
        return any(neighbor.state in SYNCHRONIZING for neighbor in self.neighbors_in_scope(database))

    def links(self) -> list[ScheduledLink]:
        return [neighbor.link for neighbor in self.neighbors() if neighbor.link]

    def databases(self) -> list[Lsdb]:
        return list(dict.fromkeys(d for interface in self.interfaces for d in interface.databases))

    def name_of(self, router_id: int) -> str:
        return router_name(self._area_databases, router_id)

    def prefix_entries(self) -> list[PrefixEntry]:
        return [PrefixEntry(p, PREFIX_LOCAL_ADDRESS * p.endswith("/128")) for p in self.prefixes]

    def new_neighbor(self, interface: Interface, config: NeighborConfig) -> Neighbor:
        return Neighbor(self._factory, interface, config, self._area_databases)

    def add_neighbor(
        self, interface: Interface, config: NeighborConfig, is_configured: bool = False
    ) -> Neighbor:
        neighbor = self.new_neighbor(interface, config)
        neighbor.is_configured = is_configured
        interface.neighbors[neighbor.id] = neighbor
        if interface.config.is_space:
            neighbor.link = self._new_link(neighbor)
        return neighbor

    def _new_link(self, neighbor: Neighbor) -> ScheduledLink:
        """A link with the trajectory, our outages and the area membership that are already known for it."""
        link, area = ScheduledLink(self._factory, neighbor, self.margins.guard_s), neighbor.interface.area
        configured_s = neighbor.config.acquisition
        link.own_acquisition_s = round(self.acquisition_s if configured_s is None else configured_s, 3)
        if self.restart.previous:
            link.outages = self.restart.previous.outages.get(neighbor.id, ())
        if coordinates := self.space_routers.coordinates(neighbor.id):
            self.space_routers.learned[neighbor.id] = coordinates
        if am_lsa := self.space_database.content(LsaKey(AREA_MEMBERSHIP, 0, neighbor.id), MembershipLsa):
            periods = ((each.start, each.end) for each in am_lsa.memberships if each.area == area.id)
            link.remote_membership = next(periods, link.remote_membership)
        return link

    def _add_interface(self, config: InterfaceConfig) -> None:
        if config.area_id not in self.areas:
            kind = SpaceArea if config.is_space else ColonyArea
            self.areas[config.area_id] = kind(self._factory, self.id, config.area_id)
            self._area_databases.append(self.areas[config.area_id].database)
            if isinstance(new := self.areas[config.area_id], SpaceArea):
                new.derivation.is_loading = self.can_list_neighbors
        area, device = self.areas[config.area_id], self.devices.setdefault(config.name, {})
        sequences = {
            (saved.router_id, saved.packet_type): saved.sequence
            for saved in (self.restart.previous.crypto_sequences if self.restart.previous else ())
            if (saved.device, saved.area) == (config.name, area.id)
        }
        device[area.id] = interface = Interface(
            self._factory,
            config,
            len(self.interfaces) + 1,
            area,
            Lsdb(self._factory, self.id, is_space=area.database.is_space, has_link_scope=True),
            self.space_database if config.is_space else self.external_database,
            Keychain(config.key, sequences),
            device,
        )
        self.interfaces.append(interface)
        area.interfaces.append(interface)
        for database in interface.databases:
            self.flooding_scopes.setdefault(database, []).append(interface)
        may_be_dormant = (
            len(config.neighbor) > _MAX_EAGER_NEIGHBORS
            and config.is_space
            and self.can_list_neighbors
            and not (self.antennas or config.listen or config.member_from or config.member_until)
        )
        outages = self.restart.previous.outages if self.restart.previous else {}
        for entry in config.neighbor:
            if may_be_dormant and not (
                entry.trajectory or entry.contact or entry.directed or entry.router_id in outages
            ):
                interface.dormant[entry.router_id] = entry
            else:
                self.add_neighbor(interface, entry, is_configured=True)
