"""One router, and the doors that a shell uses.

In: `receive`, `handle_timer`, `interface_up`, `interface_down`, and a few commands. Each takes the time.
Out: `datagrams`, `route_changes`, `log_entries` and `next_timer`, to be asked after each of those.

A bundle agent has doors of its own, in `dtn`, and diffusion has its in `diffusion` and `queries`. A shell goes
through them after `set_time`.
"""

import random
from collections.abc import Iterable

from spaceospf.diffusion.core import Diffusion
from spaceospf.diffusion.gateway import Gateway as QueryGateway
from spaceospf.diffusion.query import Point
from spaceospf.dtn.agent import BundleProtocolAgent
from spaceospf.dtn.storage.backend import MemoryStore, Store
from spaceospf.model.cache import ResultCache
from spaceospf.model.events import EventLog, LogEntry
from spaceospf.model.timer_values import REAL_TIME, TimerValues
from spaceospf.model.timers import Timers
from spaceospf.node import contact_plan
from spaceospf.node.abr.summaries import SummaryOriginator
from spaceospf.node.config import RouterConfig, structure
from spaceospf.node.query_gateway import make_gateway
from spaceospf.node.redistribution import Redistributor
from spaceospf.node.rib.colony import ColonyRib
from spaceospf.node.rib.space import NextHop, SpaceRib
from spaceospf.node.rib.topology import space_areas
from spaceospf.orbit.trajectory import Trajectory
from spaceospf.ospf.graceful_restart import RestartState
from spaceospf.ospf.instance import OspfInstance
from spaceospf.ospf.interface import Datagram
from spaceospf.routing.cgr.route_table import Links
from spaceospf.routing.snapshot.link_phases import Margins


