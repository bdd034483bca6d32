"""The causes of our own links, and the exceptions to them.

Our SR-LSA lists the neighbors whose links can be derived. A link that both ends list has an SR-LSA of its own only
while its schedule differs from the derived one, or while a router of the area does not derive links.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import zip_longest
from typing import NamedTuple

from spaceospf.model.areas import label
from spaceospf.model.schedule import Quality, Window, window_after
from spaceospf.model.time import LAST_INSTANT
from spaceospf.orbit.rays import is_near
from spaceospf.orbit.trajectory import Site
from spaceospf.ospf.config import NeighborConfig
from spaceospf.ospf.derived.area_causes import Router
from spaceospf.ospf.fsm import AWAKE
from spaceospf.ospf.space import dormant
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import Interface, ScheduledLink, SpaceArea
from spaceospf.ospf.wire import causes_tlv
from spaceospf.ospf.wire.causes_tlv import Causes, LinkTerms, NeighborGroup, Run, runs_of
from spaceospf.ospf.wire.lsa import SPACE_ROUTER, LsaKey
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa

# These are in nominal seconds.
_ALONE_WAIT_S = 1.0
_FULL_WAIT_S = 10.0
_SR_LSA_WAIT_S, _SR_LSA_WAIT_ALONE_S = 10.0, 60.0

_PLAN_NOTICE = 1 / 3
"""A change to the antenna plan is flooded only once it is this near, as a fraction of the horizon."""

_Tracks = tuple[tuple[int, float, float], ...]
_ALWAYS = (0.0, LAST_INSTANT)


class Listing(NamedTuple):
    """How the two ends of a derived link list each other."""

    ours: NeighborGroup
    theirs: NeighborGroup
    remote_plan: tuple[Window, ...] | None
    """When the far end tracks us, if the link takes one of its antennas."""

    @property
    def since(self) -> float:
        return max(self.ours.since, self.theirs.since)


# Our SR-LSA


def first_origination_at(ospf: InstanceState, area: SpaceArea) -> float:
    """Return when our first SR-LSA is due at the latest. It waits a little for a Full neighbor, to be flooded once."""
    if area.derivation.is_synchronized or not ospf.can_list_neighbors:
        return -math.inf
    if not any(_configured_groups(ospf, each) for each in area.interfaces):
        return -math.inf
    is_alone = not any(
        each.state in AWAKE for interface in area.interfaces for each in interface.not_down.values()
    )
    return ospf.started + (_ALONE_WAIT_S if is_alone else _FULL_WAIT_S) * ospf.timers.values.interval_unit_s


def neighbor_is_full(ospf: InstanceState, area: SpaceArea) -> None:
    """Start our derived links once we have a neighbor's LSDB. Until then, we could not forward on them."""
    if not area.derivation.is_synchronized:
        area.derivation.is_synchronized = True
        area.renewal_timer.start(ospf.timers.now)
        dormant.start_loading(ospf, area)
        for link in area.links().values():
            link.unlisted_since = math.inf


def own_causes(ospf: InstanceState, area: SpaceArea) -> Causes | None:
    if not ospf.routing.derive:
        return None
    is_in_other_areas = sum(isinstance(each, SpaceArea) for each in ospf.areas.values()) > 1
    tracks = _tracks(ospf, area)
    if flooded := area.derivation.own and area.derivation.own.tracks:
        area.derivation.plan_due = (
            _first_difference(ospf, flooded, tracks or ()) - _PLAN_NOTICE * ospf.horizon_s
        )
        if ospf.timers.now < area.derivation.plan_due and tracks is not None:
            tracks = flooded
    if not ospf.can_list_neighbors or len(tracks or ()) > causes_tlv.MAX_TRACKS:
        return Causes(ospf.routing.large_area, is_in_other_areas)
    groups = _within_limits(group for each in area.interfaces for group in _groups(ospf, area, each))
    return Causes(ospf.routing.large_area, is_in_other_areas, tuple(groups), tracks)


def start_time(ospf: InstanceState) -> float:
    """Return the time from which a link that we confirm now is advertised, so that it settles like any other.

    After a graceful restart, the link has been up all the time.
    """
    now = ospf.timers.now
    return 0.0 if ospf.restart.in_progress else round(now - now % ospf.margins.grain_s, 3)


def terms_of(ospf: InstanceState, config: NeighborConfig) -> LinkTerms:
    acquisition_s = ospf.acquisition_s if config.acquisition is None else config.acquisition
    return LinkTerms(
        config.polar_cutoff_deg or math.inf, config.max_range_km or math.inf, round(acquisition_s, 3)
    )


