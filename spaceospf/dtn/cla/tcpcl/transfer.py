"""The bundles that a TCPCL session is sending and receiving (RFC 9174 5.2, RFC 7242 5.2 to 5.4)."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import count

from spaceospf.dtn.cla.base import Induct, Outcome, Transfer
from spaceospf.dtn.wire import tcpcl
from spaceospf.dtn.wire.tcpcl import END, START, Ack, Init, Message, Refuse, Segment
from spaceospf.model.errors import Malformed

_MAX_UNANSWERED, _MAX_UNANSWERED_BYTES = 1024, 16 << 20
_MAX_OWED = 65536
_SMALL_PIECE_BYTES = 512
"""Less than this is not kept by itself, where it would take several times its size."""

_OUTCOMES = {
    tcpcl.COMPLETED: Outcome.ACKNOWLEDGED,
    tcpcl.NO_RESOURCES: Outcome.FULL,
    tcpcl.SESSION_TERMINATING: Outcome.LOST,
}
_REASONS = {Outcome.FULL: tcpcl.NO_RESOURCES, Outcome.REJECTED: tcpcl.NOT_ACCEPTABLE}


class Outgoing:
    """`write` takes a message, if any, and the data that follows it.

    A peer that does not acknowledge gets each bundle as one segment, since some know no other kind.
    """

    def __init__(self, version: int, theirs: Init, write: Callable[[Message | None, bytes], None]) -> None:
        self._version, self._theirs, self._write = version, theirs, write
        self._numbers = count()
        self._current: Transfer | None = None
        self._number = self._offset = self._unanswered_bytes = 0
        self._unanswered: dict[int, Transfer] = {}
        # Version 3 does not number its transfers, and answers each segment in turn.
        self._segments: deque[tuple[int, int]] = deque()

    @property
    def unsent_bytes(self) -> int:
        return len(self._current.data) - self._offset if self._current else 0

    @property
    def is_within_segment(self) -> bool:
        return bool(self._current and self._offset and not self._theirs.acks)

    @property
    def is_idle(self) -> bool:
        return not self._unanswered

    @property
    def has_room(self) -> bool:
        is_free = self._current is None and len(self._unanswered) < _MAX_UNANSWERED
        return is_free and self._unanswered_bytes < _MAX_UNANSWERED_BYTES

    def start(self, transfer: Transfer) -> None:
        self._current, self._number, self._offset = transfer, next(self._numbers), 0
        self._unanswered[self._number] = transfer
        self._unanswered_bytes += len(transfer.data)

    def emit(self, most: int) -> int:
        if self._current is None:
            return 0
        whole, start = self._current.data, self._offset
        data = whole[start : start + min(most, self._theirs.segment_mru)]
        self._offset += len(data)
        flags = START * (not start) | END * (self._offset == len(whole))
        if self._theirs.acks:
            self._write(Segment(flags, self._number, len(data), None if flags & END else len(whole)), data)
            if self._version == 3:
                self._segments.append((self._number, self._offset))
        else:
            self._write(None if start else Segment(START | END, 0, len(whole)), data)
        if flags & END:
            self._current = None
            if not self._theirs.acks:
                self._finish(self._number, Outcome.SENT)
        return len(data)

    def receive(self, answer: Ack | Refuse) -> bool:
        """Returns whether it is about a transfer that we began."""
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
                # A wrong guess would credit each later acknowledgement to the bundle before its own.
                raise Malformed("a refusal could be of either of two bundles")
            if isinstance(answer, Ack) and answer.length > length:
                raise Malformed("an acknowledgement is for more than was sent")
            # ION also acknowledges within a segment.
            if isinstance(answer, Refuse) or answer.length == length:
                self._segments.popleft()
        if transfer := self._unanswered.get(number):
            if isinstance(answer, Refuse):
                self._finish(number, _OUTCOMES.get(answer.reason, Outcome.REJECTED))
            elif answer.length == len(transfer.data) and transfer is not self._current:
                self._finish(number, Outcome.ACKNOWLEDGED)
        return number <= self._number

    def fail(self) -> None:
        for number in list(self._unanswered):
            self._finish(number, Outcome.LOST)

    def _finish(self, number: int, outcome: Outcome) -> None:
        transfer = self._unanswered.pop(number)
        self._unanswered_bytes -= len(transfer.data)
        if transfer is self._current:
            self._current = None
        transfer.finish(outcome)


@dataclass(slots=True)
class _Owed:
    """The answer to one segment. That to a bundle's last is None until the bundle is on disk."""

    message: Ack | Refuse | None


