"""One TCPCL session, of version 4 (RFC 9174) or version 3 (RFC 7242)."""

import math
from contextlib import suppress
from typing import Protocol

from spaceospf.dtn.actions import ClaAddress, Close, IoAction, Write
from spaceospf.dtn.cla.base import Induct, Outcome
from spaceospf.dtn.cla.tcpcl.progress import ProgressWatch
from spaceospf.dtn.cla.tcpcl.tls import Refusal, TlsConnection, TlsPolicy
from spaceospf.dtn.cla.tcpcl.transfer import IncomingTransfers, OutgoingTransfers
from spaceospf.dtn.config import DtnConfig
from spaceospf.dtn.wire import tcpcl
from spaceospf.dtn.wire.eid import Eid, NodeId
from spaceospf.dtn.wire.sdnv import Cursor, Truncated
from spaceospf.dtn.wire.tcpcl import Ack, Init, Keepalive, Message, Refuse, Reject, Segment, Terminate
from spaceospf.model.errors import InputError, Malformed
from spaceospf.model.events import EventLog
from spaceospf.model.timers import Timer, Timers

_KEEPALIVE_S = 30
_SEGMENT_MRU = 1 << 20
_MAX_UNREAD_BYTES = 4 << 20
"""The limit on replies written to a congested stream. Bundles can wait for the stream, but replies cannot."""


class SessionOwner(Protocol):
    """The part of the TCPCL entity that a session reports its events to."""

    tls: TlsPolicy
    is_reading: bool

    def contact_log(self) -> bytes: ...

    def has_memory(self, size: int) -> bool: ...

    def timeout_and_rate(self, session: "Session") -> tuple[float, float]:
        """Return the least time that the peer has to make progress, and the rate of the link to it."""

    def established(self, session: "Session") -> None: ...

    def ready(self, session: "Session") -> None:
        """The session may now be able to accept another transfer."""

    def ended(self, session: "Session", why: str) -> None: ...


