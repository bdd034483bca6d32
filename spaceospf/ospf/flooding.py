"""Reliable flooding with one neighbor (RFC 2328 13), and its New LSAs List (Space OSPF II.C)."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TYPE_CHECKING

from spaceospf.model.errors import Malformed
from spaceospf.model.timers import Timer
from spaceospf.ospf.fsm import ADJACENT, NeighborEvent, NeighborState
from spaceospf.ospf.lsdb import Lsdb, LsdbEntry
from spaceospf.ospf.space import am_lsa
from spaceospf.ospf.wire import lsa as lsas
from spaceospf.ospf.wire.lsa import MAX_SEQUENCE, Header, Lsa, LsaKey, compare
from spaceospf.ospf.wire.lsa_area import MembershipLsa
from spaceospf.ospf.wire.lsa_space import SpaceLinkLsa
from spaceospf.ospf.wire.packets import LinkStateAck, LinkStateUpdate

if TYPE_CHECKING:
    from spaceospf.ospf.interface import Interface
    from spaceospf.ospf.neighbor import Neighbor

MIN_LS_ARRIVAL_S = 1.0

# Short waits that let LSAs and acknowledgements share packets, and keep a burst within a socket's buffer.
# News after a silence may be of a failure, and goes at once. The wait then doubles while news keeps coming.
PACING_S, _MAX_PACING_S = 0.005, 0.04
_QUIET_S = 0.1
BURST_LSAS, _SLOW_BURST_LSAS = 64, 2
ACK_DELAY_S = 0.05


class Flooding:
    """`new_lsas` holds what a sleeping neighbor has missed, or is None once that is past the threshold."""

    def __init__(self, neighbor: Neighbor) -> None:
        self._neighbor, self._router = neighbor, neighbor.router
        self._unsent: dict[LsaKey, LsdbEntry] = {}
        self._unacknowledged: dict[LsaKey, tuple[LsdbEntry, float]] = {}
        self._acks: list[Header] = []
        self._last_sent, self._wait_s = -math.inf, 0.0
        self.new_lsas: dict[LsaKey, LsdbEntry] | None = {}
        self._send_timer = Timer(self._router.timers, self._send_queued)
        self._retransmit_timer = Timer(self._router.timers, self._retransmit)
        self._ack_timer = Timer(self._router.timers, self._send_acks)

    @property
    def backlog(self) -> int:
        """The length of the retransmission list."""
        return len(self._unsent) + len(self._unacknowledged)

    def owes(self, key: LsaKey) -> bool:
        return key in self._unsent or key in self._unacknowledged

    def reset(self) -> None:
        self._unsent, self._unacknowledged, self._acks, self.new_lsas = {}, {}, [], {}

    def sleep(self) -> None:
        """Whatever is unacknowledged may have been in flight as the link set."""
        owed = {key: entry for key, (entry, _) in self._unacknowledged.items()} | self._unsent
        self.reset()
        for key, entry in owed.items():
            self._miss(key, entry)

    def wake(self) -> None:
        missed, self.new_lsas = self.new_lsas or {}, {}
        for key, entry in missed.items():
            self.queue(key, entry)

    def offer(self, key: LsaKey, entry: LsdbEntry, came_from_it: bool) -> bool:
        """A new instance has been installed (13 step 5c, 13.3 step 1). Returns whether it is owed."""
        neighbor, now = self._neighbor, self._router.timers.now
        if neighbor.state not in ADJACENT:
            if neighbor.state is NeighborState.SLEEPING:
                self._miss(key, entry)
            return False
        self._unsent.pop(key, None)
        self._unacknowledged.pop(key, None)
        if (
            neighbor.exchange.requests and neighbor.exchange.already_has(key, entry.lsa.header)
        ) or came_from_it:
            return False
        if neighbor.interface.multicast:  # It goes to all at once, and only a retransmission to this one.
            self._unacknowledged[key] = (entry, now)
            self._retransmit_timer.start_by(now + neighbor.retransmit_s)
        else:
            self.queue(key, entry)
        return True

    def queue(self, key: LsaKey, entry: LsdbEntry) -> None:
        self._unsent[key] = entry
        if self._send_timer.when == math.inf:
            now = self._router.timers.now
            is_busy = 0 <= now - self._last_sent < _QUIET_S
            self._wait_s = min(max(2 * self._wait_s, PACING_S), _MAX_PACING_S) if is_busy else 0.0
            self._send_timer.start_by(now + self._wait_s)

    def send(self, entries: Iterable[LsdbEntry]) -> None:
        for update in updates(self._neighbor.interface, entries):
            self._neighbor.send(update)

    def receive_update(self, update: LinkStateUpdate) -> None:
        neighbor = self._neighbor
        for lsa in update.lsas:
            header = lsa.header
            database = neighbor.interface.database_for(header.type)
            if neighbor.state not in ADJACENT:
                return
            held = database.entries.get(header[1:4]) if database else None
            is_copy = held and held.lsa.body == lsa.body and held.lsa.header[4:] == header[4:]  # Most are.
            if database is None or not (is_copy or lsa.checksum_holds):
                self._router.log.drop(
                    "malformed_lsa", f"an LSA from {neighbor}: its checksum or scope is wrong"
                )
            else:
                self._receive(database, lsa, held)

    def receive_acknowledgment(self, packet: LinkStateAck) -> None:
        """13.7."""
        now = self._router.timers.now
        for header in packet.headers:
            sent = self._unacknowledged.get(key := header[1:4])
            if sent and compare(header, sent[0].header(now)) == 0:
                del self._unacknowledged[key]

    def _receive(self, database: Lsdb, lsa: Lsa, held: LsdbEntry | None) -> None:
        """13, steps 4 to 8."""
        neighbor, header, now = self._neighbor, lsa.header, self._router.timers.now
        key = header.key
        if held is None and header.is_max_age and not database.is_synchronising():
            self._acknowledge(header)
        elif held is None or (order := compare(header, held.header(now))) > 0:
            self._accept(database, lsa, held)
        elif key in neighbor.exchange.requests:
            neighbor.fire(NeighborEvent.BAD_LS_REQ, "it sent an LSA older than the one that it described")
        elif order == 0:
            self._unsent.pop(key, None)
            if not self._unacknowledged.pop(key, None):
                self._acknowledge(header)
            elif neighbor.interface.multicast:
                neighbor.interface.multicast.acknowledge(header, neighbor, is_implied=True)
        elif held.is_flushed and held.lsa.header.sequence == MAX_SEQUENCE:
            pass  # The sequence is wrapping, and the flush must finish first.
        elif not 0 <= now - held.sent_back < MIN_LS_ARRIVAL_S:
            held.sent_back = now
            self.send([held])

    def _accept(self, database: Lsdb, lsa: Lsa, held: LsdbEntry | None) -> None:
        """13, step 5."""
        neighbor, router, key = self._neighbor, self._router, lsa.header.key
        now = router.timers.now
        # Not in space, where a withdrawal that closely follows a renewal must not wait for retransmission.
        if held and held.flooded_to_us and not neighbor.link and 0 <= now - held.installed < MIN_LS_ARRIVAL_S:
            return
        # One of ours must be seen to be outbid.
        fits = (held and key[2] == router.id and database.own.says(key)) or database.room.admits(
            lsa.header, held.lsa.header if held else None, neighbor
        )
        try:
            entry = LsdbEntry.of(lsa, now) if fits else None
        except Malformed as error:
            router.log.drop("malformed_lsa", f"an LSA from {neighbor}: {error}")
            entry = None
        if entry is None or (held is None and entry.lapses <= now):
            self._acknowledge(lsa.header)
            neighbor.exchange.forget(key)
            return
        entry.flooded_to_us = key not in neighbor.exchange.requests
        database.install(entry, neighbor)
        if neighbor.interface.multicast:
            neighbor.interface.multicast.acknowledge(lsa.header, neighbor, is_implied=False)
        else:
            self._acknowledge(lsa.header)
        if key[0] == lsas.GRACE and (restarting := neighbor.interface.neighbors.get(key[2])):
            restarting.grace.receive(entry)
        elif lsa.header.router == router.id:
            database.own.received(lsa)
        elif neighbor.link:
            router.space_routers.read(entry, neighbor)
            if key[:2] == (lsas.SPACE_ROUTER, router.id) and (
                link := neighbor.interface.area.links().get(key[2])
            ):
                link.hear_outages(entry.content.outages if isinstance(entry.content, SpaceLinkLsa) else ())
            elif isinstance(entry.content, MembershipLsa):
                am_lsa.follow(router, lsa.header.router, entry.content)

    def _miss(self, key: LsaKey, entry: LsdbEntry) -> None:
        if self.new_lsas is not None:
            self.new_lsas[key] = entry
            if len(self.new_lsas) > self._router.routing.lsas_threshold:
                self.new_lsas = None

    def _send_queued(self) -> None:
        now, pacer = self._router.timers.now, self._neighbor.pacer
        if pacer.free_at > now:
            # They wait here, where a newer instance can replace them and retransmission has not begun.
            self._send_timer.start(pacer.free_at)
            return
        burst = list(islice(self._unsent.items(), _SLOW_BURST_LSAS if pacer.is_slow else BURST_LSAS))
        for key, entry in burst:
            del self._unsent[key]
            self._unacknowledged[key] = (entry, now)
        self.send(entry for _, entry in burst)
        if burst:
            self._last_sent = now
            self._retransmit_timer.start_by(now + self._neighbor.retransmit_s)
        if self._unsent:
            self._send_timer.start(now + PACING_S)

    def _retransmit(self) -> None:
        """13.6. The list is in the order of sending."""
        now, interval_s = self._router.timers.now, self._neighbor.retransmit_s
        for key, (entry, sent) in list(self._unacknowledged.items()):
            if sent <= now < sent + interval_s:
                self._retransmit_timer.start(sent + interval_s)
                return
            del self._unacknowledged[key]
            self._router.log.counters["lsas_retransmitted"] += 1
            self._neighbor.greeter.doubt(self._neighbor)
            self.queue(key, entry)

    def _acknowledge(self, header: Header) -> None:
        self._acks.append(header)
        self._ack_timer.start_by(self._router.timers.now + ACK_DELAY_S)

    def _send_acks(self) -> None:
        acks, self._acks = self._acks, []
        for packet in acknowledgments(self._neighbor.interface, acks):
            self._neighbor.send(packet)


def updates(interface: Interface, entries: Iterable[LsdbEntry]) -> Iterator[LinkStateUpdate]:
    """As few as fit the MTU. An LSA too large for one goes alone, and IP fragments it."""
    now, room = interface.router.timers.now, interface.room - 4
    batch: list[Lsa] = []
    size = 0
    for entry in entries:
        if batch and size + entry.lsa.header.length > room:
            yield LinkStateUpdate(tuple(batch))
            batch, size = [], 0
        batch.append(entry.for_sending(now))
        size += entry.lsa.header.length
    if batch:
        yield LinkStateUpdate(tuple(batch))


def acknowledgments(interface: Interface, headers: list[Header]) -> Iterator[LinkStateAck]:
    most = interface.room // lsas.HEADER.size
    return (LinkStateAck(tuple(headers[first : first + most])) for first in range(0, len(headers), most))
