"""The sequence of graphs that IP routes follow in one area.

Snapshots and their integer metrics depend only on the link schedules, so routers with the same LSDB agree on
them without exchanging messages. A marginal link is used only between routers that no stable path connects.
Without that exception, a ground station's only link would be rejected while it still works.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass, field
from itertools import groupby, product, zip_longest
from operator import itemgetter

from spaceospf.model.cache import ResultCache
from spaceospf.model.schedule import NEVER, Quality, Schedule, overlap
from spaceospf.routing.snapshot.components import Reachability
from spaceospf.routing.snapshot.link_phases import (
    COMING_UP,
    DRAINING,
    SETTLING,
    Margins,
    Phase,
    Span,
    TwoWayLink,
    phases_in,
)
from spaceospf.routing.snapshot.llar import LASTING_S
from spaceospf.routing.snapshot.sampling import DEFAULT_POLICY, FORESIGHT_S, SamplingIntervals, SnapshotPolicy
from spaceospf.routing.snapshot.spf import ALL_TRANSIT, Algorithm, Graph, NonTransit, ShortestPaths

_MAX_PENALTY = 1 << 48  # This keeps sums of metrics within 64 bits.
_MAX_CACHED_EDGES = 50_000


@dataclass(frozen=True, slots=True)
class Snapshot:
    """The graph that applies during `[start, end)`. Every router must move to it `within_s` of its start.

    If the graph has marginal links, each metric is the delay plus a multiple of `penalty_unit`.
    """

    start: float
    end: float
    graph: Graph
    within_s: float
    penalty_unit: int = 0
    non_transit: NonTransit = ALL_TRANSIT
    solvers: dict[Algorithm, ShortestPaths] = field(default_factory=dict, compare=False, repr=False)
    """Keeps the results of SPF on the graph for as long as the snapshot is in use."""


_ComponentPair = tuple[int, int]
"""Two components of the graph of stable links. Each non-transit router is a component by itself."""


class SnapshotSequence:
    """Calculates the snapshots of one area's links on demand, and caches them."""

    def __init__(
        self,
        links: tuple[TwoWayLink, ...],
        margins: Margins,
        policy: SnapshotPolicy = DEFAULT_POLICY,
        non_transit: NonTransit = ALL_TRANSIT,
        cache: ResultCache | None = None,
    ) -> None:
        self._in_use = (cache or ResultCache()).table(_IntervalSnapshots)
        self._links, self._margins, self._policy, self._non_transit = links, margins, policy, non_transit
        self._sampling = SamplingIntervals(links, margins, policy, non_transit)
        self._intervals: dict[Span, _IntervalSnapshots] = {}

    @classmethod
    def of(
        cls,
        links: tuple[TwoWayLink, ...],
        margins: Margins,
        policy: SnapshotPolicy,
        cache: ResultCache,
        non_transit: NonTransit = ALL_TRANSIT,
    ) -> "SnapshotSequence":
        """Return the sequence for these links that is already in use, or else a new one.

        Most LSDB changes leave most areas unchanged, and routers that share a cache have the same links.
        """
        key = links, margins, policy, non_transit
        return cache.shared(cls, key, lambda: cls(*key, cache))

    def at(self, time: float) -> Snapshot:
        span = self._sampling.at(time)
        if span not in self._intervals:
            if len(self._intervals) * len(self._links) > _MAX_CACHED_EDGES:
                del self._intervals[max(self._intervals)]
            # Sequences for different states of the LSDB have most of their intervals in common.
            stable, changing = map(tuple, phases_in(self._links, self._margins, span))
            key = (stable, changing, self._margins, span, self._policy, self._non_transit)
            if (found := self._in_use.get(key)) is None:
                found = self._in_use[key] = _IntervalSnapshots(*key)
            self._intervals[span] = found
        return self._intervals[span].at(time)

    def forget_before(self, time: float) -> None:
        for span in [span for span in self._intervals if span.last < time]:
            del self._intervals[span]


