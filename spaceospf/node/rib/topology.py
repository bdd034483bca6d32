"""Reads the LSDBs of the space areas into the graphs and contacts that the routing algorithms use."""

from collections.abc import Callable, Iterator
from operator import itemgetter

from spaceospf.model.areas import label
from spaceospf.model.schedule import NEVER, Quality, Schedule, Segment
from spaceospf.node.rib.derived_links import NO_PAIRS, DerivedLinks, Pairs
from spaceospf.node.rib.derived_table import DerivedTable
from spaceospf.ospf.instance import OspfInstance
from spaceospf.ospf.state.interfaces import Neighbor, SpaceArea
from spaceospf.ospf.wire.lsa import SPACE_ROUTER, LsaKey
from spaceospf.ospf.wire.lsa_area import SummaryLsa
from spaceospf.ospf.wire.lsa_space import SpaceLinkLsa, SpaceRouterLsa
from spaceospf.routing.arrays.link_table import LinkTable
from spaceospf.routing.snapshot.inter_area import AreaMap, Preference, Source, Summary
from spaceospf.routing.snapshot.link_phases import TwoWayLink
from spaceospf.routing.snapshot.llar import LASTING_S
from spaceospf.routing.snapshot.sampling import FORESIGHT_S
from spaceospf.routing.snapshot.spf import ALL_TRANSIT, NonTransit
from spaceospf.routing.snapshot.summaries import is_up

ReceivedSummary = tuple[int, int, SummaryLsa]
"""The ID of the advertising ABR, the ID of the destination, and the LSA."""

# A summary gives the delay of a path that needs no waiting, but not its rate, loss or power.
_UNKNOWN_QUALITY = Quality(0.0, 0.0, 0.0)
_ABR_AND_DESTINATION = itemgetter(0, 1)

_STEP_S, _LARGE_AREA_STEP_S = 1800.0, 600.0
"""How often derived schedules are extended. For bundles in a large area, they reach only `_STEP_S` ahead."""
_MAX_DERIVED_S = 2 * 86400.0


class Topology:
    """One router's view of its space areas.

    Each query first reads the LSAs that have changed since the last one. That empties the LSDB's set of changed
    links, so all parts of a router must use the same `Topology`.
    """

    def __init__(self, ospf: OspfInstance) -> None:
        self.ospf, self.areas = ospf, space_areas(ospf)
        self._readers = {area.id: _AreaReader(ospf, area) for area in self.areas}

    def area_map(self, area: SpaceArea) -> AreaMap:
        """Return the two-way links of an area, and the summaries that were received in it."""
        return self._readers[area.id].area_map()

    def derive(self) -> Iterator[None]:
        """Do the work that `area_map` needs, in steps. Without this, `area_map` does it all at once."""
        for reader in self._readers.values():
            yield from reader.for_routes.derive()

    def link_table(self, area: SpaceArea) -> LinkTable | None:
        """Return the links of a large area as arrays, or None if the area is routed by snapshots.

        It is the same object until the links change, also for other routers that share our cache.
        """
        return self._readers[area.id].link_table()

    def link_schedules(self, area: SpaceArea) -> Iterator[tuple[tuple[int, int], Schedule]]:
        """Yield the schedule of each direction of each link. A link that its far end has withdrawn is never up."""
        flooded = {(key.adv_router, key.ls_id): lsa for key, lsa in area.database.contents(SpaceLinkLsa)}
        schedules = {}
        for (a, b), both in self._readers[area.id].for_contacts().items():
            schedules[a, b], schedules[b, a] = both
        schedules |= {pair: lsa.schedule for pair, lsa in flooded.items()}
        for (a, b), schedule in schedules.items():
            yield (a, b), NEVER if (b, a) in flooded and flooded[b, a].withdrawn else schedule

    def links_state(self, area: SpaceArea) -> object:
        """Return a value that stays equal for as long as the area's `link_schedules` are the same."""
        return area.database.versions[SpaceLinkLsa], self._readers[area.id].for_contacts()

    def neighbor_address(self, neighbor: Neighbor) -> str | None:
        """Return the address that a neighbor advertises for its link to us, which is known before its first Hello."""
        database, us = neighbor.interface.area.database, self.ospf.id
        if (link := database.content(LsaKey(SPACE_ROUTER, us, neighbor.id), SpaceLinkLsa)) is not None:
            return link.address
        lsa = database.content(LsaKey(SPACE_ROUTER, 0, neighbor.id), SpaceRouterLsa)
        group = lsa.causes.group_of(us) if lsa and lsa.causes else None
        return group.address if group else None

    def summaries(self, area: SpaceArea) -> list[ReceivedSummary]:
        """Return the summaries that other ABRs advertise into an area, except those that describe us."""
        return self._readers[area.id].summaries()

    def non_transit(self) -> NonTransit:
        """Return the routers of our areas through which no path may pass.

        We are among them only if every one of our areas avoids us.
        """
        by_area = [reader.non_transit() for reader in self._readers.values()]
        found, us = ALL_TRANSIT.union(*by_area), self.ospf.id
        return found if all(us in each for each in by_area) else found - {us}

    def routers(self) -> dict[int, SpaceRouterLsa]:
        """Describe each known router, from its own SR-LSA if we have that, and otherwise from a summary."""
        summarized = {
            destination: lsa.about for area in self.areas for _, destination, lsa in self.summaries(area)
        }
        members = [item for area in self.areas for item in area.database.contents(SpaceRouterLsa)]
        # A router that has left an area leaves an old SR-LSA there. Its newest one is valid for longest.
        members.sort(key=lambda item: item[1].valid_until)
        return summarized | {key.adv_router: lsa for key, lsa in members}

    def segments(self, is_allowed: Callable[[Preference], bool]) -> Iterator[tuple[int, int, Segment]]:
        """Yield the sender, receiver and times of each contact whose route preference is allowed.

        A summary counts as a set of contacts from its ABR to its destination.
        """
        for area in self.areas:
            member, below, outside = (is_allowed(Preference.of(source, area.id)) for source in Source)
            for (a, b), schedule in self.link_schedules(area) if member else ():
                yield from ((a, b, segment) for segment in schedule.segments)
            for abr, destination, summary in self.summaries(area):
                if outside or (below and not summary.is_outside):
                    intervals = filter(is_up, summary.reaches)
                    direct = ((each.start, each.end, each.delay_s, _UNKNOWN_QUALITY) for each in intervals)
                    yield from ((abr, destination, each) for each in (*direct, *summary.staged.segments))


