"""Originates the Summary-LSAs of an area border router (ABR) (Space OSPF II.B).

An ABR is in two areas, one below the other. It advertises what is below into the upper area, and what is
outside into the lower area. The paper calls it an SCBR if the lower area is a constellation, and a COBR if
the lower area belongs to a celestial object.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

from spaceospf.model.contact import Contact, ContactPlan
from spaceospf.model.schedule import NEVER, Schedule
from spaceospf.model.timers import SlicedTask, Timer
from spaceospf.node.abr.inputs import Inputs, clip, identity, read_inputs, roles
from spaceospf.node.rib.topology import Topology
from spaceospf.ospf.wire.lsa import SUMMARY
from spaceospf.ospf.wire.lsa_area import SummaryLsa
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa
from spaceospf.routing.snapshot import summaries
from spaceospf.routing.snapshot.inter_area import InterAreaSpf, Source, SummaryInterval

# These limits keep a Summary-LSA within one packet.
_MAX_INTERVALS, _MAX_WAITING_PATHS = 48, 8

# These are fractions of the Maximum Stability Period: the time that a summary covers, the part of it that must
# be accurate, and the interval between checks. The rest of a summary may be out of date. Otherwise every
# refreshed SR-LSA would cause new summaries throughout the tree of areas.
_COVERED_FRACTION, _ACCURATE_FRACTION, _CHECK_FRACTION = 1 / 2, 1 / 4, 1 / 12


class SummaryOriginator:
    """Keeps this router's Summary-LSAs up to date. It does nothing in a router that is not an ABR."""

    def __init__(self, topology: Topology) -> None:
        ospf, timers = topology.ospf, topology.ospf.timers
        self._ospf, self._topology, self._roles = ospf, topology, roles(topology)
        self._originated: dict[tuple[int, int], SummaryLsa] = {}
        self._inputs: dict[int, Inputs] = {}
        self._last_spf: dict[int, InterAreaSpf] = {}
        """It keeps the shortest paths of the coming snapshots, most of which the next calculation needs again."""
        self._hold_factor, self._is_check_due = 1.0, True
        self._summarized_at = self._checked_at = -math.inf
        # After a start, we wait for the ranges of other areas, so as not to advertise their routers one by one.
        self._awaits_ranges = bool(self._roles) and any(each.config.ranges for each in ospf.interfaces)
        self._update_task = SlicedTask(timers, self._update)
        self._check_timer, self._wait_timer = Timer(timers, self._check), Timer(timers, self._stop_waiting)

    @property
    def is_current(self) -> bool:
        return self._update_task.is_idle and not self._awaits_ranges

    @property
    def _hold_s(self) -> float:
        """The shortest time between two calculations. It grows while changes keep arriving."""
        return self._hold_factor * self._ospf.timers.values.summary_min_hold_s

    def lsdb_changed(self) -> None:
        timers = self._ospf.timers
        if self._awaits_ranges:
            self._wait_timer.start_by(timers.now + timers.values.range_wait_s)
        if self._roles:
            hold_until = min(self._summarized_at, timers.now) + self._hold_s
            self._update_task.start_by(max(timers.now + timers.values.summary_delay_s, hold_until))

    def clock_stepped(self, step_s: float) -> None:
        self._summarized_at += step_s

    def _stop_waiting(self) -> None:
        self._awaits_ranges = False
        self._update_task.start_by(self._ospf.timers.now)

    def _check(self) -> None:
        self._is_check_due = True
        self._update_task.start_by(self._ospf.timers.now)

    def _update(self) -> Iterator[None]:
        """Recalculate the summaries whose inputs have changed, or all of them if the periodic check is due.

        Most LSDB changes, including refreshed LSAs and our own summaries, do not affect the near future.
        """
        ospf, now = self._ospf, self._ospf.timers.now
        active_roles = (role for role in self._roles if role[1] is Source.BELOW or not self._awaits_ranges)
        before, self._inputs = self._inputs, read_inputs(self._topology, active_roles)
        is_check_due, self._is_check_due = self._is_check_due, False
        covered_until = self._checked_at + ospf.horizon_s * _COVERED_FRACTION
        near = (now, min(now + ospf.horizon_s * _ACCURATE_FRACTION, covered_until))
        for area, inputs in self._inputs.items():
            yield
            if is_check_due:
                changed = inputs.destinations | {
                    destination for target_area, destination in self._originated if target_area == area
                }
            elif changed := inputs.changed_since(before[area], near):
                self._back_off(now)
            if changed:
                self._summarized_at = now
                yield from self._summarize(area, inputs, changed)
        self._checked_at = now if is_check_due else self._checked_at
        first_expiry = min((lsa.valid_until for lsa in self._originated.values()), default=math.inf)
        next_check_s = min(ospf.horizon_s * _CHECK_FRACTION, (first_expiry - now) / 2)
        self._check_timer.start_by(now + max(1.0, next_check_s))

    def _back_off(self, now: float) -> None:
        ospf, values = self._ospf, self._ospf.timers.values
        if now != self._summarized_at:
            is_busy = now < self._summarized_at + 2 * self._hold_s
            # An update that arrives over a long link is already old, so it can wait longer for others.
            max_hold_s = max([values.summary_max_hold_s, *(link.delay_s / 10 for link in ospf.links())])
            max_factor = max_hold_s / values.summary_min_hold_s
            self._hold_factor = min(2 * self._hold_factor, max_factor) if is_busy else 1.0

    def _summarize(self, area: int, inputs: Inputs, only: set[int]) -> Iterator[None]:
        ospf, now, routing = self._ospf, self._ospf.timers.now, self._ospf.routing
        span = math.floor(now - 2 * ospf.margins.guard_s), now + ospf.horizon_s * _COVERED_FRACTION
        wanted = {source: ids & only for source, ids in inputs.wanted.items()}
        maps = [
            m._replace(summaries=tuple(s for s in m.summaries if s.destination in only)) for m in inputs.maps
        ]
        spf = InterAreaSpf(maps, ospf.id, ospf.margins, routing.algorithm, routing.policy, cache=ospf.cache)
        others = {source: ids - inputs.own for source, ids in wanted.items()}
        direct = yield from summaries.direct_intervals(spf, area, others, span, _MAX_INTERVALS)
        self._last_spf[area] = spf

        lsas: dict[int, SummaryLsa] = {}
        for source, destinations in wanted.items():
            direct |= {
                destination: [SummaryInterval(*span, 0.0, 0, 0, source)]
                for destination in destinations & inputs.own
            }
            # Only bundles can wait for a link. A network that is large enough to use ranges therefore
            # searches for waiting paths only to the routers that have a bundle agent.
            waiting = (
                destination
                for destination in sorted(destinations)
                if not inputs.ranges or inputs.descriptions[destination].bundle_agent
            )
            plan = cache(partial(self._contact_plan, area, source))
            intervals = {str(destination): direct[destination] for destination in waiting}
            waiting_paths = yield from summaries.waiting_paths(plan, str(ospf.id), intervals, now, span[1])
            for destination in destinations:
                paths = waiting_paths.get(str(destination))
                if paths or (direct[destination] and destination not in lsas):
                    summary = _summary_lsa(
                        inputs.descriptions[destination], direct[destination], paths or NEVER, source, span[1]
                    )
                    lsas[destination] = replace(summary, is_range=destination in inputs.ranges)
        for destination in sorted(only):
            self._originate_if_changed(area, destination, lsas.get(destination))
            yield

    def _originate_if_changed(self, area: int, destination: int, new: SummaryLsa | None) -> None:
        """Originate a summary, or flush it if `new` is None.

        The old summary is kept if it is accurate for the near future and lasts long enough. If the new one
        was truncated, the old one need not last as long.
        """
        ospf, now, old = self._ospf, self._ospf.timers.now, self._originated.get((area, destination))
        if old and new:
            near = now + ospf.horizon_s * _ACCURATE_FRACTION
            needed_until = near if new.valid_until >= near else now + 0.6 * (new.valid_until - now)
            until = min(near, old.valid_until)
            if old.valid_until >= needed_until and _content_between(old, now, until) == _content_between(
                new, now, until
            ):
                return
        ospf.areas[area].database.originator.originate(SUMMARY, destination, new.encode() if new else None)
        if new:
            self._originated[area, destination] = new
        else:
            self._originated.pop((area, destination), None)

    def _contact_plan(self, area: int, source: Source) -> ContactPlan:
        found = self._topology.segments(
            lambda preference: summaries.advertised_as(preference, area) is source
        )
        closed = self._topology.non_transit()
        return ContactPlan(
            tuple(
                Contact(str(a), str(b), *segment[:3], *segment[3])
                for a, b, segment in found
                if a not in closed
            )
        )


