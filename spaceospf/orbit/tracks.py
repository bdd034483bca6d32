"""Ground tracks for the map: the points on a body directly below a router or the Sun.

A track is a series of geocentric latitudes and longitudes at equal time steps, in hundredths of a degree.
It is encoded as pairs of little-endian int16 in base64. The value -32768 means that there is no position.
"""

import base64
import math
from collections.abc import Sequence

from spaceospf.model.arrays import np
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


def ground_track(history: TrajectoryHistory, start: float, end: float) -> tuple[str, list[float]]:
    """Return the track, and the distance from the body's center at each step, or once if it is constant."""
    rates = (each.mean_motion_rad_s for _, each in history if isinstance(each, Kepler | Sgp4))
    is_fixed = len(history) == 1 and isinstance(history[0][1], Site)
    step_s = math.inf if is_fixed else min([_MAX_STEP_S, *(_MAX_STEP_RAD / rate for rate in rates)])
    times = _samples(start, end, step_s)
    points, radii_km = np.full((times.size, 2), np.nan), np.zeros(times.size)
    for index, (since, trajectory) in enumerate(history):
        if (later := times >= (since if index else -math.inf)).any():
            body, positions = BODIES[trajectory.body], trajectory.positions(times[later])
            if isinstance(trajectory, States):
                positions = _from_icrf(body, times[later], positions)
            points[later] = _points_below(body, times[later], positions)
            radii_km[later] = np.nan_to_num(np.linalg.norm(positions, axis=1))
    return _encode(points), radii_km[: 1 if np.ptp(radii_km) < 1 else None].round().astype(int).tolist()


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


def _from_icrf(body: Body, times: Array, vectors: Array) -> Array:
    axes = (body.to_icrf(times, np.tile(axis, (times.size, 1))) for axis in np.eye(3))
    return np.array([(axis * vectors).sum(axis=1) for axis in axes]).T


def _points_below(body: Body, times: Array, positions: Array) -> Array:
    x, y, z = positions.T
    longitudes = np.degrees(np.arctan2(y, x) - body.rotation_angle(times))
    return np.array([np.degrees(np.arctan2(z, np.hypot(x, y))), (longitudes + 180) % 360 - 180]).T
