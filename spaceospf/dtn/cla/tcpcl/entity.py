"""The TCPCL entity, which decides which sessions to open, keep and use."""

import math
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from itertools import count

import cbor2
import msgspec

from spaceospf.dtn.actions import ClaAddress, Close, Connect, IoAction
from spaceospf.dtn.cla.base import ClaPeer, Induct
from spaceospf.dtn.cla.tcpcl.outduct import TcpclOutduct
from spaceospf.dtn.cla.tcpcl.session import Session
from spaceospf.dtn.cla.tcpcl.tls import TlsPolicy
from spaceospf.dtn.config import UNLIMITED_BPS, DtnConfig
from spaceospf.dtn.contact_plan import ContactPlanManager, Peer
from spaceospf.dtn.retry import RetryPolicy
from spaceospf.dtn.tls.credentials import tls_warnings
from spaceospf.dtn.wire import cbor, tcpcl
from spaceospf.dtn.wire.eid import Eid, NodeId
from spaceospf.model.errors import InputError, Malformed
from spaceospf.model.events import EventLog
from spaceospf.model.time import LAST_INSTANT
from spaceospf.model.timers import Timer, Timers
from spaceospf.routing.cgr.opportunistic import DiscoveredContact

MAX_SESSIONS = 256

_SETTLE_S = 0.1
_MAX_DOUBLINGS = 3
_LOG_ENTRIES_SENT, _MAX_LOG_BYTES = 128, 60000


