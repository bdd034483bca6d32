"""Groups satellites that share a height and an inclination into orbital planes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import median

import numpy as np

from spaceospf.orbit.bodies import EARTH
from spaceospf.orbit.earth import Array
from spaceospf.orbit.rays import dot, norm
from spaceospf.orbit.trajectory import Orbit

# Navigation and geosynchronous satellites let their planes drift much further than those in low orbits do.
_HIGH_ORBIT_KM = 20_000
_HIGH_ORBIT_SLACK = 6
_EQUATORIAL_DEG, _HIGH_EQUATORIAL_DEG = 1.0, 20.0

_NODE_GAPS_DEG = np.geomspace(0.2, 2.0, 11)
_WIDEST_PLANE_DEG = 8.0
_SLOT_TOLERANCE = 0.15
_MAX_SHARE_OF_SPARES = 0.08


@dataclass(frozen=True, slots=True)
class Satellite:
    """The place of a satellite at one instant.

    `radius_km` is the semi-major axis, `node_deg` is the ascending node, and `phase_deg` is the mean argument
    of latitude. An equatorial orbit can have any node, so it is given node 0 and an inclination of 0 or 180.
    """

    name: str
    radius_km: float
    inclination_deg: float
    node_deg: float
    phase_deg: float

    @property
    def slack(self) -> int:
        """The factor by which angular tolerances are widened at this height."""
        return _HIGH_ORBIT_SLACK if self.radius_km > _HIGH_ORBIT_KM else 1


@dataclass(frozen=True, slots=True)
class Plane:
    """The satellites of one plane in order of phase, and their median elements."""

    satellites: tuple[Satellite, ...]
    radius_km: float
    inclination_deg: float
    node_deg: float

    @classmethod
    def of(cls, satellites: Iterable[Satellite]) -> "Plane":
        ordered = tuple(sorted(satellites, key=lambda each: (each.phase_deg, each.name)))
        first = ordered[0].node_deg
        return cls(
            ordered,
            median(each.radius_km for each in ordered),
            median(each.inclination_deg for each in ordered),
            (first + median((each.node_deg - first + 180) % 360 - 180 for each in ordered)) % 360,
        )

    def __len__(self) -> int:
        return len(self.satellites)

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.satellites]

    @property
    def phases_deg(self) -> Array:
        return np.array([each.phase_deg for each in self.satellites])


def locate(orbits: Mapping[str, Orbit], time: float) -> list[Satellite]:
    """Return the place of each satellite of the Earth at `time`."""
    positions, velocities = np.array([orbit.state(time) for orbit in orbits.values()]).transpose(1, 0, 2)
    momenta = np.cross(positions, velocities)
    nodes = np.arctan2(momenta[:, 0], -momenta[:, 1])
    toward_node = np.array([np.cos(nodes), np.sin(nodes), 0 * nodes]).T
    latitudes = np.arctan2(
        dot(np.cross(toward_node, positions), momenta) / norm(momenta), dot(toward_node, positions)
    )
    phases = latitudes - _equation_of_center(positions, velocities, norm(momenta))
    satellites = []
    for (name, orbit), (node, phase) in zip(
        orbits.items(), np.degrees([nodes, phases]).T.tolist(), strict=True
    ):
        radius_km = (EARTH.gm_km3_s2 / orbit.mean_motion_rad_s**2) ** (1 / 3)
        inclination = orbit.inclination_deg
        limit = _HIGH_EQUATORIAL_DEG if radius_km > _HIGH_ORBIT_KM else _EQUATORIAL_DEG
        if inclination < limit:
            inclination, node, phase = 0.0, 0.0, phase + node
        elif inclination > 180 - limit:
            inclination, node, phase = 180.0, 0.0, phase - node
        satellites.append(Satellite(name, radius_km, inclination, node % 360, phase % 360))
    return satellites


def _equation_of_center(positions: Array, velocities: Array, momenta: Array) -> Array:
    """Return the true anomaly minus the mean anomaly."""
    scale = momenta / (EARTH.gm_km3_s2 * norm(positions))
    e_cos, e_sin = scale * momenta - 1, scale * dot(positions, velocities)
    e, true = np.minimum(np.hypot(e_cos, e_sin), 0.999), np.arctan2(e_sin, e_cos)
    eccentric = np.arctan2(np.sqrt(1 - e * e) * np.sin(true), e + np.cos(true))
    difference: Array = true - eccentric + e * np.sin(eccentric)
    return difference


def gaps(angles_deg: Sequence[float] | Array) -> Array:
    """Return the distance from each of the sorted angles to the next, and from the last to the first."""
    return np.diff(angles_deg, append=angles_deg[0] + 360)


def signed(angles_deg: Array) -> Array:
    """Return the equivalent angles between -180 and 180."""
    return (angles_deg + 180) % 360 - 180


def split_planes(satellites: Sequence[Satellite]) -> list[Plane]:
    """Split satellites into planes at the gaps between their ascending nodes.

    No single size of gap suits all shells. The planes of one may be a degree apart, while the nodes within a
    tilted plane of another cover more than that. So several sizes are tried, and the clearest split is used.
    """
    ordered = sorted(satellites, key=lambda each: (each.node_deg, each.name))
    first = int(np.argmax(gaps([each.node_deg for each in ordered]))) + 1
    ordered = ordered[first:] + ordered[:first]
    nodes = (np.array([each.node_deg for each in ordered]) - ordered[0].node_deg) % 360 / ordered[0].slack
    steps = np.diff(nodes)

    def starts(gap_deg: float) -> list[int]:
        return [0, *(np.flatnonzero(steps > gap_deg) + 1).tolist()]

    def doubts(gap_deg: float) -> int:
        """Count gaps near the limit or narrower than a plane beside them, lone satellites, and wide planes."""
        firsts = np.array(starts(gap_deg))
        sizes = np.diff(firsts, append=nodes.size)
        widths = nodes[firsts + sizes - 1] - nodes[firsts]
        is_near_limit = (steps > gap_deg / 1.4) & (steps < gap_deg * 1.4)
        is_narrow = steps[firsts[1:] - 1] < 1.5 * np.maximum(widths[:-1], widths[1:])
        in_wide_planes = sizes[widths > _WIDEST_PLANE_DEG].sum()
        return int(is_near_limit.sum() + is_narrow.sum() + (sizes == 1).sum() + 3 * in_wide_planes)

    planes = []
    for group in np.split(np.arange(nodes.size), starts(min(_NODE_GAPS_DEG, key=doubts))[1:]):
        # Nodes that follow each other with no gap are cut at even intervals.
        width = nodes[group[-1]] - nodes[group[0]]
        parts = round(width / _NODE_GAPS_DEG[-1]) if width > _WIDEST_PLANE_DEG else 1
        planes += [
            Plane.of(ordered[i] for i in part) for part in np.array_split(group, min(parts, group.size))
        ]
    return planes


def join_arcs(planes: Sequence[Plane]) -> list[Plane]:
    """Join neighbors that are two parts of one tilted plane, whose nodes have a gap where satellites are missing."""
    spacing_deg = np.median(gaps(sorted(plane.node_deg for plane in planes)))
    joined = [planes[0]]
    for plane in planes[1:]:
        if (plane.node_deg - joined[-1].node_deg) % 360 < min(_NODE_GAPS_DEG[-1], spacing_deg / 4):
            both, ours = Plane.of(joined[-1].satellites + plane.satellites), set(plane.names)
            sides = np.array([name in ours for name in both.names])
            if len(both) <= max(map(len, planes)) or np.count_nonzero(sides != np.roll(sides, 1)) == 2:
                joined[-1] = both
                continue
        joined.append(plane)
    return joined


def count_slots(planes: Sequence[Plane]) -> int:
    """Return how many satellites a plane would hold at the usual spacing in these planes."""
    spacing_deg = float(np.median(np.concatenate([gaps(plane.phases_deg) for plane in planes])))
    return round(360 / max(spacing_deg, 0.1))


def fit_slots(plane: Plane, slots: int) -> complex:
    """Fit evenly spaced slots to a plane.

    The angle of the result is the phase of the slots, with a full turn for one slot. Its magnitude is 1 if all
    satellites are exactly in slots, and near 0 if they are spread at random.
    """
    return complex(np.exp(1j * np.radians(plane.phases_deg) * slots).mean())


def without_spares(planes: list[Plane]) -> list[Plane]:
    """If the planes have their slots filled, remove the few satellites that wait between the slots."""
    slots = count_slots(planes)
    trimmed = [_in_slots(plane, slots) if len(plane) > slots else plane for plane in planes]
    is_regular = sum(len(plane) == slots for plane in trimmed) >= 0.75 * len(planes)
    spares = sum(map(len, planes)) - sum(map(len, trimmed))
    return trimmed if is_regular and spares <= max(1, _MAX_SHARE_OF_SPARES * slots * len(planes)) else planes


def _in_slots(plane: Plane, slots: int) -> Plane:
    """Keep the satellite nearest to each slot. If that leaves a slot empty, keep the whole plane."""
    turns = plane.phases_deg * slots / 360 - np.angle(fit_slots(plane, slots)) / (2 * np.pi)
    errors = np.abs(turns - np.round(turns))
    filled: dict[int, Satellite] = {}
    for index in np.argsort(errors, kind="stable"):
        if errors[index] < _SLOT_TOLERANCE:
            filled.setdefault(round(turns[index]) % slots, plane.satellites[index])
    return Plane.of(filled.values()) if len(filled) == slots else plane
