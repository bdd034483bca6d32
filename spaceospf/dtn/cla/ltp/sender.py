"""The transmission of LTP blocks (RFC 5326 6.1, 6.7, 6.12, 6.13). Each block holds one bundle."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from random import Random

from spaceospf.dtn.actions import IoAction, Send
from spaceospf.dtn.cla.base import DATAGRAM_BYTES, ClaPeer, Outcome, Outduct, Transfer
from spaceospf.dtn.cla.ltp.control import RETRANSMISSION_LIMIT, ControlSender, RemoteEngine
from spaceospf.dtn.retry import RetryPolicy
from spaceospf.dtn.wire import ltp
from spaceospf.dtn.wire.ltp import Data, Report, SessionId
from spaceospf.dtn.wire.stored import Unreadable
from spaceospf.model.events import EventLog
from spaceospf.model.extents import Extent, Extents
from spaceospf.model.timers import StrictTimer, Timers

_MAX_SESSIONS, _MAX_BYTES = 8192, 256 << 20
_FRAGMENT_BYTES = 4 << 20
_MAX_BLOCK_BYTES = 2**32 - 1
_MAX_REPORTS_WITHOUT_PROGRESS = 4096


@dataclass(slots=True)
class _Run:
    """A series of segments that are waiting to be sent. `size` is the length of their data."""

    block: OutgoingBlock
    segments: Iterator[Data]
    size: int


class OutgoingBlock:
    """A block that is being sent. It is all red, or all green if the neighbor cannot answer."""

    def __init__(
        self,
        timers: Timers,
        retry: RetryPolicy,
        rng: Random,
        outduct: LtpOutduct,
        session: SessionId,
        transfer: Transfer,
        remote: RemoteEngine,
    ) -> None:
        self._timers, self._retry = timers, retry
        self._outduct, self.session, self.transfer, self.remote = outduct, session, transfer, remote
        self._size, self._is_red = len(transfer.data), outduct.is_acknowledged
        self._claimed = Extents()
        self._claimed_bytes = self._most_claimed_bytes = self._reports_without_progress = 0
        self._checkpoints: dict[int, Data] = {}
        self._reports: set[int] = set()
        self._serial = rng.randrange(1, 1 << 14)
        self._timeouts = 0
        self._timeout = StrictTimer(timers, self._time_out)
        transfer.cancel = lambda: self._cancel(ltp.USER_CANCELED, Outcome.LOST)

    def first_run(self) -> _Run:
        return self._run([(0, self._size)], 0)

    def sent(self, segment: Data) -> None:
        self.transfer.is_stalled = False
        if segment.is_checkpoint:
            self._checkpoints[segment.checkpoint] = segment
            self._timeout.set(
                self._outduct.link.peer.answer_due(self._timers.now, self._retry.backoff_s(self._timeouts))
            )
        elif segment.type == ltp.END_OF_GREEN_BLOCK:
            self.close(Outcome.SENT)

    def receive_report(self, report: Report) -> None:
        if report.serial in self._reports or report.upper > self._size or not self._is_red:
            return
        self._reports.add(report.serial)
        self._checkpoints.pop(report.checkpoint, None)
        self._timeouts = 0
        self._record_claims(report)
        if self._claimed.covers(0, self._size):
            self.close(Outcome.ACKNOWLEDGED)
        elif self._reports_without_progress > _MAX_REPORTS_WITHOUT_PROGRESS:
            self._cancel(ltp.RETRANSMISSION_LIMIT, Outcome.UNANSWERED)
        elif gaps := self._claimed.missing(report.lower, report.upper):
            self._outduct.resend(self._run(gaps, report.serial))

    def close(self, outcome: Outcome) -> None:
        """End the session, and drop its references so that it is freed at once.

        A stopped timer stays in the queue until it was due, and the garbage collector may never reach a reference
        cycle.
        """
        self._timeout.stop()
        self._outduct.forget(self)
        del self._timeout
        self.transfer.data, self.transfer.cancel = b"", None
        self.transfer.finish(outcome)

    def _record_claims(self, report: Report) -> None:
        """Within its bounds, a report overrides earlier ones: the receiver may have restarted and lost that data."""
        claims, earlier = Extents(report.claims), self._claimed.within(report.lower, report.upper)
        if not all(claims.covers(*extent) for extent in earlier):
            self._claimed = Extents(
                self._claimed.within(0, report.lower) + self._claimed.within(report.upper, self._size)
            )
        for extent in claims:
            self._claimed.add(*extent)
        self._claimed_bytes += claims.size - sum(end - start for start, end in earlier)
        self._reports_without_progress += 1
        if self._claimed_bytes > self._most_claimed_bytes:
            self._most_claimed_bytes, self._reports_without_progress = self._claimed_bytes, 0

    def _cancel(self, reason: int, outcome: Outcome) -> None:
        self._outduct.control.cancel(self.remote, self.session, ltp.SENDER_CANCEL, reason)
        self.close(outcome)

    def _time_out(self) -> None:
        if self._outduct.has_unsent(self):
            # The timer is started again when the checkpoint is sent.
            return
        self._timeouts += 1
        if self._timeouts > RETRANSMISSION_LIMIT:
            self._cancel(ltp.RETRANSMISSION_LIMIT, Outcome.UNANSWERED)
        elif checkpoints := list(self._checkpoints.values()):
            self._outduct.resend(
                _Run(self, iter(checkpoints), sum(len(segment.data) for segment in checkpoints))
            )
        else:
            self._outduct.resend(self._run([(self._size - 1, self._size)], 0))

    def _run(self, extents: list[Extent], report: int) -> _Run:
        self._serial += 1
        return _Run(
            self, self._segments(extents, self._serial, report), sum(end - start for start, end in extents)
        )

    def _segments(self, extents: list[Extent], checkpoint: int, report: int) -> Iterator[Data]:
        step = (self._outduct.link.peer.datagram or DATAGRAM_BYTES) - ltp.MAX_DATA_HEADER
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


class LtpOutduct(Outduct):
    """Sends blocks to one neighbor. A block that a contact is too short for continues in the next contact.

    `blocks` belongs to the engine, and is shared by all its outducts.
    """

    def __init__(
        self,
        timers: Timers,
        log: EventLog,
        retry: RetryPolicy,
        rng: Random,
        actions: list[IoAction],
        link: ClaPeer,
        control: ControlSender,
        sessions: Iterator[SessionId],
        blocks: dict[SessionId, OutgoingBlock],
    ) -> None:
        self._timers, self._log, self._retry = timers, log, retry
        self._rng, self._actions = rng, actions
        self.link, self.control = link, control
        self._sessions, self._blocks = sessions, blocks
        self._runs: deque[_Run] = deque()
        self._open = self._open_bytes = self._unsent_bytes = 0

    @property
    def largest(self) -> int:
        return _MAX_BLOCK_BYTES

    def fragment_size(self, size: int, overhead: int) -> int:
        """The receiver holds a block in memory, so a large bundle is sent as several."""
        return _FRAGMENT_BYTES if size > 4 * _FRAGMENT_BYTES else _MAX_BYTES

    @property
    def is_acknowledged(self) -> bool:
        return self.link.peer.can_answer(self._timers.now)

    @property
    def unsent_bytes(self) -> int:
        return self._unsent_bytes

    def prepare(self) -> bool:
        return (
            self.link.peer.address is not None
            and self._open < _MAX_SESSIONS
            and self._open_bytes < _MAX_BYTES
        )

    def start(self, transfer: Transfer) -> None:
        assert self.link.peer.address
        block = OutgoingBlock(
            self._timers,
            self._retry,
            self._rng,
            self,
            next(self._sessions),
            transfer,
            RemoteEngine(self.link.peer.node, self.link.peer.address),
        )
        self._blocks[block.session] = block
        self._open, self._open_bytes = self._open + 1, self._open_bytes + len(transfer.data)
        self._runs.append(run := block.first_run())
        self._unsent_bytes += run.size

    def emit(self) -> int:
        if not self._runs:
            return 0
        run = self._runs[0]
        try:
            block, segment = run.block, next(run.segments)
        except Unreadable as error:
            run.block.transfer.set_aside(error)
            return 0
        run.size -= len(segment.data)
        self._unsent_bytes -= len(segment.data)
        if not run.size:
            self._runs.popleft()
        data = ltp.encode(block.session, segment)
        self._actions.append(Send("ltp", self.link.peer.address or block.remote.address, data))
        block.sent(segment)
        return len(data)

    def link_closed(self) -> None:
        for run in list(self._runs):
            run.block.transfer.stall()

    def resend(self, run: _Run) -> None:
        """Queue a retransmission ahead of any first transmission, which can only be the last run in the queue."""
        self._runs.appendleft(run)
        self._unsent_bytes += run.size
        self._log.count("ltp_bytes_retransmitted", run.size)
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
