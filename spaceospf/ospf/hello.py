"""The Hello protocol: sending, receiving, and the inactivity timer (RFC 2328 9.5, 10.5; Space OSPF II.D)."""

import math

from spaceospf.model.ids import RouterId
from spaceospf.model.time import format_duration
from spaceospf.ospf import db_exchange, dr_election, duplicate_id, neighbor_list, origination, transmit
from spaceospf.ospf.config import NeighborConfig
from spaceospf.ospf.events import Events, LinkFailed, LsdbChanged, NeighborFsmEvent
from spaceospf.ospf.fsm import AWAKE, NeighborEvent, NeighborState
from spaceospf.ospf.space import clock_check, dormant, scheduled_link, space_routers
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import HelloSender, Interface, Neighbor
from spaceospf.ospf.state.procedures import DrDeclaration, PacketSequence
from spaceospf.ospf.wire.lls import LlsBlock
from spaceospf.ospf.wire.packets import ALL_SPF_ROUTERS, OPTION_E, OPTION_L, Hello, Packet

# These four are in hello intervals.
_OVERDUE = 1.25  # The silence after which a space neighbor is polled.
_POLL = 0.25  # The time between polls.
_SUSPECT = 2.5  # Five polls are unanswered by then, and routes move to their loop-free alternates.
_EARLY = 0.01  # A Hello that is sent this much before its slot counts for that slot.

_MAX_COORDINATES_BYTES = 400
_OPTION_N = 0x08


# Receiving


def receive(
    ospf: InstanceState,
    interface: Interface,
    packet: Packet,
    hello: Hello,
    source: str,
    data: bytes,
    sequence: PacketSequence | None,
) -> Events:
    """Process a Hello that is not in the Hello cache. `data` is the packet without its authentication trailer."""
    lls = LlsBlock.decode(packet.lls, ospf.cache.table(LlsBlock))
    neighbor = interface.neighbors.get(packet.router_id)
    if mismatch := _mismatch(interface, hello, lls, neighbor):
        ospf.log.drop("hello_mismatch", f"a Hello from {source} on {interface.name}: {mismatch}")
        return
    if neighbor is None:
        config = NeighborConfig(router_id=RouterId(packet.router_id))
        neighbor = dormant.activate(ospf, interface, packet.router_id) or neighbor_list.learn(
            ospf, interface, config
        )
        if neighbor is None:
            duplicate_id.read_refused_hello(ospf, interface, packet.router_id, lls)
            return
        if neighbor.link:
            yield from scheduled_link.restart_prediction(ospf, neighbor.link)
    interface.keychain.accept(sequence)  # Even a Hello from out of view gives us a trajectory.
    if lls:
        yield from _read_lls(ospf, neighbor, lls)
        if neighbor.link and ospf.id in lls.polled:
            yield from scheduled_link.end_outdated_outage(ospf, neighbor.link)
        if neighbor.link and not neighbor.link.is_expected:
            is_logged = ospf.log.would_log("dropped_out_of_view")
            why = scheduled_link.why_unexpected(ospf, neighbor.link) if is_logged else ""
            ospf.log.drop("out_of_view", f"a Hello from {neighbor}: {why}", quiet=True)
            return

    if hello.designated and not interface.config.is_broadcast and neighbor.state is not NeighborState.FULL:
        # The Hello is still accepted, because FRR names a DR on a point-to-point link after it has been a helper.
        hint = 'if it treats the link as a LAN, set `network = "broadcast"` here'
        ospf.log.count_and_warn(
            "network_mismatches", f"{neighbor} names a designated router on {interface.name}; {hint}"
        )
    ospf.hello_cache.forget(neighbor)
    duplicate_id.read_source(ospf, neighbor, source)
    neighbor.last_received = ospf.timers.now
    if (neighbor.address, neighbor.interface_id) != (source, hello.interface_id):
        neighbor.address, neighbor.interface_id = source, hello.interface_id
        if neighbor.state is not NeighborState.DOWN:
            origination.advertise_router(ospf, interface.area)
            yield LsdbChanged(interface.area.database)

    polls_us = bool(lls and ospf.id in lls.polled)
    yield from _update_neighbor(ospf, neighbor, hello, lls, polls_us)
    if neighbor.state is NeighborState.FULL and not (
        polls_us or neighbor.helper.is_active or interface.config.is_broadcast
    ):
        ospf.hello_cache.remember(neighbor, data)


