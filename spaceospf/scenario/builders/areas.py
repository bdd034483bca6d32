"""Which routers of a scenario are in which areas, and when (Space OSPF II.A)."""

import math
from collections.abc import Collection, Iterable, Mapping
from functools import cache

from spaceospf.model.areas import from_levels, is_below, levels, lineage
from spaceospf.model.errors import InputError
from spaceospf.model.ids import AreaId
from spaceospf.model.schedule import Window
from spaceospf.orbit.bodies import BodyName
from spaceospf.orbit.grid import Grid
from spaceospf.scenario.model import RouterSpec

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
"""Areas of a constellation count from this, which leaves the lower numbers to moons."""


def strips(grid: Grid, planes_per_area: int, parent: int, first: int) -> dict[str, dict[int, Window]]:
    """Areas of neighboring planes, numbered from `first`. A ring of one satellite a plane is in the `parent` too.

    The ring is closed along the first plane, if the phasing leaves it open.
    """
    if first + (len(grid.planes) - 1) // planes_per_area > 255:
        raise InputError(f"makes too many areas, of which a body can have {256 - FIRST_STRIP}; raise it")
    areas: dict[str, dict[int, Window]] = {}
    for index, plane in enumerate(grid.planes):
        strip = from_levels((*levels(parent), first + index // planes_per_area))
        areas |= {name: {strip: ALWAYS} for name in plane if name}
    slots = len(grid.planes[0])
    landing = (grid.shifts[-1] or 0) % slots
    arc = range(landing + 1) if 2 * landing <= slots else range(landing, slots)
    for name in (*(plane[0] for plane in grid.planes), *(grid.planes[0][slot] for slot in arc)):
        areas[str(name)][parent] = ALWAYS
    return areas


def complete(
    members: Mapping[str, RouterSpec],
    stated: Mapping[str, Mapping[int, Window]],
    links: Iterable[frozenset[str]],
    in_strips: Collection[str] = (),
) -> dict[str, dict[int, Window]]:
    """Each router's memberships. One that states none is in its body's area.

    Where such a router has a link to another area, it also joins each area up to the lowest that holds both,
    and so does the far end if it states none. That makes them border routers. One that links to satellites
    `in_strips` is in each of their strips instead.
    """
    homes = {
        name: int(BODY_AREAS[m.course[0][1].body if m.course else "earth"]) for name, m in members.items()
    }
    areas = {name: dict(stated.get(name, {})) for name in members}
    for a, b in links:
        for name, other in ((a, b), (b, a)):
            if name in stated:
                continue
            if other in in_strips and homes[name] == homes[other]:
                areas[name][next(iter(stated[other]))] = ALWAYS
            else:
                areas[name].update(_up_to_common(homes[name], homes[other]))
    return {name: some or {homes[name]: ALWAYS} for name, some in areas.items()}


@cache
def _up_to_common(home: int, other: int) -> dict[int, Window]:
    ours, theirs = lineage(home), lineage(other)
    top = sum(x == y for x, y in zip(ours, theirs, strict=False)) - 1
    return dict.fromkeys(ours[top:], ALWAYS)


def range_area(areas: Mapping[int, Window], aggregated: Collection[int]) -> int | None:
    """The aggregated area that a router is always in, if it is in no other but those above that."""
    deepest = max(areas, key=lambda area: len(levels(area)))
    is_at_home = all(area == deepest or is_below(deepest, area) for area in areas)
    return deepest if deepest in aggregated and is_at_home and areas[deepest] == ALWAYS else None


def unjoined(members: Iterable[RouterSpec]) -> list[int]:
    """The areas, besides one at the top, of which no member is also in an area above."""
    memberships = [member.areas.keys() for member in members]
    joined = {
        area for areas in memberships for area in areas if any(is_below(area, other) for other in areas)
    }
    return sorted({area for areas in memberships for area in areas} - joined)[1:]