class Node:
    """Times are seconds since 1970. `routes` is the forwarding table.

    `restart` is from a
    graceful restart, and `sequence` is above every cryptographic sequence number of an earlier run. The rest are for a
    bundle agent: where it keeps bundles, its static plan, and a `seed` that differs from one start to the next.
    A node that is `in_real_time` works out its backup routes before it needs them, and its shell notes in
    `worst_lag_s` the latest that it has been for a timer.
    """

    def __init__(
        self,
        config: RouterConfig,
        now: float,
        timer_values: TimerValues = REAL_TIME,
        *,
        cache: ResultCache | None = None,
        store: Store | None = None,
        plan: Links | None = None,
        seed: int = 0,
        restart: RestartState | None = None,
        sequence: int = 0,
        in_real_time: bool = False,
    ) -> None:
        self.config = config
        self.worst_lag_s = 0.0
        self._timers = Timers(now, timer_values)
        self.log = EventLog(self._timers)
        cache, margin_s = cache or ResultCache(), timer_values.margin_unit_s
        self.ospf = OspfInstance(
            self._timers,
            self.log,
            cache,
            router_id=config.router_id,
            name=config.name or "",
            prefixes=dict.fromkeys(config.own_prefixes),
            trajectory=config.trajectory.resolve() if config.trajectory else None,
            do_not_advertise=config.do_not_advertise,
            routing=config.routing,
            interfaces=config.interface,
            margins=Margins(config.routing.guard * margin_s, config.routing.settle * margin_s),
            bundle_agent=contact_plan.advertisement(config.dtn) if config.dtn else None,
            handover=restart,
            sequence=sequence,
        )
        self.dtn: BundleProtocolAgent | None = None
        if config.dtn:
            self.dtn = BundleProtocolAgent(
                config.dtn,
                self._timers,
                self.log,
                alias=contact_plan.alias(config.name),
                seed=seed,
                store=store or MemoryStore(),
                flooded=contact_plan.LsdbContactSource(self.ospf),
                static=plan or {},
            )
            self.ospf.on_link_change = self.dtn.plan_changed
        self.diffusion: Diffusion | None = None
        self.queries: QueryGateway | None = None
        if config.diffusion:
            first = random.Random(seed).getrandbits(32)
            self.diffusion = Diffusion(config.diffusion, config.name, self._timers, self.log, first)
            self.queries = make_gateway(self.diffusion, self.dtn, first)
        self.routes: dict[str, NextHop] = {}
        self._changes: dict[str, NextHop | None] = {}
        self._border = SummaryOriginator(self.ospf)
        self.colony = ColonyRib(self.ospf, self._colony_changed)
        self._space = SpaceRib(self.ospf, self._merge, in_real_time) if space_areas(self.ospf) else None
        self._gateway: Redistributor | None = None
        if self._space:
            self.ospf.on_link_failure = self._space.link_failed
            for area in space_areas(self.ospf):
                area.database.on_change = self._area_changed
            self.ospf.space_database.on_change = self._area_changed
            if len(space_areas(self.ospf)) < len(self.ospf.areas):
                self._gateway = Redistributor(
                    self.ospf, config.gateway, self.colony, self._space, self._merge
                )

    def set_time(self, now: float) -> None:
        self._timers.now = now

    def receive(self, now: float, interface: str, source: str, destination: str, data: bytes) -> bool:
        """Returns False if the packet has left nothing to carry out."""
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
        """Also for a change of address, MTU or prefixes."""
        self._timers.now = now
        for interface in self.ospf.devices[name].values():
            interface.up(address, mtu, prefixes, addresses)

    def interface_down(self, now: float, name: str, reason: str) -> None:
        self._timers.now = now
        for interface in self.ospf.devices[name].values():
            interface.down(reason)

    def set_trajectory(self, now: float, trajectory: Trajectory) -> None:
        self._timers.now = now
        self.ospf.set_trajectory(trajectory)

    def move(self, now: float, position: Point) -> None:
        """For a rover."""
        self._timers.now = now
        if self.diffusion:
            self.diffusion.radio.move(position)

    def retime(self, now: float, step_s: float = 0.0, timer_values: TimerValues | None = None) -> None:
        """The clock has jumped by `step_s`, or the driver has new timer values."""
        self._timers.now = now
        self._timers.values = timer_values or self._timers.values
        self.ospf.retime(step_s)
        if self._space and step_s:
            self._space.start_afresh()
        if self.dtn:
            self.dtn.clock_stepped(step_s)

    def shut_down(self, now: float, at_once: bool = False) -> None:
        """Begin to withdraw. Carry on until `has_stopped`."""
        self._timers.now = now
        self.ospf.shut_down(at_once)

    def prepare_restart(self, now: float) -> None:
        """Carry on until `has_stopped`, and give `restart_state` to the next run."""
        self._timers.now = now
        self.ospf.restart.prepare(self.config.grace_period)

    def reconfigure(self, now: float, config: RouterConfig) -> bool:
        """Returns False, and changes nothing, if the change takes a restart."""
        old, router = self.config, self.ospf
        if structure(config) != structure(old):
            return False
        self._timers.now, self.config = now, config
        router.prefixes = dict.fromkeys(config.own_prefixes)
        for interface, table in zip(router.interfaces, config.interface, strict=True):
            interface.config = table
            interface.authenticator.set_keys(table.key)
        if config.trajectory and config.trajectory != old.trajectory:
            router.set_trajectory(config.trajectory.resolve())
        for area in router.areas.values():
            area.advertise()
        self._merge(old.own_prefixes + config.own_prefixes)
        if self._gateway:
            self._gateway.config = config.gateway
            self._gateway.routes_changed()
        return True

    def receive_diffusion(self, now: float, neighbor: str, data: bytes) -> None:
        """A datagram from the proximity network."""
        self._timers.now = now
        if self.diffusion:
            self.diffusion.receive(neighbor, data)

    @property
    def now(self) -> float:
        """The latest time that the driver gave."""
        return self._timers.now

    @property
    def is_restarting(self) -> bool:
        return self.ospf.restart.is_under_way

    @property
    def restart_state(self) -> RestartState | None:
        """What the next run needs, once this one has stopped for a graceful restart."""
        return self.ospf.restart.left

    @property
    def has_stopped(self) -> bool:
        return self.ospf.has_stopped

    @property
    def routes_are_current(self) -> bool:
        tables = (self._border, self.colony, self._space)
        return not self.is_restarting and all(table is None or table.is_current for table in tables)

    def next_timer(self) -> float:
        return self._timers.next()

    def datagrams(self) -> list[Datagram]:
        taken, self.ospf.outbox = self.ospf.outbox, []
        return taken

    def route_changes(self) -> dict[str, NextHop | None]:
        """Each prefix's new next hop, or None where it has lost its route."""
        taken, self._changes = self._changes, {}
        return taken

    def log_entries(self) -> list[LogEntry]:
        return self.log.take_entries()

    def _area_changed(self) -> None:
        assert self._space
        self._space.database_changed()
        self._border.database_changed()
        self.ospf.on_link_change()

    def _colony_changed(self, prefixes: Iterable[str]) -> None:
        self._merge(prefixes)
        if self._gateway:
            self._gateway.routes_changed()

    def _best(self, prefix: str) -> NextHop | None:
        """A prefix in reach both ways goes through the colony, which stays put, unless that leads to space anyway."""
        in_space, gateway = self._space and self._space.routes.get(prefix), self._gateway
        if prefix in self.ospf.prefixes:
            return None
        if prefix not in self.colony.table.prefixes:
            return in_space or None
        if gateway and gateway.is_from_space(prefix) and (in_space or gateway.is_imported(prefix)):
            return in_space or None  # Two gateways that both still offer it must not pass it to and fro.
        return self.colony.next_hop(prefix)

    def _merge(self, prefixes: Iterable[str]) -> None:
        for prefix in prefixes:
            hop, before = self._best(prefix), self.routes.get(prefix)
            if hop == before:
                continue
            self._changes[prefix] = hop
            self.log.counters["routes_changed"] += 1
            if self._gateway:
                self._gateway.routes_changed()
            if hop is None:
                del self.routes[prefix]
            else:
                self.routes[prefix] = hop
