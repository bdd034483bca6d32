"""A colony area: what this router says in plain OSPFv3 (RFC 5340 4.4.3)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from spaceospf.model.timers import Timer
from spaceospf.ospf.area import Area
from spaceospf.ospf.fsm import InterfaceState
from spaceospf.ospf.origination import Numbered
from spaceospf.ospf.wire import lsa
from spaceospf.ospf.wire.fields import PREFIX_LOCAL_ADDRESS, PrefixEntry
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

if TYPE_CHECKING:
    from spaceospf.ospf.instance import OspfInstance
    from spaceospf.ospf.interface import Interface

# Several small LSAs, since not every router takes a packet that is larger than the MTU.
_PREFIXES_PER_LSA = 50


class ColonyArea(Area):
    KIND = "colony"
    MIN_LS_INTERVAL_S = 5.0

    def __init__(self, router: OspfInstance, area_id: int) -> None:
        super().__init__(router, area_id)
        self._prefix_lsas = Numbered(self.database.own, lsa.INTRA_AREA_PREFIX)
        self.inter_area_prefixes = Numbered(self.database.own, lsa.INTER_AREA_PREFIX)
        self.inter_area_routers = Numbered(self.database.own, lsa.INTER_AREA_ROUTER)
        self._timer = Timer(router.timers, self._advertise)

    def advertise(self) -> None:
        self._timer.start_by(self.router.timers.now)

    def _advertise(self) -> None:
        router, links, prefixes = self.router, list[RouterLink](), self.own_prefixes()
        bodies: dict[object, bytes] = {}
        for interface in self.database.interfaces:
            own_links = list(router_links(interface))
            links += own_links
            if interface.address and not (own_links and interface.config.is_broadcast):
                prefixes += stub_prefixes(interface)
            self._describe_link(interface)
            bodies |= self._describe_network(interface, bool(own_links))
        is_gateway = any(interface.config.is_space for interface in router.interfaces)
        flags = BORDER * router.is_colony_border | EXTERNAL * is_gateway
        self.database.own.say(lsa.ROUTER, 0, RouterLsa(self.options, tuple(links), flags).encode())
        self._prefix_lsas.say(_prefix_lsas((lsa.ROUTER, 0, router.id), prefixes) | bodies)
        self.database.on_change()

    def _describe_link(self, interface: Interface) -> None:
        config = interface.config
        if interface.address and not (config.listen or config.passive):
            body = LinkLsa(
                self.options, interface.address, tuple(map(PrefixEntry, interface.prefixes)), config.priority
            )
            interface.link_database.own.say(lsa.LINK, interface.id, body.encode())

    def _describe_network(self, interface: Interface, is_transit: bool) -> dict[object, bytes]:
        """As its designated router: its Network-LSA, and the bodies that hold its prefixes (4.4.3.3, 4.4.3.9)."""
        if not is_transit or interface.election.state is not InterfaceState.DR:
            self.database.own.say(lsa.NETWORK, interface.id, None)
            return {}
        full = sorted(neighbor.id for neighbor in interface.neighbors.values() if neighbor.is_full)
        options, prefixes = self.options, dict.fromkeys(interface.prefixes, 0)
        for key, link in interface.link_database.contents(LinkLsa):
            if key[2] in full and key[1] == interface.neighbors[key[2]].interface_id:
                options |= link.options
                for entry in link.prefixes:
                    if entry.is_routable and not entry.options & PREFIX_LOCAL_ADDRESS:
                        prefixes[entry.prefix] = prefixes.get(entry.prefix, 0) | entry.options
        self.database.own.say(
            lsa.NETWORK, interface.id, NetworkLsa(options, (self.router.id, *full)).encode()
        )
        return _prefix_lsas(
            (lsa.NETWORK, interface.id, self.router.id), [PrefixEntry(*p) for p in sorted(prefixes.items())]
        )


def router_links(interface: Interface) -> Iterator[RouterLink]:
    """4.4.3.2."""
    cost, election = interface.config.cost, interface.election
    full = {neighbor.id: neighbor for neighbor in interface.neighbors.values() if neighbor.is_full}
    if not interface.config.is_broadcast:
        yield from (
            RouterLink(POINT_TO_POINT, cost, interface.id, n.interface_id, n.id) for n in full.values()
        )
    elif full and election.state is InterfaceState.DR:
        yield RouterLink(TRANSIT, cost, interface.id, interface.id, interface.router.id)
    elif designated := full.get(election.vote.designated):
        yield RouterLink(TRANSIT, cost, interface.id, designated.interface_id, designated.id)


def stub_prefixes(interface: Interface) -> list[PrefixEntry]:
    """On a point-to-multipoint network not all can hear each other, so each router stands only for itself."""
    if interface.config.is_multipoint:
        return [PrefixEntry(f"{address}/128", PREFIX_LOCAL_ADDRESS) for address in interface.addresses]
    return [PrefixEntry(prefix, 0, interface.config.cost) for prefix in interface.prefixes]


def _prefix_lsas(referenced: lsa.LsaKey, prefixes: list[PrefixEntry]) -> dict[object, bytes]:
    return {
        (referenced, number): IntraAreaPrefixLsa(
            referenced, tuple(prefixes[number * _PREFIXES_PER_LSA :][:_PREFIXES_PER_LSA])
        ).encode()
        for number in range(math.ceil(len(prefixes) / _PREFIXES_PER_LSA))
    }
