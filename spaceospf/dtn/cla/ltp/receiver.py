"""LTP blocks on their way in (RFC 5326 6.8 to 6.11).

The report that would complete a block is held back until its bundles are on disk.
"""

import math
from collections import OrderedDict
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise

from spaceospf.dtn.cla.base import Induct, Outcome
from spaceospf.dtn.cla.ltp.control import Control, Remote
from spaceospf.dtn.context import Context
from spaceospf.dtn.wire import ltp
from spaceospf.dtn.wire.bundle import split
from spaceospf.dtn.wire.ltp import Data, Report, SessionId
from spaceospf.model.expiring import Recent
from spaceospf.model.extents import Extents

_MAX_SESSIONS, _MAX_CLOSED = 16384, 16384
_MAX_REPORTS = 4096
_CLAIMS_A_REPORT = 100
_PIECE_BYTES = 128
"""What keeping a piece takes, beyond its data. A claim takes as much, and a report four times that."""
_SPARE_BYTES = 16 << 20
_STRAGGLER_RETRIES = 10

REFUSALS = {Outcome.FULL: ltp.SYSTEM_CANCELED, Outcome.REJECTED: ltp.USER_CANCELED}


@dataclass(slots=True, eq=False)
class _Block:
    """`length` is that of the red part, or of a block that is all green. `answers` are the reports by checkpoint.

    `owed` holds the checkpoints that came while the block was being stored, and is None before that.
    """

    session: SessionId
    remote: Remote
    serial: int
    pieces: dict[int, bytes] = field(default_factory=dict)
    received: Extents = field(default_factory=Extents)
    weight: int = 0
    length: int | None = None
    is_red: bool = False
    reports: dict[int, Report] = field(default_factory=dict)
    answers: dict[int, list[Report]] = field(default_factory=dict)
    owed: set[int] | None = None
    is_stored: bool = False


