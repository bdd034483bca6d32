"""The Space Router LSA (SR-LSA), the Prefix-LSA, and coordinates. docs/protocol/wire.md gives the layouts.

Times are whole milliseconds since 1970. Decoders skip TLVs that they do not know.
"""

import math
import struct
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from itertools import chain, groupby, pairwise
from typing import Self

import msgspec

from spaceospf.model.errors import Malformed
from spaceospf.model.ids import is_ipv4, is_printable
from spaceospf.model.schedule import NEVER, Quality, Schedule, Segment, Window, merge
from spaceospf.model.time import LAST_INSTANT, MAX_S, Instant
from spaceospf.orbit.bodies import BODIES, EARTH
from spaceospf.orbit.tracking import MAX_ACQUISITION_S
from spaceospf.orbit.trajectory import BY_TAG, MAX_STATES, States, Trajectory
from spaceospf.orbit.uncertainty import MAX_UNCERTAINTY_KM
from spaceospf.ospf.wire.bundle_agent_tlv import BundleAgent
from spaceospf.ospf.wire.causes_tlv import Causes
from spaceospf.ospf.wire.fields import (
    PrefixEntry,
    pack_address,
    tlv,
    tlvs,
    unpack,
    unpack_address,
    unpack_all,
    unpack_prefixes,
)
from spaceospf.ospf.wire.parameters_tlv import RoutingParameters
from spaceospf.ospf.wire.times import from_ms as from_ms
from spaceospf.ospf.wire.times import to_ms as to_ms

# TLVs of an SR-LSA, and of a Coordinate Definition
_VALIDITY, _FLAGS, _COORDINATES, _NAME, _PREFIXES, _ADDRESS, _TUPLES, _DEFINITION, _ATTRIBUTES = range(1, 10)
_OUTAGES, _UNCERTAINTY, _ACQUISITION, _PARAMETERS, _IPV4_PREFIXES = 15, 17, 18, 19, 24

_DO_NOT_ADVERTISE, _WITHDRAWN, _NON_TRANSIT, _HONORS_TRANSIT, _ROUTES_IPV4 = 0x1, 0x2, 0x4, 0x8, 0x10
_BY_NAIF_ID = {body.naif_id: name for name, body in BODIES.items()}

_TIME = struct.Struct("!Q")
_SPAN = struct.Struct("!QQ")
_WORD = struct.Struct("!I")
_NUMBER = struct.Struct("!d")
_COORDINATES_HEAD = struct.Struct("!BxHQ")
_IPV6 = struct.Struct("!16s")
_TUPLES_HEAD = struct.Struct("!Qd")
_ERROR_AND_POWER = struct.Struct("!dd")
_TUPLE = struct.Struct("!IIf")


@dataclass(frozen=True, slots=True, weakref_slot=True)
class Coordinates:
    """A trajectory, and when its router began to use it. `trajectory` is None if we do not know its method."""

    trajectory: Trajectory | None
    issued: float
    encoded: bytes

    @classmethod
    def of(cls, trajectory: Trajectory, issued: float) -> "Coordinates":
        parameters = b"".join(map(_NUMBER.pack, _to_numbers(trajectory)))
        return decode_coordinates(
            _COORDINATES_HEAD.pack(trajectory.TAG, BODIES[trajectory.body].naif_id, to_ms(issued))
            + parameters
        )


def _to_numbers(trajectory: Trajectory) -> list[float]:
    if isinstance(trajectory, States):
        return [n for segment in trajectory.segments for n in (len(segment), *chain.from_iterable(segment))]
    return [getattr(trajectory, name) for name in trajectory.__struct_fields__ if name != "body"]


def _from_numbers(kind: type[Trajectory], numbers: list[float]) -> dict[str, object]:
    if kind is States:
        segments, offset = [], 0
        while offset < len(numbers):
            if not 2 <= numbers[offset] <= (len(numbers) - offset) // 7:
                raise Malformed("a table of states is cut short")
            start, offset = offset + 1, offset + 1 + 7 * int(numbers[offset])
            segments.append([numbers[first : first + 7] for first in range(start, offset, 7)])
        if sum(map(len, segments)) > MAX_STATES:
            raise Malformed(f"a table has over {MAX_STATES} states")
        return {"segments": segments}
    names = [name for name in kind.__struct_fields__ if name != "body"]
    if len(numbers) < len(names) or (names[0] == "epoch" and not 0 <= numbers[0] < LAST_INSTANT):
        raise Malformed("coordinates are cut short or their epoch is out of range")
    return dict(zip(names, numbers, strict=False))


def decode_coordinates(data: bytes) -> Coordinates:
    tag, body, issued = unpack(_COORDINATES_HEAD, data)
    kind = BY_TAG.get(tag)
    center = {"body": _BY_NAIF_ID.get(body)} if body != EARTH.naif_id else {}
    if kind is None or body not in _BY_NAIF_ID:
        return Coordinates(None, from_ms(issued), data)
    numbers = [number for (number,) in unpack_all(_NUMBER, data[_COORDINATES_HEAD.size :])]
    fields = _from_numbers(kind, numbers)
    try:
        trajectory = msgspec.convert(fields | center, kind, dec_hook=lambda _, epoch: Instant(epoch))
    except msgspec.ValidationError as error:
        raise Malformed(f"impossible coordinates: {error}") from None
    return Coordinates(trajectory, from_ms(issued), data)


