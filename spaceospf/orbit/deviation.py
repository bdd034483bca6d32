"""A table of states after a burn that the table does not contain.

As in Encke's method, only the deviation from the table is integrated. It follows the difference in the gravity
of all bodies between the two paths. Every other force is already in the table.
"""

import numpy as np

from spaceospf.model.errors import InputError
from spaceospf.orbit.bodies import BODIES, Body
from spaceospf.orbit.earth import Array
from spaceospf.orbit.ephemeris import body_positions
from spaceospf.orbit.interpolation import CUBIC, DEFAULT_METHOD, interpolate
from spaceospf.orbit.resampling import as_states, thin
from spaceospf.orbit.trajectory import States

_GM = np.array([body.gm_km3_s2 for body in BODIES.values()])
_RADII_KM = np.array([body.radius_km * (1 - body.flattening) for body in BODIES.values()])
_STEP_RAD = 0.05
_STEPS_PER_STATE = (4, 200)


def state_at(states: States, time: float) -> tuple[Array, Array]:
    for table in reversed(states.tables):
        if table[0, 0] <= time < table[-1, 0]:
            state = interpolate(table, CUBIC, np.array([time]))[0]
            return state[:3], state[3:]
    raise InputError("the ephemeris has no state at that time; make the burn while it has")


def deviate(states: States, time: float, delta_v_km_s: Array) -> States:
    """Return the table with `delta_v_km_s` added at `time`. The deviation stays constant in a gap."""
    deviation = np.concatenate([np.zeros(3), delta_v_km_s])
    before, after = [], []
    for table in states.tables:
        if table[0, 0] < time:
            before.append(_at(table, np.append(table[table[:, 0] < time, 0], table[-1, 0].clip(max=time))))
        if time < table[-1, 0]:
            knots = np.append(table[0, 0].clip(min=time), table[1:][table[1:, 0] > time, 0])
            moved, deviation = _integrate(table, knots, BODIES[states.body], deviation)
            after.append(moved)
    return as_states((*before, *after), states.body)


def _at(table: Array, times: Array) -> Array:
    times = np.unique(times)
    return np.column_stack([times, interpolate(table, CUBIC, times)])


def _from_bodies(table: Array, center: Body, times: Array) -> Array:
    """Return the vector from each body to the spacecraft. After the planetary ephemeris, only `center` is near."""
    origin = body_positions(center, times)
    places = [
        np.zeros_like(origin) if b is center else body_positions(b, times) - origin for b in BODIES.values()
    ]
    # The error of a cubic always points inward, so its effect on the deviation would add up.
    return interpolate(table, DEFAULT_METHOD, times)[:, None, :3] - np.nan_to_num(
        np.stack(places, axis=1), nan=1e15
    )


def _integrate(table: Array, knots: Array, center: Body, deviation: Array) -> tuple[Array, Array]:
    """Return the moved states from the first of `knots` on, and the last deviation, by the Runge-Kutta method."""
    distances = np.maximum(np.linalg.norm(_from_bodies(table, center, knots), axis=2), _RADII_KM)
    rates = np.sqrt(_GM / distances**3).max(axis=1)
    counts = np.ceil(np.diff(knots) * np.maximum(rates[:-1], rates[1:]) / _STEP_RAD).clip(*_STEPS_PER_STATE)
    places = np.append(0, counts.cumsum())
    times = np.unique(np.interp(np.arange(places[-1] + 1), places, knots))
    at_steps, at_middles = (_from_bodies(table, center, t) for t in (times, (times[:-1] + times[1:]) / 2))
    pulls, middle_pulls = _gravity(at_steps), _gravity(at_middles)

    def slope(offsets: Array, pull: Array, state: Array) -> Array:
        return np.concatenate([state[3:], _gravity(offsets + state[:3]) - pull])

    deviations = np.empty((times.size, 6))
    deviations[0] = deviation
    for i, step_s in enumerate(np.diff(times).tolist()):
        k1 = slope(at_steps[i], pulls[i], deviation)
        k2 = slope(at_middles[i], middle_pulls[i], deviation + step_s / 2 * k1)
        k3 = slope(at_middles[i], middle_pulls[i], deviation + step_s / 2 * k2)
        k4 = slope(at_steps[i + 1], pulls[i + 1], deviation + step_s * k3)
        deviations[i + 1] = deviation = deviation + step_s / 6 * (k1 + 2 * (k2 + k3) + k4)
    _check_clear(at_steps, at_steps + deviations[:, None, :3])
    moved = _at(table, times)
    moved[:, 1:] += deviations
    return thin(moved, keep=knots), deviation


def _gravity(offsets: Array) -> Array:
    squares = np.maximum((offsets * offsets).sum(axis=-1), _RADII_KM**2)
    pull: Array = -(offsets * (_GM / squares**1.5)[..., None]).sum(axis=-2)
    return pull


def _check_clear(planned: Array, moved: Array) -> None:
    """Reject a path that goes below the surface of a body that the table stays clear of."""
    was_inside, is_inside = (
        (np.linalg.norm(path, axis=2) < _RADII_KM).any(axis=0) for path in (planned, moved)
    )
    for body, hits in zip(BODIES.values(), is_inside & ~was_inside, strict=True):
        if hits:
            raise InputError(f"the burn sends the router into {body.title}; make it smaller")
