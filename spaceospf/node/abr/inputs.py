"""Decides which destinations an ABR advertises into each area, and collects what their summaries depend on."""

from collections.abc import Iterable
from operator import attrgetter
from typing import NamedTuple

from spaceospf.model.areas import is_below
from spaceospf.model.schedule import Window, overlap
from spaceospf.node.abr.ranges import own_ranges
from spaceospf.node.rib.ranges import covers, received_ranges
from spaceospf.node.rib.topology import Topology
from spaceospf.ospf.state.interfaces import SpaceArea
from spaceospf.ospf.wire.lsa_area import MembershipLsa, SummaryLsa
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa
from spaceospf.routing.snapshot.inter_area import AreaMap, Preference, Source, SummaryInterval
from spaceospf.routing.snapshot.summaries import advertised_as

_SOURCE = attrgetter("source")


class Inputs(NamedTuple):
    """Everything that the summaries into one area depend on.

    wanted        the destinations to advertise, as being below the area or outside it
    descriptions  the name, prefixes and bundle agent of each destination
    maps          the areas whose paths may be advertised
    ranges        the destinations that are address ranges
    own           the ranges that this router originates
    """

    wanted: dict[Source, set[int]]
    descriptions: dict[int, SpaceRouterLsa]
    maps: list[AreaMap]
    ranges: set[int]
    own: set[int]

    @property
    def destinations(self) -> set[int]:
        return set[int]().union(*self.wanted.values())

    def changed_since(self, old: "Inputs", span: Window) -> set[int]:
        """Return the destinations whose summaries may differ during `span`, ignoring small delay changes."""
        all_destinations = self.destinations | old.destinations
        if [(m.area, m.non_transit) for m in self.maps] != [(m.area, m.non_transit) for m in old.maps]:
            return all_destinations
        changed = self.own ^ old.own
        for source in Source:
            changed |= self.wanted.get(source, set()) ^ old.wanted.get(source, set())
        changed |= {
            n
            for n in all_destinations - changed
            if identity(self.descriptions[n]) != identity(old.descriptions[n])
        }
        for ours, theirs in zip(self.maps, old.maps, strict=True):
            if ours.links is not theirs.links:
                added, removed = (
                    _differing_windows(ours, theirs, span),
                    _differing_windows(theirs, ours, span),
                )
                if added != removed:
                    return all_destinations
            if ours.summaries == theirs.summaries:
                continue
            new, before = (
                {summary[:2]: summary.intervals for summary in each.summaries} for each in (ours, theirs)
            )
            for abr, destination in new.keys() | before.keys():
                one, other = new.get((abr, destination), ()), before.get((abr, destination), ())
                if one is not other and clip(one, *span) != clip(other, *span):
                    changed.add(destination)
        return changed & all_destinations


def roles(topology: Topology) -> list[tuple[SpaceArea, Source]]:
    """List each area into which we advertise, and whether we advertise what is below it or what is outside it.

    A non-transit router advertises into none, so it does not join its areas.
    """
    areas = topology.areas if topology.ospf.transit else []
    below = [(area, Source.BELOW) for area in areas if any(is_below(other.id, area.id) for other in areas)]
    return below + [(area, Source.OUTSIDE) for area in areas if any(is_below(area.id, o.id) for o in areas)]


def read_inputs(topology: Topology, active_roles: Iterable[tuple[SpaceArea, Source]]) -> dict[int, Inputs]:
    """Return the inputs for each area, by area ID.

    An area gets no summaries of its own members, and no summaries from outside for what is below it. Routers
    with an Area Membership LSA (AM-LSA) are the exception, because they may be unreachable in one area and
    reachable through another.
    """
    ospf, areas, own = topology.ospf, topology.areas, own_ranges(topology)
    ranges, descriptions = {**received_ranges(topology), **own}, {**topology.routers(), **own}
    known = {number for number, lsa in descriptions.items() if not lsa.do_not_advertise}
    memberships = {key.adv_router: lsa for key, lsa in ospf.space_database.contents(MembershipLsa)}
    timed = {number for number, lsa in memberships.items() if lsa.is_timed}
    members = {
        area.id: {key.adv_router for key, _ in area.database.contents(SpaceRouterLsa)} for area in areas
    }

    wanted: dict[int, dict[Source, set[int]]] = {area.id: {} for area in areas}
    for area, source in active_roles:
        inside, candidates = members[area.id], known
        if source is Source.BELOW:
            lower = [other for other in areas if is_below(other.id, area.id)]
            # If all members of a lower area are also in this area, it has no extra links and adds nothing.
            extra_members = (members[other.id] for other in lower if not members[other.id] <= inside - timed)
            candidates = known & set[int]().union(*map(_summarized_below, lower), *extra_members)
        elif any(is_below(area.id, above) and inside <= members[above] - timed for above in members):
            continue  # All members are also in the upper area, where they learn the same routes as we do.
        else:
            inside = inside | _summarized_below(area)
        destinations = candidates - (inside - memberships.keys()) - {ospf.id} - own.keys()
        destinations |= {
            range_id
            for range_id in own
            if advertised_as(Preference.of(Source.MEMBER, range_id), area.id) is source
        }
        destinations -= {
            range_id for range_id in ranges if range_id == area.id or is_below(area.id, range_id)
        }
        for range_id in destinations & ranges.keys():
            others = (n for n in destinations - timed if n not in ranges or is_below(n, range_id))
            destinations -= {n for n in others if covers(ranges[range_id], descriptions[n], ospf.cache)}
        if destinations:
            wanted[area.id][source] = destinations
    return {
        area: Inputs(by_source, descriptions, _source_maps(topology, area, by_source), set(ranges), set(own))
        for area, by_source in wanted.items()
    }


def identity(lsa: SpaceRouterLsa) -> object:
    """Return the parts of a router's description that a summary repeats."""
    return lsa.name, lsa.prefixes, lsa.bundle_agent


def clip(intervals: Iterable[SummaryInterval], start: float, end: float) -> list[object]:
    """Cut intervals to the time from `start` to `end`, for comparison."""
    return [
        (max(each.start, start), min(each.end, end), each[2:])
        for each in intervals
        if each.start < end and each.end > start
    ]


def _summarized_below(area: SpaceArea) -> set[int]:
    return {key.ls_id for key, lsa in area.database.contents(SummaryLsa) if not lsa.is_outside}


def _source_maps(topology: Topology, target_area: int, wanted: dict[Source, set[int]]) -> list[AreaMap]:
    """Return the maps whose paths may be advertised into an area, with only the summaries that may be used."""
    maps = []
    for area in topology.areas:
        if advertised_as(Preference.of(Source.MEMBER, area.id), target_area) not in wanted:
            continue
        area_map = topology.area_map(area)
        allowed = {
            source
            for source in Source
            if advertised_as(Preference.of(source, area.id), target_area) in wanted
        }
        kept = (s for s in area_map.summaries if not allowed.isdisjoint(map(_SOURCE, s.intervals)))
        maps.append(area_map._replace(summaries=tuple(kept)))
    return maps


def _differing_windows(ours: AreaMap, theirs: AreaMap, span: Window) -> object:
    """Return the contact windows during `span` of the links that are in `ours` but not in `theirs`."""
    links = ((link, overlap(link.windows, [span])) for link in set(ours.links) - set(theirs.links))
    return {(link.a, link.b): windows for link, windows in links if windows}
