"""The best path to each router through several areas (after RFC 2328 16.2).

A destination may be known as a member of an area, from a summary of what is below an area, or from a summary
of what is outside an area. Each of these has a `Preference`, and all routers order preferences in the same
way. An area border router (ABR) builds a summary only from paths with a better preference than that of the
summary. Each hop therefore leads to a better preference, or to a shorter path with the same one, so a packet
cannot loop.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from enum import IntEnum
from functools import lru_cache
from operator import itemgetter
from typing import NamedTuple

from spaceospf.model.areas import levels
from spaceospf.model.cache import ResultCache
from spaceospf.routing.snapshot.link_phases import Margins, TwoWayLink
from spaceospf.routing.snapshot.sampling import DEFAULT_POLICY, SnapshotPolicy
from spaceospf.routing.snapshot.sequence import Snapshot, SnapshotSequence
from spaceospf.routing.snapshot.spf import (
    ALL_TRANSIT,
    Algorithm,
    Graph,
    NonTransit,
    ShortestPaths,
    SourceSteps,
    Step,
)
from spaceospf.routing.snapshot.summary_times import SummaryTimes


class Source(IntEnum):
    """How a destination is known in an area: as a member, or from a summary of what is below or outside it."""

    MEMBER = 0
    BELOW = 1
    OUTSIDE = 2


class Preference(NamedTuple):
    """The rank of the source of a path. Lower is better.

    Members come first and then summaries from below, both from the deepest area upward. Summaries from
    outside come last, from the top area downward.
    """

    source: Source
    order: int
    area: int

    @staticmethod
    @lru_cache(maxsize=1024)
    def of(source: Source, area: int) -> "Preference":
        depth = len(levels(area))
        return Preference(source, depth if source is Source.OUTSIDE else -depth, area)


class SummaryInterval(NamedTuple):
    """An ABR's path to a destination during `[start, end)`. `penalty` is the sum for its marginal links."""

    start: float
    end: float
    delay_s: float
    hops: int
    penalty: int
    source: Source


class Summary(NamedTuple):
    abr: int
    destination: int
    intervals: tuple[SummaryInterval, ...]


class AreaMap(NamedTuple):
    area: int
    links: tuple[TwoWayLink, ...]
    summaries: tuple[Summary, ...] = ()
    non_transit: NonTransit = ALL_TRANSIT


class Path(NamedTuple):
    """A path to a destination. Lower is better.

    The first hop is `neighbor`, in the area of the `preference`. The path leaves that area at the router
    `exit`.
    """

    penalty: int
    preference: Preference
    delay_us: int
    hops: int
    neighbor: int
    destination: int
    exit: int


class Interval(NamedTuple):
    """A time during which no snapshot and no summary changes."""

    start: float
    end: float
    within_s: float
    snapshots: tuple[Snapshot, ...]


FirstHop = tuple[int, int]
"""An area ID, and the router ID of a neighbor in that area."""

_END = itemgetter(1)
_make = tuple.__new__  # It makes a named tuple in half the time that the class takes.


