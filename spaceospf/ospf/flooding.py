"""Reliable flooding (RFC 2328 13), and the New LSAs List of a Sleeping neighbor (Space OSPF II.C, II.H)."""

import math
from collections.abc import Iterable, Iterator
from itertools import islice

from spaceospf.model.errors import Malformed
from spaceospf.model.ids import dotted
from spaceospf.ospf import transmit
from spaceospf.ospf.events import Events, LsaReceived, LsdbChanged, NeighborFsmEvent
from spaceospf.ospf.fsm import ADJACENT, InterfaceState, NeighborEvent, NeighborState
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import Interface, Neighbor
from spaceospf.ospf.state.lsdb import Lsdb, LsdbEntry
from spaceospf.ospf.state.procedures import BroadcastQueue
from spaceospf.ospf.wire.lsa import HEADER, MAX_AGE, MAX_SEQUENCE, Header, Lsa, LsaKey, compare
from spaceospf.ospf.wire.packets import ALL_D_ROUTERS, ALL_SPF_ROUTERS, Body, LinkStateAck, LinkStateUpdate

MIN_LS_ARRIVAL_S = 1.0

# Short delays let LSAs and acknowledgments share packets, and keep a burst within a socket's buffer. The first LSA
# after a quiet time may report a failure, so it is sent at once. The delay then doubles while LSAs keep coming.
_PACING_S, _MAX_PACING_S = 0.005, 0.04
_QUIET_S = 0.1
_BURST_LSAS, _SLOW_LINK_BURST_LSAS = 64, 2
_ACK_DELAY_S = 0.05


# Receiving


def receive_update(ospf: InstanceState, neighbor: Neighbor, update: LinkStateUpdate) -> Events:
    """RFC 2328 13, steps 1 to 8."""
    interface, lists, now = neighbor.interface, neighbor.flooding, ospf.timers.now
    for lsa in update.lsas:
        if neighbor.state not in ADJACENT:
            return
        header = lsa.header
        key, database = header.key, interface.database_for(header.type)
        held = database.entries.get(key) if database else None
        # Most LSAs are duplicates, whose checksum has been verified already.
        is_duplicate = held and held.lsa.body == lsa.body and held.lsa.header[4:] == header[4:]
        if database is None or not (is_duplicate or lsa.checksum_holds):
            ospf.log.drop("malformed_lsa", f"an LSA from {neighbor}: its checksum or scope is wrong")
        elif held is None and header.is_max_age and not ospf.is_synchronizing(database):
            _acknowledge(ospf, neighbor, header)
        elif held is None or (order := compare(header, held.header(now))) > 0:
            yield from _accept_newer(ospf, neighbor, database, key, lsa, held)
        elif key in neighbor.exchange.requests:
            reason = "it sent an LSA older than the one that it described"
            yield NeighborFsmEvent(neighbor, NeighborEvent.BAD_LS_REQ, reason)
        elif order == 0:
            lists.unsent.pop(key, None)
            if not lists.unacknowledged.pop(key, None):
                _acknowledge(ospf, neighbor, header)
            elif interface.broadcast:
                _acknowledge_by_multicast(ospf, neighbor, interface.broadcast, header, is_implied=True)
        elif held.is_flushed and held.lsa.header.sequence == MAX_SEQUENCE:
            pass  # The sequence number is wrapping, and the flush must finish first.
        elif not 0 <= now - held.sent_back < MIN_LS_ARRIVAL_S:
            held.sent_back = now
            send_updates(ospf, neighbor, [held])


def receive_ack(ospf: InstanceState, neighbor: Neighbor, packet: LinkStateAck) -> None:
    """RFC 2328 13.7."""
    unacknowledged, now = neighbor.flooding.unacknowledged, ospf.timers.now
    for header in packet.headers:
        sent = unacknowledged.get(key := header.key)
        if sent and compare(header, sent[0].header(now)) == 0:
            del unacknowledged[key]


