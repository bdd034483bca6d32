"""A router's space databases, read into the maps and plans that routing works on."""

from collections.abc import Callable, Iterator
from functools import wraps
from operator import itemgetter
from typing import TypeVar
from weakref import WeakKeyDictionary, WeakValueDictionary

from spaceospf.model.schedule import NEVER, Quality, Schedule, Segment
from spaceospf.ospf.area import SpaceArea
from spaceospf.ospf.router import Router
from spaceospf.ospf.wire.hierarchy import SummaryLsa
from spaceospf.ospf.wire.space import SpaceLinkLsa, SpaceRouterLsa
from spaceospf.routing.hierarchy import AreaMap, Layer, Source, Summary
from spaceospf.routing.phases import TwoWayLink
from spaceospf.routing.summaries import is_up

T = TypeVar("T")

# The routers of a simulation share each link, with what has been worked out about it.
_links: WeakValueDictionary[tuple[int, int, Schedule, Schedule], TwoWayLink] = WeakValueDictionary()

# A summary says how long a way without waiting takes, and nothing else of it.
_UNKNOWN = Quality(0.0, 0.0, 0.0)
_ENDS = itemgetter(0, 1)


def space_areas(router: Router) -> list[SpaceArea]:
    return [area for area in router.areas.values() if isinstance(area, SpaceArea)]


def _until_it_changes(read: Callable[[SpaceArea], T]) -> Callable[[SpaceArea], T]:
    known: WeakKeyDictionary[SpaceArea, tuple[int, T]] = WeakKeyDictionary()

    @wraps(read)
    def cached(area: SpaceArea) -> T:
        found = known.get(area)
        if found is None or found[0] != area.database.version:
            found = known[area] = area.database.version, read(area)
        return found[1]

    return cached


@_until_it_changes
def area_map(area: SpaceArea) -> AreaMap:
    halves = {(key[2], key[1]): lsa.schedule for key, lsa in area.database.contents(SpaceLinkLsa)}
    links = []
    for a, b in sorted([(a, b) for a, b in halves if a < b and (b, a) in halves]):
        if (link := _links.get(both := (a, b, halves[a, b], halves[b, a]))) is None:
            link = _links[both] = TwoWayLink.of(*both)
        links.append(link)
    known = [Summary(border, destination, lsa.reaches) for border, destination, lsa in summaries(area)]
    return AreaMap(area.id, tuple(links), tuple(known))


def directory(router: Router) -> dict[int, SpaceRouterLsa]:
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


def segments(router: Router, allowed: Callable[[Layer], bool]) -> Iterator[tuple[int, int, Segment]]:
    """Each contact of the allowed layers, with its two ends. A summary counts as contacts from its border router."""
    for area in space_areas(router):
        member, below, outside = (allowed(Layer.of(source, area.id)) for source in Source)
        for (a, b), schedule in link_schedules(area) if member else ():
            yield from ((a, b, segment) for segment in schedule.segments)
        for border, destination, summary in summaries(area):
            if outside or (below and not summary.is_outside):
                direct = ((r.start, r.end, r.delay_s, _UNKNOWN) for r in summary.reaches if is_up(r))
                yield from ((border, destination, segment) for segment in (*direct, *summary.staged.segments))


@_until_it_changes
def summaries(area: SpaceArea) -> list[tuple[int, int, SummaryLsa]]:
    """Those of other border routers, about other routers. An area's range ends with us if we advertise it too."""
    router, found = area.router, [(key[2], key[1], lsa) for key, lsa in area.database.contents(SummaryLsa)]
    ours = {router.id} | {
        goal for border, goal, lsa in found if border == router.id and lsa.is_range and goal in router.areas
    }
    return sorted([item for item in found if item[0] != router.id and item[1] not in ours], key=_ENDS)
