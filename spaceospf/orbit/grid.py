"""Planes, slots and the crosslinks between them, also found from a real element set."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import median

import numpy as np
from numpy.typing import NDArray

from spaceospf.orbit.manoeuvre import argument_of_latitude, ascending_node, inclination
from spaceospf.orbit.trajectory import Orbit

# How far a satellite may be from the rest of its shell. 0.1% of mean motion is 5 km in low orbit.
_MEAN_MOTION_TOLERANCE = 1e-3
_INCLINATION_TOLERANCE_DEG = 0.5
_PLANE_GAP_DEG = 2.0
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
    planes = _split_planes(_largest_shell([_place(name, orbit, time) for name, orbit in orbits.items()]))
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


def _place(name: str, orbit: Orbit, time: float) -> _Place:
    position, velocity = orbit.state(time)
    momentum = np.cross(position, velocity)
    tilt = inclination(momentum)
    node, phase = ascending_node(momentum), argument_of_latitude(position, momentum)
    return _Place(name, orbit.mean_motion_rad_s, tilt, node, phase)


def _largest_shell(places: list[_Place]) -> list[_Place]:
    motions = np.array([place.mean_motion for place in places])
    tilts = np.array([place.inclination_deg for place in places])

    def alike(place: _Place) -> NDArray[np.intp]:
        near = np.abs(motions / place.mean_motion - 1) < _MEAN_MOTION_TOLERANCE
        return np.flatnonzero(near & (np.abs(tilts - place.inclination_deg) < _INCLINATION_TOLERANCE_DEG))

    return [places[index] for index in max(map(alike, places), key=len)]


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
