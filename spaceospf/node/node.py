"""One router, and the API through which a driver runs it."""

import random
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from spaceospf.diffusion.query import Point
from spaceospf.model.cache import ResultCache
from spaceospf.model.events import EventLog, LogEntry
from spaceospf.model.timer_values import REAL_TIME, TimerValues
from spaceospf.model.timers import Timers
from spaceospf.node import contact_plan
from spaceospf.node.abr.summaries import SummaryOriginator
from spaceospf.node.config import RouterConfig, fixed_settings
from spaceospf.node.redistribution import Redistributor
from spaceospf.node.rib.colony import ColonyRib
from spaceospf.node.rib.host import HostPrefixes
from spaceospf.node.rib.kernel_routes import Source
from spaceospf.node.rib.space import NextHop, SpaceRib
from spaceospf.node.rib.table import Rib
from spaceospf.node.rib.topology import Topology
from spaceospf.node.trajectory_source import TrajectorySource
from spaceospf.orbit.tracking import Track
from spaceospf.orbit.trajectory import Trajectory
from spaceospf.ospf.events import LinkChanged, LinkFailed, LsdbChanged, RoutingEvent
from spaceospf.ospf.hello_repeat import HelloRepeater
from spaceospf.ospf.instance import OspfInstance
from spaceospf.ospf.state.instance import Datagram, InstanceSettings
from spaceospf.ospf.state.restart import RestartState
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa
from spaceospf.routing.cgr.route_table import Links
from spaceospf.routing.snapshot.link_phases import Margins

if TYPE_CHECKING:  # These protocols are imported when a node that uses them is built.
    from spaceospf.diffusion.core import Diffusion
    from spaceospf.diffusion.gateway import Gateway as QueryGateway
    from spaceospf.dtn.agent import BundleProtocolAgent
    from spaceospf.dtn.storage.backend import Store


