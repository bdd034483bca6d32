"""Bodies of RFC 5340's own LSAs (A.4.3, A.4.4, A.4.9, A.4.10)."""

import struct
from dataclasses import dataclass
from typing import NamedTuple, Self

from spaceospf.model.errors import Malformed
from spaceospf.ospf.wire.fields import (
    PrefixEntry,
    pack_address,
    unpack,
    unpack_address,
    unpack_all,
    unpack_ids,
    unpack_prefixes,
)
from spaceospf.ospf.wire.lsa import Key

POINT_TO_POINT, TRANSIT = 1, 2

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
        return cls(word & 0xFFFFFF, unpack_address(address), _counted(data[_LINK.size :], count), word >> 24)


@dataclass(frozen=True, slots=True)
class IntraAreaPrefixLsa:
    referenced: Key
    prefixes: tuple[PrefixEntry, ...]

    def encode(self) -> bytes:
        return _PREFIXES.pack(len(self.prefixes), *self.referenced) + b"".join(
            e.encode() for e in self.prefixes
        )

    @classmethod
    def decode(cls, data: bytes) -> Self:
        count, kind, link_state_id, router = unpack(_PREFIXES, data)
        return cls((kind, link_state_id, router), _counted(data[_PREFIXES.size :], count))


def _counted(data: bytes, count: int) -> tuple[PrefixEntry, ...]:
    prefixes = unpack_prefixes(data)
    if len(prefixes) != count:
        raise Malformed("the count of prefixes is wrong")
    return prefixes
