"""The primary block, canonical blocks and fragmentation (RFC 9171 4, 5.8).

Each block keeps the bytes that it was decoded from, so a block that is not modified is forwarded exactly as it was
received.
"""

import hashlib
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, Self

import cbor2

from spaceospf.dtn.wire import cbor
from spaceospf.dtn.wire.crc import CRC_16 as CRC_16
from spaceospf.dtn.wire.crc import CRC_32C as CRC_32C
from spaceospf.dtn.wire.crc import CRCS, ZERO_FIELDS, DataWithCrc
from spaceospf.dtn.wire.crc import NO_CRC as NO_CRC
from spaceospf.dtn.wire.eid import Eid
from spaceospf.dtn.wire.stored import Data, StoredBytes, join, view
from spaceospf.model.errors import Malformed

VERSION = 7
PAYLOAD = 1

# Bundle processing control flags (4.2.3)
IS_FRAGMENT, IS_ADMINISTRATIVE, MUST_NOT_FRAGMENT, REPORT_TIME = 0x1, 0x2, 0x4, 0x40
REPORT_FLAGS = {"reception": 1 << 14, "forwarding": 1 << 16, "delivery": 1 << 17, "deletion": 1 << 18}
# Block processing control flags (4.2.4)
REPLICATE, REPORT_IF_UNKNOWN, DELETE_IF_UNKNOWN, DISCARD_IF_UNKNOWN = 0x1, 0x2, 0x4, 0x10

DTN_EPOCH = 946684800
MAX_BLOCKS = 255

_INDEFINITE_ARRAY = 0x9F
_SECURITY_BLOCKS = (11, 12)
_MIN_BYTES = 25
"""The size of the smallest bundle, which has only null endpoints, an empty payload and no CRC."""

# The fast path. The bundles of one flow differ only in their timestamps and payloads. These patterns match the
# parts that repeat, in their common encodings, so that each part is decoded once and then cached. Any other
# encoding goes to the general decoder.
_NUMBER = cbor.NUMBER_PATTERN
_EID = rb"(?:\x82\x02\x82%b%b|\x82\x01\x00)" % (_NUMBER, _NUMBER)
_COMMON_PRIMARY = re.compile(
    rb"\x9f\x89(\x07%b[\x01\x02]%b{3})\x82(%b)(%b)(%b)(\x42..|\x44.{4})" % (_NUMBER, _EID, *[_NUMBER] * 3),
    re.DOTALL,
)
_COMMON_BLOCK = re.compile(
    rb"[\x85\x86]%b{3}([\x00-\x02])([\x40-\x57]|\x58.|\x59..|\x5a.{4})" % _NUMBER, re.DOTALL
)
_PAYLOAD_HEADS = {b"\x85\x01\x01\x00\x00", b"\x86\x01\x01\x00\x01", b"\x86\x01\x01\x00\x02"}
SMALL_BYTES = 64
"""Blocks of up to this size are cached after they are decoded."""


def to_dtn_time(instant: float) -> int:
    return max(0, int((instant - DTN_EPOCH) * 1000))


def from_dtn_time(time_ms: int) -> float:
    return DTN_EPOCH + time_ms / 1000