class _IntervalSnapshots:
    """The snapshots of one sampling interval."""

    def __init__(
        self,
        stable: tuple[Phase, ...],
        changing: tuple[Phase, ...],
        margins: Margins,
        span: Span,
        policy: SnapshotPolicy,
        non_transit: NonTransit,
    ) -> None:
        self._guard_s, self._policy, (first, last) = margins.guard_s, policy, span[:2]
        self._non_transit, self._stable = non_transit, stable
        self._marginal = sorted([phase for phase in changing if phase.penalty], key=_preference)
        self._draining = [phase for phase in self._marginal if phase.penalty == DRAINING]
        self._boundaries, self._stable_boundaries = (
            [first, *sorted({edge for phase in subset for edge in phase[:2] if first < edge < last}), last]
            for subset in (changing, [phase for phase in changing if not phase.penalty])
        )
        self._snapshots: dict[int, Snapshot] = {}
        self._stable_graphs: dict[int, Graph] = {}
        self._cached_bridges: dict[int, dict[_ComponentPair, Phase]] = {}
        self._reachability: dict[int, Reachability] = {}

    def at(self, time: float) -> Snapshot:
        index = bisect_right(self._boundaries, time)
        if index not in self._snapshots:
            self._snapshots[index] = self._build(self._boundaries[index - 1], self._boundaries[index])
        return self._snapshots[index]

    def _stable_graph(self, time: float) -> Graph:
        """Return the graph of the stable links."""
        index = bisect_right(self._stable_boundaries, time)
        if index not in self._stable_graphs:
            stable = [(edge, end) for start, end, _, _, _, edge in self._stable if start <= time < end]
            self._stable_graphs[index] = self._policy.graph(
                stable, self._stable_boundaries[max(0, index - 1)], self._non_transit
            )
        return self._stable_graphs[index]

    def _reachability_at(self, time: float) -> Reachability:
        """Return which routers have a path over stable links."""
        index = bisect_right(self._stable_boundaries, time)
        if index not in self._reachability:
            stable = [edge[:2] for start, end, _, _, _, edge in self._stable if start <= time < end]
            self._reachability[index] = Reachability(stable, self._non_transit)
        return self._reachability[index]

    def _bridges(self, time: float) -> dict[_ComponentPair, Phase]:
        """Return the marginal links that connect different components of the stable graph."""
        index = bisect_right(self._boundaries, time)
        if index not in self._cached_bridges:
            marginal = [phase for phase in self._marginal if phase.start <= time < phase.end]
            self._cached_bridges[index] = (
                _best_bridges(marginal, self._reachability_at(time), self._non_transit) if marginal else {}
            )
        return self._cached_bridges[index]

    def _build(self, start: float, end: float) -> Snapshot:
        graph, bridges = self._stable_graph(start), self._bridges(start).values()
        unit = 0
        if bridges:
            edges = [*graph, *[bridge.edge for bridge in bridges]]
            unit = 1 + sum([forward + reverse for _, _, forward, reverse in edges])
            extras = [(bridge.edge, min(bridge.penalty * unit, _MAX_PENALTY)) for bridge in bridges]
            graph += tuple(
                [(a, b, forward + extra, reverse + extra) for (a, b, forward, reverse), extra in extras]
            )
        return Snapshot(
            start, end, graph, min(self._guard_s, self._deadline(start) - start), unit, self._non_transit
        )

    def _deadline(self, start: float) -> float:
        """Return when traffic must have left a draining link for which this snapshot has a new alternative."""
        just_before, deadline = start - 1e-4, math.inf
        if not any(p.start <= just_before < p.end for p in self._draining):
            return deadline
        before, bridges = list(self._bridges(just_before).values()), self._bridges(start)
        draining_bridges = [phase for phase in before if phase.penalty == DRAINING]
        if not draining_bridges or before == list(bridges.values()):
            return deadline
        stable, non_transit = self._reachability_at(start), self._non_transit
        dependent = [stable.component_pair(*ends) for ends in self._dependent_pairs(just_before)]

        def is_bypassed(pair: _ComponentPair, usable: list[_ComponentPair]) -> bool:
            """A way around the link that crosses a non-transit router helps only that router's own traffic."""
            links = [*stable.attachments, *usable]
            reachability = Reachability(links, non_transit)
            return reachability.has_path(*pair) or (
                any(reachability.has_path(*ends) for ends in dependent)
                and Reachability(links).has_path(*pair)
            )

        settling = [ends for ends, phase in bridges.items() if phase.penalty == SETTLING]
        for draining in draining_bridges:
            pair = stable.component_pair(*draining.edge[:2])
            if is_bypassed(pair, settling):
                deadline = min(deadline, max(start, draining.end))
                continue
            # The alternative path may be up now, or may come up within the guard time.
            others = [(phase.up_at, ends) for ends, phase in bridges.items() if phase is not draining]
            for ready in sorted({start, *[up_at for up_at, _ in others if up_at > start]}):
                if is_bypassed(pair, [ends for up_at, ends in others if up_at <= ready]):
                    deadline = min(deadline, max(ready, draining.end))
                    break
        return deadline

    def _dependent_pairs(self, time: float) -> list[_ComponentPair]:
        """Pair each non-transit router with the components that it reaches only over a draining link."""
        if not self._non_transit:
            return []
        bridges, attachments = self._bridges(time), self._reachability_at(time).attachments
        lasting = [*attachments, *(ends for ends, phase in bridges.items() if phase.penalty == SETTLING)]
        up = [*lasting, *(ends for ends, phase in bridges.items() if phase.penalty == DRAINING)]
        with_draining, without = (Reachability(links, self._non_transit) for links in (up, lasting))
        ends = set[int]().union(*up)
        pairs = product(ends & self._non_transit, ends)
        return [pair for pair in pairs if with_draining.has_path(*pair) and not without.has_path(*pair)]