class TcpclEntity:
    """Owns all TCPCL sessions. The driver's events arrive at `accept`, `receive`, `set_congested` and `closed`.

    A session can start or end a discovered contact, so the entity calls `update_plan` when one opens or closes.
    """

    def __init__(
        self,
        config: DtnConfig,
        timers: Timers,
        log: EventLog,
        retry: RetryPolicy,
        actions: list[IoAction],
        induct: Induct,
        plan: ContactPlanManager,
        update_plan: Callable[[], None],
    ) -> None:
        self._config, self._timers, self._log = config, timers, log
        self._retry, self._actions = retry, actions
        self._induct, self._plan, self._update_plan = induct, plan, update_plan
        self._streams = count(1)
        self._sessions: dict[int, Session] = {}
        self._usable: dict[Session, str] = {}
        self._initiators: dict[Session, TcpclOutduct] = {}
        self.outducts: dict[str, TcpclOutduct] = {}
        self.reconnect_at: dict[ClaAddress | None, float] = {}
        """When the reconnection delay of the peer at an address ends. It outlasts contacts and outducts."""
        self._stalls: Counter[str] = Counter()
        """How many sessions in a row each neighbor has lost by making no progress."""
        self.is_reading, self._paused_at = True, timers.now
        self.tls = TlsPolicy(None)
        self.reload_tls(config)

    def reload_tls(self, config: DtnConfig) -> None:
        """Use new credentials for later sessions. Those that are open end only if a CA is no longer trusted."""
        old, self.tls = self.tls.credentials, TlsPolicy(config.tls)
        for warning in tls_warnings(config, self._timers.now):
            self._log.warning(warning)
        secured = [session for session in self._sessions.values() if session.uses_tls]
        self.tls.authenticated.update(*(_names(session) for session in secured if session.peer_init))
        if old and self.tls.credentials and old.authorities - self.tls.credentials.authorities:
            for session in secured:
                session.terminate(tcpcl.UNKNOWN, 0.0)
                session.close("a CA is no longer trusted")

    def addresses_changed(self, node: str) -> None:
        """Reconsider the sessions that a peer opened before its host name led to their address."""
        for session in list(self._sessions.values()):
            if session.node == node and not session.is_active and session not in self._usable:
                self._use(session)

    def accept(self, source: ClaAddress) -> int:
        stream = next(self._streams)
        inbound = [session for session in self._sessions.values() if not session.is_active]
        if len(inbound) < MAX_SESSIONS or self._make_room(inbound):
            self._open(stream, source, 0, "")
        else:
            self._log.drop("tcpcl_busy", f"a connection from {source}: {MAX_SESSIONS} sessions are open")
            self._actions.append(Close(stream))
        return stream

    def receive(self, stream: int, data: bytes) -> None:
        if session := self._sessions.get(stream):
            session.receive(data)

    def set_congested(self, stream: int, is_congested: bool) -> None:
        if session := self._sessions.get(stream):
            session.set_congested(is_congested)
            self.ready(session)

    def set_undelivered(self, stream: int, size: int) -> None:
        if session := self._sessions.get(stream):
            session.set_undelivered(size)

    def set_reading(self, is_reading: bool) -> None:
        if self.is_reading and not is_reading:
            self._paused_at = self._timers.now
        elif is_reading and not self.is_reading:
            for session in self._sessions.values():
                session.reading_resumed(max(0.0, self._timers.now - self._paused_at))
        self.is_reading = is_reading

    def closed(self, stream: int, why: str) -> None:
        if session := self._sessions.get(stream):
            session.connection_lost(why)

    def drop_sessions(self, why: str) -> None:
        for session in list(self._sessions.values()):
            session.terminate(tcpcl.UNKNOWN, 0.0)
            session.close(why)

    def make_outduct(self, link: ClaPeer) -> TcpclOutduct:
        self.outducts[link.peer.node] = outduct = TcpclOutduct(
            self._timers, self._log, self._retry, self, link
        )
        return outduct

    def connect(self, outduct: TcpclOutduct, address: ClaAddress, version: int) -> Session:
        stream = next(self._streams)
        self._actions.append(Connect(stream, address))
        node = outduct.link.peer.node
        session = self._open(stream, address, 4 if self.tls.is_required(node) else version, node)
        self._initiators[session] = outduct
        return session

    def session_with(self, node: str) -> Session | None:
        return next(
            (session for session, far in self._usable.items() if far == node and not session.is_ending), None
        )

    def contact_log(self) -> bytes:
        """Encode the latest discovered contacts, to be sent to a peer when a session starts."""
        entries = [
            [
                str(Eid.of_node(e.source)),
                str(Eid.of_node(e.destination)),
                round(e.start * 1e3),
                round(e.end * 1e3),
                round(e.volume),
            ]
            for e in self._plan.log.entries[-_LOG_ENTRIES_SENT:]
        ]
        while len(data := cbor2.dumps(entries)) > _MAX_LOG_BYTES:
            del entries[0]
        return data if entries else b""

    def has_memory(self, size: int) -> bool:
        """Whether the sessions together may buffer `size` more bytes of incomplete bundles."""
        buffered = sum(
            session.incoming.buffered_bytes for session in self._sessions.values() if session.incoming
        )
        return buffered + size <= 2 * self._config.max_memory_bytes

    def timeout_and_rate(self, session: Session) -> tuple[float, float]:
        """The time doubles for a neighbor that has run out of it before, in case it is only slower than we expect."""
        node, now = session.intended or session.node, self._timers.now
        base_s = self._timers.values.tcpcl_progress_timeout_s + self._retry.interval_s
        base_s *= 1 << min(self._stalls[node], _MAX_DOUBLINGS)
        if (outduct := self.outducts.get(node)) is None:
            return base_s, UNLIMITED_BPS
        contact, delay_s = outduct.link.contact, outduct.link.peer.tx_schedule.delay_at(now)
        return base_s + 2 * delay_s, (contact and contact.rate) or UNLIMITED_BPS

    def established(self, session: Session) -> None:
        self._log.count("tcpcl_sessions")
        if session.uses_tls:
            self._log.count("tls_sessions")
            self.tls.authenticated |= _names(session)
            for other in [each for each in self._sessions.values() if each.peer_init and not each.uses_tls]:
                if refusal := self.tls.refusal_of_claim(*_names(other)):
                    other.refuse(refusal)
        if session.peer_init and session.peer_init.acks:
            self._use(session)
        else:
            # pyd3tn reads the contact header in one call, and fails if a bundle arrives together with it.
            Timer(self._timers, lambda: self._use(session)).start(self._timers.now + _SETTLE_S)

    def ready(self, session: Session) -> None:
        if outduct := self.outducts.get(self._usable.get(session, "")):
            outduct.link.wake()

    def ended(self, session: Session, why: str) -> None:
        del self._sessions[session.stream]
        node, initiator = self._usable.pop(session, None), self._initiators.pop(session, None)
        peer = initiator.link.peer if initiator else self._plan.current.peers.get(session.node)
        if node and session.has_stalled:
            self._stalls = Counter({each: n for each, n in self._stalls.items() if each in self.outducts})
            self._stalls[node] += 1
        elif node and session.outgoing and session.outgoing.has_acknowledged:
            del self._stalls[node]
        if session.termination and peer and (initiator or _is_from(session, peer)):
            self._delay_reconnection(peer, session.termination.delay_s)
        if outduct := initiator or self.outducts.get(node or ""):
            outduct.session_ended(session, bool(node), why)
        if node and node not in self._usable.values() and self._plan.contact_ended(node):
            self._update_plan()

    def _open(self, stream: int, address: ClaAddress, version: int, intended: str) -> Session:
        parts = (self._config, self._timers, self._log, self._actions, self, self._induct)
        self._sessions[stream] = session = Session(*parts, stream, address, version, intended)
        return session

    def _make_room(self, inbound: list[Session]) -> bool:
        """With TLS, close the oldest caller that has not authenticated, so that it cannot keep out one that would.

        A caller that has not even set up its session goes first.
        """
        unproven = [session for session in inbound if not (session.uses_tls and session.peer_init)]
        if not (self.tls.credentials and unproven):
            return False
        oldest = min(unproven, key=lambda session: session.peer_init is not None)
        why = f"{MAX_SESSIONS} sessions are open, and it has not authenticated"
        self._log.drop("tcpcl_busy", f"the connection from {oldest.address}: {why}")
        oldest.terminate(tcpcl.BUSY, 0.0)
        oldest.close(why)
        return True

    def _delay_reconnection(self, peer: Peer, delay_s: float) -> None:
        if delay_s and peer.address:
            until = self._timers.now + delay_s * self._timers.values.interval_unit_s
            self.reconnect_at[peer.address] = until if until < LAST_INSTANT else math.inf
            name = Eid.of_node(peer.node)
            if until < LAST_INSTANT:
                self._log.info(f"{name} asked for a reconnection delay of {delay_s:.0f} s")
            else:
                self._log.warning(
                    f"{name} asked us never to reconnect; let it connect to us, or restart this daemon"
                )

    def _use(self, session: Session) -> None:
        """Start to send over an established session, if its peer is acceptable.

        Without TLS the node ID is not authenticated, so that of a known peer is believed only from the peer's address.
        """
        if session.is_closed or not session.peer_init:
            return
        initiator = self._initiators.get(session)
        node = initiator.link.peer.node if initiator else session.node
        if initiator and session.node[:1].isdigit() == node[:1].isdigit() and session.node not in ("", node):
            session.terminate(tcpcl.CONTACT_FAILURE, 0.0)
            session.close(f"{session.address} is {Eid.of_node(session.node)}")
            return
        self._update_plan()
        peer = self._plan.current.peers.get(node)
        if node and (_is_from(session, peer) if peer else self._plan.may_discover(node)):
            if peer and self.reconnect_at.get(peer.address) == math.inf:
                del self.reconnect_at[peer.address]
            self._usable[session] = node
            if self._plan.may_discover(node):
                self._plan.contact_started(node)
            if self._config.discover and session.peer_init.contact_log:
                self._learn(session.peer_init.contact_log)
            self._update_plan()
            self.outducts[node].session_began()

    def _learn(self, log: bytes) -> None:
        with suppress(Malformed, InputError, msgspec.ValidationError):
            entries = msgspec.convert(cbor.read_whole(log), list[tuple[str, str, int, int, int]])
            self._plan.learn(
                [
                    DiscoveredContact(
                        str(NodeId.parse(a)), str(NodeId.parse(b)), start / 1e3, end / 1e3, volume
                    )
                    for a, b, start, end, volume in entries
                    if 0 <= start < end <= self._timers.now * 1e3 and volume > 0
                ]
            )


def _is_from(session: Session, peer: Peer) -> bool:
    is_authenticated = session.uses_tls and session.peer_init is not None
    return peer.protocol == "tcp" and (
        is_authenticated or peer.address is None or peer.is_at(session.address.host)
    )


def _names(session: Session) -> set[str]:
    """Return the nodes that a session stands for. They differ if a node has IDs in two schemes."""
    return {session.node, session.intended} - {""}