def encode_definition(router: int, coordinates: Coordinates) -> bytes:
    return tlv(_DEFINITION, _WORD.pack(router) + coordinates.encoded)


def decode_definitions(data: bytes) -> Mapping[int, Coordinates]:
    found = (value for kind, value in tlvs(data) if kind == _DEFINITION)
    return {unpack(_WORD, value)[0]: decode_coordinates(value[4:]) for value in found}


@dataclass(frozen=True, slots=True, eq=False, weakref_slot=True)
class SpaceRouterLsa:
    """The SR-LSA with Link State ID 0, which describes the router itself.

    `uncertainty_km` is None if the originator does not apply margins to its links.
    """

    valid_until: float
    name: str = ""
    coordinates: Coordinates | None = None
    prefixes: tuple[PrefixEntry, ...] = ()
    do_not_advertise: bool = False
    bundle_agent: BundleAgent | None = None
    uncertainty_km: float | None = None
    parameters: RoutingParameters | None = None
    _: KW_ONLY
    transit: bool = True
    honors_transit: bool = False
    """Whether the originator's routes avoid the routers whose `transit` is false."""
    routes_ipv4: bool = False
    """Whether the originator's software reads IPv4 prefixes."""
    causes: Causes | None = None
    """None if the originator does not derive links, and so needs the tuples of every link."""

    def encode(self) -> bytes:
        return _body(
            self.valid_until,
            (_DO_NOT_ADVERTISE if self.do_not_advertise else 0)
            | (0 if self.transit else _NON_TRANSIT)
            | (_HONORS_TRANSIT if self.honors_transit else 0)
            | (_ROUTES_IPV4 if self.routes_ipv4 else 0),
            (_COORDINATES, self.coordinates.encoded if self.coordinates else b""),
            (_NAME, self.name.encode()),
            *_prefix_tlvs(self.prefixes),
            *(self.bundle_agent.tlvs() if self.bundle_agent else ()),
            (
                _UNCERTAINTY,
                b"" if self.uncertainty_km is None else _WORD.pack(round(self.uncertainty_km * 1000)),
            ),
            (_PARAMETERS, self.parameters.encode() if self.parameters else b""),
            *(self.causes.tlvs() if self.causes else ()),
        )

    @classmethod
    def decode(cls, data: bytes) -> Self:
        values = dict(items := list(tlvs(data)))
        valid_until, flags = _validity_and_flags(values)
        name = values.get(_NAME, b"")[:255].decode(errors="replace")
        return cls(
            valid_until,
            "".join(letter if is_printable(letter) else "\ufffd" for letter in name),
            decode_coordinates(values[_COORDINATES]) if _COORDINATES in values else None,
            _prefixes(values),
            bool(flags & _DO_NOT_ADVERTISE),
            BundleAgent.decode(tlvs(data)),
            _thousandths(values, _UNCERTAINTY, MAX_UNCERTAINTY_KM),
            RoutingParameters.decode(values[_PARAMETERS]) if _PARAMETERS in values else None,
            transit=not flags & _NON_TRANSIT,
            honors_transit=bool(flags & _HONORS_TRANSIT),
            routes_ipv4=bool(flags & _ROUTES_IPV4),
            causes=Causes.decode(items),
        )


@dataclass(frozen=True, slots=True, eq=False, weakref_slot=True)
class SpaceLinkLsa:
    """The SR-LSA of the link to the router whose ID is the Link State ID (Space OSPF, Fig. 5).

    `address` is the originator's address on that link, so that a route can be ready before the first Hello.
    `outages` are those that the originator has planned, so that the other end expects them too.
    `acquisition_s` is the acquisition time that is configured at the originator.
    """

    valid_until: float
    schedule: Schedule = NEVER
    address: str | None = None
    withdrawn: bool = False
    outages: tuple[Window, ...] = ()
    acquisition_s: float = 0.0

    def encode(self) -> bytes:
        return _body(
            self.valid_until,
            _WITHDRAWN * self.withdrawn,
            (_ADDRESS, pack_address(self.address) if self.address else b""),
            *schedule_tlvs(self.schedule),
            (_OUTAGES, b"".join(_SPAN.pack(*map(to_ms, outage)) for outage in self.outages)),
            (_ACQUISITION, _WORD.pack(to_ms(self.acquisition_s)) if self.acquisition_s else b""),
        )

    @classmethod
    def decode(cls, data: bytes) -> Self:
        items = list(tlvs(data))
        values = dict(items)
        valid_until, flags = _validity_and_flags(values)
        segments: list[Segment] = []
        for previous, (kind, value) in pairwise([(0, b""), *items]):
            if kind == _TUPLES:
                attributes = unpack(_ERROR_AND_POWER, previous[1]) if previous[0] == _ATTRIBUTES else ()
                _decode_tuples(value, attributes, segments)
        address = address_in(values[_ADDRESS]) if _ADDRESS in values else None
        withdrawn = bool(flags & _WITHDRAWN)
        spans = (
            (from_ms(start), from_ms(end)) for start, end in unpack_all(_SPAN, values.get(_OUTAGES, b""))
        )
        outages = merge(sorted(span for span in spans if span[0] < span[1]))
        acquisition_s = _thousandths(values, _ACQUISITION, MAX_ACQUISITION_S) or 0.0
        schedule = NEVER if withdrawn else Schedule.of(segments)
        return cls(valid_until, schedule, address, withdrawn, outages, acquisition_s)


