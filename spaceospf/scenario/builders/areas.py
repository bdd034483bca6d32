"""Assigns the routers of a scenario to areas, and gives the period of each membership (Space OSPF II.A)."""

import math
from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cache
from itertools import accumulate

from spaceospf.model.areas import from_levels, is_below, levels, path_from_backbone
from spaceospf.model.errors import InputError
from spaceospf.model.ids import AreaId
from spaceospf.model.schedule import Window
from spaceospf.orbit.bodies import BodyName
from spaceospf.orbit.grid import Grid
from spaceospf.orbit.pieces import Pieces
from spaceospf.orbit.trajectory import Site
from spaceospf.scenario.model import FoundShells, Link, RouterSpec

ALWAYS: Window = (-math.inf, math.inf)

BODY_AREAS: dict[BodyName, int] = {
    "sun": AreaId.parse("1.0.0.0"),
    "mercury": AreaId.parse("1:1"),
    "venus": AreaId.parse("1:2"),
    "earth": AreaId.parse("1:3"),
    "moon": AreaId.parse("1:3:1"),
    "mars": AreaId.parse("1:4"),
    "jupiter": AreaId.parse("1:5"),
    "saturn": AreaId.parse("1:6"),
    "uranus": AreaId.parse("1:7"),
    "neptune": AreaId.parse("1:8"),
}


FIRST_STRIP = 10
"""The number of a constellation's first area. The lower numbers are reserved for moons."""


def strips(grid: Grid, planes_per_area: int, parent: int, first: int) -> dict[str, dict[int, Window]]:
    """Divide a constellation into "strips", which are areas of adjacent orbital planes, numbered from `first`.

    One satellite of each plane is also in the `parent` area, and these area border routers (ABRs) form a
    ring. If the phasing or the slot offset leaves the ring open, satellites of the first plane are added to close it.
    """
    areas = _number_strips(_divide(grid.planes, planes_per_area), parent, first)
    slots = len(grid.planes[0])
    *ring, closing_slot = (total % slots for total in accumulate((s or 0 for s in grid.shifts), initial=0))
    if grid.shifts[-1] is None:
        closing_slot = 0
    arc = range(closing_slot + 1) if 2 * closing_slot <= slots else range(closing_slot, slots)
    on_ring = (plane[slot] for plane, slot in zip(grid.planes, ring, strict=True))
    for name in (*on_ring, *(grid.planes[0][slot] for slot in arc)):
        areas[name][parent] = ALWAYS
    return areas


def found_strips(
    found: FoundShells, links: Sequence[tuple[str, str]], planes_per_area: int, parent: int, first: int
) -> dict[str, dict[int, Window]]:
    """Divide each shell from a file of elements into strips, as `strips` does. The spares join the first strip.

    The planes need not have matching slots, so the ABRs are the satellites on a path that visits each plane in
    turn and returns to the first. It also visits each part of a plane that is cut off within its strip.
    """
    shells = [[plane.names for plane in shell.planes] for shell in found.shells]
    members = [strip for planes in shells for strip in _divide(planes, planes_per_area)]
    members[0] += sorted(found.spares)
    areas = _number_strips(members, parent, first)
    neighbors: dict[str, list[str]] = defaultdict(list)
    network, within_strips = Pieces(areas), Pieces(areas)
    for a, b in links:
        neighbors[a].append(b)
        neighbors[b].append(a)
        network.join(a, b)
        if areas[a] == areas[b]:
            within_strips.join(a, b)
    abrs: dict[str, dict[str, None]] = defaultdict(dict)  # These are ordered sets, one for each piece.
    for shell, planes in zip(found.shells, shells, strict=True):
        stops = []
        for plane in planes:
            parts: dict[str, list[str]] = defaultdict(list)
            for name in plane:
                parts[within_strips.find(name)].append(name)
            for part in parts.values():
                ours = abrs[network.find(part[0])]
                path = _shortest_path(neighbors, reversed(ours), set(part)) or part[:1]
                ours.update(dict.fromkeys(path))
                stops.append(path[0])
        if not shell.has_seam:
            closing = _shortest_path(neighbors, stops[-1:], stops[:1])
            abrs[network.find(stops[0])].update(dict.fromkeys(closing))
    for name in (name for piece in abrs.values() for name in piece):
        areas[name][parent] = ALWAYS
    return areas


def _divide(planes: Sequence[Sequence[str]], planes_per_area: int) -> list[list[str]]:
    firsts = range(0, len(planes), planes_per_area)
    return [[name for plane in planes[i : i + planes_per_area] for name in plane] for i in firsts]


