"""Walker star and delta constellations."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from spaceospf.model.time import Instant
from spaceospf.orbit.bodies import BODIES, BodyName
from spaceospf.orbit.grid import Grid
from spaceospf.orbit.trajectory import Angle, Inclination, Kepler, Orbit, Sgp4


class Walker(Struct, frozen=True, forbid_unknown_fields=True):
    """A Walker constellation.

    A star spreads its planes over 180 degrees and has a seam. A delta uses 360 degrees. With `altitude_km` the
    satellites have Keplerian elements, and with `mean_motion_rev_day` they have SGP4 elements without drag.
    """

    pattern: Literal["star", "delta"]
    planes: Annotated[int, Meta(ge=1, le=200)]
    per_plane: Annotated[int, Meta(ge=1, le=200)]
    altitude_km: Annotated[float, Meta(ge=10, le=1e10)] | None = None
    inclination_deg: Inclination | None = None
    phasing: Annotated[int, Meta(ge=0, le=200)] = 0
    raan_deg: Angle = 0.0
    plane_spacing_deg: Annotated[float, Meta(gt=0, le=360)] | None = None
    stagger: Annotated[float, Meta(ge=-1, le=1)] = 0.0
    mean_motion_rev_day: Annotated[float, Meta(ge=0.01, le=16.5)] | None = None

    def __post_init__(self) -> None:
        if (self.altitude_km is None) == (self.mean_motion_rev_day is None):
            raise ValueError("give either `altitude_km` or `mean_motion_rev_day`, and not both")
        if self.inclination_deg is None:
            raise ValueError("`inclination_deg` is missing; add it")

    def shell(
        self, name: str, epoch: Instant, body: BodyName = "earth", slot_offset: int = 0
    ) -> tuple[dict[str, Orbit], Grid]:
        """Return the orbit of each satellite by its name, `name-PLANE-SLOT`, and the grid of this orbital shell."""
        spacing = self.plane_spacing_deg or (180 if self.pattern == "star" else 360) / self.planes
        names = [[f"{name}-{plane}-{slot}" for slot in range(self.per_plane)] for plane in range(self.planes)]
        leads = [
            plane * self.phasing / self.planes + plane % 2 * self.stagger for plane in range(self.planes)
        ]
        orbits = {
            names[plane][slot]: self._orbit(
                epoch,
                body,
                raan_deg=(self.raan_deg + plane * spacing) % 360,
                anomaly_deg=(slot + leads[plane]) * 360 / self.per_plane % 360,
            )
            for plane in range(self.planes)
            for slot in range(self.per_plane)
        }
        # From the last plane back to the first, the phasing adds up to a whole number of slots.
        closing = self.phasing + slot_offset if self.pattern == "delta" else None
        return orbits, Grid(names, [slot_offset] * (self.planes - 1) + [closing])

    def _orbit(self, epoch: Instant, body: BodyName, raan_deg: float, anomaly_deg: float) -> Orbit:
        assert self.inclination_deg is not None
        if self.mean_motion_rev_day:
            return Sgp4(
                epoch, self.mean_motion_rev_day, 0.0, self.inclination_deg, raan_deg, 0.0, anomaly_deg
            )
        assert self.altitude_km is not None
        return Kepler(
            epoch=epoch,
            semi_major_axis_km=BODIES[body].radius_km + self.altitude_km,
            inclination_deg=self.inclination_deg,
            raan_deg=raan_deg,
            true_anomaly_deg=anomaly_deg,
            body=body,
        )
