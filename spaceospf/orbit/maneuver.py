"""The trajectory after an impulsive burn."""

import math
from collections.abc import Sequence

import numpy as np

from spaceospf.model.errors import InputError
from spaceospf.model.time import Instant
from spaceospf.orbit.bodies import BODIES, BodyName
from spaceospf.orbit.deviation import deviate, state_at
from spaceospf.orbit.earth import DAY_S, Array
from spaceospf.orbit.sgp4_fit import fit
from spaceospf.orbit.trajectory import Kepler, Orbit, Sgp4, States

_SMALL_BURN_M_S = 10


def after_burn(orbit: Orbit | States, time: float, delta_v_m_s: Sequence[float]) -> Orbit | States:
    """Return the trajectory after a burn at `time`. The position at that time does not change.

    `delta_v_m_s` has a radial, an along-track and a cross-track component. The result uses the same model as
    `orbit`, because a change of model would move the router by far more than a small burn does.
    """
    if not any(delta_v_m_s):
        return orbit
    position, velocity = state_at(orbit, time) if isinstance(orbit, States) else orbit.state(time)
    if np.isnan(position).any():
        raise InputError("the router has decayed by then; make the burn earlier")
    if not np.cross(position, velocity).any():
        raise InputError("the router moves straight up or down then, so it has no track; choose another time")
    outward, normal = _unit(position), _unit(np.cross(position, velocity))
    change = np.array(delta_v_m_s) @ np.array([outward, np.cross(normal, outward), normal]) / 1000
    if isinstance(orbit, States):
        return deviate(orbit, time, change)
    two_body = _two_body(orbit.body, time, position, velocity + change)
    if isinstance(orbit, Kepler):
        return two_body
    # Drag and the pull of the Sun and the Moon count from the epoch, so a small burn keeps it.
    guesses = [_as_sgp4(two_body, orbit.bstar)]
    if math.hypot(*delta_v_m_s) <= _SMALL_BURN_M_S:
        guesses.insert(0, orbit)
    return next(filter(None, (fit(guess, time, position, velocity + change) for guess in guesses)), two_body)


def _as_sgp4(orbit: Kepler, bstar: float) -> Sgp4:
    e, true = orbit.eccentricity, math.radians(orbit.true_anomaly_deg)
    eccentric = math.atan2(math.sqrt(1 - e * e) * math.sin(true), e + math.cos(true))
    return Sgp4(
        epoch=orbit.epoch,
        mean_motion_rev_day=orbit.mean_motion_rad_s * DAY_S / (2 * math.pi),
        eccentricity=e,
        inclination_deg=orbit.inclination_deg,
        raan_deg=orbit.raan_deg,
        arg_periapsis_deg=orbit.arg_periapsis_deg,
        mean_anomaly_deg=math.degrees(eccentric - e * math.sin(eccentric)),
        bstar=bstar,
    )


def _two_body(name: BodyName, time: float, position: Array, velocity: Array) -> Kepler:
    body = BODIES[name]
    momentum = np.cross(position, velocity)
    to_periapsis = np.cross(velocity, momentum) / body.gm_km3_s2 - _unit(position)
    eccentricity = float(np.linalg.norm(to_periapsis))
    semi_latus_km = float(momentum @ momentum) / body.gm_km3_s2
    if not eccentricity <= 0.99:
        raise InputError(f"the burn escapes from {body.title}; make it smaller")
    if semi_latus_km / (1 + eccentricity) <= body.radius_km:
        raise InputError(f"the burn sends the router into {body.title}; make it smaller")

    periapsis = argument_of_latitude(to_periapsis, momentum)
    return Kepler(
        epoch=Instant(time),
        semi_major_axis_km=semi_latus_km / (1 - eccentricity**2),
        eccentricity=eccentricity,
        inclination_deg=inclination(momentum),
        raan_deg=ascending_node(momentum),
        arg_periapsis_deg=periapsis,
        true_anomaly_deg=(argument_of_latitude(position, momentum) - periapsis) % 360,
        body=name,
    )


def inclination(momentum: Array) -> float:
    return math.degrees(math.atan2(math.hypot(momentum[0], momentum[1]), momentum[2]))


def ascending_node(momentum: Array) -> float:
    return math.degrees(math.atan2(momentum[0], -momentum[1])) % 360


def argument_of_latitude(direction: Array, momentum: Array) -> float:
    """Return the degrees from the ascending node to `direction`, in the plane whose normal is `momentum`."""
    raan = math.radians(ascending_node(momentum))
    node = np.array([math.cos(raan), math.sin(raan), 0.0])
    return math.degrees(math.atan2(np.cross(node, direction) @ _unit(momentum), node @ direction)) % 360


def _unit(vector: Array) -> Array:
    return vector / float(np.linalg.norm(vector))
