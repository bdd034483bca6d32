"""The planes, slots and crosslinks of a constellation, and their detection from real orbital elements."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import median

import numpy as np

from spaceospf.orbit.rays import dot, norm
from spaceospf.orbit.trajectory import Orbit

# These limit how much a satellite may differ from the rest of its orbital shell. In low Earth orbit, 0.1% of
# the mean motion is 5 km of altitude.
_MEAN_MOTION_TOLERANCE = 1e-3
_INCLINATION_TOLERANCE_DEG = 0.5
_PLANE_GAP_DEG = 2.0
_EQUATORIAL_DEG = 1.0
_SLOT_TOLERANCE = 0.3


@dataclass(frozen=True, slots=True)
class Grid:
    """The satellites of one orbital shell. `planes[p][s]` is the name of the satellite in a slot, or None.

    Slot `s` of plane `p` links to slot `s + shifts[p]` of the next plane. A shift of None marks the seam, which
    has no crosslinks.
    """

    planes: Sequence[Sequence[str | None]]
    shifts: Sequence[int | None]

    def in_plane_links(self) -> Iterator[tuple[str, str]]:
        for plane in self.planes:
            ring = [name for name in plane if name is not None]
            yield from pairwise(ring + ring[:1] if len(ring) > 2 else ring)

    def cross_plane_links(self) -> Iterator[tuple[str, str]]:
        for index, (plane, shift) in enumerate(zip(self.planes, self.shifts, strict=True)):
            following = self.planes[(index + 1) % len(self.planes)]
            if shift is None or following is plane:
                continue
            for slot, name in enumerate(plane):
                facing = following[(slot + shift) % len(following)]
                if name is not None and facing is not None:
                    yield name, facing


@dataclass(frozen=True, slots=True)
class _Satellite:
    name: str
    mean_motion: float
    inclination_deg: float
    node_deg: float
    phase_deg: float


def find_grid(orbits: Mapping[str, Orbit], time: float) -> tuple[Grid, list[str]]:
    """Return the grid of the largest orbital shell in `orbits`, and the spare satellites outside it."""
    planes = _split_planes(_merge_equatorial(_largest_shell(_satellites(orbits, time))))
    gaps = [gap for plane in planes for gap in _gaps(sorted(satellite.phase_deg for satellite in plane))]
    slots = round(360 / max(median(gaps), 360 / len(orbits) / 2))
    first_phases, filled = zip(*(_fill_slots(plane, slots) for plane in planes), strict=True)

    shifts: list[int | None] = [
        round((phase - next_phase) * slots / 360)
        for phase, next_phase in pairwise((*first_phases, first_phases[0]))
    ]
    # Planes that do not fill the whole circle form a Walker star, in which the last plane and the first move in
    # opposite directions.
    node_gaps = _gaps([plane[0].node_deg for plane in planes])
    if len(planes) > 1 and node_gaps[-1] > max(90, 1.5 * median(node_gaps[:-1])):
        shifts[-1] = None
    placed = {name for plane in filled for name in plane}
    return Grid(filled, shifts), [name for name in orbits if name not in placed]


def _satellites(orbits: Mapping[str, Orbit], time: float) -> list[_Satellite]:
    positions, velocities = np.array([orbit.state(time) for orbit in orbits.values()]).transpose(1, 0, 2)
    momenta = np.cross(positions, velocities)
    x, y, z = momenta.T
    nodes = np.arctan2(x, -y)
    toward_node = np.array([np.cos(nodes), np.sin(nodes), 0 * nodes]).T
    phases = np.arctan2(
        dot(np.cross(toward_node, positions), momenta) / norm(momenta), dot(toward_node, positions)
    )
    angles = np.degrees([np.arctan2(np.hypot(x, y), z), nodes, phases]).T % 360
    return [
        _Satellite(name, orbit.mean_motion_rad_s, *each)
        for (name, orbit), each in zip(orbits.items(), angles.tolist(), strict=True)
    ]


def _largest_shell(satellites: list[_Satellite]) -> list[_Satellite]:
    """Find the satellite that has the most others in a similar orbit, and return that group.

    A window slides over the satellites in order of mean motion, and the inclinations inside it are kept sorted.
    """
    by_mean_motion = sorted(satellites, key=lambda satellite: satellite.mean_motion)
    inclinations: list[float] = []
    low, high, similar_counts = 0, 0, {}
    for satellite in by_mean_motion:
        while (
            high < len(by_mean_motion)
            and by_mean_motion[high].mean_motion / satellite.mean_motion - 1 < _MEAN_MOTION_TOLERANCE
        ):
            insort(inclinations, by_mean_motion[high].inclination_deg)
            high += 1
        while 1 - by_mean_motion[low].mean_motion / satellite.mean_motion >= _MEAN_MOTION_TOLERANCE:
            del inclinations[bisect_left(inclinations, by_mean_motion[low].inclination_deg)]
            low += 1
        lowest, highest = (satellite.inclination_deg + sign * _INCLINATION_TOLERANCE_DEG for sign in (-1, 1))
        similar_counts[satellite.name] = bisect_left(inclinations, highest) - bisect_right(
            inclinations, lowest
        )
    center = max(satellites, key=lambda satellite: similar_counts[satellite.name])
    return [
        satellite
        for satellite in satellites
        if abs(satellite.mean_motion / center.mean_motion - 1) < _MEAN_MOTION_TOLERANCE
        and abs(satellite.inclination_deg - center.inclination_deg) < _INCLINATION_TOLERANCE_DEG
    ]


def _merge_equatorial(shell: list[_Satellite]) -> list[_Satellite]:
    """Treat an equatorial shell as one plane, with phases measured from the x axis.

    The ascending node of an equatorial orbit can have any value, so it cannot be used to separate planes.
    """
    tilt_deg = max(min(satellite.inclination_deg, 180 - satellite.inclination_deg) for satellite in shell)
    if tilt_deg >= _EQUATORIAL_DEG:
        return shell
    sense = 1 if shell[0].inclination_deg < 90 else -1
    return [replace(p, node_deg=0.0, phase_deg=(p.phase_deg + sense * p.node_deg) % 360) for p in shell]


def _gaps(angles: Sequence[float]) -> list[float]:
    """Return the distance from each angle to the next, including from the last to the first."""
    return [(b - a) % 360 for a, b in pairwise((*angles, angles[0]))] if len(angles) > 1 else [360.0]


def _split_planes(satellites: list[_Satellite]) -> list[list[_Satellite]]:
    """Group satellites into planes by ascending node, going east from the widest gap."""
    satellites = sorted(satellites, key=lambda satellite: satellite.node_deg)
    first = int(np.argmax(_gaps([satellite.node_deg for satellite in satellites]))) + 1
    planes: list[list[_Satellite]] = []
    for satellite in satellites[first:] + satellites[:first]:
        if not planes or (satellite.node_deg - planes[-1][-1].node_deg) % 360 > _PLANE_GAP_DEG:
            planes.append([])
        planes[-1].append(satellite)
    return planes


def _fill_slots(plane: list[_Satellite], slots: int) -> tuple[float, list[str | None]]:
    """Fit evenly spaced slots to a plane. Return the phase of slot 0 and the satellite nearest to each slot."""
    turns = np.array([satellite.phase_deg for satellite in plane]) * slots / 360
    offset = float(np.angle(np.exp(2j * np.pi * turns).sum())) / (2 * np.pi)
    nearest = np.round(turns - offset)
    errors = np.abs(turns - offset - nearest)
    filled: list[str | None] = [None] * slots
    for index in np.argsort(errors, kind="stable"):
        slot = int(nearest[index]) % slots
        if errors[index] < _SLOT_TOLERANCE and filled[slot] is None:
            filled[slot] = plane[index].name
    return offset * 360 / slots, filled
