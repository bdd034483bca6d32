"""Intermittent paths through the space areas. They wait for links, so they never go into the kernel."""

from collections import Counter
from typing import Any

from spaceospf.formats.export import route_fields
from spaceospf.model.contact import Contact, ContactPlan
from spaceospf.model.ids import dotted
from spaceospf.node.node import Node
from spaceospf.node.rib import topology
from spaceospf.routing.intermittent.pls import Metric
from spaceospf.routing.intermittent.search import find_routes
from spaceospf.routing.snapshot.spf import FLOYD_WARSHALL_MAX_NODES, Algorithm


def flooded_plan(node: Node) -> ContactPlan:
    """The contacts in the router's SR-LSAs and summaries, timed from now. The router itself is the first node."""
    router, now = node.ospf, node.now
    found = [item for item in topology.segments(router, lambda _: True) if item[2][1] > now]
    names = {
        end: router.name_of(end)
        for end in dict.fromkeys((router.id, *(end for item in found for end in item[:2])))
    }
    uses = Counter(names.values())
    names = {end: name if uses[name] == 1 else dotted(end) for end, name in names.items()}
    contacts = tuple(
        Contact(names[a], names[b], round(start - now, 3), round(end - now, 3), round(delay, 6), *quality)
        for a, b, (start, end, delay, quality) in found
    )
    return ContactPlan(contacts, now, tuple(names.values()))


def intermittent_paths(plan: ContactPlan, algorithm: Algorithm, metric: Metric) -> list[dict[str, Any]]:
    """The best route to each other router. It touches no router, so a thread can run it."""
    use_sdip = algorithm == "sdip" or (algorithm == "auto" and len(plan.nodes) <= FLOYD_WARSHALL_MAX_NODES)
    routes = find_routes(plan, plan.nodes[0], 0.0, use_sdip=use_sdip, metric=metric)
    return [route_fields(route) for route in routes if route.hops]
