"""A border router's summaries, kept current (Space OSPF II.B).

A router in two areas, one below the other, tells the upper what lies below and the lower what lies outside.
That makes it the paper's SCBR for a constellation's area, and its COBR for a celestial object's.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

from spaceospf.model.contact import Contact, ContactPlan
from spaceospf.model.schedule import NEVER, Schedule
from spaceospf.model.timers import SlicedTask, Timer
from spaceospf.node.abr.inputs import Inputs, clip, identity, read_inputs, roles
from spaceospf.node.rib import topology
from spaceospf.ospf.instance import OspfInstance
from spaceospf.ospf.wire.lsa import SUMMARY
from spaceospf.ospf.wire.lsa_area import SummaryLsa
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa
from spaceospf.routing.snapshot import summaries
from spaceospf.routing.snapshot.inter_area import InterAreaSpf, Source, SummaryInterval

_DELAY_S, _MIN_HOLD_S, _MAX_HOLD_S = 0.1, 0.5, 2.0
_MAX_REACHES, _MAX_STAGES = 48, 8

# After a start, how long the ranges of other areas are waited for, lest their routers be named one by one.
_RANGES_WAIT_S = 3.0

# In parts of the Maximum Stability Period: how far a summary reaches, how much of it must be right, and how
# often that is checked. Its far end is left alone, or every renewed SR-LSA would ripple through the tree.
_REACH, _NEAR, _CHECK = 1 / 2, 1 / 4, 1 / 12


class SummaryOriginator:
    def __init__(self, router: OspfInstance) -> None:
        self._router, self._roles, timers = router, roles(router), router.timers
        self._said: dict[tuple[int, int], SummaryLsa] = {}
        self._inputs: dict[int, Inputs] = {}
        self._hold_s, self._summarised, self._checked, self._is_due = (
            _MIN_HOLD_S,
            -math.inf,
            -math.inf,
            True,
        )
        self._awaits_ranges = bool(self._roles) and any(each.config.ranges for each in router.interfaces)
        self._chore = SlicedTask(timers, self._follow)
        self._check_timer, self._wait_timer = Timer(timers, self._check), Timer(timers, self._stop_waiting)

    @property
    def is_current(self) -> bool:
        return self._chore.is_idle and not self._awaits_ranges

    def database_changed(self) -> None:
        timers = self._router.timers
        if self._awaits_ranges:
            self._wait_timer.start_by(timers.now + _RANGES_WAIT_S * timers.stretch)
        if self._roles:
            hold_until = min(self._summarised, timers.now) + self._hold_s * timers.stretch
            self._chore.start_by(max(timers.now + _DELAY_S * timers.stretch, hold_until))

    def _stop_waiting(self) -> None:
        self._awaits_ranges = False
        self._chore.start_by(self._router.timers.now)

    def _check(self) -> None:
        self._is_due = True
        self._chore.start_by(self._router.timers.now)

    def _follow(self) -> Iterator[None]:
        """Most changes, renewals and our own summaries among them, leave the near future as it was."""
        router, now = self._router, self._router.timers.now
        parts = (role for role in self._roles if role[1] is Source.BELOW or not self._awaits_ranges)
        before, self._inputs, is_due, self._is_due = (
            self._inputs,
            read_inputs(router, parts),
            self._is_due,
            False,
        )
        near = (now, min(now + router.horizon_s * _NEAR, self._checked + router.horizon_s * _REACH))
        for area, inputs in self._inputs.items():
            yield
            if is_due:
                changed = inputs.destinations | {goal for told, goal in self._said if told == area}
            elif changed := inputs.changed_since(before[area], near):
                self._back_off(now)
            if changed:
                self._summarised = now
                yield from self._summarise(area, inputs, changed)
        self._checked = now if is_due else self._checked
        runs_out = min((lsa.valid_until for lsa in self._said.values()), default=math.inf)
        self._check_timer.start_by(now + max(1.0, min(router.horizon_s * _CHECK, (runs_out - now) / 2)))

    def _back_off(self, now: float) -> None:
        router, stretch = self._router, self._router.timers.stretch
        if now != self._summarised:
            is_busy = now < self._summarised + 2 * self._hold_s * stretch
            # News that trickles in over a long link is old already, and can wait for more.
            longest_s = max([_MAX_HOLD_S, *(link.delay_s / 10 / stretch for link in router.links())])
            self._hold_s = min(2 * self._hold_s, longest_s) if is_busy else _MIN_HOLD_S

    def _summarise(self, area: int, inputs: Inputs, only: set[int]) -> Iterator[None]:
        router, now, routing = self._router, self._router.timers.now, self._router.routing
        span = math.floor(now - 2 * router.margins.guard_s), now + router.horizon_s * _REACH
        wanted = {source: some & only for source, some in inputs.wanted.items()}
        maps = [
            m._replace(summaries=tuple(s for s in m.summaries if s.destination in only)) for m in inputs.maps
        ]
        outlook = InterAreaSpf(maps, router.id, router.margins, routing.algorithm, routing.policy)
        others = {source: some - inputs.own for source, some in wanted.items()}
        direct = yield from summaries.reaches(outlook, area, others, span, _MAX_REACHES)

        fresh: dict[int, SummaryLsa] = {}
        for source, destinations in wanted.items():
            direct |= {
                goal: [SummaryInterval(*span, 0.0, 0, 0, source)] for goal in destinations & inputs.own
            }
            # Only bundles wait, so a network that is large enough for ranges spares the search for the rest.
            waiting = (
                goal for goal in sorted(destinations) if not inputs.whole or inputs.about[goal].bundle_agent
            )
            plan, runs = (
                cache(partial(self._plan, area, source)),
                {str(goal): direct[goal] for goal in waiting},
            )
            staged = yield from summaries.stages(plan, str(router.id), runs, now, span[1])
            for goal in destinations:
                paths = staged.get(str(goal))
                if paths or (direct[goal] and goal not in fresh):
                    summary = _summary(inputs.about[goal], direct[goal], paths or NEVER, source, span[1])
                    fresh[goal] = replace(summary, is_range=goal in inputs.whole)
        for goal in sorted(only):
            self._say(area, goal, fresh.get(goal))
            yield

    def _say(self, area: int, goal: int, new: SummaryLsa | None) -> None:
        """The old one stays while it is right about the near future. One that was cut short need not last as long."""
        router, now, old = self._router, self._router.timers.now, self._said.get((area, goal))
        if old and new:
            near = now + router.horizon_s * _NEAR
            enough = near if new.valid_until >= near else now + 0.6 * (new.valid_until - now)
            until = min(near, old.valid_until)
            if old.valid_until >= enough and _gist(old, now, until) == _gist(new, now, until):
                return
        router.areas[area].database.own.say(SUMMARY, goal, new.encode() if new else None)
        if new:
            self._said[area, goal] = new
        else:
            self._said.pop((area, goal), None)

    def _plan(self, area: int, source: Source) -> ContactPlan:
        found = topology.segments(self._router, lambda layer: summaries.feeds(layer, area) is source)
        return ContactPlan(
            tuple(Contact(str(a), str(b), *segment[:3], *segment[3]) for a, b, segment in found)
        )


def _summary(
    about: SpaceRouterLsa, reaches: list[SummaryInterval], staged: Schedule, source: Source, end: float
) -> SummaryLsa:
    """Cut to fit a packet."""
    cut = [
        items[most][0]
        for items, most in ((reaches, _MAX_REACHES), (staged.segments, _MAX_STAGES))
        if len(items) > most
    ]
    about = replace(about, valid_until=min([end, *cut]), coordinates=None)
    is_outside = (
        all(reach.source is Source.OUTSIDE for reach in reaches) if reaches else source is Source.OUTSIDE
    )
    return SummaryLsa(
        about, is_outside, tuple(reaches[:_MAX_REACHES]), Schedule.of(staged.segments[:_MAX_STAGES])
    )


def _gist(lsa: SummaryLsa, start: float, end: float) -> object:
    """What a summary says of the time from `start` to `end`."""
    staged = [(b, round(a + delay, 1)) for a, b, delay, _ in lsa.staged.segments if start < b < end]
    return identity(lsa.about), lsa.is_outside, clip(lsa.reaches, start, end), staged
