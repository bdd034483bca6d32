"""Calculates what an area border router (ABR) advertises into one area, over time (Space OSPF II.B)."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping

from spaceospf.model.areas import is_below
from spaceospf.model.cache import ResultCache
from spaceospf.model.contact import ContactPlan, Route
from spaceospf.model.schedule import Quality, Schedule, Segment, Window, gaps, merge, overlap, window_after
from spaceospf.model.steps import Steps
from spaceospf.routing.intermittent.pls import earliest_routes
from spaceospf.routing.snapshot.inter_area import (
    InterAreaSpf,
    Path,
    Preference,
    Source,
    SummaryInterval,
    best_paths,
)
from spaceospf.routing.snapshot.link_phases import COMING_UP

_MAX_SEARCHES = 64

_Values = tuple[float, int, int, Source]
"""The fields of a `SummaryInterval` other than its start and end."""


def advertised_as(preference: Preference, area: int) -> Source | None:
    """Return whether a path is advertised into `area` as below it or as outside it, or None if it must not be."""
    if is_below(preference.area, area):
        return None if preference.source is Source.OUTSIDE else Source.BELOW
    return (
        Source.OUTSIDE
        if preference.area != area and preference < Preference.of(Source.OUTSIDE, area)
        else None
    )


def rounded_delay(delay_s: float) -> float:
    """Round a delay to 20 ms, or a long one to within 0.04%, so that few changes are visible outside an area."""
    step_s = 0.02 * 2.0 ** math.ceil(math.log2(max(1.0, delay_s / 50)))
    return round(delay_s / step_s) * step_s


def direct_intervals(
    spf: InterAreaSpf, area: int, wanted: Mapping[Source, Collection[int]], span: Window, max_intervals: int
) -> Steps[dict[int, list[SummaryInterval]]]:
    """Find when each `wanted` destination is reachable without waiting, as it is advertised into `area`.

    The generator yields after each interval that it calculates. It stops following a destination that has
    more than `max_intervals`, because the rest would not be advertised.
    """
    found: dict[int, list[SummaryInterval]] = defaultdict(list)
    open_intervals: dict[int, tuple[float, _Values]] = {}
    (start, end), remaining, last = span, set[int]().union(*wanted.values()), None
    while remaining and start < end:
        interval = spf.at(start)
        changed = spf.changed(last, interval)
        if destinations := remaining if changed is None else remaining & changed:
            advertised = _best_advertisable(spf.paths(interval, destinations), area, wanted, spf.cache)
            for destination in list(destinations):
                since, values = open_intervals.get(destination, (start, None))
                if values != advertised.get(destination):
                    if values:
                        found[destination].append(
                            SummaryInterval(since, start, *open_intervals.pop(destination)[1])
                        )
                    if len(found[destination]) > max_intervals:
                        remaining.remove(destination)
                    elif destination in advertised:
                        open_intervals[destination] = (start, advertised[destination])
            yield
        start, last = interval.end, interval
    for destination, (since, values) in open_intervals.items():
        found[destination].append(SummaryInterval(since, end, *values))
    return found


def _best_advertisable(
    paths: list[Path], area: int, wanted: Mapping[Source, Collection[int]], cache: ResultCache
) -> dict[int, _Values]:
    source_in = cache.memoized(advertised_as, 4096)
    advertised: dict[int, _Values] = {}
    for source, destinations in wanted.items():
        allowed = (
            path
            for path in paths
            if path.destination in destinations and source_in(path.preference, area) is source
        )
        for destination, path in best_paths(allowed).items():
            if destination not in advertised or (path.penalty, source) < advertised[destination][2:]:
                advertised[destination] = (
                    rounded_delay(path.delay_us / 1e6),
                    path.hops,
                    path.penalty,
                    source,
                )
    return advertised


def is_up(interval: SummaryInterval) -> bool:
    """Return True if the path uses no link that has yet to come up."""
    return interval.penalty < COMING_UP


def waiting_paths(
    plan: Callable[[], ContactPlan],
    source: str,
    direct: Mapping[str, list[SummaryInterval]],
    start: float,
    end: float,
) -> Steps[dict[str, Schedule]]:
    """Find paths that wait for a link, for the times when a destination has no `direct` path.

    Each path becomes one contact, which gives the same arrival time as the path for every departure that it
    serves. The generator yields after each search. Usually no search is needed, and `plan` is then not
    called.
    """
    outages = {
        name: overlap(gaps(merge(r[:2] for r in intervals if is_up(r))), [(start, end)])
        for name, intervals in direct.items()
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
