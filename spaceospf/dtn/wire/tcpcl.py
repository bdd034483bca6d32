"""Messages of the TCP convergence layer (TCPCL). Version 4 (RFC 9174) and version 3 (RFC 7242) share these types.

A decoder raises `Truncated` until a whole message has arrived. It does not read the data of a segment, which the
session reads itself.
"""

import math
import struct
from collections.abc import Iterator
from typing import NamedTuple

from spaceospf.dtn.wire import sdnv
from spaceospf.dtn.wire.sdnv import Cursor, Truncated
from spaceospf.model.errors import Malformed

MAGIC = b"dtn!"
END, START = 0x1, 0x2
# XFER_REFUSE reason codes. Version 3 has only the first four.
UNKNOWN, COMPLETED, NO_RESOURCES, RETRANSMIT, NOT_ACCEPTABLE, EXTENSION_FAILURE, SESSION_TERMINATING = range(
    7
)
# SESS_TERM reason codes of version 4. Version 3 has only the first three, and numbers them from zero.
IDLE_TIMEOUT, VERSION_MISMATCH, BUSY, CONTACT_FAILURE, RESOURCE_EXHAUSTION = range(1, 6)
# MSG_REJECT reason codes.
TYPE_UNKNOWN, UNEXPECTED = 1, 3

CONTACT_LOG = 0x8000
"""The type of our own session extension item, which is in the range for private use."""

SEGMENT, ACK, REFUSE, KEEPALIVE, TERMINATE, REJECT, INIT = range(1, 8)
_LENGTH_V3 = 6
_ACKS_V3, _REFUSAL_V3 = 0x1, 0x4
_HAS_DELAY_V3, _HAS_REASON_V3 = 0x1, 0x2
_CRITICAL, _TRANSFER_LENGTH, _REPLY = 0x1, 0x0001, 0x1
_CAN_TLS = 0x1
_MAX_FIELD = 1 << 16
_NO_LIMIT = 2**64 - 1


class Init(NamedTuple):
    """A SESS_INIT message, or the rest of the contact header in version 3.

    `is_understood` is false if the message has a critical extension item that we do not support.
    """

    keepalive_s: int
    node: str
    segment_mru: int = _NO_LIMIT
    transfer_mru: int = _NO_LIMIT
    acks: bool = True
    refusal: bool = True
    contact_log: bytes = b""
    is_understood: bool = True


class Segment(NamedTuple):
    """The header of an XFER_SEGMENT, which `length` bytes of data follow.

    `total` is the length of the whole transfer, if the sender gave it.
    """

    flags: int
    transfer: int
    length: int
    total: int | None = None
    is_understood: bool = True


class Ack(NamedTuple):
    flags: int
    transfer: int
    length: int


class Refuse(NamedTuple):
    reason: int
    transfer: int


class Terminate(NamedTuple):
    """A SESS_TERM message, or a SHUTDOWN in version 3, which may ask for a reconnection delay (RFC 7242 6.1)."""

    reason: int = UNKNOWN
    is_reply: bool = False
    delay_s: float = 0.0


class Reject(NamedTuple):
    reason: int
    type: int


class Keepalive(NamedTuple):
    pass


Message = Init | Segment | Ack | Refuse | Terminate | Reject | Keepalive


class UnknownType(Malformed):
    def __init__(self, kind: int) -> None:
        super().__init__(f"its type, {kind:#04x}, is not known")
        self.type = kind


def contact_header(version: int, can_tls: bool) -> bytes:
    """Encode a contact header. In version 3, an `Init` must follow it immediately."""
    return MAGIC + (b"\x03" if version == 3 else bytes([4, _CAN_TLS if can_tls else 0]))


def read_contact_header(cursor: Cursor) -> tuple[int, bool]:
    """Read a contact header. Return the peer's TCPCL version, and whether it offers TLS."""
    if cursor.take(len(MAGIC)) != MAGIC:
        raise Malformed("it does not speak TCPCL")
    version = cursor.fixed(1)
    return version, version == 4 and bool(cursor.fixed(1) & _CAN_TLS)


def read_init_v3(cursor: Cursor) -> Init:
    flags, keepalive_s = cursor.fixed(1), cursor.fixed(2)
    node = _read_field(cursor, cursor.sdnv()).decode(errors="replace")
    acks = bool(flags & _ACKS_V3)
    return Init(keepalive_s, node, acks=acks, refusal=acks and bool(flags & _REFUSAL_V3))


def read_v3(cursor: Cursor) -> Message:
    head = cursor.fixed(1)
    kind, flags = head >> 4, head & 0xF
    if kind == SEGMENT:
        return Segment(flags, 0, cursor.sdnv())
    if kind == ACK:
        return Ack(0, 0, cursor.sdnv())
    if kind == REFUSE:
        return Refuse(flags, 0)
    if kind == TERMINATE:
        reason = cursor.fixed(1) + 1 if flags & _HAS_REASON_V3 else UNKNOWN
        delay_s = (cursor.sdnv() or math.inf) if flags & _HAS_DELAY_V3 else 0.0
        return Terminate(reason if reason <= BUSY else UNKNOWN, delay_s=delay_s)
    if kind == _LENGTH_V3:
        cursor.sdnv()
    elif kind != KEEPALIVE:
        raise UnknownType(head)
    return Keepalive()


