"""Decides which of its configured address ranges an ABR advertises (after RFC 2328 3.5)."""

from spaceospf.model.areas import is_below, label
from spaceospf.model.schedule import window_after
from spaceospf.node.rib.ranges import Ranges, covers
from spaceospf.node.rib.topology import Topology
from spaceospf.ospf.state.interfaces import SpaceArea
from spaceospf.ospf.wire.fields import PrefixEntry
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa
from spaceospf.routing.snapshot.components import Reachability


def own_ranges(topology: Topology) -> Ranges:
    """Return the configured ranges in which we reach most of the covered routers.

    If an area is partitioned, an ABR in the smaller part advertises single routers instead. Their longer
    prefixes are then preferred to the range.
    """
    ranges = {}
    for area in topology.areas:
        prefixes = {prefix for interface in area.interfaces for prefix in interface.config.ranges}
        if prefixes and any(is_below(area.id, other.id) for other in topology.areas):
            entries = tuple(map(PrefixEntry, sorted(prefixes)))
            address_range = SpaceRouterLsa(0.0, f"area {label(area.id)}", None, entries)
            if _reaches_majority(topology, area, address_range):
                ranges[area.id] = address_range
    return ranges


def _reaches_majority(topology: Topology, area: SpaceArea, address_range: SpaceRouterLsa) -> bool:
    ospf, now = topology.ospf, topology.ospf.timers.now
    area_map = topology.area_map(area)
    windows = ((link, window_after(link.windows, now)) for link in area_map.links)
    up = [(link.a, link.b) for link, window in windows if window and window[0] <= now]
    reachability, linked = Reachability(up, area_map.non_transit), set[int]().union(*up)
    is_reached = [
        reachability.has_path(ospf.id, key.adv_router)
        for key, member in area.database.contents(SpaceRouterLsa)
        if key.adv_router in linked and covers(address_range, member, ospf.cache)
    ]
    return not is_reached or 2 * sum(is_reached) > len(is_reached)
