"""One OSPF instance: the doors through which packets and time come in."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence

from spaceospf.model.cache import ResultCache
from spaceospf.model.errors import Malformed
from spaceospf.model.events import EventLog
from spaceospf.model.ids import dotted
from spaceospf.model.schedule import Window, merge
from spaceospf.model.time import format_duration
from spaceospf.model.timers import Timer, Timers
from spaceospf.orbit.trajectory import STALE_S, Sgp4, Trajectory
from spaceospf.ospf.area import Area, SpaceArea
from spaceospf.ospf.colony.area import ColonyArea
from spaceospf.ospf.config import InterfaceConfig, RoutingConfig
from spaceospf.ospf.fsm import AWAKE, NeighborEvent, NeighborState
from spaceospf.ospf.graceful_restart import Restart, RestartState
from spaceospf.ospf.hearing import Repeat
from spaceospf.ospf.interface import Datagram, Interface
from spaceospf.ospf.lsdb import EXPIRY_GRACE_S, Lsdb
from spaceospf.ospf.neighbor import Neighbor
from spaceospf.ospf.space.prefix_lsa import Exports
from spaceospf.ospf.space.scheduled_link import ScheduledLink
from spaceospf.ospf.space.space_routers import SpaceRoutersList
from spaceospf.ospf.wire import packets
from spaceospf.ospf.wire.bundle_agent_tlv import BundleAgent
from spaceospf.ospf.wire.lsa import SPACE_ROUTER
from spaceospf.ospf.wire.lsa_area import SummaryLsa
from spaceospf.ospf.wire.lsa_space import Coordinates, SpaceRouterLsa
from spaceospf.routing.snapshot.link_phases import Margins

_FAREWELL_S = 1.5


class OspfInstance:
    """The caller sets `timers.now` before each call, and empties `outbox` after it.

    `sequence` is the last cryptographic sequence number used. `repeats` holds the last Hello of each Full neighbor
    for which the same one again would change nothing.
    """

    def __init__(
        self,
        timers: Timers,
        log: EventLog,
        cache: ResultCache,
        *,
        router_id: int,
        name: str,
        prefixes: Collection[str],
        trajectory: Trajectory | None,
        do_not_advertise: bool,
        routing: RoutingConfig,
        interfaces: Sequence[InterfaceConfig],
        margins: Margins,
        bundle_agent: BundleAgent | None = None,
        handover: RestartState | None = None,
        sequence: int = 0,
    ) -> None:
        self.timers, self.id, self.name, self.prefixes = timers, int(router_id), name, prefixes
        self.routing, self.do_not_advertise = routing, do_not_advertise
        self.coordinates = Coordinates.of(trajectory, timers.now) if trajectory else None
        self.margins, self.bundle_agent = margins, bundle_agent
        self.on_link_change: Callable[[], None] = lambda: None
        self.on_link_failure: Callable[[Neighbor], None] = lambda _: None
        # From 0 to 1, and different for each router, so that those that start together do not keep in step.
        self.spread = router_id * 0.6180339887 % 1
        self.renewal_fraction = 0.5 + 0.15 * self.spread

        self.outbox: list[Datagram] = []
        self.log, self.cache = log, cache
        self.repeats: dict[Repeat, Neighbor] = {}
        self._check_elements(trajectory)

        self.epoch = self.started = timers.now
        self.sequence = sequence
        self.restart, self.exports = Restart(self, handover), Exports(self)
        self.closing_at = math.inf
        self.is_leaving = self.has_stopped = False
        self._closing = Timer(timers, self._close)

        self.space_routers = SpaceRoutersList(self)
        self.external_database = Lsdb(self, ColonyArea.MIN_LS_INTERVAL_S)
        self.areas: dict[int, Area] = {}
        self.space_database = Lsdb(self, SpaceArea.MIN_LS_INTERVAL_S)
        self.interfaces: list[Interface] = []
        self.devices: dict[str, dict[int, Interface]] = {}
        for number, config in enumerate(interfaces, 1):
            if config.area_id not in self.areas:
                self.areas[config.area_id] = (SpaceArea if config.is_space else ColonyArea)(
                    self, config.area_id
                )
            self.interfaces.append(Interface(self.areas[config.area_id], config, number))
            self.devices.setdefault(config.name, {})[config.area_id] = self.interfaces[-1]

    @property
    def horizon_s(self) -> float:
        """The Maximum Stability Period, or what stretched margins need if that is more."""
        return max(self.routing.max_stability_period, 10 * (self.margins.guard_s + self.margins.settle_s))

    @property
    def is_colony_border(self) -> bool:
        """With an interface up in the backbone, and one in another colony area (RFC 3509)."""
        areas = {each.area.id for each in self.interfaces if each.address and not each.config.is_space}
        return 0 in areas and len(areas) > 1

    def neighbors(self) -> Iterator[Neighbor]:
        for interface in self.interfaces:
            yield from interface.neighbors.values()

    def links(self) -> list[ScheduledLink]:
        return [neighbor.link for neighbor in self.neighbors() if neighbor.link]

    def databases(self) -> list[Lsdb]:
        return list(dict.fromkeys(d for interface in self.interfaces for d in interface.databases))

    def name_of(self, router_id: int) -> str:
        for area in self.areas.values():
            if (
                itself := area.database.content((SPACE_ROUTER, 0, router_id), SpaceRouterLsa)
            ) and itself.name:
                return itself.name
        for area in self.areas.values():
            for key, summary in area.database.contents(SummaryLsa):
                if key[1] == router_id and summary.about.name:
                    return summary.about.name
        return dotted(router_id)

    def receive(self, interface_name: str, source: str, destination: str, data: bytes) -> bool:
        """Returns False for nearly every Hello, which is the last one again and needs no decoding."""
        self.log.counters["packets_received"] += 1
        neighbor = self.repeats.get(data)
        if neighbor and neighbor.address == source and neighbor.interface.name == interface_name:
            neighbor.last_heard = self.timers.now
            return False
        self._receive(self.devices[interface_name], source, destination, data)
        return True

    def _receive(self, areas: dict[int, Interface], source: str, destination: str, data: bytes) -> None:
        """RFC 2328 8.2, RFC 5340 4.2.2."""
        interface = areas.get(int.from_bytes(data[8:12])) or next(iter(areas.values()))
        is_for_others = destination == packets.ALL_D_ROUTERS and not interface.election.is_designated
        if interface.address is None or interface.config.passive or is_for_others:
            return
        try:
            bare = interface.authenticate(data, source)
            if bare is None or (bare is not data and interface.hearing.is_repeat(source, bare)):
                return
            packet = interface.decode(bare, source, destination)
            if packet.instance != interface.config.instance:
                self.log.drop(
                    "other_instance", f"a packet from {source} for instance {packet.instance}", quiet=True
                )
            elif packet.area != interface.area.id and any(
                packet.router_id in i.neighbors for i in areas.values()
            ):
                self.log.counters["dropped_other_area"] += (
                    1  # A neighbor's multicast to another of its areas.
                )
            elif packet.area != interface.area.id:
                why = f"it is in area {dotted(packet.area)}, and {interface.name} in {dotted(interface.area.id)}"
                self.log.drop(
                    "area_mismatch", f"a packet from {source}: {why}", quiet=interface.config.is_space
                )
            elif packet.router_id in (0, self.id):
                self.log.drop("bad_router_id", f"a packet from {source}: its router ID is ours or zero")
            elif isinstance(packet.body, packets.Hello):
                interface.hearing.receive(packet, packet.body, source, bare)
            else:
                self._dispatch(interface.neighbors.get(packet.router_id), packet.body, source)
        except Malformed as error:
            self.log.drop("malformed", f"a packet from {source} on {interface.name}: {error}")

    def set_trajectory(self, trajectory: Trajectory) -> None:
        self.coordinates = Coordinates.of(trajectory, self.timers.now)
        self.log.info("our trajectory has changed")
        self._check_elements(trajectory)
        for area in self.areas.values():
            area.advertise()
        for link in self.links():
            link.predict_soon()
        for interface in self.interfaces:
            interface.greeter.send_soon()

    def plan_outage(self, links: Sequence[ScheduledLink], outage: Window | None) -> None:
        """None calls off every outage that is planned for those links."""
        for link in links:
            now = self.timers.now
            begun = [
                (start, now + self.notice_s)
                for start, end in link.outages
                if start < now + self.notice_s < end
            ]
            link.plan_outages(merge(sorted([*link.outages, outage])) if outage else tuple(begun))

    @property
    def notice_s(self) -> float:
        """How long others need to hear that a link will set, and to route around it."""
        return self.margins.guard_s + SpaceArea.MIN_LS_INTERVAL_S * self.timers.stretch

    def retime(self, step_s: float) -> None:
        """The clock has jumped by `step_s`, or the protocol's intervals are to be stretched."""
        stretch = self.timers.values.ls_age_unit_s
        self.closing_at += step_s
        if step_s < -EXPIRY_GRACE_S:
            self.epoch = self.timers.now
        for neighbor in self.neighbors():
            neighbor.last_heard = self.timers.now
            if neighbor.link and step_s < -self.margins.guard_s:
                neighbor.link.renew()
            if neighbor.link and step_s < -EXPIRY_GRACE_S:
                # While the clock was ahead, live SR-LSAs may have been discarded as expired.
                neighbor.resynchronise("our clock has stepped back")
        for database in self.databases():
            for entry in database.entries.values():
                age_s = (self.timers.now - step_s - entry.installed) / entry.pace
                entry.installed, entry.pace = self.timers.now - age_s * stretch, stretch
            if step_s:
                database.on_change()
        for interface in self.interfaces:
            interface.greeter.refresh()
        self.timers.expire_all()

    def shut_down(self, at_once: bool) -> None:
        """Unless `at_once`, first make our links set on schedule, so that traffic leaves them without loss."""
        self.restart.abandon("we are stopping")
        now = self.timers.now
        in_use = any(link.neighbor.state is NeighborState.FULL for link in self.links())
        self.closing_at = min(self.closing_at, now + self.notice_s if in_use and not at_once else now)
        if self.closing_at > now:
            self.log.info(f"stopping: our links will set in {self.closing_at - now:.1f} s")
            for link in self.links():
                link.advertise()
        self._closing.start(self.closing_at)

    def _check_elements(self, trajectory: Trajectory | None) -> None:
        if isinstance(trajectory, Sgp4) and (age_s := abs(self.timers.now - trajectory.epoch)) > STALE_S:
            self.log.warning(f"our elements are {format_duration(age_s)} from now, so links may be far off")
        if isinstance(trajectory, Sgp4) and math.isnan(trajectory.state(self.timers.now)[0][0]):
            self.log.warning("by our elements we have decayed, so no link is predicted; give newer ones")

    def _dispatch(self, neighbor: Neighbor | None, body: packets.Body, source: str) -> None:
        if neighbor is None or neighbor.state not in AWAKE or neighbor.address != source:
            self.log.counters["dropped_not_a_neighbor"] += 1
            return
        neighbor.last_heard = self.timers.now  # Any packet shows that it is alive (RFC 4222 2).
        if neighbor.config.directed and isinstance(body, packets.LinkStateUpdate):
            neighbor.hears_us("it is sending its database")
        match body:
            case packets.DatabaseDescription():
                neighbor.exchange.receive_description(body)
            case _ if not neighbor.is_adjacent:
                self.log.counters["dropped_not_adjacent"] += 1
            case packets.LinkStateUpdate():
                neighbor.flooding.receive_update(body)
            case packets.LinkStateAck():
                neighbor.flooding.receive_acknowledgment(body)
            case packets.LinkStateRequest():
                neighbor.exchange.receive_request(body)
            case packets.CoordinateRequest() if neighbor.link:
                self.space_routers.receive_request(neighbor, body)
            case packets.CoordinateDefinition() if neighbor.link:
                self.space_routers.receive_definition(body)
            case _:
                raise Malformed("a space packet on a colony interface")

    def _close(self) -> None:
        """Flush our LSAs, wait a moment for acknowledgements, and send a Hello that lists no one."""
        now = self.timers.now
        if now < self.closing_at:
            self._closing.start(self.closing_at)
            return
        if not self.is_leaving:
            self.is_leaving = True
            self.log.info("stopping: flushing our LSAs")
            for database in self.databases():
                database.own.review_all()
        if now < self.closing_at + _FAREWELL_S and any(n.flooding.backlog for n in self.neighbors()):
            self._closing.start(now + 0.05)
            return
        for interface in self.interfaces:
            for neighbor in interface.neighbors.values():
                neighbor.fire(NeighborEvent.KILL_NEIGHBOR, "we are stopping")
            for greeter in dict.fromkeys(
                [interface.greeter, *(n.greeter for n in interface.neighbors.values())]
            ):
                greeter.send()
            interface.address = None
        self.has_stopped = True