@dataclass(frozen=True, slots=True, eq=False, weakref_slot=True)
class PrefixLsa:
    """A Prefix-LSA, which holds some of the prefixes of its originator's colony."""

    valid_until: float
    prefixes: tuple[PrefixEntry, ...]

    def encode(self) -> bytes:
        return _body(self.valid_until, 0, *_prefix_tlvs(self.prefixes))

    @classmethod
    def decode(cls, data: bytes) -> Self:
        values = dict(tlvs(data))
        return cls(_validity_and_flags(values)[0], _prefixes(values))


def _body(valid_until: float, flags: int, *items: tuple[int, bytes]) -> bytes:
    head = ((_VALIDITY, _TIME.pack(to_ms(valid_until))), (_FLAGS, _WORD.pack(flags) if flags else b""))
    return b"".join(tlv(kind, value) for kind, value in (*head, *items) if value)


def _prefix_tlvs(entries: tuple[PrefixEntry, ...]) -> Iterator[tuple[int, bytes]]:
    for kind, ipv4 in ((_PREFIXES, False), (_IPV4_PREFIXES, True)):
        yield kind, b"".join(entry.encode() for entry in entries if is_ipv4(entry.prefix) == ipv4)


def _prefixes(values: Mapping[int, bytes]) -> tuple[PrefixEntry, ...]:
    ipv6 = unpack_prefixes(values.get(_PREFIXES, b""))
    return ipv6 + unpack_prefixes(values.get(_IPV4_PREFIXES, b""), ipv4=True)


def _validity_and_flags(values: Mapping[int, bytes]) -> tuple[float, int]:
    if _VALIDITY not in values:
        raise Malformed("an SR-LSA has no validity")
    return from_ms(unpack(_TIME, values[_VALIDITY])[0]), unpack(_WORD, values.get(_FLAGS, bytes(4)))[0]


def _thousandths(values: Mapping[int, bytes], kind: int, limit: float) -> float | None:
    """Read a TLV that counts meters or milliseconds. A value above the limit is read as the limit."""
    return min(unpack(_WORD, values[kind])[0] / 1000, limit) if kind in values else None


def address_in(data: bytes) -> str:
    return unpack_address(unpack(_IPV6, data)[0])


def schedule_tlvs(schedule: Schedule) -> Iterator[tuple[int, bytes]]:
    for quality, run in groupby(schedule.segments, key=lambda segment: segment[3]):
        yield from _encode_run(list(run), quality)


def _encode_run(segments: list[Segment], quality: Quality) -> Iterator[tuple[int, bytes]]:
    if quality != Quality(quality.rate_bps):
        yield _ATTRIBUTES, _ERROR_AND_POWER.pack(quality.error_rate, quality.power_w)
    base = to_ms(segments[0][0])
    spans = ((to_ms(start), to_ms(end), delay) for start, end, delay, _ in segments)
    tuples = (_TUPLE.pack(start - base, end - start, delay) for start, end, delay in spans if start < end)
    yield _TUPLES, _TUPLES_HEAD.pack(base, quality.rate_bps) + b"".join(tuples)


def _decode_tuples(data: bytes, attributes: tuple[float, ...], segments: list[Segment]) -> None:
    base, rate_bps = unpack(_TUPLES_HEAD, data)
    quality = Quality(rate_bps, *attributes)
    if not all(0 <= value < math.inf for value in quality) or quality.error_rate > 1:
        raise Malformed("a rate, error rate or power is impossible")
    previous_end = segments[-1][1] if segments else 0.0
    from_ms(base)
    delays: dict[float, float] = {}
    for begin, period, delay in unpack_all(_TUPLE, data[_TUPLES_HEAD.size :]):
        start, end = (base + begin) / 1000, (base + begin + period) / 1000
        if not (previous_end <= start < end and 0 <= delay <= MAX_S):
            raise Malformed("tuples are out of order, empty, or have an impossible delay")
        # Tuples take most of the memory of an LSDB, so equal numbers share one object.
        segments.append(
            (previous_end if start == previous_end else start, end, delays.setdefault(delay, delay), quality)
        )
        previous_end = end