def _number_strips(members: list[list[str]], parent: int, first: int) -> dict[str, dict[int, Window]]:
    if first + len(members) > 256:
        raise InputError(f"gives more than the {256 - FIRST_STRIP} areas that a body can have; increase it")
    ids = (from_levels((*levels(parent), first + index)) for index in range(len(members)))
    return {name: {strip: ALWAYS} for strip, names in zip(ids, members, strict=True) for name in names}


def _shortest_path(
    neighbors: Mapping[str, list[str]], sources: Iterable[str], targets: Collection[str]
) -> list[str]:
    """Return a path with the fewest hops from any target back to any source. It is empty if there is none."""
    previous: dict[str, str | None] = dict.fromkeys(sources)
    queue = deque(previous)
    while queue:
        if (name := queue.popleft()) in targets:
            path = [name]
            while (before := previous[path[-1]]) is not None:
                path.append(before)
            return path
        for other in neighbors[name]:
            if other not in previous:
                previous[other] = name
                queue.append(other)
    return []


def assign_areas(
    routers: Mapping[str, RouterSpec],
    stated: Mapping[str, Mapping[int, Window]],
    links: Iterable[frozenset[str]],
    in_strips: Collection[str] = (),
) -> dict[str, dict[int, Window]]:
    """Return the area memberships of every router. A router with no `stated` area is in the area of its body.

    If such a router has a link to another area, it also joins each area up to the lowest one that contains
    both ends. The far end does the same if it has no stated area either. This makes them ABRs. A router that
    links to satellites `in_strips` joins each of their strips instead.
    """
    homes = {
        name: int(BODY_AREAS[m.trajectories[0][1].body if m.trajectories else "earth"])
        for name, m in routers.items()
    }
    areas = {name: dict(stated.get(name, {})) for name in routers}
    for a, b in links:
        for name, other in ((a, b), (b, a)):
            if name in stated:
                continue
            if other in in_strips and homes[name] == homes[other]:
                areas[name][next(iter(stated[other]))] = ALWAYS
            else:
                areas[name].update(_up_to_common(homes[name], homes[other]))
    return {name: memberships or {homes[name]: ALWAYS} for name, memberships in areas.items()}


@cache
def _up_to_common(home: int, other: int) -> dict[int, Window]:
    ours, theirs = path_from_backbone(home), path_from_backbone(other)
    top = sum(x == y for x, y in zip(ours, theirs, strict=False)) - 1
    return dict.fromkeys(ours[top:], ALWAYS)


def range_area(areas: Mapping[int, Window], aggregated: Collection[int]) -> int | None:
    """Return the aggregated area whose ranges cover a router, or None.

    The router must be a permanent member of that area, and its other areas must all be above that area.
    """
    deepest = max(areas, key=lambda area: len(levels(area)))
    is_at_home = all(area == deepest or is_below(deepest, area) for area in areas)
    return deepest if deepest in aggregated and is_at_home and areas[deepest] == ALWAYS else None


def unjoined_shells(
    routers: Mapping[str, RouterSpec],
    links: Iterable[Link],
    stated: Collection[str],
    in_strips: Collection[str],
) -> tuple[str, ...]:
    """Return one satellite of each shell that only ground stations join to the others, if any is in strips.

    OSPF cannot route between such shells, because the area of their body is partitioned. That does not matter if the
    stations offer no transit. Stations with `stated` areas may have been made ABRs, so they are not counted.
    """
    if not in_strips:
        return ()
    places = {name: spec.trajectories[0][1] for name, spec in routers.items() if spec.trajectories}
    sites = {name for name, place in places.items() if isinstance(place, Site) and name not in stated}
    pieces = Pieces(name for name in routers if name not in sites)
    for link in links:
        if link.a.name not in sites and link.b.name not in sites:
            pieces.join(link.a.name, link.b.name)
    for body in sorted({places[name].body for name in sites if routers[name].transit}):
        groups = ([n for n in group if n in places and places[n].body == body] for group in pieces.groups())
        shells = [group for group in groups if len(group) > 1]
        if len(shells) > 1 and any(name in in_strips for shell in shells for name in shell):
            return tuple(shell[0] for shell in shells)
    return ()


def isolated_areas(routers: Iterable[RouterSpec]) -> list[int]:
    """Return the areas that have no ABR to an area above them, except for one top area."""
    memberships = [spec.areas.keys() for spec in routers if spec.transit]
    joined = {
        area for areas in memberships for area in areas if any(is_below(area, other) for other in areas)
    }
    return sorted({area for areas in memberships for area in areas} - joined)[1:]
