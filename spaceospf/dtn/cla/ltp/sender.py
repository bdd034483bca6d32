"""LTP blocks on their way out (RFC 5326 6.1, 6.7, 6.12, 6.13). A block is one bundle."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from spaceospf.dtn.cla.base import ClaPeer, Outcome, Outduct, Transfer
from spaceospf.dtn.cla.ltp.control import RETRANSMISSION_LIMIT, Control, Remote
from spaceospf.dtn.context import Context, Send
from spaceospf.dtn.wire import ltp
from spaceospf.dtn.wire.ltp import Data, Report, SessionId
from spaceospf.model.extents import Extent, Extents
from spaceospf.model.timers import StrictTimer

_DATAGRAM_BYTES = 1232
"""What fits in IPv6's least MTU."""
_MAX_SESSIONS, _MAX_BYTES = 8192, 256 << 20
_MAX_REPORTS = 4096


@dataclass(slots=True)
class _Run:
    """Segments that wait to be sent, and their bytes."""

    block: OutgoingBlock
    segments: Iterator[Data]
    size: int


class OutgoingBlock:
    """All red, or all green where the neighbor cannot answer."""

    def __init__(self, duct: LtpDuct, session: SessionId, transfer: Transfer, remote: Remote) -> None:
        self._duct, self.session, self.transfer, self.remote = duct, session, transfer, remote
        self._size, self._is_red = len(transfer.data), duct.is_acknowledged
        self._claimed = Extents()
        self._checkpoints: dict[int, Data] = {}
        self._reports: set[int] = set()
        self._serial = duct.context.random.randrange(1, 1 << 14)
        self._silences = 0
        self._alarm = StrictTimer(duct.context.timers, self._time_out)
        transfer.cancel = lambda: self._cancel(ltp.USER_CANCELED, Outcome.LOST)

    def first_run(self) -> _Run:
        return self._run([(0, self._size)], 0)

    def sent(self, segment: Data) -> None:
        self.transfer.is_stalled = False
        if segment.is_checkpoint:
            context = self._duct.context
            self._checkpoints[segment.checkpoint] = segment
            self._alarm.set(self._duct.link.peer.answer_due(context.now, context.backoff_s(self._silences)))
        elif segment.type == ltp.END_OF_GREEN_BLOCK:
            self.close(Outcome.SENT)

    def receive_report(self, report: Report) -> None:
        if report.serial in self._reports or report.upper > self._size:
            return
        self._reports.add(report.serial)
        self._checkpoints.pop(report.checkpoint, None)
        self._silences = 0
        # Within its bounds a report overrides earlier ones: the receiver may have restarted and lost what they claimed.
        outside = self._claimed.within(0, report.lower) + self._claimed.within(report.upper, self._size)
        self._claimed = Extents((*outside, *report.claims))
        if self._claimed.covers(0, self._size):
            self.close(Outcome.ACKNOWLEDGED)
        elif len(self._reports) > _MAX_REPORTS:
            self._cancel(ltp.RETRANSMISSION_LIMIT, Outcome.UNANSWERED)
        elif gaps := self._claimed.missing(report.lower, report.upper):
            self._duct.resend(self._run(gaps, report.serial))

    def close(self, outcome: Outcome) -> None:
        """The timers keep a stopped alarm until it was due, and the collector may never come to a cycle."""
        self._alarm.stop()
        self._duct.forget(self)
        del self._alarm
        self.transfer.data, self.transfer.cancel = b"", None
        self.transfer.finish(outcome)

    def _cancel(self, reason: int, outcome: Outcome) -> None:
        self._duct.control.cancel(self.remote, self.session, ltp.SENDER_CANCEL, reason)
        self.close(outcome)

    def _time_out(self) -> None:
        if self._duct.has_unsent(self):
            return  # Its checkpoint will set the alarm again.
        self._silences += 1
        if self._silences > RETRANSMISSION_LIMIT:
            self._cancel(ltp.RETRANSMISSION_LIMIT, Outcome.UNANSWERED)
        elif checkpoints := list(self._checkpoints.values()):
            self._duct.resend(
                _Run(self, iter(checkpoints), sum(len(segment.data) for segment in checkpoints))
            )
        else:
            self._duct.resend(self._run([(self._size - 1, self._size)], 0))

    def _run(self, extents: list[Extent], report: int) -> _Run:
        self._serial += 1
        return _Run(
            self, self._segments(extents, self._serial, report), sum(end - start for start, end in extents)
        )

    def _segments(self, extents: list[Extent], checkpoint: int, report: int) -> Iterator[Data]:
        step = (self._duct.link.peer.datagram or _DATAGRAM_BYTES) - ltp.MAX_DATA_HEADER
        for start, end in extents:
            for offset in range(start, end, step):
                stop = min(offset + step, end)
                data = self.transfer.data[offset:stop]
                if stop < extents[-1][1]:
                    yield Data(ltp.RED if self._is_red else ltp.GREEN, offset, data)
                elif self._is_red:
                    kind = ltp.END_OF_RED_BLOCK if stop == self._size else ltp.CHECKPOINT
                    yield Data(kind, offset, data, checkpoint, report)
                else:
                    yield Data(ltp.END_OF_GREEN_BLOCK, offset, data)