class Primary(NamedTuple):
    """The primary block. In a fragment, `total` is the length of the whole payload. Otherwise it is None."""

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
        endpoints: tuple[Eid, Eid, Eid],
        timestamp: tuple[int, int],
        lifetime_ms: int,
    ) -> Self:
        """Build a primary block. `endpoints` are the destination, the source and the report-to endpoint."""
        times = (cbor.head(cbor.UNSIGNED, number) for number in (*timestamp, lifetime_ms))
        encoded = _join_with_crc([_primary_prefix(flags, crc_type, endpoints), *times], crc_type)
        return cls(flags, crc_type, *endpoints, *timestamp, lifetime_ms, 0, None, encoded)

    @classmethod
    def decode(cls, fields: Any, encoded: bytes) -> Self:
        if type(fields) is not list or len(fields) < 8 or not cbor.unsigned(*fields[:3], fields[7]):
            raise Malformed("its first block is not a primary block")
        version, flags, crc_type, destination, source, report_to, timestamp, lifetime_ms, *rest = fields
        if version != VERSION:
            raise Malformed(f"it is of version {version}, not {VERSION}")
        extent = _verify_crc(rest, 2 * (flags & IS_FRAGMENT), crc_type, encoded, "the primary block")
        if type(timestamp) is not list or len(timestamp) != 2 or not cbor.unsigned(*timestamp, *extent):
            raise Malformed("its creation timestamp or fragment offset is invalid")
        offset, total = extent or (0, None)
        endpoints = (Eid.decode(destination), Eid.decode(source), Eid.decode(report_to))
        return cls(
            flags, crc_type, *endpoints, timestamp[0], timestamp[1], lifetime_ms, offset, total, encoded
        )

    def start_digest(self) -> "hashlib.blake2b | None":
        """Return a hash to add the payload to, if the bundle is anonymous and so has no identity (RFC 9171 4.2.3)."""
        is_anonymous = not self.source.node and self.total is None
        return hashlib.blake2b(self.encoded, digest_size=12) if is_anonymous else None

    def check_length(self, length: int) -> None:
        """Raise `Malformed` if the bundle cannot have a payload of this length."""
        if self.total is not None and self.offset + length > self.total:
            raise Malformed("it is a fragment that runs past the end of the original payload")

    def of_fragment(self, offset: int, total: int) -> "Primary":
        """Return the primary block for the fragment of this bundle that starts at `offset`."""
        flags, crc_type = self.flags | IS_FRAGMENT, self.crc_type or CRC_32C
        fields = [VERSION, flags, crc_type, *cbor2.loads(self.encoded)[3:8], offset, total]
        encoded = _join_with_crc([b"\x8b", *map(cbor.write, fields)], crc_type)
        return self._replace(flags=flags, crc_type=crc_type, offset=offset, total=total, encoded=encoded)

    def as_whole(self, crc_type: int) -> "Primary":
        """Return the primary block of the bundle that this one may be a fragment of, with a CRC of this type."""
        flags = self.flags & ~IS_FRAGMENT
        fields = [VERSION, flags, crc_type, *cbor2.loads(self.encoded)[3:8]]
        encoded = _join_with_crc([b"\x89" if crc_type else b"\x88", *map(cbor.write, fields)], crc_type)
        return self._replace(flags=flags, crc_type=crc_type, offset=0, total=None, encoded=encoded)


class Block(NamedTuple):
    """A canonical block. `data` is its block-type-specific data, and `encoded` is the whole block."""

    type: int
    number: int
    flags: int
    crc_type: int
    data: bytes
    encoded: bytes

    @classmethod
    def of(cls, kind: int, number: int, flags: int, crc_type: int, data: bytes) -> Self:
        parts = [_block_prefix(kind, number, flags, crc_type), cbor.head(cbor.BYTES, len(data)), data]
        return cls(kind, number, flags, crc_type, data, _join_with_crc(parts, crc_type))

    @classmethod
    def decode(cls, fields: Any, encoded: bytes) -> Self:
        if type(fields) is not list or len(fields) < 5 or not cbor.unsigned(*fields[:4]):
            raise Malformed("a block is not a canonical block")
        kind, number, flags, crc_type, data, *rest = fields
        _verify_crc(rest, 0, crc_type, encoded, "the payload block" if kind == PAYLOAD else f"block {number}")
        if type(data) is not bytes:
            raise Malformed(f"the data of block {number} is not a byte string")
        return cls(kind, number, flags, crc_type, data, encoded)

    def with_data(self, data: bytes) -> "Block":
        return Block.of(self.type, self.number, self.flags, self.crc_type, data)


class StoredBlock(NamedTuple):
    """A payload block whose data is not in memory. It is encoded, and its CRC computed, as it is read.

    `digest` is the result of `Primary.start_digest`, if that was computed while the data was written.
    """

    type: int
    number: int
    flags: int
    crc_type: int
    data: StoredBytes
    digest: bytes = b""

    @property
    def encoded(self) -> StoredBytes:
        head = _block_prefix(*self[:4]) + cbor.head(cbor.BYTES, len(self.data))
        size = len(self.data) + len(ZERO_FIELDS[self.crc_type])
        return join([head, StoredBytes.of(DataWithCrc(self.crc_type, head, self.data), size)])


