"""The ray from a sender to a receiver: how long it takes, and what stands in its way.

A margin is positive while its condition holds, and comes with what its failure means.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spaceospf.orbit.bodies import BODIES, SUN, Body
from spaceospf.orbit.earth import LIGHT_KM_S, Array
from spaceospf.orbit.ephemeris import centres
from spaceospf.orbit.trajectory import Kepler, Site, States, Trajectory

Margins = Iterator[tuple[str, Array]]

DEFAULT_SOLAR_EXCLUSION_DEG = 2.0
_NEAR_KM = 100_000
_FASTEST_KM_S = 60  # Mercury at perihelion


@dataclass(frozen=True, slots=True)
class LinkRule:
    """Limits beyond occlusion and a site's elevation mask. Both ends of a link need the same."""

    polar_cutoff_deg: float | None = None
    max_range_km: float | None = None
    solar_exclusion_deg: float = DEFAULT_SOLAR_EXCLUSION_DEG


def is_near(a: Trajectory, b: Trajectory) -> bool:
    """Close to one body, so that only it is in the way, and the link is the same in both directions."""
    if isinstance(a, States) or isinstance(b, States):
        return False
    reaches = (end.semi_major_axis_km * (1 + end.eccentricity) for end in (a, b) if isinstance(end, Kepler))
    return a.body == b.body and max(reaches, default=0) < _NEAR_KM


def barycentric(trajectory: Trajectory, times: Array, positions: Array | None = None) -> Array:
    """`positions` are the trajectory's own at those times, if they are at hand."""
    body = BODIES[trajectory.body]
    positions = trajectory.positions(times) if positions is None else positions
    return centres(body, times) + (
        positions if isinstance(trajectory, States) else body.to_icrf(times, positions)
    )


class NearRay:
    """Both ends at the same instant, in their body's frame."""

    def __init__(self, a: Trajectory, b: Trajectory, times: Array) -> None:
        self._ends = ((a, times), (b, times))
        self._from, to = a.positions(times), b.positions(times)
        self._line, self._places = to - self._from, (self._from, to)
        self._length = np.maximum(norm(self._line), 1e-9)

    @property
    def light_times(self) -> Array:
        return self._length / LIGHT_KM_S

    def margins(self, rule: LinkRule) -> Margins:
        yield from self._occlusions(rule)
        for (end, times), position, sign in zip(self._ends, self._places, (1, -1), strict=True):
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
        """`start` is the sender, seen from the body's centre. For a site on the body, its mask decides."""
        if not any(isinstance(end, Site) and BODIES[end.body] is body for end, _ in self._ends):
            nearest = start + self._line * self._nearest(start)[:, None]
            yield f"behind {body.title}", norm(nearest) / (body.radius_km + body.atmosphere_km) - 1

    def _nearest(self, start: Array) -> Array:
        """How far along the ray it is nearest the origin, from 0 to 1."""
        fraction: Array = np.clip(-dot(start, self._line) / self._length**2, 0, 1)
        return fraction


class FarRay(NearRay):
    """From the sender at each instant to the receiver a light time later, across the solar system.

    A body is in the way if it is there when the light passes. So a sender starts a light time before its
    receiver rises, and the two directions of a link differ (Fraire et al., CGR tutorial, Fig. 4).
    """

    def __init__(self, a: Trajectory, b: Trajectory, times: Array) -> None:
        origin = a.positions(times)
        self._from, arrivals = barycentric(a, times, origin), times
        # Each round gains four digits, the ratio of light's speed to a planet's.
        for _ in range(3):
            self._ends = ((a, times), (b, arrivals))
            self._places = (origin, b.positions(arrivals))
            self._line = barycentric(b, arrivals, self._places[1]) - self._from
            self._length = np.maximum(norm(self._line), 1e-9)
            arrivals = times + np.nan_to_num(self.light_times)

    def _zeniths(self, site: Site, times: Array) -> Array:
        return BODIES[site.body].to_icrf(times, site.zeniths(times))

    def _occlusions(self, rule: LinkRule) -> Margins:
        (_, sent), (_, arrivals) = self._ends
        yield "beyond what its trajectory covers", np.where(np.isnan(self._length), -1.0, np.inf)
        for body in BODIES.values():
            start = self._from - centres(body, sent)
            along = np.nan_to_num(self._nearest(start))
            misses_by = norm(start + self._line * along[:, None]) - body.radius_km - body.atmosphere_km
            if body is not SUN and (misses_by > _FASTEST_KM_S * self.light_times).all():
                continue
            passing = sent + along * (arrivals - sent)
            start = self._from - centres(body, passing)
            yield from self._behind(body, start)
            if body is SUN:
                # From each end, the angle between the Sun and the other end. Both are small only at conjunction.
                end = start + self._line
                cosines = (-dot(start, self._line) / norm(start), dot(end, self._line) / norm(end))
                wider = np.arccos(np.clip(np.minimum(*cosines) / self._length, -1, 1))
                yield "too near the Sun", wider - math.radians(rule.solar_exclusion_deg)


def dot(a: Array, b: Array) -> Array:
    product: Array = np.einsum("ij,ij->i", a, b)
    return product


def norm(vectors: Array) -> Array:
    return np.sqrt(dot(vectors, vectors))
