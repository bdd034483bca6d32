"""Ground tracks for the map: the points on a body directly below a router or the Sun.

A track is a series of latitudes and longitudes at equal time steps, in hundredths of a degree. It is encoded as
pairs of little-endian int16 in base64. The value -32768 means that there is no position.
"""

import base64
import math
from collections.abc import Sequence

import numpy as np

from spaceospf.orbit.bodies import BODIES, SUN, Body, BodyName
from spaceospf.orbit.earth import Array
from spaceospf.orbit.ephemeris import body_positions
from spaceospf.orbit.trajectory import Kepler, Sgp4, Site, States, Trajectory

_MAX_STEP_RAD = math.radians(6)
_MAX_STEP_S = 600.0
_MAX_SAMPLES = 20_000
_NO_POSITION = -32768

TrajectoryHistory = Sequence[tuple[float, Trajectory]]
"""The trajectories of a router, each with the time from which it applies. The first also applies before its
time.
"""


def ground_track(history: TrajectoryHistory, start: float, end: float) -> str:
    rates = (each.mean_motion_rad_s for _, each in history if isinstance(each, Kepler | Sgp4))
    is_fixed = len(history) == 1 and isinstance(history[0][1], Site)
    step_s = math.inf if is_fixed else min([_MAX_STEP_S, *(_MAX_STEP_RAD / rate for rate in rates)])
    times = _samples(start, end, step_s)
    points = np.full((times.size, 2), np.nan)
    for index, (since, trajectory) in enumerate(history):
        if (later := times >= (since if index else -math.inf)).any():
            points[later] = _ground_points(trajectory, times[later])
    return _encode(points)


def sun_track(name: BodyName, start: float, end: float) -> str:
    """Return the track of the subsolar point on a body. It is empty for the Sun itself."""
    body, times = BODIES[name], _samples(start, end, _MAX_STEP_S)
    if body is SUN:
        return ""
    return _encode(
        _points_below(
            body, times, _from_icrf(body, times, body_positions(SUN, times) - body_positions(body, times))
        )
    )


def _samples(start: float, end: float, step_s: float) -> Array:
    return np.linspace(start, end, min(math.ceil((end - start) / step_s) + 2, _MAX_SAMPLES))


def _encode(points: Array) -> str:
    hundredths = np.nan_to_num(np.round(points * 100), nan=_NO_POSITION)
    return base64.b64encode(hundredths.astype("<i2").tobytes()).decode()


def _ground_points(trajectory: Trajectory, times: Array) -> Array:
    if isinstance(trajectory, Site):
        return np.tile([trajectory.lat_deg, (trajectory.lon_deg + 180) % 360 - 180], (times.size, 1))
    body, positions = BODIES[trajectory.body], trajectory.positions(times)
    return _points_below(
        body, times, _from_icrf(body, times, positions) if isinstance(trajectory, States) else positions
    )


def _from_icrf(body: Body, times: Array, vectors: Array) -> Array:
    axes = (body.to_icrf(times, np.tile(axis, (times.size, 1))) for axis in np.eye(3))
    return np.array([(axis * vectors).sum(axis=1) for axis in axes]).T


def _points_below(body: Body, times: Array, positions: Array) -> Array:
    x, y, z = positions.T
    longitudes = np.degrees(np.arctan2(y, x) - body.rotation_angle(times))
    return np.array([np.degrees(np.arctan2(z, np.hypot(x, y))), (longitudes + 180) % 360 - 180]).T
