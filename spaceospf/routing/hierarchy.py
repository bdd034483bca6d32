"""The way to each router through several areas, from their links and the summaries of border routers.

A destination may be known in several layers: as a member of an area, from a summary of what lies below an
area, or from a summary of what lies outside it. Layers have one order, the same for all routers, and a border
router builds a summary only from layers that are better than the one it feeds. Every hop therefore leads to a
better layer, or to a shorter way in the same one, and no packet can come back.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from operator import attrgetter
from typing import NamedTuple

from spaceospf.model.areas import levels
from spaceospf.routing.next_hops import Algorithm, next_hops
from spaceospf.routing.phases import Margins, TwoWayLink
from spaceospf.routing.snapshots import Snapshot, snapshot_at
from spaceospf.routing.spans import DEFAULT_POLICY, Policy


class Source(IntEnum):
    MEMBER = 0
    BELOW = 1
    OUTSIDE = 2


class Layer(NamedTuple):
    """Less is better: members and what is below them from the deepest area up, then the outside from the top down."""

    source: Source
    order: int
    area: int

    @classmethod
    def of(cls, source: Source, area: int) -> "Layer":
        depth = len(levels(area))
        return cls(source, depth if source is Source.OUTSIDE else -depth, area)


class Reach(NamedTuple):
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
    reaches: tuple[Reach, ...]


class AreaMap(NamedTuple):
    area: int
    links: tuple[TwoWayLink, ...]
    summaries: tuple[Summary, ...] = ()


class Way(NamedTuple):
    """Less is better. The first hop is to `neighbor`, in the layer's area."""

    penalty: int
    layer: Layer
    delay_us: int
    hops: int
    neighbor: int
    destination: int


@dataclass(frozen=True, slots=True)
class Stage:
    """A time over which no area's snapshot and no summary changes. Equal `signature`s give equal ways."""

    start: float
    end: float
    within_s: float
    snapshots: tuple[Snapshot, ...]
    signature: object


class Outlook:
    """One router's view of its areas, over time."""

    def __init__(
        self,
        maps: Sequence[AreaMap],
        router: int,
        margins: Margins,
        algorithm: Algorithm,
        policy: Policy = DEFAULT_POLICY,
    ) -> None:
        self._policy = policy
        self._maps, self._router, self._margins, self._algorithm = maps, router, margins, algorithm
        edges = {
            edge
            for each in maps
            for summary in each.summaries
            for reach in summary.reaches
            for edge in reach[:2]
        }
        self._edges = [-math.inf, *sorted(edges), math.inf]

    def at(self, time: float) -> Stage:
        snapshots = tuple(snapshot_at(each.links, self._margins, time, self._policy) for each in self._maps)
        index = bisect_right(self._edges, time)
        start = max(self._edges[index - 1], *(snapshot.start for snapshot in snapshots))
        end = min(self._edges[index], *(snapshot.end for snapshot in snapshots))
        within_s = min([self._margins.guard_s, *(s.within_s for s in snapshots if s.start == start)])
        return Stage(start, end, within_s, snapshots, (index, within_s, [s.graph for s in snapshots]))

    def steps(self, stage: Stage) -> dict[int, tuple[tuple[int, int], int]]:
        """For each destination, the area and neighbour of the best way's first hop, and its hop count."""
        (first, *others), graph = self._maps, stage.snapshots[0].graph
        if not others and not first.summaries:
            found = next_hops(graph, self._router, self._algorithm)
            return {goal: ((first.area, neighbor), hops) for goal, (neighbor, hops, _) in found.items()}
        return {
            goal: ((way.layer.area, way.neighbor), way.hops)
            for goal, way in best_ways(self.ways(stage)).items()
        }

    def ways(self, stage: Stage) -> list[Way]:
        """Every way to every destination."""
        ways: list[Way] = []
        for each, snapshot in zip(self._maps, stage.snapshots, strict=True):
            layers = [Layer.of(source, each.area) for source in Source]
            unit = snapshot.penalty_unit or 1 << 62
            inside = {
                router: Way(metric // unit, layers[0], metric % unit, hops, neighbor, router)
                for router, (neighbor, hops, metric) in next_hops(
                    snapshot.graph, self._router, self._algorithm
                ).items()
            }
            ways += inside.values()
            for border, destination, reaches in each.summaries:
                index = bisect_right(reaches, stage.start, key=attrgetter("end"))
                if (
                    border in inside
                    and index < len(reaches)
                    and (reach := reaches[index]).start <= stage.start
                ):
                    penalty, _, delay_us, hops, neighbor, _ = inside[border]
                    onward = (delay_us + round(reach.delay_s * 1e6), hops + reach.hops, neighbor, destination)
                    ways.append(Way(penalty + reach.penalty, layers[reach.source], *onward))
        return ways


def best_ways(ways: Iterable[Way]) -> dict[int, Way]:
    best: dict[int, Way] = {}
    for way in ways:
        if way.destination not in best or way < best[way.destination]:
            best[way.destination] = way
    return best
