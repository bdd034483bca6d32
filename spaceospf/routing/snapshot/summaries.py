"""What a border router tells one area about the rest, over time (Space OSPF II.B)."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Generator, Mapping

from spaceospf.model.areas import is_below
from spaceospf.model.cache import ResultCache
from spaceospf.model.contact import ContactPlan, Route
from spaceospf.model.schedule import Quality, Schedule, Segment, Window, gaps, merge, overlap, window_after
from spaceospf.routing.intermittent.pls import earliest_routes
from spaceospf.routing.snapshot.inter_area import (
    InterAreaSpf,
    Path,
    Preference,
    Source,
    SummaryInterval,
    best_ways,
)
from spaceospf.routing.snapshot.link_phases import ABOUT_TO_RISE

_MAX_SEARCHES = 64

_Values = tuple[float, int, int, Source]
"""A `SummaryInterval` without its times."""


def advertised_as(layer: Preference, area: int) -> Source | None:
    """As what a way in `layer` may be advertised into `area`, or None if it may not."""
    if is_below(layer.area, area):
        return None if layer.source is Source.OUTSIDE else Source.BELOW
    return Source.OUTSIDE if layer.area != area and layer < Preference.of(Source.OUTSIDE, area) else None


def coarse(delay_s: float) -> float:
    """To the nearest 20 ms, or for long delays to within 0.04%, so that few changes show outside an area."""
    step_s = 0.02 * 2.0 ** math.ceil(math.log2(max(1.0, delay_s / 50)))
    return round(delay_s / step_s) * step_s


def direct_intervals(
    outlook: InterAreaSpf, area: int, wanted: Mapping[Source, Collection[int]], span: Window, most: int
) -> Generator[None, None, dict[int, list[SummaryInterval]]]:
    """The ways that need no waiting, to each destination that is `wanted` in `area` as something.

    It pauses after each stage, and leaves off with a destination that has more than the `most` that are of use.
    """
    found: dict[int, list[SummaryInterval]] = defaultdict(list)
    begun: dict[int, tuple[float, _Values]] = {}
    (start, end), everyone, last = span, set[int]().union(*wanted.values()), None
    while everyone and start < end:
        stage = outlook.at(start)
        changed = outlook.changed(last, stage)
        if destinations := everyone if changed is None else everyone & changed:
            offers = _offers(outlook.ways(stage, destinations), area, wanted, outlook.cache)
            for goal in list(destinations):
                since, values = begun.get(goal, (start, None))
                if values != offers.get(goal):
                    if values:
                        found[goal].append(SummaryInterval(since, start, *begun.pop(goal)[1]))
                    if len(found[goal]) > most:
                        everyone.remove(goal)
                    elif goal in offers:
                        begun[goal] = (start, offers[goal])
            yield
        start, last = stage.end, stage
    for goal, (since, values) in begun.items():
        found[goal].append(SummaryInterval(since, end, *values))
    return found


def _offers(
    ways: list[Path], area: int, wanted: Mapping[Source, Collection[int]], cache: ResultCache
) -> dict[int, _Values]:
    source_in = cache.memoized(advertised_as, 4096)
    offers: dict[int, _Values] = {}
    for source, destinations in wanted.items():
        allowed = (
            way for way in ways if way.destination in destinations and source_in(way.layer, area) is source
        )
        for goal, way in best_ways(allowed).items():
            if goal not in offers or (way.penalty, source) < offers[goal][2:]:
                offers[goal] = (coarse(way.delay_us / 1e6), way.hops, way.penalty, source)
    return offers


def is_up(reach: SummaryInterval) -> bool:
    return reach.penalty < ABOUT_TO_RISE


def waiting_paths(
    plan: Callable[[], ContactPlan],
    source: str,
    direct: Mapping[str, list[SummaryInterval]],
    start: float,
    end: float,
) -> Generator[None, None, dict[str, Schedule]]:
    """For the times at which a destination of `direct` is out of reach, the paths that wait on the way.

    Each path becomes one contact, which gives the same arrival for every departure that it serves. It pauses after
    each search, and most often needs none, nor the `plan`.
    """
    outages = {
        name: overlap(gaps(merge(r[:2] for r in runs if is_up(r))), [(start, end)])
        for name, runs in direct.items()
    }
    found: dict[str, list[Segment]] = defaultdict(list)
    covered = dict.fromkeys(direct, start)
    for _ in range(_MAX_SEARCHES):
        due = {
            name: max(w[0], covered[name])
            for name in covered
            if (w := window_after(outages[name], covered[name]))
        }
        if not due:
            break
        time = min(due.values())
        routes = earliest_routes(plan(), source, time)
        yield
        for name in (name for name, when in due.items() if when == time):
            if name in routes:
                found[name].append(segment := _as_segment(routes[name]))
                covered[name] = max(segment[1], time + 1e-3)
            else:
                del covered[name]
    return {name: Schedule.flatten(segments) for name, segments in found.items()}


def _as_segment(route: Route) -> Segment:
    until = math.inf
    for hop in reversed(route.hops):
        until = min(hop.end, until - hop.delay)
    until = round(until, 3)
    start = round(min(route.arrival - sum(hop.delay for hop in route.hops), until - 1e-3), 3)
    power_w = min(route.energy * route.bandwidth, 1e9) if route.bandwidth else 0.0
    return (
        start,
        until,
        max(0.0, route.arrival - start),
        Quality(route.bandwidth, 1 - route.reliability, power_w),
    )
