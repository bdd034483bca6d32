"""The graph that kernel routes follow at each time.

Snapshots and their integer metrics are a pure function of the schedules, so routers with the same database
agree on them without talking. A link at its fringes is used between routers that no solid path joins;
otherwise a site's only link would be refused while it works.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass
from functools import lru_cache

from spaceospf.routing.components import components
from spaceospf.routing.next_hops import Graph
from spaceospf.routing.phases import ABOUT_TO_RISE, SETTING, Margins, Phase, Span, TwoWayLink, phases_of
from spaceospf.routing.spans import DEFAULT_POLICY, Policy, span_at

_LARGEST_PENALTY = 1 << 48  # Keeps sums within 64 bits.


@dataclass(frozen=True, slots=True)
class Snapshot:
    """In force over `[start, end)`. Every router must have moved to it `within_s` of its start.

    If the graph has links of last resort, a metric is the delay plus a multiple of `penalty_unit`.
    """

    start: float
    end: float
    graph: Graph
    within_s: float
    penalty_unit: int = 0


_Groups = tuple[int, int]
"""Two groups of routers, each of which solid links hold together."""


def snapshot_at(
    links: tuple[TwoWayLink, ...], margins: Margins, time: float, policy: Policy = DEFAULT_POLICY
) -> Snapshot:
    return _interval(links, margins, span_at(links, margins, policy, time), policy).at(time)


# The routers of a simulation all ask the same questions, one after another.
@lru_cache(maxsize=12)
def _interval(links: tuple[TwoWayLink, ...], margins: Margins, span: Span, policy: Policy) -> "_Interval":
    return _Interval(links, margins, span, policy)


class _Interval:
    """The snapshots between two samplings of the metrics."""

    def __init__(self, links: tuple[TwoWayLink, ...], margins: Margins, span: Span, policy: Policy) -> None:
        self._guard_s, self._policy, (first, last) = margins.guard_s, policy, span[:2]
        phases = [phase for link in links for phase in phases_of(link, margins, span)]
        self._solid = [phase for phase in phases if not phase.penalty]
        self._fringe = [phase for phase in phases if phase.penalty]
        self._boundaries, self._solid_boundaries = (
            [first, *sorted({edge for phase in some for edge in phase[:2] if first < edge < last}), last]
            for some in (phases, self._solid)
        )
        self._snapshots: dict[int, Snapshot] = {}
        self._cores: dict[int, tuple[Graph, dict[int, int]]] = {}

    def at(self, time: float) -> Snapshot:
        index = bisect_right(self._boundaries, time)
        if index not in self._snapshots:
            self._snapshots[index] = self._build(self._boundaries[index - 1], self._boundaries[index])
        return self._snapshots[index]

    def _core(self, time: float) -> tuple[Graph, dict[int, int]]:
        """The solid links, and the group of routers that they put each router in."""
        index = bisect_right(self._solid_boundaries, time)
        if index not in self._cores:
            solid = [(phase.edge, phase.end) for phase in self._solid if phase.start <= time < phase.end]
            graph = self._policy.graph(solid, self._solid_boundaries[max(0, index - 1)])
            self._cores[index] = graph, components(edge[:2] for edge in graph)
        return self._cores[index]

    def _bridges(self, time: float) -> list[Phase]:
        """The links at their fringes that join what solid links do not."""
        group = self._core(time)[1]
        best: dict[_Groups, Phase] = {}
        for phase in sorted(
            (phase for phase in self._fringe if phase.start <= time < phase.end), key=_preference
        ):
            a, b = _groups(phase, group)
            if a != b:
                best.setdefault((a, b), phase)

        # A link that has yet to rise is wanted only where no path will be up sooner, or as soon and for longer.
        turns = {
            groups: _preference(phase) for groups, phase in best.items() if phase.penalty == ABOUT_TO_RISE
        }
        wanted = [groups for groups in best if groups not in turns]
        for turn in sorted(set(turns.values())):
            joined = components(wanted)
            wanted += [groups for groups in turns if turns[groups] == turn and not _joins(joined, groups)]
        return [best[groups] for groups in wanted]

    def _build(self, start: float, end: float) -> Snapshot:
        graph, bridges = self._core(start)[0], self._bridges(start)
        unit = 0
        if bridges:
            unit = 1 + sum(edge[2] + edge[3] for edge in (*graph, *(bridge.edge for bridge in bridges)))
            extras = ((bridge.edge, min(bridge.penalty * unit, _LARGEST_PENALTY)) for bridge in bridges)
            graph += tuple((a, b, forth + extra, back + extra) for (a, b, forth, back), extra in extras)
        return Snapshot(start, end, graph, min(self._guard_s, self._deadline(start, bridges) - start), unit)

    def _deadline(self, start: float, bridges: list[Phase]) -> float:
        """Traffic that has just been given a way off a setting link must take it in the time that is left."""
        before, group = self._bridges(start - 1e-4), self._core(start)[1]
        deadline = math.inf
        for setting in (phase for phase in before if phase.penalty == SETTING and before != bridges):
            others = [phase for phase in bridges if phase is not setting]
            # The way off may be up now, or rise within the guard time.
            for ready in sorted({start, *(phase.rise for phase in others if phase.rise > start)}):
                joined = components(_groups(phase, group) for phase in others if phase.rise <= ready)
                if _joins(joined, _groups(setting, group)):
                    deadline = min(deadline, max(ready, setting.end))
                    break
        return deadline


def _preference(phase: Phase) -> tuple[int, float, bool]:
    """The furthest settled, or else the last to set, or else the first to rise."""
    return phase.penalty, -phase.end if phase.penalty == SETTING else phase.rise, phase.is_brief


def _groups(phase: Phase, group: dict[int, int]) -> _Groups:
    a, b = (group.get(router, router) for router in phase.edge[:2])
    return min(a, b), max(a, b)


def _joins(joined: dict[int, int], groups: _Groups) -> bool:
    return joined.get(groups[0], groups[0]) == joined.get(groups[1], groups[1])
