"""The `show` view of the selected routes."""

from spaceospf.model.ids import prefix_order
from spaceospf.node.node import Node
from spaceospf.node.show.links import Row

_ROUTE_TYPES = ("intra-area", "inter-area", "external 1", "external 2")


def routes(node: Node) -> list[Row]:
    return [
        {
            "prefix": prefix,
            "router": node.ospf.name_of(hop.origin),
            "neighbor": node.ospf.name_of(hop.neighbor) if hop.address else "",
            "via": hop.address,
            "interface": hop.interface,
            "type": _ROUTE_TYPES[node.rib.colony.table.prefixes[prefix].kind]
            if hop == node.rib.colony.next_hop(prefix)
            else "space",
            "next_hops": [{"via": each.address, "interface": each.interface} for each in (hop, *hop.others)],
        }
        for prefix, hop in sorted(node.routes.items(), key=lambda route: prefix_order(route[0]))
    ]
