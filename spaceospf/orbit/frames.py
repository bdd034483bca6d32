"""Conversion of state vectors from the frames and centers of ephemeris files to ICRF axes at a body's center."""

import re
from collections.abc import Callable
from typing import Literal

from spaceospf.model.arrays import np
from spaceospf.orbit.bodies import BODIES, EARTH, SUN, Body, BodyName
from spaceospf.orbit.earth import DAY_S, Array, timescale
from spaceospf.orbit.ephemeris import body_positions
from spaceospf.orbit.trajectory import Site

Center = BodyName | Literal["solar system barycenter", "earth-moon barycenter"] | Site

_ALIASES = {
    "ICRF": r"[GI]CRF\d?|[GI]CRS|EME2000|EME2K|J2000|EMEJ2000",
    "ITRF": r"ITR[FS]\d*|ECEF|ECF|EFG|GRC|TDR|GTOD|PEF|WGS84|IAUEARTH",
    "TEME": r"TEME(OFDATE)?",
    "TOD": r"TOD(EARTH)?|TETE|TRUEOFDATE",
    "MOD": r"MOD(EARTH)?|MEANOFDATE",
    "ECLIPJ2000": r"ECLIPJ2000|J2000ECLIPTIC|ECLIPTICJ2000",
    "B1950": r"B1950|EME1950",
    "FK4": r"FK4",
    "ECLIPB1950": r"ECLIPB1950",
    "IAU_MOON": r"IAUMOON|MOONME",
}
_BODY_FIXED = {"ITRF": EARTH} | {
    f"IAU_{name.upper()}": body for name, body in BODIES.items() if body is not EARTH
}
FRAMES = tuple(_ALIASES | _BODY_FIXED)
OF_DATE = ("TEME", "TOD", "MOD")
"""The inertial frames whose axes follow the equator and the equinox of the Earth."""

_EARTH_SPIN_RAD_S = 7.292115146706979e-5


def frame_named(name: str) -> str | None:
    """Return the member of `FRAMES` that `name` stands for, or None if there is none."""
    bare = re.sub(r"[\W_]+", "", name.upper())
    return next((f for f in FRAMES if re.fullmatch(_ALIASES.get(f, f.replace("_", "")), bare)), None)


def to_icrf(frame: str, times: Array, states: Array) -> Array:
    """Rotate rows of a position and a velocity to ICRF axes.

    Polar motion, which is under 20 m at the surface, is left out. So is the speed of precession.
    """
    if frame == "ICRF":
        return states
    positions, velocities = states[:, :3], states[:, 3:]
    if body := _BODY_FIXED.get(frame):
        spin = _EARTH_SPIN_RAD_S if body is EARTH else np.radians(body.meridian[1]) / DAY_S
        angles = body.rotation_angle(times)
        vectors = (positions, velocities + np.cross([0, 0, spin], positions))
        return np.hstack([body.to_icrf(times, _turn(angles, each)) for each in vectors])
    matrices = _from_icrf(frame, times)
    return np.hstack([np.einsum("nji,nj->ni", matrices, each) for each in (positions, velocities)])


def _turn(angles: Array, vectors: Array) -> Array:
    (x, y, z), cos, sin = vectors.T, np.cos(angles), np.sin(angles)
    return np.array([cos * x - sin * y, sin * x + cos * y, z]).T


def _from_icrf(frame: str, times: Array) -> Array:
    """Return the matrix from the ICRF to an inertial frame at each time, interpolated between midnights."""
    from skyfield import framelib
    from skyfield.data.spice import inertial_frames
    from skyfield.sgp4lib import TEME

    if frame not in OF_DATE:
        return np.broadcast_to(inertial_frames[frame], (times.size, 3, 3))
    axes = (TEME, framelib.true_equator_and_equinox_of_date, framelib.mean_equator_and_equinox_of_date)
    days, fractions = np.divmod(times / DAY_S, 1)
    knots = np.union1d(days, days + 1).astype(np.int64)
    matrices = np.moveaxis(axes[OF_DATE.index(frame)].rotation_at(timescale().utc(1970, 1, 1 + knots)), -1, 0)
    index = np.searchsorted(knots, days)
    found: Array = matrices[index] + fractions[:, None, None] * (matrices[index + 1] - matrices[index])
    return found


def center_states(center: Center, body: BodyName, times: Array) -> Array:
    """Return the position and the velocity of `center` relative to `body`."""
    if center == body:
        return np.zeros((times.size, 6))
    return _with_velocities(lambda t: _barycentric(center, t) - body_positions(BODIES[body], t), times)


def _with_velocities(positions: Callable[[Array], Array], times: Array) -> Array:
    return np.hstack([positions(times), (positions(times + 1) - positions(times - 1)) / 2])


def _barycentric(center: Center, times: Array) -> Array:
    if isinstance(center, Site):
        body = BODIES[center.body]
        return body_positions(body, times) + body.to_icrf(times, center.positions(times))
    if center == "solar system barycenter":
        return np.zeros((times.size, 3))
    if center == "earth-moon barycenter":
        moon = BODIES["moon"]
        share = moon.gm_km3_s2 / (moon.gm_km3_s2 + EARTH.gm_km3_s2)
        return (1 - share) * body_positions(EARTH, times) + share * body_positions(moon, times)
    return body_positions(BODIES[center], times)


def central_body(center: Center, time: float, position: Array) -> BodyName:
    """Return the body to which a spacecraft belongs, given its `position` from `center` with ICRF axes.

    The solar system barycenter says nothing about that, so the body is then the one whose sphere of influence
    contains the spacecraft.
    """
    if isinstance(center, Site):
        return center.body
    if center == "earth-moon barycenter":
        return "earth"
    if center != "solar system barycenter":
        return center

    def place(body: Body) -> Array:
        return body_positions(body, np.array([time]))

    names: list[BodyName] = ["moon", *(name for name in BODIES if name not in ("sun", "moon"))]
    for name in names:
        body, primary = BODIES[name], EARTH if name == "moon" else SUN
        reach_km = np.linalg.norm(place(body) - place(primary)) * (body.gm_km3_s2 / primary.gm_km3_s2) ** 0.4
        if np.linalg.norm(position - place(body)) < reach_km:
            return name
    return "sun"
