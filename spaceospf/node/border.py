"""A border router's summaries, kept current (Space OSPF II.B).

A router in two areas, one below the other, tells the upper what lies below and the lower what lies outside.
That makes it the paper's SCBR for a constellation's area, and its COBR for a celestial object's.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

from spaceospf.model.areas import is_below
from spaceospf.model.contact import Contact, ContactPlan
from spaceospf.model.schedule import NEVER, Schedule, Window, overlap
from spaceospf.model.timers import Timer
from spaceospf.node import survey
from spaceospf.ospf.router import Router
from spaceospf.ospf.wire.hierarchy import MembershipLsa, SummaryLsa
from spaceospf.ospf.wire.lsa import SUMMARY
from spaceospf.ospf.wire.space import SpaceRouterLsa
from spaceospf.routing import summaries
from spaceospf.routing.hierarchy import AreaMap, Layer, Outlook, Reach, Source

_Inputs = tuple[dict[tuple[int, Source], set[int]], dict[int, SpaceRouterLsa], list[AreaMap]]

_DELAY_S, _LEAST_HOLD_S, _MOST_HOLD_S = 0.1, 0.5, 2.0
_MOST_REACHES, _MOST_STAGES = 48, 8

# In parts of the Maximum Stability Period: how far a summary reaches, how much of it must be right, and how
# often that is checked. Its far end is left alone, or every renewed SR-LSA would ripple through the tree.
_REACH, _NEAR, _CHECK = 1 / 2, 1 / 4, 1 / 12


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
        self._timer, self._check_timer = (
            Timer(router.timers, self._follow),
            Timer(router.timers, self._summarise),
        )

    @property
    def is_current(self) -> bool:
        return self._timer.when == math.inf

    def database_changed(self) -> None:
        timers = self._router.timers
        if self._roles:
            hold_until = min(self._checked, timers.now) + self._hold_s * timers.stretch
            self._timer.start_by(max(timers.now + _DELAY_S * timers.stretch, hold_until))

    def _follow(self) -> None:
        """Most changes, renewals and our own summaries among them, leave the near future as it was."""
        router, now = self._router, self._router.timers.now
        wanted, about, maps = self._survey()
        near = (now, min(now + router.horizon_s * _NEAR, self._checked + router.horizon_s * _REACH))
        if self._inputs is None or _essence(wanted, about, maps, near) != _essence(*self._inputs, near):
            is_busy = now < self._checked + 2 * self._hold_s * router.timers.stretch
            # News that trickles in over a long link is old already, and can wait for more.
            longest_s = max(
                [_MOST_HOLD_S, *(link.delay_s / 10 / router.timers.stretch for link in router.links())]
            )
            self._hold_s = min(2 * self._hold_s, longest_s) if is_busy else _LEAST_HOLD_S
            self._summarise()

    def _survey(self) -> _Inputs:
        """Of the maps, only those that feed some summary."""
        wanted = self._wanted()
        maps = [
            survey.area_map(own)
            for own in self._areas
            if any(
                summaries.feeds(Layer.of(Source.MEMBER, own.id), area) is source for area, source in wanted
            )
        ]
        return wanted, survey.directory(self._router), maps

    def _wanted(self) -> dict[tuple[int, Source], set[int]]:
        """An area is not told of its own members, nor from outside of what lies below it.

        Routers with an AM-LSA are the exception: they may be cut off in one area and in reach through another.
        """
        router = self._router
        known = {number for number, about in survey.directory(router).items() if not about.do_not_advertise}
        announced = {key[2]: lsa for key, lsa in router.space_database.contents(MembershipLsa)}
        moving = {number for number, lsa in announced.items() if lsa.is_timed}
        members = {
            area.id: {key[2] for key, _ in area.database.contents(SpaceRouterLsa)} for area in self._areas
        }
        wanted = {}
        for area, source in self._roles:
            inside = members[area.id]
            if source is Source.OUTSIDE:
                if any(is_below(area.id, above) and inside <= members[above] - moving for above in members):
                    continue  # They are all up there with us, and know as much.
                inside = inside | {
                    key[1] for key, lsa in area.database.contents(SummaryLsa) if not lsa.is_outside
                }
            beyond = known if source is Source.OUTSIDE else known & self._below(area.id, members, moving)
            if destinations := beyond - (inside - announced.keys()) - {router.id}:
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

    def _summarise(self) -> None:
        router, now = self._router, self._router.timers.now
        wanted, about, maps = self._inputs = self._survey()
        self._checked, end = now, now + router.horizon_s * _REACH
        outlook = Outlook(maps, router.id, router.margins, router.routing.algorithm, router.routing.policy)
        direct = summaries.reaches(outlook, wanted, math.floor(now - 2 * router.margins.guard_s), end)

        fresh: dict[tuple[int, int], SummaryLsa] = {}
        for (area, source), destinations in wanted.items():
            runs = {str(number): direct.get((area, number), []) for number in sorted(destinations)}
            staged = summaries.stages(self._plan(area, source), str(router.id), runs, now, end)
            for name, reaches in runs.items():
                if (reaches or name in staged) and ((area, int(name)) not in fresh or name in staged):
                    fresh[area, int(name)] = _summary(
                        about[int(name)], reaches, staged.get(name, NEVER), source, end
                    )

        near = now + router.horizon_s * _NEAR
        for key in sorted(fresh.keys() | self._said.keys()):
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


def _essence(
    wanted: dict[tuple[int, Source], set[int]],
    about: dict[int, SpaceRouterLsa],
    maps: list[AreaMap],
    span: Window,
) -> object:
    """What summaries for `span` depend on, small changes of delay aside."""
    links = [
        (each.area, link.a, link.b, overlap(link.windows, [span])) for each in maps for link in each.links
    ]
    others = [
        (each.area, *summary[:2], _clip(summary.reaches, *span))
        for each in maps
        for summary in each.summaries
    ]
    names = {number: _identity(lsa) for number, lsa in about.items()}
    return wanted, names, [item for item in links if item[3]], others


def _clip(reaches: Iterable[Reach], start: float, end: float) -> list[Reach]:
    return [
        r._replace(start=max(r.start, start), end=min(r.end, end))
        for r in reaches
        if r.start < end and r.end > start
    ]