def _accept_newer(
    ospf: InstanceState, neighbor: Neighbor, database: Lsdb, key: LsaKey, lsa: Lsa, held: LsdbEntry | None
) -> Events:
    """RFC 2328 13, step 5."""
    now = ospf.timers.now
    # MinLSArrival does not apply in space, where a withdrawal just after a renewal cannot wait for retransmission.
    if (
        held
        and held.received_by_flooding
        and not neighbor.link
        and 0 <= now - held.installed < MIN_LS_ARRIVAL_S
    ):
        return
    entry = _admit(ospf, neighbor, database, key, lsa, held)
    if entry is None or (held is None and entry.validity_ends <= now):
        _acknowledge(ospf, neighbor, lsa.header)
        neighbor.exchange.remove_request(key)
        return
    entry.received_by_flooding = key not in neighbor.exchange.requests
    yield from install(ospf, database, entry, neighbor)
    if broadcast := neighbor.interface.broadcast:
        _acknowledge_by_multicast(ospf, neighbor, broadcast, lsa.header, is_implied=False)
    else:
        _acknowledge(ospf, neighbor, lsa.header)
    yield LsaReceived(neighbor, database, entry)


def _admit(
    ospf: InstanceState, neighbor: Neighbor, database: Lsdb, key: LsaKey, lsa: Lsa, held: LsdbEntry | None
) -> LsdbEntry | None:
    """Decode an LSA, or log that it is malformed or that the LSDB is full."""
    # The limits do not apply to an LSA that we originate, because we must see it to supersede it.
    is_ours = held and key.adv_router == ospf.id and database.originator.originates(key)
    if not is_ours and (
        refusal := database.limits.refuse(lsa.header, held.lsa.header if held else None, neighbor.id)
    ):
        kind, why = refusal
        ospf.log.drop(kind, f"an LSA from {dotted(neighbor.id)} on {neighbor.interface.name}: {why}")
        return None
    try:
        return LsdbEntry.of(lsa, ospf.timers.now, ospf.cache)
    except Malformed as error:
        ospf.log.drop("malformed_lsa", f"an LSA from {neighbor}: {error}")
        return None


# Installing and flooding


def install(ospf: InstanceState, database: Lsdb, entry: LsdbEntry, sender: Neighbor | None = None) -> Events:
    """Store a newer instance in the LSDB, and flood it (RFC 2328 13.2, 13.3)."""
    key = entry.lsa.header.key
    entry.age_unit_s = ospf.timers.values.ls_age_unit_s
    has_changed = database.store(key, entry)
    database.aging_timer.start_by(next_aging_check(ospf, entry))
    for interface in ospf.flooding_scopes[database]:
        needed_by = [n for n in interface.not_down.values() if _flood_to(ospf, n, key, entry, n is sender)]
        if broadcast := interface.broadcast:
            if needed_by and not _is_flooded_by_dr(interface, sender):
                broadcast.unsent[key] = entry
                broadcast.update_timer.start_by(ospf.timers.now + _PACING_S)
            else:
                broadcast.unsent.pop(key, None)  # An older instance that is waiting must not be sent (13.2).
    if has_changed:
        yield LsdbChanged(database)


def flush(ospf: InstanceState, database: Lsdb, entry: LsdbEntry) -> Events:
    """Flood an instance at MaxAge, so that every router removes it (RFC 2328 14, 14.1)."""
    aged = Lsa(entry.lsa.header.aged(MAX_AGE), entry.lsa.body)
    yield from install(ospf, database, LsdbEntry.of(aged, ospf.timers.now))


def next_aging_check(ospf: InstanceState, entry: LsdbEntry) -> float:
    """When an LSA expires, or when to check whether a flushed LSA can be removed."""
    if not entry.is_flushed:
        return entry.expires
    # On a long link the acknowledgment can take most of an hour, so the checks become less frequent.
    now = ospf.timers.now
    return now + max(ospf.timers.values.max_age_removal_check_s, (now - entry.installed) / 4)


