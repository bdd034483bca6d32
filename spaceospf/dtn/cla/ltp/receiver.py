"""The reception of LTP blocks (RFC 5326 6.8 to 6.11).

The report that would complete a red part is not sent until the bundles in it are on disk.
"""

import math
from collections import OrderedDict
from functools import partial
from random import Random

from spaceospf.dtn.cla.base import Induct, Outcome
from spaceospf.dtn.cla.ltp.block import IncomingBlock
from spaceospf.dtn.cla.ltp.control import ControlSender, RemoteEngine
from spaceospf.dtn.config import DtnConfig
from spaceospf.dtn.retry import RetryPolicy
from spaceospf.dtn.wire import ltp
from spaceospf.dtn.wire.bundle import split
from spaceospf.dtn.wire.ltp import Data, Report, SessionId
from spaceospf.model.events import EventLog
from spaceospf.model.expiring import ExpiringMap
from spaceospf.model.timers import StrictTimer, Timers

_MAX_SESSIONS, _MAX_CLOSED = 16384, 16384
_EXTRA_MEMORY_BYTES = 16 << 20
_AGGREGATION_BYTES = 8 << 20
"""How much longer than the largest bundle a block may be, because it can hold several bundles."""
_LATE_SEGMENT_RETRIES, _GREEN_SILENCE_RETRIES = 10, 600

_REFUSALS = {
    Outcome.FULL: ltp.SYSTEM_CANCELED,
    Outcome.POSTPONED: ltp.USER_CANCELED,
    Outcome.REJECTED: ltp.USER_CANCELED,
}


