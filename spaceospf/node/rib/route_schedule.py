"""What one state of the space databases means for one router's routes, now and from moment to moment."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator
from typing import NamedTuple

from spaceospf.node.abr import ranges
from spaceospf.node.rib import topology
from spaceospf.ospf.instance import OspfInstance
from spaceospf.ospf.wire.lsa_area import SummaryLsa
from spaceospf.ospf.wire.lsa_space import PrefixLsa, SpaceRouterLsa
from spaceospf.routing.snapshot.inter_area import AreaMap, FirstHop, InterAreaSpf, Interval
from spaceospf.routing.snapshot.lfa import backups
from spaceospf.routing.snapshot.ordered_fib import OrderedFib
from spaceospf.routing.snapshot.renewals import same_until


class _Names(NamedTuple):
    """As of `versions` of the databases."""

    versions: list[int]
    prefixes: dict[int, list[str]]
    origins: dict[str, list[int]]


class RouteSchedule:
    """`prefixes` holds each destination's, and `origins` each prefix's destinations, the lowest first.

    `updates` are the times of the planned snapshots that change a route.
    """

    def __init__(self, router: OspfInstance, last: "RouteSchedule | None" = None) -> None:
        self._router, routing = router, router.routing
        maps = _read_maps(router)
        self._outlook = InterAreaSpf(
            maps, router.id, router.margins, routing.algorithm, routing.policy, ranges.shadowed(router)
        )
        self.table: OrderedFib[FirstHop] = OrderedFib()
        self.updates: deque[float] = deque()
        self._planned: Interval | None = None
        self._since = -math.inf if router.restart.has_handover else router.started
        self._backups: tuple[Interval, dict[int, FirstHop]] | None = None

        self._maps, self._holds_until = maps, math.inf
        self._names: _Names = _read_names(router, last._names if last else None)
        self.prefixes, self.origins = self._names[1:]

    def holds_until(self) -> float:
        """Up to when it is what a new one would be, given all that has come since it was made."""
        router, now = self._router, self._router.timers.now
        if self.planned_until < now - router.margins.guard_s:
            return -math.inf
        maps = _read_maps(router)
        for old, new in zip(self._maps, maps, strict=True):
            if old.summaries != new.summaries:
                return -math.inf
            until = same_until(old.links, new.links, now, router.margins, router.routing.policy)
            self._holds_until = min(self._holds_until, until)
        self._maps, self._names = maps, _read_names(router, self._names)
        return self._holds_until if self._names.prefixes == self.prefixes else -math.inf

    @property
    def planned_until(self) -> float:
        return self._planned.end if self._planned else -math.inf

    def plan(self, ahead_s: float) -> Iterator[None]:
        """Line up every snapshot that starts within `ahead_s`, with a pause between one and the next.

        The first is of a guard time ago, to land where a router that had always held this database would be.
        One that has only just started had no routes then, unless it kept them from an earlier run.
        """
        timers, guard_s, outlook = self._router.timers, self._router.margins.guard_s, self._outlook
        until, since = timers.now + ahead_s, max(timers.now - guard_s, min(self._since, timers.now))
        while True:
            stage = outlook.at(max(self.planned_until, since))
            only = outlook.changed(self._planned, stage)
            if only is None:
                outlook.forget_before(timers.now - 2 * guard_s)
            if only != set() and self.table.plan(
                stage.start, stage.within_s, outlook.steps(stage, only), only
            ):
                self.updates.append(stage.start)
            self._planned = stage
            if stage.end > until:
                return
            if only is None:
                yield

    def backups(self) -> dict[int, FirstHop]:
        """For the snapshot in force."""
        router, known = self._router, self._backups
        stage = self._outlook.at(router.timers.now)
        if known is None or known[0].start > stage.start or self._outlook.changed(known[0], stage) != set():
            known = self._backups = stage, backups(self._outlook, stage, router.id, router.routing.algorithm)
        return known[1]


def _read_maps(router: OspfInstance) -> list[AreaMap]:
    return [topology.area_map(area) for area in topology.space_areas(router)]


def _read_names(router: OspfInstance, last: _Names | None) -> _Names:
    databases = (router.space_database, *(area.database for area in topology.space_areas(router)))
    versions = [d.versions[kind] for d in databases for kind in (SpaceRouterLsa, SummaryLsa, PrefixLsa)]
    if last and last.versions == versions:
        return last
    prefixes = {origin: _routable(about) for origin, about in topology.directory(router).items()}
    for key, exported in (item for database in databases for item in database.contents(PrefixLsa)):
        prefixes.setdefault(key[2], []).extend(_routable(exported))
    origins = defaultdict(list)
    for origin in sorted(prefixes):
        for prefix in prefixes[origin]:
            origins[prefix].append(origin)
    return _Names(versions, prefixes, origins)


def _routable(lsa: SpaceRouterLsa | PrefixLsa) -> list[str]:
    return [entry.prefix for entry in lsa.prefixes if entry.is_routable]
