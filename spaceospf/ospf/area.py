"""An area, and what this router says about itself in a space one. An area is all space or all colony."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar

from spaceospf.model.timers import Timer
from spaceospf.ospf.fsm import NeighborState
from spaceospf.ospf.lsdb import Lsdb
from spaceospf.ospf.space import am_lsa
from spaceospf.ospf.space.scheduled_link import ScheduledLink
from spaceospf.ospf.wire import lsa
from spaceospf.ospf.wire.fields import PREFIX_LOCAL_ADDRESS, PrefixEntry
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa
from spaceospf.ospf.wire.packets import OPTION_DC, OPTION_E, OPTION_R, OPTION_V6

if TYPE_CHECKING:
    from spaceospf.ospf.instance import OspfInstance
    from spaceospf.ospf.neighbor import Neighbor


class Area(ABC):
    KIND: ClassVar[str]
    MIN_LS_INTERVAL_S: ClassVar[float]
    options = OPTION_V6 | OPTION_E | OPTION_R

    def __init__(self, router: OspfInstance, area_id: int) -> None:
        self.router, self.id = router, area_id
        self.database = Lsdb(router, self.MIN_LS_INTERVAL_S)

    @abstractmethod
    def advertise(self) -> None:
        """Bring the LSAs that describe this router up to date."""

    def neighbor_moved(self, neighbor: Neighbor) -> None:
        """Its address or interface ID is new."""
        if neighbor.state is not NeighborState.DOWN:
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

    def __init__(self, router: OspfInstance, area_id: int) -> None:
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
        am_lsa.announce(router, valid_until)
        self._renewal.start(self._issued + lifetime_s)
