"""The primary block, canonical blocks, CRCs and fragments (RFC 9171 4, 5.8).

A block keeps the bytes that it came as, so whatever is not changed on purpose leaves as it arrived.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, Self

import cbor2
from fastcrc import crc16, crc32

from spaceospf.dtn.wire import cbor
from spaceospf.dtn.wire.eid import Eid
from spaceospf.model.errors import Malformed

VERSION = 7
NO_CRC, CRC_16, CRC_32C = range(3)
PAYLOAD = 1

# Bundle processing control flags (4.2.3)
IS_FRAGMENT, IS_ADMINISTRATIVE, MUST_NOT_FRAGMENT, REPORT_TIME = 0x1, 0x2, 0x4, 0x40
REPORT_FLAGS = {"reception": 1 << 14, "forwarding": 1 << 16, "delivery": 1 << 17, "deletion": 1 << 18}
# Block processing control flags (4.2.4)
REPLICATE, REPORT_IF_UNKNOWN, DELETE_IF_UNKNOWN, DISCARD_IF_UNKNOWN = 0x1, 0x2, 0x4, 0x10

DTN_EPOCH = 946684800
MAX_BLOCKS = 255

_CRCS = {CRC_16: crc16.ibm_sdlc, CRC_32C: crc32.iscsi}
_OPENING = 0x9F
_MIN_BYTES = 25
"""An anonymous bundle for no one, with no payload and no CRC."""

# A stream of bundles repeats all but its timestamps and payloads. These find the parts that repeat in the usual
# encodings, so that each is decoded once. Anything else is left to the general decoder.
_NUMBER = rb"(?:[\x00-\x17]|\x18.|\x19..|\x1a.{4}|\x1b.{8})"
_END = rb"(?:\x82\x02\x82%b%b|\x82\x01\x00)" % (_NUMBER, _NUMBER)
_USUAL_PRIMARY = re.compile(
    rb"\x9f\x89(\x07%b[\x01\x02]%b{3})\x82(%b)(%b)(%b)(\x42..|\x44.{4})" % (_NUMBER, _END, *[_NUMBER] * 3),
    re.DOTALL,
)
_USUAL_BLOCK = re.compile(
    rb"[\x85\x86]%b{3}([\x00-\x02])([\x40-\x57]|\x58.|\x59..|\x5a.{4})" % _NUMBER, re.DOTALL
)
_PAYLOAD_HEADS = {b"\x85\x01\x01\x00\x00", b"\x86\x01\x01\x00\x01", b"\x86\x01\x01\x00\x02"}
_CRC_FIELDS = (b"", b"\x42" + bytes(2), b"\x44" + bytes(4))
SMALL_BYTES = 64
"""A block of up to this much is worth remembering."""


def to_dtn_time(instant: float) -> int:
    return max(0, int((instant - DTN_EPOCH) * 1000))


def from_dtn_time(time_ms: int) -> float:
    return DTN_EPOCH + time_ms / 1000


class Primary(NamedTuple):
    """`total` is the length of the whole payload, in a fragment only."""

    flags: int
    crc_type: int
    destination: Eid
    source: Eid
    report_to: Eid
    created_ms: int
    sequence: int
    lifetime_ms: int
    offset: int
    total: int | None
    encoded: bytes

    @classmethod
    def of(
        cls,
        flags: int,
        crc_type: int,
        ends: tuple[Eid, Eid, Eid],
        timestamp: tuple[int, int],
        lifetime_ms: int,
    ) -> Self:
        """`ends` are the destination, the source and the report-to endpoint."""
        times = (cbor.head(cbor.UNSIGNED, number) for number in (*timestamp, lifetime_ms))
        encoded = _close([_primary_opening(flags, crc_type, ends), *times], crc_type)
        return cls(flags, crc_type, *ends, *timestamp, lifetime_ms, 0, None, encoded)

    @classmethod
    def decode(cls, fields: Any, encoded: bytes) -> Self:
        if type(fields) is not list or len(fields) < 8 or not cbor.unsigned(*fields[:3], fields[7]):
            raise Malformed("its first block is not a primary block")
        version, flags, crc_type, destination, source, report_to, timestamp, lifetime_ms, *rest = fields
        if version != VERSION:
            raise Malformed(f"it is of version {version}, not {VERSION}")
        extent = _check(rest, 2 * (flags & IS_FRAGMENT), crc_type, encoded, "the primary block")
        if type(timestamp) is not list or len(timestamp) != 2 or not cbor.unsigned(*timestamp, *extent):
            raise Malformed("its timestamp or fragment offset is not one")
        offset, total = extent or (0, None)
        ends = (Eid.decode(destination), Eid.decode(source), Eid.decode(report_to))
        return cls(flags, crc_type, *ends, timestamp[0], timestamp[1], lifetime_ms, offset, total, encoded)

    def of_fragment(self, offset: int, total: int) -> "Primary":
        flags, crc_type = self.flags | IS_FRAGMENT, self.crc_type or CRC_32C
        fields = [VERSION, flags, crc_type, *cbor2.loads(self.encoded)[3:8], offset, total]
        encoded = _close([b"\x8b", *map(cbor.write, fields)], crc_type)
        return self._replace(flags=flags, crc_type=crc_type, offset=offset, total=total, encoded=encoded)


class Block(NamedTuple):
    type: int
    number: int
    flags: int
    crc_type: int
    data: bytes
    encoded: bytes

    @classmethod
    def of(cls, kind: int, number: int, flags: int, crc_type: int, data: bytes) -> Self:
        parts = [_block_opening(kind, number, flags, crc_type), cbor.head(cbor.BYTES, len(data)), data]
        return cls(kind, number, flags, crc_type, data, _close(parts, crc_type))

    @classmethod
    def decode(cls, fields: Any, encoded: bytes) -> Self:
        if type(fields) is not list or len(fields) < 5 or not cbor.unsigned(*fields[:4]):
            raise Malformed("a block is not a canonical block")
        kind, number, flags, crc_type, data, *rest = fields
        _check(rest, 0, crc_type, encoded, "the payload block" if kind == PAYLOAD else f"block {number}")
        if type(data) is not bytes:
            raise Malformed(f"the data of block {number} is not a byte string")
        return cls(kind, number, flags, crc_type, data, encoded)

    def holding(self, data: bytes) -> "Block":
        return Block.of(self.type, self.number, self.flags, self.crc_type, data)


@dataclass(frozen=True, slots=True)
class Bundle:
    primary: Primary
    extensions: tuple[Block, ...]
    payload: Block

    @classmethod
    def decode(cls, data: bytes) -> Self:
        if not data or data[0] != _OPENING:
            raise Malformed(f"it is {'of version 6' if data[:1] == bytes([6]) else 'not a bundle'}")
        primary = _usual_primary(data) or Primary.decode(*cbor.read(data, 1))
        offset, blocks = 1 + len(primary.encoded), list[Block]()
        while data[offset : offset + 1] != b"\xff":
            blocks.append(_usual_block(data, offset) or Block.decode(*cbor.read(data, offset)))
            offset += len(blocks[-1].encoded)
            if len(blocks) > MAX_BLOCKS:
                raise Malformed(f"it has over {MAX_BLOCKS} blocks")
        if offset + 1 != len(data):
            raise Malformed("bytes follow its end")
        if [block.type for block in blocks].count(PAYLOAD) != 1 or blocks[-1][:2] != (PAYLOAD, 1):
            raise Malformed("it does not end with its one payload block, numbered 1")
        for index in (index for index, block in enumerate(blocks) if not block.number):
            # ION 4.1.3 gives this, the primary block's number, to every extension block of a fragment.
            kind, _, flags, crc_type, content, _ = blocks[index]
            number = min(set(range(2, len(blocks) + 2)) - {block.number for block in blocks})
            blocks[index] = Block.of(kind, number, flags, crc_type, content)
        if len({block.number for block in blocks}) < len(blocks):
            raise Malformed("two of its blocks have one number")
        if primary.total is not None and primary.offset + len(blocks[-1].data) > primary.total:
            raise Malformed("it is a fragment that runs past the end of the whole")
        return cls(primary, tuple(blocks[:-1]), blocks[-1])

    def encode(self) -> bytes:
        extensions = (block.encoded for block in self.extensions)
        return b"".join((b"\x9f", self.primary.encoded, *extensions, self.payload.encoded, b"\xff"))

    def fragment(self, start: int, end: int, essential: frozenset[int] = frozenset()) -> "Bundle":
        """That part of the payload. Blocks of the `essential` types go in every fragment, whatever their flags."""
        primary, payload = self.primary, self.payload.data
        if (start, end) == (0, len(payload)):
            return self
        blocks = tuple(b for b in self.extensions if not start or b.flags & REPLICATE or b.type in essential)
        total = len(payload) if primary.total is None else primary.total
        return Bundle(
            primary.of_fragment(primary.offset + start, total),
            blocks,
            self.payload.holding(payload[start:end]),
        )


def split(data: bytes) -> Iterator[bytes]:
    """Each of the bundles that an LTP block may hold one after another. What cannot be measured comes last, whole."""
    start = 0
    while start < len(data):
        end = _end(data, start) or len(data)
        yield data[start:end]
        start = end


def _end(data: bytes, start: int) -> int | None:
    """None if what starts there has not the shape of a bundle."""
    offset = start + 1
    with suppress(Malformed, IndexError):
        for _ in range(MAX_BLOCKS + 1 if data[start] == _OPENING else 0):
            offset = cbor.item_end(data, offset)
            if data[offset] == cbor.BREAK:
                return offset + 1 if offset + 1 - start >= _MIN_BYTES else None
    return None


def _usual_primary(data: bytes) -> Primary | None:
    found = _USUAL_PRIMARY.match(data)
    if not found:
        return None
    flags, crc_type, ends = _opening_fields(found[1])
    if flags & IS_FRAGMENT or not _is_sound(encoded := data[1 : found.end()], crc_type, len(found[5])):
        return None
    created_ms, sequence, lifetime_ms = map(cbor.argument, found.group(2, 3, 4))
    return Primary(flags, crc_type, *ends, created_ms, sequence, lifetime_ms, 0, None, encoded)


@lru_cache(1024)
def _opening_fields(encoded: bytes) -> tuple[int, int, tuple[Eid, Eid, Eid]]:
    _, flags, crc_type, destination, source, report_to = cbor2.loads(b"\x86" + encoded)
    return flags, crc_type, (Eid.decode(destination), Eid.decode(source), Eid.decode(report_to))


def _usual_block(data: bytes, offset: int) -> Block | None:
    found = _USUAL_BLOCK.match(data, offset)
    if not found:
        return None
    crc_type, start = found[1][0], found.end()
    field, end = len(_CRC_FIELDS[crc_type]), start + cbor.argument(found[2])
    if end + field > len(data):
        return None
    if data[offset : found.end(1)] in _PAYLOAD_HEADS:
        encoded = data[offset : end + field]
        is_sound = not crc_type or (
            data[end] == _CRC_FIELDS[crc_type][0] and _is_sound(encoded, crc_type, field)
        )
        return Block(PAYLOAD, 1, 0, crc_type, data[start:end], encoded) if is_sound else None
    return _small_block(data[offset : end + field]) if end - offset <= SMALL_BYTES else None


@lru_cache(1024)
def _small_block(encoded: bytes) -> Block | None:
    with suppress(Malformed):
        return Block.decode(cbor.read_whole(encoded), encoded)
    return None


def _is_sound(encoded: bytes, crc_type: int, field: int) -> bool:
    """Whether the CRC is right, in a last field of that many bytes."""
    crc, width = _CRCS[crc_type], 2 * crc_type
    return (
        field == 1 + width
        and crc(bytes(width), crc(memoryview(encoded)[:-width])).to_bytes(width) == encoded[-width:]
    )


@lru_cache(1024)
def _primary_opening(flags: int, crc_type: int, ends: tuple[Eid, Eid, Eid]) -> bytes:
    """All that comes before the creation time."""
    fields = [VERSION, flags, crc_type, *(end.encode() for end in ends)]
    return (b"\x89" if crc_type else b"\x88") + b"".join(map(cbor2.dumps, fields)) + b"\x82"


@lru_cache(1024)
def _block_opening(kind: int, number: int, flags: int, crc_type: int) -> bytes:
    return (b"\x86" if crc_type else b"\x85") + b"".join(map(cbor.write, (kind, number, flags, crc_type)))


def _close(parts: list[bytes], crc_type: int) -> bytes:
    """A block, from the encodings of all that comes before its CRC."""
    if not crc_type:
        return b"".join(parts)
    crc, field = _CRCS[crc_type], _CRC_FIELDS[crc_type]
    if len(parts[-1]) > 4096:
        value = crc(field, crc(parts[-1], crc(b"".join(parts[:-1]))))
    else:
        value = crc(b"".join([*parts, field]))
    return b"".join([*parts, field[:1], value.to_bytes(2 * crc_type)])


def _check(rest: list[Any], others: int, crc_type: int, encoded: bytes, name: str) -> list[Any]:
    """Verifies the CRC that may end `rest`, and returns the `others` before it."""
    if crc_type > CRC_32C or len(rest) != others + bool(crc_type):
        raise Malformed(f"{name} has the wrong number of fields, or an unknown kind of CRC")
    if crc_type:
        crc, width, closing = _CRCS[crc_type], 2 * crc_type, b"\xff" * (encoded[0] == _OPENING)
        before = crc(memoryview(encoded)[: -width - len(closing)])
        if rest[-1] != crc(bytes(width) + closing, before).to_bytes(width):
            raise Malformed(f"{name} fails its CRC")
    return rest[:others]
