"""The bodies of the Summary-LSA and the Area Membership LSA (AM-LSA). docs/protocol/wire.md gives the layouts."""

import math
import struct
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from spaceospf.model.errors import Malformed
from spaceospf.model.schedule import NEVER, Schedule
from spaceospf.model.time import LAST_INSTANT, MAX_S
from spaceospf.ospf.wire import lsa_space
from spaceospf.ospf.wire.fields import pack_address, tlv, tlvs, unpack, unpack_all
from spaceospf.ospf.wire.lsa_space import Coordinates, SpaceLinkLsa, SpaceRouterLsa
from spaceospf.ospf.wire.times import from_ms, to_ms
from spaceospf.routing.snapshot.inter_area import Source, SummaryInterval

_REACHES, _MEMBERSHIP = 10, 11
_DIRECTED = 0x1
_OUTSIDE, _RANGE = 0x1, 0x2

_BASE = struct.Struct("!QI")
_REACH = struct.Struct("!IIfHBB")
_AREA = struct.Struct("!IQQ")
_PEER = struct.Struct("!IId")


@dataclass(frozen=True, slots=True, eq=False, weakref_slot=True)
class SummaryLsa:
    """The paths from an area border router (ABR) to the router that the Link State ID names.

    `about` describes that destination. `reaches` lists the intervals in which an end-to-end path exists. At other
    times, `staged` represents the paths on which data must wait for a later contact.

    `is_outside` means that the destination is never in an area below this one. If `is_range` is true, the
    destination is a whole area, and `about` has the prefixes that cover its members.
    """

    about: SpaceRouterLsa
    is_outside: bool
    reaches: tuple[SummaryInterval, ...] = ()
    staged: Schedule = NEVER
    is_range: bool = False

    @property
    def valid_until(self) -> float:
        return self.about.valid_until

    def encode(self) -> bytes:
        base = to_ms(self.reaches[0].start) if self.reaches else 0
        intervals_ms = ((to_ms(reach.start), to_ms(reach.end), reach) for reach in self.reaches)
        rows = (
            _REACH.pack(
                start - base, end - start, r.delay_s, min(r.penalty, 0xFFFF), min(r.hops, 0xFF), r.source
            )
            for start, end, r in intervals_ms
            if start < end
        )
        staged = b"".join(tlv(*item) for item in lsa_space.schedule_tlvs(self.staged))
        head = _BASE.pack(base, (_OUTSIDE if self.is_outside else 0) | (_RANGE if self.is_range else 0))
        # Derived links and the software of a router matter only within its own area.
        about = replace(self.about, causes=None, routes_ipv4=False)
        return about.encode() + tlv(_REACHES, head + b"".join(rows)) + staged

    @classmethod
    def decode(cls, data: bytes) -> Self:
        value = dict(tlvs(data)).get(_REACHES, bytes(_BASE.size))
        base, flags = unpack(_BASE, value)
        reaches: list[SummaryInterval] = []
        for begin, period, delay_s, penalty, hops, source in unpack_all(_REACH, value[_BASE.size :]):
            start, end = from_ms(base + begin), from_ms(base + begin + period)
            in_order = (reaches[-1].end if reaches else 0) <= start < end
            if not (in_order and 0 <= delay_s <= MAX_S and source in (Source.BELOW, Source.OUTSIDE)):
                raise Malformed("a Summary-LSA has an interval that is out of order, empty or invalid")
            reaches.append(SummaryInterval(start, end, delay_s, hops, penalty, Source(source)))
        about, staged = SpaceRouterLsa.decode(data), SpaceLinkLsa.decode(data).schedule
        return cls(about, bool(flags & _OUTSIDE), tuple(reaches), staged, bool(flags & _RANGE))


class Peer(NamedTuple):
    """A router that is asked to become a neighbor, with the parameters that it needs to predict the same link."""

    router: int
    is_directed: bool = False
    max_range_km: float | None = None


class Membership(NamedTuple):
    """One tuple of an AM-LSA: membership of an area for a period of time (Space OSPF II.G.2).

    `address` is the address of the originator on its links to `peers`.
    """

    area: int
    start: float = 0.0
    end: float = LAST_INSTANT
    address: str = "::"
    peers: tuple[Peer, ...] = ()

    @property
    def is_timed(self) -> bool:
        return self.start > 0 or self.end < LAST_INSTANT


@dataclass(frozen=True, slots=True, eq=False, weakref_slot=True)
class MembershipLsa:
    """The body of an AM-LSA, which announces the areas that a router belongs to, and when."""

    valid_until: float
    name: str
    coordinates: Coordinates | None
    memberships: tuple[Membership, ...]

    @property
    def is_timed(self) -> bool:
        return any(membership.is_timed for membership in self.memberships)

    def encode(self) -> bytes:
        body = SpaceRouterLsa(self.valid_until, self.name, self.coordinates).encode()
        for area, start, end, address, peers in self.memberships:
            rows = (
                _PEER.pack(p.router, _DIRECTED if p.is_directed else 0, p.max_range_km or 0) for p in peers
            )
            body += tlv(
                _MEMBERSHIP,
                _AREA.pack(area, to_ms(start), to_ms(end)) + pack_address(address) + b"".join(rows),
            )
        return body

    @classmethod
    def decode(cls, data: bytes) -> Self:
        about = SpaceRouterLsa.decode(data)
        memberships = tuple(_decode_membership(value) for kind, value in tlvs(data) if kind == _MEMBERSHIP)
        return cls(about.valid_until, about.name, about.coordinates, memberships)


def _decode_membership(data: bytes) -> Membership:
    area, start, end = unpack(_AREA, data)
    peers = []
    for router, flags, range_km in unpack_all(_PEER, data[_AREA.size + 16 :]):
        if not 0 <= range_km < math.inf:
            raise Malformed("the maximum range of a peer is negative or not finite")
        peers.append(Peer(router, bool(flags & _DIRECTED), range_km or None))
    return Membership(
        area, from_ms(start), from_ms(end), lsa_space.address_in(data[_AREA.size :]), tuple(peers)
    )
