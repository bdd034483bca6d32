"""Sampling and interpolation of trajectories. Each trajectory is sampled once for all the links that use it."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from spaceospf.orbit.bodies import EARTH
from spaceospf.orbit.earth import Array
from spaceospf.orbit.rays import dot
from spaceospf.orbit.trajectory import Sgp4, Site, Trajectory

Index = NDArray[np.intp]

REACH = 3
"""Interpolation uses this many samples on each side."""

_NODES = np.arange(-REACH, REACH + 1.0)
_BASIS = np.linalg.inv(np.vander(_NODES))
# The interpolation error is less than 1/300 of the seventh finite difference.
_DIFFERENCE = np.array([-1.0, 7, -21, 35, -35, 21, -7, 1])
_MAX_DIFFERENCE_KM = 1e-4
_STEPS_PER_KNOT = 3
_BETWEEN_KNOTS = np.vander(np.arange(_STEPS_PER_KNOT) / _STEPS_PER_KNOT, _NODES.size) @ _BASIS
_MAX_ECCENTRICITY = 0.02
_MIN_RADIUS_KM = EARTH.radius_km + 50


def sample(trajectory: Trajectory, times: Array) -> Array | None:
    """Return one row for each instant: the position, followed by the zenith for a site.

    `times` must be multiples of a step. The result is None if the trajectory cannot be interpolated, for
    example when the object decays or a leap second makes the rotation of the Earth jump.
    """
    if isinstance(trajectory, Sgp4) and (filled := _sample_sparsely(trajectory, times)) is not None:
        return filled
    if not _is_smooth(rows := trajectory.positions(times)):
        return None
    return np.hstack([rows, trajectory.zeniths(times)]) if isinstance(trajectory, Site) else rows


def _sample_sparsely(orbit: Sgp4, times: Array) -> Array | None:
    """Run SGP4, which is slow, for only some of the samples, and interpolate the others.

    The result is None unless the orbit is smooth, nearly circular and well above the ground.
    """
    if orbit.eccentricity > _MAX_ECCENTRICITY:
        return None
    step_s = times[1] - times[0]
    first, last = (round(time / step_s) for time in (times[0], times[-1]))
    knots = orbit.positions(
        np.arange(first // _STEPS_PER_KNOT - REACH, last // _STEPS_PER_KNOT + REACH + 1)
        * (_STEPS_PER_KNOT * step_s)
    )
    if not (_is_smooth(knots, 10 * _MAX_DIFFERENCE_KM) and dot(knots, knots).min() > _MIN_RADIUS_KM**2):
        return None
    around = knots[np.arange(len(knots) - 2 * REACH)[:, None] + np.arange(_NODES.size)]
    rows: Array = (_BETWEEN_KNOTS @ around).reshape(-1, 3)
    return rows[first % _STEPS_PER_KNOT :][: times.size]


def _is_smooth(rows: Array, limit_km: float = _MAX_DIFFERENCE_KM) -> bool:
    return bool(np.abs([np.correlate(axis, _DIFFERENCE) for axis in rows.T]).max() < limit_km)


class Samples:
    """Sampled trajectories. `rows[i, j]` is trajectory `i` at instant `j`, and its cell is `i * instants + j`."""

    def __init__(self, rows: Sequence[Array]) -> None:
        self.rows = np.array(rows)
        self._cells = self.rows.reshape(-1, self.rows.shape[2])
        self._around = sliding_window_view(self._cells, _NODES.size, axis=0).transpose(0, 2, 1)

    def at(self, cells: Index) -> Array:
        return self._cells.take(cells, axis=0)

    def near(self, cells: Index, weights: Array) -> Array:
        """Return interpolated rows near each of `cells`, using `weights` from `interpolation`."""
        found: Array = weights @ self._around[cells - REACH]
        return found


def interpolation(offsets: Array) -> Array:
    """Return Lagrange weights, on a new last axis, for points that are at most one step from a sample."""
    powers = np.vander(offsets.ravel(), _NODES.size).reshape(*offsets.shape, _NODES.size)
    weights: Array = powers @ _BASIS
    return weights


def expand_ranges(firsts: Index, counts: Index) -> tuple[Index, Index]:
    """Concatenate integer ranges. Return the index of the range that each item belongs to, and the item's value."""
    owners = np.repeat(np.arange(counts.size), counts)
    return owners, np.arange(owners.size) + (firsts - (np.cumsum(counts) - counts))[owners]
