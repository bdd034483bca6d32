"""Trajectories sampled once, for all the links that share them, and their positions between samples."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from spaceospf.orbit.earth import Array
from spaceospf.orbit.trajectory import Site, Trajectory

Index = NDArray[np.intp]

REACH = 3
"""Interpolation uses this many samples on each side."""

_NODES = np.arange(-REACH, REACH + 1.0)
_BASIS = np.linalg.inv(np.vander(_NODES))
# The error of interpolation is under a three-hundredth of the seventh difference.
_ROUGHEST_KM = 1e-4


def sample(trajectory: Trajectory, times: Array) -> Array | None:
    """A row for each instant: the position, and then for a site its zenith.

    None if no polynomial follows it, as when an object decays or a leap second turns the Earth.
    """
    rows = trajectory.positions(times)
    if not np.abs(np.diff(rows, _NODES.size, axis=0)).max() < _ROUGHEST_KM:
        return None
    return np.hstack([rows, trajectory.zeniths(times)]) if isinstance(trajectory, Site) else rows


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
