"""Segments of the Licklider Transmission Protocol (LTP, RFC 5326 3)."""

from collections.abc import Iterator
from typing import NamedTuple

from spaceospf.dtn.wire import sdnv
from spaceospf.model.errors import Malformed
from spaceospf.model.extents import Extent

# Segment types (3.1.2)
RED, CHECKPOINT, END_OF_RED, END_OF_RED_BLOCK, GREEN, END_OF_GREEN_BLOCK = 0, 1, 2, 3, 4, 7
REPORT, REPORT_ACK = 8, 9
SENDER_CANCEL, SENDER_CANCEL_ACK, RECEIVER_CANCEL, RECEIVER_CANCEL_ACK = 12, 13, 14, 15
# Cancellation reason codes (3.2.4)
USER_CANCELED, UNREACHABLE, RETRANSMISSION_LIMIT, MISCOLORED, SYSTEM_CANCELED, CYCLE_LIMIT = range(6)

BUNDLE_SERVICE = 1
MAX_DATA_HEADER = 48
"""The size of a data segment's header with a 64-bit engine ID, if the other numbers have at most 35 bits."""
MAX_REPORT_HEADER, MAX_CLAIM = 48, 10
"""The same for a report segment without its claims, and for one claim."""

SessionId = tuple[int, int]
"""The ID of the sending engine, and the session number that it chose."""


class Data(NamedTuple):
    """A data segment. `checkpoint` and `report` are serial numbers, which only a checkpoint carries."""

    type: int
    offset: int
    data: bytes
    checkpoint: int = 0
    report: int = 0
    service: int = BUNDLE_SERVICE

    @property
    def end(self) -> int:
        return self.offset + len(self.data)

    @property
    def is_red(self) -> bool:
        return self.type < GREEN

    @property
    def is_checkpoint(self) -> bool:
        return CHECKPOINT <= self.type <= END_OF_RED_BLOCK


class Report(NamedTuple):
    """A report segment. `claims` are the received parts of `[lower, upper)`, as offsets in the block."""

    serial: int
    checkpoint: int
    lower: int
    upper: int
    claims: tuple[Extent, ...]


class Signal(NamedTuple):
    """An acknowledgment or a cancel segment. `value` is a report serial number or a reason code."""

    type: int
    value: int = 0


Segment = Data | Report | Signal


def encode(session: SessionId, segment: Segment) -> bytes:
    match segment:
        case Data(kind, offset, data, checkpoint, report, service):
            serials = (checkpoint, report) if segment.is_checkpoint else ()
            return sdnv.encode(kind, *session, 0, service, offset, len(data), *serials) + data
        case Report(serial, checkpoint, lower, upper, claims):
            numbers = (number for start, end in claims for number in (start - lower, end - start))
            return sdnv.encode(REPORT, *session, 0, serial, checkpoint, upper, lower, len(claims), *numbers)
        case Signal(kind, value):
            content = () if kind in (SENDER_CANCEL_ACK, RECEIVER_CANCEL_ACK) else (value,)
            return sdnv.encode(kind, *session, 0, *content)


def decode(data: bytes) -> tuple[SessionId, Segment]:
    """Decode the first segment of a datagram."""
    return _read_segment(sdnv.Cursor(data))


def decode_all(data: bytes) -> Iterator[tuple[SessionId, Segment]]:
    """Yield each segment of a datagram, which may hold several (5). Zeros after the last segment are padding."""
    cursor, end = sdnv.Cursor(data), len(data.rstrip(b"\0"))
    yield _read_segment(cursor)
    while cursor.offset < end:
        yield _read_segment(cursor)


def _read_segment(cursor: sdnv.Cursor) -> tuple[SessionId, Segment]:
    kind, session, extensions = cursor.fixed(1), (cursor.sdnv(), cursor.sdnv()), cursor.fixed(1)
    _skip_extensions(cursor, extensions >> 4)
    segment = _read_content(cursor, kind)
    _skip_extensions(cursor, extensions & 0xF)
    return session, segment


def _skip_extensions(cursor: sdnv.Cursor, count: int) -> None:
    for _ in range(count):
        cursor.take(1)
        cursor.take(cursor.sdnv())


def _read_content(cursor: sdnv.Cursor, kind: int) -> Segment:
    if kind <= GREEN or kind == END_OF_GREEN_BLOCK:
        service, offset, length = cursor.sdnv(), cursor.sdnv(), cursor.sdnv()
        checkpoint, report = (cursor.sdnv(), cursor.sdnv()) if RED < kind < GREEN else (0, 0)
        return Data(kind, offset, cursor.take(length), checkpoint, report, service)
    if kind == REPORT:
        return _decode_report(cursor)
    if kind == REPORT_ACK:
        return Signal(kind, cursor.sdnv())
    if SENDER_CANCEL <= kind <= RECEIVER_CANCEL_ACK:
        return Signal(kind, cursor.fixed(1) if kind in (SENDER_CANCEL, RECEIVER_CANCEL) else 0)
    raise Malformed(f"its version and type, {kind:#04x}, are not valid for LTP")


def _decode_report(cursor: sdnv.Cursor) -> Report:
    serial, checkpoint, upper, lower = (cursor.sdnv() for _ in range(4))
    claims = []
    for _ in range(cursor.sdnv()):
        start = lower + cursor.sdnv()
        claims.append((start, start + cursor.sdnv()))
    if lower > upper or any(end > upper for _, end in claims):
        raise Malformed("a report has a reception claim outside its bounds")
    return Report(serial, checkpoint, lower, upper, tuple(claims))
