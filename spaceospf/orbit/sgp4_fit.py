"""The search for SGP4 elements that pass through a given state."""

import math

import numpy as np

from spaceospf.model.time import Instant
from spaceospf.orbit.bodies import EARTH
from spaceospf.orbit.earth import DAY_S, Array
from spaceospf.orbit.trajectory import Sgp4

_TOLERANCE_KM, _GOAL_KM = 0.05, 1e-5
_STEP = 1e-7
_ITERATIONS = 20


def fit(guess: Sgp4, time: float, position: Array, velocity: Array) -> Sgp4 | None:
    """Return elements with the epoch and the drag of `guess` that have this state at `time`, or None.

    This is Newton's method on equinoctial elements, which stay well defined for circular and equatorial orbits.
    """
    time_scale_s = math.sqrt(float(position @ position) ** 1.5 / EARTH.gm_km3_s2)

    def miss(elements: Array) -> Array:
        if (orbit := _from_equinoctial(elements, guess, time)) is None:
            return np.full(6, np.nan)
        at, moving = orbit.state(time)
        return np.concatenate([at - position, (moving - velocity) * time_scale_s])

    elements = _to_equinoctial(guess, time)
    error = miss(elements)
    for _ in range(_ITERATIONS):
        slopes = np.array([miss(elements + step) - error for step in _STEP * np.eye(6)]).T / _STEP
        if np.linalg.norm(error) < _GOAL_KM or not np.isfinite(slopes).all():
            break
        step = np.linalg.lstsq(slopes, -error, rcond=None)[0]
        trials = (elements + step / 2**halvings for halvings in range(8))
        better = next(
            (trial for trial in trials if np.linalg.norm(miss(trial)) < np.linalg.norm(error)), None
        )
        if better is None:
            break
        elements, error = better, miss(better)
    return _from_equinoctial(elements, guess, time) if np.linalg.norm(error) < _TOLERANCE_KM else None


def _to_equinoctial(orbit: Sgp4, time: float) -> Array:
    """The mean longitude is taken at `time`, so that a change of the mean motion barely moves the satellite then."""
    node = math.radians(orbit.raan_deg)
    periapsis = node + math.radians(orbit.arg_periapsis_deg)
    tilt, e = math.tan(math.radians(orbit.inclination_deg) / 2), orbit.eccentricity
    longitude = (
        periapsis + math.radians(orbit.mean_anomaly_deg) + orbit.mean_motion_rad_s * (time - orbit.epoch)
    )
    shape = (e * math.cos(periapsis), e * math.sin(periapsis), tilt * math.cos(node), tilt * math.sin(node))
    return np.array([orbit.mean_motion_rev_day, *shape, longitude])


def _from_equinoctial(elements: Array, like: Sgp4, time: float) -> Sgp4 | None:
    revolutions, e_x, e_y, tilt_x, tilt_y, longitude = elements.tolist()
    if not (0.01 <= revolutions <= 20 and math.hypot(e_x, e_y) <= 0.99):
        return None
    node, periapsis = math.atan2(tilt_y, tilt_x), math.atan2(e_y, e_x)
    anomaly = longitude - periapsis - revolutions * 2 * math.pi / DAY_S * (time - like.epoch)
    return Sgp4(
        epoch=Instant(like.epoch),
        mean_motion_rev_day=revolutions,
        eccentricity=math.hypot(e_x, e_y),
        inclination_deg=math.degrees(2 * math.atan(math.hypot(tilt_x, tilt_y))),
        raan_deg=math.degrees(node) % 360,
        arg_periapsis_deg=math.degrees(periapsis - node) % 360,
        mean_anomaly_deg=math.degrees(anomaly) % 360,
        bstar=like.bstar,
    )
