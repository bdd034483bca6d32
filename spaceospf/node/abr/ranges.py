"""Address ranges, by which one summary stands for all of an area's members (after RFC 2328 3.5).

A range is a destination like any router, with its area's ID.
"""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from ipaddress import IPv6Network

from spaceospf.model.areas import is_below, label
from spaceospf.model.schedule import window_after
from spaceospf.node.rib import topology
from spaceospf.ospf.area import SpaceArea
from spaceospf.ospf.instance import OspfInstance
from spaceospf.ospf.wire.fields import PrefixEntry
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa
from spaceospf.routing.snapshot.components import components

Ranges = Mapping[int, SpaceRouterLsa]


def heard(router: OspfInstance) -> Ranges:
    found = (item for area in topology.space_areas(router) for item in topology.summaries(area))
    return {destination: lsa.about for _, destination, lsa in found if lsa.is_range}


def own(router: OspfInstance) -> Ranges:
    """Those that are configured, while we reach most of what they cover.

    In the lesser part of an area that has fallen apart we name its routers instead, and their longer prefixes win.
    """
    areas, found = topology.space_areas(router), {}
    for area in areas:
        prefixes = {prefix for interface in area.database.interfaces for prefix in interface.config.ranges}
        if prefixes and any(is_below(area.id, other.id) for other in areas):
            about = SpaceRouterLsa(
                0.0, f"area {label(area.id)}", None, tuple(map(PrefixEntry, sorted(prefixes)))
            )
            if _is_in_greater_part(area, about):
                found[area.id] = about
    return found


def shadowed(router: OspfInstance) -> dict[int, int]:
    """The members of our own areas that we also hear of through their area's range, each with that area."""
    ranges = heard(router)
    return {
        key[2]: area
        for area in ranges.keys() & router.areas.keys()
        for key, member in router.areas[area].database.contents(SpaceRouterLsa)
        if covers(ranges[area], member)
    }


def covers(whole: SpaceRouterLsa, member: SpaceRouterLsa) -> bool:
    """A router with a bundle agent is never covered, since bundles find it by its node ID."""
    return not member.bundle_agent and bool(member.prefixes) and _holds(whole.prefixes, member.prefixes)


def _is_in_greater_part(area: SpaceArea, about: SpaceRouterLsa) -> bool:
    now = area.router.timers.now
    views = ((link, window_after(link.windows, now)) for link in topology.area_map(area).links)
    group = components((link.a, link.b) for link, view in views if view and view[0] <= now)
    members = area.database.contents(SpaceRouterLsa)
    parts = [group[key[2]] for key, member in members if key[2] in group and covers(about, member)]
    return not parts or 2 * parts.count(group.get(area.router.id, 0)) > len(parts)


@lru_cache(maxsize=8192)
def _holds(outer: tuple[PrefixEntry, ...], inner: tuple[PrefixEntry, ...]) -> bool:
    return all(any(a <= first and last <= b for a, b in _spans(outer)) for first, last in _spans(inner))


@lru_cache(maxsize=4096)
def _spans(entries: Iterable[PrefixEntry]) -> list[tuple[int, int]]:
    networks = (IPv6Network(entry.prefix) for entry in entries)
    return [(int(network[0]), int(network[-1])) for network in networks]