class Session:
    """Parses the peer's messages, answers them, and runs the session's timers.

    On the passive side, `version` is 0 until the peer's contact header arrives. `offered_version` is set if the
    peer answers with another version. `node` is the peer's node ID, or is empty if it gives none. `outgoing` and
    `incoming` are set once the session is established, and `termination` once the peer has ended it.
    `intended` is the node that the active side means to reach.
    """

    def __init__(
        self,
        config: DtnConfig,
        timers: Timers,
        log: EventLog,
        actions: list[IoAction],
        owner: SessionOwner,
        induct: Induct,
        stream: int,
        address: ClaAddress,
        version: int,
        intended: str = "",
    ) -> None:
        self._config, self._timers, self._log, self._actions = config, timers, log, actions
        self._owner, self._induct = owner, induct
        self.stream, self.address, self.version, self.is_active = stream, address, version, bool(version)
        self.node, self.offered_version, self.intended = "", 0, intended
        self.peer_init: Init | None = None
        self.outgoing: OutgoingTransfers | None = None
        self.incoming: IncomingTransfers | None = None
        self.is_congested = self.is_closed = self.has_stalled = False
        self.termination: Terminate | None = None
        self._tls: TlsConnection | None = None
        self._watch: ProgressWatch | None = None
        self._has_header = self._owes_shutdown = self._peer_can_tls = False
        self._buffer, self._unread_bytes = b"", 0
        self._last_received = self._last_sent = timers.now
        self._ends_at = math.inf
        self._timer = Timer(timers, self._check_timeouts, self._clock_stepped)
        self._check_timeouts()
        if version:
            self._send_contact_header()

    @property
    def is_ending(self) -> bool:
        return self._ends_at < math.inf

    @property
    def uses_tls(self) -> bool:
        """An established session that uses TLS has authenticated its `node`."""
        return self._tls is not None

    @property
    def was_refused(self) -> bool:
        """Whether the peer ended the session for a reason such as being busy, before it had accepted any bundle."""
        reason = self.termination.reason if self.termination else tcpcl.UNKNOWN
        has_accepted = self.outgoing and self.outgoing.has_acknowledged
        return reason not in (tcpcl.UNKNOWN, tcpcl.IDLE_TIMEOUT) and not has_accepted

    def receive(self, data: bytes) -> None:
        self._last_received = self._timers.now
        try:
            if not self._has_header:
                data = self._receive_contact_header(data)
            # Whatever follows the contact header passes through TLS, even if it arrived together with the header.
            if self._has_header and not self.is_closed:
                self._receive_messages(self._decrypt(self._tls, data) if self._tls else data)
        except Refusal as refusal:
            self.refuse(refusal)
        except Malformed as error:
            if isinstance(error, tcpcl.UnknownType):
                self._send_message(Reject(tcpcl.TYPE_UNKNOWN, error.type))
            self._log.drop("tcpcl_malformed", f"a session with {self.address}: {error}")
            self.close(str(error))
        self._close_if_done()
        if self._tls and self._tls.has_peer_closed:
            self.close("it closed the connection")

    def set_congested(self, is_congested: bool) -> None:
        self.is_congested = is_congested
        if self._watch:
            self._watch.set_congested(is_congested)

    def set_undelivered(self, size: int) -> None:
        if self._watch:
            self._watch.set_undelivered(size)

    def reading_resumed(self, paused_s: float) -> None:
        """The peer's silence does not count for the time in which this node was not reading."""
        self._last_received = min(self._last_received + paused_s, self._timers.now)
        self._timer.start_by(self._timers.now)

    def refuse(self, refusal: Refusal) -> None:
        """End a session that cannot be secured. Each kind of refusal has its own counter, and so its own log line."""
        who = f"{Eid.of_node(node)} at " if (node := self.intended) else ""
        text = f"no session with {who}{self.address}: {refusal}"
        self._log.count_and_warn(f"tls_refused_{refusal.kind}", text)
        self._refuse_session(refusal.reason, str(refusal))

    def connection_lost(self, why: str) -> None:
        if self._tls and self._tls.nodes is None:
            self.refuse(Refusal("handshake", f"the TLS handshake did not finish: {why}"))
        else:
            self.close(why)

    def terminate(self, reason: int, grace_s: float) -> None:
        """Start no more transfers, and close once those in progress are answered, or after `grace_s`."""
        if not self.is_ending:
            self._send_message(Terminate(reason))
        self._end_within(grace_s)

    def close(self, why: str) -> None:
        if not self.is_closed:
            if self._owes_shutdown:
                self._send_message(Terminate())
            if self._tls:
                self._tls.close()
                self._transmit(self._tls.take_output())
            self.is_closed = True
            self._timer.stop()
            if self._watch:
                self._watch.stop()
            self._actions.append(Close(self.stream))
            self._owner.ended(self, why)
            if self.outgoing and self.incoming:
                self.outgoing.fail(Outcome.UNANSWERED if self.has_stalled else Outcome.LOST)
                self.incoming.fail()

    def _end_within(self, grace_s: float) -> None:
        self._ends_at = min(self._ends_at, self._timers.now + grace_s)
        self._timer.start_by(self._ends_at)
        # In version 3, only acknowledgments and refusals may follow a SHUTDOWN (RFC 7242 3).
        if self.version == 3 and self.outgoing:
            self.outgoing.interrupt()

    def _receive_contact_header(self, data: bytes) -> bytes:
        """Buffer data until the contact header is complete, and then return what follows it."""
        self._buffer += data
        cursor = Cursor(self._buffer)
        try:
            self._read_contact_header(cursor)
        except Truncated:
            return b""
        rest, self._buffer = self._buffer[cursor.offset :], b""
        return rest

    def _read_contact_header(self, cursor: Cursor) -> None:
        """Negotiate the version and the use of TLS (RFC 9174 4.3)."""
        version, self._peer_can_tls = tcpcl.read_contact_header(cursor)
        policy = self._owner.tls
        if not self._peer_can_tls and (refusal := policy.refusal_of_plain(self.intended, version)):
            self._has_header, self.version = version == 4 or not self.is_active, 4
            if not self.is_active:
                self._send_contact_header()
            raise refusal
        if self.is_active and version != self.version:
            self.offered_version = version
            if version == 3:
                with suppress(Malformed):
                    tcpcl.read_init_v3(cursor)
                    if isinstance(message := tcpcl.read_v3(cursor), Terminate):
                        self.termination = message
            self.close(f"it uses TCPCL version {version}" + (", with TLS" if self._peer_can_tls else ""))
            return
        init = tcpcl.read_init_v3(cursor) if version == 3 else None
        self._has_header, self.version = True, version if version == 3 else 4
        if not self.is_active:
            self._send_contact_header()
        if version not in (3, 4):
            self._refuse_session(tcpcl.VERSION_MISMATCH, f"it uses TCPCL version {version}")
        elif init:
            self._establish(init)
        elif self._peer_can_tls and policy.credentials:
            name = self.address.host.rstrip(".") if self.address.is_name else None
            self._tls = TlsConnection(policy.credentials, self.is_active, name)
        elif self.is_active:
            self._send_message(self._local_init())

    def _decrypt(self, tls: TlsConnection, data: bytes) -> bytes:
        was_open, plaintext = tls.is_open, tls.decrypt(data)
        self._transmit(tls.take_output())
        if self.is_active and tls.is_open and not was_open:
            tls.check_node(self.intended, "we called")
            self._send_message(self._local_init())
        return plaintext

    def _receive_messages(self, data: bytes) -> None:
        data, offset = self._buffer + data, 0
        with suppress(Truncated):
            while offset < len(data) and not self.is_closed:
                cursor = Cursor(data, offset)
                if self.incoming and self._watch and self.incoming.expected:
                    self._watch.received_data(size := min(self.incoming.expected, len(data) - offset))
                    self.incoming.add(cursor.take(size))
                else:
                    self._handle(tcpcl.read_v3(cursor) if self.version == 3 else tcpcl.read_v4(cursor))
                offset = cursor.offset
                if self.is_congested and self._unread_bytes > _MAX_UNREAD_BYTES:
                    raise Malformed("it does not read our replies")
        self._buffer = data[offset:]

    def _handle(self, message: Message) -> None:
        match message:
            case Keepalive():
                pass
            case Terminate():
                self._receive_termination(message)
            case Reject():
                self._log.drop("tcpcl_rejected", f"a message, which {self.address} rejected: {message}")
            case Init() if self.peer_init:
                self._send_message(Reject(tcpcl.UNEXPECTED, tcpcl.INIT))
            case Init() if not (message.is_understood and message.segment_mru and message.transfer_mru):
                self._refuse_session(tcpcl.CONTACT_FAILURE, "its session parameters are not supported")
            case Init():
                self._establish(message)
            case Segment() if self.incoming:
                self.incoming.begin(message, self.is_ending)
            case Ack() | Refuse() if self.outgoing:
                if not self.outgoing.receive(message):
                    self._send_message(
                        Reject(tcpcl.UNEXPECTED, tcpcl.ACK if isinstance(message, Ack) else tcpcl.REFUSE)
                    )
                self._owner.ready(self)
            case _:
                raise Malformed("it began a transfer before the session")

    def _local_init(self) -> Init:
        node, largest = str(Eid.of_node(self._config.node)), self._config.max_bundle_bytes
        return Init(_KEEPALIVE_S, node, _SEGMENT_MRU, largest, contact_log=self._owner.contact_log())

    def _send_contact_header(self) -> None:
        self._write(
            None,
            tcpcl.contact_header(self.version, bool(self._owner.tls.credentials))
            + (tcpcl.encode_v3(self._local_init()) if self.version == 3 else b""),
        )

    def _establish(self, peer_init: Init) -> None:
        """Authenticate the peer's node ID, and only then answer its SESS_INIT (RFC 9174 4.4.4.3)."""
        with suppress(InputError):
            self.node = str(NodeId.parse(peer_init.node))
        if self._tls:
            self._tls.check_node(self.node, "it claims to be")
        elif refusal := self._owner.tls.refusal_of_claim(self.node, self.intended):
            raise refusal
        if self.version == 4 and not self.is_active:
            self._send_message(self._local_init())
        self.peer_init = peer_init
        largest = self._config.max_bundle_bytes
        self.outgoing = OutgoingTransfers(self.version, peer_init, self._write)
        self.incoming = IncomingTransfers(
            self._induct, self.node, largest, peer_init.refusal, self._owner.has_memory, self._reply
        )
        self._watch = ProgressWatch(
            self._timers,
            self.outgoing,
            peer_init.acks,
            lambda: self._owner.timeout_and_rate(self),
            lambda: self._owner.is_reading,
            self._stalled,
        )
        self._check_timeouts()
        self._owner.established(self)

    def _stalled(self, waited_s: float) -> None:
        self.has_stalled = True
        verb = "read" if self.is_congested else "acknowledged"
        why = f"it has {verb} nothing for {waited_s:.0f} s"
        self._log.count_and_warn("tcpcl_stalled", f"ended the session with {self.address}: {why}")
        self._refuse_session(tcpcl.IDLE_TIMEOUT, why)

    def _reply(self, message: Ack | Refuse) -> None:
        assert self.peer_init
        if isinstance(message, Refuse) and not self.peer_init.refusal:
            self._refuse_session(tcpcl.BUSY, "its bundle cannot be accepted")
        elif self.peer_init.acks:
            self._send_message(message)
        self._close_if_done()

    def _receive_termination(self, message: Terminate) -> None:
        """Wait for the outstanding answers. In version 3 our reply comes after them (RFC 7242 6.1)."""
        self.termination = message
        if self.version == 3 and self.incoming and self.outgoing:
            self.incoming.fail()
            if self.outgoing.is_within_segment:
                self.close("it ended the session")
                return
        if self.is_ending:
            return
        if self.version == 3:
            self._owes_shutdown = True
        else:
            self._send_message(message._replace(is_reply=True))
        self._end_within(self._timers.values.tcpcl_open_timeout_s)
        if message.reason == tcpcl.CONTACT_FAILURE and self._peer_can_tls and not self.peer_init:
            raise Refusal.by_peer(self.uses_tls)

    def _close_if_done(self) -> None:
        if self.termination and all(each is None or each.is_idle for each in (self.outgoing, self.incoming)):
            self.close("it is busy" if self.termination.reason == tcpcl.BUSY else "it ended the session")

    def _refuse_session(self, reason: int, why: str) -> None:
        self.terminate(reason, 0.0)
        self.close(why)

    def _clock_stepped(self, step_s: float) -> None:
        self._last_received += step_s
        self._last_sent += step_s
        self._ends_at += step_s

    def _check_timeouts(self) -> None:
        """Send a keepalive if one is due, and enforce the time limits on opening, on idleness and on termination."""
        now, values = self._timers.now, self._timers.values
        if self.peer_init:
            interval_s = (min(self.peer_init.keepalive_s, _KEEPALIVE_S) or math.inf) * values.interval_unit_s
            silence_s = min(2 * interval_s, values.tcpcl_idle_timeout_s)
        else:
            interval_s, silence_s = math.inf, values.tcpcl_open_timeout_s
        if not self._owner.is_reading:
            silence_s = math.inf
        # Without keepalives or acknowledgments the peer has no reason to send, so our own traffic counts.
        if interval_s == math.inf and self.peer_init and not self.peer_init.acks:
            self._last_received = max(self._last_received, self._last_sent)
        if now >= self._ends_at:
            self.close("the session was ended")
        elif now >= self._last_received + silence_s:
            self.terminate(tcpcl.IDLE_TIMEOUT, 0.0)
            self.connection_lost("it has been idle for too long" if self.peer_init else "it does not answer")
        else:
            if now >= self._last_sent + interval_s:
                self._send_message(Keepalive())
                self._last_sent = now
            self._timer.start(
                min(self._last_sent + interval_s, self._last_received + silence_s, self._ends_at)
            )

    def _send_message(self, message: Message) -> None:
        if self._has_header and not (self.outgoing and self.outgoing.is_within_segment):
            self._write(message, b"")

    def _write(self, message: Message | None, data: bytes) -> None:
        encode = tcpcl.encode_v3 if self.version == 3 else tcpcl.encode_v4
        head = b"" if message is None else encode(message)
        if not self.is_closed and (head or data):
            self._last_sent = self._timers.now
            self._unread_bytes = self._unread_bytes + len(head) if self.is_congested else 0
            if self._tls:
                self._tls.write(head + data)
            self._transmit(self._tls.take_output() if self._tls else head + data)

    def _transmit(self, data: bytes) -> None:
        if data:
            self._actions.append(Write(self.stream, data))
            if self._watch:
                self._watch.wrote(len(data))