def _update_neighbor(
    ospf: InstanceState, neighbor: Neighbor, hello: Hello, lls: LlsBlock | None, polls_us: bool
) -> Events:
    """Report the state machine events of an accepted Hello, and answer it if necessary."""
    lists_us = ospf.id in hello.neighbors
    is_new = neighbor.state is NeighborState.DOWN or (neighbor.state is NeighborState.SLEEPING and lists_us)
    yield NeighborFsmEvent(neighbor, NeighborEvent.HELLO_RECEIVED, "its Hello was received")
    if is_new:
        yield from send(
            ospf, neighbor.hello
        )  # The neighbor would drop any packet that came before our Hello.
    elif polls_us:
        neighbor.hello.send_soon()
    if not lists_us:
        yield NeighborFsmEvent(neighbor, NeighborEvent.ONE_WAY_RECEIVED, "its Hello no longer lists us")
    if lls and lls.epoch != neighbor.epoch:
        neighbor.epoch = lls.epoch
        yield from db_exchange.resynchronize(neighbor, "it has lost its database")

    declaration = DrDeclaration(hello.priority, hello.designated, hello.backup)
    if lists_us:
        yield _two_way_event(ospf, neighbor)
        yield from dr_election.receive_declaration(ospf, neighbor, declaration)
    elif not neighbor.helper.is_active:
        neighbor.declaration = declaration  # It is needed if a Database Description makes the neighbor 2-Way.


def _two_way_event(ospf: InstanceState, neighbor: Neighbor) -> NeighborFsmEvent:
    if neighbor.state is not NeighborState.SLEEPING:
        return NeighborFsmEvent(neighbor, neighbor.two_way_event, "its Hello lists us")
    if (missed := neighbor.flooding.new_lsas) is None:
        reason = f"it is back in view and missed more than {ospf.routing.lsas_threshold} LSAs"
        return NeighborFsmEvent(neighbor, NeighborEvent.WOKE_PAST_THRESHOLD, reason)
    return NeighborFsmEvent(neighbor, NeighborEvent.WOKE, f"it is back in view and missed {len(missed)} LSAs")


def _read_lls(ospf: InstanceState, neighbor: Neighbor, lls: LlsBlock) -> Events:
    neighbor.do_not_advertise, link = lls.do_not_advertise, neighbor.link
    if lls.coordinates:
        space_routers.learn(ospf, neighbor.id, lls.coordinates)  # Nothing is newer than a router's own Hello.
    if link and not link.prediction_task.is_idle:
        yield from scheduled_link.restart_prediction(ospf, link)
    if link and lls.sent is not None:
        clock_check.receive_timestamp(ospf, link, lls.sent, dict(lls.leads).get(ospf.id, 0.0))


def _mismatch(interface: Interface, hello: Hello, lls: LlsBlock | None, known: Neighbor | None) -> str | None:
    """Why a Hello does not match the configuration of the interface, or None if it does."""
    config = interface.config
    if config.is_space and lls is None and hello.options & OPTION_L:
        return "its LLS block is damaged, or is not that of a space interface"
    if config.is_space != (lls is not None):
        return f"it is from a {'space' if lls else 'colony'} interface, and this is a {config.kind} one"
    if (hello.hello_interval, hello.dead_interval) != config.advertised_intervals:
        return "its hello and dead intervals are {} and {}, and ours {} and {}".format(
            hello.hello_interval, hello.dead_interval, *config.advertised_intervals
        )
    if lls and (lls.epoch is not None) != bool(known and known.config.directed):
        return "only one end has the link configured as directed; configure both ends the same"
    if (hello.options ^ interface.options) & OPTION_E:
        return (
            "we are in a stub area, and it is not" if config.stub else "it is in a stub area, and we are not"
        )
    return (
        "it is in a not-so-stubby area (NSSA), which we do not support" if hello.options & _OPTION_N else None
    )


