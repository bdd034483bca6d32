"""Best-route selection between the colony routes and the space routes."""

from collections.abc import Iterable

from spaceospf.node.rib.colony import ColonyRib
from spaceospf.node.rib.space import NextHop, SpaceRib
from spaceospf.ospf.instance import OspfInstance

SPACE_TAG = int.from_bytes(b"SOSP")
"""The external route tag of the prefixes that a gateway redistributes from space into a colony."""


class Rib:
    """The best route for each prefix, and the changes that the driver has not yet taken for the FIB."""

    def __init__(self, ospf: OspfInstance, colony: ColonyRib, space: SpaceRib | None) -> None:
        self._ospf, self.colony, self.space = ospf, colony, space
        self.routes: dict[str, NextHop] = {}
        self.redistributed: set[str] = set()
        """The prefixes that we redistribute into the colony, or withdrew too recently for all to know."""
        self.in_kernel: set[str] = set()
        """The prefixes of the kernel routes that `[redistribute]` selects, including those in their hold-down time."""
        self._changes: dict[str, NextHop | None] = {}

    def select(self, prefixes: Iterable[str]) -> bool:
        """Select the best route for each of these prefixes again. Return True if any route changed."""
        has_changed = False
        for prefix in prefixes:
            hop = self._best_route(prefix)
            if hop == self.routes.get(prefix):
                continue
            self._changes[prefix], has_changed = hop, True
            self._ospf.log.counters["routes_changed"] += 1
            if hop is None:
                del self.routes[prefix]
            else:
                self.routes[prefix] = hop
        return has_changed

    def take_changes(self) -> dict[str, NextHop | None]:
        taken, self._changes = self._changes, {}
        return taken

    def _best_route(self, prefix: str) -> NextHop | None:
        """Prefer the colony route, which handovers do not affect, unless it only leads to another gateway.

        A prefix that is our own, is connected or is redistributed needs no route, whoever else advertises it.
        """
        if prefix in self._ospf.prefixes or self.colony.host.is_local(prefix):
            return None
        if prefix in self.in_kernel and prefix not in self.colony.table.attached:
            return None
        space_route = self.space.routes.get(prefix) if self.space else None
        colony_path = self.colony.table.prefixes.get(prefix)
        if colony_path is None:
            return space_route
        if colony_path.tag == SPACE_TAG and (space_route or prefix in self.redistributed):
            # Two gateways that both still advertise the prefix must not forward its packets to each other.
            return space_route
        return self.colony.next_hop(prefix)
