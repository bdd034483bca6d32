"""The transfers that a TCPCL session is sending and receiving (RFC 9174 5.2, RFC 7242 5.2 to 5.4)."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import count

from spaceospf.dtn.cla.base import MAX_BUFFERED_BYTES, Incoming, Induct, Outcome, Transfer
from spaceospf.dtn.wire import tcpcl
from spaceospf.dtn.wire.tcpcl import END, START, Ack, Init, Message, Refuse, Segment
from spaceospf.model.errors import Malformed

_MAX_UNANSWERED = 1024
_MAX_PENDING_REPLIES = 65536

_OUTCOMES = {
    tcpcl.COMPLETED: Outcome.ACKNOWLEDGED,
    tcpcl.NO_RESOURCES: Outcome.FULL,
    tcpcl.SESSION_TERMINATING: Outcome.LOST,
}
_REASONS = {
    Outcome.FULL: tcpcl.NO_RESOURCES,
    Outcome.POSTPONED: tcpcl.RETRANSMIT,
    Outcome.REJECTED: tcpcl.NOT_ACCEPTABLE,
}


class OutgoingTransfers:
    """Sends bundles as segments, and matches the peer's answers with them.

    `write` takes an optional message and the data that follows it. A peer that sends no acknowledgments gets each
    bundle as one segment, because some such peers support nothing else.

    `progress` grows whenever the peer acknowledges more or refuses a bundle. `unanswered_bytes` is the size of the
    bundles in progress, `completed_bytes` that of those that were acknowledged whole, and `refused_bytes` that of those
    that the peer had no room for.
    """

    def __init__(self, version: int, peer_init: Init, write: Callable[[Message | None, bytes], None]) -> None:
        self._version, self._peer_init, self._write = version, peer_init, write
        self._numbers = count()
        self._current: Transfer | None = None
        self._number = self._offset = self.unanswered_bytes = self.completed_bytes = self.progress = 0
        self.refused_bytes = 0
        self._acknowledged: dict[int, int] = {}
        self._unanswered: dict[int, Transfer] = {}
        self.has_acknowledged = False
        # Version 3 does not number its transfers, and answers the segments in order.
        self._segments: deque[tuple[int, int]] = deque()

    @property
    def unsent_bytes(self) -> int:
        return len(self._current.data) - self._offset if self._current else 0

    @property
    def unacknowledged_bytes(self) -> int:
        """How much has been sent that the peer has yet to acknowledge."""
        return self.unanswered_bytes - self.unsent_bytes - sum(self._acknowledged.values())

    @property
    def is_within_segment(self) -> bool:
        return bool(self._current and self._offset and not self._peer_init.acks)

    @property
    def is_idle(self) -> bool:
        return not self._unanswered

    @property
    def has_capacity(self) -> bool:
        return self._current is None and len(self._unanswered) < _MAX_UNANSWERED

    @property
    def current(self) -> Transfer | None:
        """The transfer that has more to send."""
        return self._current

    def start(self, transfer: Transfer) -> None:
        self._current, self._number, self._offset = transfer, next(self._numbers), 0
        self._unanswered[self._number] = transfer
        self.unanswered_bytes += len(transfer.data)

    def emit(self, limit: int) -> int:
        """Send the next piece of the current transfer, and return its size. Raises `Unreadable`."""
        if self._current is None:
            return 0
        whole, start = self._current.data, self._offset
        data = whole[start : start + min(limit, self._peer_init.segment_mru)]
        self._offset += len(data)
        flags = (0 if start else START) | (END if self._offset == len(whole) else 0)
        if self._peer_init.acks:
            self._write(Segment(flags, self._number, len(data), None if flags & END else len(whole)), data)
            if self._version == 3:
                self._segments.append((self._number, self._offset))
        else:
            self._write(None if start else Segment(START | END, 0, len(whole)), data)
        if flags & END:
            self._current = None
            if not self._peer_init.acks:
                self._finish(self._number, Outcome.SENT)
        return len(data)

    def receive(self, answer: Ack | Refuse) -> bool:
        """Process an acknowledgment or a refusal, and return whether this node started that transfer."""
        number = answer.transfer
        if self._version == 3:
            # A peer need not refuse each later segment of a bundle that it has refused.
            while isinstance(answer, Ack) and self._segments and self._segments[0][0] not in self._unanswered:
                self._segments.popleft()
            if not self._segments:
                return False
            number, length = self._segments[0]
            if (
                isinstance(answer, Refuse)
                and number not in self._unanswered
                and self._segments[-1][0] != number
            ):
                # A wrong guess would match each later acknowledgment with the wrong bundle.
                raise Malformed("a refusal could refer to either of two bundles")
            if isinstance(answer, Ack) and answer.length > length:
                raise Malformed("an acknowledgment is for more than was sent")
            # ION also acknowledges parts of a segment.
            if isinstance(answer, Refuse) or answer.length == length:
                self._segments.popleft()
        if transfer := self._unanswered.get(number):
            if isinstance(answer, Refuse):
                self._finish(number, _OUTCOMES.get(answer.reason, Outcome.REJECTED))
                self.progress += 1
            elif answer.length == len(transfer.data) and transfer is not self._current:
                self._finish(number, Outcome.ACKNOWLEDGED)
                self.progress += 1
            else:
                sent = self._offset if transfer is self._current else len(transfer.data)
                if self._acknowledged.get(number, 0) < answer.length <= sent:
                    self._acknowledged[number] = answer.length
                    self.progress += 1
        return number <= self._number

    def interrupt(self) -> None:
        """Send no more of the current transfer. A segment that is partly written cannot be interrupted."""
        if self._current and not self.is_within_segment:
            self._finish(self._number, Outcome.LOST)

    def fail(self, outcome: Outcome = Outcome.LOST) -> None:
        for number in list(self._unanswered):
            self._finish(number, outcome)

    def _finish(self, number: int, outcome: Outcome) -> None:
        transfer = self._unanswered.pop(number)
        self._acknowledged.pop(number, None)
        self.unanswered_bytes -= len(transfer.data)
        if outcome is Outcome.ACKNOWLEDGED:
            self.completed_bytes += len(transfer.data)
        elif outcome is Outcome.FULL:
            self.refused_bytes += len(transfer.data)
        if transfer is self._current:
            self._current = None
        self.has_acknowledged |= outcome is Outcome.ACKNOWLEDGED
        transfer.finish(outcome)


@dataclass(slots=True)
class _PendingReply:
    """The reply to one segment. For the last segment of a bundle, `message` is None until the bundle is on disk."""

    message: Ack | Refuse | None


class IncomingTransfers:
    """Passes the data of segments to the induct, and passes the replies to `reply` in the order of their segments.

    `has_memory` returns whether more bytes may be buffered.
    """

    def __init__(
        self,
        induct: Induct,
        sender: str,
        largest: int,
        can_refuse: bool,
        has_memory: Callable[[int], bool],
        reply: Callable[[Ack | Refuse], None],
    ) -> None:
        self._induct, self._sender, self._largest, self._can_refuse = induct, sender, largest, can_refuse
        self._has_memory, self._reply = has_memory, reply
        self.expected = self._size = 0
        self._segment: Segment | None = None
        self._first: Segment | None = None
        self._refusal: int | None = None
        self._bundle: Incoming | None = None
        self._pending: deque[_PendingReply] = deque()

    @property
    def buffered_bytes(self) -> int:
        """The memory that the incomplete bundle uses, with what the current segment will add to it."""
        return self._bundle.buffered_bytes + min(self.expected, MAX_BUFFERED_BYTES) if self._bundle else 0

    @property
    def is_idle(self) -> bool:
        return not self._pending and (self._first is None or self._refusal is not None)

    def begin(self, segment: Segment, is_ending: bool) -> None:
        """Process a segment's header. The caller must then pass `expected` bytes of data to `add`."""
        if segment.flags & START:
            self._drop_bundle()
            self._first, self._refusal, self._size = segment, None, 0
            if is_ending or not segment.is_understood:
                self._refusal = tcpcl.SESSION_TERMINATING if is_ending else tcpcl.EXTENSION_FAILURE
        if self._first is None or self._first.transfer != segment.transfer:
            raise Malformed("a segment continues a transfer that has not begun")
        if len(self._pending) > _MAX_PENDING_REPLIES:
            raise Malformed("it sends faster than it can be answered")
        if self._refusal is None:
            self._refusal = self._refusal_reason(self._first, segment)
        if self._refusal is None:
            self._bundle = self._bundle or self._induct.begin(self._sender)
            self._size += segment.length
        else:
            self._refuse(self._refusal, segment)
        self._segment, self.expected = segment, segment.length
        if not segment.length:
            self.add(b"")

    def add(self, data: bytes) -> None:
        segment = self._segment
        assert segment
        self.expected -= len(data)
        if bundle := self._bundle:
            if outcome := bundle.add(data):
                self._refuse(_REASONS[outcome], segment)
            elif not self.expected:
                self._complete(bundle, segment)
        if not self.expected and segment.flags & END:
            self._first = None

    def fail(self) -> None:
        """Drop the incomplete bundle, and free its buffers: the session object may stay in memory for a long time."""
        self._drop_bundle()
        self._refusal = tcpcl.SESSION_TERMINATING

    def _refuse(self, reason: int, segment: Segment) -> None:
        self._drop_bundle()
        self._refusal = reason
        self._queue_reply(Refuse(reason, segment.transfer))

    def _drop_bundle(self) -> None:
        if self._bundle:
            self._bundle.abort()
            self._bundle = None

    def _refusal_reason(self, first: Segment, segment: Segment) -> int | None:
        size = self._size + segment.length
        total = size if first.total is None else first.total
        if total > self._largest or size > total or (segment.flags & END and size != total):
            return tcpcl.NOT_ACCEPTABLE
        # A small bundle in one segment is read even if the store is full: it may be a duplicate, or a signal that frees
        # storage.
        is_small = segment.flags & (START | END) == START | END and total <= MAX_BUFFERED_BYTES
        counted = self._bundle.spooled_bytes if self._bundle else 0
        has_capacity = is_small or self._induct.has_capacity(total - counted)
        has_memory = self._has_memory(min(segment.length, MAX_BUFFERED_BYTES))
        return None if has_capacity and has_memory else tcpcl.NO_RESOURCES

    def _complete(self, bundle: Incoming, segment: Segment) -> None:
        ack = Ack(segment.flags, segment.transfer, self._size)
        if segment.flags & END:
            self._bundle = self._first = None
            bundle.finish(partial(self._answer, self._queue_reply(None), ack))
        else:
            self._queue_reply(ack)

    def _answer(self, pending: _PendingReply, ack: Ack, outcome: Outcome) -> None:
        # If the peer does not support refusal, the only way to refuse is to close the session. It would then send
        # an invalid bundle again for ever, so such a bundle is acknowledged.
        is_refused = outcome in _REASONS and (outcome is not Outcome.REJECTED or self._can_refuse)
        pending.message = Refuse(_REASONS[outcome], ack.transfer) if is_refused else ack
        self._flush_replies()

    def _queue_reply(self, message: Ack | Refuse | None) -> _PendingReply:
        self._pending.append(pending := _PendingReply(message))
        self._flush_replies()
        return pending

    def _flush_replies(self) -> None:
        while self._pending and (message := self._pending[0].message):
            self._pending.popleft()
            self._reply(message)
