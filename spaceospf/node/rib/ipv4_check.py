"""The warning about routers that cannot forward IPv4, because they run an earlier release.

Both families take the same paths, so an IPv4 packet whose path crosses such a router finds no route there. If it is
an ABR, its summaries also lack the IPv4 prefixes.
"""

from spaceospf.model.areas import label
from spaceospf.node.rib.topology import Topology
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa

_MAX_NAMED_ROUTERS = 3


class Ipv4Check:
    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._versions: dict[int, int] = {}
        self._reported: dict[int, set[int]] = {}

    def review(self) -> None:
        """Name the routers that have appeared since the last review, and say when none is left."""
        ospf = self._topology.ospf
        for area in self._topology.areas:
            if self._versions.get(area.id) == (version := area.database.versions[SpaceRouterLsa]):
                continue
            members = area.database.contents(SpaceRouterLsa)
            # Our own SR-LSA may still be the one from before an upgrade.
            current = {key.adv_router for key, lsa in members if not lsa.routes_ipv4} - {ospf.id}
            before = self._reported.get(area.id, set())
            self._versions[area.id], self._reported[area.id] = version, current
            if new := sorted(current - before):
                names = ", ".join(map(ospf.name_of, new[:_MAX_NAMED_ROUTERS]))
                if (others := len(new) - _MAX_NAMED_ROUTERS) > 0:
                    names += f" and {others} more"
                ospf.log.count("routers_without_ipv4", len(new))
                ospf.log.warning(
                    f"IPv4 packets are lost on any path through {names}, whose release does not route IPv4; "
                    f"upgrade every router of area {label(area.id)}"
                )
            elif before and not current:
                ospf.log.info(f"every router of area {label(area.id)} now routes IPv4")
