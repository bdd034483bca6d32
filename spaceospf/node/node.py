"""One router, and the doors that a shell uses.

In: `receive`, `handle_timer`, `interface_up`, `interface_down`, and a few commands. Each takes the time.
Out: `datagrams`, `route_changes`, `log_entries` and `next_timer`, to be asked after each of those.

A bundle agent has doors of its own, in `dtn`. A shell goes through them after `set_time`.
"""

import math
import random
from collections.abc import Callable, Iterable

from spaceospf.dtn.agent import Agent
from spaceospf.dtn.context import Context
from spaceospf.dtn.store import MemoryStore, Store
from spaceospf.model.timers import Timer, Timers
from spaceospf.node import bundles
from spaceospf.node.border import Border
from spaceospf.node.config import RouterConfig
from spaceospf.node.space_routes import REBUILD_DELAY_S, NextHop, SpaceRoutes
from spaceospf.node.survey import space_areas
from spaceospf.orbit.trajectory import Trajectory
from spaceospf.ospf.area import Area, SpaceArea
from spaceospf.ospf.interface import Datagram
from spaceospf.ospf.router import LogEntry, Router
from spaceospf.ospf.spf import shortest_paths
from spaceospf.routing.route_table import Links
from spaceospf.routing.snapshots import Margins


class ColonyRoutes:
    """Keeps `routes` current, and calls `publish` with the prefixes that may have changed."""

    def __init__(self, area: Area, publish: Callable[[Iterable[str]], None]) -> None:
        self._area, self._publish = area, publish
        self.routes: dict[str, NextHop] = {}
        timers = area.router.timers
        self._timer = Timer(timers, self._rebuild)
        area.database.on_change = lambda: self._timer.start_by(timers.now + REBUILD_DELAY_S)

    @property
    def is_current(self) -> bool:
        return self._timer.when == math.inf

    def _rebuild(self) -> None:
        before = self.routes
        attached = {prefix for i in self._area.database.interfaces if i.address for prefix in i.prefixes}
        self.routes = {
            prefix: NextHop(neighbor.interface.name, neighbor.address, neighbor.id, origin)
            for prefix, (_, neighbor, origin) in shortest_paths(self._area.database).items()
            if neighbor.address and prefix not in attached
        }
        self._publish(before | self.routes)


class Node:
    """Times are seconds since 1970. `routes` is the forwarding table.

    `margin_scale` multiplies the guard and settling times, for a clock that will run fast. The rest are for a bundle
    agent: where it keeps bundles, its static plan, and a `seed` that differs from one start to the next.
    """

    def __init__(
        self,
        config: RouterConfig,
        now: float,
        margin_scale: float = 1.0,
        *,
        store: Store | None = None,
        plan: Links | None = None,
        seed: int = 0,
    ) -> None:
        self.config = config
        self._timers = Timers(now)
        self.ospf = Router(
            self._timers,
            router_id=config.router_id,
            name=config.name or "",
            prefixes=config.own_prefixes,
            trajectory=config.trajectory.resolve() if config.trajectory else None,
            do_not_advertise=config.do_not_advertise,
            routing=config.routing,
            interfaces=config.interface,
            margins=Margins(config.routing.guard * margin_scale, config.routing.settle * margin_scale),
            bundle_agent=bundles.advertisement(config.dtn) if config.dtn else None,
        )
        self.dtn: Agent | None = None
        if config.dtn:
            context = Context(
                config.dtn, bundles.alias(config.name), self._timers, self.ospf, random.Random(seed)
            )
            self.dtn = Agent(context, store or MemoryStore(), bundles.Surveyor(self.ospf), plan or {})
            self.ospf.on_link_change = self.dtn.plan_changed
        self.routes: dict[str, NextHop] = {}
        self._changes: dict[str, NextHop | None] = {}
        self._own = set(config.own_prefixes)
        # A prefix in reach both ways goes through the colony, which stays put.
        colonies = (area for area in self.ospf.areas.values() if not isinstance(area, SpaceArea))
        self._tables: list[ColonyRoutes | SpaceRoutes] = [
            ColonyRoutes(area, self._merge) for area in colonies
        ]
        self._border = Border(self.ospf)
        if areas := space_areas(self.ospf):
            self._tables.append(in_space := SpaceRoutes(self.ospf, self._merge))

            def database_changed() -> None:
                in_space.database_changed()
                self._border.database_changed()
                self.ospf.on_link_change()

            for area in areas:
                area.database.on_change = database_changed
            self.ospf.space_database.on_change = self._border.database_changed

    def set_time(self, now: float) -> None:
        self._timers.now = now

    def receive(self, now: float, interface: str, source: str, destination: str, data: bytes) -> None:
        self._timers.now = now
        self.ospf.receive(interface, source, destination, data)

    def handle_timer(self, now: float) -> None:
        self._timers.run(now)

    def interface_up(
        self, now: float, name: str, address: str, mtu: int, prefixes: tuple[str, ...] = ()
    ) -> None:
        """Also for a change of address, MTU or prefixes."""
        self._timers.now = now
        for interface in self.ospf.devices[name].values():
            interface.up(address, mtu, prefixes)

    def interface_down(self, now: float, name: str, reason: str) -> None:
        self._timers.now = now
        for interface in self.ospf.devices[name].values():
            interface.down(reason)

    def set_trajectory(self, now: float, trajectory: Trajectory) -> None:
        self._timers.now = now
        self.ospf.set_trajectory(trajectory)

    def retime(self, now: float, step_s: float = 0.0, stretch: float = 1.0) -> None:
        """The clock has jumped by `step_s`, or now runs so fast that intervals need `stretch` times as long."""
        self._timers.now = now
        self.ospf.retime(step_s, stretch)
        if self.dtn and step_s < -self.dtn.context.retry_s:
            self.dtn.clock_stepped_back()

    def shut_down(self, now: float, at_once: bool = False) -> None:
        """Begin to withdraw. Carry on until `has_stopped`."""
        self._timers.now = now
        self.ospf.shut_down(at_once)

    @property
    def has_stopped(self) -> bool:
        return self.ospf.has_stopped

    @property
    def routes_are_current(self) -> bool:
        return self._border.is_current and all(table.is_current for table in self._tables)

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
        taken, self.ospf.journal = self.ospf.journal, []
        return taken

    def _merge(self, prefixes: Iterable[str]) -> None:
        for prefix in prefixes:
            hop = next((table.routes[prefix] for table in self._tables if prefix in table.routes), None)
            if hop == self.routes.get(prefix) or prefix in self._own:
                continue
            self._changes[prefix] = hop
            self.ospf.counters["routes_changed"] += 1
            if hop is None:
                del self.routes[prefix]
            else:
                self.routes[prefix] = hop
