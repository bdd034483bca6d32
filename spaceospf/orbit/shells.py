"""Finds the orbital shells in a set of real orbital elements.

Satellites are first divided into layers of one height and one inclination, and each layer into planes. Layers
whose planes fit between each other are then merged, because some operators give each plane its own height.
What remains is a shell, unless it looks like satellites that are parked, or raising or lowering their orbits.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import median

import numpy as np

from spaceospf.orbit.bodies import EARTH
from spaceospf.orbit.earth import Array
from spaceospf.orbit.planes import (
    Plane,
    Satellite,
    gaps,
    join_arcs,
    locate,
    signed,
    split_planes,
    without_spares,
)
from spaceospf.orbit.trajectory import Orbit

# Differences in height are fractions of the orbit's radius. In low Earth orbit, these are 5, 35 and 0.5 km.
_LAYER_HEIGHT = 7e-4
_STAGGER_HEIGHT = 5e-3
_HELD_HEIGHT = 7e-5

_LAYER_INCLINATION_DEG = 0.5
_SHELL_INCLINATION_DEG = 2.0
_SAME_INCLINATION_DEG = 0.1
_SAME_NODE_DEG = 1.0
_MANY_PLANES = 4
_MANY_SATELLITES = 12


@dataclass(frozen=True, slots=True)
class Shell:
    """The planes of one orbital shell, going east from the widest gap between their nodes."""

    planes: tuple[Plane, ...]

    @classmethod
    def of(cls, planes: Sequence[Plane]) -> "Shell":
        ordered = sorted(planes, key=lambda plane: plane.node_deg)
        first = int(np.argmax(gaps([plane.node_deg for plane in ordered]))) + 1
        return cls((*ordered[first:], *ordered[:first]))

    def __len__(self) -> int:
        return sum(map(len, self.planes))

    @property
    def names(self) -> list[str]:
        return [name for plane in self.planes for name in plane.names]

    @property
    def inclination_deg(self) -> float:
        return median(plane.inclination_deg for plane in self.planes)

    @property
    def altitudes_km(self) -> tuple[float, float]:
        """The altitudes of the lowest plane and the highest."""
        radii = [plane.radius_km for plane in self.planes]
        return min(radii) - EARTH.radius_km, max(radii) - EARTH.radius_km

    @property
    def has_seam(self) -> bool:
        """True if the planes do not fill the circle, as in a star, so that the last is not beside the first."""
        *others, widest = sorted(gaps(sorted(plane.node_deg for plane in self.planes)))
        return not others or bool(widest > max(90, 1.5 * median(others)))

    @property
    def shape(self) -> str:
        planes, slots = len(self.planes), max(map(len, self.planes))
        return f"{planes} plane{'s' if planes != 1 else ''} of {slots} slot{'s' if slots != 1 else ''}"

    @property
    def orbit(self) -> str:
        heights = " to ".join(dict.fromkeys(f"{km:.0f}" for km in self.altitudes_km))
        return f"{heights} km and {self.inclination_deg:.1f} degrees"

    def is_at(self, altitude_km: float | None, inclination_deg: float | None) -> bool:
        """Return True if the shell has about this altitude and inclination. None matches any value."""
        low, high = self.altitudes_km
        margin_km = _LAYER_HEIGHT * (high + EARTH.radius_km)
        return (altitude_km is None or low - margin_km <= altitude_km <= high + margin_km) and (
            inclination_deg is None or abs(inclination_deg - self.inclination_deg) <= _LAYER_INCLINATION_DEG
        )


def find_shells(orbits: Mapping[str, Orbit], time: float) -> list[Shell]:
    """Return the shells at `time`, the largest first. There is at least one. Spare satellites are in none."""
    layers = _rejoin_planes([split_planes(layer) for layer in _layers(locate(orbits, time))])
    shells: list[Shell] = []
    for planes in _merge_staggered(layers):
        if not shells or _is_in_service(Shell.of(planes), shells):
            shells.append(Shell.of(without_spares(_without_strays(join_arcs(Shell.of(planes).planes)))))
    return sorted(shells, key=len, reverse=True)


def _layers(satellites: list[Satellite]) -> Iterator[list[Satellite]]:
    """Divide satellites into groups of about one height and inclination, from the most crowded orbit down."""
    satellites = sorted(satellites, key=lambda each: (each.radius_km, each.name))
    heights = np.log([each.radius_km for each in satellites])
    inclinations = np.array([each.inclination_deg for each in satellites])
    # The cells are much smaller than a layer, so that each layer is centered on a height that is in use.
    cells = np.round([heights / (2 * _HELD_HEIGHT), inclinations / _LAYER_INCLINATION_DEG]).T
    _, cell, crowds = np.unique(cells, axis=0, return_inverse=True, return_counts=True)
    is_free = np.ones(len(satellites), bool)
    for seed in np.argsort(-crowds[cell.ravel()], kind="stable").tolist():
        if not is_free[seed]:
            continue
        low, high = np.searchsorted(heights, heights[seed] + np.array([-_LAYER_HEIGHT, _LAYER_HEIGHT]))
        tilts = np.abs(inclinations[low:high] - inclinations[seed]) / satellites[seed].slack
        members = low + np.flatnonzero(is_free[low:high] & (tilts <= _LAYER_INCLINATION_DEG))
        is_free[members] = False
        yield [satellites[index] for index in members]


def _elements(planes: Sequence[Plane]) -> Array:
    return np.array([(np.log(plane.radius_km), plane.inclination_deg, plane.node_deg) for plane in planes])


def _rejoin_planes(layers: list[list[Plane]]) -> list[list[Plane]]:
    """Join the parts of each plane that lies on the boundary between two layers."""
    layers = sorted(layers, key=lambda layer: -sum(map(len, layer)))
    planes = [plane for layer in layers for plane in layer]
    layer_of = np.array([index for index, layer in enumerate(layers) for _ in layer])
    heights, inclinations, nodes = _elements(planes).T
    is_kept = np.ones(len(planes), bool)
    for index, plane in enumerate(planes):
        slack = plane.satellites[0].slack
        near = np.flatnonzero(np.abs(heights[:index] - heights[index]) < 1.3 * _LAYER_HEIGHT)
        near = near[is_kept[near] & (layer_of[near] != layer_of[index])]
        near = near[np.abs(inclinations[near] - inclinations[index]) < 1.5 * _LAYER_INCLINATION_DEG * slack]
        distances = np.abs(signed(nodes[near] - nodes[index]))
        if near.size and distances.min() < _SAME_NODE_DEG * slack:
            other = near[distances.argmin()]
            if _are_one_plane(plane, planes[other]):
                planes[other], is_kept[index] = Plane.of(planes[other].satellites + plane.satellites), False
    rejoined: dict[int, list[Plane]] = {}
    for index in np.flatnonzero(is_kept).tolist():
        rejoined.setdefault(layer_of[index], []).append(planes[index])
    return list(rejoined.values())


def _are_one_plane(a: Plane, b: Plane) -> bool:
    """Return True unless a clear gap in height separates two groups at the same node."""
    lower, upper = sorted(sorted(each.radius_km for each in plane.satellites) for plane in (a, b))
    return upper[0] / lower[-1] - 1 < _LAYER_HEIGHT


def _merge_staggered(layers: list[list[Plane]]) -> list[list[Plane]]:
    """Merge the layers that are parts of one shell, and return the groups of planes, the largest first."""
    layers = sorted(layers, key=lambda layer: -sum(map(len, layer)))
    heights, inclinations, _ = np.array([np.median(_elements(layer), axis=0) for layer in layers]).T
    is_free, groups = np.ones(len(layers), bool), []
    for index in range(len(layers)):
        if not is_free[index]:
            continue
        is_parallel = np.abs(inclinations - inclinations[index]) < _SHELL_INCLINATION_DEG
        # Each layer that joins brings others within reach. The largest is tried first.
        group: list[Plane] = []
        queue = [index]
        while queue:
            other = queue.pop(0)
            if planes := _interleaved(group, layers[other]) if group else layers[other]:
                group, is_free[other] = group + planes, False
                is_near = np.abs(heights - heights[other]) < _STAGGER_HEIGHT
                queue = sorted({*queue, *np.flatnonzero(is_free & is_parallel & is_near).tolist()})
        groups.append(group)
    return sorted(groups, key=lambda group: -sum(map(len, group)))


def _interleaved(group: list[Plane], layer: list[Plane]) -> list[Plane]:
    """Return the planes of `layer` if they fit between those of `group` as parts of one shell, or else none."""
    group, usual = _without_strays(group), _usual_size(group)
    layer = [plane for plane in layer if len(plane) >= min(2, usual)]
    if layer:
        # A nearly empty plane counts only where the shell lacks one.
        nodes = np.sort([plane.node_deg for plane in group])
        vacancy_deg = 0.6 * np.median(gaps(nodes))
        layer = [
            plane
            for plane in layer
            if len(plane) >= max(usual / 4, min(3, usual))
            or np.abs(signed(nodes - plane.node_deg)).min() > vacancy_deg
        ]
        limit = _HELD_HEIGHT + 4 * median(_spread(plane.satellites) for plane in group)
        layer = [plane for plane in layer if _spread(plane.satellites) < limit]
    if not layer:
        return []
    (_, our_tilts, ours), (_, their_tilts, theirs) = _elements(group).T, _elements(layer).T
    spacing_deg = float(np.median(gaps(np.sort([*ours, *theirs]))))
    closest_deg = np.abs(signed(ours[:, None] - theirs)).min()
    if min(len(group), len(layer)) < _MANY_PLANES:
        fits = closest_deg > max(0.2, min(2 * _SAME_NODE_DEG, spacing_deg / 2))
    else:
        # Either could be a shell of its own, so they must agree in inclination and be evenly spaced together.
        tolerance_deg = _SAME_INCLINATION_DEG + 2 * max(our_tilts.std(), their_tilts.std())
        is_parallel = abs(np.median(our_tilts) - np.median(their_tilts)) < tolerance_deg
        fits = is_parallel and closest_deg > max(0.2, 0.3 * spacing_deg)
    return layer if fits else []


def _spread(satellites: Sequence[Satellite]) -> float:
    """Return the median distance from the median height, as a fraction of the radius."""
    middle_km = median(each.radius_km for each in satellites)
    return median(abs(each.radius_km / middle_km - 1) for each in satellites)


def _usual_size(planes: Sequence[Plane]) -> float:
    """Return the size of the plane that the median satellite is in."""
    return median(len(plane) for plane in planes for _ in plane.satellites)


def _without_strays(planes: list[Plane]) -> list[Plane]:
    """Remove lone satellites that are between the planes of a shell."""
    return [plane for plane in planes if len(plane) > 1] if _usual_size(planes) >= 4 else planes


def _is_in_service(group: Shell, larger: Sequence[Shell]) -> bool:
    """Tell a shell from satellites that are parked beside a larger shell, or are passing through a height."""
    is_held = _spread([each for plane in group.planes for each in plane.satellites]) < _HELD_HEIGHT
    filled = [len(plane) for plane in group.planes if len(plane) >= 3]
    has_planes = len(filled) >= 3 and 2 * sum(filled) > len(group)
    if len(group) >= max(_MANY_SATELLITES / 2, len(larger[0]) / 4):
        return True
    is_beside = any(
        abs(shell.inclination_deg - group.inclination_deg) < _SHELL_INCLINATION_DEG
        and 0.8 < shell.planes[0].radius_km / group.planes[0].radius_km < 1.25
        for shell in larger
    )
    if is_beside:
        return len(group) >= _MANY_SATELLITES and (is_held or has_planes)
    return len(group) >= 3 and (is_held or bool(filled))