class InterAreaSpf:
    """Calculates one router's paths through all of its areas, at any time.

    `ranges` maps each member of those areas that an address range also covers to the destination ID of that
    range.
    """

    def __init__(
        self,
        maps: Sequence[AreaMap],
        router: int,
        margins: Margins,
        algorithm: Algorithm,
        policy: SnapshotPolicy = DEFAULT_POLICY,
        ranges: Mapping[int, int] | None = None,
        cache: ResultCache | None = None,
    ) -> None:
        self.cache = cache or ResultCache()
        self.areas, self._ranges = [each.area for each in maps], ranges or {}
        self.router, self._margins, self.algorithm = router, margins, algorithm
        self._sequences = [
            SnapshotSequence.of(each.links, margins, policy, self.cache, each.non_transit) for each in maps
        ]
        self._preferences = [[Preference.of(source, each.area) for source in Source] for each in maps]
        self._snapshots = [Snapshot(0.0, 0.0, (), 0.0)] * len(maps)
        self._trees: list[tuple[Graph, Mapping[int, Step]]] = [((), {})] * len(maps)
        self._summaries: dict[int, list[tuple[int, int, tuple[SummaryInterval, ...]]]] = defaultdict(list)
        for index, each in enumerate(maps):
            for abr, destination, intervals in each.summaries:
                self._summaries[destination].append((index, abr, intervals))
        self._range_ids = set(self._ranges.values())
        self._exits = [*{summary.abr for each in maps for summary in each.summaries}, *self._summaries]
        """The routers whose shortest paths the paths to the destinations of summaries depend on."""
        self._last_summarized: tuple[list[object], float, dict[int, tuple[FirstHop, int]]] = ([], 0.0, {})
        self._summary_times = SummaryTimes([summary[1:] for each in maps for summary in each.summaries])

    def at(self, time: float) -> Interval:
        (start, end), snapshots = self._summary_times.around(time), self._snapshots
        for number, snapshot in enumerate(snapshots):
            if not snapshot.start <= time < snapshot.end:
                snapshot = snapshots[number] = self._sequences[number].at(time)
            if snapshot.start > start:
                start = snapshot.start
            if snapshot.end < end:
                end = snapshot.end
        within_s = self._margins.guard_s
        for snapshot in snapshots:
            if snapshot.start == start and snapshot.within_s < within_s:
                within_s = snapshot.within_s
        return _make(Interval, (start, end, within_s, tuple(snapshots)))

    def forget_before(self, time: float) -> None:
        for sequence in self._sequences:
            sequence.forget_before(time)

    def changed(self, before: Interval | None, after: Interval) -> set[int] | None:
        """Return the destinations whose paths may differ between two intervals, or None if all may differ."""
        if before is None or before.within_s != after.within_s:
            return None
        for old, new in zip(before.snapshots, after.snapshots, strict=True):
            if old is not new and old.graph != new.graph:
                return None
        return self._with_members(self._summary_times.changed(before.start, after.start))

    def steps(
        self, interval: Interval, only: Collection[int] | None = None
    ) -> dict[int, tuple[FirstHop, int]]:
        """Return the first hop and the hop count of the best path to each destination."""
        if len(self.areas) > 1 or only is not None:
            return _steps(self.best_paths(interval, only))
        area = self.areas[0]
        inside = {
            destination: ((area, step[0]), step[1]) for destination, step in self._tree(0, interval).items()
        }
        if self._summaries:
            inside.update(self._summarized_steps(interval))
        return inside

    def new_steps(
        self, before: Interval | None, after: Interval, also: Collection[int]
    ) -> tuple[dict[int, tuple[FirstHop, int]], set[int] | None]:
        """Return `steps(after)`, and the destinations that it is limited to, or None if it has them all.

        This fast path leaves out destinations whose first hop is the same `before`, unless they are in `also`.
        """
        if before and len(self.areas) == 1 and not self._ranges:
            old, new = self._tree(0, before), self._tree(0, after)
            if isinstance(new, SourceSteps) and (only := new.moved_since(old)) is not None:
                only.update(also)
                area = self.areas[0]
                steps = {each: ((area, step[0]), step[1]) for each in only if (step := new.get(each))}
                if self._summaries:
                    steps.update(self._summarized_steps(after))
                    only.update(self._summaries)
                return steps, only
        return self.steps(after), None

    def _summarized_steps(self, interval: Interval) -> dict[int, tuple[FirstHop, int]]:
        """Return the steps to the destinations of summaries, for a router that is in one area.

        Most snapshots leave the paths to the ABRs as they were, and the last result is then still valid.
        """
        tree, (before, since, steps) = self._tree(0, interval), self._last_summarized
        inputs: list[object] = [interval.snapshots[0].penalty_unit, *map(tree.get, self._exits)]
        if inputs != before or since > interval.start:
            steps = _steps(self.best_paths(interval, self._summaries))
        elif changed := self._with_members(self._summary_times.changed(since, interval.start)):
            steps = {destination: step for destination, step in steps.items() if destination not in changed}
            steps |= _steps(self.best_paths(interval, changed & self._summaries.keys()))
        self._last_summarized = inputs, interval.start, steps
        return steps

    def _with_members(self, destinations: set[int]) -> set[int]:
        """Add the members of the ranges that are among the destinations."""
        if destinations.isdisjoint(self._range_ids):
            return destinations
        return destinations.union(
            [each for each, range_id in self._ranges.items() if range_id in destinations]
        )

    def best_paths(self, interval: Interval, only: Collection[int] | None = None) -> dict[int, Path]:
        """Return the best path to each destination.

        The FIB prefers a member's own prefix to its range, even if that route uses a marginal link. If the
        path to the range is better, the member therefore gets that path.
        """
        best = best_paths(self.paths(interval, only))
        for member, path in best.items() if self._ranges else ():
            if path.penalty and member in self._ranges:
                via_range = (
                    each._replace(destination=member) for each in self.paths(interval, [self._ranges[member]])
                )
                best[member] = min([path, *via_range])
        return best

    def paths(self, interval: Interval, only: Collection[int] | None = None) -> list[Path]:
        """Return all paths to all destinations, or to those in `only`."""
        trees = [self._tree(index, interval) for index in range(len(self.areas))]
        units = [snapshot.penalty_unit or 1 << 62 for snapshot in interval.snapshots]
        paths, time = [], interval.start
        for tree, unit, preferences in zip(trees, units, self._preferences, strict=True):
            steps = tree.items() if only is None else [(n, step) for n in only if (step := tree.get(n))]
            for destination, (neighbor, hops, metric) in steps:
                path = metric // unit, preferences[0], metric % unit, hops, neighbor, destination, destination
                paths.append(_make(Path, path))
        for destination in self._summaries if only is None else self._summaries.keys() & only:
            for index, abr, intervals in self._summaries[destination]:
                position = bisect_right(intervals, time, key=_END)
                if (
                    position < len(intervals)
                    and intervals[position][0] <= time
                    and (step := trees[index].get(abr))
                ):
                    _, _, delay_s, hops, penalty, source = intervals[position]
                    own_penalty, delay_us = divmod(step[2], units[index])
                    preference, delay_us = self._preferences[index][source], delay_us + round(delay_s * 1e6)
                    path = (
                        own_penalty + penalty,
                        preference,
                        delay_us,
                        step[1] + hops,
                        step[0],
                        destination,
                        abr,
                    )
                    paths.append(_make(Path, path))
        return paths

    def _tree(self, index: int, interval: Interval) -> Mapping[int, Step]:
        snapshot = interval.snapshots[index]
        if self._trees[index][0] is not snapshot.graph:
            if (solver := snapshot.solvers.get(self.algorithm)) is None:
                solver = ShortestPaths.of(snapshot.graph, self.algorithm, self.cache, snapshot.non_transit)
                snapshot.solvers[self.algorithm] = solver
            self._trees[index] = snapshot.graph, solver.next_hops(self.router, self.cache)
        return self._trees[index][1]


def best_paths(paths: Iterable[Path]) -> dict[int, Path]:
    best: dict[int, Path] = {}
    for path in paths:
        if path.destination not in best or path < best[path.destination]:
            best[path.destination] = path
    return best


def _steps(paths: Mapping[int, Path]) -> dict[int, tuple[FirstHop, int]]:
    return {
        destination: ((path.preference.area, path.neighbor), path.hops) for destination, path in paths.items()
    }
