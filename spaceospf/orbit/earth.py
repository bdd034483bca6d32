"""The rotation and the reference frame of the Earth, and the time scales that they need."""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

from spaceospf.model.arrays import Array as Array
from spaceospf.model.arrays import np

LIGHT_KM_S = 299_792.458
DAY_S = 86400.0
_J2000 = 946_728_000.0


def rotation_angle(times: Array) -> Array:
    """Return the angle from TEME to Earth-fixed axes, which is Greenwich mean sidereal time (IAU 1982)."""
    seconds = times - _J2000 + _linear_by_day(_ut1_minus_utc, times)
    centuries = seconds / (36525 * DAY_S)
    sidereal_s = 67310.54841 + seconds + centuries * (8640184.812866 + centuries * 0.093104)
    angle: Array = sidereal_s % DAY_S * (2 * np.pi / DAY_S)
    return angle


def teme_to_icrf(times: Array, vectors: Array) -> Array:
    """Rotate vectors from TEME to the ICRF.

    Precession and nutation change slowly, so the rotation is interpolated between one midnight and the next.
    """
    days, fractions = np.divmod(times / DAY_S, 1)
    first = int(days.min())
    matrices = np.array([_icrf_to_teme(day) for day in range(first, int(days.max()) + 2)])
    before, after = (
        np.einsum("nji,nj->ni", matrices[days.astype(np.int64) - first + i], vectors) for i in (0, 1)
    )
    rotated: Array = before + fractions[:, None] * (after - before)
    return rotated


@lru_cache(maxsize=4096)
def _icrf_to_teme(day: int) -> Array:
    from skyfield.sgp4lib import TEME

    return np.array(TEME.rotation_at(timescale().utc(1970, 1, 1 + day)))


def tt_minus_utc(times: Array) -> Array:
    """Return Terrestrial Time minus UTC. It has been 69.184 s since 2017, and was less before."""
    return _linear_by_day(_tt_minus_utc, times)


def _linear_by_day(of_day: Callable[[int], tuple[float, float]], times: Array) -> Array:
    """Evaluate a function that is linear within each day and may jump at midnight.

    `of_day` returns the value at the start of a day and its change per second.
    """
    first, last = int(times.min() // DAY_S), int(times.max() // DAY_S)
    if first == last:
        value, slope = of_day(first)
        return value + slope * (times - first * DAY_S)
    days, seconds = np.divmod(times, DAY_S)
    values, slopes = np.array([of_day(day) for day in range(first, last + 1)])[
        days.astype(np.int64) - first
    ].T
    found: Array = values + slopes * seconds
    return found


@lru_cache(maxsize=4096)
def _ut1_minus_utc(day: int) -> tuple[float, float]:
    # UT1 - UTC reaches 0.9 s, or 400 m at the equator, which is enough to move a grazing pass by seconds. After
    # the end of its tables skyfield adds no leap seconds, so this value grows without limit while TT - UTC
    # stays constant.
    first, last = timescale().utc(1970, 1, 1 + day, 0, 0, np.array([1, DAY_S - 1])).dut1.tolist()
    slope = (last - first) / (DAY_S - 2)
    return first - slope, slope


@lru_cache(maxsize=4096)
def _tt_minus_utc(day: int) -> tuple[float, float]:
    noon = timescale().utc(1970, 1, 1 + day, 12)
    return round(float(noon.delta_t + noon.dut1), 3), 0.0


@cache
def timescale() -> Any:
    """Return skyfield's time scales, loaded from the tables that are included in its package."""
    from skyfield.api import load

    return load.timescale(builtin=True)
