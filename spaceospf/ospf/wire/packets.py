"""The OSPFv3 packet header, the five packet types of RFC 5340 A.3, and the two coordinate packets of Space OSPF."""

import struct
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import ClassVar, Self, get_args

from spaceospf.model.errors import Malformed
from spaceospf.ospf.wire import lsa
from spaceospf.ospf.wire.fields import (
    internet_checksum,
    pack_address,
    pack_ids,
    unpack,
    unpack_all,
    unpack_ids,
)
from spaceospf.ospf.wire.lsa import Header, Lsa, LsaKey, pack_headers, unpack_headers
from spaceospf.ospf.wire.sparse_flooding import FloodingReply, FloodingStatus, LinkStateOffer

PROTOCOL = 89
ALL_SPF_ROUTERS, ALL_D_ROUTERS = "ff02::5", "ff02::6"

OPTION_V6, OPTION_E, OPTION_R, OPTION_DC, OPTION_L, OPTION_AT = 0x01, 0x02, 0x10, 0x20, 0x200, 0x400
MASTER, MORE, INIT = 0x1, 0x2, 0x4

HEADER = struct.Struct("!BBHIIHBx")
_HELLO = struct.Struct("!IIHHII")
_DESCRIPTION = struct.Struct("!IHxBI")
_REQUEST = struct.Struct("!xxHII")
_COUNT = struct.Struct("!I")
_LLS = struct.Struct("!HH")


@dataclass(frozen=True, slots=True)
class Hello:
    TYPE: ClassVar[int] = 1

    interface_id: int
    options: int
    hello_interval: int
    dead_interval: int
    neighbors: tuple[int, ...] = ()
    priority: int = 1
    designated: int = 0
    backup: int = 0

    def encode(self) -> bytes:
        word = self.priority << 24 | self.options
        intervals = (self.hello_interval, self.dead_interval)
        return _HELLO.pack(self.interface_id, word, *intervals, self.designated, self.backup) + pack_ids(
            self.neighbors
        )

    @classmethod
    def decode(cls, data: bytes) -> Self:
        interface_id, word, hello, dead, designated, backup = unpack(_HELLO, data)
        neighbors = unpack_ids(data[_HELLO.size :])
        return cls(interface_id, word & 0xFFFFFF, hello, dead, neighbors, word >> 24, designated, backup)


@dataclass(frozen=True, slots=True)
class DatabaseDescription:
    TYPE: ClassVar[int] = 2

    options: int
    mtu: int
    flags: int
    sequence: int
    headers: tuple[Header, ...] = ()
    lls: bytes = b""
    """The TLVs of the LLS block that follows the packet."""

    def encode(self) -> bytes:
        return _DESCRIPTION.pack(self.options, self.mtu, self.flags, self.sequence) + pack_headers(
            self.headers
        )

    @classmethod
    def decode(cls, data: bytes) -> Self:
        options, mtu, flags, sequence = unpack(_DESCRIPTION, data)
        return cls(options & 0xFFFFFF, mtu, flags & 7, sequence, unpack_headers(data[_DESCRIPTION.size :]))


@dataclass(frozen=True, slots=True)
class LinkStateRequest:
    TYPE: ClassVar[int] = 3

    keys: tuple[LsaKey, ...]

    def encode(self) -> bytes:
        return b"".join([_REQUEST.pack(*key) for key in self.keys])

    @classmethod
    def decode(cls, data: bytes) -> Self:
        return cls(tuple(map(LsaKey._make, unpack_all(_REQUEST, data))))


@dataclass(slots=True, init=False)
class LinkStateUpdate:
    """The LSAs stay encoded, because a router recognizes most of them by their bytes and sends them on unchanged."""

    TYPE: ClassVar[int] = 4

    encoded: list[bytes]

    def __init__(self, lsas: Iterable[Lsa]) -> None:
        self.encoded = [item.encode() for item in lsas]

    @classmethod
    def of_encoded(cls, encoded: list[bytes]) -> Self:
        update = cls.__new__(cls)
        update.encoded = encoded
        return update

    @property
    def lsas(self) -> tuple[Lsa, ...]:
        return tuple([Lsa.decode(item, 0) for item in self.encoded])

    def encode(self) -> bytes:
        return _COUNT.pack(len(self.encoded)) + b"".join(self.encoded)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        encoded, start, size, header_bytes = [], _COUNT.size, len(data), lsa.HEADER.size
        for _ in range(unpack(_COUNT, data)[0]):
            if (body := start + header_bytes) > size:
                raise Malformed("cut short")
            end = start + (data[body - 2] << 8 | data[body - 1])
            if not body <= end <= size:
                raise Malformed("an LSA's length is wrong")
            encoded.append(data[start:end])
            start = end
        return cls.of_encoded(encoded)


@dataclass(frozen=True, slots=True)
class LinkStateAck:
    TYPE: ClassVar[int] = 5

    headers: tuple[Header, ...]

    def encode(self) -> bytes:
        return pack_headers(self.headers)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        return cls(unpack_headers(data))


