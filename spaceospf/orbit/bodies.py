"""The shape, gravity and rotation of the Sun, the planets and the Moon.

Each body has its own frame, which does not rotate with the body. The z axis is its pole, and the x axis is the
ascending node of its equator on the ICRF equator. The frame of the Earth is TEME (true equator, mean equinox).
Poles and prime meridians are the IAU values of 2009.
"""

from dataclasses import dataclass
from typing import Literal

from spaceospf.model.arrays import np
from spaceospf.orbit import earth
from spaceospf.orbit.earth import DAY_S, Array

BodyName = Literal[
    "sun", "mercury", "venus", "earth", "moon", "mars", "jupiter", "saturn", "uranus", "neptune"
]

_J2000_TT = 946_728_000.0


@dataclass(frozen=True, slots=True)
class Body:
    """The constants of one celestial body. All angles are in degrees.

    `atmosphere_km` is the height above the equatorial radius that a ray must clear. `pole` holds the right
    ascension and the declination, each followed by its change per century. `meridian` holds the angle of the
    prime meridian and its change per day. Each of `periodic_terms` holds a phase, its change per day, and the
    amplitudes of the sine or cosine terms that it adds to those three angles.
    """

    title: str
    naif_id: int
    radius_km: float
    flattening: float
    gm_km3_s2: float
    j2: float
    atmosphere_km: float
    pole: tuple[float, float, float, float] = (0, 0, 90, 0)
    meridian: tuple[float, float] = (0, 0)
    periodic_terms: tuple[tuple[float, float, float, float, float], ...] = ()

    def rotation_angle(self, times: Array) -> Array:
        """Return the angle from the x axis of the frame to the prime meridian, in radians."""
        return earth.rotation_angle(times) if self is EARTH else self._angles(times)[2]

    def to_icrf(self, times: Array, vectors: Array) -> Array:
        """Rotate vectors from the frame of this body to the ICRF."""
        if self is EARTH:
            return earth.teme_to_icrf(times, vectors)
        ascension, declination, _ = self._angles(times)
        sine, cosine, flat, up = (
            np.sin(ascension),
            np.cos(ascension),
            np.cos(declination),
            np.sin(declination),
        )
        # The x axis points to the node, (-sine, cosine, 0), and the z axis to the pole, (pole_x, pole_y, up).
        (x, y, z), pole_x, pole_y = vectors.T, flat * cosine, flat * sine
        rotated = np.empty(vectors.shape)
        rotated[:, 0] = z * pole_x - (x * sine + y * (up * cosine))
        rotated[:, 1] = x * cosine - y * (up * sine) + z * pole_y
        rotated[:, 2] = y * (pole_x * cosine + pole_y * sine) + z * up
        return rotated

    def _angles(self, times: Array) -> Array:
        """Return the pole's right ascension and declination and the prime meridian's angle, in radians."""
        days = (times - _J2000_TT + earth.tt_minus_utc(times)) / DAY_S
        ascension, declination = (self.pole[i] + self.pole[i + 1] * days / 36525 for i in (0, 2))
        angles = np.array([ascension, declination, self.meridian[0] + self.meridian[1] * days])
        for phase, rate, in_ascension, in_declination, in_meridian in self.periodic_terms:
            angle = np.radians(phase + rate * days)
            angles += [
                in_ascension * np.sin(angle),
                in_declination * np.cos(angle),
                in_meridian * np.sin(angle),
            ]
        radians: Array = np.radians(angles)
        return radians


# These are the five largest terms. Each of the others is less than 0.01 degrees.
_LUNAR_TERMS = (
    (125.045, -0.0529921, -3.8787, 1.5419, 3.5610),
    (250.089, -0.1059842, -0.1204, 0.0239, 0.1208),
    (260.008, 13.0120009, 0.0700, -0.0278, -0.0642),
    (176.625, 13.3407154, -0.0172, 0.0068, 0.0158),
    (357.529, 0.9856003, 0.0, 0.0, 0.0252),
)

# fmt: off
BODIES: dict[BodyName, Body] = {
    "sun": Body("the Sun", 10, 695_700, 0, 1.32712440041e11, 2.2e-7, 0,
                (286.13, 0, 63.87, 0), (84.176, 14.1844)),
    "mercury": Body("Mercury", 199, 2439.7, 0, 22_032.09, 5.03e-5, 0,
                    (281.0097, -0.0328, 61.4143, -0.0049), (329.5469, 6.1385025)),
    "venus": Body("Venus", 299, 6051.8, 0, 324_858.592, 4.458e-6, 100,
                  (272.76, 0, 67.16, 0), (160.20, -1.4813688)),
    "earth": Body("the Earth", 399, 6378.137, 1 / 298.257223563, 398_600.4418, 1.08262668e-3, 80),
    "moon": Body("the Moon", 301, 1737.4, 0, 4902.800076, 2.033e-4, 0,
                 (269.9949, 0.0031, 66.5392, 0.0130), (38.3213, 13.17635815), _LUNAR_TERMS),
    "mars": Body("Mars", 499, 3396.19, 1 - 3376.20 / 3396.19, 42_828.375, 1.9566e-3, 50,
                 (317.68143, -0.1061, 52.88650, -0.0609), (176.630, 350.89198226)),
    "jupiter": Body("Jupiter", 599, 71_492, 1 - 66_854 / 71_492, 126_686_534, 1.4697e-2, 0,
                    (268.056595, -0.006499, 64.495303, 0.002413), (284.95, 870.536)),
    "saturn": Body("Saturn", 699, 60_268, 1 - 54_364 / 60_268, 37_931_207, 1.6291e-2, 0,
                   (40.589, -0.036, 83.537, -0.004), (38.90, 810.7939024)),
    "uranus": Body("Uranus", 799, 25_559, 1 - 24_973 / 25_559, 5_793_951, 3.511e-3, 0,
                   (257.311, 0, -15.175, 0), (203.81, -501.1600928)),
    "neptune": Body("Neptune", 899, 24_764, 1 - 24_341 / 24_764, 6_835_100, 3.408e-3, 0,
                    (299.36, 0, 43.46, 0), (253.18, 536.3128492), ((357.85, 52.316 / 36525, 0.70, -0.51, -0.48),)),
}
# fmt: on

EARTH, SUN = BODIES["earth"], BODIES["sun"]
