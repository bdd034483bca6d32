"""One TCPCL session, of version 4 (RFC 9174) or 3 (RFC 7242). There is no TLS."""

import math
from contextlib import suppress
from typing import Protocol

from spaceospf.dtn.cla.base import Induct
from spaceospf.dtn.cla.tcpcl.transfer import Incoming, Outgoing
from spaceospf.dtn.context import ClaAddress, Close, Context, Write
from spaceospf.dtn.wire import tcpcl
from spaceospf.dtn.wire.eid import Eid, NodeId
from spaceospf.dtn.wire.sdnv import Cursor, CutShort
from spaceospf.dtn.wire.tcpcl import Ack, Init, Keepalive, Message, Refuse, Reject, Segment, Terminate
from spaceospf.model.errors import InputError, Malformed
from spaceospf.model.timers import Timer

_KEEPALIVE_S = 30
_OPENING_S = 10.0
_IDLE_S = 600.0
"""For a peer that wants no keepalives, and could otherwise keep its place for ever (RFC 9174 5.1.1)."""
_SEGMENT_MRU = 1 << 20
_MAX_UNREAD_BYTES = 4 << 20
"""Of answers written while the stream is congested. Bundles wait for it, but answers cannot."""


class Owner(Protocol):
    def contact_log(self) -> bytes: ...

    def has_memory(self, size: int) -> bool: ...

    def established(self, session: "Session") -> None: ...

    def ready(self, session: "Session") -> None:
        """It may be able to take more."""

    def ended(self, session: "Session", why: str) -> None: ...


