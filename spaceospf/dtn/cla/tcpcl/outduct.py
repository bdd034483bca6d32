"""The outduct that connects to one neighbor, and sends to it over a TCPCL session."""

import math
from typing import Protocol

from spaceospf.dtn.actions import ClaAddress
from spaceospf.dtn.cla.base import MAX_BUFFERED_BYTES, ClaPeer, Outduct, Transfer
from spaceospf.dtn.cla.tcpcl.session import Session
from spaceospf.dtn.cla.tcpcl.window import SendWindow
from spaceospf.dtn.retry import RetryPolicy
from spaceospf.dtn.wire import tcpcl
from spaceospf.dtn.wire.eid import Eid
from spaceospf.dtn.wire.stored import Unreadable
from spaceospf.model.events import EventLog
from spaceospf.model.timers import StrictTimer, Timers

_MIN_PIECE_BYTES, _MAX_PIECE_BYTES = 1024, 1 << 18
_QUICK_RETRY_SHARE = 0.01
"""The share of the retry interval to wait after a session that carried large bundles and then broke."""


class SessionSource(Protocol):
    """The part of the TCPCL entity that an outduct uses."""

    outducts: dict[str, "TcpclOutduct"]
    reconnect_at: dict[ClaAddress | None, float]

    def connect(self, outduct: "TcpclOutduct", address: ClaAddress, version: int) -> Session: ...

    def session_with(self, node: str) -> Session | None: ...


