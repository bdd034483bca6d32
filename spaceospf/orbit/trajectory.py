"""Trajectories, with one class for each calculating-method tag (Space OSPF, II.F.1).

Each class is also the schema of a table in the configuration, which is why its fields have bounds.
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise
from typing import Annotated, Any, ClassVar

from msgspec import Meta, Struct
from sgp4.api import WGS72, Satrec, SatrecArray

from spaceospf.model.arrays import Mask, np
from spaceospf.model.time import Instant
from spaceospf.orbit.bodies import BODIES, EARTH, BodyName
from spaceospf.orbit.cubic import hermite
from spaceospf.orbit.earth import DAY_S, Array

Angle = Annotated[float, Meta(ge=-360, le=360)]
Inclination = Annotated[float, Meta(ge=0, le=180)]
Eccentricity = Annotated[float, Meta(ge=0, le=0.99)]
Latitude = Annotated[float, Meta(ge=-90, le=90)]
Elevation = Annotated[float, Meta(ge=-10, le=90)]
SiteAltitude = Annotated[float, Meta(ge=-12, le=100)]

MAX_STATES = 500
"""The most states that an LSA may carry. A router floods a longer table one part at a time."""
_STATES_BEHIND, _STATES_PER_ADVANCE = 50, 150
MAX_SPEED_KM_S = 1000
"""Five times the speed of the fastest spacecraft. A schedule grows with the range rate, so speed must be
limited.
"""
STALE_S = 30 * 86400
"""Orbital elements that are used further than this from their epoch cause a warning."""

_UNIX_EPOCH_JD = 2440587.5
_SGP4_EPOCH_JD = 2433281.5
_FIRST_CHECK_S = 6 * 3600.0
_CHECK_RATIO = 1.1


class Kepler(Struct, frozen=True, forbid_unknown_fields=True):
    """An orbit given by six mean elements. The node, the periapsis and the mean anomaly drift because of J2."""

    TAG: ClassVar[int] = 0

    epoch: Instant
    semi_major_axis_km: Annotated[float, Meta(ge=1, le=1e10)]
    eccentricity: Eccentricity = 0.0
    inclination_deg: Inclination = 0.0
    raan_deg: Angle = 0.0
    arg_periapsis_deg: Angle = 0.0
    true_anomaly_deg: Angle = 0.0
    body: BodyName = "earth"

    def __post_init__(self) -> None:
        if self.semi_major_axis_km * (1 - self.eccentricity) <= (body := BODIES[self.body]).radius_km:
            raise ValueError(
                f"the orbit passes through {body.title}; semi_major_axis_km is measured from the center"
            )

    @property
    def mean_motion_rad_s(self) -> float:
        return math.sqrt(BODIES[self.body].gm_km3_s2 / self.semi_major_axis_km**3)

    def positions(self, times: Array) -> Array:
        radius, latitude, node, _ = self._polar(times)
        return (self._in_plane(latitude, node).T * radius).T

    def state(self, time: float) -> tuple[Array, Array]:
        """Return the position at `time`, and the two-body velocity for the elements at that time."""
        radius, latitude, node, anomaly = self._polar(np.array([time]))
        outward, ahead = self._in_plane(latitude, node)[0], self._in_plane(latitude + np.pi / 2, node)[0]
        e = self.eccentricity
        speed = math.sqrt(BODIES[self.body].gm_km3_s2 / (self.semi_major_axis_km * (1 - e * e)))
        velocity = speed * (e * math.sin(anomaly[0]) * outward + (1 + e * math.cos(anomaly[0])) * ahead)
        return radius[0] * outward, velocity

    @property
    def angles(self) -> tuple[float, float, float, float, float, float]:
        """The node, the periapsis and the mean anomaly at the epoch, each followed by its change per second."""
        e, n, body = self.eccentricity, self.mean_motion_rad_s, BODIES[self.body]
        cos_i, root = math.cos(math.radians(self.inclination_deg)), math.sqrt(1 - e * e)
        drift = 0.75 * n * body.j2 * (body.radius_km / (self.semi_major_axis_km * root * root)) ** 2
        true = math.radians(self.true_anomaly_deg)
        eccentric = math.atan2(root * math.sin(true), e + math.cos(true))
        return (
            math.radians(self.raan_deg),
            -2 * drift * cos_i,
            math.radians(self.arg_periapsis_deg),
            drift * (5 * cos_i**2 - 1),
            eccentric - e * math.sin(eccentric),
            n + drift * root * (3 * cos_i**2 - 1),
        )

    def _polar(self, times: Array) -> tuple[Array, Array, Array, Array]:
        """Return the radius, the argument of latitude, the ascending node and the true anomaly."""
        e, elapsed, angles = self.eccentricity, times - self.epoch, self.angles
        node, periapsis, mean = (angles[i] + angles[i + 1] * elapsed for i in (0, 2, 4))
        if e == 0:
            return np.full_like(times, self.semi_major_axis_km), periapsis + mean, node, mean
        eccentric = _solve_kepler(mean % (2 * np.pi), e)
        anomaly = np.arctan2(math.sqrt(1 - e * e) * np.sin(eccentric), np.cos(eccentric) - e)
        return self.semi_major_axis_km * (1 - e * np.cos(eccentric)), periapsis + anomaly, node, anomaly

    def _in_plane(self, latitude: Array, node: Array) -> Array:
        inclination = math.radians(self.inclination_deg)
        along, across = np.cos(latitude), np.sin(latitude)
        level, cos_node, sin_node = across * math.cos(inclination), np.cos(node), np.sin(node)
        x, y = along * cos_node - level * sin_node, along * sin_node + level * cos_node
        return np.array([x, y, across * math.sin(inclination)]).T


def _solve_kepler(mean: Array, e: float) -> Array:
    """Solve Kepler's equation by Newton's method. Starting from pi, it converges for every ellipse."""
    eccentric = mean.copy() if e < 0.8 else np.full_like(mean, np.pi)
    for _ in range(50):
        step = (eccentric - e * np.sin(eccentric) - mean) / (1 - e * np.cos(eccentric))
        eccentric -= step
        if np.abs(step).max() < 1e-12:
            break
    return eccentric


class Sgp4(Struct, frozen=True, forbid_unknown_fields=True):
    """The mean elements of a TLE or an OMM, for the SGP4 model."""

    TAG: ClassVar[int] = 1
    body: ClassVar[BodyName] = "earth"

    epoch: Instant
    mean_motion_rev_day: Annotated[float, Meta(ge=0.01, le=20)]
    eccentricity: Eccentricity
    inclination_deg: Inclination
    raan_deg: Angle
    arg_periapsis_deg: Angle
    mean_anomaly_deg: Angle
    bstar: Annotated[float, Meta(ge=-1e3, le=1e3)] = 0.0

    @property
    def mean_motion_rad_s(self) -> float:
        return self.mean_motion_rev_day * 2 * math.pi / DAY_S

    def positions(self, times: Array) -> Array:
        """Return the positions, with NaN at times when the object has decayed."""
        return self._propagate(times)[0]

    def state(self, time: float) -> tuple[Array, Array]:
        positions, velocities = self._propagate(np.array([time]))
        return positions[0], velocities[0]

    @staticmethod
    def positions_of(orbits: "Sequence[Sgp4]", times: Array) -> Array:
        """Return the `positions` of many orbits, with the shape (orbits, times, 3)."""
        errors, positions, _ = SatrecArray([_satrec(each) for each in orbits]).sgp4(*_julian_dates(times))
        limits_km = np.array([[each._max_radius_km] for each in orbits])
        has_decayed = (errors != 0) | (np.einsum("ijk,ijk->ij", positions, positions) > limits_km**2)
        span = float(times.min()), float(times.max())
        for each, row in zip(orbits, has_decayed, strict=True):
            each._mark_decay(times, span, row)
        return np.where(has_decayed[..., None], np.nan, positions)

    def _propagate(self, times: Array) -> tuple[Array, Array]:
        positions, velocities, has_decayed = self._sgp4(times)
        self._mark_decay(times, (times.min(), times.max()), has_decayed)
        if has_decayed.any():
            positions[has_decayed] = velocities[has_decayed] = np.nan
        return positions, velocities

    def _mark_decay(self, times: Array, span: tuple[float, float], has_decayed: Mask) -> None:
        for sign, reach_s in ((1, span[1] - self.epoch), (-1, self.epoch - span[0])):
            if reach_s > _FIRST_CHECK_S:
                checks = 1 + int(math.log(reach_s / _FIRST_CHECK_S, _CHECK_RATIO))
                if (lifetime_s := _lifetime_s(self, sign, checks)) <= reach_s:
                    has_decayed |= sign * (times - self.epoch) >= lifetime_s

    @property
    def _max_radius_km(self) -> float:
        """After decay, SGP4 may return a position far outside the orbit without reporting an error."""
        return 1.2 * math.cbrt(EARTH.gm_km3_s2 / self.mean_motion_rad_s**2) * (1 + self.eccentricity)

    def _sgp4(self, times: Array) -> tuple[Array, Array, Mask]:
        errors, positions, velocities = _satrec(self).sgp4_array(*_julian_dates(times))
        is_far = np.einsum("ij,ij->i", positions, positions) > self._max_radius_km**2
        return positions, velocities, (errors != 0) | is_far


def _julian_dates(times: Array) -> tuple[Array, Array]:
    days, seconds = np.divmod(times, DAY_S)
    return days + _UNIX_EPOCH_JD, seconds / DAY_S


@lru_cache(maxsize=32768)
def _lifetime_s(elements: Sgp4, sign: int, checks: int) -> float:
    """Return the time from the epoch to the first check at which the object has decayed, or infinity.

    The checks are made at growing intervals. They are needed because an SGP4 error applies to one instant only.
    The drag model shrinks the orbit through the center of the Earth and then expands it again, so a decayed
    object reappears for some time at a plausible altitude and without an error.
    """
    ages_s = _FIRST_CHECK_S * _CHECK_RATIO ** np.arange(checks)
    has_decayed = elements._sgp4(elements.epoch + sign * ages_s)[2]
    return float(ages_s[has_decayed.argmax()]) if has_decayed.any() else math.inf


@lru_cache(maxsize=32768)
def _satrec(elements: Sgp4) -> Any:
    record = Satrec()
    record.sgp4init(
        WGS72,
        "i",
        0,
        elements.epoch / DAY_S + (_UNIX_EPOCH_JD - _SGP4_EPOCH_JD),
        elements.bstar,
        0.0,
        0.0,
        elements.eccentricity,
        math.radians(elements.arg_periapsis_deg),
        math.radians(elements.inclination_deg),
        math.radians(elements.mean_anomaly_deg),
        elements.mean_motion_rad_s * 60,
        math.radians(elements.raan_deg),
    )
    return record


class Site(Struct, frozen=True, forbid_unknown_fields=True):
    """A fixed place on the surface of a body, such as a ground station.

    It includes the elevation mask, so that both ends of a link use the same mask.
    """

    TAG: ClassVar[int] = 2

    lat_deg: Latitude
    lon_deg: Angle
    altitude_km: SiteAltitude = 0.0
    min_elevation_deg: Elevation = 10.0
    body: BodyName = "earth"

    @property
    def normal_km(self) -> tuple[float, float]:
        """The distances along the vertical to the axis of the body and to the plane of its equator."""
        body = BODIES[self.body]
        e2 = body.flattening * (2 - body.flattening)
        normal_km = body.radius_km / math.sqrt(1 - e2 * math.sin(math.radians(self.lat_deg)) ** 2)
        return normal_km + self.altitude_km, normal_km * (1 - e2) + self.altitude_km

    @property
    def cylindrical_km(self) -> tuple[float, float]:
        """The distance from the axis of the body, and the height above the plane of its equator."""
        (to_axis, to_equator), latitude = self.normal_km, math.radians(self.lat_deg)
        return to_axis * math.cos(latitude), to_equator * math.sin(latitude)

    def positions(self, times: Array) -> Array:
        return self._rotating(times, *self.cylindrical_km)

    def zeniths(self, times: Array) -> Array:
        latitude = math.radians(self.lat_deg)
        return self._rotating(times, math.cos(latitude), math.sin(latitude))

    def _rotating(self, times: Array, from_axis: float, north: float) -> Array:
        angle = BODIES[self.body].rotation_angle(times) + math.radians(self.lon_deg)
        return np.array([from_axis * np.cos(angle), from_axis * np.sin(angle), np.full_like(angle, north)]).T


_Number = Annotated[float, Meta(ge=-1e13, le=1e13)]
State = tuple[_Number, _Number, _Number, _Number, _Number, _Number, _Number]
"""A state vector: an instant, a position and a velocity."""


class States(Struct, frozen=True, forbid_unknown_fields=True, cache_hash=True, dict=True):
    """A table of state vectors for a spacecraft, relative to `body` with ICRF axes.

    The spacecraft has no position in a gap between two segments.
    """

    TAG: ClassVar[int] = 3

    segments: tuple[tuple[State, ...], ...]
    body: BodyName = "earth"

    def __post_init__(self) -> None:
        if not self.segments or min(map(len, self.segments)) < 2:
            raise ValueError("give two or more states in each segment")
        if self.count > MAX_STATES and any(a[-1][0] > b[0][0] for a, b in pairwise(self.segments)):
            raise ValueError(f"with over {MAX_STATES} states, give the segments in order and without overlap")
        pairs = [pair for segment in self.segments for pair in pairwise(segment)]
        if any(a[0] >= b[0] for a, b in pairs):
            raise ValueError(
                "the UTC time of a state is not later than that of the previous state; sort them by time"
            )
        for a, b in pairs:
            chord_km_s = math.dist(a[1:4], b[1:4]) / (b[0] - a[0])
            if max(chord_km_s, math.hypot(*a[4:]), math.hypot(*b[4:])) > MAX_SPEED_KM_S:
                raise ValueError(
                    f"the spacecraft moves at over {MAX_SPEED_KM_S:,} km/s; give its states in km and km/s"
                )

    @property
    def count(self) -> int:
        return sum(map(len, self.segments))

    @property
    def span(self) -> tuple[float, float]:
        """The times of the first state and of the last."""
        return min(segment[0][0] for segment in self.segments), max(
            segment[-1][0] for segment in self.segments
        )

    def flooded_part(self, now: float) -> tuple["States", float]:
        """Return the part of the table that a router floods at `now`, and the time at which the next is due.

        Successive parts overlap, and give the same positions where they do.
        """
        if self.count <= MAX_STATES:
            return self, math.inf
        advances = self._first_needed(now) // _STATES_PER_ADVANCE
        first = min(advances * _STATES_PER_ADVANCE, self.count - MAX_STATES)
        is_last = first + MAX_STATES == self.count
        due = math.inf if is_last else float(self._times[first + _STATES_BEHIND + _STATES_PER_ADVANCE])
        return self._slice(first, MAX_STATES), due

    def limited(self, now: float, count: int) -> "States":
        """Return at most `count` states, from shortly before `now` on."""
        return self._slice(max(0, min(self._first_needed(now), self.count - count)), count)

    def _first_needed(self, now: float) -> int:
        """Some past states are needed, because light that arrives now left the spacecraft earlier."""
        return max(0, int(np.searchsorted(self._times, now, side="right")) - 1 - _STATES_BEHIND)

    def _slice(self, first: int, count: int) -> "States":
        offsets = accumulate(map(len, self.segments), initial=0)
        parts = (
            segment[max(0, first - offset) : max(0, first + count - offset)]
            for offset, segment in zip(offsets, self.segments, strict=False)
        )
        return States(tuple(part for part in parts if len(part) > 1), self.body)

    @cached_property
    def _times(self) -> Array:
        return np.concatenate([table[:, 0] for table in self.tables])

    def positions(self, times: Array) -> Array:
        positions = np.full((times.size, 3), np.nan)
        for table in self.tables:
            inside = (table[0, 0] <= times) & (times <= table[-1, 0])
            if not inside.any():
                continue
            index = np.minimum(np.searchsorted(table[:, 0], times[inside], side="right"), len(table) - 1)
            before, after = table[index - 1], table[index]
            spans_s = after[:, :1] - before[:, :1]
            fractions = (times[inside] - before[:, 0]) / spans_s[:, 0]
            positions[inside] = hermite(before[:, 1:], after[:, 1:], fractions, spans_s)
        return positions

    @cached_property
    def rows(self) -> frozenset[State]:
        return frozenset(state for segment in self.segments for state in segment)

    @cached_property
    def tables(self) -> list[Array]:
        return [np.array(segment) for segment in self.segments]


Orbit = Kepler | Sgp4
Trajectory = Kepler | Sgp4 | Site | States

BY_TAG: dict[int, type[Trajectory]] = {Kepler.TAG: Kepler, Sgp4.TAG: Sgp4, Site.TAG: Site, States.TAG: States}


def best_known(flooded: Trajectory | None, configured: Trajectory | None, now: float) -> Trajectory | None:
    """Choose between the trajectory that a neighbor has flooded and the one that is configured for it.

    The flooded one applies, unless it is a table that has ended or that is a part of the configured table. The
    next part can arrive only during a contact, so a contact must be predicted without it.
    """
    if not (isinstance(flooded, States) and configured):
        return flooded or configured
    is_part = isinstance(configured, States) and flooded.rows <= configured.rows
    return configured if is_part or flooded.span[1] < now else flooded