class Receiver:
    """Collects the segments of incoming blocks.

    A red part may wait days for the next contact, so the least recently used block is dropped only when memory is
    short. Green data is never retransmitted, so an incomplete green part is dropped after a timeout.
    """

    def __init__(
        self,
        config: DtnConfig,
        timers: Timers,
        log: EventLog,
        retry: RetryPolicy,
        rng: Random,
        induct: Induct,
        control: ControlSender,
    ) -> None:
        self._config, self._timers, self._log, self._retry, self._rng = config, timers, log, retry, rng
        self._induct, self._control = induct, control
        self._blocks: OrderedDict[SessionId, IncomingBlock] = OrderedDict()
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
            self._blocks[session] = IncomingBlock(session, remote, self._rng.randrange(1, 1 << 14))
        self._blocks.move_to_end(session)
        block = self._blocks[session]
        block.remote = remote
        if (reason := self._refusal_reason(block, segment)) is not None:
            self._cancel(block, reason, is_red=segment.is_red)
            return
        block.add(segment)
        if segment.is_red:
            self._receive_red(block, segment)
        self._advance(block)
        max_bytes = 2 * self._config.max_memory_bytes + _EXTRA_MEMORY_BYTES
        while len(self._blocks) > _MAX_SESSIONS or self._memory_bytes > max_bytes:
            self._cancel(next(iter(self._blocks.values())), ltp.RETRANSMISSION_LIMIT)

    def receive_ack(self, session: SessionId, serial: int) -> None:
        if block := self._blocks.get(session):
            block.acknowledge(serial)
            if block.is_acknowledged:
                self._stop_reports(block)
            self._advance(block)

    def receive_cancel_ack(self, session: SessionId) -> None:
        """Close a session that this node canceled, because its sender no longer relies on any claim (6.18)."""
        if self._canceled.get(session, self._timers.now) is not None:
            self.close(session)

    def close(self, session: SessionId) -> None:
        """End a session. A sender that restarts may use its number again, so it is ignored only for a short time."""
        self._forget(session)
        self._canceled.discard(session)
        self._completed.put(session, True, self._timers.now, self._late_segments_end)

    @property
    def _late_segments_end(self) -> float:
        return self._timers.now + _LATE_SEGMENT_RETRIES * self._retry.interval_s

    def _refusal_reason(self, block: IncomingBlock, segment: Data) -> int | None:
        """Return the reason code to cancel the session with, or None if the segment is acceptable."""
        if segment.service != ltp.BUNDLE_SERVICE:
            return ltp.UNREACHABLE
        if segment.end > self._config.max_memory_bytes + _AGGREGATION_BYTES:
            return ltp.USER_CANCELED
        if block.is_miscolored(segment):
            return ltp.MISCOLORED
        # If the segment answers an unknown report, this node has restarted and lost the data that the report
        # claimed.
        if segment.report and not block.has_issued(segment.report):
            return ltp.RETRANSMISSION_LIMIT
        return None

    def _receive_red(self, block: IncomingBlock, segment: Data) -> None:
        """Deliver the red part as soon as any segment completes it, and answer a checkpoint."""
        checkpoints = {segment.checkpoint} if segment.is_checkpoint else set()
        if block.pending_checkpoints is None and block.is_red_complete:
            block.pending_checkpoints = checkpoints
            self._deliver_red(block)
        elif block.pending_checkpoints is not None and not block.is_stored:
            block.pending_checkpoints |= checkpoints
        elif checkpoints:
            self._send(block, block.answer(segment, self._control.max_claims(block.remote)))

    def _deliver_red(self, block: IncomingBlock) -> None:
        bundles, outcomes = list(split(block.red.take()[: block.red_length])), list[Outcome]()
        if block.length != block.red_length and not _is_whole(bundles[-1]):
            block.unfinished = bundles.pop()

        def answer(outcome: Outcome) -> None:
            outcomes.append(outcome)
            if len(outcomes) == len(bundles) and self._blocks.get(block.session) is block:
                self._stored(block, outcomes)

        if not bundles:
            self._stored(block, outcomes)
        for bundle in bundles:
            self._induct.receive(bundle, block.remote.node, answer)

    def _stored(self, block: IncomingBlock, outcomes: list[Outcome]) -> None:
        refusal = next((reason for outcome, reason in _REFUSALS.items() if outcome in outcomes), None)
        if refusal is not None:
            self._cancel(block, refusal)
            return
        block.mark_stored()
        self._send(block, [block.final_report(each) for each in sorted(block.pending_checkpoints or {0})])
        self._advance(block)

    def _advance(self, block: IncomingBlock) -> None:
        """Deliver a complete green part, and then close the session or wait for what it still lacks."""
        if self._blocks.get(block.session) is not block:
            return
        if block.is_green_complete and not block.is_green_delivered:
            data, block.unfinished, block.is_green_delivered = block.unfinished, b"", True
            for bundle in split(data + block.green.take()):
                self._induct.receive(bundle, block.remote.node, lambda _: None)
        self._memory_bytes += block.memory_bytes - block.counted_bytes
        block.counted_bytes = block.memory_bytes
        if block.has_red and not block.is_acknowledged:
            block.stop_green_timeout()
        elif block.is_green_delivered:
            self.close(block.session)
        else:
            self._start_green_timeout(block)

    def _start_green_timeout(self, block: IncomingBlock) -> None:
        """After the end of a block, only reordered segments can arrive. Before it, the sender may be out of contact."""
        if block.green_timeout is None:
            block.green_timeout = StrictTimer(self._timers, partial(self._green_timed_out, block.session))
        block.last_heard = self._timers.now
        block.green_timeout.set(self._late_segments_end)

    def _green_timed_out(self, session: SessionId) -> None:
        block = self._blocks[session]
        if block.length is None:
            silence_s = _GREEN_SILENCE_RETRIES * self._retry.interval_s
            due = self._control.silence_end(block.remote, self._config.node, block.last_heard, silence_s)
            if block.green_timeout and due > self._timers.now:
                block.green_timeout.set(due)
                return
        self._log.drop(
            "ltp_green_incomplete", f"a green LTP block from engine {session[0]}: part of it was lost"
        )
        self._forget(session)

    def _send(self, block: IncomingBlock, reports: list[Report]) -> None:
        for report in reports:
            give_up = partial(self._cancel, block, ltp.RETRANSMISSION_LIMIT)
            self._control.send_until_answered(
                block.remote, report, (block.session, ltp.REPORT_ACK, report.serial), give_up
            )

    def _stop_reports(self, block: IncomingBlock) -> None:
        for serial in block.reports:
            self._control.answered((block.session, ltp.REPORT_ACK, serial))

    def _cancel(self, block: IncomingBlock, reason: int, is_red: bool = False) -> None:
        """Cancel a session. A red one stays canceled while its sender may rely on earlier claims (6.22)."""
        until = math.inf if is_red or block.has_red else self._late_segments_end
        self._forget(block.session)
        self._canceled.put(block.session, reason, self._timers.now, until)
        self._control.cancel(block.remote, block.session, ltp.RECEIVER_CANCEL, reason)

    def _forget(self, session: SessionId) -> None:
        if block := self._blocks.pop(session, None):
            self._memory_bytes -= block.counted_bytes
            self._stop_reports(block)
            block.release()


def _is_whole(bundle: bytes) -> bool:
    """Whether the bytes end where a bundle ends. If they do, a further byte is split off as another item."""
    return len(next(split(bundle + b"\0"))) == len(bundle)
