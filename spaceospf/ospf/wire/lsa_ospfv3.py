"""The bodies of the standard OSPFv3 LSAs (RFC 5340 A.4), and of the Grace-LSA (RFC 5187)."""

import struct
from dataclasses import dataclass
from typing import NamedTuple, Self

from spaceospf.model.errors import Malformed
from spaceospf.ospf.wire.fields import (
    PrefixEntry,
    pack_address,
    pack_ids,
    tlv,
    tlvs,
    unpack,
    unpack_address,
    unpack_all,
    unpack_ids,
    unpack_prefix,
    unpack_prefixes,
)
from spaceospf.ospf.wire.lsa import LsaKey

POINT_TO_POINT, TRANSIT, VIRTUAL = 1, 2, 4
BORDER, EXTERNAL = 0x1, 0x2
INFINITY = 0xFFFFFF

_TAGGED, _FORWARDED, _TYPE_2 = 0x1, 0x2, 0x4
_GRACE_PERIOD, _RESTART_REASON, _SOFTWARE_RESTART = 1, 2, b"\x01"
_IPV6 = struct.Struct("!16s")
_INTER_AREA_ROUTER = struct.Struct("!III")
_WORD = struct.Struct("!I")
_ROUTER_LINK = struct.Struct("!BxHIII")
_LINK = struct.Struct("!I16sI")
_PREFIXES = struct.Struct("!HHII")


class RouterLink(NamedTuple):
    type: int
    metric: int
    interface_id: int
    neighbor_interface_id: int
    neighbor: int


@dataclass(frozen=True, slots=True)
class RouterLsa:
    options: int
    links: tuple[RouterLink, ...]
    flags: int = 0

    def encode(self) -> bytes:
        return _WORD.pack(self.flags << 24 | self.options) + b"".join(
            _ROUTER_LINK.pack(*link) for link in self.links
        )

    @classmethod
    def decode(cls, data: bytes) -> Self:
        (word,) = unpack(_WORD, data)
        return cls(
            word & 0xFFFFFF, tuple(map(RouterLink._make, unpack_all(_ROUTER_LINK, data[4:]))), word >> 24
        )


@dataclass(frozen=True, slots=True)
class NetworkLsa:
    options: int
    routers: tuple[int, ...]

    def encode(self) -> bytes:
        return _WORD.pack(self.options) + pack_ids(self.routers)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        return cls(unpack(_WORD, data)[0] & 0xFFFFFF, unpack_ids(data[4:]))


@dataclass(frozen=True, slots=True)
class LinkLsa:
    options: int
    address: str
    prefixes: tuple[PrefixEntry, ...]
    priority: int = 1

    def encode(self) -> bytes:
        head = _LINK.pack(self.priority << 24 | self.options, pack_address(self.address), len(self.prefixes))
        return head + b"".join(entry.encode() for entry in self.prefixes)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        word, address, count = unpack(_LINK, data)
        return cls(
            word & 0xFFFFFF,
            unpack_address(address),
            _unpack_counted_prefixes(data[_LINK.size :], count),
            word >> 24,
        )


@dataclass(frozen=True, slots=True)
class IntraAreaPrefixLsa:
    referenced: LsaKey
    prefixes: tuple[PrefixEntry, ...]

    def encode(self) -> bytes:
        return _PREFIXES.pack(len(self.prefixes), *self.referenced) + b"".join(
            e.encode() for e in self.prefixes
        )

    @classmethod
    def decode(cls, data: bytes) -> Self:
        count, kind, link_state_id, router = unpack(_PREFIXES, data)
        return cls(
            LsaKey(kind, link_state_id, router), _unpack_counted_prefixes(data[_PREFIXES.size :], count)
        )


@dataclass(frozen=True, slots=True)
class InterAreaPrefixLsa:
    entry: PrefixEntry
    metric: int

    def encode(self) -> bytes:
        return _WORD.pack(self.metric) + self.entry.encode()

    @classmethod
    def decode(cls, data: bytes) -> Self:
        return cls(unpack_prefix(data, _WORD.size)[0], unpack(_WORD, data)[0] & INFINITY)


@dataclass(frozen=True, slots=True)
class InterAreaRouterLsa:
    router: int
    metric: int
    options: int

    def encode(self) -> bytes:
        return _INTER_AREA_ROUTER.pack(self.options, self.metric, self.router)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        options, metric, router = unpack(_INTER_AREA_ROUTER, data)
        return cls(router, metric & INFINITY, options & 0xFFFFFF)


@dataclass(frozen=True, slots=True)
class ExternalLsa:
    """The body of an AS-External-LSA (RFC 5340 A.4.7).

    The metric field of `entry` holds the Referenced LS Type. If it is not zero, `referenced` is the Referenced Link
    State ID.
    """

    entry: PrefixEntry
    metric: int
    is_type_2: bool = True
    forwarding_address: str | None = None
    tag: int | None = None
    referenced: int | None = None

    def encode(self) -> bytes:
        flags = (
            (_TYPE_2 if self.is_type_2 else 0)
            | (_FORWARDED if self.forwarding_address else 0)
            | (_TAGGED if self.tag is not None else 0)
        )
        address = pack_address(self.forwarding_address) if self.forwarding_address else b""
        numbers = tuple(number for number in (self.tag, self.referenced) if number is not None)
        return _WORD.pack(flags << 24 | self.metric) + self.entry.encode() + address + pack_ids(numbers)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        (word,), (entry, offset) = unpack(_WORD, data), unpack_prefix(data, _WORD.size)
        flags = word >> 24
        address = unpack(_IPV6, data, offset)[0] if flags & _FORWARDED else b""
        tag = unpack(_WORD, data, offset + len(address))[0] if flags & _TAGGED else None
        referenced = (
            unpack(_WORD, data, offset + len(address) + (4 if tag is not None else 0))[0]
            if entry.metric
            else None
        )
        forwarding = unpack_address(address) if any(address) else None
        return cls(entry, word & INFINITY, bool(flags & _TYPE_2), forwarding, tag, referenced)


@dataclass(frozen=True, slots=True)
class GraceLsa:
    period_s: int

    def encode(self) -> bytes:
        return tlv(_GRACE_PERIOD, _WORD.pack(self.period_s)) + tlv(_RESTART_REASON, _SOFTWARE_RESTART)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        return cls(unpack(_WORD, dict(tlvs(data)).get(_GRACE_PERIOD, b""))[0])


def _unpack_counted_prefixes(data: bytes, count: int) -> tuple[PrefixEntry, ...]:
    prefixes = unpack_prefixes(data)
    if len(prefixes) != count:
        raise Malformed("the prefix count does not match the number of prefixes")
    return prefixes