@dataclass(frozen=True, slots=True)
class Bundle:
    primary: Primary
    extensions: tuple[Block, ...]
    payload: Block | StoredBlock

    @classmethod
    def decode(cls, data: bytes) -> Self:
        if not data or data[0] != _INDEFINITE_ARRAY:
            raise Malformed(f"it is {'of version 6' if data[:1] == bytes([6]) else 'not a bundle'}")
        primary = _fast_decode_primary(data) or Primary.decode(*cbor.read(data, 1))
        offset, blocks = 1 + len(primary.encoded), list[Block]()
        while data[offset : offset + 1] != b"\xff":
            blocks.append(_fast_decode_block(data, offset) or Block.decode(*cbor.read(data, offset)))
            offset += len(blocks[-1].encoded)
            if len(blocks) > MAX_BLOCKS:
                raise Malformed(f"it has over {MAX_BLOCKS} blocks")
        if offset + 1 != len(data):
            raise Malformed("bytes follow its end")
        if [block.type for block in blocks].count(PAYLOAD) != 1 or blocks[-1][:2] != (PAYLOAD, 1):
            raise Malformed("it does not end with its one payload block, numbered 1")
        for index in (index for index, block in enumerate(blocks) if not block.number):
            # ION 4.1.3 numbers every extension block of a fragment 0, which is reserved for the primary block.
            kind, _, flags, crc_type, content, _ = blocks[index]
            number = min(set(range(2, len(blocks) + 2)) - {block.number for block in blocks})
            blocks[index] = Block.of(kind, number, flags, crc_type, content)
        if len({block.number for block in blocks}) < len(blocks):
            raise Malformed("two of its blocks have the same number")
        primary.check_length(len(blocks[-1].data))
        return cls(primary, tuple(blocks[:-1]), blocks[-1])

    @property
    def size(self) -> int:
        """The length of the encoded bundle."""
        extensions = sum([len(block.encoded) for block in self.extensions])
        return 2 + len(self.primary.encoded) + extensions + len(self.payload.encoded)

    @property
    def record_bytes(self) -> bytes:
        """The payload, for decoding as an administrative record. It is empty if it is too large to be in memory."""
        return self.payload.data if isinstance(self.payload, Block) else b""

    def encode(self) -> bytes:
        """Encode the bundle in memory. Raises `Unreadable` if a stored payload cannot be read."""
        return bytes(self.stream())

    def stream(self) -> Data:
        """Return the encoded bundle, without reading a stored payload."""
        head = (b"\x9f", self.primary.encoded, *[block.encoded for block in self.extensions])
        if isinstance(self.payload, Block):
            return b"".join((*head, self.payload.encoded, b"\xff"))
        return join([b"".join(head), self.payload.encoded, b"\xff"])

    def with_payload(self, data: Data, digest: bytes = b"") -> "Bundle":
        block = payload_block(self.payload.flags, self.payload.crc_type, data)
        if isinstance(block, StoredBlock):
            block = block._replace(digest=digest)
        return Bundle(self.primary, self.extensions, block)

    def fragment(self, start: int, end: int, essential: frozenset[int] = frozenset()) -> "Bundle":
        """Return the fragment that carries the payload bytes from `start` to `end`.

        Blocks whose type is in `essential` are copied into every fragment, regardless of their flags.
        """
        primary, payload = self.primary, self.payload.data
        if (start, end) == (0, len(payload)):
            return self
        blocks = tuple(b for b in self.extensions if not start or b.flags & REPLICATE or b.type in essential)
        total = len(payload) if primary.total is None else primary.total
        # BPSec removes the CRC of a payload, but can check it only once it is whole.
        is_secured = any(block.type in _SECURITY_BLOCKS for block in self.extensions)
        crc_type = self.payload.crc_type or (CRC_32C if is_secured else NO_CRC)
        return Bundle(
            primary.of_fragment(primary.offset + start, total),
            blocks,
            payload_block(self.payload.flags, crc_type, view(payload, start, end)),
        )


def payload_block(flags: int, crc_type: int, data: Data) -> Block | StoredBlock:
    if isinstance(data, StoredBytes):
        return StoredBlock(PAYLOAD, 1, flags, crc_type, data)
    return Block.of(PAYLOAD, 1, flags, crc_type, data)


def split(data: bytes) -> Iterator[bytes]:
    """Yield each of the bundles that are concatenated in an LTP block.

    If the end of a bundle cannot be found, all the remaining bytes are yielded as the last item.
    """
    start = 0
    while start < len(data):
        end = _bundle_end(data, start) or len(data)
        yield data[start:end]
        start = end


def _bundle_end(data: bytes, start: int) -> int | None:
    """Return the offset at which the bundle at `start` ends, or None if the bytes there are not a bundle."""
    offset = start + 1
    with suppress(Malformed, IndexError):
        for _ in range(MAX_BLOCKS + 1 if data[start] == _INDEFINITE_ARRAY else 0):
            offset = cbor.item_end(data, offset)
            if data[offset] == cbor.BREAK:
                return offset + 1 if offset + 1 - start >= _MIN_BYTES else None
    return None