class TcpclOutduct(Outduct):
    """Connects to a neighbor when there is something to send.

    If a connection fails, or the neighbor is to be discovered, it keeps connecting with back-off until it succeeds.
    `_refusals` counts the sessions in a row that the neighbor established and then refused.
    """

    def __init__(
        self, timers: Timers, log: EventLog, retry: RetryPolicy, entity: SessionSource, link: ClaPeer
    ) -> None:
        self._timers, self._log, self._retry = timers, log, retry
        self._entity, self.link = entity, link
        self._version, self._failures, self._refusals = link.peer.version, 0, 0
        self._session: Session | None = None
        self._connecting: Session | None = None
        self._is_backing_off = False
        self._window = SendWindow()
        self._timeout = StrictTimer(timers, self._backoff_ended)
        if link.peer.is_discovered:
            self._timeout.set(timers.now)

    @property
    def largest(self) -> int:
        return self._session.peer_init.transfer_mru if self._session and self._session.peer_init else 0

    def fragment_size(self, size: int, overhead: int) -> int:
        """ION speaks version 3, and reassembles many fragments badly, so that version gets none until it must."""
        is_version_4 = bool(self._session and self._session.version == 4)
        return min(self.largest, self._window.fragment_size(size, overhead, is_version_4))

    @property
    def is_acknowledged(self) -> bool:
        return bool(self._session and self._session.peer_init and self._session.peer_init.acks)

    @property
    def unsent_bytes(self) -> int:
        return self._session.outgoing.unsent_bytes if self._session and self._session.outgoing else 0

    def prepare(self) -> bool:
        if self._session is None or (self._session.is_ending and not self.unsent_bytes):
            self._session = self._entity.session_with(self.link.peer.node)
        session = self._session
        if session is None and not (self._wait_for_delay() or self._is_backing_off):
            self._connect()
        if not (session and session.outgoing) or session.is_ending or session.is_congested:
            return False
        outgoing = session.outgoing
        self._window.observe(session.stream, outgoing.completed_bytes, outgoing.refused_bytes)
        return outgoing.has_capacity and outgoing.unanswered_bytes < self._window.limit

    def start(self, transfer: Transfer) -> None:
        assert self._session and self._session.outgoing
        self._session.outgoing.start(transfer)

    def emit(self) -> int:
        session, contact = self._session, self.link.contact
        if not (session and session.outgoing and contact) or session.is_congested:
            return 0
        piece = contact.rate / 8 * self._timers.values.tcpcl_burst_s
        transfer = session.outgoing.current
        # TCPCL gives a sender no way to interrupt a transfer, except to close the session.
        if transfer and transfer.is_over and session.outgoing.unsent_bytes > MAX_BUFFERED_BYTES:
            self._interrupt(session)
            return 0
        try:
            return session.outgoing.emit(int(min(max(piece, _MIN_PIECE_BYTES), _MAX_PIECE_BYTES)))
        except Unreadable as error:
            assert transfer
            transfer.set_aside(error)
            self._interrupt(session)
            return 0

    def _interrupt(self, session: Session) -> None:
        session.terminate(tcpcl.UNKNOWN, 0.0)
        session.close("a bundle was deleted while it was being sent")

    def link_closed(self) -> None:
        """End the session with the contact, because the link will now drop frames silently."""
        if self.link.peer.is_discovered:
            return
        grace_s = self._retry.interval_s + 2 * self.link.peer.tx_schedule.delay_at(self._timers.now)
        for session in {self._session, self._connecting}:
            if session:
                session.terminate(tcpcl.UNKNOWN, grace_s)
        self._failures = self._refusals = 0
        self.link.set_unreachable(None)

    def close(self) -> None:
        self._timeout.stop()
        if self._entity.outducts.get(self.link.peer.node) is self:
            del self._entity.outducts[self.link.peer.node]
        for session in {self._session, self._connecting}:
            if session:
                session.terminate(tcpcl.UNKNOWN, self._retry.interval_s)

    def session_began(self) -> None:
        if self._failures and not self._refusals:
            self._log.info(f"{Eid.of_node(self.link.peer.node)} is reachable again")
        self._failures = 0
        self.link.set_unreachable(None)
        self.link.wake()

    def session_ended(self, session: Session, was_usable: bool, why: str) -> None:
        self._session = None if session is self._session else self._session
        self._connecting = None if session is self._connecting else self._connecting
        peer = self.link.peer
        if self._entity.outducts.get(peer.node) is not self:
            return
        if session.offered_version == 3:
            self._version = 3
            self._connect()
            return
        if session.offered_version:
            self._version = peer.version
        self._is_backing_off = True
        failures = max(self._failures, self._refusals)
        self._refusals = failures + 1 if session.was_refused else 0
        wait_s = self._retry.backoff_s(failures if self._refusals else self._failures)
        if was_usable and (sent := session.outgoing) and not session.is_ending:
            is_working = self._window.session_broke(
                sent.completed_bytes, sent.unanswered_bytes - sent.unsent_bytes
            )
            if is_working:
                wait_s *= _QUICK_RETRY_SHARE
        self._timeout.set(self._timers.now + wait_s)
        self.link.wake()
        has_failed = session.was_refused or not (was_usable and session.outgoing and session.outgoing.is_idle)
        if (
            has_failed
            and (self.link.contact or peer.is_discovered)
            and not self._entity.session_with(peer.node)
        ):
            if not peer.is_discovered:
                if not failures:
                    self._log.warning(f"{Eid.of_node(peer.node)} cannot be reached: {why}")
                self.link.set_unreachable(why)
            self._failures += 1
        self._wait_for_delay()

    def _wait_for_delay(self) -> bool:
        """Return whether a reconnection delay is running. Until it ends, bundles take other routes if they can."""
        peer = self.link.peer
        until = self._entity.reconnect_at.get(peer.address, -math.inf)
        if until <= self._timers.now or self._entity.session_with(peer.node):
            return False
        if not self._is_backing_off or until > self._timeout.when:
            self._timeout.set(until)
        self._is_backing_off = True
        if self.link.contact and not peer.is_discovered:
            self._failures = max(self._failures, 1)
            self.link.set_unreachable(
                "it asked us never to reconnect" if until == math.inf else "it asked for a reconnection delay"
            )
        return True

    def _backoff_ended(self) -> None:
        self._is_backing_off = False
        self.link.wake()
        if self._failures or self.link.peer.is_discovered:
            self._connect()

    def _connect(self) -> None:
        peer = self.link.peer
        if self._entity.session_with(peer.node):
            self.session_began()
        elif self._wait_for_delay():
            return
        elif peer.address and self._connecting is None and (self.link.contact or peer.is_discovered):
            self._connecting = self._entity.connect(self, peer.address, self._version)
