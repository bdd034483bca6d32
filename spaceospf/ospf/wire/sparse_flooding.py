"""The three packets of sparse flooding. docs/protocol/flooding.md gives their layout."""

import struct
from dataclasses import dataclass
from typing import ClassVar, Self

from spaceospf.model.errors import Malformed
from spaceospf.ospf.wire.fields import pack_ids, unpack, unpack_ids
from spaceospf.ospf.wire.lsa import Header, pack_headers, unpack_headers

MAX_LISTED_LINKS = 8

OFFER = struct.Struct("!IQ")
_WORDS = struct.Struct("!II")
_FLOODING_REQUEST, _LEAF = 0x1, 0x2
_EQUAL = 0x1

LinkLists = tuple[tuple[int, tuple[int, ...]], ...]
"""Routers, each with the neighbors to which it has a permanent link."""


@dataclass(frozen=True, slots=True)
class FloodingStatus:
    """Whether the sender requests flooding on this link, and the permanent links of itself and its neighbors."""

    TYPE: ClassVar[int] = 8

    sequence: int
    requests_flooding: bool
    is_leaf: bool = False
    links: LinkLists = ()

    def encode(self) -> bytes:
        lists = [pack_ids((router, len(neighbors), *neighbors)) for router, neighbors in self.links]
        flags = (_FLOODING_REQUEST if self.requests_flooding else 0) | (_LEAF if self.is_leaf else 0)
        return _WORDS.pack(self.sequence, flags) + b"".join(lists)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        sequence, flags = unpack(_WORDS, data)
        links: list[tuple[int, tuple[int, ...]]] = []
        offset = _WORDS.size
        while offset < len(data):
            router, count = unpack(_WORDS, data, offset)
            start, offset = offset + _WORDS.size, offset + _WORDS.size + 4 * count
            if offset > len(data) or count > MAX_LISTED_LINKS or len(links) > MAX_LISTED_LINKS:
                raise Malformed("a list of links is cut short or too long")
            links.append((router, unpack_ids(data[start:offset])))
        return cls(sequence, bool(flags & _FLOODING_REQUEST), bool(flags & _LEAF), tuple(links))


@dataclass(frozen=True, slots=True)
class LinkStateOffer:
    """The digest of the sender's LSDBs, and the headers of LSAs that it has not flooded to the receiver."""

    TYPE: ClassVar[int] = 9

    sequence: int
    digest: int
    headers: tuple[Header, ...] = ()

    def encode(self) -> bytes:
        return OFFER.pack(self.sequence, self.digest) + pack_headers(self.headers)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        sequence, digest = unpack(OFFER, data)
        return cls(sequence, digest, unpack_headers(data[OFFER.size :]))


@dataclass(frozen=True, slots=True)
class FloodingReply:
    """Acknowledges a Flooding Status or a Link State Offer. `wanted` has positions in the offer, from 0."""

    TYPE: ClassVar[int] = 10

    sequence: int
    is_equal: bool = False
    wanted: tuple[int, ...] = ()

    def encode(self) -> bytes:
        return _WORDS.pack(self.sequence, _EQUAL if self.is_equal else 0) + pack_ids(self.wanted)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        sequence, flags = unpack(_WORDS, data)
        return cls(sequence, bool(flags & _EQUAL), unpack_ids(data[_WORDS.size :]))
