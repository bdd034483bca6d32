"""The graph that kernel routes follow at each time.

Snapshots and their integer metrics are a pure function of the schedules, so routers with the same database
agree on them without talking. A link at its fringes is used between routers that no solid path joins;
otherwise a site's only link would be refused while it works.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass
from itertools import groupby, zip_longest

from spaceospf.model.cache import ResultCache
from spaceospf.model.schedule import NEVER, Schedule, overlap
from spaceospf.routing.snapshot.components import components
from spaceospf.routing.snapshot.link_phases import (
    ABOUT_TO_RISE,
    DRAINING,
    Margins,
    Phase,
    Span,
    TwoWayLink,
    phases_of,
)
from spaceospf.routing.snapshot.llar import LASTING_S
from spaceospf.routing.snapshot.sampling import DEFAULT_POLICY, FORESIGHT_S, SamplingIntervals, SnapshotPolicy
from spaceospf.routing.snapshot.spf import Graph

_LARGEST_PENALTY = 1 << 48  # Keeps sums within 64 bits.
_MAX_EDGES_KEPT = 50_000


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


class SnapshotSequence:
    """The snapshots of one area's links."""

    def __init__(
        self, links: tuple[TwoWayLink, ...], margins: Margins, policy: SnapshotPolicy = DEFAULT_POLICY
    ) -> None:
        self._links, self._margins, self._policy = links, margins, policy
        self._spans = SamplingIntervals(links, margins, policy)
        self._intervals: dict[Span, _Interval] = {}

    @classmethod
    def of(
        cls, links: tuple[TwoWayLink, ...], margins: Margins, policy: SnapshotPolicy, cache: ResultCache
    ) -> "SnapshotSequence":
        """One that is in use already, if any: most news leaves most areas alone, and simulated routers think alike."""
        in_use = cache.table("snapshot sequences")
        found: SnapshotSequence | None
        if (found := in_use.get(key := (links, margins, policy))) is None:
            found = in_use[key] = cls(links, margins, policy)
        return found

    def at(self, time: float) -> Snapshot:
        span = self._spans.at(time)
        if span not in self._intervals:
            if len(self._intervals) * len(self._links) > _MAX_EDGES_KEPT:
                del self._intervals[max(self._intervals)]
            self._intervals[span] = _Interval(self._links, self._margins, span, self._policy)
        return self._intervals[span].at(time)

    def forget_before(self, time: float) -> None:
        for span in [span for span in self._intervals if span.last < time]:
            del self._intervals[span]


class _Interval:
    """The snapshots between two samplings of the metrics."""

    def __init__(
        self, links: tuple[TwoWayLink, ...], margins: Margins, span: Span, policy: SnapshotPolicy
    ) -> None:
        self._guard_s, self._policy, (first, last) = margins.guard_s, policy, span[:2]
        self._solid: list[Phase] = []
        changing: list[Phase] = []
        for link in links:
            if steady := link.steady(margins, span):
                self._solid.append(steady)
            elif not link.is_idle(span.first, span.last + margins.guard_s) and (
                phases := list(phases_of(link, margins, span))
            ):
                self._solid += [phase for phase in phases if not phase.penalty]
                changing += phases
        self._fringe = sorted([phase for phase in changing if phase.penalty], key=_preference)
        self._setting = [phase for phase in self._fringe if phase.penalty == DRAINING]
        self._boundaries, self._solid_boundaries = (
            [first, *sorted({edge for phase in some for edge in phase[:2] if first < edge < last}), last]
            for some in (changing, [phase for phase in changing if not phase.penalty])
        )
        self._snapshots: dict[int, Snapshot] = {}
        self._cores: dict[int, Graph] = {}
        self._found: dict[int, dict[_Groups, Phase]] = {}
        self._groups: dict[int, dict[int, int]] = {}

    def at(self, time: float) -> Snapshot:
        index = bisect_right(self._boundaries, time)
        if index not in self._snapshots:
            self._snapshots[index] = self._build(self._boundaries[index - 1], self._boundaries[index])
        return self._snapshots[index]

    def _core(self, time: float) -> Graph:
        """The solid links."""
        index = bisect_right(self._solid_boundaries, time)
        if index not in self._cores:
            solid = [(edge, end) for start, end, _, _, _, edge in self._solid if start <= time < end]
            self._cores[index] = self._policy.graph(solid, self._solid_boundaries[max(0, index - 1)])
        return self._cores[index]

    def _group(self, time: float) -> dict[int, int]:
        """The group of routers that solid links put each router in."""
        index = bisect_right(self._solid_boundaries, time)
        if index not in self._groups:
            solid = [edge[:2] for start, end, _, _, _, edge in self._solid if start <= time < end]
            self._groups[index] = components(solid)
        return self._groups[index]

    def _bridges(self, time: float) -> dict[_Groups, Phase]:
        """The links at their fringes that join what solid links do not."""
        index = bisect_right(self._boundaries, time)
        if index not in self._found:
            fringe = [phase for phase in self._fringe if phase.start <= time < phase.end]
            self._found[index] = _best_bridges(fringe, self._group(time)) if fringe else {}
        return self._found[index]

    def _build(self, start: float, end: float) -> Snapshot:
        graph, bridges = self._core(start), self._bridges(start).values()
        unit = 0
        if bridges:
            edges = [*graph, *[bridge.edge for bridge in bridges]]
            unit = 1 + sum([forth + back for _, _, forth, back in edges])
            extras = [(bridge.edge, min(bridge.penalty * unit, _LARGEST_PENALTY)) for bridge in bridges]
            graph += tuple([(a, b, forth + extra, back + extra) for (a, b, forth, back), extra in extras])
        return Snapshot(start, end, graph, min(self._guard_s, self._deadline(start) - start), unit)

    def _deadline(self, start: float) -> float:
        """Traffic that has just been given a way off a setting link must take it in the time that is left."""
        just_before, deadline = start - 1e-4, math.inf
        if not any(p.start <= just_before < p.end for p in self._setting):
            return deadline
        before, bridges = list(self._bridges(just_before).values()), self._bridges(start)
        settings = [phase for phase in before if phase.penalty == DRAINING]
        if not settings or before == list(bridges.values()):
            return deadline
        group = self._group(start)
        sound = components(
            [g for g, phase in bridges.items() if phase.rise <= start and phase.penalty != DRAINING]
        )
        for setting in settings:
            groups = _groups(setting, group)
            if _joins(sound, groups):
                deadline = min(deadline, max(start, setting.end))
                continue
            # The way off may be up now, or rise within the guard time.
            others = [(phase.rise, g) for g, phase in bridges.items() if phase is not setting]
            for ready in sorted({start, *[rise for rise, _ in others if rise > start]}):
                if _joins(components([g for rise, g in others if rise <= ready]), groups):
                    deadline = min(deadline, max(ready, setting.end))
                    break
        return deadline


