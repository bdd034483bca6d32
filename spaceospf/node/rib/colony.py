"""Routes through the colony areas, and the inter-area LSAs that an ABR originates for them (RFC 2328 12.4.3)."""

import math
from collections.abc import Callable, Iterable

from spaceospf.model.timers import Timer
from spaceospf.node.rib.host import HostPrefixes
from spaceospf.node.rib.space import SPF_DELAY_S, NextHop
from spaceospf.ospf.colony.routing_table import (
    BACKBONE,
    DEFAULT_ROUTE,
    Kind,
    Path,
    RoutingTable,
    has_backbone_neighbor,
    routing_table,
)
from spaceospf.ospf.instance import OspfInstance
from spaceospf.ospf.state.interfaces import ColonyArea
from spaceospf.ospf.wire.fields import PrefixEntry
from spaceospf.ospf.wire.lsa_ospfv3 import INFINITY, InterAreaPrefixLsa, InterAreaRouterLsa

MAX_NEXT_HOPS = 16

_SPF_HOLD_S = 0.05


class ColonyRib:
    """Runs SPF after each LSDB change, and calls `on_change` with the prefixes whose paths in `table` changed."""

    def __init__(self, ospf: OspfInstance, on_change: Callable[[Iterable[str]], None]) -> None:
        self._ospf, self._on_change = ospf, on_change
        self._areas = [area for area in ospf.areas.values() if isinstance(area, ColonyArea)]
        self.table = RoutingTable()
        self.host = HostPrefixes()
        self._last_spf_at = -math.inf
        self._timer = Timer(ospf.timers, self._run_spf)

    @property
    def is_current(self) -> bool:
        return self._timer.when == math.inf

    def next_hop(self, prefix: str) -> NextHop | None:
        """Return the ECMP next hops for a prefix, or None if there is no route.

        An attached network has an on-link next hop, whose address is empty. The result is None for a network
        in which an interface has an address, unless the host lacks the connected route that goes with it.
        """
        path = self.table.prefixes.get(prefix)
        if path is None:
            return None
        if interface := self.table.attached.get(prefix):
            own_id = self._ospf.id
            return NextHop(interface, "", own_id, own_id) if prefix in self.host.unrouted else None
        if on_link := [hop.interface for hop in path.hops if not hop.address]:
            return NextHop(min(on_link), "", path.origin, path.origin)
        first, *others = (NextHop(*hop, path.origin) for hop in sorted(path.hops)[:MAX_NEXT_HOPS])
        return first._replace(others=tuple(others))

    def set_host(self, host: HostPrefixes) -> Iterable[str]:
        """Record the host's prefixes, and return those whose routes must be selected again."""
        before, self.host = self.host, host
        if self._areas and host.addresses != before.addresses:
            self.lsdb_changed()  # One of them may be a forwarding address.
        return host.differences(before)

    def lsdb_changed(self) -> None:
        now = self._ospf.timers.now
        self._timer.start_by(max(now + SPF_DELAY_S, min(self._last_spf_at, now) + _SPF_HOLD_S))

    def _run_spf(self) -> None:
        ospf, before, was_attached = self._ospf, self.table.prefixes, self.table.attached
        if ospf.restart.in_progress:
            return
        self.table, self._last_spf_at = routing_table(ospf, self._areas, self.host.addresses), ospf.timers.now
        after = self.table.prefixes
        changed = [prefix for prefix in before | after if before.get(prefix) != after.get(prefix)]
        self._on_change(changed + sorted(p for p, _ in was_attached.items() ^ self.table.attached.items()))
        for area in self._areas:
            prefixes, routers = (self._summary_costs(area, paths) for paths in (after, self.table.boundaries))
            if area.is_stub and ospf.is_colony_abr:  # RFC 2328 12.4.3.1.
                config = area.interfaces[0].config
                prefixes, routers = prefixes if config.summaries else {}, {}
                prefixes[DEFAULT_ROUTE] = config.default_cost
            area.inter_area_prefixes.originate(
                {p: InterAreaPrefixLsa(PrefixEntry(str(p)), cost).encode() for p, cost in prefixes.items()}
            )
            asbrs = self.table.boundaries
            area.inter_area_routers.originate(
                {
                    n: InterAreaRouterLsa(int(n), cost, asbrs[int(n)].options).encode()
                    for n, cost in routers.items()
                }
            )

    def _summary_costs(
        self, area: ColonyArea, paths: dict[str, Path] | dict[int, Path]
    ) -> dict[str | int, int]:
        """Return the destinations to summarize into an area, with their costs.

        A route is never advertised into the area that it was learned from or that its next hop is in. An ABR
        without a backbone neighbor advertises only intra-area routes (RFC 3509 2.2, change 3).
        """
        if not self._ospf.is_colony_abr:
            return {}
        passes_on = area.id != BACKBONE and has_backbone_neighbor(self._areas)
        worst = Kind.INTER_AREA if passes_on else Kind.INTRA_AREA
        return {
            key: path.cost
            for key, path in paths.items()
            if path.kind <= worst and path.area != area.id and path.cost < INFINITY
        }
