"""Database exchange: Database Description and Link State Request packets (RFC 2328 10.6 to 10.9).

Space neighbors also exchange digests of their LSDBs, and describe only the LSAs in which they may differ
(docs/protocol/flooding.md).
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import filterfalse, islice

from spaceospf.model.ids import dotted
from spaceospf.ospf import digests, flooding_queues, transmit
from spaceospf.ospf.events import Events, NeighborFsmEvent
from spaceospf.ospf.fsm import ADJACENT, NeighborEvent, NeighborState
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import Neighbor
from spaceospf.ospf.wire import lsa
from spaceospf.ospf.wire.lls import DescriptionLls
from spaceospf.ospf.wire.lsa import Header, LsaKey, compare
from spaceospf.ospf.wire.packets import INIT, MASTER, MORE, OPTION_L, DatabaseDescription, LinkStateRequest

MAX_REQUESTS = 300_000

_INITIAL_FLAGS = INIT | MORE | MASTER
_DESCRIPTION_BYTES = 12
_REQUEST_BYTES = 12
_MASTER_TIMEOUT_INTERVALS = 10
_MAX_PARTS, _PART_LLS_BYTES = 16, 16
_MAX_REQUEST_PACKETS = 4
_DEFERRAL = 0.25  # In nominal seconds.


def start(ospf: InstanceState, neighbor: Neighbor) -> Events:
    """Claim to be master, on entering ExStart. On a directed link, send the whole LSDB to save the round trips."""
    ospf.log.counters["exchanges"] += 1
    if neighbor.config.directed:
        for database in neighbor.interface.databases:
            flooding_queues.queue(ospf, neighbor, database.entries)
        reason = f"all {neighbor.flooding.backlog} LSAs are being sent"
        yield NeighborFsmEvent(neighbor, NeighborEvent.PUSHED, reason)
        return
    exchange = neighbor.exchange
    exchange.is_master = True
    exchange.sequence = (exchange.sequence + 1) & 0xFFFFFFFF
    _describe(
        ospf, neighbor, _INITIAL_FLAGS, [()], [digests.total(neighbor.interface)] if neighbor.link else []
    )


def resynchronize(neighbor: Neighbor, reason: str) -> Events:
    """Force a new exchange, because one side may lack LSAs that the other has no reason to send again."""
    yield NeighborFsmEvent(neighbor, NeighborEvent.SEQ_NUMBER_MISMATCH, reason)
    if neighbor.state is NeighborState.SLEEPING:
        neighbor.flooding.new_lsas = None


def receive_description(ospf: InstanceState, neighbor: Neighbor, packet: DatabaseDescription) -> Events:
    """RFC 2328 10.6."""
    exchange = neighbor.exchange
    if neighbor.interface.config.mtu_ignore:
        exchange.neighbor_mtu = packet.mtu
    elif packet.mtu > neighbor.interface.mtu:
        why = f"its MTU is {packet.mtu} and ours {neighbor.interface.mtu}"
        ospf.log.drop("mtu_mismatch", f"a Database Description from {neighbor}: {why}")
        yield NeighborFsmEvent(neighbor, NeighborEvent.SEQ_NUMBER_MISMATCH, why)
        return
    lls = DescriptionLls.decode(packet.lls if neighbor.link else b"")
    yield NeighborFsmEvent(neighbor, neighbor.two_way_event, "it began the database exchange")
    if neighbor.state in ADJACENT:
        if (packet.flags, packet.options & ~OPTION_L, packet.sequence) == exchange.last_received:
            if not exchange.is_master and lls.part == 0:
                send_description(ospf, neighbor)
        elif error := _sequence_error(neighbor, packet):
            yield NeighborFsmEvent(neighbor, NeighborEvent.SEQ_NUMBER_MISMATCH, error)
        else:
            yield from _accept(ospf, neighbor, packet, lls)
            return
    # This may be the packet that caused the mismatch. Processing it now saves a retransmission.
    if neighbor.state is NeighborState.EXSTART and _negotiate(ospf, neighbor, packet):
        exchange.has_digests = bool(lls.digests)
        _build_summary_list(ospf, neighbor, lls)
        reason = "we are master" if exchange.is_master else "it is master"
        yield NeighborFsmEvent(neighbor, NeighborEvent.NEGOTIATION_DONE, reason)
        yield from _accept(ospf, neighbor, packet, lls)


def receive_request(ospf: InstanceState, neighbor: Neighbor, packet: LinkStateRequest) -> Events:
    """RFC 2328 10.7. The answers are not retransmitted, because the neighbor repeats its request."""
    if neighbor.pacer.waiting and neighbor.exchange.answered.issuperset(packet.keys):
        return  # The answer is still waiting for a slow link, and a second one would only delay the exchange.
    neighbor.exchange.answered = frozenset(packet.keys)
    entries = [neighbor.interface.entry(key) for key in dict.fromkeys(packet.keys)]
    if all(entries):
        flooding_queues.send_updates(ospf, neighbor, (entry for entry in entries if entry))
    else:
        yield NeighborFsmEvent(neighbor, NeighborEvent.BAD_LS_REQ, "it asked for an LSA that we do not hold")


def send_description(ospf: InstanceState, neighbor: Neighbor) -> None:
    """Send the current Database Description. Only the master retransmits (RFC 2328 10.8)."""
    exchange = neighbor.exchange
    for part in exchange.last_sent:
        mtu = max(neighbor.interface.mtu, exchange.neighbor_mtu)  # BIRD and FRR accept only their own MTU.
        transmit.send(ospf, neighbor, part if part.mtu == mtu else replace(part, mtu=mtu))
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
    exchange, now = neighbor.exchange, ospf.timers.now
    if not exchange.requests:
        yield NeighborFsmEvent(neighbor, NeighborEvent.LOADING_DONE, "the databases are synchronized")
        return
    count = neighbor.interface.max_body_bytes // _REQUEST_BYTES
    wanted = filterfalse(_requested_elsewhere(ospf, neighbor).__contains__, exchange.requests)
    keys = tuple(islice(wanted, count * (_MAX_REQUEST_PACKETS if _sends_bursts(neighbor) else 1)))
    exchange.outstanding = set(keys)
    for first in range(0, len(keys), count):
        transmit.send(ospf, neighbor, LinkStateRequest(keys[first : first + count]))
    if not keys and exchange.deferred_at is None:
        exchange.deferred_at = now
    exchange.request_timer.start(now + (neighbor.retransmit_s if keys else _deferral_s(ospf)))


def _requested_elsewhere(ospf: InstanceState, neighbor: Neighbor) -> set[LsaKey]:
    """The LSAs that are on their way from other space neighbors. We wait for them only briefly.

    A ground station that starts with thirty satellites in view would otherwise fetch each LSA thirty times.
    """
    deferred_at = neighbor.exchange.deferred_at
    if not neighbor.link or not (
        deferred_at is None or deferred_at <= ospf.timers.now < deferred_at + _deferral_s(ospf)
    ):
        return set()
    others = (
        each for interface in neighbor.interface.area.interfaces for each in interface.not_down.values()
    )
    return set().union(*[each.exchange.outstanding for each in others if each is not neighbor])


def _deferral_s(ospf: InstanceState) -> float:
    return _DEFERRAL * ospf.timers.values.interval_unit_s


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


def _sends_bursts(neighbor: Neighbor) -> bool:
    return neighbor.exchange.has_digests and not transmit.is_paced(neighbor)


def _build_summary_list(ospf: InstanceState, neighbor: Neighbor, lls: DescriptionLls) -> None:
    is_equal = lls.digests == [digests.total(neighbor.interface)]
    for database in neighbor.interface.databases:
        flooding_queues.queue(ospf, neighbor, database.flushed)
        if not is_equal:
            neighbor.exchange.summary.update(
                {key: None for key in database.entries if key not in database.flushed}
            )


def _accept(
    ospf: InstanceState, neighbor: Neighbor, packet: DatabaseDescription, lls: DescriptionLls
) -> Events:
    """Process the next Database Description in the sequence, and answer it once all of its parts have arrived."""
    exchange, now = neighbor.exchange, ospf.timers.now
    if lls.part in exchange.parts_received:
        return
    if neighbor.interface.config.stub and any(each.type == lsa.AS_EXTERNAL for each in packet.headers):
        reason = "it described an AS-External-LSA in a stub area"
        yield NeighborFsmEvent(neighbor, NeighborEvent.SEQ_NUMBER_MISMATCH, reason)
        return
    exchange.note_progress()
    if lls.digests and exchange.summary:
        exchange.summary = digests.without_equal_buckets(neighbor.interface, exchange.summary, lls.digests)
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
            if exchange.has_digests:
                neighbor.flooding.unsent.pop(key, None)
    exchange.parts_received.add(lls.part)
    if len(exchange.parts_received) < lls.parts:
        return
    exchange.parts_received.clear()
    is_first = exchange.last_received is None
    exchange.last_received = (packet.flags, packet.options & ~OPTION_L, packet.sequence)

    if not exchange.is_master:
        exchange.sequence = packet.sequence
        _describe_next(ospf, neighbor, is_first)
    is_done = not (packet.flags | exchange.last_sent[0].flags) & MORE
    if exchange.is_master:
        exchange.sequence = (exchange.sequence + 1) & 0xFFFFFFFF
        if not is_done:
            _describe_next(ospf, neighbor, is_first)
    if is_done:
        exchange.description_timer.stop()
        reason = f"{len(exchange.requests)} LSAs remain to be fetched"
        yield NeighborFsmEvent(neighbor, NeighborEvent.EXCHANGE_DONE, reason)
    if not exchange.outstanding:
        yield from send_request(ospf, neighbor)


def _describe_next(ospf: InstanceState, neighbor: Neighbor, is_first: bool) -> None:
    """The first description after the negotiation is always one packet, and carries our digests."""
    interface, exchange, now = neighbor.interface, neighbor.exchange, ospf.timers.now
    room, parts, own_digests = interface.max_body_bytes - _DESCRIPTION_BYTES, 1, []
    if is_first and exchange.has_digests:
        own_digests = digests.of_buckets(
            interface, digests.bucket_count(interface) if exchange.summary else 1
        )
        room -= digests.lls_bytes(len(own_digests))
        if len(own_digests) > 1 and not exchange.is_master:
            room = 0  # The master's answer will show which buckets differ.
    elif _sends_bursts(neighbor):
        room, parts = room - _PART_LLS_BYTES, _MAX_PARTS
    count = room // lsa.HEADER.size
    keys = list(islice(exchange.summary, count * parts))
    for key in keys:
        del exchange.summary[key]
    headers = tuple(entry.header(now) for entry in map(interface.entry, keys) if entry)
    groups = [headers[first : first + count] for first in range(0, len(headers), count)] if headers else [()]
    flags = (MASTER if exchange.is_master else 0) | (MORE if exchange.summary else 0)
    _describe(ospf, neighbor, flags, groups, own_digests)


def _describe(
    ospf: InstanceState,
    neighbor: Neighbor,
    flags: int,
    parts: Sequence[tuple[Header, ...]],
    own_digests: list[int],
) -> None:
    interface, exchange = neighbor.interface, neighbor.exchange
    blocks = (DescriptionLls(own_digests, part, len(parts)).encode() for part in range(len(parts)))
    exchange.last_sent = [
        DatabaseDescription(
            interface.options | OPTION_L * bool(lls), interface.mtu, flags, exchange.sequence, headers, lls
        )
        for headers, lls in zip(parts, blocks, strict=True)
    ]
    send_description(ospf, neighbor)
