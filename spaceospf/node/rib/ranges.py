"""Address ranges, with which one summary replaces those of all the members of an area (after RFC 2328 3.5).

The route calculation treats a range like a router whose ID is the ID of the area.
"""

from collections.abc import Mapping
from functools import lru_cache
from ipaddress import ip_network

from spaceospf.model.cache import ResultCache
from spaceospf.node.rib.topology import Topology
from spaceospf.ospf.wire.fields import PrefixEntry
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa

Ranges = Mapping[int, SpaceRouterLsa]
"""The name and prefixes of each range, by area ID."""


def received_ranges(topology: Topology) -> Ranges:
    summaries = (item for area in topology.areas for item in topology.summaries(area))
    return {destination: lsa.about for _, destination, lsa in summaries if lsa.is_range}


def covered_members(topology: Topology) -> dict[int, int]:
    """Find the members of our own areas that a received range of their area also covers. Map each to its area."""
    ospf, ranges = topology.ospf, received_ranges(topology)
    return {
        key.adv_router: area
        for area in ranges.keys() & ospf.areas.keys()
        for key, member in ospf.areas[area].database.contents(SpaceRouterLsa)
        if covers(ranges[area], member, ospf.cache)
    }


def covers(address_range: SpaceRouterLsa, member: SpaceRouterLsa, cache: ResultCache) -> bool:
    """Return True if the range can replace the member's own summary.

    A router with a bundle agent is never covered, because bundles are routed to its node ID.
    """
    if member.bundle_agent or not member.prefixes:
        return False
    return cache.memoized(_contains, 8192)(address_range.prefixes, member.prefixes)


def _contains(outer: tuple[PrefixEntry, ...], inner: tuple[PrefixEntry, ...]) -> bool:
    allowed, needed = ([_address_bounds(entry.prefix) for entry in entries] for entries in (outer, inner))
    return all(any(low <= first and last <= high for low, high in allowed) for first, last in needed)


@lru_cache(maxsize=4096)
def _address_bounds(prefix: str) -> tuple[int, int]:
    """Number the addresses of both families in one sequence, in which IPv4 follows IPv6."""
    network = ip_network(prefix)
    offset = (network.version == 4) << 128
    return offset + int(network[0]), offset + int(network[-1])