class Receiver:
    """A block may wait days for the next contact, so the stalest is dropped only when memory runs short."""

    def __init__(self, context: Context, intake: Induct, control: Control) -> None:
        self._context, self._intake, self._control = context, intake, control
        self._blocks: OrderedDict[SessionId, _Block] = OrderedDict()
        self._completed = Recent[SessionId, bool](_MAX_CLOSED)
        self._canceled = Recent[SessionId, int](_MAX_CLOSED)
        self._weight = 0

    def receive_data(self, remote: Remote, session: SessionId, segment: Data) -> None:
        if self._completed.get(session, self._context.now):
            return
        if (reason := self._canceled.get(session, self._context.now)) is not None:
            if segment.is_checkpoint:
                self._control.send(remote, session, ltp.Signal(ltp.RECEIVER_CANCEL, reason))
            return
        if session not in self._blocks:
            self._blocks[session] = _Block(session, remote, self._context.random.randrange(1, 1 << 14))
        self._blocks.move_to_end(session)
        block, end = self._blocks[session], segment.offset + len(segment.data)
        block.remote = remote
        if (reason := self._objection(block, segment, end)) is not None:
            self._cancel(block, reason)
        elif segment.type < ltp.GREEN or not block.is_red:
            if block.owed is None:
                self._add(block, segment, end)
            if segment.is_checkpoint or not block.is_red:
                self._answer(block, segment, end)
        most_bytes = 2 * self._context.config.largest_bundle + _SPARE_BYTES
        while len(self._blocks) > _MAX_SESSIONS or self._weight > most_bytes:
            self._cancel(next(iter(self._blocks.values())), ltp.RETRANSMISSION_LIMIT)

    def receive_ack(self, session: SessionId, serial: int) -> None:
        block = self._blocks.get(session)
        report = block and block.reports.get(serial)
        if block and report and block.is_stored and report.claims == ((0, block.length),):
            self.close(session)

    def close(self, session: SessionId, reason: int | None = None) -> None:
        """A sender that restarts may use the number again, so a session is ignored only while stragglers may come.

        One that we canceled stays so: its sender may yet be counting on what we claimed (RFC 5326 6.22).
        """
        if block := self._blocks.pop(session, None):
            block.pieces.clear()
            self._weight -= block.weight
            for serial in block.reports:
                self._control.answered((session, ltp.REPORT_ACK, serial))
        now = self._context.now
        if reason is None:
            self._canceled.discard(session)
            self._completed.put(session, True, now, now + _STRAGGLER_RETRIES * self._context.retry_s)
        else:
            self._canceled.put(session, reason, now, math.inf)

    def _objection(self, block: _Block, segment: Data, end: int) -> int | None:
        if segment.service != ltp.BUNDLE_SERVICE:
            return ltp.UNREACHABLE
        if end > self._context.config.largest_bundle:
            return ltp.USER_CANCELED
        if segment.type < ltp.GREEN and block.length is not None and end > block.length:
            return ltp.MISCOLORED
        # An answer to a report that we never sent: we have restarted, and lost what that report claimed.
        if (segment.report and segment.report not in block.reports) or len(block.reports) > _MAX_REPORTS:
            return ltp.RETRANSMISSION_LIMIT
        return None

    def _add(self, block: _Block, segment: Data, end: int) -> None:
        for start, stop in block.received.missing(segment.offset, end):
            block.pieces[start] = segment.data[start - segment.offset : stop - segment.offset]
            self._weigh(block, stop - start + _PIECE_BYTES)
        block.received.add(segment.offset, end)
        block.is_red |= segment.type < ltp.GREEN
        if segment.type in (ltp.END_OF_RED, ltp.END_OF_RED_BLOCK, ltp.END_OF_GREEN_BLOCK):
            block.length = end

    def _weigh(self, block: _Block, size: int) -> None:
        block.weight += size
        self._weight += size

    def _answer(self, block: _Block, segment: Data, end: int) -> None:
        if block.is_stored:
            self._report(block, segment.checkpoint, 0, block.length or 0)
        elif block.owed is not None:
            block.owed.add(segment.checkpoint)
        elif block.length and block.received.covers(0, block.length):
            block.owed = {segment.checkpoint}
            self._hand_over(block)
        elif reports := block.answers.get(segment.checkpoint):
            self._send(block, reports)
        elif block.is_red:
            earlier = block.reports.get(segment.report)
            self._report(
                block, segment.checkpoint, earlier.lower if earlier else 0, earlier.upper if earlier else end
            )

    def _hand_over(self, block: _Block) -> None:
        data = b"".join(block.pieces[offset] for offset in sorted(block.pieces))[: block.length]
        self._weigh(block, -block.received.size - len(block.pieces) * _PIECE_BYTES)
        block.pieces.clear()
        bundles, outcomes = list(split(data)), list[Outcome]()

        def answer(outcome: Outcome) -> None:
            outcomes.append(outcome)
            if len(outcomes) == len(bundles) and self._blocks.get(block.session) is block:
                self._stored(block, outcomes)

        for bundle in bundles:
            self._intake.receive(bundle, block.remote.node, answer)

    def _stored(self, block: _Block, outcomes: list[Outcome]) -> None:
        refusal = next((reason for outcome, reason in REFUSALS.items() if outcome in outcomes), None)
        if not block.is_red:
            self.close(block.session)
        elif refusal is not None:
            self._cancel(block, refusal)
        else:
            block.is_stored, block.answers = True, {}
            for checkpoint in sorted(block.owed or ()):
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
                self._weigh(block, (4 + len(report.claims)) * _PIECE_BYTES)
                block.answers.setdefault(checkpoint, []).append(report)
        self._send(block, block.answers.get(checkpoint, []))

    def _send(self, block: _Block, reports: list[Report]) -> None:
        for report in reports:
            give_up = partial(self._cancel, block, ltp.RETRANSMISSION_LIMIT)
            self._control.insist(
                block.remote, report, (block.session, ltp.REPORT_ACK, report.serial), give_up
            )

    def _cancel(self, block: _Block, reason: int) -> None:
        self.close(block.session, reason)
        self._control.cancel(block.remote, block.session, ltp.RECEIVER_CANCEL, reason)
