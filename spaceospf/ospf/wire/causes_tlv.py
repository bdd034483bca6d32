"""The TLVs of a router's own SR-LSA from which its links are derived. docs/protocol/wire.md gives the layouts."""

import math
import struct
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, pairwise
from typing import NamedTuple, Self

from spaceospf.model.errors import Malformed
from spaceospf.model.schedule import Quality, Window, merge
from spaceospf.orbit.rays import LinkRule
from spaceospf.orbit.tracking import MAX_ACQUISITION_S
from spaceospf.ospf.wire.fields import pack_address, unpack, unpack_address, unpack_all
from spaceospf.ospf.wire.times import from_ms, to_ms

MAX_GROUPS, MAX_RUNS, MAX_LISTED, MAX_TRACKS = 128, 2048, 65536, 2048
"""The limits of one LSA. They bound the work of deriving, and keep the LSA within its 16-bit length."""

_ATTRIBUTES, _DERIVATION, _INTERFACE, _NEIGHBORS, _ANTENNA_PLAN = 9, 20, 21, 22, 23
_IN_OTHER_AREAS = 0x1
_MIN_RANGE_KM = 1e-3

_DERIVATION_HEAD = struct.Struct("!II")
_INTERFACE_HEAD = struct.Struct("!QQ16s")
_NEIGHBORS_HEAD = struct.Struct("!dddI")
_ERROR_AND_POWER = struct.Struct("!dd")
_RUN = struct.Struct("!II")
_BASE = struct.Struct("!Q")
_TRACK = struct.Struct("!III")

Run = tuple[int, int]
"""The first and the last of some consecutive router IDs."""


class LinkTerms(NamedTuple):
    """What one end requires of a link. Infinity means no limit."""

    polar_cutoff_deg: float = math.inf
    max_range_km: float = math.inf
    acquisition_s: float = 0.0

    def combined(self, other: "LinkTerms") -> "LinkTerms":
        """Return what both ends allow."""
        return LinkTerms(
            min(self.polar_cutoff_deg, other.polar_cutoff_deg),
            min(self.max_range_km, other.max_range_km),
            max(self.acquisition_s, other.acquisition_s),
        )

    @property
    def rule(self) -> LinkRule:
        cutoff_deg, range_km = (limit if limit < math.inf else None for limit in self[:2])
        return LinkRule(cutoff_deg, range_km)


class NeighborGroup(NamedTuple):
    """Neighbors whose links are alike. The links exist from `since` to `until`, and `address` is ours on them."""

    since: float
    until: float
    address: str | None
    terms: LinkTerms
    quality: Quality
    runs: tuple[Run, ...]

    def lists(self, router: int) -> bool:
        index = bisect_right(self.runs, (router, math.inf))
        return index > 0 and router <= self.runs[index - 1][1]


def runs_of(routers: Iterable[int]) -> tuple[Run, ...]:
    consecutive = (
        list(run) for _, run in groupby(enumerate(sorted(routers)), lambda item: item[1] - item[0])
    )
    return tuple((run[0][1], run[-1][1]) for run in consecutive)


