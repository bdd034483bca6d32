"""When two routers see each other, and the light time between them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from spaceospf.model.schedule import Schedule, Segment, Window
from spaceospf.orbit import earth
from spaceospf.orbit.earth import Array
from spaceospf.orbit.search import positive_windows, sample_times
from spaceospf.orbit.trajectory import Site, Trajectory

DELAY_TOLERANCE_S = 1e-3
"""A segment's delay is within this of the light time throughout the segment."""

ATMOSPHERE_KM = 80.0
"""A crosslink must clear the Earth by this much."""

_STEP_S = 20.0


@dataclass(frozen=True, slots=True)
class LinkRule:
    """Limits beyond occlusion and a site's elevation mask. Both ends of a link need the same."""

    polar_cutoff_deg: float | None = None
    max_range_km: float | None = None


@dataclass(frozen=True, slots=True)
class Sightline:
    """The line between two trajectories."""

    a: Trajectory
    b: Trajectory
    rule: LinkRule = LinkRule()

    def windows(self, start: float, end: float) -> list[Window]:
        return positive_windows(self._least_margin, start, end, _STEP_S)

    def light_times(self, start: float, end: float) -> tuple[Array, Array]:
        """Instants that cover the span, and the light time at each, close enough to interpolate."""
        times = sample_times(start, end, _STEP_S)
        ranges = np.linalg.norm(self.b.positions(times) - self.a.positions(times), axis=1)
        known = np.isfinite(ranges)
        return times, np.interp(
            times, times[known], ranges[known]
        ) / earth.LIGHT_KM_S if known.any() else 0 * times

    def schedule(self, start: float, end: float, rate_bps: float) -> Schedule:
        """Segments whose delays are odd multiples of the tolerance, so that any span gives the same ones."""
        return Schedule.of(
            (a, b, (2 * level + 1) * DELAY_TOLERANCE_S, rate_bps)
            for a, b, level, _ in self._bands(start, end)
        )

    def segments(self, start: float, end: float, rate_bps: float) -> list[Segment]:
        """The same segments, each with the middle of its own light times as its delay."""
        return [(a, b, delay, rate_bps) for a, b, _, delay in self._bands(start, end)]

    def obstacle(self, time: float) -> str | None:
        """Why there is no link at `time`, or None if there is one."""
        margins = self._margins(np.array([time]))
        return next((reason for reason, margin in margins if not margin[0] > 0), None)

    def _least_margin(self, times: Array) -> Array:
        least: Array = np.min([margin for _, margin in self._margins(times)], axis=0)
        return np.where(np.isnan(least), -1.0, least)

    def _margins(self, times: Array) -> Iterator[tuple[str, Array]]:
        """For each condition, what its failure means and a measure that is positive while it holds."""
        here, there = self.a.positions(times), self.b.positions(times)
        line = there - here
        distance = np.maximum(np.sqrt(_dot(line, line)), 1e-9)
        for end, sign in ((self.a, 1), (self.b, -1)):
            if isinstance(end, Site):
                sine = sign * _dot(line, end.zeniths(times)) / distance
                yield "below the elevation mask", sine - math.sin(math.radians(end.min_elevation_deg))
        if not isinstance(self.a, Site) and not isinstance(self.b, Site):
            nearest = here + line * np.clip(-_dot(here, line) / distance**2, 0, 1)[:, None]
            yield "behind the Earth", np.sqrt(_dot(nearest, nearest)) / (earth.RADIUS_KM + ATMOSPHERE_KM) - 1
        if self.rule.max_range_km is not None:
            yield "out of range", 1 - distance / self.rule.max_range_km
        if self.rule.polar_cutoff_deg is not None:
            limit = math.sin(math.radians(self.rule.polar_cutoff_deg))
            for position in (here, there):
                yield (
                    "past the polar cut-off",
                    limit - np.abs(position[:, 2]) / np.sqrt(_dot(position, position)),
                )

    def _bands(self, start: float, end: float) -> Iterator[tuple[float, float, int, float]]:
        """Cut each window where the light time passes from one band, two tolerances wide, to the next."""
        for rise, fall in self.windows(start, end):
            times, delays = self.light_times(rise, fall)
            levels = delays / (2 * DELAY_TOLERANCE_S)
            cuts = {rise, fall}
            for i in np.flatnonzero(np.diff(np.floor(levels))).tolist():
                low, high = sorted(levels[i : i + 2])
                for edge in range(math.floor(low) + 1, math.floor(high) + 1):
                    cut = round(
                        float(times[i] + _STEP_S * (edge - levels[i]) / (levels[i + 1] - levels[i])), 3
                    )
                    cuts.add(min(max(cut, rise), fall))
            edges = sorted(cuts)
            at_edges, first = np.interp(edges, times, levels).tolist(), np.searchsorted(times, edges).tolist()
            samples = levels.tolist()
            for i, (a, b) in enumerate(pairwise(edges)):
                inside = samples[first[i] : first[i + 1]] + at_edges[i : i + 2]
                middle = (min(inside) + max(inside)) / 2
                yield a, b, math.floor(middle), middle * 2 * DELAY_TOLERANCE_S


def _dot(a: Array, b: Array) -> Array:
    product: Array = np.einsum("ij,ij->i", a, b)
    return product
