"""Intermittent paths through the space areas. They wait for links, so they are never installed in the FIB."""

from collections import Counter
from typing import Any

from spaceospf.formats.export import route_fields
from spaceospf.model.contact import Contact, ContactPlan
from spaceospf.model.ids import dotted
from spaceospf.node.node import Node
from spaceospf.routing.intermittent.pls import Metric
from spaceospf.routing.intermittent.search import find_routes
from spaceospf.routing.snapshot.spf import FLOYD_WARSHALL_MAX_NODES, Algorithm


def flooded_plan(node: Node) -> ContactPlan:
    """Return the contacts in the SR-LSAs and summaries, with times from now. This router is the first node."""
    ospf, now = node.ospf, node.now
    found = [item for item in node.topology.segments(lambda _: True) if item[2][1] > now]
    names = {
        end: ospf.name_of(end)
        for end in dict.fromkeys((ospf.id, *(end for item in found for end in item[:2])))
    }
    uses = Counter(names.values())
    names = {end: name if uses[name] == 1 else dotted(end) for end, name in names.items()}
    contacts = tuple(
        Contact(names[a], names[b], round(start - now, 3), round(end - now, 3), round(delay, 6), *quality)
        for a, b, (start, end, delay, quality) in found
    )
    non_transit = frozenset(names[end] for end in node.topology.non_transit() if end in names)
    return ContactPlan(contacts, now, tuple(names.values()), non_transit=non_transit)


def intermittent_paths(plan: ContactPlan, algorithm: Algorithm, metric: Metric) -> list[dict[str, Any]]:
    """Find the best route to each other router. This does not use the `Node`, so it can run in a thread."""
    use_sdip = algorithm == "sdip" or (algorithm == "auto" and len(plan.nodes) <= FLOYD_WARSHALL_MAX_NODES)
    routes = find_routes(plan, plan.nodes[0], 0.0, use_sdip=use_sdip, metric=metric)
    return [route_fields(route) for route in routes if route.hops]
