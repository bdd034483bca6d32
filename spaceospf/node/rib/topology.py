"""A router's space databases, read into the maps and plans that routing works on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from operator import itemgetter
from weakref import WeakKeyDictionary, WeakValueDictionary

from spaceospf.model.schedule import NEVER, Quality, Schedule, Segment
from spaceospf.ospf.area import SpaceArea
from spaceospf.ospf.instance import OspfInstance
from spaceospf.ospf.wire.lsa import SPACE_ROUTER
from spaceospf.ospf.wire.lsa_area import SummaryLsa
from spaceospf.ospf.wire.lsa_space import SpaceLinkLsa, SpaceRouterLsa
from spaceospf.routing.snapshot.inter_area import AreaMap, Preference, Source, Summary
from spaceospf.routing.snapshot.link_phases import TwoWayLink
from spaceospf.routing.snapshot.summaries import is_up

# The routers of a simulation share each link, with what has been worked out about it.
_links: WeakValueDictionary[tuple[int, int, Schedule, Schedule], TwoWayLink] = WeakValueDictionary()

# A summary says how long a way without waiting takes, and nothing else of it.
_UNKNOWN = Quality(0.0, 0.0, 0.0)
_ENDS = itemgetter(0, 1)


def space_areas(router: OspfInstance) -> list[SpaceArea]:
    return [area for area in router.areas.values() if isinstance(area, SpaceArea)]


@dataclass(slots=True)
class _Reading:
    """What has been read of one area. It is brought up to date by what has changed since."""

    area_map: AreaMap
    links: dict[tuple[int, int], TwoWayLink] = field(default_factory=dict)
    summaries: list[tuple[int, int, SummaryLsa]] = field(default_factory=list)
    version: int = 0


_readings: WeakKeyDictionary[SpaceArea, _Reading] = WeakKeyDictionary()


def area_map(area: SpaceArea) -> AreaMap:
    reading, database = _read_summaries(area), area.database
    if database.changed_links:
        for a, b in {(min(key[1:]), max(key[1:])) for key in database.changed_links}:
            forth, back = (database.content((SPACE_ROUTER, y, x), SpaceLinkLsa) for x, y in ((a, b), (b, a)))
            if a < b and forth and back:
                if (link := _links.get(both := (a, b, forth.schedule, back.schedule))) is None:
                    link = _links[both] = TwoWayLink.of(*both)
                reading.links[a, b] = link
            else:
                reading.links.pop((a, b), None)
        database.changed_links.clear()
        links = tuple(map(reading.links.__getitem__, sorted(reading.links)))
        reading.area_map = reading.area_map._replace(links=links)
    return reading.area_map


def directory(router: OspfInstance) -> dict[int, SpaceRouterLsa]:
    """What is known of each router: from its own SR-LSA where we hold it, and otherwise from a summary."""
    areas = space_areas(router)
    known = {destination: lsa.about for area in areas for _, destination, lsa in summaries(area)}
    own = [item for area in areas for item in area.database.contents(SpaceRouterLsa)]
    # A router that has left an area leaves an old SR-LSA there, and the newest lasts longest.
    return known | {key[2]: lsa for key, lsa in sorted(own, key=lambda item: item[1].valid_until)}


def link_schedules(area: SpaceArea) -> Iterator[tuple[tuple[int, int], Schedule]]:
    """Each direction of each link. One that its far end has withdrawn is never up."""
    links = {(key[2], key[1]): lsa for key, lsa in area.database.contents(SpaceLinkLsa)}
    for (a, b), link in links.items():
        yield (a, b), NEVER if (b, a) in links and links[b, a].withdrawn else link.schedule


def segments(
    router: OspfInstance, allowed: Callable[[Preference], bool]
) -> Iterator[tuple[int, int, Segment]]:
    """Each contact of the allowed layers, with its two ends. A summary counts as contacts from its border router."""
    for area in space_areas(router):
        member, below, outside = (allowed(Preference.of(source, area.id)) for source in Source)
        for (a, b), schedule in link_schedules(area) if member else ():
            yield from ((a, b, segment) for segment in schedule.segments)
        for border, destination, summary in summaries(area):
            if outside or (below and not summary.is_outside):
                direct = ((r.start, r.end, r.delay_s, _UNKNOWN) for r in summary.reaches if is_up(r))
                yield from ((border, destination, segment) for segment in (*direct, *summary.staged.segments))


def summaries(area: SpaceArea) -> list[tuple[int, int, SummaryLsa]]:
    """Those of other border routers, about other routers. An area's range ends with us if we advertise it too."""
    return _read_summaries(area).summaries


def _read_summaries(area: SpaceArea) -> _Reading:
    reading = _readings.get(area) or _readings.setdefault(area, _Reading(AreaMap(area.id, ())))
    if reading.version != (version := area.database.versions[SummaryLsa]):
        us, found = area.router.id, [(key[2], key[1], lsa) for key, lsa in area.database.contents(SummaryLsa)]
        ours = {us} | (
            {goal for border, goal, lsa in found if border == us and lsa.is_range} & area.router.areas.keys()
        )
        reading.summaries = sorted(
            [item for item in found if item[0] != us and item[1] not in ours], key=_ENDS
        )
        known = tuple([Summary(border, goal, lsa.reaches) for border, goal, lsa in reading.summaries])
        reading.area_map, reading.version = reading.area_map._replace(summaries=known), version
    return reading