# Sending


def neighbor_changed(ospf: InstanceState, neighbor: Neighbor) -> None:
    """Update the neighbors that our Hellos list, after a state change."""
    sender = neighbor.hello
    sender.missed_ack_at.pop(neighbor.id, None)
    sender.invalidate()
    if sender.idle_s:
        sender.send_soon()
    sender.sleeping.pop(neighbor.id, None)
    if neighbor.state in AWAKE:
        sender.awake[neighbor.id] = neighbor
    else:
        sender.awake.pop(neighbor.id, None)
    if neighbor.state is NeighborState.SLEEPING:
        sender.sleeping[neighbor.id] = neighbor
    ospf.hello_cache.forget(neighbor)


def send(ospf: InstanceState, sender: HelloSender) -> Events:
    """Send a Hello now, and schedule the next. Returns the events of the inactivity check that follows."""
    interface, directed_to = sender.interface, sender.directed_to
    if sender.last_sent < ospf.timers.now < sender.reuse_until and sender.encoded:
        transmit.send_encoded(ospf, interface, sender.encoded, ALL_SPF_ROUTERS)
        return _schedule_next(ospf, sender)
    link = directed_to.link if directed_to else None
    if interface.address is None or interface.is_standby or (link and not (link.is_expected or sender.awake)):
        return ()  # Hellos start again when the interface comes up, or at the next contact window.
    config = interface.config
    if directed_to:
        transmit.charge(ospf, directed_to, _send_to(ospf, sender, directed_to.address or ALL_SPF_ROUTERS))
    elif interface.multicasts_hellos:
        _send_to(ospf, sender, ALL_SPF_ROUTERS)
        if config.is_multipoint and not config.is_space:  # BIRD receives no multicast on such a network.
            for entry in config.neighbor:
                if entry.link_local:
                    _send_to(ospf, sender, entry.link_local)
    is_reusable = config.is_space and not directed_to and not sender.polled
    sender.reuse_until = _next_change(ospf, sender) if is_reusable else -math.inf
    sender.polled.clear()
    return _schedule_next(ospf, sender)


def _send_to(ospf: InstanceState, sender: HelloSender, destination: str) -> int:
    """Send a Hello to one address, and return its size."""
    data = _encode(ospf, sender, destination)
    transmit.send_encoded(ospf, sender.interface, data, destination)
    return len(data)


def _next_change(ospf: InstanceState, sender: HelloSender) -> float:
    """Until when a space Hello stays the same if no event occurs. Nearly all Hellos are sent again unchanged."""
    timers, interface = ospf.timers, sender.interface
    if not interface.multicasts_hellos:
        return -math.inf
    edges = [edge for n in sender.sleeping.values() if n.link for edge in n.link.near_window_edges]
    edges += (
        sender.timestamped_at + clock_check.timestamp_interval_s(ospf, sender),
        interface.config.membership[1],
    )
    return min((edge for edge in edges if edge > timers.now), default=-math.inf)


def _schedule_next(ospf: InstanceState, sender: HelloSender) -> Events:
    sender.last_sent = now = ospf.timers.now
    hello_s, idle_s = sender.hello_s, sender.idle_s
    is_idle = idle_s and all(neighbor.state is NeighborState.FULL for neighbor in sender.awake.values())
    if idle_s or sender.directed_to:
        sender.hello_timer.start(now + (idle_s if is_idle else hello_s))
    else:
        sender.hello_timer.start(next_slot(now, hello_s, ospf.spread))
    oldest = min([neighbor.last_received for neighbor in sender.awake.values()], default=math.inf)
    if idle_s or now - oldest >= hello_s or sender.dead_s <= 2 * hello_s:
        return check_inactivity(ospf, sender)
    return ()


def next_slot(now: float, hello_s: float, phase: float) -> float:
    """Return when to send the Hello after the one that is sent `now`.

    Each router has its own phase. Two ends that sent together would both be slow to detect a failure.
    """
    return now + hello_s * (1 + _EARLY - (now / hello_s - phase + _EARLY) % 1)