class Incoming:
    """Answers go to `reply` in the order of their segments. `has_memory` says whether more bytes may be held."""

    def __init__(
        self,
        intake: Induct,
        sender: str,
        largest: int,
        can_refuse: bool,
        has_memory: Callable[[int], bool],
        reply: Callable[[Ack | Refuse], None],
    ) -> None:
        self._intake, self._sender, self._largest, self._can_refuse = intake, sender, largest, can_refuse
        self._has_memory, self._reply = has_memory, reply
        self.expected = self.held_bytes = 0
        self._segment: Segment | None = None
        self._first: Segment | None = None
        self._refusal: int | None = None
        self._pieces: list[bytes] = []
        self._owed: deque[_Owed] = deque()

    @property
    def is_idle(self) -> bool:
        return not self._owed and (self._first is None or self._refusal is not None)

    def begin(self, segment: Segment, is_ending: bool) -> None:
        """`expected` bytes of data must then go to `add`."""
        if segment.flags & START:
            self._first, self._refusal, self._pieces, self.held_bytes = segment, None, [], 0
            if is_ending or not segment.is_understood:
                self._refusal = tcpcl.SESSION_TERMINATING if is_ending else tcpcl.EXTENSION_FAILURE
        if self._first is None or self._first.transfer != segment.transfer:
            raise Malformed("a segment continues a transfer that has not begun")
        if len(self._owed) > _MAX_OWED:
            raise Malformed("it sends faster than it can be answered")
        if self._refusal is None:
            self._refusal = self._objection(self._first, segment)
        if self._refusal is None:
            self.held_bytes += segment.length
        else:
            self._pieces, self.held_bytes = [], 0
            self._owe(Refuse(self._refusal, segment.transfer))
        self._segment, self.expected = segment, segment.length
        if not segment.length:
            self.add(b"")

    def add(self, data: bytes) -> None:
        segment = self._segment
        assert segment
        self.expected -= len(data)
        if self._refusal is None:
            if self._pieces and len(self._pieces[-1]) < _SMALL_PIECE_BYTES:
                self._pieces[-1] += data
            else:
                self._pieces.append(data)
            if not self.expected:
                self._complete(segment)
        if not self.expected and segment.flags & END:
            self._first = None

    def fail(self) -> None:
        """The session is over, but may stay in memory for long."""
        self._pieces, self.held_bytes, self._refusal = [], 0, tcpcl.SESSION_TERMINATING

    def _objection(self, first: Segment, segment: Segment) -> int | None:
        size = self.held_bytes + segment.length
        total = size if first.total is None else first.total
        if total > self._largest or size > total or (segment.flags & END and size != total):
            return tcpcl.NOT_ACCEPTABLE
        # A bundle in one segment is read regardless: it may be a repeat, or a signal that frees the store.
        has_room = segment.flags & (START | END) == START | END or self._intake.has_room(total)
        return None if has_room and self._has_memory(segment.length) else tcpcl.NO_RESOURCES

    def _complete(self, segment: Segment) -> None:
        ack = Ack(segment.flags, segment.transfer, self.held_bytes)
        if not segment.flags & END:
            self._owe(ack)
            return
        data, self._pieces, self.held_bytes, self._first = b"".join(self._pieces), [], 0, None
        self._intake.receive(data, self._sender, partial(self._answer, self._owe(None), ack))

    def _answer(self, owed: _Owed, ack: Ack, outcome: Outcome) -> None:
        # A peer with no word for refusal can only be hung up on, and would then send a bad bundle for ever.
        is_refused = outcome is Outcome.FULL or (outcome is Outcome.REJECTED and self._can_refuse)
        owed.message = Refuse(_REASONS[outcome], ack.transfer) if is_refused else ack
        self._pay()

    def _owe(self, message: Ack | Refuse | None) -> _Owed:
        self._owed.append(owed := _Owed(message))
        self._pay()
        return owed

    def _pay(self) -> None:
        while self._owed and (message := self._owed[0].message):
            self._owed.popleft()
            self._reply(message)
