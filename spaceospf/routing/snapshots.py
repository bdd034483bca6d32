"""The graph that kernel routes follow at each time.

Snapshots and their integer metrics are a pure function of the schedules, so routers with the same database
agree on them without talking. A link is solid from a settling time after it rises to a guard time before it
sets. At its fringes it is a last resort, used only between routers that no solid path joins; otherwise a
site's only link would be refused while it works.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from spaceospf.model.schedule import Schedule, Window, overlap
from spaceospf.routing.components import components
from spaceospf.routing.next_hops import Graph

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


@dataclass(frozen=True, slots=True)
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
    a: int
    b: int
    a_to_b_us: int
    b_to_a_us: int


class Snapshots:
    def __init__(self, links: Sequence[TwoWayLink], margins: Margins) -> None:
        self._links, self._margins = links, margins
        self._interval: int | None = None
        self._phases: list[_Phase] = []
        self._boundaries: list[float] = []

    def at(self, time: float) -> Snapshot:
        interval = int(time // METRIC_INTERVAL_S)
        if interval != self._interval:
            self._load(interval)
        index = bisect_right(self._boundaries, time)
        start, end = self._boundaries[index - 1], self._boundaries[index]

        current = [phase for phase in self._phases if phase.start <= time < phase.end]
        solid = [phase for phase in current if not phase.penalty]
        needed = _bridges(solid, [phase for phase in current if phase.penalty])
        graph = tuple(phase[3:] for phase in solid)
        if needed:
            unit = 1 + sum(phase.a_to_b_us + phase.b_to_a_us for phase in solid + needed)
            for _, _, penalty, a, b, a_to_b, b_to_a in needed:
                extra = min(penalty * unit, _LARGEST_PENALTY)
                graph += ((a, b, a_to_b + extra, b_to_a + extra),)
        # A handover with less overlap than the guard has to be hurried.
        deadlines = [phase.end - start for phase in needed if phase.penalty >= _SETTING]
        return Snapshot(start, end, graph, min([self._margins.guard_s, *deadlines]))

    def _load(self, interval: int) -> None:
        first, last = interval * METRIC_INTERVAL_S, (interval + 1) * METRIC_INTERVAL_S
        self._interval = interval
        self._phases = [phase for link in self._links for phase in self._phases_of(link, first, last)]
        edges = {edge for phase in self._phases for edge in phase[:2] if first < edge < last}
        self._boundaries = [first, *sorted(edges), last]

    def _phases_of(self, link: TwoWayLink, first: float, last: float) -> Iterator[_Phase]:
        guard_s, settle_s = self._margins.guard_s, self._margins.settle_s
        previous_end = -float("inf")
        for rise, fall in link.windows:
            if rise - guard_s >= last:
                return
            if fall > first:
                # Sampled ahead, because a renewed SR-LSA no longer holds the past.
                sampled = max(rise, min(last, fall - 1e-3))
                forth, back = link.a_to_b.delay_at(sampled), link.b_to_a.delay_at(sampled)
                setting = max(rise, fall - guard_s - max(forth, back))
                settled = min(setting, rise + settle_s + forth + back)
                for start, end, penalty in (
                    (max(previous_end, rise - guard_s), rise, _ABOUT_TO_RISE),
                    (rise, settled, _SETTLING),
                    (settled, setting, _SOLID),
                    (setting, fall, _SETTING),
                ):
                    if start < end and start < last and end > first:
                        yield _Phase(start, end, penalty, link.a, link.b, _metric(forth), _metric(back))
            previous_end = fall


def _metric(delay_s: float) -> int:
    return min(round(delay_s * 1e6), _LARGEST_METRIC)


def _bridges(solid: Iterable[_Phase], fringe: list[_Phase]) -> list[_Phase]:
    """Those of `fringe` whose ends no path of solid links joins."""
    if not fringe:
        return []
    group = components(phase[3:5] for phase in solid)
    return [phase for phase in fringe if group.get(phase.a, phase.a) != group.get(phase.b, phase.b)]
