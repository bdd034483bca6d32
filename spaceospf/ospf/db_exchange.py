"""Database exchange: Database Description and Link State Request packets (RFC 2328 10.6 to 10.9)."""

from dataclasses import replace
from itertools import islice

from spaceospf.model.ids import dotted
from spaceospf.ospf import flooding, transmit
from spaceospf.ospf.events import Events, NeighborFsmEvent
from spaceospf.ospf.fsm import ADJACENT, NeighborEvent, NeighborState
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import Neighbor
from spaceospf.ospf.wire import lsa
from spaceospf.ospf.wire.lsa import Header, compare
from spaceospf.ospf.wire.packets import INIT, MASTER, MORE, OPTION_L, DatabaseDescription, LinkStateRequest

MAX_REQUESTS = 300_000

_INITIAL_FLAGS = INIT | MORE | MASTER
_DESCRIPTION_BYTES = 12
_REQUEST_BYTES = 12
_MASTER_TIMEOUT_INTERVALS = 10


def start(ospf: InstanceState, neighbor: Neighbor) -> Events:
    """Claim to be master, on entering ExStart. On a directed link, send the whole LSDB to save the round trips."""
    ospf.log.counters["exchanges"] += 1
    if neighbor.config.directed:
        for database in neighbor.interface.databases:
            for key, entry in database.entries.items():
                flooding.queue(ospf, neighbor, key, entry)
        reason = f"all {neighbor.flooding.backlog} LSAs are being sent"
        yield NeighborFsmEvent(neighbor, NeighborEvent.PUSHED, reason)
        return
    exchange = neighbor.exchange
    exchange.is_master = True
    exchange.sequence = (exchange.sequence + 1) & 0xFFFFFFFF
    _describe(ospf, neighbor, _INITIAL_FLAGS, ())


def resynchronize(neighbor: Neighbor, reason: str) -> Events:
    """Force a new exchange, because one side may lack LSAs that the other has no reason to send again."""
    yield NeighborFsmEvent(neighbor, NeighborEvent.SEQ_NUMBER_MISMATCH, reason)
    if neighbor.state is NeighborState.SLEEPING:
        neighbor.flooding.new_lsas = None


def receive_description(ospf: InstanceState, neighbor: Neighbor, packet: DatabaseDescription) -> Events:
    """RFC 2328 10.6."""
    exchange = neighbor.exchange
    if packet.mtu > neighbor.interface.mtu:
        why = f"its MTU is {packet.mtu} and ours {neighbor.interface.mtu}"
        ospf.log.drop("mtu_mismatch", f"a Database Description from {neighbor}: {why}")
        yield NeighborFsmEvent(neighbor, NeighborEvent.SEQ_NUMBER_MISMATCH, why)
        return
    yield NeighborFsmEvent(neighbor, neighbor.two_way_event, "it began the database exchange")
    if neighbor.state in ADJACENT:
        if (packet.flags, packet.options & ~OPTION_L, packet.sequence) == exchange.last_received:
            if not exchange.is_master:
                send_description(ospf, neighbor)
        elif error := _sequence_error(neighbor, packet):
            yield NeighborFsmEvent(neighbor, NeighborEvent.SEQ_NUMBER_MISMATCH, error)
        else:
            yield from _accept(ospf, neighbor, packet)
            return
    # This may be the packet that caused the mismatch. Processing it now saves a retransmission.
    if neighbor.state is NeighborState.EXSTART and _negotiate(ospf, neighbor, packet):
        _build_summary_list(ospf, neighbor)
        reason = "we are master" if exchange.is_master else "it is master"
        yield NeighborFsmEvent(neighbor, NeighborEvent.NEGOTIATION_DONE, reason)
        yield from _accept(ospf, neighbor, packet)


def receive_request(ospf: InstanceState, neighbor: Neighbor, packet: LinkStateRequest) -> Events:
    """RFC 2328 10.7. The answers are not retransmitted, because the neighbor repeats its request."""
    if neighbor.pacer.waiting and neighbor.exchange.answered.issuperset(packet.keys):
        return  # The answer is still waiting for a slow link, and a second one would only delay the exchange.
    neighbor.exchange.answered = frozenset(packet.keys)
    entries = [neighbor.interface.entry(key) for key in dict.fromkeys(packet.keys)]
    if all(entries):
        flooding.send_updates(ospf, neighbor, (entry for entry in entries if entry))
    else:
        yield NeighborFsmEvent(neighbor, NeighborEvent.BAD_LS_REQ, "it asked for an LSA that we do not hold")


def send_description(ospf: InstanceState, neighbor: Neighbor) -> None:
    """Send the current Database Description. Only the master retransmits (RFC 2328 10.8)."""
    exchange = neighbor.exchange
    if exchange.last_sent:
        transmit.send(ospf, neighbor, replace(exchange.last_sent, mtu=neighbor.interface.mtu))
    if exchange.is_master:
        exchange.description_timer.start(ospf.timers.now + neighbor.retransmit_s)
    else:
        exchange.master_timer.start(ospf.timers.now + _MASTER_TIMEOUT_INTERVALS * neighbor.retransmit_s)