class LtpDuct(Outduct):
    """A block outlasts a contact, and goes on in the next. `blocks` is the engine's, for all its ducts."""

    def __init__(
        self,
        context: Context,
        link: ClaPeer,
        control: Control,
        sessions: Iterator[SessionId],
        blocks: dict[SessionId, OutgoingBlock],
    ) -> None:
        self.context, self.link, self.control = context, link, control
        self._sessions, self._blocks = sessions, blocks
        self._runs: deque[_Run] = deque()
        self._open = self._open_bytes = self._unsent_bytes = 0

    @property
    def largest(self) -> int:
        return _MAX_BYTES

    @property
    def is_acknowledged(self) -> bool:
        return self.link.peer.can_answer(self.context.now)

    @property
    def unsent_bytes(self) -> int:
        return self._unsent_bytes

    def prepare(self) -> bool:
        return (
            self.link.peer.place is not None and self._open < _MAX_SESSIONS and self._open_bytes < _MAX_BYTES
        )

    def start(self, transfer: Transfer) -> None:
        assert self.link.peer.place
        block = OutgoingBlock(
            self, next(self._sessions), transfer, Remote(self.link.peer.node, self.link.peer.place)
        )
        self._blocks[block.session] = block
        self._open, self._open_bytes = self._open + 1, self._open_bytes + len(transfer.data)
        self._runs.append(run := block.first_run())
        self._unsent_bytes += run.size

    def emit(self) -> int:
        if not self._runs:
            return 0
        run = self._runs[0]
        block, segment = run.block, next(run.segments)
        run.size -= len(segment.data)
        self._unsent_bytes -= len(segment.data)
        if not run.size:
            self._runs.popleft()
        data = ltp.encode(block.session, segment)
        self.context.orders.append(Send("ltp", self.link.peer.place or block.remote.place, data))
        block.sent(segment)
        return len(data)

    def link_closed(self) -> None:
        for run in list(self._runs):
            run.block.transfer.stall()

    def resend(self, run: _Run) -> None:
        """Ahead of a block's first sending, which can only be the last in the queue."""
        self._runs.appendleft(run)
        self._unsent_bytes += run.size
        self.context.count("ltp_bytes_retransmitted", run.size)
        self.link.wake()
        if self.link.contact is None:
            run.block.transfer.stall()

    def has_unsent(self, block: OutgoingBlock) -> bool:
        return any(run.block is block for run in self._runs)

    def forget(self, block: OutgoingBlock) -> None:
        del self._blocks[block.session]
        self._open, self._open_bytes = self._open - 1, self._open_bytes - len(block.transfer.data)
        if self.has_unsent(block):
            self._runs = deque(run for run in self._runs if run.block is not block)
            self._unsent_bytes = sum(run.size for run in self._runs)
        self.link.wake()
