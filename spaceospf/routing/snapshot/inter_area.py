"""The way to each router through several areas, from their links and the summaries of border routers.

A destination may be known in several layers: as a member of an area, from a summary of what lies below an
area, or from a summary of what lies outside it. Layers have one order, the same for all routers, and a border
router builds a summary only from layers that are better than the one it feeds. Every hop therefore leads to a
better layer, or to a shorter way in the same one, and no packet can come back.
"""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from enum import IntEnum
from operator import itemgetter
from typing import NamedTuple

from spaceospf.model.areas import levels
from spaceospf.model.cache import ResultCache
from spaceospf.routing.snapshot.link_phases import Margins, TwoWayLink
from spaceospf.routing.snapshot.sampling import DEFAULT_POLICY, SnapshotPolicy
from spaceospf.routing.snapshot.sequence import Snapshot, SnapshotSequence
from spaceospf.routing.snapshot.spf import Algorithm, Graph, Step, next_hops


class Source(IntEnum):
    MEMBER = 0
    BELOW = 1
    OUTSIDE = 2


class Preference(NamedTuple):
    """Less is better: members and what is below them from the deepest area up, then the outside from the top down."""

    source: Source
    order: int
    area: int

    @classmethod
    def of(cls, source: Source, area: int) -> "Preference":
        depth = len(levels(area))
        return cls(source, depth if source is Source.OUTSIDE else -depth, area)


class SummaryInterval(NamedTuple):
    """A border router's way to a destination over `[start, end)`. `penalty` counts its links of last resort."""

    start: float
    end: float
    delay_s: float
    hops: int
    penalty: int
    source: Source


class Summary(NamedTuple):
    border: int
    destination: int
    intervals: tuple[SummaryInterval, ...]


class AreaMap(NamedTuple):
    area: int
    links: tuple[TwoWayLink, ...]
    summaries: tuple[Summary, ...] = ()


class Path(NamedTuple):
    """Less is better. The first hop is to `neighbor`, in the layer's area, and the way leaves that at `exit`."""

    penalty: int
    layer: Preference
    delay_us: int
    hops: int
    neighbor: int
    destination: int
    exit: int


class Interval(NamedTuple):
    """A time over which no area's snapshot and no summary changes. It follows so many `edges` of summaries."""

    start: float
    end: float
    within_s: float
    snapshots: tuple[Snapshot, ...]
    edges: int


FirstHop = tuple[int, int]
"""An area, and a neighbor in it."""

_START, _END = itemgetter(0), itemgetter(1)


