"""When two routers see each other, and the light time between them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise

import numpy as np

from spaceospf.model.schedule import Quality, Schedule, Segment, Window
from spaceospf.orbit.earth import Array
from spaceospf.orbit.rays import FarRay, LinkRule, NearRay, is_near
from spaceospf.orbit.search import positive_windows, sample_times
from spaceospf.orbit.trajectory import Trajectory

DELAY_TOLERANCE_S = 1e-3
RELATIVE_TOLERANCE = 2e-4
"""A segment's delay is within the larger of these two of the light time, throughout the segment."""

_KNEE_S = DELAY_TOLERANCE_S / RELATIVE_TOLERANCE
STEP_S = 20.0


@dataclass(frozen=True, slots=True)
class Sightline:
    """From a sender `a` to a receiver `b`. Times are those of sending."""

    a: Trajectory
    b: Trajectory
    rule: LinkRule = field(default_factory=LinkRule)

    @property
    def is_symmetric(self) -> bool:
        return is_near(self.a, self.b)

    def reversed(self) -> "Sightline":
        return Sightline(self.b, self.a, self.rule)

    def windows(self, start: float, end: float) -> list[Window]:
        return positive_windows(self._least_margin, start, end, STEP_S)

    def light_times(self, start: float, end: float) -> tuple[Array, Array]:
        """Instants that cover the span, and the light time at each, close enough to interpolate."""
        times = sample_times(start, end, STEP_S)
        delays = self._ray(times).light_times
        known = np.isfinite(delays)
        return times, np.interp(times, times[known], delays[known]) if known.any() else 0 * times

    def schedule(self, start: float, end: float, quality: Quality) -> Schedule:
        """Segments whose delays are the middles of fixed bands, so that any span gives the same ones."""
        bands = self._bands(start, end)
        return Schedule.of((a, b, _delay(math.floor(level) + 0.5), quality) for a, b, level in bands)

    def segments(self, start: float, end: float, quality: Quality) -> list[Segment]:
        """The same segments, each with the middle of its own light times as its delay."""
        return [(a, b, _delay(level), quality) for a, b, level in self._bands(start, end)]

    def obstacle(self, time: float) -> str | None:
        """Why there is no link at `time`, or None if there is one."""
        margins = self._ray(np.array([time])).margins(self.rule)
        return next((reason for reason, margin in margins if not margin[0] > 0), None)

    def _ray(self, times: Array) -> NearRay:
        return (NearRay if self.is_symmetric else FarRay)(self.a, self.b, times)

    def _least_margin(self, times: Array) -> Array:
        return self._least(self._ray(times))

    def _least(self, ray: NearRay) -> Array:
        least = reduce(np.minimum, (margin for _, margin in ray.margins(self.rule)))
        return np.where(np.isnan(least), -1.0, least)

    def _windows_with_levels(self, start: float, end: float) -> Iterator[tuple[float, float, Array, Array]]:
        """Each with its `light_times` as levels, taken from the samples of the search where none is missing."""
        ray = self._ray(times := sample_times(start, end, STEP_S))
        windows = positive_windows(self._least_margin, start, end, STEP_S, self._least(ray))
        all_levels = levels_of(ray.light_times) if windows else times
        for rise, fall in windows:
            own = sample_times(rise, fall, STEP_S)
            levels = all_levels[round((own[0] - times[0]) / STEP_S) :][: own.size]
            is_whole = np.isfinite(levels).all()
            yield rise, fall, own, levels if is_whole else levels_of(self.light_times(rise, fall)[1])

    def _bands(self, start: float, end: float) -> Iterator[tuple[float, float, float]]:
        """Cut each window where the light time passes from one band, two tolerances wide, to the next."""
        for rise, fall, times, levels in self._windows_with_levels(start, end):
            cuts, samples, bands = {rise, fall}, levels.tolist(), np.floor(levels)
            for i in (bands[1:] != bands[:-1]).nonzero()[0].tolist():
                before, after = samples[i : i + 2]
                for edge in range(math.floor(min(before, after)) + 1, math.floor(max(before, after)) + 1):
                    cut = round(times.item(i) + STEP_S * (edge - before) / (after - before), 3)
                    cuts.add(min(max(cut, rise), fall))
            edges = sorted(cuts)
            at_edges, first = np.interp(edges, times, levels).tolist(), np.searchsorted(times, edges).tolist()
            for i, (a, b) in enumerate(pairwise(edges)):
                inside = samples[first[i] : first[i + 1]] + at_edges[i : i + 2]
                yield a, b, (min(inside) + max(inside)) / 2


def levels_of(delays: Array) -> Array:
    """A scale on which each band is 1 wide: linear up to the knee, and logarithmic beyond."""
    stretched: Array = np.minimum(delays, _KNEE_S) + _KNEE_S * np.log(np.maximum(delays, _KNEE_S) / _KNEE_S)
    return stretched / (2 * DELAY_TOLERANCE_S)


def _delay(level: float) -> float:
    stretched = level * 2 * DELAY_TOLERANCE_S
    return stretched if stretched <= _KNEE_S else _KNEE_S * math.exp(stretched / _KNEE_S - 1)


def delays_of(levels: Array) -> Array:
    stretched = levels * 2 * DELAY_TOLERANCE_S
    return np.where(stretched <= _KNEE_S, stretched, _KNEE_S * np.exp(stretched / _KNEE_S - 1))
