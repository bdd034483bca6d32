"""The schedule of each direction of each derived link, as the tuples of its SR-LSA would give it."""

from collections.abc import Hashable
from typing import NamedTuple

from spaceospf.model.arrays import np
from spaceospf.model.cache import ResultCache
from spaceospf.model.schedule import Quality, Schedule, Window, overlap
from spaceospf.model.steps import Steps
from spaceospf.ospf.derived.area_causes import AreaCauses, tracked_windows_of
from spaceospf.ospf.derived.shared_job import SharedJob

_LINKS_PER_STEP = 2000


class _Limits(NamedTuple):
    """What cuts a link's geometry into its schedules."""

    since: float
    until: float
    tracked: tuple[Window, ...] | None
    qualities: tuple[Quality, Quality]


class _Bands:
    """The times at which one link is usable in one span, each with its delay. None means not yet calculated."""

    __slots__ = ("__weakref__", "segments")

    def __init__(self) -> None:
        self.segments: list[tuple[float, float, float]] | None = None


class _Link:
    """The two directions of one link in one span."""

    __slots__ = ("__weakref__", "schedules")

    def __init__(self, bands: _Bands, limits: _Limits) -> None:
        allowed: tuple[Window, ...] = ((limits.since, limits.until),)
        if limits.tracked is not None:
            allowed = overlap(allowed, limits.tracked)
        cut = [
            (max(start, first), min(end, last), delay_s)
            for first, last in allowed
            for start, end, delay_s in bands.segments or ()
            if start < last and first < end and first < last
        ]
        by_quality = {each: Schedule.of((*band, each) for band in cut) for each in set(limits.qualities)}
        self.schedules = by_quality[limits.qualities[0]], by_quality[limits.qualities[1]]


class AreaSchedules:
    """The schedules in one span, for one state of the causes.

    A link whose causes are the same as in another state that is still in use keeps its `Schedule` objects.
    """

    def __init__(self, causes: AreaCauses, span: Window, cache: ResultCache) -> None:
        self.causes, self.span = causes, span
        self._parts: list[_Bands | _Link] = []
        self.by_pair = SharedJob(_derive(causes, span, cache, self._parts))
        """The two directions of each link that is ever up, by its router IDs, of which the lower is first."""

    @classmethod
    def of(cls, causes: AreaCauses, span: Window, cache: ResultCache) -> "AreaSchedules":
        return cache.shared(cls, (causes, span), lambda: cls(causes, span, cache))


def _derive(
    causes: AreaCauses, span: Window, cache: ResultCache, parts: list[_Bands | _Link]
) -> Steps[dict[tuple[int, int], tuple[Schedule, Schedule]]]:
    """Derive the schedules. What they are made of is added to `parts`, which keeps it in the cache."""
    pairs, routers, known = (yield from causes.pairs.result()), causes.routers, cache.table("delay bands")
    links: list[_Bands] = []
    ends: list[Hashable] = [(router.trajectory, router.uncertainty_km) for router in routers]
    rows = list(zip(*(column.tolist() for column in pairs[:4]), strict=True))
    for a, b, group_a, group_b in rows:
        key = (ends[a], ends[b], pairs.groups[group_a].terms, pairs.groups[group_b].terms, span)
        links.append(known.get(key) or known.setdefault(key, _Bands()))
        if not len(links) % _LINKS_PER_STEP:
            yield
    if missing := [number for number, link in enumerate(links) if link.segments is None]:
        line, start, end, delay_s = yield from causes.geometry(pairs, np.array(missing)).segments(*span)
        # A tuple carries its delay as a float32, and an exception must not change a link's metric.
        bands = list(zip(start.tolist(), end.tolist(), delay_s.astype(np.float32).tolist(), strict=True))
        edges = line.searchsorted(np.arange(len(missing) + 1)).tolist()
        for number, first, last in zip(missing, edges, edges[1:], strict=False):
            links[number].segments = bands[first:last]
    parts += links
    by_pair, known = {}, cache.table("derived links")
    for number, ((a, b, group_a, group_b), link) in enumerate(zip(rows, links, strict=True), 1):
        if link.segments:
            one, other = pairs.groups[group_a], pairs.groups[group_b]
            limits = _Limits(
                max(one.since, other.since),
                min(one.until, other.until),
                tracked_windows_of(routers[a], routers[b]),
                (one.quality, other.quality),
            )
            if (cut := known.get((link, limits))) is None:
                cut = known[link, limits] = _Link(link, limits)
            parts.append(cut)
            if cut.schedules[0].segments:
                by_pair[routers[a].id, routers[b].id] = cut.schedules
        if not number % _LINKS_PER_STEP:
            yield
    return by_pair
