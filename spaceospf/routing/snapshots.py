"""The graph that kernel routes follow at each time.

Snapshots and their integer metrics are a pure function of the schedules, so routers with the same database
agree on them without talking. A link is solid from a settling time after it rises to a guard time before it
sets. At its fringes it is a last resort, used only between routers that no solid path joins; otherwise a
site's only link would be refused while it works.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from spaceospf.model.schedule import Schedule, Window, overlap
from spaceospf.routing.components import components
from spaceospf.routing.next_hops import Edge, Graph

METRIC_INTERVAL_S = 60.0
"""Metrics are taken afresh at each multiple of this, and stay put in between."""

# What a link costs beyond its delay, in multiples of all delays together.
_SOLID, _SETTLING, _SETTING, _ABOUT_TO_RISE = 0, 1, 16, 256

# Limits that keep sums within 64 bits.
_LARGEST_METRIC = 1 << 40
_LARGEST_PENALTY = 1 << 48


@dataclass(frozen=True, slots=True)
class Margins:
    guard_s: float
    settle_s: float

    @property
    def grain_s(self) -> float:
        """Links settle at multiples of this, so that those that come up together make one snapshot."""
        return self.settle_s / 4


@dataclass(frozen=True, slots=True, eq=False)
class TwoWayLink:
    """A link as both ends advertise it. It is up when both say so."""

    a: int
    b: int
    a_to_b: Schedule
    b_to_a: Schedule
    windows: tuple[Window, ...]

    @classmethod
    def of(cls, a: int, b: int, a_to_b: Schedule, b_to_a: Schedule) -> "TwoWayLink":
        same = a_to_b.windows == b_to_a.windows
        return cls(a, b, a_to_b, b_to_a, a_to_b.windows if same else overlap(a_to_b.windows, b_to_a.windows))


@dataclass(frozen=True, slots=True)
class Snapshot:
    """In force over `[start, end)`. Every router must have moved to it `within_s` of its start."""

    start: float
    end: float
    graph: Graph
    within_s: float


class _Phase(NamedTuple):
    start: float
    end: float
    penalty: int
    edge: Edge


def snapshot_at(links: tuple[TwoWayLink, ...], margins: Margins, time: float) -> Snapshot:
    return _interval(links, margins, int(time // METRIC_INTERVAL_S)).at(time)


# The routers of a simulation all ask the same questions, one after another.
@lru_cache(maxsize=3)
def _interval(links: tuple[TwoWayLink, ...], margins: Margins, number: int) -> "_Interval":
    return _Interval(links, margins, number * METRIC_INTERVAL_S, (number + 1) * METRIC_INTERVAL_S)


class _Interval:
    """The snapshots between two samplings of the metrics."""

    def __init__(self, links: tuple[TwoWayLink, ...], margins: Margins, first: float, last: float) -> None:
        self._guard_s = margins.guard_s
        self._phases = [phase for link in links for phase in _phases(link, margins, first, last)]
        edges = {edge for phase in self._phases for edge in phase[:2] if first < edge < last}
        self._boundaries = [first, *sorted(edges), last]
        self._snapshots: dict[int, Snapshot] = {}

    def at(self, time: float) -> Snapshot:
        index = bisect_right(self._boundaries, time)
        if index not in self._snapshots:
            self._snapshots[index] = self._build(self._boundaries[index - 1], self._boundaries[index])
        return self._snapshots[index]

    def _build(self, start: float, end: float) -> Snapshot:
        current = [phase for phase in self._phases if phase.start <= start < phase.end]
        graph = [phase.edge for phase in current if not phase.penalty]
        fringe = [phase for phase in current if phase.penalty]
        group = components(edge[:2] for edge in graph) if fringe else {}
        needed = [p for p in fringe if group.get(p.edge[0], p.edge[0]) != group.get(p.edge[1], p.edge[1])]

        unit = 1 + sum(sum(edge[2:]) for edge in graph + [phase.edge for phase in needed]) if needed else 0
        for _, _, penalty, (a, b, a_to_b, b_to_a) in needed:
            extra = min(penalty * unit, _LARGEST_PENALTY)
            graph.append((a, b, a_to_b + extra, b_to_a + extra))
        # A handover with less overlap than the guard has to be hurried.
        deadlines = [phase.end - start for phase in needed if phase.penalty >= _SETTING]
        return Snapshot(start, end, tuple(graph), min([self._guard_s, *deadlines]))


def _phases(link: TwoWayLink, margins: Margins, first: float, last: float) -> Iterator[_Phase]:
    previous_end = -math.inf
    for rise, fall in link.windows:
        if rise - margins.guard_s >= last:
            return
        if fall > first:
            # Sampled ahead, because a renewed SR-LSA no longer holds the past.
            sampled = max(rise, min(last, fall - 1e-3))
            forth, back = link.a_to_b.delay_at(sampled), link.b_to_a.delay_at(sampled)
            edge = (link.a, link.b, _metric(forth), _metric(back))
            setting = max(rise, fall - margins.guard_s - max(forth, back))
            settled = math.ceil((rise + margins.settle_s + forth + back) / margins.grain_s) * margins.grain_s
            for start, end, penalty in (
                (max(previous_end, rise - margins.guard_s), rise, _ABOUT_TO_RISE),
                (rise, min(settled, setting), _SETTLING),
                (settled, setting, _SOLID),
                (setting, fall, _SETTING),
            ):
                if start < end and start < last and end > first:
                    yield _Phase(start, end, penalty, edge)
        previous_end = fall


def _metric(delay_s: float) -> int:
    """Microseconds."""
    return min(round(delay_s * 1e6), _LARGEST_METRIC)
