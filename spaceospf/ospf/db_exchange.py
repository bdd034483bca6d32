"""Database exchange with one neighbor (RFC 2328 10.6 to 10.9)."""

from __future__ import annotations

from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING

from spaceospf.model.ids import dotted
from spaceospf.model.timers import Timer
from spaceospf.ospf.fsm import ADJACENT, NeighborEvent, NeighborState
from spaceospf.ospf.wire import lsa as lsas
from spaceospf.ospf.wire.lsa import Header, LsaKey, compare
from spaceospf.ospf.wire.packets import INIT, MASTER, MORE, OPTION_L, DatabaseDescription, LinkStateRequest

if TYPE_CHECKING:
    from spaceospf.ospf.neighbor import Neighbor

MAX_REQUESTS = 300_000

_OPENING = INIT | MORE | MASTER
_DESCRIPTION_BYTES = 12
_REQUEST_BYTES = 12
_RETRANSMISSIONS_AWAITED = 10


class Exchange:
    """`requests` is the Link state request list: what the neighbor has that is newer than ours."""

    def __init__(self, neighbor: Neighbor) -> None:
        self._neighbor, self._router = neighbor, neighbor.router
        self._is_master = True
        self._sequence = int(self._router.timers.now)
        self._summary: dict[LsaKey, None] = {}
        self._sent: DatabaseDescription | None = None
        self._received: tuple[int, int, int] | None = None
        self.requests: dict[LsaKey, Header] = {}
        self._asked: set[LsaKey] = set()
        self._describe_timer = Timer(self._router.timers, self._send_description)
        self._master_timer = Timer(self._router.timers, self._give_up_on_master)
        self._request_timer = Timer(self._router.timers, self._send_request)

    def reset(self) -> None:
        self._summary, self._sent, self._received, self.requests, self._asked = {}, None, None, {}, set()
        for timer in (self._describe_timer, self._master_timer, self._request_timer):
            timer.stop()

    def start(self) -> None:
        """On entering ExStart, claim to be master. On a directed link, save the round trips and send it all."""
        self._router.log.counters["exchanges"] += 1
        if self._neighbor.config.directed:
            for database in self._neighbor.interface.databases:
                for key, entry in database.entries.items():
                    self._neighbor.flooding.queue(key, entry)
            self._neighbor.fire(
                NeighborEvent.PUSHED, f"all {self._neighbor.flooding.backlog} LSAs are on their way"
            )
            return
        self._is_master = True
        self._sequence = (self._sequence + 1) & 0xFFFFFFFF
        self._describe(_OPENING, ())

    def receive_description(self, packet: DatabaseDescription) -> None:
        """10.6."""
        neighbor = self._neighbor
        if packet.mtu > neighbor.interface.mtu:
            why = f"its MTU is {packet.mtu} and ours {neighbor.interface.mtu}"
            self._router.log.drop("mtu_mismatch", f"a Database Description from {neighbor}: {why}")
            neighbor.fire(NeighborEvent.SEQ_NUMBER_MISMATCH, why)
            return
        neighbor.hears_us("it began the database exchange")
        if neighbor.state in ADJACENT:
            if (packet.flags, packet.options & ~OPTION_L, packet.sequence) == self._received:
                if not self._is_master:
                    self._send_description()
            elif fault := self._fault_in(packet):
                neighbor.fire(NeighborEvent.SEQ_NUMBER_MISMATCH, fault)
            else:
                self._accept(packet)
                return
        # This may be the packet that caused the mismatch; taking it now saves a retransmission.
        if neighbor.state is NeighborState.EXSTART and self._negotiate(packet):
            self._list_database()
            neighbor.fire(
                NeighborEvent.NEGOTIATION_DONE, "we are master" if self._is_master else "it is master"
            )
            self._accept(packet)

    def receive_request(self, packet: LinkStateRequest) -> None:
        """10.7. The answers are not retransmitted: the neighbor asks again."""
        entries = [self._neighbor.interface.entry(key) for key in dict.fromkeys(packet.keys)]
        if all(entries):
            self._neighbor.flooding.send(entry for entry in entries if entry)
        else:
            self._neighbor.fire(NeighborEvent.BAD_LS_REQ, "it asked for an LSA that we do not hold")

    def already_has(self, key: LsaKey, header: Header) -> bool:
        """Whether the neighbor described this instance or a newer one (13.3 step 1b)."""
        described = self.requests.get(key)
        if described is None:
            return False
        order = compare(header, described)
        if order >= 0:
            self.forget(key)
        return order <= 0

    def forget(self, key: LsaKey) -> None:
        if self.requests.pop(key, None):
            self._asked.discard(key)
            if not self._asked:
                self._request_timer.start(self._router.timers.now)

    def _negotiate(self, packet: DatabaseDescription) -> bool:
        higher = self._neighbor.id > self._router.id
        if higher and packet.flags == _OPENING and not packet.headers:
            self._is_master = False
            self._describe_timer.stop()
            return True
        return not higher and not packet.flags & (INIT | MASTER) and packet.sequence == self._sequence

    def _fault_in(self, packet: DatabaseDescription) -> str | None:
        expected = (self._sequence + (not self._is_master)) & 0xFFFFFFFF
        if packet.flags & INIT:
            return "it began a new database exchange"
        if self._neighbor.state is not NeighborState.EXCHANGE:
            return "it described its database after the exchange was over"
        if bool(packet.flags & MASTER) == self._is_master:
            return "its master bit changed"
        if self._received and packet.options & ~OPTION_L != self._received[1]:
            return "its options changed"
        return (
            None if packet.sequence == expected else f"it sent DD sequence {packet.sequence}, not {expected}"
        )

    def _list_database(self) -> None:
        for database in self._neighbor.interface.databases:
            for key, entry in database.entries.items():
                if entry.is_flushed:
                    self._neighbor.flooding.queue(key, entry)
                else:
                    self._summary[key] = None

    def _accept(self, packet: DatabaseDescription) -> None:
        interface, now = self._neighbor.interface, self._router.timers.now
        self._received = (packet.flags, packet.options & ~OPTION_L, packet.sequence)
        for header in packet.headers:
            key, database = header.key, interface.database_for(header.type)
            held = database and database.entries.get(key)
            order = compare(header, held.header(now)) if held else 1
            if database and order > 0 and len(self.requests) >= MAX_REQUESTS:
                why = f"{MAX_REQUESTS:,} are to be fetched already"
                self._router.log.drop(
                    "requests_full", f"an LSA that {dotted(self._neighbor.id)} described: {why}"
                )
            elif database and order > 0:
                self.requests[key] = header
            if order >= 0:
                self._summary.pop(key, None)  # It has no use for our header (RFC 5243).

        if not self._is_master:
            self._sequence = packet.sequence
            self._describe_next()
        done = self._sent is not None and not (packet.flags | self._sent.flags) & MORE
        if self._is_master:
            self._sequence = (self._sequence + 1) & 0xFFFFFFFF
            if not done:
                self._describe_next()
        if done:
            self._describe_timer.stop()
            self._neighbor.fire(
                NeighborEvent.EXCHANGE_DONE, f"{len(self.requests)} LSAs remain to be fetched"
            )
        if not self._asked:
            self._send_request()

    def _describe_next(self) -> None:
        interface, now = self._neighbor.interface, self._router.timers.now
        most = (interface.room - _DESCRIPTION_BYTES) // lsas.HEADER.size
        keys = list(islice(self._summary, most))
        for key in keys:
            del self._summary[key]
        headers = tuple(entry.header(now) for entry in map(interface.entry, keys) if entry)
        self._describe(MASTER * self._is_master | MORE * bool(self._summary), headers)

    def _describe(self, flags: int, headers: tuple[Header, ...]) -> None:
        interface = self._neighbor.interface
        self._sent = DatabaseDescription(interface.options, interface.mtu, flags, self._sequence, headers)
        self._send_description()

    def _send_description(self) -> None:
        """10.8. Only the master retransmits."""
        if self._sent:
            self._neighbor.send(replace(self._sent, mtu=self._neighbor.interface.mtu))
        now, retransmit_s = self._router.timers.now, self._neighbor.retransmit_s
        if self._is_master:
            self._describe_timer.start(now + retransmit_s)
        else:
            self._master_timer.start(now + _RETRANSMISSIONS_AWAITED * retransmit_s)

    def _give_up_on_master(self) -> None:
        """If a late copy of its opening drew us in and our answer was lost, it knows of no exchange."""
        if self._neighbor.state is NeighborState.EXCHANGE and not self._is_master:
            self._neighbor.fire(NeighborEvent.SEQ_NUMBER_MISMATCH, "it has stopped describing its database")

    def _send_request(self) -> None:
        """10.9."""
        keys = tuple(islice(self.requests, self._neighbor.interface.room // _REQUEST_BYTES))
        self._asked = set(keys)
        if keys:
            self._neighbor.send(LinkStateRequest(keys))
            self._request_timer.start(self._router.timers.now + self._neighbor.retransmit_s)
        else:
            self._neighbor.fire(NeighborEvent.LOADING_DONE, "the databases are synchronised")