class _AreaReader:
    """Keeps the map of one area, and updates it from the LSAs that have changed."""

    def __init__(self, ospf: OspfInstance, area: SpaceArea) -> None:
        self._ospf, self._area, self._map = ospf, area, AreaMap(area.id, ())
        self._links: dict[tuple[int, int], TwoWayLink] = {}
        # Routers that share a cache share each link object, and with it the phases that it has calculated.
        self._shared_links = ospf.cache.table("two-way links")
        self._summaries: list[ReceivedSummary] = []
        self._summaries_version = self._routers_version = 0
        self._has_warned = False
        horizon_s = min(ospf.horizon_s, _MAX_DERIVED_S)
        lasting_s = LASTING_S if ospf.routing.metric == "llar" else 0.0
        ahead_s = FORESIGHT_S + lasting_s + 4 * ospf.margins.guard_s
        self._to_horizon = DerivedLinks(ospf, area, max(horizon_s / 2, _STEP_S), max(horizon_s, ahead_s))
        self._in_large_area = DerivedLinks(ospf, area, _LARGE_AREA_STEP_S, _STEP_S)
        # An ABR summarizes its paths for half of the horizon.
        is_abr = len(space_areas(ospf)) > 1
        self.for_routes = self._to_horizon if is_abr else DerivedLinks(ospf, area, _STEP_S, ahead_s)
        self._derived = NO_PAIRS
        self._table: DerivedTable | None = None
        self._table_versions = (0, 0)

    def for_contacts(self) -> Pairs:
        return (self._in_large_area if self.link_table() else self._to_horizon).pairs()

    def link_table(self) -> DerivedTable | None:
        database, derivation, ospf = self._area.database, self._area.derivation, self._ospf
        versions = database.versions[SpaceRouterLsa], database.versions[SpaceLinkLsa]
        if versions != self._table_versions:
            is_large = (
                ospf.routing.derive
                and not derivation.tuple_readers
                and derivation.causes(ospf.cache).is_large
            )
            self._table_versions = versions
            self._table = (
                DerivedTable.of(derivation.windows(ospf.cache), database.contents(SpaceLinkLsa), ospf.cache)
                if is_large
                else None
            )
        return self._table

    def area_map(self) -> AreaMap:
        self.summaries()
        self.non_transit()
        changed, before, derived = self._area.database.changed_links, self._derived, self.for_routes.pairs()
        pairs = {(min(key.ls_id, key.adv_router), max(key.ls_id, key.adv_router)) for key in changed}
        if derived is not before:
            pairs.update(pair for pair, _ in derived.items() ^ before.items())
            self._derived = derived
        if pairs:
            for a, b in pairs:
                if schedules := _both_directions(self._area, a, b, derived):
                    ends = a, b, *schedules
                    if (link := self._shared_links.get(ends)) is None:
                        link = self._shared_links[ends] = TwoWayLink.of(*ends)
                    self._links[a, b] = link
                else:
                    self._links.pop((a, b), None)
            changed.clear()
            self._map = self._map._replace(links=tuple(map(self._links.__getitem__, sorted(self._links))))
        return self._map

    def summaries(self) -> list[ReceivedSummary]:
        if self._summaries_version != (version := self._area.database.versions[SummaryLsa]):
            self._summaries, self._summaries_version = _received_summaries(self._ospf, self._area), version
            self._map = self._map._replace(summaries=_for_spf(self._summaries))
        return self._summaries

    def non_transit(self) -> NonTransit:
        if self._routers_version != (version := self._area.database.versions[SpaceRouterLsa]):
            self._map, self._routers_version = (
                self._map._replace(non_transit=_non_transit(self._area)),
                version,
            )
            if not self._ospf.transit:
                self._report_support()
        return self._map.non_transit

    def _report_support(self) -> None:
        """Tell the operator when our own `transit = false` stops or starts to have an effect."""
        ospf, area, unaware = self._ospf, label(self._area.id), _unaware_of_transit(self._area)
        if unaware and not self._has_warned:
            ospf.log.warning(
                f"`transit = false` has no effect in area {area}, because {ospf.name_of(min(unaware))} runs a "
                "release that does not support it, and packets could loop; upgrade every router of the area"
            )
        elif self._has_warned and not unaware:
            ospf.log.info(f"`transit = false` is now in effect in area {area}")
        self._has_warned = bool(unaware)


