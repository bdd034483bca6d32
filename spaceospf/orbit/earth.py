"""The Earth's rotation, and its frame."""

from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

LIGHT_KM_S = 299_792.458
DAY_S = 86400.0
_J2000 = 946_728_000.0


def rotation_angle(times: Array) -> Array:
    """The angle from TEME to Earth-fixed axes: Greenwich mean sidereal time, IAU 1982."""
    days = (times // DAY_S).astype(np.int64)
    first = int(days.min())
    offsets = np.array([_ut1_minus_utc(day) for day in range(first, int(days.max()) + 1)])
    seconds = times - _J2000 + offsets[days - first]
    centuries = seconds / (36525 * DAY_S)
    sidereal_s = 67310.54841 + seconds + centuries * (8640184.812866 + centuries * 0.093104)
    angle: Array = sidereal_s % DAY_S * (2 * np.pi / DAY_S)
    return angle


def teme_to_icrf(times: Array, vectors: Array) -> Array:
    """Precession and nutation are smooth enough to interpolate between one midnight and the next."""
    days, fractions = np.divmod(times / DAY_S, 1)
    first = int(days.min())
    matrices = np.array([_icrf_to_teme(day) for day in range(first, int(days.max()) + 2)])
    before, after = (
        np.einsum("nji,nj->ni", matrices[days.astype(np.int64) - first + i], vectors) for i in (0, 1)
    )
    turned: Array = before + fractions[:, None] * (after - before)
    return turned


@lru_cache(maxsize=4096)
def _icrf_to_teme(day: int) -> Array:
    from skyfield.sgp4lib import TEME

    return np.array(TEME.rotation_at(timescale().utc(1970, 1, 1 + day)))


@lru_cache(maxsize=4096)
def _ut1_minus_utc(day: int) -> float:
    # Up to 0.9 s, or 400 m at the equator: enough to move a grazing pass by seconds.
    return float(timescale().utc(1970, 1, 1 + day, 12).dut1)


@cache
def timescale() -> Any:
    """skyfield's time scales, from the tables in its package."""
    from skyfield.api import load

    return load.timescale(builtin=True)
