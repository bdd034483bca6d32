"""Which routers of a scenario are in which areas, and when (Space OSPF II.A)."""

import math
from collections.abc import Iterable, Mapping

from spaceospf.model.areas import is_below, lineage
from spaceospf.model.ids import AreaId
from spaceospf.model.schedule import Window
from spaceospf.orbit.bodies import BodyName
from spaceospf.scenario.model import Member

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


def complete(
    members: Mapping[str, Member], stated: Mapping[str, Mapping[int, Window]], links: Iterable[frozenset[str]]
) -> dict[str, dict[int, Window]]:
    """Each router's memberships. One that states none is in its body's area.

    Where such a router has a link to another area, it also joins each area up to the lowest that holds both,
    and so does the far end if it states none. That makes them border routers.
    """
    homes = {
        name: int(BODY_AREAS[m.course[0][1].body if m.course else "earth"]) for name, m in members.items()
    }
    areas = {name: dict(stated.get(name) or {homes[name]: ALWAYS}) for name in members}
    for a, b in links:
        ours, theirs = lineage(homes[a]), lineage(homes[b])
        top = sum(x == y for x, y in zip(ours, theirs, strict=False)) - 1
        for name, chain in ((a, ours), (b, theirs)):
            if name not in stated:
                areas[name].update(dict.fromkeys(chain[top:], ALWAYS))
    return areas


def unjoined(members: Iterable[Member]) -> list[int]:
    """The areas, besides one at the top, of which no member is also in an area above."""
    memberships = [member.areas.keys() for member in members]
    joined = {
        area for areas in memberships for area in areas if any(is_below(area, other) for other in areas)
    }
    return sorted({area for areas in memberships for area in areas} - joined)[1:]
