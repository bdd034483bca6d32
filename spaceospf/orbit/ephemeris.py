"""The position of each body, from the DE421 ephemeris in the skyfield-data package. Nothing is downloaded."""

from contextlib import closing
from functools import lru_cache
from importlib.resources import files
from typing import Any

from spaceospf.model.arrays import np
from spaceospf.model.time import Instant
from spaceospf.orbit.bodies import BODIES, Body
from spaceospf.orbit.cubic import hermite
from spaceospf.orbit.earth import DAY_S, Array, timescale

LAST_INSTANT = Instant.parse("2053-09-01")

# Cubic interpolation between states that are six hours apart follows every body to within 100 m. In the six
# hours before a leap second, the motion of that extra second is spread over the whole interval.
_KNOT_S = 6 * 3600.0
_KNOTS_PER_BLOCK = 64


def body_positions(body: Body, times: Array) -> Array:
    """Return the positions of the center of a body, in kilometers from the solar system barycenter in the ICRF.

    Positions after the end of the ephemeris are NaN.
    """
    if not (latest := times.max()) < LAST_INSTANT:
        known = times < LAST_INSTANT
        positions = body_positions(body, np.where(known, times, LAST_INSTANT - 1))
        positions[~known] = np.nan
        return positions
    knots = np.floor(scaled := times / _KNOT_S)
    first, last = int(knots.min()), int(latest / _KNOT_S) + 1
    states, index = _states(body.naif_id, first, last), knots.astype(np.int64) - first
    # numpy is several times faster when each coordinate is contiguous.
    before, after = states.take(index, axis=1).T, states.take(index + 1, axis=1).T
    return np.ascontiguousarray(hermite(before, after, scaled - knots, _KNOT_S))


@lru_cache(maxsize=256)
def all_body_positions(time: float) -> Array:
    """Return the position of each of `BODIES` at one time."""
    return np.concatenate([body_positions(body, np.array([time])) for body in BODIES.values()])


def _states(naif_id: int, first: int, last: int) -> Array:
    """Return the states from the knot `first` to the knot `last`, one in each column."""
    blocks = [_block(naif_id, n) for n in range(first // _KNOTS_PER_BLOCK, last // _KNOTS_PER_BLOCK + 1)]
    states = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
    return states[first % _KNOTS_PER_BLOCK :][: last - first + 1].T


@lru_cache(maxsize=1024)
def _block(naif_id: int, number: int) -> Array:
    """Return the position and the velocity at each interpolation knot of one block."""
    days, seconds = np.divmod((number * _KNOTS_PER_BLOCK + np.arange(_KNOTS_PER_BLOCK)) * _KNOT_S, DAY_S)
    # For an outer planet, DE421 has only the barycenter of the planet and its moons, up to 300 km from its
    # center.
    target = naif_id // 100 if naif_id > 500 else naif_id
    # The file is opened each time, because an open descriptor would not stay valid when the lab forks.
    with closing(_de421()) as kernel:
        state = kernel[target].at(timescale().utc(1970, 1, 1 + days.astype(np.int64), 0, 0, seconds))
    states: Array = np.concatenate([state.xyz.km, state.velocity.km_per_s]).T
    return states


def _de421() -> Any:
    from skyfield.jpllib import SpiceKernel

    # The package's own accessor is avoided, because it warns that another of its files has expired.
    return SpiceKernel(str(files("skyfield_data") / "data" / "de421.bsp"))