def _encode(ospf: InstanceState, sender: HelloSender, destination: str) -> bytes:
    interface, config, now = sender.interface, sender.interface.config, ospf.timers.now
    # A Sleeping neighbor is listed near the edge of a window, so that a small clock offset does not cause 1-Way.
    sleeping = tuple([n.id for n in sender.sleeping.values() if n.link and n.link.is_near_window])
    listed, polled = (*sender.awake, *sleeping), tuple(sender.polled)
    declaration = interface.election.declaration
    options = interface.options | (OPTION_L if config.is_space else 0)
    coordinates = ospf.coordinates
    contents = (
        listed,
        len(sleeping),
        polled,
        interface.address,
        coordinates,
        ospf.epoch,
        declaration,
        options,
        destination,
    )
    # Only a few Hellos have a timestamp, so that the others match the receiver's Hello cache.
    has_timestamp = config.is_space and (
        contents != sender.contents
        or not 0 <= now - sender.timestamped_at < clock_check.timestamp_interval_s(ospf, sender)
    )
    if not has_timestamp and contents == sender.contents and sender.encoded is not None:
        return sender.encoded
    lls = LlsBlock(
        coordinates if coordinates and len(coordinates.encoded) <= _MAX_COORDINATES_BYTES else None,
        ospf.do_not_advertise,
        polled,
        sleeping,
        ospf.epoch if sender.directed_to else None,
        now if has_timestamp else None,
        clock_check.leads(sender) if has_timestamp else (),
    )
    hello = Hello(interface.id, options, *config.advertised_intervals, listed, *declaration)
    data = transmit.encode(ospf, interface, hello, destination, lls.encode() if config.is_space else b"")
    sender.contents, sender.encoded = contents, None if has_timestamp else data
    if has_timestamp:
        sender.timestamped_at = now
    return data


# The inactivity timer


def check_inactivity(ospf: InstanceState, sender: HelloSender) -> Events:
    """Report neighbors that have been silent for a dead interval, and poll space neighbors that are overdue.

    Polling gives a lossy link many more chances within the same dead interval.
    """
    now, hello_s, dead_s, idle_s = ospf.timers.now, sender.hello_s, sender.dead_s, sender.idle_s
    next_check = math.inf
    for neighbor in list(sender.awake.values()):
        silent_since = now if neighbor.helper.is_active else neighbor.last_received
        if idle_s:  # Silence counts from when a Hello or an acknowledgment was due.
            missed_at = sender.missed_ack_at.get(neighbor.id, -math.inf)
            silent_since = min(silent_since + idle_s, missed_at if missed_at > silent_since else math.inf)
        if neighbor.link and now > silent_since + hello_s:
            silent_since = max(silent_since, neighbor.link.earliest_reception)
        if now >= silent_since + dead_s:
            silence = format_duration(now - neighbor.last_received if idle_s else dead_s)
            yield NeighborFsmEvent(
                neighbor, NeighborEvent.INACTIVITY_TIMER, f"nothing was received for {silence}"
            )
            continue
        overdue = silent_since + (_POLL if idle_s else _OVERDUE) * hello_s
        next_check = min(next_check, overdue if idle_s and now < overdue else silent_since + dead_s)
        if neighbor.link is None:
            continue
        has_probably_failed = not sender.directed_to and now >= silent_since + _SUSPECT * hello_s
        if has_probably_failed and neighbor.state is NeighborState.FULL and not neighbor.is_suspect:
            neighbor.suspect_since = neighbor.last_received
            yield LinkFailed(neighbor)
        if now >= overdue:
            sender.polled.add(neighbor.id)
            sender.invalidate()
            sender.hello_timer.start_by(sender.last_sent + _POLL * hello_s)
    # This check also runs with each Hello that we send, so the timer is needed only before the next Hello.
    sender.inactivity_timer.start(next_check if next_check <= now + (idle_s or hello_s) else math.inf)