def _best_bridges(fringe: list[Phase], group: dict[int, int]) -> dict[_Groups, Phase]:
    """From phases in order of preference."""
    best: dict[_Groups, Phase] = {}
    for phase in fringe:
        if (groups := _groups(phase, group))[0] != groups[1] and groups not in best:
            best[groups] = phase
    # A link that has yet to rise is wanted only where no path will be up sooner, or as soon and for longer.
    wanted = {groups: phase for groups, phase in best.items() if phase.penalty != ABOUT_TO_RISE}
    rising = (item for item in best.items() if item[1].penalty == ABOUT_TO_RISE)
    joined = None
    for _, turn in groupby(rising, key=lambda item: _preference(item[1])):
        joined = components(wanted) if joined is None else joined
        if more := {groups: phase for groups, phase in turn if not _joins(joined, groups)}:
            wanted, joined = wanted | more, None
    return wanted


def _preference(phase: Phase) -> tuple[int, float, bool]:
    """The furthest settled, or else the last to set, or else the first to rise."""
    return phase.penalty, -phase.end if phase.penalty == DRAINING else phase.rise, phase.is_brief


def _groups(phase: Phase, group: dict[int, int]) -> _Groups:
    a, b = phase.edge[:2]
    a, b = group.get(a, a), group.get(b, b)
    return (a, b) if a < b else (b, a)


def _joins(joined: dict[int, int], groups: _Groups) -> bool:
    return joined.get(groups[0], groups[0]) == joined.get(groups[1], groups[1])


def same_until(
    old: tuple[TwoWayLink, ...],
    new: tuple[TwoWayLink, ...],
    now: float,
    margins: Margins,
    policy: SnapshotPolicy,
) -> float:
    """Up to when both give the same snapshots, from a guard time before `now` on."""
    gone, come = (
        {(link.a, link.b): link for link in set(one) - set(other)} for one, other in ((old, new), (new, old))
    )
    since, until = now - policy.memory_s - margins.guard_s, math.inf
    for pair in gone.keys() | come.keys():
        one, other = (some.get(pair) or TwoWayLink.of(*pair, NEVER, NEVER) for some in (gone, come))
        # A long link settles a round trip after its rise, and is left a light time before its set.
        if any(
            way.delay_at(now) > margins.guard_s for link in (one, other) for way in (link.a_to_b, link.b_to_a)
        ):
            return -math.inf
        lately = [(since - margins.settle_s, now)]
        if overlap(one.windows, lately) != overlap(other.windows, lately):
            return -math.inf
        time = min(_parting(one.a_to_b, other.a_to_b, since), _parting(one.b_to_a, other.b_to_a, since))
        # LLAR tells a link by when it will end.
        is_up = policy.metric == "llar" and any(a < time <= b for a, b in (*one.windows, *other.windows))
        until = min(until, time - LASTING_S * is_up - FORESIGHT_S - 3 * margins.guard_s)
    return until


def _parting(one: Schedule, other: Schedule, since: float) -> float:
    """When two schedules first differ."""
    if one is other:
        return math.inf
    later = (
        [(max(a, since), b, delay) for a, b, delay, _ in each.segments if b > since] for each in (one, other)
    )
    for ours, theirs in zip_longest(*later, fillvalue=(math.inf, math.inf, 0.0)):
        if ours != theirs:
            is_cut_short = (ours[0], ours[2]) == (theirs[0], theirs[2])
            return min(ours[is_cut_short], theirs[is_cut_short])
    return math.inf