def master_timed_out(ospf: InstanceState, neighbor: Neighbor) -> Events:
    """Restart an exchange that the master does not continue.

    If a delayed copy of its first packet started the exchange and our answer was lost, it does not know of it.
    """
    if neighbor.state is NeighborState.EXCHANGE and not neighbor.exchange.is_master:
        reason = "it has stopped describing its database"
        yield NeighborFsmEvent(neighbor, NeighborEvent.SEQ_NUMBER_MISMATCH, reason)


def send_request(ospf: InstanceState, neighbor: Neighbor) -> Events:
    """RFC 2328 10.9."""
    exchange = neighbor.exchange
    keys = tuple(islice(exchange.requests, neighbor.interface.max_body_bytes // _REQUEST_BYTES))
    exchange.outstanding = set(keys)
    if keys:
        transmit.send(ospf, neighbor, LinkStateRequest(keys))
        exchange.request_timer.start(ospf.timers.now + neighbor.retransmit_s)
    else:
        yield NeighborFsmEvent(neighbor, NeighborEvent.LOADING_DONE, "the databases are synchronized")


def _negotiate(ospf: InstanceState, neighbor: Neighbor, packet: DatabaseDescription) -> bool:
    """Decide who is master. Returns whether this packet completes the negotiation."""
    exchange, has_higher_id = neighbor.exchange, neighbor.id > ospf.id
    if has_higher_id and packet.flags == _INITIAL_FLAGS and not packet.headers:
        exchange.is_master = False
        exchange.description_timer.stop()
        return True
    return not has_higher_id and not packet.flags & (INIT | MASTER) and packet.sequence == exchange.sequence


def _sequence_error(neighbor: Neighbor, packet: DatabaseDescription) -> str | None:
    exchange = neighbor.exchange
    expected = (exchange.sequence + (not exchange.is_master)) & 0xFFFFFFFF
    if packet.flags & INIT:
        return "it began a new database exchange"
    if neighbor.state is not NeighborState.EXCHANGE:
        return "it described its database after the exchange was over"
    if bool(packet.flags & MASTER) == exchange.is_master:
        return "its master bit changed"
    if exchange.last_received and packet.options & ~OPTION_L != exchange.last_received[1]:
        return "its options changed"
    return None if packet.sequence == expected else f"it sent DD sequence {packet.sequence}, not {expected}"


def _build_summary_list(ospf: InstanceState, neighbor: Neighbor) -> None:
    for database in neighbor.interface.databases:
        for key, entry in database.entries.items():
            if entry.is_flushed:
                flooding.queue(ospf, neighbor, key, entry)
            else:
                neighbor.exchange.summary[key] = None


def _accept(ospf: InstanceState, neighbor: Neighbor, packet: DatabaseDescription) -> Events:
    """Process the next Database Description in the sequence, and answer it."""
    exchange, now = neighbor.exchange, ospf.timers.now
    exchange.note_progress()
    exchange.last_received = (packet.flags, packet.options & ~OPTION_L, packet.sequence)
    for header in packet.headers:
        key, database = header.key, neighbor.interface.database_for(header.type)
        held = database and database.entries.get(key)
        order = compare(header, held.header(now)) if held else 1
        if database and order > 0 and len(exchange.requests) >= MAX_REQUESTS:
            why = f"the request list already has {MAX_REQUESTS:,} entries"
            ospf.log.drop("requests_full", f"an LSA that {dotted(neighbor.id)} described: {why}")
        elif database and order > 0:
            exchange.requests[key] = header
        if order >= 0:
            exchange.summary.pop(key, None)  # The neighbor does not need our header (RFC 5243).

    if not exchange.is_master:
        exchange.sequence = packet.sequence
        _describe_next(ospf, neighbor)
    is_done = exchange.last_sent is not None and not (packet.flags | exchange.last_sent.flags) & MORE
    if exchange.is_master:
        exchange.sequence = (exchange.sequence + 1) & 0xFFFFFFFF
        if not is_done:
            _describe_next(ospf, neighbor)
    if is_done:
        exchange.description_timer.stop()
        reason = f"{len(exchange.requests)} LSAs remain to be fetched"
        yield NeighborFsmEvent(neighbor, NeighborEvent.EXCHANGE_DONE, reason)
    if not exchange.outstanding:
        yield from send_request(ospf, neighbor)


def _describe_next(ospf: InstanceState, neighbor: Neighbor) -> None:
    interface, exchange, now = neighbor.interface, neighbor.exchange, ospf.timers.now
    keys = list(islice(exchange.summary, (interface.max_body_bytes - _DESCRIPTION_BYTES) // lsa.HEADER.size))
    for key in keys:
        del exchange.summary[key]
    headers = tuple(entry.header(now) for entry in map(interface.entry, keys) if entry)
    _describe(ospf, neighbor, MASTER * exchange.is_master | MORE * bool(exchange.summary), headers)


def _describe(ospf: InstanceState, neighbor: Neighbor, flags: int, headers: tuple[Header, ...]) -> None:
    interface, exchange = neighbor.interface, neighbor.exchange
    exchange.last_sent = DatabaseDescription(
        interface.options, interface.mtu, flags, exchange.sequence, headers
    )
    send_description(ospf, neighbor)