def _flood_to(
    ospf: InstanceState, neighbor: Neighbor, key: LsaKey, entry: LsdbEntry, is_sender: bool
) -> bool:
    """RFC 2328 13 step 5c, and 13.3 step 1. Returns whether the LSA was added to the retransmission list."""
    if neighbor.state not in ADJACENT:
        if neighbor.state is NeighborState.SLEEPING:
            _add_new_lsa(ospf, neighbor, key, entry)
        return False
    lists, exchange = neighbor.flooding, neighbor.exchange
    lists.unsent.pop(key, None)
    lists.unacknowledged.pop(key, None)
    if (exchange.requests and exchange.satisfy_request(key, entry.lsa.header)) or is_sender:
        return False
    if (
        neighbor.interface.broadcast
    ):  # The LSA is multicast, and only retransmissions are sent to one neighbor.
        lists.unacknowledged[key] = (entry, ospf.timers.now)
        lists.retransmit_timer.start_by(ospf.timers.now + neighbor.retransmit_s)
    else:
        queue(ospf, neighbor, key, entry)
    return True


# Sending to one neighbor


def queue(ospf: InstanceState, neighbor: Neighbor, key: LsaKey, entry: LsdbEntry) -> None:
    """Put an LSA on a neighbor's retransmission list, to be sent shortly."""
    lists = neighbor.flooding
    lists.unsent[key] = entry
    if lists.update_timer.when == math.inf:
        now = ospf.timers.now
        is_busy = 0 <= now - lists.last_sent < _QUIET_S
        lists.pacing_s = min(max(2 * lists.pacing_s, _PACING_S), _MAX_PACING_S) if is_busy else 0.0
        lists.update_timer.start_by(now + lists.pacing_s)


def send_queued(ospf: InstanceState, neighbor: Neighbor) -> None:
    lists, now = neighbor.flooding, ospf.timers.now
    if (free_at := neighbor.pacer.busy_until) > now:
        # The LSAs wait here, where a newer instance can replace them and no retransmission timer runs.
        lists.update_timer.start(free_at)
        return
    burst = list(
        islice(lists.unsent.items(), _SLOW_LINK_BURST_LSAS if transmit.is_paced(neighbor) else _BURST_LSAS)
    )
    for key, entry in burst:
        del lists.unsent[key]
        lists.unacknowledged[key] = (entry, now)
    send_updates(ospf, neighbor, (entry for _, entry in burst))
    if burst:
        lists.last_sent = now
        lists.retransmit_timer.start_by(now + neighbor.retransmit_s)
    if lists.unsent:
        lists.update_timer.start(now + _PACING_S)


def send_updates(ospf: InstanceState, neighbor: Neighbor, entries: Iterable[LsdbEntry]) -> None:
    for update in _pack_updates(neighbor.interface, entries, ospf.timers.now):
        transmit.send(ospf, neighbor, update)


def retransmit(ospf: InstanceState, neighbor: Neighbor) -> None:
    """RFC 2328 13.6."""
    lists, now, interval_s = neighbor.flooding, ospf.timers.now, neighbor.retransmit_s
    for key, (entry, sent) in list(lists.unacknowledged.items()):
        if sent <= now < sent + interval_s:  # The rest of the list was sent even later.
            lists.retransmit_timer.start(sent + interval_s)
            return
        del lists.unacknowledged[key]
        ospf.log.counters["lsas_retransmitted"] += 1
        neighbor.hello.note_missed_ack(neighbor)
        queue(ospf, neighbor, key, entry)


def send_acks(ospf: InstanceState, neighbor: Neighbor) -> None:
    acks, neighbor.flooding.acks = neighbor.flooding.acks, []
    for packet in _pack_acks(neighbor.interface, acks):
        transmit.send(ospf, neighbor, packet)


def _acknowledge(ospf: InstanceState, neighbor: Neighbor, header: Header) -> None:
    neighbor.flooding.acks.append(header)
    neighbor.flooding.ack_timer.start_by(ospf.timers.now + _ACK_DELAY_S)