def encode_v3(message: Message) -> bytes:
    match message:
        case Init():
            node = message.node.encode()
            return (
                struct.pack("!BH", _ACKS_V3 | _REFUSAL_V3, message.keepalive_s)
                + sdnv.encode(len(node))
                + node
            )
        case Segment():
            return sdnv.encode(SEGMENT << 4 | message.flags, message.length)
        case Ack():
            return sdnv.encode(ACK << 4, message.length)
        case Refuse():
            return bytes([REFUSE << 4 | (message.reason if message.reason <= RETRANSMIT else UNKNOWN)])
        case Terminate(reason):
            # A refusal of a session must give a reason (RFC 7242 4), and "busy" is the nearest to those it lacks.
            return bytes(
                [TERMINATE << 4 | _HAS_REASON_V3, min(reason, BUSY) - 1] if reason else [TERMINATE << 4]
            )
        case Keepalive():
            return bytes([KEEPALIVE << 4])
        case Reject():
            return b""


def read_v4(cursor: Cursor) -> Message:
    kind, fixed = cursor.take(1)[0], cursor.fixed
    if kind == SEGMENT:
        flags, transfer = struct.unpack("!BQ", cursor.take(9))
        total, is_understood = (
            _read_extension_item(cursor, _TRANSFER_LENGTH) if flags & START else (b"", True)
        )
        return Segment(flags, transfer, fixed(8), int.from_bytes(total) if total else None, is_understood)
    if kind == ACK:
        return Ack(*struct.unpack("!BQQ", cursor.take(17)))
    if kind == REFUSE:
        return Refuse(fixed(1), fixed(8))
    if kind == KEEPALIVE:
        return Keepalive()
    if kind == TERMINATE:
        return Terminate(is_reply=bool(fixed(1) & _REPLY), reason=fixed(1))
    if kind == REJECT:
        return Reject(fixed(1), fixed(1))
    if kind == INIT:
        keepalive_s, segment_mru, transfer_mru = fixed(2), fixed(8), fixed(8)
        node = cursor.take(fixed(2)).decode(errors="replace")
        return Init(
            keepalive_s,
            node,
            segment_mru,
            transfer_mru,
            True,
            True,
            *_read_extension_item(cursor, CONTACT_LOG),
        )
    raise UnknownType(kind)


def encode_v4(message: Message) -> bytes:
    match message:
        case Segment(flags, transfer, length, total):
            items = (
                _encode_extension_items(_TRANSFER_LENGTH, b"" if total is None else total.to_bytes(8))
                if flags & START
                else b""
            )
            return struct.pack("!BBQ", SEGMENT, flags, transfer) + items + length.to_bytes(8)
        case Ack():
            return struct.pack("!BBQQ", ACK, *message)
        case Refuse():
            return struct.pack("!BBQ", REFUSE, *message)
        case Keepalive():
            return bytes([KEEPALIVE])
        case Terminate(reason, is_reply):
            return bytes([TERMINATE, _REPLY if is_reply else 0, reason])
        case Reject():
            return bytes([REJECT, *message])
        case Init():
            node = message.node.encode()
            limits = (message.keepalive_s, message.segment_mru, message.transfer_mru)
            return (
                struct.pack("!BHQQH", INIT, *limits, len(node))
                + node
                + _encode_extension_items(CONTACT_LOG, message.contact_log)
            )


def _read_field(cursor: Cursor, length: int) -> bytes:
    if length > _MAX_FIELD:
        raise Malformed(f"a field is longer than {_MAX_FIELD} bytes")
    return cursor.take(length)


def _encode_extension_items(kind: int, value: bytes) -> bytes:
    """Encode a list of extension items with its length. The list has one item, or none if `value` is empty."""
    item = value and struct.pack("!BHH", 0, kind, len(value)) + value
    return len(item).to_bytes(4) + item


def _read_extension_item(cursor: Cursor, wanted: int) -> tuple[bytes, bool]:
    """Read a list of extension items.

    Return the value of the item of type `wanted`, and whether all the other items can be ignored.
    """
    if not (length := cursor.fixed(4)):
        return b"", True
    items = list(_split_extension_items(_read_field(cursor, length)))
    value = next((value for _, kind, value in items if kind == wanted), b"")
    return value, not any(flags & _CRITICAL and kind != wanted for flags, kind, _ in items)


def _split_extension_items(data: bytes) -> Iterator[tuple[int, int, bytes]]:
    cursor = Cursor(data)
    try:
        while cursor.offset < len(data):
            yield cursor.fixed(1), cursor.fixed(2), cursor.take(cursor.fixed(2))
    except Truncated:
        raise Malformed("an extension item runs past the end of its list") from None
