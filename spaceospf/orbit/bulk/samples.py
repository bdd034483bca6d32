"""Trajectories sampled once, for all the links that share them, and their positions between samples."""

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
# The error of interpolation is under a three-hundredth of the seventh difference.
_DIFFERENCE = np.array([-1.0, 7, -21, 35, -35, 21, -7, 1])
_ROUGHEST_KM = 1e-4
_SKIP = 3
_BETWEEN_KNOTS = np.vander(np.arange(_SKIP) / _SKIP, _NODES.size) @ _BASIS
_ROUND = 0.02
_LOWEST_KM = EARTH.radius_km + 50


def sample(trajectory: Trajectory, times: Array) -> Array | None:
    """A row for each instant: the position, and then for a site its zenith. `times` are multiples of a step.

    None if no polynomial follows it, as when an object decays or a leap second turns the Earth.
    """
    if isinstance(trajectory, Sgp4) and (filled := _filled_in(trajectory, times)) is not None:
        return filled
    if not _is_smooth(rows := trajectory.positions(times)):
        return None
    return np.hstack([rows, trajectory.zeniths(times)]) if isinstance(trajectory, Site) else rows


def _filled_in(orbit: Sgp4, times: Array) -> Array | None:
    """SGP4 is slow, and a round orbit that is well clear of the ground needs it for only some of the samples."""
    if orbit.eccentricity > _ROUND:
        return None
    step_s = times[1] - times[0]
    first, last = (round(time / step_s) for time in (times[0], times[-1]))
    knots = orbit.positions(np.arange(first // _SKIP - REACH, last // _SKIP + REACH + 1) * (_SKIP * step_s))
    if not (_is_smooth(knots, 10 * _ROUGHEST_KM) and dot(knots, knots).min() > _LOWEST_KM**2):
        return None
    around = knots[np.arange(len(knots) - 2 * REACH)[:, None] + np.arange(_NODES.size)]
    rows: Array = (_BETWEEN_KNOTS @ around).reshape(-1, 3)
    return rows[first % _SKIP :][: times.size]


def _is_smooth(rows: Array, limit_km: float = _ROUGHEST_KM) -> bool:
    return bool(np.abs([np.correlate(axis, _DIFFERENCE) for axis in rows.T]).max() < limit_km)


class Samples:
    """`rows[i, j]` is trajectory `i` at instant `j`. A cell counts those in order: `i * instants + j`."""

    def __init__(self, rows: Sequence[Array]) -> None:
        self.rows = np.array(rows)
        self._cells = self.rows.reshape(-1, self.rows.shape[2])
        self._around = sliding_window_view(self._cells, _NODES.size, axis=0).transpose(0, 2, 1)

    def at(self, cells: Index) -> Array:
        return self._cells.take(cells, axis=0)

    def near(self, cells: Index, weights: Array) -> Array:
        """Rows for each of `weights`, which `interpolation` gives."""
        found: Array = weights @ self._around[cells - REACH]
        return found


def interpolation(offsets: Array) -> Array:
    """Lagrange's weights, on a new last axis, for points that are at most one step from a sample."""
    powers = np.vander(offsets.ravel(), _NODES.size).reshape(*offsets.shape, _NODES.size)
    weights: Array = powers @ _BASIS
    return weights


def spread(firsts: Index, counts: Index) -> tuple[Index, Index]:
    """Ranges laid end to end: which range each item is of, and its value."""
    owners = np.repeat(np.arange(counts.size), counts)
    return owners, np.arange(owners.size) + (firsts - (np.cumsum(counts) - counts))[owners]
