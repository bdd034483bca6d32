"""An area, and what this router says about itself in it. An area is all space or all colony."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar

from spaceospf.model.timers import Timer
from spaceospf.ospf import membership
from spaceospf.ospf.database import Database
from spaceospf.ospf.link import ScheduledLink
from spaceospf.ospf.states import State
from spaceospf.ospf.wire import lsa
from spaceospf.ospf.wire.fields import PREFIX_LOCAL_ADDRESS, PrefixEntry
from spaceospf.ospf.wire.packets import OPTION_DC, OPTION_E, OPTION_R, OPTION_V6
from spaceospf.ospf.wire.space import SpaceRouterLsa
from spaceospf.ospf.wire.stock import POINT_TO_POINT, IntraAreaPrefixLsa, LinkLsa, RouterLink, RouterLsa

if TYPE_CHECKING:
    from spaceospf.ospf.neighbor import Neighbor
    from spaceospf.ospf.router import Router

_PREFIXES_PER_LSA = 50


class Area(ABC):
    KIND: ClassVar[str]
    MIN_LS_INTERVAL_S: ClassVar[float]
    options = OPTION_V6 | OPTION_E | OPTION_R

    def __init__(self, router: Router, area_id: int) -> None:
        self.router, self.id = router, area_id
        self.database = Database(router, self.MIN_LS_INTERVAL_S)

    @abstractmethod
    def advertise(self) -> None:
        """Bring the LSAs that describe this router up to date."""

    def neighbor_moved(self, neighbor: Neighbor) -> None:
        """Its address or interface ID is new."""
        if neighbor.state is not State.DOWN:
            self.advertise()
            self.database.on_change()

    def links(self) -> dict[int, ScheduledLink]:
        return {neighbor.id: neighbor.link for neighbor in self.database.neighbors() if neighbor.link}

    def own_prefixes(self) -> list[PrefixEntry]:
        return [PrefixEntry(p, PREFIX_LOCAL_ADDRESS * p.endswith("/128")) for p in self.router.prefixes]


class SpaceArea(Area):
    """Holds SR-LSAs and summaries only. Each scheduled link advertises itself."""

    KIND = "space"
    MIN_LS_INTERVAL_S = 1.0
    options = Area.options | OPTION_DC

    def __init__(self, router: Router, area_id: int) -> None:
        super().__init__(router, area_id)
        self._issued = router.timers.now
        self._renewal = Timer(router.timers, self.advertise)

    def advertise(self) -> None:
        router, now = self.router, self.router.timers.now
        lifetime_s = router.horizon_s * router.renewal_fraction
        if not self._issued <= now < self._issued + lifetime_s:
            self._issued = now
        # It must outlast every link's SR-LSA, which are renewed at other times.
        valid_until = self._issued + 2 * router.horizon_s
        prefixes = tuple(self.own_prefixes())
        body = SpaceRouterLsa(
            valid_until,
            router.name,
            router.coordinates,
            prefixes,
            router.do_not_advertise,
            router.bundle_agent,
        )
        self.database.own.say(lsa.SPACE_ROUTER, 0, body.encode())
        membership.announce(router, valid_until)
        self._renewal.start(self._issued + lifetime_s)


class ColonyArea(Area):
    """Plain OSPFv3 (RFC 5340 4.4.3.2, 4.4.3.8, 4.4.3.9)."""

    KIND = "colony"
    MIN_LS_INTERVAL_S = 5.0
    _prefix_lsas = 0

    def advertise(self) -> None:
        links: list[RouterLink] = []
        prefixes = self.own_prefixes()
        for interface in self.database.interfaces:
            if interface.address is None:
                continue
            cost = interface.config.cost
            full = (neighbor for neighbor in interface.neighbors.values() if neighbor.state is State.FULL)
            links += (RouterLink(POINT_TO_POINT, cost, interface.id, n.interface_id, n.id) for n in full)
            prefixes += (PrefixEntry(prefix, 0, cost) for prefix in interface.prefixes)
            if not interface.config.listen:
                body = LinkLsa(self.options, interface.address, tuple(map(PrefixEntry, interface.prefixes)))
                interface.link_database.own.say(lsa.LINK, interface.id, body.encode())

        self.database.own.say(lsa.ROUTER, 0, RouterLsa(self.options, tuple(links)).encode())
        # Several small LSAs, since not every router takes a packet that is larger than the MTU.
        self._prefix_lsas = max(self._prefix_lsas, math.ceil(len(prefixes) / _PREFIXES_PER_LSA))
        for number in range(self._prefix_lsas):
            some = tuple(prefixes[number * _PREFIXES_PER_LSA :][:_PREFIXES_PER_LSA])
            attached = IntraAreaPrefixLsa((lsa.ROUTER, 0, self.router.id), some)
            self.database.own.say(lsa.INTRA_AREA_PREFIX, number, attached.encode() if some else None)
        self.database.on_change()
