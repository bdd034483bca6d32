"""The `show` view of the selected routes."""

from spaceospf.model.ids import prefix_order
from spaceospf.node.node import Node
from spaceospf.node.rib.space import NextHop
from spaceospf.node.show.links import Row
from spaceospf.ospf.colony.routing_table import Kind

_ROUTE_TYPES = ("intra-area", "inter-area", "external 1", "external 2")


def routes(node: Node) -> list[Row]:
    space_costs, permitted = node.rib.space.costs_us() if node.rib.space else {}, node.config.kernel.filter
    return [
        {
            "prefix": prefix,
            "router": node.ospf.name_of(hop.origin),
            "neighbor": node.ospf.name_of(hop.neighbor) if hop.address else "",
            "via": hop.address,
            "interface": hop.interface,
            **_type_and_cost(node, prefix, hop, space_costs),
            "next_hops": [{"via": each.address, "interface": each.interface} for each in (hop, *hop.others)],
            "is_filtered": permitted is not None and not permitted.permits(prefix),
        }
        for prefix, hop in sorted(node.routes.items(), key=lambda route: prefix_order(route[0]))
    ]


def _type_and_cost(node: Node, prefix: str, hop: NextHop, space_costs: dict[int, int]) -> Row:
    if hop != node.rib.colony.next_hop(prefix):
        return {"type": "space", "cost": space_costs.get(hop.origin), "type_2_cost": None}
    path = node.rib.colony.table.prefixes[prefix]
    type_2_cost = path.type_2_cost if path.kind is Kind.EXTERNAL_2 else None
    return {"type": _ROUTE_TYPES[path.kind], "cost": path.cost, "type_2_cost": type_2_cost}