class InterAreaSpf:
    """One router's view of its areas, over time.

    `ranges` has, for a member of one of them that a summary of a range also covers, that summary's destination.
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
        self._timelines = [SnapshotSequence.of(each.links, margins, policy, self.cache) for each in maps]
        self._layers = [[Preference.of(source, each.area) for source in Source] for each in maps]
        self._snapshots = [Snapshot(0.0, 0.0, (), 0.0)] * len(maps)
        self._trees: list[tuple[Graph, Mapping[int, Step]]] = [((), {})] * len(maps)
        self._summaries: dict[int, list[tuple[int, int, tuple[SummaryInterval, ...]]]] = defaultdict(list)
        self._changing: dict[int, set[float]] = defaultdict(set)
        for index, each in enumerate(maps):
            for border, destination, intervals in each.summaries:
                self._summaries[destination].append((index, border, intervals))
                self._changing[destination].update(map(_START, intervals), map(_END, intervals))
        self._edges = [-math.inf, *sorted(set[float]().union(*self._changing.values())), math.inf]

    def at(self, time: float) -> Interval:
        index, snapshots = bisect_right(self._edges, time), self._snapshots
        start, end = self._edges[index - 1 : index + 1]
        for number, snapshot in enumerate(snapshots):
            if not snapshot.start <= time < snapshot.end:
                snapshot = snapshots[number] = self._timelines[number].at(time)
            start, end = max(start, snapshot.start), min(end, snapshot.end)
        within_s = min([self._margins.guard_s, *(s.within_s for s in snapshots if s.start == start)])
        return Interval(start, end, within_s, tuple(snapshots), index)

    def forget_before(self, time: float) -> None:
        for timeline in self._timelines:
            timeline.forget_before(time)

    def changed(self, before: Interval | None, after: Interval) -> set[int] | None:
        """The destinations whose ways may differ from one stage to a later one. None stands for all."""
        if before is None or before.within_s != after.within_s:
            return None
        if any(old.graph != new.graph for old, new in zip(before.snapshots, after.snapshots, strict=True)):
            return None
        passed = self._edges[before.edges : after.edges]
        found = {goal for goal, edges in self._changing.items() if not edges.isdisjoint(passed)}
        return found.union([member for member, whole in self._ranges.items() if whole in found])

    def steps(self, stage: Interval, only: Collection[int] | None = None) -> dict[int, tuple[FirstHop, int]]:
        """For each destination, the best way's first hop and its hop count."""
        if len(self.areas) > 1 or only is not None:
            return _steps(self.best_ways(stage, only))
        area = self.areas[0]
        inside = {goal: ((area, step[0]), step[1]) for goal, step in self._tree(0, stage).items()}
        return inside | _steps(self.best_ways(stage, self._summaries)) if self._summaries else inside

    def best_ways(self, stage: Interval, only: Collection[int] | None = None) -> dict[int, Path]:
        """The kernel would take a member's own route, however doubtful, before a sound one to its range."""
        best = best_ways(self.ways(stage, only))
        for member, way in best.items() if self._ranges else ():
            if way.penalty and member in self._ranges:
                around = (w._replace(destination=member) for w in self.ways(stage, [self._ranges[member]]))
                best[member] = min([way, *around])
        return best

    def ways(self, stage: Interval, only: Collection[int] | None = None) -> list[Path]:
        """Every way to every destination, or to `only` some."""
        trees = [self._tree(index, stage) for index in range(len(self.areas))]
        units = [snapshot.penalty_unit or 1 << 62 for snapshot in stage.snapshots]
        ways, time = [], stage.start
        for tree, unit, layers in zip(trees, units, self._layers, strict=True):
            for goal in tree if only is None else tree.keys() & only:
                neighbor, hops, metric = tree[goal]
                ways.append(Path(metric // unit, layers[0], metric % unit, hops, neighbor, goal, goal))
        for goal in self._summaries if only is None else self._summaries.keys() & only:
            for index, border, intervals in self._summaries[goal]:
                place = bisect_right(intervals, time, key=_END)
                if (
                    place < len(intervals)
                    and intervals[place][0] <= time
                    and (step := trees[index].get(border))
                ):
                    _, _, delay_s, hops, penalty, source = intervals[place]
                    own_penalty, delay_us = divmod(step[2], units[index])
                    onward = (delay_us + round(delay_s * 1e6), step[1] + hops, step[0], goal, border)
                    ways.append(Path(own_penalty + penalty, self._layers[index][source], *onward))
        return ways

    def _tree(self, index: int, stage: Interval) -> Mapping[int, Step]:
        graph = stage.snapshots[index].graph
        if self._trees[index][0] is not graph:
            self._trees[index] = graph, next_hops(graph, self.router, self.algorithm, self.cache)
        return self._trees[index][1]


def best_ways(ways: Iterable[Path]) -> dict[int, Path]:
    best: dict[int, Path] = {}
    for way in ways:
        if way.destination not in best or way < best[way.destination]:
            best[way.destination] = way
    return best


def _steps(ways: Mapping[int, Path]) -> dict[int, tuple[FirstHop, int]]:
    return {goal: ((way.layer.area, way.neighbor), way.hops) for goal, way in ways.items()}
