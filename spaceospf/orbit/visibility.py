"""The contact windows between two routers, and the light time between them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from itertools import pairwise
from typing import NamedTuple

from spaceospf.model.arrays import np
from spaceospf.model.schedule import Quality, Schedule, Segment, Window, merge, overlap
from spaceospf.orbit.earth import Array
from spaceospf.orbit.rays import FarRay, LinkRule, NearRay, is_near
from spaceospf.orbit.search import EXTRA_SAMPLES, positive_windows, sample_times
from spaceospf.orbit.trajectory import Trajectory

DELAY_TOLERANCE_S = 1e-3
RELATIVE_TOLERANCE = 2e-4
"""The delay of a segment never differs from the light time by more than the larger of these two tolerances."""

_KNEE_S = DELAY_TOLERANCE_S / RELATIVE_TOLERANCE
STEP_S = 20.0

_BLOCK_STEPS = 720
_BLOCK_S = _BLOCK_STEPS * STEP_S
_MAX_BLOCKS_PER_SPAN, _CACHED_BLOCKS = 8, 1024


class _Block(NamedTuple):
    """The windows of a line during `_BLOCK_S`, and its light time at each of the `_BLOCK_STEPS` samples."""

    windows: list[Window]
    light_times: Array


@dataclass(frozen=True, slots=True)
class Sightline:
    """The line of sight from a sender `a` to a receiver `b`. All times are transmission times."""

    a: Trajectory
    b: Trajectory
    rule: LinkRule = field(default_factory=LinkRule)

    @property
    def is_symmetric(self) -> bool:
        return is_near(self.a, self.b)

    def reversed(self) -> "Sightline":
        return Sightline(self.b, self.a, self.rule)

    def windows(self, start: float, end: float) -> list[Window]:
        if blocks := self._blocks(start, end):
            return list(overlap(merge(each for block in blocks for each in block.windows), [(start, end)]))
        return positive_windows(self._min_margin_at, start, end, STEP_S)

    def light_times(self, start: float, end: float) -> tuple[Array, Array]:
        """Return instants that cover the span, and the light time at each. They are dense enough to interpolate."""
        times = sample_times(start, end, STEP_S)
        delays = self._sampled_light_times(times) if start < end else self._ray(times).light_times
        known = np.isfinite(delays)
        return times, np.interp(times, times[known], delays[known]) if known.any() else 0 * times

    def schedule(self, start: float, end: float, quality: Quality) -> Schedule:
        """Return a schedule whose delays are the centers of fixed bands, so that they do not depend on the span."""
        bands = self._bands(start, end)
        return Schedule.of((a, b, _delay(math.floor(level) + 0.5), quality) for a, b, level in bands)

    def segments(self, start: float, end: float, quality: Quality) -> list[Segment]:
        """Return the segments of `schedule`, but with the middle of each segment's own light times as its delay."""
        return [(a, b, _delay(level), quality) for a, b, level in self._bands(start, end)]

    def obstacle(self, time: float) -> str | None:
        """Return the reason why there is no link at `time`, or None if there is a link."""
        margins = self._ray(np.array([time])).margins(self.rule)
        return next((reason for reason, margin in margins if not margin[0] > 0), None)

    def _blocks(self, start: float, end: float) -> list[_Block]:
        """Return the blocks that cover a span, or none if it is better searched in one piece.

        A ray between planets is costly, and each prediction repeats half of the last one.
        """
        if self.is_symmetric or not 0 < end - start < _MAX_BLOCKS_PER_SPAN * _BLOCK_S:
            return []
        return [_block(self, number) for number in range(int(start // _BLOCK_S), int(end // _BLOCK_S) + 1)]

    def _sampled_light_times(self, times: Array) -> Array:
        """Return the light time at each of a span's `sample_times`."""
        if not (times.size and (blocks := self._blocks(times.item(0), times.item(-1)))):
            return self._ray(times).light_times
        first = round(times.item(0) / STEP_S) % _BLOCK_STEPS
        return np.concatenate([block.light_times for block in blocks])[first : first + times.size]

    def _search(self, start: float, end: float) -> tuple[list[Window], Array]:
        """Return the windows of a span, and the light time at each of its `sample_times`."""
        ray = self._ray(sample_times(start, end, STEP_S))
        windows = positive_windows(self._min_margin_at, start, end, STEP_S, self._min_margin(ray))
        return windows, ray.light_times

    def _ray(self, times: Array) -> NearRay:
        return (NearRay if self.is_symmetric else FarRay)(self.a, self.b, times)

    def _min_margin_at(self, times: Array) -> Array:
        return self._min_margin(self._ray(times))

    def _min_margin(self, ray: NearRay) -> Array:
        min_margin = reduce(np.minimum, (margin for _, margin in ray.margins(self.rule)))
        return np.where(np.isnan(min_margin), -1.0, min_margin)

    def _windows_with_levels(self, start: float, end: float) -> Iterator[tuple[float, float, Array, Array]]:
        """Yield each window with its sample times and the light times at them, converted by `levels_of`.

        The samples of the window search are reused, unless some of them have no value.
        """
        times = sample_times(start, end, STEP_S)
        if self._blocks(start, end):
            windows, light_times = self.windows(start, end), self._sampled_light_times(times)
        else:
            windows, light_times = self._search(start, end)
        all_levels = levels_of(light_times) if windows else times
        for rise, set_time in windows:
            window_times = sample_times(rise, set_time, STEP_S)
            levels = all_levels[round((window_times[0] - times[0]) / STEP_S) :][: window_times.size]
            is_complete = np.isfinite(levels).all()
            yield (
                rise,
                set_time,
                window_times,
                levels if is_complete else levels_of(self.light_times(rise, set_time)[1]),
            )

    def _bands(self, start: float, end: float) -> Iterator[tuple[float, float, float]]:
        """Cut each window where the light time moves from one band to the next. A band is two tolerances wide."""
        for rise, set_time, times, levels in self._windows_with_levels(start, end):
            cuts, samples, bands = {rise, set_time}, levels.tolist(), np.floor(levels)
            for i in (bands[1:] != bands[:-1]).nonzero()[0].tolist():
                before, after = samples[i : i + 2]
                for edge in range(math.floor(min(before, after)) + 1, math.floor(max(before, after)) + 1):
                    cut = round(times.item(i) + STEP_S * (edge - before) / (after - before), 3)
                    cuts.add(min(max(cut, rise), set_time))
            edges = sorted(cuts)
            at_edges, first = np.interp(edges, times, levels).tolist(), np.searchsorted(times, edges).tolist()
            for i, (a, b) in enumerate(pairwise(edges)):
                inside = samples[first[i] : first[i + 1]] + at_edges[i : i + 2]
                yield a, b, (min(inside) + max(inside)) / 2


@lru_cache(maxsize=_CACHED_BLOCKS)
def _block(line: Sightline, number: int) -> _Block:
    windows, light_times = line._search(number * _BLOCK_S, (number + 1) * _BLOCK_S)
    return _Block(windows, light_times[EXTRA_SAMPLES:][:_BLOCK_STEPS])


def levels_of(delays: Array) -> Array:
    """Convert delays to a scale on which each band is 1 wide.

    It is linear up to `_KNEE_S` and logarithmic above.
    """
    scaled: Array = np.minimum(delays, _KNEE_S) + _KNEE_S * np.log(np.maximum(delays, _KNEE_S) / _KNEE_S)
    return scaled / (2 * DELAY_TOLERANCE_S)


def _delay(level: float) -> float:
    scaled = level * 2 * DELAY_TOLERANCE_S
    return scaled if scaled <= _KNEE_S else _KNEE_S * math.exp(scaled / _KNEE_S - 1)


def delays_of(levels: Array) -> Array:
    """Convert levels back to delays. This is the inverse of `levels_of`."""
    scaled = levels * 2 * DELAY_TOLERANCE_S
    return np.where(scaled <= _KNEE_S, scaled, _KNEE_S * np.exp(scaled / _KNEE_S - 1))
