"""The OSPF instance, which passes packets, timers and commands to the procedures, and dispatches their events."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence

from spaceospf.model.cache import ResultCache
from spaceospf.model.errors import Malformed
from spaceospf.model.events import EventLog
from spaceospf.model.ids import dotted
from spaceospf.model.schedule import Window
from spaceospf.model.time import format_duration
from spaceospf.model.timers import Timers
from spaceospf.orbit.trajectory import STALE_S, Sgp4, Trajectory
from spaceospf.ospf import (
    aging,
    authentication,
    clock_step,
    db_exchange,
    duplicate_id,
    flooding,
    flooding_queues,
    flooding_topology,
    graceful_restart,
    hello,
    interface_fsm,
    neighbor_fsm,
    offers,
    origination,
    shutdown,
    standby,
    transmit,
)
from spaceospf.ospf.colony import lsas as colony_lsas
from spaceospf.ospf.config import InterfaceConfig
from spaceospf.ospf.events import (
    Events,
    InterfaceFsmEvent,
    LsaReceived,
    LsdbChanged,
    NeighborFsmEvent,
    RoutingEvent,
)
from spaceospf.ospf.fsm import AWAKE
from spaceospf.ospf.space import (
    am_lsa,
    antennas,
    causes,
    dormant,
    orbit_error,
    parameter_check,
    prefix_lsa,
    router_lsa,
    scheduled_link,
    space_routers,
)
from spaceospf.ospf.state.instance import InstanceSettings, InstanceState
from spaceospf.ospf.state.interfaces import Interface, Neighbor, ScheduledLink, SpaceArea
from spaceospf.ospf.state.lsdb import Lsdb, LsdbEntry
from spaceospf.ospf.state.procedures import PacketSequence
from spaceospf.ospf.state.timers import TimerFactory, TimerKind
from spaceospf.ospf.wire import packets, sparse_flooding
from spaceospf.ospf.wire.lsa import GRACE, SPACE_ROUTER
from spaceospf.ospf.wire.lsa_area import MembershipLsa
from spaceospf.ospf.wire.lsa_space import Coordinates, SpaceRouterLsa

_TIMER_PROCEDURES: dict[TimerKind, Callable[..., Events | None]] = {
    TimerKind.HELLO: hello.send,
    TimerKind.INACTIVITY: hello.check_inactivity,
    TimerKind.WAIT: interface_fsm.wait_timer_expired,
    TimerKind.NEIGHBOR_CHANGE: interface_fsm.neighbor_change_due,
    TimerKind.ACTIVE_INTERFACE: standby.active_interface_dead,
    TimerKind.DESCRIPTION_RETRANSMIT: db_exchange.send_description,
    TimerKind.MASTER_TIMEOUT: db_exchange.master_timed_out,
    TimerKind.REQUEST: db_exchange.send_request,
    TimerKind.UPDATE: flooding_queues.send_queued,
    TimerKind.UPDATE_RETRANSMIT: flooding_queues.retransmit,
    TimerKind.ACK: flooding_queues.send_acks,
    TimerKind.FLOODING_REVIEW: flooding_topology.review,
    TimerKind.OFFER: offers.send_offers,
    TimerKind.REPLY_TIMEOUT: offers.retransmit,
    TimerKind.BROADCAST_UPDATE: flooding_queues.multicast_queued,
    TimerKind.BROADCAST_ACK: flooding_queues.multicast_acks,
    TimerKind.PACING: transmit.send_waiting,
    TimerKind.AGING: aging.age,
    TimerKind.ORIGINATION: origination.issue_if_due,
    TimerKind.COLONY_LSAS: colony_lsas.originate,
    TimerKind.SPACE_ROUTER_LSA: router_lsa.originate,
    TimerKind.PARAMETER_REVIEW: parameter_check.review,
    TimerKind.PREFIX_LSAS: prefix_lsa.originate,
    TimerKind.CONTACT_WINDOW: scheduled_link.check_window,
    TimerKind.LINK_RENEWAL: scheduled_link.renew_if_due,
    TimerKind.LINK_PREDICTION: scheduled_link.restart_prediction,
    TimerKind.ANTENNA_PLAN: antennas.replan,
    TimerKind.DERIVATION: scheduled_link.review_area,
    TimerKind.DORMANT_NEIGHBORS: dormant.review,
    TimerKind.UNCERTAINTY_REVIEW: orbit_error.review,
    TimerKind.COORDINATE_REQUEST: space_routers.send_requests,
    TimerKind.RESTART_CHECK: graceful_restart.check_progress,
    TimerKind.RESUME_ORIGINATION: graceful_restart.resume_origination,
    TimerKind.GRACE_PERIOD: graceful_restart.grace_period_ended,
    TimerKind.SHUTDOWN: shutdown.finish,
}
"""The procedure for each kind of timer. Its arguments are the instance and the subjects of the timer."""


class OspfInstance(InstanceState):
    """The caller sets `timers.now` before each call, and empties `outbox` after it.

    `notify` receives each routing event at the moment it occurs. It cannot wait until the call returns, because
    fast reroute acts on the state at the time of a failure, and timers enter the instance directly.
    """

    def __init__(
        self,
        timers: Timers,
        log: EventLog,
        cache: ResultCache,
        settings: InstanceSettings,
        notify: Callable[[RoutingEvent], None],
    ) -> None:
        super().__init__(TimerFactory(timers, self._timer_expired), log, cache, settings)
        self._notify = notify
        self._check_orbital_elements(settings.trajectory)
        orbit_error.review(self)

    # Events

    def run(self, events: Events) -> None:
        """Run a procedure, and handle each of its events before it continues."""
        for event in events:
            match event:
                case LsaReceived():
                    self._lsa_received(*event)
                case NeighborFsmEvent():
                    self.run(neighbor_fsm.handle(self, *event))
                case InterfaceFsmEvent():
                    self.run(interface_fsm.handle(self, *event))
                case LsdbChanged() if event.database.has_link_scope:
                    (interface,) = self.flooding_scopes[event.database]
                    if interface.config.is_broadcast:  # The DR advertises the prefixes of the Link-LSAs.
                        origination.advertise_router(self, interface.area)
                case _:
                    if self.tuple_areas and isinstance(event, LsdbChanged):
                        causes.forget_tuple_readers(self)
                    self._notify(event)

    def _timer_expired(self, kind: TimerKind, subjects: tuple[object, ...]) -> None:
        if events := _TIMER_PROCEDURES[kind](self, *subjects):
            self.run(events)

    def _lsa_received(self, sender: Neighbor, database: Lsdb, entry: LsdbEntry) -> None:
        header, interface = entry.lsa.header, sender.interface
        if header.type == GRACE and (restarting := interface.neighbors.get(header.router)):
            self.run(graceful_restart.receive_grace_lsa(self, restarting, entry))
        elif header.router == self.id:
            duplicate_id.read_own_lsa(self, database, header, sender)
            database.originator.supersede(entry.lsa)
            if header.type == SPACE_ROUTER and sender.link:
                dormant.activate_in_area(self, sender.link.area, header.id)
        elif sender.link:
            self._space_lsa_received(sender, sender.link.area, entry)

    def _space_lsa_received(self, sender: Neighbor, area: SpaceArea, entry: LsdbEntry) -> None:
        header, content = entry.lsa.header, entry.content
        space_routers.read_lsa(self, entry, sender)
        if isinstance(content, SpaceRouterLsa):
            parameter_check.read_lsa(self, area, header.router, content)
            causes.read_lsa(self, area, header.router, content)
        elif isinstance(content, MembershipLsa):
            self.run(am_lsa.receive(self, header.router, content))
        if header.type != SPACE_ROUTER or (header.id and header.id != self.id):
            return
        for interface in area.interfaces:
            if (neighbor := interface.neighbors.get(header.router)) and neighbor.link:
                if isinstance(content, SpaceRouterLsa):
                    orbit_error.read_lsa(self, neighbor.link, content)
                self.run(scheduled_link.read_far_end(self, neighbor.link))
            elif header.router in interface.dormant:
                if isinstance(content, SpaceRouterLsa):
                    dormant.read_lsa(self, area, header.router, content)
                elif header.id:
                    dormant.activate(self, interface, header.router)

    # Packets

    def receive(self, device: str, source: str, destination: str, data: bytes) -> bool:
        """Process a packet. Returns False for a Hello that repeats the last one, as nearly all do."""
        self.log.counters["packets_received"] += 1
        neighbor = self.hello_cache.get(data)
        if neighbor and neighbor.address == source and neighbor.interface.name == device:
            neighbor.last_received = self.timers.now
            return False
        by_area = self.devices[device]
        interface = by_area.get(int.from_bytes(data[8:12])) or next(iter(by_area.values()))
        try:
            self._receive_packet(interface, source, destination, data)
        except Malformed as error:
            self.log.drop("malformed", f"a packet from {source} on {interface.name}: {error}")
        return True

    def _receive_packet(self, interface: Interface, source: str, destination: str, data: bytes) -> None:
        """Authenticate, decode and check a packet (RFC 2328 8.2, RFC 5340 4.2.2). Raises `Malformed`."""
        is_for_others = destination == packets.ALL_D_ROUTERS and not interface.election.is_dr_or_backup
        if interface.address is None or interface.config.passive or is_for_others:
            return
        if interface.is_standby and int.from_bytes(data[4:8]) != self.id:
            return
        sequence = None
        if interface.keychain.trailer_bytes or packets.options_of(data) & packets.OPTION_AT:
            # Another instance has its own keys and its own sequence numbers.
            if self._is_for_other_instance(interface, packets.instance_of(data), source):
                return
            if (verified := authentication.verify(self, interface, data, source)) is None:
                return
            data, sequence = verified
            if neighbor := self.hello_cache.authenticated_sender(interface, source, data):
                if not authentication.is_replay(self, interface, sequence, source):
                    interface.keychain.accept(sequence)
                    neighbor.last_received = self.timers.now
                return

        packet = packets.Packet.decode(data, *transmit.checksum_addresses(interface, source, destination))
        if self._is_for_other_instance(interface, packet.instance, source):
            return
        if packet.area != interface.area.id:
            self._drop_for_other_area(interface, packet, source)
        elif packet.router_id == 0:
            self.log.drop("bad_router_id", f"a packet from {source}: its router ID is zero")
        elif packet.router_id == self.id:
            self._receive_with_our_id(interface, packet.body, source, sequence)
        elif authentication.is_replay(self, interface, sequence, source):
            return
        elif isinstance(packet.body, packets.Hello):
            self.run(hello.receive(self, interface, packet, packet.body, source, data, sequence))
        elif self._receive_from_neighbor(interface.neighbors.get(packet.router_id), packet.body, source):
            interface.keychain.accept(sequence)

    def _is_for_other_instance(self, interface: Interface, instance: int, source: str) -> bool:
        if instance == interface.config.instance:
            return False
        self.log.drop("other_instance", f"a packet from {source} for instance {instance}", quiet=True)
        return True

    def _receive_with_our_id(
        self, interface: Interface, body: packets.Body, source: str, sequence: PacketSequence | None
    ) -> None:
        """The packet comes from one of our own interfaces on the same link, or from a router with the same ID."""
        sender = standby.own_sender(self, body, source)
        if sender is None:
            self.log.counters["dropped_bad_router_id"] += 1
            duplicate_id.warn(
                self,
                self.id,
                f"a packet from {source} on {interface.name} is dropped, because its router ID is ours",
            )
        elif not (isinstance(body, packets.Hello) and standby.can_share_link(interface, sender)):
            if not interface.is_standby:
                what = f"a packet on {interface.name}: we sent it ourselves, on {sender.name}"
                self.log.drop("bad_router_id", what)
        elif not authentication.is_replay(self, interface, sequence, source):
            interface.keychain.accept(sequence)
            self.run(standby.receive_own_hello(self, interface, sender))

    def _drop_for_other_area(self, interface: Interface, packet: packets.Packet, source: str) -> None:
        others = interface.on_same_device.values()
        if any(packet.router_id in each.neighbors or packet.router_id in each.dormant for each in others):
            self.log.counters["dropped_other_area"] += 1  # A neighbor's multicast to another of its areas.
        else:
            why = f"it is in area {dotted(packet.area)}, and {interface.name} in {dotted(interface.area.id)}"
            self.log.drop("area_mismatch", f"a packet from {source}: {why}", quiet=interface.config.is_space)

    def _receive_from_neighbor(self, neighbor: Neighbor | None, body: packets.Body, source: str) -> bool:
        """Process any packet but a Hello. Returns whether it was accepted."""
        if neighbor is None or neighbor.state not in AWAKE or neighbor.address != source:
            self.log.counters["dropped_not_a_neighbor"] += 1
            return False
        neighbor.last_received = self.timers.now  # Any packet shows that it is alive (RFC 4222 2).
        if neighbor.config.directed and isinstance(body, packets.LinkStateUpdate):
            self.run([NeighborFsmEvent(neighbor, neighbor.two_way_event, "it is sending its database")])
        match body:
            case packets.DatabaseDescription():
                self.run(db_exchange.receive_description(self, neighbor, body))
            case _ if not neighbor.is_adjacent:
                self.log.counters["dropped_not_adjacent"] += 1
                return False
            case packets.LinkStateUpdate():
                self.run(flooding.receive_update(self, neighbor, body))
            case packets.LinkStateAck():
                flooding_queues.receive_ack(self, neighbor, body)
            case packets.LinkStateRequest():
                self.run(db_exchange.receive_request(self, neighbor, body))
            case packets.CoordinateRequest() if neighbor.link:
                space_routers.receive_request(self, neighbor, body)
            case packets.CoordinateDefinition() if neighbor.link:
                space_routers.receive_definition(self, body)
            case sparse_flooding.FloodingStatus() if neighbor.link:
                flooding_topology.receive_status(self, neighbor, body)
            case sparse_flooding.LinkStateOffer() if neighbor.link:
                offers.receive_offer(self, neighbor, body)
            case sparse_flooding.FloodingReply() if neighbor.link:
                offers.receive_reply(self, neighbor, body)
            case _:
                raise Malformed("a space packet on a colony interface")
        return True

    # Commands

    def interface_up(
        self, device: str, address: str, mtu: int, prefixes: tuple[str, ...], addresses: tuple[str, ...]
    ) -> None:
        for interface in self.devices[device].values():
            self.run(interface_fsm.up(self, interface, address, mtu, prefixes, addresses))

    def interface_down(self, device: str, reason: str) -> None:
        for interface in self.devices[device].values():
            self.run(interface_fsm.down(self, interface, reason))

    def reconfigure(
        self, prefixes: Collection[str], interfaces: Sequence[InterfaceConfig], trajectory: Trajectory | None
    ) -> None:
        """Apply the settings that can change without a restart. `trajectory` is None if it has not changed."""
        self.prefixes = prefixes
        for interface, config in zip(self.interfaces, interfaces, strict=True):
            interface.config = config
            interface.keychain.set_keys(config.key)
        if trajectory:
            self.set_trajectory(trajectory)
        self.advertise()

    def advertise(self) -> None:
        """Update the LSAs that describe this router, in every area."""
        for area in self.areas.values():
            origination.advertise_router(self, area)

    def export_prefixes(self, metrics: Mapping[str, int]) -> None:
        """Set the prefixes that this router redistributes into space, each with its metric."""
        prefix_lsa.export(self, metrics)

    def set_trajectory(self, trajectory: Trajectory) -> None:
        self.coordinates = Coordinates.of(trajectory, self.timers.now)
        self.log.info("our trajectory has changed")
        self._check_orbital_elements(trajectory)
        self.orbit_error.observed_km = 0.0
        orbit_error.review(self)
        self.advertise()
        for link in self.links():
            link.prediction_task.start(self.timers.now)
        for interface in self.interfaces:
            interface.hello.send_soon()

    def set_uncertainty(self, uncertainty_km: float | None) -> None:
        self.orbit_error.configured_km = uncertainty_km
        orbit_error.review(self)

    def plan_outage(self, links: Sequence[ScheduledLink], outage: Window | None) -> None:
        """Add an outage to these links. None cancels all of their planned outages."""
        for link in links:
            self.run(scheduled_link.plan_outage(self, link, outage))

    def retime(self, step_s: float) -> None:
        """Adjust to a clock that has jumped by `step_s`, or to new timer values."""
        clock_step.shift_intervals(self, step_s)
        self.run(clock_step.follow_date(self, step_s))

    def prepare_restart(self, grace_period_s: int) -> None:
        self.run(graceful_restart.prepare(self, grace_period_s))

    def shut_down(self, at_once: bool) -> None:
        self.run(shutdown.begin(self, at_once))

    def _check_orbital_elements(self, trajectory: Trajectory | None) -> None:
        if not isinstance(trajectory, Sgp4):
            return
        if (age_s := abs(self.timers.now - trajectory.epoch)) > STALE_S:
            age = format_duration(age_s)
            self.log.warning(
                f"the epoch of our orbital elements is {age} from now, so link predictions may be wrong"
            )
        if math.isnan(trajectory.state(self.timers.now)[0][0]):
            self.log.warning(
                "SGP4 reports that this satellite has decayed, so no link is predicted; load newer orbital elements"
            )
