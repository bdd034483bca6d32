"""Which TCPCL sessions to open, keep and use."""

from collections.abc import Callable
from contextlib import suppress
from itertools import count

import cbor2
import msgspec

from spaceospf.dtn.cla.base import ClaPeer, Induct, Outduct, Transfer
from spaceospf.dtn.cla.tcpcl.session import Session
from spaceospf.dtn.context import ClaAddress, Close, Connect, Context
from spaceospf.dtn.forwarding.contact_plan import ContactPlanManager
from spaceospf.dtn.wire import cbor, tcpcl
from spaceospf.dtn.wire.eid import Eid, NodeId
from spaceospf.model.errors import InputError, Malformed
from spaceospf.model.timers import StrictTimer, Timer
from spaceospf.routing.cgr.opportunistic import DiscoveredContact

MAX_SESSIONS = 256

_PIECE_S, _MIN_PIECE_BYTES, _MAX_PIECE_BYTES = 0.05, 1024, 1 << 18
_SETTLE_S = 0.1
_LOG_ENTRIES_SENT, _MAX_LOG_BYTES = 128, 60000


class TcpLayer:
    """A shell calls `accept`, `receive`, `set_congested` and `closed`. `refresh` has the plan taken up anew."""

    def __init__(
        self, context: Context, intake: Induct, plan: ContactPlanManager, refresh: Callable[[], None]
    ) -> None:
        self._context, self._intake, self._plan, self._refresh = context, intake, plan, refresh
        self._streams = count(1)
        self._sessions: dict[int, Session] = {}
        self._usable: dict[Session, str] = {}
        self._callers: dict[Session, TcpDuct] = {}
        self.ducts: dict[str, TcpDuct] = {}

    def accept(self, source: ClaAddress) -> int:
        stream = next(self._streams)
        if sum(not session.is_active for session in self._sessions.values()) < MAX_SESSIONS:
            self._sessions[stream] = Session(self._context, self, self._intake, stream, source, 0)
        else:
            self._context.log.drop("tcpcl_busy", f"a call from {source}: {MAX_SESSIONS} sessions are open")
            self._context.orders.append(Close(stream))
        return stream

    def receive(self, stream: int, data: bytes) -> None:
        if session := self._sessions.get(stream):
            session.receive(data)

    def set_congested(self, stream: int, is_congested: bool) -> None:
        if session := self._sessions.get(stream):
            session.is_congested = is_congested
            self.ready(session)

    def closed(self, stream: int, why: str) -> None:
        if session := self._sessions.get(stream):
            session.close(why)

    def drop_sessions(self, why: str) -> None:
        for session in list(self._sessions.values()):
            session.terminate(tcpcl.UNKNOWN, 0.0)
            session.close(why)

    def duct(self, link: ClaPeer) -> "TcpDuct":
        self.ducts[link.peer.node] = duct = TcpDuct(self._context, self, link)
        return duct

    def call(self, duct: "TcpDuct", place: ClaAddress, version: int) -> Session:
        stream = next(self._streams)
        self._context.orders.append(Connect(stream, place))
        self._sessions[stream] = session = Session(self._context, self, self._intake, stream, place, version)
        self._callers[session] = duct
        return session

    def session_with(self, node: str) -> Session | None:
        return next(
            (session for session, far in self._usable.items() if far == node and not session.is_ending), None
        )

    def contact_log(self) -> bytes:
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
        held = sum(session.incoming.held_bytes for session in self._sessions.values() if session.incoming)
        return held + size <= 2 * self._context.config.largest_bundle

    def established(self, session: Session) -> None:
        self._context.count("tcpcl_sessions")
        if session.theirs and session.theirs.acks:
            self._use(session)
        else:
            # pyd3tn reads the contact header with one call, and fails if a bundle comes with it.
            Timer(self._context.timers, lambda: self._use(session)).start(self._context.now + _SETTLE_S)

    def ready(self, session: Session) -> None:
        if duct := self.ducts.get(self._usable.get(session, "")):
            duct.link.wake()

    def ended(self, session: Session, why: str) -> None:
        del self._sessions[session.stream]
        node, caller = self._usable.pop(session, None), self._callers.pop(session, None)
        if duct := caller or self.ducts.get(node or ""):
            duct.session_ended(session, bool(node), why)
        if node and node not in self._usable.values() and self._plan.parted(node):
            self._refresh()

    def _use(self, session: Session) -> None:
        """A name in a session proves nothing, so one that a known peer has is believed only from its address."""
        if session.is_closed or not session.theirs:
            return
        caller = self._callers.get(session)
        node = caller.link.peer.node if caller else session.node
        if caller and session.node[:1].isdigit() == node[:1].isdigit() and session.node not in ("", node):
            session.terminate(tcpcl.CONTACT_FAILURE, 0.0)
            session.close(f"{session.place} is {Eid.of_node(session.node)}")
            return
        self._refresh()
        peer = self._plan.current.peers.get(node)
        is_expected = (
            peer and peer.protocol == "tcp" and (peer.place is None or peer.place.host == session.place.host)
        )
        if node and (is_expected or (peer is None and self._plan.may_discover(node))):
            self._usable[session] = node
            if self._plan.may_discover(node):
                self._plan.met(node)
            if self._context.config.discover and session.theirs.contact_log:
                self._learn(session.theirs.contact_log)
            self._refresh()
            self.ducts[node].session_began()

    def _learn(self, log: bytes) -> None:
        with suppress(Malformed, InputError, msgspec.ValidationError):
            entries = msgspec.convert(cbor.read_whole(log), list[tuple[str, str, int, int, int]])
            self._plan.learn(
                [
                    DiscoveredContact(
                        str(NodeId.parse(a)), str(NodeId.parse(b)), start / 1e3, end / 1e3, volume
                    )
                    for a, b, start, end, volume in entries
                    if 0 <= start < end <= self._context.now * 1e3 and volume > 0
                ]
            )


