"""Routes through the colony areas, and a border router's summaries of them (RFC 2328 12.4.3)."""

import math
from collections.abc import Callable, Iterable

from spaceospf.model.timers import Timer
from spaceospf.node.rib.space import REBUILD_DELAY_S, NextHop
from spaceospf.ospf.colony.area import ColonyArea
from spaceospf.ospf.colony.routing_table import BACKBONE, Kind, Path, RoutingTable, routing_table
from spaceospf.ospf.instance import OspfInstance
from spaceospf.ospf.wire.fields import PrefixEntry
from spaceospf.ospf.wire.lsa_ospfv3 import INFINITY, InterAreaPrefixLsa, InterAreaRouterLsa

MAX_NEXT_HOPS = 16

_HOLD_S = 0.05


class ColonyRib:
    """Keeps `table` current, and calls `publish` with the prefixes whose paths have changed."""

    def __init__(self, router: OspfInstance, publish: Callable[[Iterable[str]], None]) -> None:
        self._router, self._publish = router, publish
        self._areas = [area for area in router.areas.values() if isinstance(area, ColonyArea)]
        self.table = RoutingTable()
        self._rebuilt = -math.inf
        self._timer = Timer(router.timers, self._rebuild)
        for database in (router.external_database, *(area.database for area in self._areas)):
            database.on_change = self._database_changed

    @property
    def is_current(self) -> bool:
        return self._timer.when == math.inf

    def next_hop(self, prefix: str) -> NextHop | None:
        """None also for a network that we are on, which the kernel has a route to already."""
        path = self.table.prefixes.get(prefix)
        if path is None or not all(hop.address for hop in path.hops):
            return None
        first, *others = (NextHop(*hop, path.origin) for hop in sorted(path.hops)[:MAX_NEXT_HOPS])
        return first._replace(others=tuple(others))

    def _database_changed(self) -> None:
        now = self._router.timers.now
        self._timer.start_by(max(now + REBUILD_DELAY_S, min(self._rebuilt, now) + _HOLD_S))

    def _rebuild(self) -> None:
        router, before = self._router, self.table.prefixes
        if router.restart.is_under_way:
            return
        self.table, self._rebuilt = routing_table(router, self._areas), router.timers.now
        after = self.table.prefixes
        self._publish([prefix for prefix in before | after if before.get(prefix) != after.get(prefix)])
        for area in self._areas:
            prefixes, routers = (self._for(area, paths) for paths in (after, self.table.boundaries))
            area.inter_area_prefixes.say(
                {p: InterAreaPrefixLsa(PrefixEntry(str(p)), cost).encode() for p, cost in prefixes.items()}
            )
            area.inter_area_routers.say(
                {n: InterAreaRouterLsa(int(n), cost, area.options).encode() for n, cost in routers.items()}
            )

    def _for(self, area: ColonyArea, paths: dict[str, Path] | dict[int, Path]) -> dict[str | int, int]:
        """What to summarise into an area, at what cost: never back where it came from, or where it leads."""
        if not self._router.is_colony_border:
            return {}
        worst = Kind.INTRA_AREA if area.id == BACKBONE else Kind.INTER_AREA
        return {
            key: path.cost
            for key, path in paths.items()
            if path.kind <= worst and path.area != area.id and path.cost < INFINITY
        }