def _groups(ospf: InstanceState, area: SpaceArea, interface: Interface) -> Iterator[NeighborGroup]:
    """Yield the configured neighbors of an interface that has been up, and then those that it has learned."""
    address, now = interface.address or interface.last_address, ospf.timers.now
    if address is None or interface.config.membership != _ALWAYS:
        return
    has_started = area.derivation.is_synchronized or ospf.restart.in_progress
    if has_started and interface.listed_since > now:  # It is new, or the clock has stepped back.
        interface.listed_since = start_time(ospf)
    until = round(min(ospf.shutdown_at, LAST_INSTANT), 3)
    advertised = None if interface.config.listen else address
    for terms, quality, runs in _configured_groups(ospf, interface):
        yield NeighborGroup(interface.listed_since, until, advertised, terms, quality, runs)
    for neighbor in interface.neighbors.values():
        if (link := neighbor.link) and link.listed_since is not None:
            if has_started and link.listed_since > now:
                link.listed_since = start_time(ospf)
            config, runs = neighbor.config, ((neighbor.id, neighbor.id),)
            yield NeighborGroup(
                link.listed_since, until, advertised, terms_of(ospf, config), config.quality, runs
            )


def _configured_groups(
    ospf: InstanceState, interface: Interface
) -> list[tuple[LinkTerms, Quality, tuple[Run, ...]]]:
    if interface.configured_groups is None:
        others = interface.area.interfaces[: interface.area.interfaces.index(interface)]
        taken = {entry.router_id for other in others for entry in other.config.neighbor}
        alike: dict[object, list[NeighborConfig]] = defaultdict(list)
        for each in interface.config.neighbor:
            if not (each.directed or each.contact or each.router_id in taken):
                limits = each.polar_cutoff_deg, each.max_range_km, each.acquisition
                alike[limits, each.rate_bps, each.error_rate, each.power_w].append(each)
        interface.configured_groups = [
            (terms_of(ospf, entries[0]), entries[0].quality, runs_of(int(each.router_id) for each in entries))
            for entries in alike.values()
        ]
    return interface.configured_groups


def _within_limits(groups: Iterable[NeighborGroup]) -> list[NeighborGroup]:
    """Leave out the groups that do not fit in the LSA. Their links are flooded as tuples."""
    kept: list[NeighborGroup] = []
    runs = listed = 0
    for group in groups:
        count = sum(last - first + 1 for first, last in group.runs)
        fits = runs + len(group.runs) <= causes_tlv.MAX_RUNS and listed + count <= causes_tlv.MAX_LISTED
        if fits and len(kept) < causes_tlv.MAX_GROUPS:
            kept.append(group)
            runs, listed = runs + len(group.runs), listed + count
    return kept


def _tracks(ospf: InstanceState, area: SpaceArea) -> _Tracks | None:
    if not (ospf.antennas and ospf.coordinates and isinstance(ospf.coordinates.trajectory, Site)):
        return None
    since = ospf.antennas.planned_at - ospf.history_s
    return tuple(
        (router, max(start, round(since - ospf.horizon_s / 2, 3)), end)
        for router, link in sorted(area.links().items())
        if link.needs_antenna
        for start, end in link.tracked_windows
        if end > since
    )


def _first_difference(ospf: InstanceState, one: _Tracks, other: _Tracks) -> float:
    """Return the first time from now on at which two antenna plans differ."""
    now = ospf.timers.now
    ours, theirs = (
        sorted((max(start, now), satellite, end) for satellite, start, end in each if end > now)
        for each in (one, other)
    )
    first = math.inf
    for a, b in zip_longest(ours, theirs, fillvalue=(math.inf, 0, math.inf)):
        if a[:2] != b[:2]:
            return min(first, a[0], b[0])
        if a != b:
            first = min(first, a[2], b[2])
    return first


# One link


def _router_lsa(area: SpaceArea, router: int) -> SpaceRouterLsa | None:
    return area.database.content(LsaKey(SPACE_ROUTER, 0, router), SpaceRouterLsa)


def listing(link: ScheduledLink) -> Listing | None:
    """Return how the two ends list each other, or None if their link is not derived."""
    return listing_of(link.area, link.neighbor.id)


def listing_of(area: SpaceArea, router: int) -> Listing | None:
    own, own_trajectory = area.derivation.own, area.derivation.own_trajectory
    if not (own and (ours := own.group_of(router)) and own_trajectory):
        return None
    lsa = _router_lsa(area, router)
    if not (lsa and lsa.causes and lsa.coordinates and (trajectory := lsa.coordinates.trajectory)):
        return None
    theirs = lsa.causes.group_of(area.router_id)
    if not (theirs and max(ours.since, theirs.since) < LAST_INSTANT and is_near(own_trajectory, trajectory)):
        return None
    us = Router(area.router_id, own_trajectory, 0.0, True, own)
    return Listing(ours, theirs, Router.of(router, lsa).tracked_windows(us))