class Node:
    """A router without I/O. Times are in seconds since 1970, and the driver supplies all of them.

    The driver reports each event by calling one method with the current time: `receive`, `receive_diffusion`,
    `handle_timer`, `interface_up`, `interface_down`, `retime`, or a command such as `reconfigure` or
    `shut_down`. After each call it takes the output from `datagrams`, `route_changes`, `antenna_plan_change` and
    `log_entries`, and arranges to call `handle_timer` at `next_timer`. It also sends what `dtn` and `diffusion`
    have queued.

    The driver may also use these attributes. It calls `set_time` before it calls `dtn`, `diffusion` or
    `queries`.

    config       the configuration that is in use
    routes       the selected next hop for each prefix, which is what the FIB should contain
    log          the log and the counters, to which the driver adds its own entries
    dtn          the bundle protocol agent (BPA), or None if there is no [dtn] table
    diffusion    the directed diffusion node, or None if there is no [diffusion] table
    queries      the gateway through which applications send queries; None if `diffusion` is None
    hellos       a faster way to send and receive Hellos that repeat the last one
    worst_lag_s  the longest delay with which a timer has run, which a real-time driver records here

    `ospf`, `topology` and `rib` are for the other modules of this package, and not for drivers.
    """

    def __init__(
        self,
        config: RouterConfig,
        now: float,
        timer_values: TimerValues = REAL_TIME,
        *,
        cache: ResultCache | None = None,
        store: "Store | None" = None,
        plan: Links | None = None,
        seed: int = 0,
        restart: RestartState | None = None,
        sequence: int = 0,
        in_real_time: bool = False,
    ) -> None:
        """Build the router. All interfaces are down until the driver reports them up.

        cache         results that are shared with other routers; by default the router has its own cache
        store, plan   the BPA's bundle storage and its static contact plan
        seed          for the BPA and diffusion; it must differ from one start to the next
        restart       the `restart_state` of the previous run, after a graceful restart
        sequence      a number above every cryptographic sequence number of earlier runs
        in_real_time  whether to calculate loop-free alternates (LFAs) before a failure needs them
        """
        self.config = config
        self.worst_lag_s = 0.0
        self._timers = Timers(now, timer_values)
        self.log = EventLog(self._timers)
        cache, margin_s = cache or ResultCache(), timer_values.margin_unit_s
        self._trajectory = TrajectorySource(
            self._timers, self.log, config.routing.max_stability_period, self._flood_trajectory
        )
        settings = InstanceSettings(
            router_id=config.router_id,
            name=config.name or "",
            prefixes=dict.fromkeys(config.own_prefixes),
            trajectory=self._trajectory.use(config.trajectory.resolve()) if config.trajectory else None,
            do_not_advertise=config.do_not_advertise,
            routing=config.routing,
            interfaces=config.interface,
            margins=Margins(config.routing.guard * margin_s, config.routing.settle * margin_s),
            uncertainty_km=config.uncertainty_km,
            acquisition_s=config.acquisition,
            antennas=config.antennas,
            handover=config.handover,
            transit=config.transit,
            bundle_agent=contact_plan.advertisement(config.dtn) if config.dtn else None,
            restart=restart,
            grace_period_s=config.grace_period,
            crypto_sequence=sequence,
        )
        self.ospf = OspfInstance(self._timers, self.log, cache, settings, self._handle_ospf_event)
        self.hellos = HelloRepeater(self.ospf)
        self.topology = Topology(self.ospf)
        self.dtn: BundleProtocolAgent | None = None
        if config.dtn:
            from spaceospf.dtn import agent
            from spaceospf.dtn.storage.backend import MemoryStore

            self.dtn = agent.BundleProtocolAgent(
                config.dtn,
                self._timers,
                self.log,
                alias=contact_plan.alias(config.name),
                seed=seed,
                store=store or MemoryStore(),
                flooded=contact_plan.LsdbContactSource(self.topology),
                static=plan or {},
            )
        self.diffusion: Diffusion | None = None
        self.queries: QueryGateway | None = None
        if config.diffusion:
            from spaceospf.diffusion import core
            from spaceospf.node.query_gateway import make_gateway

            first_number = random.Random(seed).getrandbits(32)
            self.diffusion = core.Diffusion(
                config.diffusion, config.name, self._timers, self.log, first_number
            )
            self.queries = make_gateway(self.diffusion, self.dtn, first_number)
        self._abr = SummaryOriginator(self.topology)
        colony = ColonyRib(self.ospf, self._colony_routes_changed)
        space = (
            SpaceRib(self.topology, self._space_routes_changed, in_real_time) if self.topology.areas else None
        )
        self.rib = Rib(self.ospf, colony, space)
        self.routes = self.rib.routes
        self._redistributor: Redistributor | None = None
        if config.is_gateway or config.redistribute.is_enabled:
            self._redistributor = Redistributor(self.ospf, config, self.rib)

    def set_time(self, now: float) -> None:
        self._timers.now = now

    def receive(self, now: float, interface: str, source: str, destination: str, data: bytes) -> bool:
        """Process an OSPF packet. Return False if there is certainly no new output for the driver to take."""
        self._timers.now = now
        return self.ospf.receive(interface, source, destination, data)

    def handle_timer(self, now: float) -> None:
        self._timers.run(now)

    def interface_up(
        self,
        now: float,
        name: str,
        address: str,
        mtu: int,
        prefixes: tuple[str, ...] = (),
        addresses: tuple[str, ...] = (),
    ) -> None:
        """Report that an interface is up, or that its address, MTU or prefixes have changed."""
        self._timers.now = now
        self.ospf.interface_up(name, address, mtu, prefixes, addresses)

    def interface_down(self, now: float, name: str, reason: str) -> None:
        self._timers.now = now
        self.ospf.interface_down(name, reason)

    def set_host_prefixes(self, now: float, host: HostPrefixes) -> None:
        """Report the host's own addresses and connected networks, which no route may displace."""
        self._timers.now = now
        self._select_again(self.rib.colony.set_host(host))

    def update_kernel_routes(self, now: float, changes: Mapping[str, Source | None]) -> None:
        """Report changes to the kernel routes that `[redistribute]` selects. None means that a route has gone."""
        self._timers.now = now
        if self._redistributor:
            self._redistributor.kernel.update(changes)

    def set_trajectory(self, now: float, trajectory: Trajectory) -> None:
        self._timers.now = now
        self._flood_trajectory(self._trajectory.use(trajectory))

    def _flood_trajectory(self, trajectory: Trajectory) -> None:
        self.ospf.set_trajectory(trajectory)

    def move(self, now: float, position: Point) -> None:
        """Set the position of a rover."""
        self._timers.now = now
        if self.diffusion:
            self.diffusion.move(position)

    def retime(self, now: float, step_s: float = 0.0, timer_values: TimerValues | None = None) -> None:
        """Report that the clock has jumped by `step_s`, or supply new timer values."""
        self._timers.now = now
        self._timers.values = timer_values or self._timers.values
        self._timers.step(step_s)
        self._abr.clock_stepped(step_s)
        if self.rib.space and step_s:
            self.rib.space.clock_stepped(step_s)
        self.ospf.retime(step_s)
        if self.dtn:
            self.dtn.clock_stepped(step_s)

    def shut_down(self, now: float, at_once: bool = False) -> None:
        """Begin to withdraw from the network. The driver keeps the node running until `has_stopped`."""
        self._timers.now = now
        self.ospf.shut_down(at_once)

    def prepare_restart(self, now: float) -> None:
        """Begin a graceful restart.

        The driver keeps the node running until `has_stopped`, and gives `restart_state` to the next run.
        """
        self._timers.now = now
        self.ospf.prepare_restart(self.config.grace_period)

    def reconfigure(self, now: float, config: RouterConfig) -> bool:
        """Apply a new configuration. Return False, and change nothing, if it needs a restart."""
        old = self.config
        if fixed_settings(config) != fixed_settings(old):
            return False
        self._timers.now, self.config = now, config
        moved = config.trajectory if config.trajectory != old.trajectory else None
        self.ospf.reconfigure(
            dict.fromkeys(config.own_prefixes),
            config.interface,
            self._trajectory.use(moved.resolve()) if moved else None,
        )
        if self.dtn and config.dtn:
            self.dtn.reload_tls(config.dtn)
        self.ospf.set_uncertainty(config.uncertainty_km)
        self._select_again(old.own_prefixes + config.own_prefixes)
        if self.dtn and config.dtn:
            self.dtn.set_security_rules(config.dtn.security)
        if self._redistributor:
            self._redistributor.reconfigure(config)
        elif config.redistribute.is_enabled:
            self._redistributor = Redistributor(self.ospf, config, self.rib)
        return True

    def receive_diffusion(self, now: float, neighbor: str, data: bytes) -> None:
        """Process a diffusion datagram from the proximity network."""
        self._timers.now = now
        if self.diffusion:
            self.diffusion.receive(neighbor, data)

    @property
    def now(self) -> float:
        """The latest time that the driver gave."""
        return self._timers.now

    @property
    def is_restarting(self) -> bool:
        return self.ospf.restart.in_progress

    @property
    def restart_state(self) -> RestartState | None:
        """The state that the next run needs. It is set once this run has stopped for a graceful restart."""
        return self.ospf.restart.saved

    @property
    def crypto_sequence(self) -> int:
        """The last cryptographic sequence number that was sent."""
        return self.ospf.crypto_sequence

    @property
    def has_stopped(self) -> bool:
        return self.ospf.has_stopped

    @property
    def routes_are_current(self) -> bool:
        """True if no route or summary calculation is pending, and no graceful restart is in progress."""
        parts = (self._abr, self.rib.colony, self.rib.space)
        return not self.is_restarting and all(part is None or part.is_current for part in parts)

    @property
    def may_have_large_area(self) -> bool:
        """Whether an area has so many routers that its route calculation may be about to import scipy."""
        limit = self.config.routing.large_area
        return any(
            len(area.database.entries) > limit and len(list(area.database.contents(SpaceRouterLsa))) > limit
            for area in self.topology.areas
        )

    def next_timer(self) -> float:
        return self._timers.next()

    def datagrams(self) -> list[Datagram]:
        """Take the OSPF packets that are ready to be sent."""
        taken, self.ospf.outbox = self.ospf.outbox, []
        return taken

    def route_changes(self) -> dict[str, NextHop | None]:
        """Take the changes for the FIB: each prefix's new next hop, or None if it has lost its route."""
        return self.rib.take_changes()

    def antenna_plan_change(self) -> list[Track] | None:
        """Take the current and future tracks of a ground station's antennas, or None if they have not changed."""
        if not ((plan := self.ospf.antennas) and plan.has_changed):
            return None
        plan.has_changed = False
        return [track for track in plan.tracks if track.end > self.now]

    def log_entries(self) -> list[LogEntry]:
        return self.log.take_entries()

    def _handle_ospf_event(self, event: RoutingEvent) -> None:
        """Pass a change in OSPF to the route calculations and to the BPA's contact plan."""
        match event:
            case LsdbChanged() if not event.database.is_space:
                self.rib.colony.lsdb_changed()
            case LsdbChanged() if self.rib.space:
                self.rib.space.lsdb_changed()
                self._abr.lsdb_changed()
                if self.dtn:
                    self.dtn.plan_changed()
            case LinkChanged() if self.dtn:
                self.dtn.plan_changed()
            case LinkFailed() if self.rib.space:
                self.rib.space.link_failed(event.neighbor)

    def _colony_routes_changed(self, prefixes: Iterable[str]) -> None:
        self.rib.select(prefixes)
        if self._redistributor:
            self._redistributor.kernel.ospf_routes_changed(prefixes)
            self._redistributor.routes_changed()

    def _select_again(self, prefixes: Iterable[str]) -> None:
        if self.rib.select(prefixes) and self._redistributor:
            self._redistributor.routes_changed()

    def _space_routes_changed(self, prefixes: Iterable[str]) -> None:
        has_changed = self.rib.select(prefixes)
        if self._redistributor:
            self._redistributor.kernel.ospf_routes_changed(prefixes)
            if has_changed and self._redistributor.is_gateway:
                self._redistributor.routes_changed()