def _best_bridges(
    marginal: list[Phase], stable: Reachability, non_transit: NonTransit
) -> dict[_ComponentPair, Phase]:
    """Choose one marginal link for each pair of components. `marginal` is in order of preference."""
    best: dict[_ComponentPair, Phase] = {}
    for phase in marginal:
        a, b = phase.edge[:2]
        if not stable.has_path(a, b):
            best.setdefault(stable.component_pair(a, b), phase)
    # A link that has not come up yet is used only if no other path comes up sooner, or comes up at the same
    # time and lasts longer.
    wanted = {pair: phase for pair, phase in best.items() if phase.penalty != COMING_UP}
    coming_up = (item for item in best.items() if item[1].penalty == COMING_UP)
    joined = None
    for _, tied in groupby(coming_up, key=lambda item: _preference(item[1])):
        joined = joined or Reachability([*stable.attachments, *wanted], non_transit)
        if more := {pair: phase for pair, phase in tied if not joined.has_path(*pair)}:
            wanted, joined = wanted | more, None
    return wanted


def _preference(phase: Phase) -> tuple[int, float, bool]:
    """Order marginal links: the most settled first, then the last to go down, then the first to come up."""
    return phase.penalty, -phase.end if phase.penalty == DRAINING else phase.up_at, phase.is_never_stable


def same_until(
    old: tuple[TwoWayLink, ...],
    new: tuple[TwoWayLink, ...],
    now: float,
    margins: Margins,
    policy: SnapshotPolicy,
) -> float:
    """Return the time until which two sets of links give the same snapshots, from one guard time before `now`.

    A refreshed SR-LSA changes only the distant future, so it usually needs no new route calculation yet.
    """
    removed, added = (
        {(link.a, link.b): link for link in set(one) - set(other)} for one, other in ((old, new), (new, old))
    )
    since, until = now - policy.memory_s - margins.guard_s, math.inf
    recent = [(since - margins.settle_s, now)]
    for pair in removed.keys() | added.keys():
        one, other = (subset.get(pair) or TwoWayLink.of(*pair, NEVER, NEVER) for subset in (removed, added))
        time = math.inf
        for ours, theirs in {(one.a_to_b, other.a_to_b), (one.b_to_a, other.b_to_a)}:
            # On a long link, settling takes an extra round trip and draining starts one light time earlier.
            if ours.delay_at(now) > margins.guard_s or theirs.delay_at(now) > margins.guard_s:
                return -math.inf
            time = min(time, _first_difference(ours, theirs, since))
        if overlap(one.windows, recent) != overlap(other.windows, recent):
            return -math.inf
        # Link lifetime assisted routing (LLAR) classifies a link by the time when it goes down.
        is_up = policy.metric == "llar" and any(a < time <= b for a, b in (*one.windows, *other.windows))
        until = min(until, time - (LASTING_S if is_up else 0.0) - FORESIGHT_S - 3 * margins.guard_s)
    return until


def _first_difference(one: Schedule, other: Schedule, since: float) -> float:
    """Return the first time after `since` at which two schedules differ."""
    if one is other:
        return math.inf
    later = (each.segments[bisect_right(each.segments, since, key=itemgetter(1)) :] for each in (one, other))
    for pair in zip_longest(*later, fillvalue=(math.inf, math.inf, 0.0, Quality(0))):
        if pair[0] == pair[1]:
            continue
        ours, theirs = ((max(each[0], since), each[1], each[2]) for each in pair)
        if ours != theirs:
            is_cut_short = (ours[0], ours[2]) == (theirs[0], theirs[2])
            return min(ours[1], theirs[1]) if is_cut_short else min(ours[0], theirs[0])
    return math.inf
