"""Planes, slots and the crosslinks between them, also found from a real element set."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import median

import numpy as np

from spaceospf.orbit.rays import dot, norm
from spaceospf.orbit.trajectory import Orbit

# How far a satellite may be from the rest of its shell. 0.1% of mean motion is 5 km in low orbit.
_MEAN_MOTION_TOLERANCE = 1e-3
_INCLINATION_TOLERANCE_DEG = 0.5
_PLANE_GAP_DEG = 2.0
_EQUATORIAL_DEG = 1.0
_SLOT_TOLERANCE = 0.3


@dataclass(frozen=True, slots=True)
class Grid:
    """`planes[p][s]` names the satellite in a slot, or is None.

    Slot `s` of plane `p` faces slot `s + shifts[p]` of the next plane. A shift of None is the seam.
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
class _Place:
    name: str
    mean_motion: float
    inclination_deg: float
    node_deg: float
    phase_deg: float


def find_grid(orbits: Mapping[str, Orbit], time: float) -> tuple[Grid, list[str]]:
    """The grid of the largest shell among `orbits`, and the spares: those that hold no slot in it."""
    planes = _split_planes(_levelled(_largest_shell(_places(orbits, time))))
    gaps = [gap for plane in planes for gap in _gaps(sorted(place.phase_deg for place in plane))]
    slots = round(360 / max(median(gaps), 360 / len(orbits) / 2))
    first_phases, filled = zip(*(_fill_slots(plane, slots) for plane in planes), strict=True)

    shifts: list[int | None] = [
        round((ours - theirs) * slots / 360) for ours, theirs in pairwise((*first_phases, first_phases[0]))
    ]
    # Planes that stop short of the full circle make a star: the last passes the first the wrong way.
    node_gaps = _gaps([plane[0].node_deg for plane in planes])
    if len(planes) > 1 and node_gaps[-1] > max(90, 1.5 * median(node_gaps[:-1])):
        shifts[-1] = None
    placed = {name for plane in filled for name in plane}
    return Grid(filled, shifts), [name for name in orbits if name not in placed]


def _places(orbits: Mapping[str, Orbit], time: float) -> list[_Place]:
    positions, velocities = np.array([orbit.state(time) for orbit in orbits.values()]).transpose(1, 0, 2)
    momenta = np.cross(positions, velocities)
    x, y, z = momenta.T
    nodes = np.arctan2(x, -y)
    towards = np.array([np.cos(nodes), np.sin(nodes), 0 * nodes]).T
    phases = np.arctan2(dot(np.cross(towards, positions), momenta) / norm(momenta), dot(towards, positions))
    angles = np.degrees([np.arctan2(np.hypot(x, y), z), nodes, phases]).T % 360
    return [
        _Place(name, orbit.mean_motion_rad_s, *each)
        for (name, orbit), each in zip(orbits.items(), angles.tolist(), strict=True)
    ]


def _largest_shell(places: list[_Place]) -> list[_Place]:
    """Those like the place that most are like. A window slides up the mean motions, with its inclinations sorted."""
    rising = sorted(places, key=lambda place: place.mean_motion)
    tilts: list[float] = []
    low, high, likes = 0, 0, {}
    for place in rising:
        while (
            high < len(rising) and rising[high].mean_motion / place.mean_motion - 1 < _MEAN_MOTION_TOLERANCE
        ):
            insort(tilts, rising[high].inclination_deg)
            high += 1
        while 1 - rising[low].mean_motion / place.mean_motion >= _MEAN_MOTION_TOLERANCE:
            del tilts[bisect_left(tilts, rising[low].inclination_deg)]
            low += 1
        least, most = (place.inclination_deg + sign * _INCLINATION_TOLERANCE_DEG for sign in (-1, 1))
        likes[place.name] = bisect_left(tilts, most) - bisect_right(tilts, least)
    centre = max(places, key=lambda place: likes[place.name])
    return [
        place
        for place in places
        if abs(place.mean_motion / centre.mean_motion - 1) < _MEAN_MOTION_TOLERANCE
        and abs(place.inclination_deg - centre.inclination_deg) < _INCLINATION_TOLERANCE_DEG
    ]


def _levelled(shell: list[_Place]) -> list[_Place]:
    """Over the equator a node may be anywhere, so such a shell is one plane, and its phases count from x."""
    tilt_deg = max(min(place.inclination_deg, 180 - place.inclination_deg) for place in shell)
    if tilt_deg >= _EQUATORIAL_DEG:
        return shell
    sense = 1 if shell[0].inclination_deg < 90 else -1
    return [replace(p, node_deg=0.0, phase_deg=(p.phase_deg + sense * p.node_deg) % 360) for p in shell]


def _gaps(angles: Sequence[float]) -> list[float]:
    """From each angle to the next, round the circle."""
    return [(b - a) % 360 for a, b in pairwise((*angles, angles[0]))] if len(angles) > 1 else [360.0]


def _split_planes(places: list[_Place]) -> list[list[_Place]]:
    """Eastward, starting after the widest gap."""
    places = sorted(places, key=lambda place: place.node_deg)
    first = int(np.argmax(_gaps([place.node_deg for place in places]))) + 1
    planes: list[list[_Place]] = []
    for place in places[first:] + places[:first]:
        if not planes or (place.node_deg - planes[-1][-1].node_deg) % 360 > _PLANE_GAP_DEG:
            planes.append([])
        planes[-1].append(place)
    return planes


def _fill_slots(plane: list[_Place], slots: int) -> tuple[float, list[str | None]]:
    """The phase of slot 0 on the even spacing that fits best, and the satellite nearest each slot."""
    turns = np.array([place.phase_deg for place in plane]) * slots / 360
    offset = float(np.angle(np.exp(2j * np.pi * turns).sum())) / (2 * np.pi)
    nearest = np.round(turns - offset)
    errors = np.abs(turns - offset - nearest)
    filled: list[str | None] = [None] * slots
    for index in np.argsort(errors, kind="stable"):
        slot = int(nearest[index]) % slots
        if errors[index] < _SLOT_TOLERANCE and filled[slot] is None:
            filled[slot] = plane[index].name
    return offset * 360 / slots, filled
