"""The state of one incoming LTP block: its data, and the reports that were issued for it (RFC 5326 6.11)."""

from itertools import pairwise

from spaceospf.dtn.cla.ltp.control import RemoteEngine
from spaceospf.dtn.wire import ltp
from spaceospf.dtn.wire.ltp import Data, Report, SessionId
from spaceospf.model.extents import Extent, Extents
from spaceospf.model.timers import StrictTimer

_PIECE_BYTES = 128
"""The memory that a piece needs in addition to its data. A claim needs the same, and a report four times as much."""


class Part:
    """The red or the green part of a block. `start` and `end` are the bounds of the segments received so far."""

    __slots__ = ("_pieces", "end", "memory_bytes", "received", "start")

    def __init__(self) -> None:
        self.received = Extents()
        self.start: int | None = None
        self.end = self.memory_bytes = 0
        self._pieces: dict[int, bytearray] = {}
        """Runs of bytes by the offset at which they end, so that a segment that arrives in order extends its run."""

    def add(self, offset: int, data: bytes) -> None:
        end = offset + len(data)
        for start, stop in self.received.missing(offset, end):
            self.memory_bytes += stop - start + (_PIECE_BYTES if start not in self._pieces else 0)
            piece = self._pieces[stop] = self._pieces.pop(start, bytearray())
            piece += data[start - offset : stop - offset]
        self.received.add(offset, end)
        self.start, self.end = offset if self.start is None else min(self.start, offset), max(self.end, end)

    def take(self) -> bytes:
        """Return the data in order, and free it."""
        pieces, self._pieces, self.memory_bytes = self._pieces, {}, 0
        return b"".join(pieces[end] for end in sorted(pieces))


class IncomingBlock:
    """A block that is being received.

    `red_length` and `length` are None until the end of the red part and the end of the block have arrived.
    `pending_checkpoints` holds the checkpoints that arrive while the red part is being stored, and is None before
    that. `unfinished` is the start of a bundle that continues in the green part.
    """

    def __init__(self, session: SessionId, remote: RemoteEngine, serial: int) -> None:
        self.session, self.remote = session, remote
        self.red, self.green = Part(), Part()
        self.red_length: int | None = None
        self.length: int | None = None
        self.pending_checkpoints: set[int] | None = None
        self.unfinished = b""
        self.is_stored = self.is_acknowledged = self.is_green_delivered = False
        self.green_timeout: StrictTimer | None = None
        self.last_heard = 0.0
        self.counted_bytes = 0
        """The value of `memory_bytes` that is included in the receiver's total."""
        self.reports: dict[int, Report] = {}
        self._answers: dict[int, list[Report]] = {}
        self._serials = range(serial, serial)
        self._primary_upper = self._report_bytes = 0

    @property
    def memory_bytes(self) -> int:
        return self.red.memory_bytes + self.green.memory_bytes + len(self.unfinished) + self._report_bytes

    @property
    def has_red(self) -> bool:
        return self.red.start is not None

    @property
    def is_red_complete(self) -> bool:
        return bool(self.red_length and self.red.received.covers(0, self.red_length))

    @property
    def is_green_complete(self) -> bool:
        """Whether all green data has arrived, and the red data before it has been stored."""
        return (
            self.length is not None
            and (self.is_stored or not self.has_red)
            and self.green.received.covers(self.red_length or 0, self.length)
        )

    def is_miscolored(self, segment: Data) -> bool:
        """Whether the segment would put red data after green data or after the end of the red part (6.21)."""
        if not segment.is_red:
            return segment.offset < self.red.end
        return any(limit is not None and segment.end > limit for limit in (self.red_length, self.green.start))

    def has_issued(self, serial: int) -> bool:
        return serial in self._serials

    def add(self, segment: Data) -> None:
        (self.red if segment.is_red else self.green).add(segment.offset, segment.data)
        if segment.type in (ltp.END_OF_RED, ltp.END_OF_RED_BLOCK) and self.red_length is None:
            self.red_length = segment.end
        if segment.type in (ltp.END_OF_RED_BLOCK, ltp.END_OF_GREEN_BLOCK):
            self.length = segment.end

    def stop_green_timeout(self) -> None:
        if self.green_timeout:
            self.green_timeout.stop()

    def release(self) -> None:
        """Free the data at once, because a stopped timer may refer to the block until it was due."""
        self.stop_green_timeout()
        self.red, self.green, self.unfinished = Part(), Part(), b""

    def mark_stored(self) -> None:
        """From now on, even a checkpoint that was answered before gets a report of the whole red part."""
        self.is_stored, self._answers = True, {}

    def answer(self, segment: Data, max_claims: int) -> list[Report]:
        """Return the report segments for a checkpoint. One that is repeated gets the same segments again (6.8)."""
        if self.is_stored:
            return [self.final_report(segment.checkpoint)]
        if segment.checkpoint not in self._answers:
            lower, upper = self._scope(segment)
            claims = self.red.received.within(lower, upper)
            bounds = [lower, *(start for start, _ in claims[max_claims::max_claims]), upper]
            for first, last in pairwise(bounds if lower < upper else ()):
                self._issue(segment.checkpoint, first, last)
        return self._answers.get(segment.checkpoint, [])

    def final_report(self, checkpoint: int) -> Report:
        """Return the report that claims the whole red part. It is asynchronous if `checkpoint` is 0."""
        if checkpoint not in self._answers:
            self._issue(checkpoint, 0, self.red_length or 0)
        return self._answers[checkpoint][0]

    def acknowledge(self, serial: int) -> None:
        """Forget an acknowledged report that shows no gap, because no checkpoint will refer to it."""
        report = self.reports.get(serial)
        if report is None or report.claims != ((report.lower, report.upper),):
            return
        self.is_acknowledged |= self.is_stored and report.claims == ((0, self.red_length),)
        del self.reports[serial]
        self._report_bytes -= _memory_bytes(report)
        if self._answers.get(report.checkpoint) == [report]:
            del self._answers[report.checkpoint]

    def _scope(self, checkpoint: Data) -> Extent:
        """Return the bounds of a new report. Each gap is reported once, so that it is retransmitted once."""
        if earlier := self.reports.get(checkpoint.report):
            return earlier.lower, earlier.upper
        if checkpoint.end > self._primary_upper:
            lower, self._primary_upper = self._primary_upper, checkpoint.end
            return lower, checkpoint.end
        # RFC 5326 gives a late checkpoint no report, but its sender would then repeat it and cancel the session.
        return checkpoint.offset if checkpoint.type == ltp.CHECKPOINT else 0, checkpoint.end

    def _issue(self, checkpoint: int, lower: int, upper: int) -> None:
        serial = self._serials.stop
        self._serials = range(self._serials.start, serial + 1)
        report = Report(serial, checkpoint, lower, upper, tuple(self.red.received.within(lower, upper)))
        self.reports[serial] = report
        self._answers.setdefault(checkpoint, []).append(report)
        self._report_bytes += _memory_bytes(report)


def _memory_bytes(report: Report) -> int:
    return (4 + len(report.claims)) * _PIECE_BYTES