def space_areas(ospf: OspfInstance) -> list[SpaceArea]:
    return [area for area in ospf.areas.values() if isinstance(area, SpaceArea)]


def area_map(ospf: OspfInstance, area: SpaceArea) -> AreaMap:
    """Read the map of an area from its whole LSDB. `Topology.area_map` is the incremental version."""
    derived = _AreaReader(ospf, area).for_routes.pairs()
    pairs = sorted(
        {*derived, *((key.adv_router, key.ls_id) for key, _ in area.database.contents(SpaceLinkLsa))}
    )
    links = (TwoWayLink.of(a, b, *both) for a, b in pairs if (both := _both_directions(area, a, b, derived)))
    return AreaMap(area.id, tuple(links), _for_spf(_received_summaries(ospf, area)), _non_transit(area))


def _non_transit(area: SpaceArea) -> NonTransit:
    """Return the non-transit routers of an area, or none if any of its routers would ignore their flag.

    Such a router could send a packet toward a non-transit router, and its next hop could send the packet back.
    """
    flagged = [key.adv_router for key, lsa in area.database.contents(SpaceRouterLsa) if not lsa.transit]
    return frozenset(flagged) if flagged and not _unaware_of_transit(area) else ALL_TRANSIT


def _unaware_of_transit(area: SpaceArea) -> list[int]:
    return [key.adv_router for key, lsa in area.database.contents(SpaceRouterLsa) if not lsa.honors_transit]


def _both_directions(area: SpaceArea, a: int, b: int, derived: Pairs) -> tuple[Schedule, Schedule] | None:
    """Return the schedules from `a` to `b` and back, if `a` is the lower ID and both directions are known.

    The SR-LSA of a link overrides the derived schedule of its direction.
    """
    forward = area.database.content(LsaKey(SPACE_ROUTER, b, a), SpaceLinkLsa)
    reverse = area.database.content(LsaKey(SPACE_ROUTER, a, b), SpaceLinkLsa)
    if (both := derived.get((a, b))) is not None:
        return forward.schedule if forward else both[0], reverse.schedule if reverse else both[1]
    return (forward.schedule, reverse.schedule) if a < b and forward and reverse else None


def _received_summaries(ospf: OspfInstance, area: SpaceArea) -> list[ReceivedSummary]:
    """List the summaries from other ABRs. We ignore those for us, and for a range that we also advertise."""
    found = [(key.adv_router, key.ls_id, lsa) for key, lsa in area.database.contents(SummaryLsa)]
    own_ranges = {destination for abr, destination, lsa in found if abr == ospf.id and lsa.is_range}
    local = {ospf.id} | (own_ranges & ospf.areas.keys())
    received = [item for item in found if item[0] != ospf.id and item[1] not in local]
    return sorted(received, key=_ABR_AND_DESTINATION)


def _for_spf(summaries: list[ReceivedSummary]) -> tuple[Summary, ...]:
    return tuple([Summary(abr, destination, lsa.reaches) for abr, destination, lsa in summaries])
