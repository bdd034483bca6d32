"""The search for the intervals in which a function of time is positive, to the millisecond.

Samples are always taken at multiples of the step. Two searches over different spans therefore agree where they
overlap, and a refreshed SR-LSA repeats the rise and set times of the previous one.
"""

import math
from collections.abc import Callable

from spaceospf.model.arrays import Mask, np
from spaceospf.model.schedule import Window
from spaceospf.orbit.earth import Array

Margin = Callable[[Array], Array]

EXTRA_SAMPLES = 2
_SECTIONS = tuple(step / 16 for step in range(17))


def sample_times(start: float, end: float, step_s: float) -> Array:
    """Return the multiples of the step that cover the span, with `EXTRA_SAMPLES` more at each end."""
    first, last = math.floor(start / step_s) - EXTRA_SAMPLES, math.ceil(end / step_s) + EXTRA_SAMPLES
    return np.arange(first, last + 1, dtype=np.float64) * step_s


def positive_windows(
    margin: Margin, start: float, end: float, step_s: float, sampled: Array | None = None
) -> list[Window]:
    """Return the intervals within `[start, end)` in which `margin` is positive.

    The margin must have at most one extremum in any two steps. Pass `sampled` if its values at `sample_times`
    have already been computed.
    """
    times = sample_times(start, end, step_s)
    times, values = _with_turning_points(margin, times, margin(times) if sampled is None else sampled)
    positive = values > 0
    before = np.flatnonzero(positive[:-1] != positive[1:])
    edges = find_crossings(margin, times[before], times[before + 1]) if before.size else []
    if positive[0]:
        edges.insert(0, -math.inf)
    if positive[-1]:
        edges.append(math.inf)
    clipped = ((max(a, start), min(b, end)) for a, b in zip(edges[::2], edges[1::2], strict=True))
    return [(a, b) for a, b in clipped if a < b]


def may_hide_crossing(values: Array) -> Mask:
    """For each sample but the first and last, test whether a nearby extremum may cross zero unnoticed."""
    size, positive = np.abs(values), values > 0
    before, middle, after = size[:-2], size[1:-1], size[2:]
    close = (middle <= before) & (middle < after) & (middle <= np.maximum(before, after) - middle)
    turns: Mask = close & (positive[:-2] == positive[1:-1]) & (positive[2:] == positive[1:-1])
    return turns


def find_extrema(margins: Margin, low: Array, high: Array, is_trough: Mask) -> tuple[Array, Array]:
    """Return the time and the value of the extremum in each bracket.

    `margins` takes one row of times per bracket.
    """
    if not low.size:
        return low, high
    sign, rows = np.where(is_trough, -1.0, 1.0)[:, None], np.arange(low.size)
    for _ in range(4):
        grid = low[:, None] + (high - low)[:, None] * _SECTIONS
        found = margins(grid)
        best = np.argmax(sign * found, axis=1)
        low, high = grid[rows, np.maximum(best - 1, 0)], grid[rows, np.minimum(best + 1, len(_SECTIONS) - 1)]
    return grid[rows, best], found[rows, best]


def _with_turning_points(margin: Margin, times: Array, values: Array) -> tuple[Array, Array]:
    """Add a sample at each extremum that may cross zero between samples, as in a grazing pass or a short gap."""
    index = np.flatnonzero(may_hide_crossing(values)) + 1
    if not index.size:
        return times, values
    turns, extremes = find_extrema(
        lambda grid: margin(grid.ravel()).reshape(grid.shape),
        times[index - 1],
        times[index + 1],
        values[index] > 0,
    )
    times, values = np.append(times, turns), np.append(values, extremes)
    order = np.argsort(times, kind="stable")
    return times[order], values[order]


def find_crossings(margin: Margin, low: Array, high: Array) -> list[float]:
    """Find the zero crossing in each bracket.

    All brackets are narrowed together, and the result is interpolated.
    """
    rows = np.arange(low.size)
    for _ in range(3):
        grid, found = _sections(margin, low, high)
        after = np.maximum(np.argmax((found > 0) != (found[:, :1] > 0), axis=1), 1)
        low, high = grid[rows, after - 1], grid[rows, after]
    a, b = np.abs(found[rows, after - 1]), np.abs(found[rows, after])
    return [round(time, 3) for time in (low + (high - low) * a / np.maximum(a + b, 1e-300)).tolist()]


def _sections(margin: Margin, low: Array, high: Array) -> tuple[Array, Array]:
    grid = low[:, None] + (high - low)[:, None] * _SECTIONS
    return grid, margin(grid.ravel()).reshape(grid.shape)
