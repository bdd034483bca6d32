"""Which destinations a border router tells each area of, and what it must go by."""

from collections.abc import Iterable
from typing import NamedTuple

from spaceospf.model.areas import is_below
from spaceospf.model.schedule import Window, overlap
from spaceospf.node.abr import ranges
from spaceospf.node.rib import topology
from spaceospf.ospf.area import SpaceArea
from spaceospf.ospf.instance import OspfInstance
from spaceospf.ospf.wire.lsa_area import MembershipLsa, SummaryLsa
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa
from spaceospf.routing.snapshot.inter_area import AreaMap, Preference, Source, SummaryInterval
from spaceospf.routing.snapshot.summaries import feeds


class Inputs(NamedTuple):
    """All that the summaries into one area depend on.

    `whole` holds the destinations that are ranges, and `own` those of them that start with us.
    """

    wanted: dict[Source, set[int]]
    about: dict[int, SpaceRouterLsa]
    maps: list[AreaMap]
    whole: set[int]
    own: set[int]

    @property
    def destinations(self) -> set[int]:
        return set[int]().union(*self.wanted.values())

    def changed_since(self, old: "Inputs", span: Window) -> set[int]:
        """The destinations whose summaries for `span` may differ, small changes of delay aside."""
        everyone = self.destinations | old.destinations
        if [each.area for each in self.maps] != [each.area for each in old.maps]:
            return everyone
        changed = self.own ^ old.own
        for source in Source:
            changed |= self.wanted.get(source, set()) ^ old.wanted.get(source, set())
        changed |= {n for n in everyone - changed if identity(self.about[n]) != identity(old.about[n])}
        for ours, theirs in zip(self.maps, old.maps, strict=True):
            if ours.links is not theirs.links and _views(ours, theirs, span) != _views(theirs, ours, span):
                return everyone
            new, before = (
                {summary[:2]: summary.reaches for summary in each.summaries} for each in (ours, theirs)
            )
            for key in new.keys() | before.keys():
                one, other = new.get(key, ()), before.get(key, ())
                if one is not other and clip(one, *span) != clip(other, *span):
                    changed.add(key[1])
        return changed & everyone


def roles(router: OspfInstance) -> list[tuple[SpaceArea, Source]]:
    """Each area that we tell of what lies below it, or of what lies outside."""
    areas = topology.space_areas(router)
    below = [(area, Source.BELOW) for area in areas if any(is_below(other.id, area.id) for other in areas)]
    return below + [(area, Source.OUTSIDE) for area in areas if any(is_below(area.id, o.id) for o in areas)]


def read_inputs(router: OspfInstance, parts: Iterable[tuple[SpaceArea, Source]]) -> dict[int, Inputs]:
    """By the area that is told. An area is not told of its own members, nor from outside of what lies below it.

    Routers with an AM-LSA are the exception: they may be cut off in one area and in reach through another.
    """
    areas, own = topology.space_areas(router), ranges.own(router)
    whole, about = {**ranges.heard(router), **own}, {**topology.directory(router), **own}
    known = {number for number, lsa in about.items() if not lsa.do_not_advertise}
    announced = {key[2]: lsa for key, lsa in router.space_database.contents(MembershipLsa)}
    moving = {number for number, lsa in announced.items() if lsa.is_timed}
    members = {area.id: {key[2] for key, _ in area.database.contents(SpaceRouterLsa)} for area in areas}

    wanted: dict[int, dict[Source, set[int]]] = {area.id: {} for area in areas}
    for area, source in parts:
        inside, beyond = members[area.id], known
        if source is Source.BELOW:
            lower = [other for other in areas if is_below(other.id, area.id)]
            # A lower area whose members are all in this one too has no link that this lacks, and adds nothing.
            adding = (members[other.id] for other in lower if not members[other.id] <= inside - moving)
            beyond = known & set[int]().union(*map(_summarised_below, lower), *adding)
        elif any(is_below(area.id, above) and inside <= members[above] - moving for above in members):
            continue  # They are all up there with us, and know as much.
        else:
            inside = inside | _summarised_below(area)
        destinations = beyond - (inside - announced.keys()) - {router.id} - own.keys()
        destinations |= {r for r in own if feeds(Preference.of(Source.MEMBER, r), area.id) is source}
        destinations -= {r for r in whole if r == area.id or is_below(area.id, r)}
        for r in destinations & whole.keys():
            others = (n for n in destinations - moving if n not in whole or is_below(n, r))
            destinations -= {n for n in others if ranges.covers(whole[r], about[n])}
        if destinations:
            wanted[area.id][source] = destinations
    return {
        area: Inputs(some, about, _feeding(areas, area, some), set(whole), set(own))
        for area, some in wanted.items()
    }


def identity(about: SpaceRouterLsa) -> object:
    return about.name, about.prefixes, about.bundle_agent


def clip(reaches: Iterable[SummaryInterval], start: float, end: float) -> list[object]:
    return [(max(r.start, start), min(r.end, end), r[2:]) for r in reaches if r.start < end and r.end > start]


def _summarised_below(area: SpaceArea) -> set[int]:
    return {key[1] for key, lsa in area.database.contents(SummaryLsa) if not lsa.is_outside}


def _feeding(areas: list[SpaceArea], told: int, wanted: dict[Source, set[int]]) -> list[AreaMap]:
    """The maps that feed an area, with only the summaries that do."""
    maps = []
    for area in (area for area in areas if feeds(Preference.of(Source.MEMBER, area.id), told) in wanted):
        whole = topology.area_map(area)
        allowed = {source for source in Source if feeds(Preference.of(source, area.id), told) in wanted}
        kept = (s for s in whole.summaries if any(reach.source in allowed for reach in s.reaches))
        maps.append(whole._replace(summaries=tuple(kept)))
    return maps


def _views(ours: AreaMap, theirs: AreaMap, span: Window) -> object:
    links = ((link, overlap(link.windows, [span])) for link in set(ours.links) - set(theirs.links))
    return {(link.a, link.b): views for link, views in links if views}