class Session:
    """`version` is 0 on the passive side until the peer has spoken. `offered` is a version that a peer wants instead.

    `node` is the peer's, or empty if it gives none. `outgoing` and `incoming` are set once it is established.
    """

    def __init__(
        self, context: Context, owner: Owner, intake: Induct, stream: int, place: ClaAddress, version: int
    ) -> None:
        self._context, self._owner, self._intake = context, owner, intake
        self.stream, self.place, self.version, self.is_active = stream, place, version, bool(version)
        self.node, self.offered = "", 0
        self.theirs: Init | None = None
        self.outgoing: Outgoing | None = None
        self.incoming: Incoming | None = None
        self.is_congested = self.is_closed = False
        self._has_header = self._peer_has_terminated = False
        self._buffer, self._unread_bytes = b"", 0
        self._heard = self._spoke = context.now
        self._ends_at = math.inf
        self._timer = Timer(context.timers, self._keep_up)
        self._keep_up()
        if version:
            self._greet()

    @property
    def is_ending(self) -> bool:
        return self._ends_at < math.inf

    def receive(self, data: bytes) -> None:
        self._heard = self._context.now
        data, offset = self._buffer + data, 0
        try:
            while offset < len(data) and not self.is_closed:
                cursor = Cursor(data, offset)
                if self.incoming and self.incoming.expected:
                    self.incoming.add(cursor.take(min(self.incoming.expected, len(data) - offset)))
                else:
                    self._read(cursor)
                offset = cursor.offset
                if self.is_congested and self._unread_bytes > _MAX_UNREAD_BYTES:
                    raise Malformed("it does not read our answers")
        except CutShort:
            pass
        except Malformed as error:
            if isinstance(error, tcpcl.UnknownType):
                self._say(Reject(tcpcl.TYPE_UNKNOWN, error.type))
            self._context.log.drop("tcpcl_malformed", f"a session with {self.place}: {error}")
            self.close(str(error))
        self._buffer = data[offset:]
        self._close_if_done()

    def terminate(self, reason: int, grace_s: float) -> None:
        """Begin no more transfers, and close when those in hand are answered, or after `grace_s`."""
        if not self.is_ending:
            self._say(Terminate(reason))
        self._ends_at = min(self._ends_at, self._context.now + grace_s)
        self._timer.start_by(self._ends_at)

    def close(self, why: str) -> None:
        if not self.is_closed:
            self.is_closed = True
            self._timer.stop()
            self._context.orders.append(Close(self.stream))
            self._owner.ended(self, why)
            if self.outgoing and self.incoming:
                self.outgoing.fail()
                self.incoming.fail()

    def _read(self, cursor: Cursor) -> None:
        if self._has_header:
            self._handle(tcpcl.read_v3(cursor) if self.version == 3 else tcpcl.read_v4(cursor))
            return
        version = tcpcl.read_contact_header(cursor)
        if self.is_active and version != self.version:
            self.offered = version
            self.close(f"it speaks version {version}")
            return
        init = tcpcl.read_init_v3(cursor) if version == 3 else None
        self._has_header, self.version = True, version if version == 3 else 4
        if not self.is_active:
            self._greet()
        if version not in (3, 4):
            self._refuse_session(tcpcl.VERSION_MISMATCH, f"it speaks version {version}")
        elif init:
            self._establish(init)
        elif self.is_active:
            self._say(self._ours())

    def _handle(self, message: Message) -> None:
        match message:
            case Keepalive():
                pass
            case Terminate():
                self._hear_termination(message)
            case Reject():
                self._context.log.drop("tcpcl_rejected", f"a message, which {self.place} rejected: {message}")
            case Init() if self.theirs:
                self._say(Reject(tcpcl.UNEXPECTED, tcpcl.INIT))
            case Init() if not (message.is_understood and message.segment_mru and message.transfer_mru):
                self._refuse_session(tcpcl.CONTACT_FAILURE, "it asks for what we cannot do")
            case Init():
                if not self.is_active:
                    self._say(self._ours())
                self._establish(message)
            case Segment() if self.incoming:
                self.incoming.begin(message, self.is_ending)
            case Ack() | Refuse() if self.outgoing:
                if not self.outgoing.receive(message):
                    self._say(
                        Reject(tcpcl.UNEXPECTED, tcpcl.ACK if isinstance(message, Ack) else tcpcl.REFUSE)
                    )
                self._owner.ready(self)
            case _:
                raise Malformed("it began a transfer before the session")

    def _ours(self) -> Init:
        node, largest = str(Eid.of_node(self._context.node)), self._context.config.largest_bundle
        return Init(_KEEPALIVE_S, node, _SEGMENT_MRU, largest, contact_log=self._owner.contact_log())

    def _greet(self) -> None:
        self._write(
            None,
            tcpcl.contact_header(self.version)
            + (tcpcl.encode_v3(self._ours()) if self.version == 3 else b""),
        )

    def _establish(self, theirs: Init) -> None:
        self.theirs = theirs
        with suppress(InputError):
            self.node = str(NodeId.parse(theirs.node))
        largest = self._context.config.largest_bundle
        self.outgoing = Outgoing(self.version, theirs, self._write)
        self.incoming = Incoming(
            self._intake, self.node, largest, theirs.refusal, self._owner.has_memory, self._reply
        )
        self._keep_up()
        self._owner.established(self)

    def _reply(self, message: Ack | Refuse) -> None:
        assert self.theirs
        if isinstance(message, Refuse) and not self.theirs.refusal:
            self._refuse_session(tcpcl.BUSY, "we cannot take its bundle")
        elif self.theirs.acks:
            self._say(message)
        self._close_if_done()

    def _hear_termination(self, message: Terminate) -> None:
        self._peer_has_terminated = True
        if self.version == 3:
            self.close("it ended the session")
        elif not self.is_ending:
            self._say(message._replace(is_reply=True))
            self._ends_at = self._context.now + _OPENING_S * self._context.timers.stretch
            self._timer.start_by(self._ends_at)

    def _close_if_done(self) -> None:
        if self._peer_has_terminated and all(
            each is None or each.is_idle for each in (self.outgoing, self.incoming)
        ):
            self.close("it ended the session")

    def _refuse_session(self, reason: int, why: str) -> None:
        self.terminate(reason, 0.0)
        self.close(why)

    def _keep_up(self) -> None:
        """Keepalives, and the limits on opening, on silence and on ending."""
        now, stretch = self._context.now, self._context.timers.stretch
        interval_s = (
            (min(self.theirs.keepalive_s, _KEEPALIVE_S) or math.inf) * stretch if self.theirs else math.inf
        )
        silence_s = min(2 * interval_s, _IDLE_S * stretch) if self.theirs else _OPENING_S * stretch
        if interval_s == math.inf and self.theirs and not self.theirs.acks:  # It has no cause to speak.
            self._heard = max(self._heard, self._spoke)
        if now >= self._ends_at:
            self.close("the session was ended")
        elif now >= self._heard + silence_s:
            self._refuse_session(
                tcpcl.IDLE_TIMEOUT, "it has fallen silent" if self.theirs else "it does not answer"
            )
        else:
            if now >= self._spoke + interval_s:
                self._say(Keepalive())
                self._spoke = now
            self._timer.start(min(self._spoke + interval_s, self._heard + silence_s, self._ends_at))

    def _say(self, message: Message) -> None:
        if self._has_header and not (self.outgoing and self.outgoing.is_within_segment):
            self._write(message, b"")

    def _write(self, message: Message | None, data: bytes) -> None:
        head = (
            b""
            if message is None
            else tcpcl.encode_v3(message)
            if self.version == 3
            else tcpcl.encode_v4(message)
        )
        if not self.is_closed and (head or data):
            self._spoke = self._context.now
            self._unread_bytes = self._unread_bytes + len(head) if self.is_congested else 0
            self._context.orders.append(Write(self.stream, head + data))
