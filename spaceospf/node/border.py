"""A border router's summaries, kept current (Space OSPF II.B).

A router in two areas, one below the other, tells the upper what lies below and the lower what lies outside.
That makes it the paper's SCBR for a constellation's area, and its COBR for a celestial object's.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

from spaceospf.model.areas import is_below
from spaceospf.model.contact import Contact, ContactPlan
from spaceospf.model.schedule import NEVER, Schedule, Window, overlap
from spaceospf.model.timers import Chore, Timer
from spaceospf.node import ranges, survey
from spaceospf.ospf.router import Router
from spaceospf.ospf.wire.hierarchy import MembershipLsa, SummaryLsa
from spaceospf.ospf.wire.lsa import SUMMARY
from spaceospf.ospf.wire.space import SpaceRouterLsa
from spaceospf.routing import summaries
from spaceospf.routing.hierarchy import AreaMap, Layer, Outlook, Reach, Source

_DELAY_S, _LEAST_HOLD_S, _MOST_HOLD_S = 0.1, 0.5, 2.0
_MOST_REACHES, _MOST_STAGES = 48, 8

# After a start, how long the ranges of other areas are waited for, lest their routers be named one by one.
_RANGES_WAIT_S = 3.0

# In parts of the Maximum Stability Period: how far a summary reaches, how much of it must be right, and how
# often that is checked. Its far end is left alone, or every renewed SR-LSA would ripple through the tree.
_REACH, _NEAR, _CHECK = 1 / 2, 1 / 4, 1 / 12


class _Inputs(NamedTuple):
    """`whole` holds the destinations that are ranges, and `own` those of them that start with us."""

    wanted: dict[tuple[int, Source], set[int]]
    about: dict[int, SpaceRouterLsa]
    maps: list[AreaMap]
    whole: set[int]
    own: set[int]


class Border:
    def __init__(self, router: Router) -> None:
        self._router, self._areas = router, survey.space_areas(router)
        ids = [area.id for area in self._areas]
        self._roles = [
            (area, source)
            for area in self._areas
            for source in (Source.BELOW, Source.OUTSIDE)
            if any(
                is_below(other, area.id) if source is Source.BELOW else is_below(area.id, other)
                for other in ids
            )
        ]
        self._said: dict[tuple[int, int], SummaryLsa] = {}
        self._inputs: _Inputs | None = None
        self._hold_s = _LEAST_HOLD_S
        self._checked = -math.inf
        self._is_due = False
        self._awaits_ranges = bool(self._roles) and any(each.config.ranges for each in router.interfaces)
        self._wait_timer = Timer(router.timers, self._stop_waiting)
        self._chore, self._check_timer = Chore(router.timers, self._follow), Timer(router.timers, self._check)

    @property
    def is_current(self) -> bool:
        return self._chore.is_idle and not self._awaits_ranges

    def database_changed(self) -> None:
        timers = self._router.timers
        if self._awaits_ranges:
            self._wait_timer.start_by(timers.now + _RANGES_WAIT_S * timers.stretch)
        if self._roles:
            hold_until = min(self._checked, timers.now) + self._hold_s * timers.stretch
            self._chore.start_by(max(timers.now + _DELAY_S * timers.stretch, hold_until))

    def _stop_waiting(self) -> None:
        self._awaits_ranges = False
        self._check()

    def _check(self) -> None:
        self._is_due = True
        self._chore.start_by(self._router.timers.now)

    def _follow(self) -> Iterator[None]:
        """Most changes, renewals and our own summaries among them, leave the near future as it was."""
        router, now = self._router, self._router.timers.now
        inputs = self._survey()
        yield
        near = (now, min(now + router.horizon_s * _NEAR, self._checked + router.horizon_s * _REACH))
        if self._is_due and self._inputs:
            yield from self._summarise(inputs)
        elif self._inputs is None or _differ(inputs, self._inputs, near):
            is_busy = now < self._checked + 2 * self._hold_s * router.timers.stretch
            # News that trickles in over a long link is old already, and can wait for more.
            longest_s = max(
                [_MOST_HOLD_S, *(link.delay_s / 10 / router.timers.stretch for link in router.links())]
            )
            self._hold_s = min(2 * self._hold_s, longest_s) if is_busy else _LEAST_HOLD_S
            yield from self._summarise(inputs)

    def _survey(self) -> _Inputs:
        """Of the maps, only those that feed some summary."""
        own, about = ranges.own(self._router), survey.directory(self._router)
        whole = {**ranges.heard(self._router), **own}
        about |= own
        wanted = self._wanted(about, whole, own)
        maps = [
            survey.area_map(own)
            for own in self._areas
            if any(
                summaries.feeds(Layer.of(Source.MEMBER, own.id), area) is source for area, source in wanted
            )
        ]
        return _Inputs(wanted, about, maps, set(whole), set(own))

    def _wanted(
        self, directory: dict[int, SpaceRouterLsa], whole: ranges.Ranges, own: ranges.Ranges
    ) -> dict[tuple[int, Source], set[int]]:
        """An area is not told of its own members, nor from outside of what lies below it.

        Routers with an AM-LSA are the exception: they may be cut off in one area and in reach through another.
        """
        router = self._router
        known = {number for number, about in directory.items() if not about.do_not_advertise}
        announced = {key[2]: lsa for key, lsa in router.space_database.contents(MembershipLsa)}
        moving = {number for number, lsa in announced.items() if lsa.is_timed}
        members = {
            area.id: {key[2] for key, _ in area.database.contents(SpaceRouterLsa)} for area in self._areas
        }
        wanted = {}
        for area, source in self._roles:
            inside = members[area.id]
            if source is Source.OUTSIDE:
                if self._awaits_ranges:
                    continue
                if any(is_below(area.id, above) and inside <= members[above] - moving for above in members):
                    continue  # They are all up there with us, and know as much.
                inside = inside | {
                    key[1] for key, lsa in area.database.contents(SummaryLsa) if not lsa.is_outside
                }
            beyond = known if source is Source.OUTSIDE else known & self._below(area.id, members, moving)
            destinations = beyond - (inside - announced.keys()) - {router.id} - own.keys()
            destinations |= {r for r in own if summaries.feeds(Layer.of(Source.MEMBER, r), area.id) is source}
            destinations -= {r for r in whole if r == area.id or is_below(area.id, r)}
            for r in destinations & whole.keys():
                others = (n for n in destinations - moving if n not in whole or is_below(n, r))
                destinations -= {n for n in others if ranges.covers(whole[r], directory[n])}
            if destinations:
                wanted[area.id, source] = destinations
        return wanted

    def _below(self, area: int, members: dict[int, set[int]], moving: set[int]) -> set[int]:
        """A lower area whose members are all in `area` too has no link that `area` lacks, and adds nothing."""
        lower = [other for other in self._areas if is_below(other.id, area)]
        deeper = (
            key[1]
            for other in lower
            for key, lsa in other.database.contents(SummaryLsa)
            if not lsa.is_outside
        )
        found = (members[other.id] for other in lower)
        return set(deeper).union(*(some for some in found if not some <= members[area] - moving))

    def _summarise(self, inputs: _Inputs) -> Iterator[None]:
        router, now = self._router, self._router.timers.now
        wanted, about, maps, whole, own = self._inputs = inputs
        self._is_due, start = False, math.floor(now - 2 * router.margins.guard_s)
        self._checked, end = now, now + router.horizon_s * _REACH
        outlook = Outlook(maps, router.id, router.margins, router.routing.algorithm, router.routing.policy)
        direct = yield from summaries.reaches(outlook, wanted, start, end)

        fresh: dict[tuple[int, int], SummaryLsa] = {}
        for (area, source), destinations in wanted.items():
            runs = {str(number): direct.get((area, number), []) for number in sorted(destinations)}
            runs |= {str(number): [Reach(start, end, 0.0, 0, 0, source)] for number in destinations & own}
            plan = cache(partial(self._plan, area, source))
            # Only bundles wait, so a network that is large enough for ranges spares the search for the rest.
            routers = {
                name: some for name, some in runs.items() if not whole or about[int(name)].bundle_agent
            }
            staged = yield from summaries.stages(plan, str(router.id), routers, now, end)
            for name, reaches in runs.items():
                if (reaches or name in staged) and ((area, int(name)) not in fresh or name in staged):
                    summary = _summary(about[int(name)], reaches, staged.get(name, NEVER), source, end)
                    fresh[area, int(name)] = replace(summary, is_range=int(name) in whole)

        near = now + router.horizon_s * _NEAR
        for key in sorted(fresh.keys() | self._said.keys()):
            yield
            old, new = self._said.get(key), fresh.get(key)
            if (
                old
                and new
                and old.valid_until >= min(near, new.valid_until)
                and _gist(old, now, near) == _gist(new, now, near)
            ):
                continue
            router.areas[key[0]].database.own.say(SUMMARY, key[1], new.encode() if new else None)
            if new:
                self._said[key] = new
            else:
                del self._said[key]
        runs_out = min((lsa.valid_until for lsa in self._said.values()), default=math.inf)
        self._check_timer.start(now + max(1.0, min(router.horizon_s * _CHECK, (runs_out - now) / 2)))

    def _plan(self, area: int, source: Source) -> ContactPlan:
        found = survey.segments(self._router, lambda layer: summaries.feeds(layer, area) is source)
        return ContactPlan(
            tuple(Contact(str(a), str(b), *segment[:3], *segment[3]) for a, b, segment in found)
        )


def _summary(
    about: SpaceRouterLsa, reaches: list[Reach], staged: Schedule, source: Source, end: float
) -> SummaryLsa:
    """Cut to fit a packet."""
    cut = [
        items[most][0]
        for items, most in ((reaches, _MOST_REACHES), (staged.segments, _MOST_STAGES))
        if len(items) > most
    ]
    about = replace(about, valid_until=min([end, *cut]), coordinates=None)
    is_outside = (
        all(reach.source is Source.OUTSIDE for reach in reaches) if reaches else source is Source.OUTSIDE
    )
    return SummaryLsa(
        about, is_outside, tuple(reaches[:_MOST_REACHES]), Schedule.of(staged.segments[:_MOST_STAGES])
    )


def _identity(about: SpaceRouterLsa) -> object:
    return about.name, about.prefixes, about.bundle_agent


def _gist(lsa: SummaryLsa, start: float, end: float) -> object:
    """What a summary says of the time from `start` to `end`."""
    staged = [(b, round(a + delay, 1)) for a, b, delay, _ in lsa.staged.segments if start < b < end]
    return _identity(lsa.about), lsa.is_outside, _clip(lsa.reaches, start, end), staged


def _differ(one: _Inputs, other: _Inputs, span: Window) -> bool:
    """Whether in something that summaries for `span` depend on, small changes of delay aside."""
    if (one.wanted, one.own) != (other.wanted, other.own):
        return True
    if any(
        _identity(one.about[n]) != _identity(other.about[n]) for some in one.wanted.values() for n in some
    ):
        return True
    everyone = set[int]().union(*one.wanted.values())

    def beyond(ours: AreaMap, theirs: AreaMap) -> object:
        links = ((link, overlap(link.windows, [span])) for link in set(ours.links) - set(theirs.links))
        same = {summary[:2]: summary.reaches for summary in theirs.summaries}
        return {(link.a, link.b): views for link, views in links if views}, {
            (border, goal): _clip(reaches, *span)
            for border, goal, reaches in ours.summaries
            if goal in everyone and same.get((border, goal)) is not reaches
        }

    return any(a is not b and beyond(a, b) != beyond(b, a) for a, b in zip(one.maps, other.maps, strict=True))


def _clip(reaches: Iterable[Reach], start: float, end: float) -> list[Reach]:
    return [
        r._replace(start=max(r.start, start), end=min(r.end, end))
        for r in reaches
        if r.start < end and r.end > start
    ]
