"""Lagrange and Hermite interpolation in a table of states, and an estimate of its error.

Each row of a table is a time, a position and a velocity.
"""

from dataclasses import dataclass

from spaceospf.model.arrays import Index, Mask, np
from spaceospf.orbit.earth import Array

_MAX_STEP_RATIO = 10
_ROWS_AT_ONCE = 20_000


@dataclass(frozen=True, slots=True)
class Method:
    """A polynomial through the nearest `points` states. Hermite uses their velocities, and Lagrange does not."""

    points: int
    is_hermite: bool

    @property
    def degree(self) -> int:
        return self.points * (1 + self.is_hermite) - 1

    def __str__(self) -> str:
        return f"{'Hermite' if self.is_hermite else 'Lagrange'} interpolation of degree {self.degree}"


CUBIC = Method(2, is_hermite=True)
DEFAULT_METHOD = Method(4, is_hermite=True)


def interpolate(table: Array, method: Method, times: Array) -> Array:
    """Return the position and the velocity at each time.

    A polynomial through states that are very unevenly spaced swings widely between them, so a cubic is used
    there.
    """
    steps = np.clip(np.searchsorted(table[:, 0], times, side="right") - 1, 0, len(table) - 2)
    states = np.empty((times.size, 6))
    for first in range(0, times.size, _ROWS_AT_ONCE):
        part = np.arange(first, min(first + _ROWS_AT_ONCE, times.size))
        is_even = _is_even(table, method, steps[part])
        for rows, each in ((part[is_even], method), (part[~is_even], CUBIC)):
            states[rows] = _evaluate(table[_points(table, each, steps[rows])], each, times[rows])
    return states


def errors_km(table: Array, method: Method, gm_km3_s2: float) -> Array:
    """Estimate the error in the middle of each step, as the distance from a polynomial of a higher degree.

    Where there is none, the estimate is the error of a cubic on a circular orbit at that distance from a body
    whose gravitational parameter is `gm_km3_s2`.
    """
    spans_s, steps = np.diff(table[:, 0]), np.arange(len(table) - 1)
    middles = table[:-1, 0] + spans_s / 2
    used = Method(min(method.points, len(table)), method.is_hermite)
    finer = Method(min(used.degree // 2 + 3, len(table)), is_hermite=True)
    ours, theirs = (interpolate(table, each, middles)[:, :3] for each in (used, finer))
    differences = np.linalg.norm(ours - theirs, axis=1)
    is_compared = _is_even(table, finer, steps) & (finer.degree > used.degree) & (finer != CUBIC)
    radii = np.maximum(np.linalg.norm(table[:, 1:4], axis=1), 1.0)
    radii = np.minimum(radii[:-1], radii[1:])
    on_circle = radii * np.minimum((gm_km3_s2 / radii**3) ** 2 * spans_s**4 / 384, 2)
    errors: Array = np.where(is_compared, differences, np.maximum(differences, on_circle))
    return errors


def _points(table: Array, method: Method, steps: Index) -> Index:
    """Return the rows that the polynomial of each step passes through."""
    count = min(method.points, len(table))
    return np.clip(steps - (count - 1) // 2, 0, len(table) - count)[:, None] + np.arange(count)


def _is_even(table: Array, method: Method, steps: Index) -> Mask:
    shortest_s = np.diff(table[_points(table, method, steps), 0], axis=1).min(axis=1)
    is_even: Mask = table[steps + 1, 0] - table[steps, 0] <= _MAX_STEP_RATIO * shortest_s
    return is_even


def _evaluate(points: Array, method: Method, times: Array) -> Array:
    """Evaluate Newton's form of the polynomial through each set of `points`, and its derivative."""
    points = np.repeat(points, 1 + method.is_hermite, axis=1)
    offsets, terms = points[:, :, :1] - times[:, None, None], points[:, :, 1:4].copy()
    for order in range(1, points.shape[1]):
        spans = offsets[:, order:] - offsets[:, :-order]
        slopes = (terms[:, order:] - terms[:, order - 1 : -1]) / np.where(spans == 0, 1, spans)
        # The divided difference between a point and itself is the velocity there.
        terms[:, order:] = np.where(spans == 0, points[:, order:, 4:], slopes)
    positions, velocities = terms[:, -1], np.zeros((times.size, 3))
    for index in range(points.shape[1] - 2, -1, -1):
        velocities = positions - offsets[:, index] * velocities
        positions = terms[:, index] - offsets[:, index] * positions
    return np.hstack([positions, velocities])