def _summary_lsa(
    about: SpaceRouterLsa,
    intervals: list[SummaryInterval],
    waiting_paths: Schedule,
    source: Source,
    end: float,
) -> SummaryLsa:
    """Build a Summary-LSA, truncated in time if necessary so that it fits in one packet."""
    cut = [
        items[limit][0]
        for items, limit in ((intervals, _MAX_INTERVALS), (waiting_paths.segments, _MAX_WAITING_PATHS))
        if len(items) > limit
    ]
    about = replace(about, valid_until=min([end, *cut]), coordinates=None, transit=True, honors_transit=False)
    is_outside = (
        all(interval.source is Source.OUTSIDE for interval in intervals)
        if intervals
        else source is Source.OUTSIDE
    )
    return SummaryLsa(
        about,
        is_outside,
        tuple(intervals[:_MAX_INTERVALS]),
        Schedule.of(waiting_paths.segments[:_MAX_WAITING_PATHS]),
    )


def _content_between(lsa: SummaryLsa, start: float, end: float) -> object:
    """Return what a summary advertises for the time from `start` to `end`, for comparison."""
    waiting_paths = [(b, round(a + delay, 1)) for a, b, delay, _ in lsa.staged.segments if start < b < end]
    return identity(lsa.about), lsa.is_outside, clip(lsa.reaches, start, end), waiting_paths
