"""The reception of LTP blocks (RFC 5326 6.8 to 6.11).

The report that would complete a block is not sent until the block's bundles are on disk.
"""

import math
from collections import OrderedDict
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from random import Random

from spaceospf.dtn.cla.base import Induct, Outcome
from spaceospf.dtn.cla.ltp.control import ControlSender, RemoteEngine
from spaceospf.dtn.config import DtnConfig
from spaceospf.dtn.retry import RetryPolicy
from spaceospf.dtn.wire import ltp
from spaceospf.dtn.wire.bundle import split
from spaceospf.dtn.wire.ltp import Data, Report, SessionId
from spaceospf.model.expiring import ExpiringMap
from spaceospf.model.extents import Extents
from spaceospf.model.timers import Timers

_MAX_SESSIONS, _MAX_CLOSED = 16384, 16384
_MAX_REPORTS = 4096
_CLAIMS_A_REPORT = 100
_PIECE_BYTES = 128
"""The memory that a piece needs in addition to its data. A claim needs the same, and a report four times as much."""
_EXTRA_MEMORY_BYTES = 16 << 20
_LATE_SEGMENT_RETRIES = 10

REFUSALS = {Outcome.FULL: ltp.SYSTEM_CANCELED, Outcome.REJECTED: ltp.USER_CANCELED}


@dataclass(slots=True, eq=False)
class _Block:
    """A block that is being received. `length` is that of its red part, or of the whole block if it is all green.

    `answers` holds the reports for each checkpoint. `pending_checkpoints` holds the checkpoints that arrived while
    the block was being stored, and is None before that.
    """

    session: SessionId
    remote: RemoteEngine
    serial: int
    pieces: dict[int, bytes] = field(default_factory=dict)
    received: Extents = field(default_factory=Extents)
    memory_bytes: int = 0
    length: int | None = None
    is_red: bool = False
    reports: dict[int, Report] = field(default_factory=dict)
    answers: dict[int, list[Report]] = field(default_factory=dict)
    pending_checkpoints: set[int] | None = None
    is_stored: bool = False