@dataclass(frozen=True)
class Causes:
    """What a router that derives links says of its own.

    `tracks` is the antenna plan of a ground station: each satellite with a window in which it is tracked, in
    ascending order. It is None if the number of links is not limited.
    """

    large_area: int
    is_in_other_areas: bool = False
    groups: tuple[NeighborGroup, ...] = ()
    tracks: tuple[tuple[int, float, float], ...] | None = None

    def group_of(self, router: int) -> NeighborGroup | None:
        return next((group for group in self.groups if group.lists(router)), None)

    @cached_property
    def listed_count(self) -> int:
        return sum(last - first + 1 for group in self.groups for first, last in group.runs)

    @cached_property
    def tracked_windows(self) -> dict[int, tuple[Window, ...]]:
        by_satellite = groupby(self.tracks or (), lambda track: track[0])
        return {satellite: merge(track[1:] for track in own) for satellite, own in by_satellite}

    def tlvs(self) -> Iterator[tuple[int, bytes]]:
        flags = _IN_OTHER_AREAS if self.is_in_other_areas else 0
        yield _DERIVATION, _DERIVATION_HEAD.pack(self.large_area, flags)
        for (since, until, address), groups in groupby(self.groups, lambda group: group[:3]):
            yield _INTERFACE, _INTERFACE_HEAD.pack(to_ms(since), to_ms(until), pack_address(address or "::"))
            for _, _, _, terms, quality, runs in groups:
                if quality != Quality(quality.rate_bps):
                    yield _ATTRIBUTES, _ERROR_AND_POWER.pack(quality.error_rate, quality.power_w)
                limits = (limit if limit < math.inf else 0.0 for limit in terms[:2])
                head = _NEIGHBORS_HEAD.pack(quality.rate_bps, *limits, to_ms(terms.acquisition_s))
                yield _NEIGHBORS, head + b"".join(_RUN.pack(*run) for run in runs)
        if self.tracks is not None:
            tracks = [(satellite, to_ms(start), to_ms(end)) for satellite, start, end in self.tracks]
            base = min((start for _, start, _ in tracks), default=0)
            rows = (_TRACK.pack(satellite, start - base, end - start) for satellite, start, end in tracks)
            yield _ANTENNA_PLAN, _BASE.pack(base) + b"".join(rows)

    @classmethod
    def decode(cls, items: list[tuple[int, bytes]]) -> Self | None:
        """Read the TLVs of an SR-LSA. The result is None if its router does not derive links."""
        values = dict(items)
        if _DERIVATION not in values:
            return None
        large_area, flags = unpack(_DERIVATION_HEAD, values[_DERIVATION])
        groups, interface = [], None
        for previous, (kind, value) in pairwise([(0, b""), *items]):
            if kind == _INTERFACE:
                interface = value
            elif kind == _NEIGHBORS:
                if interface is None:
                    raise Malformed("neighbors are listed before their interface")
                attributes = unpack(_ERROR_AND_POWER, previous[1]) if previous[0] == _ATTRIBUTES else ()
                groups.append(_decode_group(interface, attributes, value))
        runs = sorted(run for group in groups for run in group.runs)
        if any(one[1] >= other[0] for one, other in pairwise(runs)):
            raise Malformed("a neighbor is listed twice")
        tracks = _decode_tracks(values[_ANTENNA_PLAN]) if _ANTENNA_PLAN in values else None
        causes = cls(large_area, bool(flags & _IN_OTHER_AREAS), tuple(groups), tracks)
        if len(groups) > MAX_GROUPS or len(runs) > MAX_RUNS or causes.listed_count > MAX_LISTED:
            raise Malformed("too many neighbors are listed")
        return causes


def _decode_group(interface: bytes, attributes: tuple[float, ...], data: bytes) -> NeighborGroup:
    since, until, address = unpack(_INTERFACE_HEAD, interface)
    rate_bps, cutoff_deg, range_km, acquisition_ms = unpack(_NEIGHBORS_HEAD, data)
    quality = Quality(rate_bps, *attributes)
    if not all(0 <= value < math.inf for value in quality) or quality.error_rate > 1:
        raise Malformed("a rate, error rate or power is impossible")
    if not (0 <= cutoff_deg <= 90 and 0 <= range_km < math.inf):
        raise Malformed("a polar cut-off or a range is impossible")
    runs = tuple(sorted(unpack_all(_RUN, data[_NEIGHBORS_HEAD.size :])))
    if not all(0 < first <= last for first, last in runs):
        raise Malformed("a run of router IDs is empty or includes zero")
    terms = LinkTerms(
        cutoff_deg or math.inf,
        max(range_km, _MIN_RANGE_KM) if range_km else math.inf,
        min(acquisition_ms / 1000, MAX_ACQUISITION_S),
    )
    own_address = unpack_address(address) if any(address) else None
    return NeighborGroup(from_ms(since), from_ms(until), own_address, terms, quality, runs)


def _decode_tracks(data: bytes) -> tuple[tuple[int, float, float], ...]:
    (base,) = unpack(_BASE, data)
    rows = sorted(unpack_all(_TRACK, data[_BASE.size :]))
    if len(rows) > MAX_TRACKS or not all(duration for _, _, duration in rows):
        raise Malformed("an antenna plan has an empty track, or too many tracks")
    return tuple((router, from_ms(base + start), from_ms(base + start + ms)) for router, start, ms in rows)
