"""The LSAs that describe this router in a colony area (RFC 5340 4.4.3)."""

import math
from collections.abc import Iterator

from spaceospf.model.ids import is_ipv4
from spaceospf.ospf.events import Events, LsdbChanged
from spaceospf.ospf.fsm import InterfaceState
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import ColonyArea, Interface
from spaceospf.ospf.wire import lsa
from spaceospf.ospf.wire.fields import PREFIX_LOCAL_ADDRESS, PrefixEntry
from spaceospf.ospf.wire.lsa import LsaKey
from spaceospf.ospf.wire.lsa_ospfv3 import (
    BORDER,
    EXTERNAL,
    POINT_TO_POINT,
    TRANSIT,
    IntraAreaPrefixLsa,
    LinkLsa,
    NetworkLsa,
    RouterLink,
    RouterLsa,
)

# Prefixes are spread over small LSAs, because not every router accepts a packet that is larger than the MTU.
_PREFIXES_PER_LSA = 50


def originate(ospf: InstanceState, area: ColonyArea) -> Events:
    """Update our Router-, Network-, Link- and Intra-Area-Prefix-LSAs."""
    links = list[RouterLink]()
    prefixes = [entry for entry in ospf.prefix_entries() if not is_ipv4(entry.prefix)]
    network_prefixes: dict[object, bytes] = {}
    for interface in area.interfaces:
        own_links = list(router_links(ospf.id, interface))
        links += own_links
        if interface.address and not (own_links and interface.config.is_broadcast):
            prefixes += stub_prefixes(interface)
        _originate_link_lsa(interface)
        network_prefixes |= _originate_network_lsa(ospf.id, interface, is_transit=bool(own_links))
    is_gateway = any(interface.config.is_space for interface in ospf.interfaces)
    is_asbr = is_gateway or bool(ospf.external_database.originator.lsas)
    flags = (BORDER if ospf.is_colony_abr else 0) | (EXTERNAL if is_asbr and not area.is_stub else 0)
    area.database.originator.originate(lsa.ROUTER, 0, RouterLsa(area.options, tuple(links), flags).encode())
    area.intra_area_prefixes.originate(
        _prefix_lsas(LsaKey(lsa.ROUTER, 0, ospf.id), prefixes) | network_prefixes
    )
    yield LsdbChanged(area.database)


def _originate_link_lsa(interface: Interface) -> None:
    config = interface.config
    if interface.address and not (config.listen or config.passive):
        prefixes = tuple(map(PrefixEntry, interface.prefixes))
        body = LinkLsa(interface.area.options, interface.address, prefixes, config.priority)
        interface.link_database.originator.originate(lsa.LINK, interface.id, body.encode())


def _originate_network_lsa(router_id: int, interface: Interface, is_transit: bool) -> dict[object, bytes]:
    """As DR, originate the Network-LSA, and return the bodies for the network's prefixes (4.4.3.3, 4.4.3.9)."""
    originator = interface.area.database.originator
    if not is_transit or interface.election.state is not InterfaceState.DR:
        originator.originate(lsa.NETWORK, interface.id, None)
        return {}
    full = sorted(neighbor.id for neighbor in interface.neighbors.values() if neighbor.is_full)
    options, prefixes = interface.area.options, dict.fromkeys(interface.prefixes, 0)
    for key, link in interface.link_database.contents(LinkLsa):
        if key.adv_router in full and key.ls_id == interface.neighbors[key.adv_router].interface_id:
            options |= link.options
            for entry in link.prefixes:
                if entry.is_routable and not entry.options & PREFIX_LOCAL_ADDRESS:
                    prefixes[entry.prefix] = prefixes.get(entry.prefix, 0) | entry.options
    originator.originate(lsa.NETWORK, interface.id, NetworkLsa(options, (router_id, *full)).encode())
    entries = [PrefixEntry(*item) for item in sorted(prefixes.items())]
    return _prefix_lsas(LsaKey(lsa.NETWORK, interface.id, router_id), entries)


def router_links(router_id: int, interface: Interface) -> Iterator[RouterLink]:
    """The links that an interface adds to our Router-LSA (RFC 5340 4.4.3.2)."""
    cost, election = interface.config.cost, interface.election
    full = {neighbor.id: neighbor for neighbor in interface.neighbors.values() if neighbor.is_full}
    if not interface.config.is_broadcast:
        yield from (
            RouterLink(POINT_TO_POINT, cost, interface.id, n.interface_id, n.id) for n in full.values()
        )
    elif full and election.state is InterfaceState.DR:
        yield RouterLink(TRANSIT, cost, interface.id, interface.id, router_id)
    elif designated := full.get(election.declaration.designated):
        yield RouterLink(TRANSIT, cost, interface.id, designated.interface_id, designated.id)


def stub_prefixes(interface: Interface) -> list[PrefixEntry]:
    """The prefixes of an interface that is not on a transit network.

    On a point-to-multipoint network not all routers can reach each other, so each advertises only its own addresses.
    """
    if interface.config.is_multipoint:
        return [PrefixEntry(f"{address}/128", PREFIX_LOCAL_ADDRESS) for address in interface.addresses]
    return [PrefixEntry(prefix, 0, interface.config.cost) for prefix in interface.prefixes]


def _prefix_lsas(referenced: LsaKey, prefixes: list[PrefixEntry]) -> dict[object, bytes]:
    return {
        (referenced, number): IntraAreaPrefixLsa(
            referenced, tuple(prefixes[number * _PREFIXES_PER_LSA :][:_PREFIXES_PER_LSA])
        ).encode()
        for number in range(math.ceil(len(prefixes) / _PREFIXES_PER_LSA))
    }