def _fast_decode_primary(data: bytes) -> Primary | None:
    found = _COMMON_PRIMARY.match(data)
    if not found:
        return None
    flags, crc_type, endpoints = _decode_primary_prefix(found[1])
    if flags & IS_FRAGMENT or not _has_valid_crc(encoded := data[1 : found.end()], crc_type, len(found[5])):
        return None
    created_ms, sequence, lifetime_ms = map(cbor.argument, found.group(2, 3, 4))
    return Primary(flags, crc_type, *endpoints, created_ms, sequence, lifetime_ms, 0, None, encoded)


@lru_cache(1024)
def _decode_primary_prefix(encoded: bytes) -> tuple[int, int, tuple[Eid, Eid, Eid]]:
    _, flags, crc_type, destination, source, report_to = cbor2.loads(b"\x86" + encoded)
    return flags, crc_type, (Eid.decode(destination), Eid.decode(source), Eid.decode(report_to))


def _fast_decode_block(data: bytes, offset: int) -> Block | None:
    found = _COMMON_BLOCK.match(data, offset)
    if not found:
        return None
    crc_type, start = found[1][0], found.end()
    field, end = len(ZERO_FIELDS[crc_type]), start + cbor.argument(found[2])
    if end + field > len(data):
        return None
    if data[offset : found.end(1)] in _PAYLOAD_HEADS:
        encoded = data[offset : end + field]
        is_valid = not crc_type or (
            data[end] == ZERO_FIELDS[crc_type][0] and _has_valid_crc(encoded, crc_type, field)
        )
        return Block(PAYLOAD, 1, 0, crc_type, data[start:end], encoded) if is_valid else None
    return _decode_small_block(data[offset : end + field]) if end - offset <= SMALL_BYTES else None


@lru_cache(1024)
def _decode_small_block(encoded: bytes) -> Block | None:
    with suppress(Malformed):
        return Block.decode(cbor.read_whole(encoded), encoded)
    return None


def _has_valid_crc(encoded: bytes, crc_type: int, field: int) -> bool:
    """Return whether the CRC of a block is correct. `field` is the encoded size of its CRC field."""
    crc, width = CRCS[crc_type], 2 * crc_type
    return (
        field == 1 + width
        and crc(bytes(width), crc(memoryview(encoded)[:-width])).to_bytes(width) == encoded[-width:]
    )


@lru_cache(1024)
def _primary_prefix(flags: int, crc_type: int, endpoints: tuple[Eid, Eid, Eid]) -> bytes:
    """Encode the part of a primary block that comes before the creation time."""
    fields = [VERSION, flags, crc_type, *(endpoint.encode() for endpoint in endpoints)]
    return (b"\x89" if crc_type else b"\x88") + b"".join(map(cbor2.dumps, fields)) + b"\x82"


@lru_cache(1024)
def _block_prefix(kind: int, number: int, flags: int, crc_type: int) -> bytes:
    return (b"\x86" if crc_type else b"\x85") + b"".join(map(cbor.write, (kind, number, flags, crc_type)))


def _join_with_crc(parts: list[bytes], crc_type: int) -> bytes:
    """Join the encoded fields of a block, and append its CRC."""
    if not crc_type:
        return b"".join(parts)
    crc, field = CRCS[crc_type], ZERO_FIELDS[crc_type]
    if len(parts[-1]) > 4096:
        value = crc(field, crc(parts[-1], crc(b"".join(parts[:-1]))))
    else:
        value = crc(b"".join([*parts, field]))
    return b"".join([*parts, field[:1], value.to_bytes(2 * crc_type)])


def _verify_crc(rest: list[Any], field_count: int, crc_type: int, encoded: bytes, name: str) -> list[Any]:
    """Verify the CRC at the end of `rest`, if the block has one, and return the fields before it."""
    if crc_type > CRC_32C or len(rest) != field_count + bool(crc_type):
        raise Malformed(f"{name} has the wrong number of fields, or an unknown CRC type")
    if crc_type:
        crc, width = CRCS[crc_type], 2 * crc_type
        closing = b"\xff" if encoded[0] == _INDEFINITE_ARRAY else b""
        before = crc(memoryview(encoded)[: -width - len(closing)])
        if rest[-1] != crc(bytes(width) + closing, before).to_bytes(width):
            raise Malformed(f"{name} fails its CRC")
    return rest[:field_count]