@dataclass(frozen=True, slots=True)
class CoordinateRequest:
    """Asks a neighbor for the coordinates of the listed routers (Space OSPF II.E)."""

    TYPE: ClassVar[int] = 6

    routers: tuple[int, ...]

    def encode(self) -> bytes:
        return pack_ids(self.routers)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        return cls(unpack_ids(data))


@dataclass(frozen=True, slots=True)
class CoordinateDefinition:
    """The reply to a Coordinate Request. `lsa_space.py` encodes and decodes the contents of `tlvs`."""

    TYPE: ClassVar[int] = 7

    tlvs: bytes

    def encode(self) -> bytes:
        return self.tlvs

    @classmethod
    def decode(cls, data: bytes) -> Self:
        return cls(data)


Body = (
    Hello
    | DatabaseDescription
    | LinkStateRequest
    | LinkStateUpdate
    | LinkStateAck
    | CoordinateRequest
    | CoordinateDefinition
    | FloodingStatus
    | LinkStateOffer
    | FloodingReply
)

_OPTIONS_OFFSETS = {Hello.TYPE: HEADER.size + 5, DatabaseDescription.TYPE: HEADER.size + 1}
_BODIES: dict[int, type[Body]] = {body.TYPE: body for body in get_args(Body)}


@dataclass(slots=True)  # A frozen one takes five times as long to make.
class Packet:
    """An OSPFv3 packet. `lls` holds the TLVs of a Hello's link-local signaling block (RFC 5613), if it has one."""

    router_id: int
    area: int
    body: Body
    instance: int = 0
    lls: bytes = b""

    def encode(self, source: str | None, destination: str) -> bytes:
        """Encode the packet and its LLS block.

        If `source` is None, the checksums are zero, as an authentication trailer requires (RFC 7166 4.2).
        """
        body = self.body.encode()
        fields = (3, self.body.TYPE, HEADER.size + len(body), self.router_id, self.area)
        checksum = _checksum(HEADER.pack(*fields, 0, self.instance) + body, source, destination)
        data = HEADER.pack(*fields, checksum, self.instance) + body
        if lls := self.body.lls if isinstance(self.body, DatabaseDescription) else self.lls:
            words = 1 + len(lls) // 4
            data += _LLS.pack(internet_checksum(_LLS.pack(0, words) + lls) if source else 0, words) + lls
        return data

    @classmethod
    def decode(cls, data: bytes, source: str | None, destination: str) -> Self:
        """Decode a packet. If `source` is None, the checksums are not verified."""
        version, kind, length, router_id, area, _, instance = unpack(HEADER, data)
        if version != 3:
            raise Malformed(f"OSPF version {version}")
        if not HEADER.size <= length <= len(data):
            raise Malformed("the length is wrong")
        # Some implementations include the bytes after the packet in the checksum, so both forms are accepted.
        if _checksum(data[:length], source, destination) and _checksum(data, source, destination):
            raise Malformed("the checksum is wrong")
        if kind not in _BODIES:
            raise Malformed(f"unknown packet type {kind}")
        body = _BODIES[kind].decode(data[HEADER.size : length])
        if not (isinstance(body, (Hello, DatabaseDescription)) and body.options & OPTION_L):
            return cls(router_id, area, body, instance)
        lls = _lls_tlvs(data[length:], bool(source))
        if isinstance(body, DatabaseDescription):
            return cls(router_id, area, replace(body, lls=lls), instance)
        return cls(router_id, area, body, instance, lls)


def options_of(data: bytes) -> int:
    """Return the Options field of an encoded Hello or Database Description, or zero for any other packet."""
    offset = _OPTIONS_OFFSETS.get(unpack(HEADER, data)[1])
    return int.from_bytes(data[offset : offset + 3]) if offset else 0


def instance_of(data: bytes) -> int:
    """Return the Instance ID of an encoded packet."""
    instance: int = unpack(HEADER, data)[6]
    return instance


def end_of_lls(data: bytes) -> int:
    """Return the offset at which the packet and its LLS block end, and an authentication trailer may begin."""
    length: int = unpack(HEADER, data)[2]
    return length + 4 * unpack(_LLS, data, length)[1] if options_of(data) & OPTION_L else length


def _checksum(data: bytes, source: str | None, destination: str) -> int:
    if source is None:
        return 0
    # The sum does not depend on the order of the words, so the pseudo-header is added as numbers.
    size = len(data)
    return (internet_checksum(data) - _address_sum(source, destination) - size - PROTOCOL) % 0xFFFF


@lru_cache(maxsize=65536)
def _address_sum(source: str, destination: str) -> int:
    return int.from_bytes(pack_address(source) + pack_address(destination)) % 0xFFFF


def _lls_tlvs(block: bytes, verify_checksum: bool) -> bytes:
    """Return the TLVs of an LLS block. An invalid block is discarded, but its packet is not (RFC 5613 2.2)."""
    size = 4 * int.from_bytes(block[2:4])
    return (
        block[_LLS.size : size]
        if size <= len(block) and not (verify_checksum and internet_checksum(block[:size]))
        else b""
    )
