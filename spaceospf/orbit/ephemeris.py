"""Where each body is: DE421, from the skyfield-data package and never a download."""

from contextlib import closing
from functools import lru_cache
from importlib.resources import files
from typing import Any

import numpy as np

from spaceospf.model.time import Instant
from spaceospf.orbit.bodies import Body
from spaceospf.orbit.cubic import hermite
from spaceospf.orbit.earth import DAY_S, Array, timescale

LAST_INSTANT = Instant.parse("2053-09-01")

# Cubics through states six hours apart follow every body to within 100 m. In the six hours before a leap second
# they spread that second's motion over the span.
_KNOT_S = 6 * 3600.0
_KNOTS_A_BLOCK = 64


def centres(body: Body, times: Array) -> Array:
    """Kilometres from the solar system's barycentre, in the ICRF. NaN past the end of the ephemeris."""
    known = times < LAST_INSTANT
    knots, fractions = np.divmod(np.where(known, times, LAST_INSTANT) / _KNOT_S, 1)
    first, last = (int(knot) // _KNOTS_A_BLOCK for knot in (knots.min(), knots.max() + 1))
    states = np.concatenate([_block(body.naif_id, number) for number in range(first, last + 1)])
    index = knots.astype(np.int64) - first * _KNOTS_A_BLOCK
    positions = hermite(states[index], states[index + 1], fractions, _KNOT_S)
    positions[~known] = np.nan
    return positions


@lru_cache(maxsize=1024)
def _block(naif_id: int, number: int) -> Array:
    """Position and velocity at each knot."""
    days, seconds = np.divmod((number * _KNOTS_A_BLOCK + np.arange(_KNOTS_A_BLOCK)) * _KNOT_S, DAY_S)
    # For the outer planets DE421 has only the barycentre of each with its moons, up to 300 km away.
    target = naif_id // 100 if naif_id > 500 else naif_id
    # Opened each time, since a descriptor would not survive a lab's forks.
    with closing(_de421()) as kernel:
        state = kernel[target].at(timescale().utc(1970, 1, 1 + days.astype(np.int64), 0, 0, seconds))
    states: Array = np.concatenate([state.xyz.km, state.velocity.km_per_s]).T
    return states


def _de421() -> Any:
    from skyfield.jpllib import SpiceKernel

    # The package's own accessor warns that another of its files has expired.
    return SpiceKernel(str(files("skyfield_data") / "data" / "de421.bsp"))
