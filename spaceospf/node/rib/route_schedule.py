"""The current and future first hops of one router, for one state of the space LSDBs."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator
from typing import NamedTuple

from spaceospf.node.rib.ranges import covered_members
from spaceospf.node.rib.topology import Topology
from spaceospf.ospf.instance import OspfInstance
from spaceospf.ospf.wire.lsa_area import SummaryLsa
from spaceospf.ospf.wire.lsa_space import PrefixLsa, SpaceRouterLsa
from spaceospf.routing.snapshot.inter_area import AreaMap, FirstHop, InterAreaSpf, Interval
from spaceospf.routing.snapshot.lfa import lfa_first_hops
from spaceospf.routing.snapshot.ordered_fib import OrderedFib
from spaceospf.routing.snapshot.sequence import same_until


class _PrefixIndex(NamedTuple):
    """The prefixes of each router and the routers of each prefix, at the given `versions` of the LSDBs."""

    versions: list[int]
    prefixes: dict[int, list[str]]
    origins: dict[str, list[int]]


class RouteSchedule:
    """Runs SPF for each coming snapshot, and schedules the resulting changes in an ordered FIB.

    table     the current first hop to each destination router, and the scheduled changes
    prefixes  the prefixes of each destination
    origins   the destinations that advertise each prefix, lowest ID first
    updates   the start times of the planned snapshots that change a route
    """

    def __init__(
        self, ospf: OspfInstance, last: "RouteSchedule | None" = None, topology: Topology | None = None
    ) -> None:
        """`last` is the schedule that this one replaces. The `topology` is by default that of `last`."""
        self._ospf, routing = ospf, ospf.routing
        self._topology: Topology = topology or (last._topology if last else Topology(ospf))
        maps, ranges = _read_maps(self._topology), covered_members(self._topology)
        self._spf = InterAreaSpf(
            maps, ospf.id, ospf.margins, routing.algorithm, routing.policy, ranges, ospf.cache
        )
        self.table: OrderedFib[FirstHop] = OrderedFib()
        self.updates: deque[float] = deque()
        self._planned: Interval | None = None
        self._has_routes_since = -math.inf if ospf.restart.previous else ospf.started
        self._lfas: tuple[Interval, dict[int, FirstHop]] | None = None

        self._maps, self._valid_until = maps, math.inf
        self._index: _PrefixIndex = _read_prefixes(self._topology, last._index if last else None)
        self.prefixes, self.origins = self._index[1:]

    def valid_until(self) -> float:
        """Return the time until which this schedule equals a new one that is built from the current LSDBs."""
        ospf, now = self._ospf, self._ospf.timers.now
        if self.planned_until < now - ospf.margins.guard_s:
            return -math.inf
        maps = _read_maps(self._topology)
        for old, new in zip(self._maps, maps, strict=True):
            if old.summaries != new.summaries or old.non_transit != new.non_transit:
                return -math.inf
            until = same_until(old.links, new.links, now, ospf.margins, ospf.routing.policy)
            self._valid_until = min(self._valid_until, until)
        self._maps, self._index = maps, _read_prefixes(self._topology, self._index)
        return self._valid_until if self._index.prefixes == self.prefixes else -math.inf

    @property
    def planned_until(self) -> float:
        return self._planned.end if self._planned else -math.inf

    def plan(self, ahead_s: float) -> Iterator[None]:
        """Schedule the changes of every snapshot that starts within `ahead_s`, yielding between SPF runs.

        Planning starts one guard time in the past. The result is then the same as in a router that has always
        had these LSDBs. A router that has just started had no routes at that time, so it does not look back,
        unless it kept its routes through a graceful restart.
        """
        timers, guard_s, spf = self._ospf.timers, self._ospf.margins.guard_s, self._spf
        until = timers.now + ahead_s
        since = max(timers.now - guard_s, min(self._has_routes_since, timers.now))
        while True:
            interval = spf.at(max(self.planned_until, since))
            changed = spf.changed(self._planned, interval)
            if changed is None:
                spf.forget_before(timers.now - 2 * guard_s)
            if changed != set() and self.table.plan(
                interval.start, interval.within_s, spf.steps(interval, changed), changed
            ):
                self.updates.append(interval.start)
            self._planned = interval
            if interval.end > until:
                return
            if changed is None:
                yield

    def lfas(self) -> dict[int, FirstHop]:
        """Return the loop-free alternate (LFA) for each destination that has one in the current snapshot."""
        cached, interval = self._lfas, self._spf.at(self._ospf.timers.now)
        if (
            cached is None
            or cached[0].start > interval.start
            or self._spf.changed(cached[0], interval) != set()
        ):
            cached = self._lfas = interval, lfa_first_hops(self._spf, interval)
        return cached[1]


def _read_maps(topology: Topology) -> list[AreaMap]:
    return [topology.area_map(area) for area in topology.areas]


def _read_prefixes(topology: Topology, last: _PrefixIndex | None) -> _PrefixIndex:
    lsdbs = (topology.ospf.space_database, *(area.database for area in topology.areas))
    versions = [lsdb.versions[kind] for lsdb in lsdbs for kind in (SpaceRouterLsa, SummaryLsa, PrefixLsa)]
    if last and last.versions == versions:
        return last
    prefixes = {origin: _routable(lsa) for origin, lsa in topology.routers().items()}
    for key, exported in (item for database in lsdbs for item in database.contents(PrefixLsa)):
        prefixes.setdefault(key.adv_router, []).extend(_routable(exported))
    origins = defaultdict(list)
    for origin in sorted(prefixes):
        for prefix in prefixes[origin]:
            origins[prefix].append(origin)
    return _PrefixIndex(versions, prefixes, origins)


def _routable(lsa: SpaceRouterLsa | PrefixLsa) -> list[str]:
    return [entry.prefix for entry in lsa.prefixes if entry.is_routable]
