"""Walker star and delta constellations."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from spaceospf.model.time import Instant
from spaceospf.orbit.bodies import BODIES, BodyName
from spaceospf.orbit.grid import Grid
from spaceospf.orbit.trajectory import Angle, Inclination, Kepler


class Walker(Struct, frozen=True, forbid_unknown_fields=True):
    """A Walker constellation.

    A star spreads its planes over 180 degrees and has a seam. A delta uses 360 degrees.
    """

    pattern: Literal["star", "delta"]
    planes: Annotated[int, Meta(ge=1, le=200)]
    per_plane: Annotated[int, Meta(ge=1, le=200)]
    altitude_km: Annotated[float, Meta(ge=10, le=1e10)]
    inclination_deg: Inclination
    phasing: Annotated[int, Meta(ge=0, le=200)] = 0
    raan_deg: Angle = 0.0
    plane_spacing_deg: Annotated[float, Meta(gt=0, le=360)] | None = None

    def shell(self, name: str, epoch: Instant, body: BodyName = "earth") -> tuple[dict[str, Kepler], Grid]:
        """Return the orbit of each satellite by its name, `name-PLANE-SLOT`, and the grid of this orbital shell."""
        spacing = self.plane_spacing_deg or (180 if self.pattern == "star" else 360) / self.planes
        names = [[f"{name}-{plane}-{slot}" for slot in range(self.per_plane)] for plane in range(self.planes)]
        orbits = {
            names[plane][slot]: Kepler(
                epoch=epoch,
                semi_major_axis_km=BODIES[body].radius_km + self.altitude_km,
                inclination_deg=self.inclination_deg,
                raan_deg=(self.raan_deg + plane * spacing) % 360,
                true_anomaly_deg=(slot + plane * self.phasing / self.planes) * 360 / self.per_plane % 360,
                body=body,
            )
            for plane in range(self.planes)
            for slot in range(self.per_plane)
        }
        # From the last plane back to the first, the phasing adds up to a whole number of slots.
        shifts = [0] * (self.planes - 1) + [self.phasing if self.pattern == "delta" else None]
        return orbits, Grid(names, shifts)
