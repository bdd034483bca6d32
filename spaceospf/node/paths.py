"""Intermittent paths through a space area. They wait for links, so they never go into the kernel."""

from collections import Counter
from typing import Any

from spaceospf.formats.export import route_fields
from spaceospf.model.contact import Contact, ContactPlan
from spaceospf.model.ids import dotted
from spaceospf.ospf.router import Router
from spaceospf.ospf.wire.space import SpaceLinkLsa
from spaceospf.routing.next_hops import SDIP_LIMIT, Algorithm
from spaceospf.routing.pls import Metric
from spaceospf.routing.search import find_routes


def flooded_plan(router: Router) -> ContactPlan:
    """The contacts in the router's SR-LSAs, timed from now. The router itself is the first node."""
    now = router.timers.now
    links = {
        (key[2], key[1]): lsa
        for area in router.areas.values()
        for key, lsa in area.database.contents(SpaceLinkLsa)
    }
    names = {end: router.name_of(end) for end in (router.id, *(end for link in links for end in link))}
    uses = Counter(names.values())
    names = {end: name if uses[name] == 1 else dotted(end) for end, name in names.items()}
    contacts = tuple(
        Contact(names[a], names[b], round(start - now, 3), round(end - now, 3), round(delay, 6), *quality)
        for (a, b), lsa in links.items()
        if not ((b, a) in links and links[b, a].withdrawn)
        for start, end, delay, quality in lsa.schedule.segments
        if end > now
    )
    return ContactPlan(contacts, now, tuple(names.values()))


def intermittent_paths(plan: ContactPlan, algorithm: Algorithm, metric: Metric) -> list[dict[str, Any]]:
    """The best route to each other router. It touches no router, so a thread can run it."""
    use_sdip = algorithm == "sdip" or (algorithm == "auto" and len(plan.nodes) <= SDIP_LIMIT)
    routes = find_routes(plan, plan.nodes[0], 0.0, use_sdip=use_sdip, metric=metric)
    return [route_fields(route) for route in routes if route.hops]
