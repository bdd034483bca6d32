"""The LSA header (RFC 5340 A.4.2), and the comparison of two instances of an LSA."""

import struct
from hashlib import blake2b
from itertools import repeat, starmap
from typing import NamedTuple

from spaceospf.model.errors import Malformed
from spaceospf.ospf.wire.fields import fletcher_sums, unpack, unpack_all

HEADER = struct.Struct("!HHIIiHH")

MAX_AGE = 3600
MAX_AGE_DIFF = 900
DO_NOT_AGE = 0x8000
"""The top bit of the age (RFC 1793 2.2)."""

INITIAL_SEQUENCE = -0x7FFFFFFF
MAX_SEQUENCE = 0x7FFFFFFF

U_BIT = 0x8000
SCOPE_MASK, LINK_SCOPE, AREA_SCOPE, AS_SCOPE = 0x6000, 0x0000, 0x2000, 0x4000

ROUTER, NETWORK, LINK, INTRA_AREA_PREFIX = 0x2001, 0x2002, 0x0008, 0x2009
INTER_AREA_PREFIX, INTER_AREA_ROUTER, AS_EXTERNAL, GRACE = 0x2003, 0x2004, 0x4005, 0x000B
SPACE_ROUTER = U_BIT | AREA_SCOPE | 8176
AREA_MEMBERSHIP = U_BIT | AS_SCOPE | 8177
SUMMARY = U_BIT | AREA_SCOPE | 8178
AREA_PREFIXES, DOMAIN_PREFIXES = U_BIT | AREA_SCOPE | 8179, U_BIT | AS_SCOPE | 8179
SPACE_TYPES = (SPACE_ROUTER, AREA_MEMBERSHIP, SUMMARY, AREA_PREFIXES, DOMAIN_PREFIXES)
"""LSAs of these types do not age. Each states the time until which it is valid."""

TYPE_NAMES = {
    ROUTER: "Router",
    NETWORK: "Network",
    INTER_AREA_PREFIX: "Inter-Area-Prefix",
    INTER_AREA_ROUTER: "Inter-Area-Router",
    AS_EXTERNAL: "AS-External",
    0x2007: "NSSA",
    LINK: "Link",
    INTRA_AREA_PREFIX: "Intra-Area-Prefix",
    SPACE_ROUTER: "Space-Router",
    AREA_MEMBERSHIP: "Area-Membership",
    SUMMARY: "Summary",
    GRACE: "Grace",
    AREA_PREFIXES: "Prefix",
    DOMAIN_PREFIXES: "Prefix",
}

_new = tuple.__new__  # This is twice as fast as the constructor of a named tuple.


class LsaKey(NamedTuple):
    """The LS type, Link State ID and Advertising Router, which together identify an LSA (RFC 2328 12.1)."""

    type: int
    ls_id: int
    adv_router: int


class Header(NamedTuple):
    age: int
    type: int
    id: int
    router: int
    sequence: int
    checksum: int
    length: int

    @property
    def key(self) -> LsaKey:
        return _new(LsaKey, self[1:4])

    @property
    def is_max_age(self) -> bool:
        return self.age & ~DO_NOT_AGE >= MAX_AGE

    @property
    def digest(self) -> int:
        """A 64-bit hash of everything but the age, which identifies this instance."""
        return int.from_bytes(blake2b(HEADER.pack(*self)[2:], digest_size=8).digest())

    def aged(self, seconds: int) -> "Header":
        age = (self.age & ~DO_NOT_AGE) + seconds
        return _new(Header, (MAX_AGE if age >= MAX_AGE else age | self.age & DO_NOT_AGE, *self[1:]))


class Lsa(NamedTuple):
    header: Header
    body: bytes

    @classmethod
    def build(cls, key: LsaKey, sequence: int, body: bytes, age: int = 0) -> "Lsa":
        """Build an LSA with its Fletcher checksum, which covers everything except the age (RFC 2328 12.1.7)."""
        length = HEADER.size + len(body)
        c0, c1 = fletcher_sums(HEADER.pack(0, *key, sequence, 0, length)[2:] + body)
        x = ((length - 17) * c0 - c1) % 255 or 255
        y = (-c0 - x) % 255 or 255
        return cls(Header(age, *key, sequence, x << 8 | y, length), body)

    @classmethod
    def decode(cls, data: bytes, offset: int) -> "Lsa":
        """Decode the LSA at `offset`. Raises `Malformed`."""
        header = _new(Header, unpack(HEADER, data, offset))
        if not HEADER.size <= header.length <= len(data) - offset:
            raise Malformed("an LSA's length is wrong")
        return _new(cls, (header, data[offset + HEADER.size : offset + header.length]))

    def encode(self) -> bytes:
        return HEADER.pack(*self.header) + self.body

    @property
    def checksum_holds(self) -> bool:
        return self.header.checksum != 0 and fletcher_sums(self.encode()[2:]) == (0, 0)


def pack_headers(headers: tuple[Header, ...]) -> bytes:
    return b"".join(starmap(HEADER.pack, headers))


def unpack_headers(data: bytes) -> tuple[Header, ...]:
    return tuple(map(_new, repeat(Header), unpack_all(HEADER, data)))


def compare(a: Header, b: Header) -> int:
    """Positive if `a` is newer, negative if `b` is, and 0 for the same instance (RFC 2328 13.1)."""
    ours, theirs = a.age & ~DO_NOT_AGE, b.age & ~DO_NOT_AGE
    if order := a.sequence - b.sequence or a.checksum - b.checksum or (ours >= MAX_AGE) - (theirs >= MAX_AGE):
        return order
    younger_by = theirs - ours if ours < MAX_AGE else 0
    return younger_by if abs(younger_by) > MAX_AGE_DIFF else 0
