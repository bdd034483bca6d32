"""The orbit after an impulsive burn."""

import math
from collections.abc import Sequence

import numpy as np

from spaceospf.model.errors import InputError
from spaceospf.model.time import Instant
from spaceospf.orbit.bodies import BODIES
from spaceospf.orbit.earth import Array
from spaceospf.orbit.trajectory import Kepler, Orbit


def after_burn(orbit: Orbit, time: float, delta_v_m_s: Sequence[float]) -> Kepler:
    """Return the orbit after a burn at `time`. The position at that time does not change.

    `delta_v_m_s` has a radial, an along-track and a cross-track component.
    """
    body, (position, velocity) = BODIES[orbit.body], orbit.state(time)
    if np.isnan(position).any():
        raise InputError("the router has decayed by then; make the burn earlier")
    outward, normal = _unit(position), _unit(np.cross(position, velocity))
    velocity = (
        velocity + np.array(delta_v_m_s) @ np.array([outward, np.cross(normal, outward), normal]) / 1000
    )

    momentum = np.cross(position, velocity)
    to_periapsis = np.cross(velocity, momentum) / body.gm_km3_s2 - outward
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
        body=orbit.body,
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