class TcpDuct(Outduct):
    """Calls when there is something to send. A peer that fails, or is to be discovered, is called until it answers."""

    def __init__(self, context: Context, layer: TcpLayer, link: ClaPeer) -> None:
        self._context, self._layer, self.link = context, layer, link
        self._version, self._failures = link.peer.version, 0
        self._session: Session | None = None
        self._calling: Session | None = None
        self._is_resting = False
        self._alarm = StrictTimer(context.timers, self._rested)
        if link.peer.is_discovered:
            self._alarm.set(context.now)

    @property
    def largest(self) -> int:
        return self._session.theirs.transfer_mru if self._session and self._session.theirs else 0

    @property
    def is_acknowledged(self) -> bool:
        return bool(self._session and self._session.theirs and self._session.theirs.acks)

    @property
    def unsent_bytes(self) -> int:
        return self._session.outgoing.unsent_bytes if self._session and self._session.outgoing else 0

    def prepare(self) -> bool:
        if self._session is None or (self._session.is_ending and not self.unsent_bytes):
            self._session = self._layer.session_with(self.link.peer.node)
        session = self._session
        if session is None and not self._is_resting:
            self._call()
        is_open = session is not None and not (session.is_ending or session.is_congested)
        return bool(is_open and session and session.outgoing and session.outgoing.has_room)

    def start(self, transfer: Transfer) -> None:
        assert self._session and self._session.outgoing
        self._session.outgoing.start(transfer)

    def emit(self) -> int:
        session, contact = self._session, self.link.contact
        if not (session and session.outgoing and contact) or session.is_congested:
            return 0
        piece = contact.rate / 8 * _PIECE_S * self._context.timers.stretch
        return session.outgoing.emit(int(min(max(piece, _MIN_PIECE_BYTES), _MAX_PIECE_BYTES)))

    def link_closed(self) -> None:
        """The link will drop frames without a word, so the session ends with the contact."""
        if self.link.peer.is_discovered:
            return
        grace_s = self._context.retry_s + 2 * self.link.peer.sending.delay_at(self._context.now)
        for session in {self._session, self._calling}:
            if session:
                session.terminate(tcpcl.UNKNOWN, grace_s)
        self._failures = 0
        self.link.set_trouble(None)

    def close(self) -> None:
        self._alarm.stop()
        if self._layer.ducts.get(self.link.peer.node) is self:
            del self._layer.ducts[self.link.peer.node]
        for session in {self._session, self._calling}:
            if session:
                session.terminate(tcpcl.UNKNOWN, self._context.retry_s)

    def session_began(self) -> None:
        if self._failures:
            self._context.log.info(f"{Eid.of_node(self.link.peer.node)} answers again")
        self._failures = 0
        self.link.set_trouble(None)
        self.link.wake()

    def session_ended(self, session: Session, was_usable: bool, why: str) -> None:
        self._session = None if session is self._session else self._session
        self._calling = None if session is self._calling else self._calling
        peer = self.link.peer
        if self._layer.ducts.get(peer.node) is not self:
            return
        if session.offered == 3:
            self._version = 3
            self._call()
            return
        if session.offered:
            self._version = peer.version
        self._is_resting = True
        self._alarm.set(self._context.now + self._context.backoff_s(self._failures))
        self.link.wake()
        has_failed = not (was_usable and session.outgoing and session.outgoing.is_idle)
        if (
            has_failed
            and (self.link.contact or peer.is_discovered)
            and not self._layer.session_with(peer.node)
        ):
            if not peer.is_discovered:
                if not self._failures:
                    self._context.log.warning(f"{Eid.of_node(peer.node)} cannot be reached: {why}")
                self.link.set_trouble(why)
            self._failures += 1

    def _rested(self) -> None:
        self._is_resting = False
        self.link.wake()
        if self._failures or self.link.peer.is_discovered:
            self._call()

    def _call(self) -> None:
        peer = self.link.peer
        if self._layer.session_with(peer.node):
            self.session_began()
        elif peer.place and self._calling is None and (self.link.contact or peer.is_discovered):
            self._calling = self._layer.call(self, peer.place, self._version)