class Receiver:
    """Collects the segments of incoming blocks.

    A block may wait days for the next contact, so the least recently used one is dropped only when memory is short.
    """

    def __init__(
        self,
        config: DtnConfig,
        timers: Timers,
        retry: RetryPolicy,
        rng: Random,
        induct: Induct,
        control: ControlSender,
    ) -> None:
        self._config, self._timers, self._retry, self._rng = config, timers, retry, rng
        self._induct, self._control = induct, control
        self._blocks: OrderedDict[SessionId, _Block] = OrderedDict()
        self._completed = ExpiringMap[SessionId, bool](_MAX_CLOSED)
        self._canceled = ExpiringMap[SessionId, int](_MAX_CLOSED)
        self._memory_bytes = 0

    def receive_data(self, remote: RemoteEngine, session: SessionId, segment: Data) -> None:
        if self._completed.get(session, self._timers.now):
            return
        if (reason := self._canceled.get(session, self._timers.now)) is not None:
            if segment.is_checkpoint:
                self._control.send(remote, session, ltp.Signal(ltp.RECEIVER_CANCEL, reason))
            return
        if session not in self._blocks:
            self._blocks[session] = _Block(session, remote, self._rng.randrange(1, 1 << 14))
        self._blocks.move_to_end(session)
        block, end = self._blocks[session], segment.offset + len(segment.data)
        block.remote = remote
        if (reason := self._refusal_reason(block, segment, end)) is not None:
            self._cancel(block, reason)
        elif segment.type < ltp.GREEN or not block.is_red:
            if block.pending_checkpoints is None:
                self._add(block, segment, end)
            if segment.is_checkpoint or not block.is_red:
                self._answer(block, segment, end)
        max_bytes = 2 * self._config.largest_bundle + _EXTRA_MEMORY_BYTES
        while len(self._blocks) > _MAX_SESSIONS or self._memory_bytes > max_bytes:
            self._cancel(next(iter(self._blocks.values())), ltp.RETRANSMISSION_LIMIT)

    def receive_ack(self, session: SessionId, serial: int) -> None:
        block = self._blocks.get(session)
        report = block and block.reports.get(serial)
        if block and report and block.is_stored and report.claims == ((0, block.length),):
            self.close(session)

    def close(self, session: SessionId, reason: int | None = None) -> None:
        """End a session. `reason` is given if this node canceled it.

        A sender that restarts may use a session number again, so a completed session is ignored only while late
        segments may arrive. A canceled session stays canceled, because its sender may still rely on earlier claims
        (RFC 5326 6.22).
        """
        if block := self._blocks.pop(session, None):
            block.pieces.clear()
            self._memory_bytes -= block.memory_bytes
            for serial in block.reports:
                self._control.answered((session, ltp.REPORT_ACK, serial))
        now = self._timers.now
        if reason is None:
            self._canceled.discard(session)
            self._completed.put(session, True, now, now + _LATE_SEGMENT_RETRIES * self._retry.interval_s)
        else:
            self._canceled.put(session, reason, now, math.inf)

    def _refusal_reason(self, block: _Block, segment: Data, end: int) -> int | None:
        """Return the reason code to cancel the session with, or None if the segment is acceptable."""
        if segment.service != ltp.BUNDLE_SERVICE:
            return ltp.UNREACHABLE
        if end > self._config.largest_bundle:
            return ltp.USER_CANCELED
        if segment.type < ltp.GREEN and block.length is not None and end > block.length:
            return ltp.MISCOLORED
        # If the segment answers an unknown report, this node has restarted and lost the data that the report
        # claimed.
        if (segment.report and segment.report not in block.reports) or len(block.reports) > _MAX_REPORTS:
            return ltp.RETRANSMISSION_LIMIT
        return None

    def _add(self, block: _Block, segment: Data, end: int) -> None:
        for start, stop in block.received.missing(segment.offset, end):
            block.pieces[start] = segment.data[start - segment.offset : stop - segment.offset]
            self._add_memory(block, stop - start + _PIECE_BYTES)
        block.received.add(segment.offset, end)
        block.is_red |= segment.type < ltp.GREEN
        if segment.type in (ltp.END_OF_RED, ltp.END_OF_RED_BLOCK, ltp.END_OF_GREEN_BLOCK):
            block.length = end

    def _add_memory(self, block: _Block, size: int) -> None:
        block.memory_bytes += size
        self._memory_bytes += size

    def _answer(self, block: _Block, segment: Data, end: int) -> None:
        """Deliver the block if it is complete, and otherwise answer a checkpoint with reports."""
        if block.is_stored:
            self._report(block, segment.checkpoint, 0, block.length or 0)
        elif block.pending_checkpoints is not None:
            block.pending_checkpoints.add(segment.checkpoint)
        elif block.length and block.received.covers(0, block.length):
            block.pending_checkpoints = {segment.checkpoint}
            self._deliver_block(block)
        elif reports := block.answers.get(segment.checkpoint):
            self._send(block, reports)
        elif block.is_red:
            earlier = block.reports.get(segment.report)
            self._report(
                block, segment.checkpoint, earlier.lower if earlier else 0, earlier.upper if earlier else end
            )

    def _deliver_block(self, block: _Block) -> None:
        data = b"".join(block.pieces[offset] for offset in sorted(block.pieces))[: block.length]
        self._add_memory(block, -block.received.size - len(block.pieces) * _PIECE_BYTES)
        block.pieces.clear()
        bundles, outcomes = list(split(data)), list[Outcome]()

        def answer(outcome: Outcome) -> None:
            outcomes.append(outcome)
            if len(outcomes) == len(bundles) and self._blocks.get(block.session) is block:
                self._stored(block, outcomes)

        for bundle in bundles:
            self._induct.receive(bundle, block.remote.node, answer)

    def _stored(self, block: _Block, outcomes: list[Outcome]) -> None:
        refusal = next((reason for outcome, reason in REFUSALS.items() if outcome in outcomes), None)
        if not block.is_red:
            self.close(block.session)
        elif refusal is not None:
            self._cancel(block, refusal)
        else:
            block.is_stored, block.answers = True, {}
            for checkpoint in sorted(block.pending_checkpoints or ()):
                self._report(block, checkpoint, 0, block.length or 0)

    def _report(self, block: _Block, checkpoint: int, lower: int, upper: int) -> None:
        if checkpoint not in block.answers and lower < upper:
            claims = block.received.within(lower, upper)
            bounds = [lower, *(start for start, _ in claims[_CLAIMS_A_REPORT::_CLAIMS_A_REPORT]), upper]
            for first, last in pairwise(bounds):
                block.serial += 1
                report = Report(
                    block.serial, checkpoint, first, last, tuple(block.received.within(first, last))
                )
                block.reports[report.serial] = report
                self._add_memory(block, (4 + len(report.claims)) * _PIECE_BYTES)
                block.answers.setdefault(checkpoint, []).append(report)
        self._send(block, block.answers.get(checkpoint, []))

    def _send(self, block: _Block, reports: list[Report]) -> None:
        for report in reports:
            give_up = partial(self._cancel, block, ltp.RETRANSMISSION_LIMIT)
            self._control.send_until_answered(
                block.remote, report, (block.session, ltp.REPORT_ACK, report.serial), give_up
            )

    def _cancel(self, block: _Block, reason: int) -> None:
        self.close(block.session, reason)
        self._control.cancel(block.remote, block.session, ltp.RECEIVER_CANCEL, reason)