def _pack_updates(
    interface: Interface, entries: Iterable[LsdbEntry], now: float
) -> Iterator[LinkStateUpdate]:
    """Pack LSAs into packets that fit the MTU. An LSA that is too large is sent alone, and IP fragments it."""
    max_bytes = interface.max_body_bytes - 4
    batch: list[Lsa] = []
    size = 0
    for entry in entries:
        if batch and size + entry.lsa.header.length > max_bytes:
            yield LinkStateUpdate(tuple(batch))
            batch, size = [], 0
        batch.append(entry.for_sending(now))
        size += entry.lsa.header.length
    if batch:
        yield LinkStateUpdate(tuple(batch))


def _pack_acks(interface: Interface, headers: list[Header]) -> Iterator[LinkStateAck]:
    count = interface.max_body_bytes // HEADER.size
    return (LinkStateAck(tuple(headers[first : first + count])) for first in range(0, len(headers), count))


# Broadcast networks, where one packet reaches every neighbor


def multicast_queued(ospf: InstanceState, interface: Interface, broadcast: BroadcastQueue) -> None:
    entries = [broadcast.unsent.pop(key) for key in list(islice(broadcast.unsent, _BURST_LSAS))]
    for update in _pack_updates(interface, entries, ospf.timers.now):
        _multicast(ospf, interface, update)
    if broadcast.unsent:
        broadcast.update_timer.start(ospf.timers.now + _PACING_S)


def multicast_acks(ospf: InstanceState, interface: Interface, broadcast: BroadcastQueue) -> None:
    acks, broadcast.acks = broadcast.acks, []
    for packet in _pack_acks(interface, acks):
        _multicast(ospf, interface, packet)


def _is_flooded_by_dr(interface: Interface, sender: Neighbor | None) -> bool:
    """Whether the DR or BDR has flooded the LSA on this network, or the DR will (RFC 2328 13.3, steps 3 and 4)."""
    election = interface.election
    return (
        sender is not None
        and sender.interface is interface
        and (sender.id in election.declaration.elected or election.state is InterfaceState.BACKUP)
    )


def _acknowledge_by_multicast(
    ospf: InstanceState, sender: Neighbor, broadcast: BroadcastQueue, header: Header, is_implied: bool
) -> None:
    """Queue a delayed acknowledgment if table 19 of RFC 2328 13.5 requires one. Flooding the LSA back replaces it."""
    election = sender.interface.election
    if election.state is InterfaceState.BACKUP:
        is_required = sender.id == election.declaration.designated
    else:
        is_required = not is_implied and header.key not in broadcast.unsent
    if is_required:
        broadcast.acks.append(header)
        broadcast.ack_timer.start_by(ospf.timers.now + _ACK_DELAY_S)


def _multicast(ospf: InstanceState, interface: Interface, body: Body) -> None:
    destination = ALL_SPF_ROUTERS if interface.election.is_dr_or_backup else ALL_D_ROUTERS
    transmit.send_encoded(ospf, interface, transmit.encode(ospf, interface, body, destination), destination)


# The New LSAs List


def start_new_lsas_list(ospf: InstanceState, neighbor: Neighbor) -> None:
    """Begin the list with every unacknowledged LSA, because it may have been lost when the link went down."""
    lists = neighbor.flooding
    pending = {key: entry for key, (entry, _) in lists.unacknowledged.items()} | lists.unsent
    lists.reset()
    for key, entry in pending.items():
        _add_new_lsa(ospf, neighbor, key, entry)


def send_new_lsas_list(ospf: InstanceState, neighbor: Neighbor) -> None:
    missed, neighbor.flooding.new_lsas = neighbor.flooding.new_lsas or {}, {}
    for key, entry in missed.items():
        queue(ospf, neighbor, key, entry)


def _add_new_lsa(ospf: InstanceState, neighbor: Neighbor, key: LsaKey, entry: LsdbEntry) -> None:
    lists = neighbor.flooding
    if lists.new_lsas is not None:
        lists.new_lsas[key] = entry
        if len(lists.new_lsas) > ospf.routing.lsas_threshold:
            lists.new_lsas = None
