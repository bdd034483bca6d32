"""Cubic interpolation between state vectors."""

from spaceospf.orbit.earth import Array


def hermite(before: Array, after: Array, fractions: Array, span_s: Array | float) -> Array:
    """Interpolate positions with cubic Hermite polynomials.

    Each row of `before` and `after` is a position and a velocity.
    """
    s = fractions[:, None]
    slopes = span_s * s * (1 - s) * ((1 - s) * before[:, 3:] - s * after[:, 3:])
    positions: Array = before[:, :3] + s * s * (3 - 2 * s) * (after[:, :3] - before[:, :3]) + slopes
    return positions