def is_listing_flooded(link: ScheduledLink) -> bool:
    """Whether our SR-LSA in the LSDB lists the neighbor. MinLSInterval may delay the instance that does."""
    lsa = _router_lsa(link.area, link.area.router_id)
    group = lsa.causes.group_of(link.neighbor.id) if lsa and lsa.causes else None
    return group is not None and group.since < LAST_INSTANT


def list_learned_neighbor(ospf: InstanceState, link: ScheduledLink) -> None:
    """List a neighbor that is not configured, from the time at which its link is first advertised."""
    neighbor = link.neighbor
    is_new = not (neighbor.is_configured or neighbor.config.directed) and link.listed_since is None
    if is_new and _may_be_derived(ospf, link):
        link.listed_since = LAST_INSTANT
        link.area.renewal_timer.start(ospf.timers.now)


def _may_be_derived(ospf: InstanceState, link: ScheduledLink) -> bool:
    ours, theirs = ospf.coordinates and ospf.coordinates.trajectory, link.remote_trajectory
    is_near_link = bool(ours and theirs and is_near(ours, theirs))
    return is_near_link and ospf.can_list_neighbors and link.remote_membership == _ALWAYS


def needs_tuples_until(ospf: InstanceState, link: ScheduledLink, listed: Listing) -> float:
    """Return until when a derived link that is advertised differs from its derived schedule.

    A difference counts for as long as it is in the history that routing reads, so that its end changes no route.
    """
    if link.area.derivation.tuple_readers:
        return math.inf
    last = max((end for _, end in link.outages + link.remote_outages), default=-math.inf)
    window = window_after(link.two_way_windows, link.advertise_from)
    # Until half of the settling time is over, a link that is only waking has not been withdrawn either.
    if window and link.advertise_from > max(window[0], listed.since) + ospf.margins.settle_s / 2:
        last = max(last, link.advertise_from)
    return last + ospf.history_s


def is_awaited(link: ScheduledLink) -> bool:
    """Whether the neighbor's SR-LSA is missing or lists us. Otherwise the link will not be derived."""
    lsa = _router_lsa(link.area, link.neighbor.id)
    return lsa is None or bool(lsa.causes and lsa.causes.group_of(link.area.router_id))


def awaits_listing_until(ospf: InstanceState, link: ScheduledLink) -> float:
    """Return until when a link that is not derived waits for the SR-LSAs of its ends, in case it then is."""
    area, neighbor, own = link.area, link.neighbor, link.area.derivation.own
    if area.derivation.tuple_readers or not _may_be_derived(ospf, link):
        return -math.inf
    if not area.derivation.has_originated:
        return math.inf
    is_listed = link.listed_since is not None or (own and own.group_of(neighbor.id))
    if not (is_listed and is_awaited(link)):
        link.unlisted_since = math.inf
        return -math.inf
    link.unlisted_since = min(link.unlisted_since, ospf.timers.now)
    nominal_s = _SR_LSA_WAIT_S if area.derivation.is_synchronized else _SR_LSA_WAIT_ALONE_S
    wait_s = nominal_s * ospf.timers.values.interval_unit_s
    return link.unlisted_since + (neighbor.retransmit_s if neighbor.is_full else wait_s)


# Routers that do not derive links


def read_lsa(ospf: InstanceState, area: SpaceArea, router: int, lsa: SpaceRouterLsa) -> None:
    derivation = area.derivation
    derivation.router_heard_at = ospf.timers.now
    if lsa.causes is None and ospf.routing.derive:
        if not derivation.tuple_readers:
            ospf.log.info(
                f"{ospf.name_of(router)} does not derive links, so those of area {label(area.id)} are flooded as tuples"
            )
            ospf.tuple_areas.append(area)
            derivation.review_task.start(ospf.timers.now)
        derivation.tuple_readers.add(router)


def forget_tuple_readers(ospf: InstanceState) -> None:
    """Drop those whose SR-LSAs have gone or been upgraded. Finding one that remains is enough."""
    for area in list(ospf.tuple_areas):
        readers = area.derivation.tuple_readers
        while readers:
            router = next(iter(readers))
            lsa = _router_lsa(area, router)
            if lsa and lsa.causes is None:
                break
            readers.remove(router)
        else:
            ospf.log.info(f"every router of area {label(area.id)} derives links, so their tuples are flushed")
            ospf.tuple_areas.remove(area)
            area.derivation.review_task.start(ospf.timers.now)
