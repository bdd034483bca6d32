"""Sending, retransmitting and acknowledging LSAs (RFC 2328 13.5 to 13.7)."""

import math
from collections.abc import Iterable, Iterator
from itertools import islice, repeat

from spaceospf.ospf import transmit
from spaceospf.ospf.fsm import InterfaceState
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import Interface, Neighbor
from spaceospf.ospf.state.lsdb import LsdbEntry
from spaceospf.ospf.state.procedures import BroadcastQueue
from spaceospf.ospf.wire.lsa import (
    HEADER,
    Header,
    LsaKey,
    compare,
)
from spaceospf.ospf.wire.packets import ALL_D_ROUTERS, ALL_SPF_ROUTERS, Body, LinkStateAck, LinkStateUpdate

Entries = dict[LsaKey, LsdbEntry]

# Short delays let LSAs and acknowledgments share packets, and keep a burst within a socket's buffer. The first LSA
# after a quiet time may report a failure, so it is sent at once. The delay then doubles while LSAs keep coming.
PACING_S, _MAX_PACING_S = 0.005, 0.04
_QUIET_S = 0.1
_BURST_LSAS, _SLOW_LINK_BURST_LSAS = 64, 2
ACK_DELAY_S = 0.05


# One neighbor


def queue(ospf: InstanceState, neighbor: Neighbor, entries: Entries) -> None:
    """Put LSAs on a neighbor's retransmission list, to be sent shortly."""
    lists = neighbor.flooding
    lists.unsent.update(entries)
    if entries and lists.update_timer.when == math.inf:
        now = ospf.timers.now
        is_busy = 0 <= now - lists.last_sent < _QUIET_S
        lists.pacing_s = min(max(2 * lists.pacing_s, PACING_S), _MAX_PACING_S) if is_busy else 0.0
        lists.update_timer.start_by(now + lists.pacing_s)


def send_queued(ospf: InstanceState, neighbor: Neighbor) -> None:
    lists, now = neighbor.flooding, ospf.timers.now
    if (free_at := neighbor.pacer.busy_until) > now:
        # The LSAs wait here, where a newer instance can replace them and no retransmission timer runs.
        lists.update_timer.start(free_at)
        return
    burst, limit = lists.unsent, _SLOW_LINK_BURST_LSAS if transmit.is_paced(neighbor) else _BURST_LSAS
    if len(burst) <= limit:
        lists.unsent = {}
    else:
        burst = {key: burst.pop(key) for key in list(islice(burst, limit))}
    lists.unacknowledged.update(zip(burst, zip(burst.values(), repeat(now)), strict=True))
    send_updates(ospf, neighbor, burst.values())
    if burst:
        lists.last_sent = now
        lists.retransmit_timer.start_by(now + neighbor.retransmit_s)
    if lists.unsent:
        lists.update_timer.start(now + PACING_S)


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
        queue(ospf, neighbor, {key: entry})


def receive_ack(ospf: InstanceState, neighbor: Neighbor, packet: LinkStateAck) -> None:
    """RFC 2328 13.7."""
    unacknowledged, now = neighbor.flooding.unacknowledged, ospf.timers.now
    for header in packet.headers:
        sent = unacknowledged.get(header[1:4])  # type: ignore[call-overload]  # A plain tuple is faster to make.
        if sent and (header == sent[0].lsa.header or compare(header, sent[0].header(now)) == 0):
            del unacknowledged[sent[0].key]
    if not unacknowledged:
        unacknowledged.clear()  # This frees the table, which a burst has made large.


def send_acks(ospf: InstanceState, neighbor: Neighbor) -> None:
    acks, neighbor.flooding.acks = neighbor.flooding.acks, []
    for packet in _pack_acks(neighbor.interface, acks):
        transmit.send(ospf, neighbor, packet)


def acknowledge(ospf: InstanceState, neighbor: Neighbor, header: Header) -> None:
    neighbor.flooding.acks.append(header)
    neighbor.flooding.ack_timer.start_by(ospf.timers.now + ACK_DELAY_S)


def _pack_updates(
    interface: Interface, entries: Iterable[LsdbEntry], now: float
) -> Iterator[LinkStateUpdate]:
    """Pack LSAs into packets that fit the MTU. An LSA that is too large is sent alone, and IP fragments it."""
    max_bytes = interface.max_body_bytes - 4
    batch: list[bytes] = []
    size = 0
    for entry in entries:
        encoded = entry.encoded or entry.for_sending(now)
        size += len(encoded)
        if size > max_bytes and batch:
            yield LinkStateUpdate.of_encoded(batch)
            batch, size = [], len(encoded)
        batch.append(encoded)
    if batch:
        yield LinkStateUpdate.of_encoded(batch)


def _pack_acks(interface: Interface, headers: list[Header]) -> Iterator[LinkStateAck]:
    count = interface.max_body_bytes // HEADER.size
    return (LinkStateAck(tuple(headers[first : first + count])) for first in range(0, len(headers), count))


# Broadcast networks, where one packet reaches every neighbor


def multicast_queued(ospf: InstanceState, interface: Interface, broadcast: BroadcastQueue) -> None:
    entries = [broadcast.unsent.pop(key) for key in list(islice(broadcast.unsent, _BURST_LSAS))]
    for update in _pack_updates(interface, entries, ospf.timers.now):
        _multicast(ospf, interface, update)
    if broadcast.unsent:
        broadcast.update_timer.start(ospf.timers.now + PACING_S)


def multicast_acks(ospf: InstanceState, interface: Interface, broadcast: BroadcastQueue) -> None:
    acks, broadcast.acks = broadcast.acks, []
    for packet in _pack_acks(interface, acks):
        _multicast(ospf, interface, packet)


def acknowledge_by_multicast(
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
        broadcast.ack_timer.start_by(ospf.timers.now + ACK_DELAY_S)


def _multicast(ospf: InstanceState, interface: Interface, body: Body) -> None:
    destination = ALL_SPF_ROUTERS if interface.election.is_dr_or_backup else ALL_D_ROUTERS
    transmit.send_encoded(ospf, interface, transmit.encode(ospf, interface, body, destination), destination)
