"""Along-track orbit error, and the part of each pass that is certain in spite of it.

Nearly all the error of a TLE is along the track: the satellite follows the predicted path, but is early or late.
"""

import math
from itertools import product
from statistics import fmean

from msgspec.structs import replace

from spaceospf.model.schedule import Window, overlap
from spaceospf.model.time import Instant
from spaceospf.orbit.bodies import BODIES
from spaceospf.orbit.earth import DAY_S
from spaceospf.orbit.trajectory import Sgp4, Site, States, Trajectory
from spaceospf.orbit.visibility import Sightline

MAX_UNCERTAINTY_KM = 5000.0

_MIN_ESTIMATE_KM, _MAX_ESTIMATE_KM = 2.0, 256.0
_ESTIMATE_AT_ONE_DAY_KM, _GROWTH_EXPONENT = 8.0, 1.65
"""Twice the highest median that has been published for Starlink TLEs: 4 km at a day, and 98 km at a week."""


def mean_speed_km_s(trajectory: Trajectory) -> float:
    """Return the mean speed along the orbit. It is zero for a ground station."""
    if isinstance(trajectory, Site):
        return 0.0
    if isinstance(trajectory, States):
        return fmean(math.hypot(*state[4:]) for segment in trajectory.segments for state in segment)
    return math.cbrt(BODIES[trajectory.body].gm_km3_s2 * trajectory.mean_motion_rad_s)


def shifted(trajectory: Trajectory, ahead_km: float) -> Trajectory:
    """Return the trajectory of a satellite that is `ahead_km` further along the same track, at its mean speed."""
    if not ahead_km or isinstance(trajectory, Site) or not (speed_km_s := mean_speed_km_s(trajectory)):
        return trajectory
    early_s = ahead_km / speed_km_s
    if isinstance(trajectory, States):
        segments = tuple(tuple((s[0] - early_s, *s[1:]) for s in segment) for segment in trajectory.segments)
        return replace(trajectory, segments=segments)
    return replace(trajectory, epoch=Instant(trajectory.epoch - early_s))


def certain_windows(
    line: Sightline, windows: tuple[Window, ...], a_km: float, b_km: float, span: Window
) -> tuple[Window, ...]:
    """Return the parts of a line's `windows` that remain if its ends are up to `a_km` and `b_km` off."""
    # A link is shortest at one of the combinations of the largest errors.
    for a_error_km, b_error_km in product({-a_km, a_km}, {-b_km, b_km}):
        if windows and (a_error_km or b_error_km):
            displaced = Sightline(shifted(line.a, a_error_km), shifted(line.b, b_error_km), line.rule)
            windows = overlap(windows, displaced.windows(*span))
    return windows


def estimated_uncertainty_km(trajectory: Trajectory, time: float) -> float:
    """Estimate the error of a TLE from its age. Other kinds of trajectory are taken to be exact.

    The result is a power of two, so that it changes rarely. Each change makes the neighbors predict again.
    """
    if not isinstance(trajectory, Sgp4):
        return 0.0
    error_km = _ESTIMATE_AT_ONE_DAY_KM * math.pow(abs(time - trajectory.epoch) / DAY_S, _GROWTH_EXPONENT)
    return math.pow(2, math.ceil(math.log2(min(max(error_km, _MIN_ESTIMATE_KM), _MAX_ESTIMATE_KM))))
