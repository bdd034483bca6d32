"""Where each body is: DE421, from the skyfield-data package and never a download."""

from functools import cache, lru_cache
from importlib.resources import files
from typing import Any

import numpy as np

from spaceospf.model.time import Instant
from spaceospf.orbit.bodies import Body
from spaceospf.orbit.earth import DAY_S, Array, timescale

LAST_INSTANT = Instant.parse("2053-09-01")

# Cubics through states six hours apart follow every body to within 100 m.
_KNOT_S = 6 * 3600.0
_KNOTS_A_BLOCK = 64


def centres(body: Body, times: Array) -> Array:
    """Kilometres from the solar system's barycentre, in the ICRF. NaN past the end of the ephemeris."""
    known = times < LAST_INSTANT
    knots, fractions = np.divmod(np.where(known, times, LAST_INSTANT) / _KNOT_S, 1)
    first, last = (int(knot) // _KNOTS_A_BLOCK for knot in (knots.min(), knots.max() + 1))
    states = np.concatenate([_block(body.naif_id, number) for number in range(first, last + 1)])
    index = knots.astype(np.int64) - first * _KNOTS_A_BLOCK
    before, after, s = states[index], states[index + 1], fractions[:, None]
    slopes = _KNOT_S * s * (1 - s) * ((1 - s) * before[:, 3:] - s * after[:, 3:])
    positions: Array = before[:, :3] + s * s * (3 - 2 * s) * (after[:, :3] - before[:, :3]) + slopes
    positions[~known] = np.nan
    return positions


@lru_cache(maxsize=1024)
def _block(naif_id: int, number: int) -> Array:
    """Position and velocity at each knot."""
    days, seconds = np.divmod((number * _KNOTS_A_BLOCK + np.arange(_KNOTS_A_BLOCK)) * _KNOT_S, DAY_S)
    # For the outer planets DE421 has only the barycentre of each with its moons, up to 300 km away.
    target = naif_id // 100 if naif_id > 500 else naif_id
    state = _de421()[target].at(timescale().utc(1970, 1, 1 + days.astype(np.int64), 0, 0, seconds))
    states: Array = np.concatenate([state.xyz.km, state.velocity.km_per_s]).T
    return states


@cache
def _de421() -> Any:
    from skyfield.jpllib import SpiceKernel

    # The package's own accessor warns that another of its files has expired.
    return SpiceKernel(str(files("skyfield_data") / "data" / "de421.bsp"))
