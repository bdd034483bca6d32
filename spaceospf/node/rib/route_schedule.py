"""The current and future first hops of one router, for one state of the space LSDBs."""

import math
from collections import deque
from collections.abc import Iterator

from spaceospf.node.rib.ranges import covered_members
from spaceospf.node.rib.topology import Topology
from spaceospf.routing.snapshot.comparison import LinkComparison
from spaceospf.routing.snapshot.inter_area import AreaMap, FirstHop, InterAreaSpf, Interval
from spaceospf.routing.snapshot.lfa import lfa_first_hops
from spaceospf.routing.snapshot.ordered_fib import OrderedFib


class RouteSchedule:
    """Runs SPF for each coming snapshot, and schedules the resulting changes in an ordered FIB.

    first_hop  returns the current first hop to a destination router, or None
    updates    the start times of the planned snapshots that change a route
    """

    def __init__(self, topology: Topology) -> None:
        self._topology, self._ospf = topology, topology.ospf
        ospf, routing = self._ospf, self._ospf.routing
        maps, ranges = _read_maps(self._topology), covered_members(self._topology)
        self._spf = InterAreaSpf(
            maps, ospf.id, ospf.margins, routing.algorithm, routing.policy, ranges, ospf.cache
        )
        self._table: OrderedFib[FirstHop] = OrderedFib()
        self.first_hop = self._table.current.get
        self.updates: deque[float] = deque()
        self._planned: Interval | None = None
        self._lfas: tuple[Interval, dict[int, FirstHop]] | None = None
        self._maps, self._valid_until = maps, math.inf
        self._comparisons: dict[int, LinkComparison] = {}
        """The last one for each area, which stays in the cache for as long as a router holds it."""

    def valid_until(self) -> float:
        """Return the time until which this schedule equals a new one that is built from the current LSDBs."""
        ospf, now = self._ospf, self._ospf.timers.now
        if self.planned_until < now - ospf.margins.guard_s:
            return -math.inf
        maps = _read_maps(self._topology)
        for old, new in zip(self._maps, maps, strict=True):
            if old.summaries != new.summaries or old.non_transit != new.non_transit:
                return -math.inf
            if old.links is not new.links:
                comparison = LinkComparison.of(
                    old.links, new.links, ospf.margins, ospf.routing.policy, ospf.cache
                )
                self._comparisons[new.area] = comparison
                self._valid_until = min(self._valid_until, comparison.same_until(now))
        self._maps = maps
        return self._valid_until

    @property
    def planned_until(self) -> float:
        return self._planned.end if self._planned else -math.inf

    @property
    def next_change(self) -> float:
        return self._table.next_change

    def advance(self, now: float) -> list[int]:
        """Apply the changes that are due, and return their destinations."""
        return self._table.advance(now)

    def destinations_through(self, via: FirstHop) -> list[int]:
        return [destination for destination, hop in self._table.current.items() if hop == via]

    def differences(self, other: object) -> set[int] | None:
        """Return the destinations whose first hop differs in another schedule, or None if all may differ."""
        if not isinstance(other, RouteSchedule):
            return None
        return {destination for destination, _ in self._table.current.items() ^ other._table.current.items()}

    def plan(self, since: float, until: float) -> Iterator[None]:
        """Schedule the changes of every snapshot up to the one at `until`, yielding between SPF runs.

        Planning continues where it ended, but no earlier than the snapshot at `since`.
        """
        timers, guard_s, spf = self._ospf.timers, self._ospf.margins.guard_s, self._spf
        while True:
            interval = spf.at(max(self.planned_until, since))
            changed = spf.changed(self._planned, interval)
            if changed is None:
                spf.forget_before(timers.now - 2 * guard_s)
                steps, only = spf.new_steps(self._planned, interval, self._table.changing)
            else:
                steps, only = spf.steps(interval, changed) if changed else {}, changed
            if self._table.plan(interval.start, interval.within_s, steps, only):
                self.updates.append(interval.start)
            self._planned = interval
            if interval.end > until:
                return
            if changed is None:
                yield

    def costs_us(self) -> dict[int, int]:
        """Calculate the metric of the current path to each destination, without the penalties of marginal links."""
        paths = self._spf.best_paths(self._spf.at(self._ospf.timers.now))
        return {destination: path.delay_us for destination, path in paths.items()}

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
