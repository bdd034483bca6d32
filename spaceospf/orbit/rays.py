"""The signal path from a sender to a receiver: its light time, and the conditions that can block it.

Each condition has a margin, which is positive while the condition is met. The margin is paired with a text that
explains why the link is down when it is not positive.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from spaceospf.model.arrays import np
from spaceospf.orbit.bodies import BODIES, SUN, Body
from spaceospf.orbit.earth import LIGHT_KM_S, Array
from spaceospf.orbit.ephemeris import all_body_positions, body_positions
from spaceospf.orbit.trajectory import Kepler, Site, States, Trajectory

Margins = Iterator[tuple[str, Array]]

DEFAULT_SOLAR_EXCLUSION_DEG = 2.0
_NEAR_KM = 100_000
_BODY_STEP_S = 600.0
_MAX_BODY_SPEED_KM_S = 60  # This is the speed of Mercury at perihelion.


@dataclass(frozen=True, slots=True)
class LinkRule:
    """The limits of a link in addition to occlusion and elevation masks. Both ends must use the same limits."""

    polar_cutoff_deg: float | None = None
    max_range_km: float | None = None
    solar_exclusion_deg: float = DEFAULT_SOLAR_EXCLUSION_DEG
    acquisition_s: float = 0.0
    """The time from coming into view until the link carries frames. It does not change what is in view."""


def is_near(a: Trajectory, b: Trajectory) -> bool:
    """Return True if both ends stay close to the same body.

    Only that body can then block the link, and the link is the same in both directions.
    """
    if isinstance(a, States) or isinstance(b, States):
        return False
    reaches = (end.semi_major_axis_km * (1 + end.eccentricity) for end in (a, b) if isinstance(end, Kepler))
    return a.body == b.body and max(reaches, default=0) < _NEAR_KM


def barycentric(trajectory: Trajectory, times: Array, positions: Array | None = None) -> Array:
    """Return positions relative to the solar system barycenter.

    Pass `positions` if the positions of the trajectory at `times` have already been computed.
    """
    body = BODIES[trajectory.body]
    positions = trajectory.positions(times) if positions is None else positions
    return body_positions(body, times) + (
        positions if isinstance(trajectory, States) else body.to_icrf(times, positions)
    )


class NearRay:
    """The path between two ends near one body.

    Both ends are taken at the same instant, in the frame of that body.
    """

    def __init__(self, a: Trajectory, b: Trajectory, times: Array) -> None:
        self._ends = ((a, times), (b, times))
        self._from, to = a.positions(times), b.positions(times)
        self._line, self._positions = to - self._from, (self._from, to)
        self._length = np.maximum(norm(self._line), 1e-9)

    @property
    def light_times(self) -> Array:
        return self._length / LIGHT_KM_S

    def margins(self, rule: LinkRule) -> Margins:
        yield from self._occlusions(rule)
        for (end, times), position, sign in zip(self._ends, self._positions, (1, -1), strict=True):
            if isinstance(end, Site):
                sine = sign * dot(self._line, self._zeniths(end, times)) / self._length
                yield "below the elevation mask", sine - math.sin(math.radians(end.min_elevation_deg))
            if rule.polar_cutoff_deg is not None:
                limit = math.sin(math.radians(rule.polar_cutoff_deg))
                yield "past the polar cut-off", limit - np.abs(position[:, 2]) / norm(position)
        if rule.max_range_km is not None:
            yield "out of range", 1 - self._length / rule.max_range_km

    def _zeniths(self, site: Site, times: Array) -> Array:
        return site.zeniths(times)

    def _occlusions(self, rule: LinkRule) -> Margins:
        yield from self._behind(BODIES[self._ends[0][0].body], self._from)

    def _behind(self, body: Body, start: Array) -> Margins:
        """Yield the margin for occlusion by `body`.

        `start` is the position of the sender relative to its center. There is no such margin if one end is a
        site on that body, because its elevation mask applies instead.
        """
        if not any(isinstance(end, Site) and BODIES[end.body] is body for end, _ in self._ends):
            nearest = start + self._line * self._nearest(start)[:, None]
            yield f"behind {body.title}", norm(nearest) / (body.radius_km + body.atmosphere_km) - 1

    def _nearest(self, start: Array) -> Array:
        """Return the fraction of the ray, from 0 to 1, at which it is closest to the origin."""
        fraction: Array = np.minimum(np.maximum(-dot(start, self._line) / self._length**2, 0), 1)
        return fraction


class FarRay(NearRay):
    """The path across the solar system, from the sender at each instant to the receiver one light time later.

    A body blocks the path if it is there when the signal passes. A sender therefore starts one light time
    before its receiver rises, and the two directions of a link differ (Fraire et al., CGR tutorial, Fig. 4).
    """

    def __init__(self, a: Trajectory, b: Trajectory, times: Array) -> None:
        origin = a.positions(times)
        self._from, arrivals = barycentric(a, times, origin), times
        # Each iteration adds four digits of precision, because light is about 10,000 times faster than a
        # planet.
        for _ in range(3):
            self._ends = ((a, times), (b, arrivals))
            self._positions = (origin, b.positions(arrivals))
            self._line = barycentric(b, arrivals, self._positions[1]) - self._from
            self._length = np.maximum(norm(self._line), 1e-9)
            arrivals = times + np.fmax(self.light_times, 0)

    def _bodies_near(self) -> list[Body]:
        """Return the Sun, and the other bodies but for those that are certainly far from every ray."""
        (_, sent), start, line = self._ends[0], self._from[0], self._line[0]
        time = float(sent.min()) // _BODY_STEP_S * _BODY_STEP_S
        to_bodies = all_body_positions(time) - start
        along = np.minimum(np.maximum(to_bodies @ line / self._length[0] ** 2, 0), 1)
        distances_km = norm(to_bodies - along[:, None] * line)
        moved_km = norm(self._from - start).max() + norm(self._line - line).max()
        moved_km += _MAX_BODY_SPEED_KM_S * (sent.max() - time + self._length.max() / LIGHT_KM_S)
        return [
            body
            for body, clearance_km in zip(BODIES.values(), (distances_km - moved_km).tolist(), strict=True)
            if body is SUN or not clearance_km > body.radius_km + body.atmosphere_km
        ]

    def _zeniths(self, site: Site, times: Array) -> Array:
        return BODIES[site.body].to_icrf(times, site.zeniths(times))

    def _occlusions(self, rule: LinkRule) -> Margins:
        (_, sent), (_, arrivals) = self._ends
        yield "beyond what its trajectory covers", np.where(np.isnan(self._length), -1.0, np.inf)
        for body in self._bodies_near():
            start = self._from - body_positions(body, sent)
            along = np.fmax(self._nearest(start), 0)
            clearance_km = norm(start + self._line * along[:, None]) - body.radius_km - body.atmosphere_km
            if body is not SUN and (clearance_km > _MAX_BODY_SPEED_KM_S * self.light_times).all():
                continue
            passing = sent + along * (arrivals - sent)
            start = self._from - body_positions(body, passing)
            yield from self._behind(body, start)
            if body is SUN:
                # Each end sees an angle between the Sun and the other end. Both angles are small only at solar
                # conjunction.
                end = start + self._line
                cosines = (-dot(start, self._line) / norm(start), dot(end, self._line) / norm(end))
                wider = np.arccos(np.clip(np.minimum(*cosines) / self._length, -1, 1))
                yield "too near the Sun", wider - math.radians(rule.solar_exclusion_deg)


def dot(a: Array, b: Array) -> Array:
    product: Array = np.einsum("ij,ij->i", a, b)
    return product


def norm(vectors: Array) -> Array:
    return np.sqrt(dot(vectors, vectors))
