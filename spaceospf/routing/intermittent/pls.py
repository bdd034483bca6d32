"""PLS: Dijkstra over contacts (ASCoT, Table 2), waiting for a link as its text says.

For latency one label a node is enough. For the other metrics it is not: the best way to a node may get there
too late for the link onward. A node therefore keeps each label that is worse but arrives sooner.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from typing import Literal

from spaceospf.model.contact import Contact, ContactPlan, Route, ticks

Metric = Literal["latency", "bandwidth", "reliability", "energy"]

# For each metric, the cost of no hops and the cost after one more. Less is better, and no hop lowers it.
_COSTS: dict[Metric, tuple[float, Callable[[float, Contact], float]]] = {
    "latency": (0.0, lambda cost, _: cost),
    "bandwidth": (-math.inf, lambda cost, hop: max(cost, -hop.rate)),
    "reliability": (-1.0, lambda cost, hop: cost * (1 - hop.error_rate)),
    "energy": (0.0, lambda cost, hop: cost + hop.joules_per_bit),
}


def best_routes(plan: ContactPlan, source: str, at: float, metric: Metric) -> dict[str, Route]:
    """The best route to each node in reach of data ready at `source` at `at`; of equals, the first to arrive."""
    outgoing: dict[str, list[Contact]] = defaultdict(list)
    for contact in plan.contacts:
        outgoing[contact.source].append(contact)

    nothing, extend = _COSTS[metric]
    routes: dict[str, Route] = {}
    soonest: dict[str, float] = defaultdict(lambda: math.inf)
    serial = count()
    queue: list[tuple[float, int, int, int, str, tuple[Contact, ...]]] = [
        (nothing, ticks(at), 0, 0, source, ())
    ]
    while queue:
        cost, ready, hops, _, node, path = heappop(queue)
        if ready >= soonest[node]:
            continue
        soonest[node] = ready
        if node not in routes:
            routes[node] = Route.along(node, path, at)
        # Every contact is tried: a later one with a shorter delay may arrive sooner.
        for contact in outgoing[node]:
            departure = max(ready, ticks(contact.start))
            arrival = departure + ticks(contact.delay)
            if departure < ticks(contact.end) and arrival < soonest[contact.destination]:
                label = (extend(cost, contact), arrival, hops + 1, next(serial))
                heappush(queue, (*label, contact.destination, (*path, contact)))
    return routes


def earliest_routes(plan: ContactPlan, source: str, at: float) -> dict[str, Route]:
    return best_routes(plan, source, at, "latency")


def rank(route: Route, metric: Metric) -> tuple[float, float]:
    """Sorts routes best first."""
    cost, extend = _COSTS[metric]
    for hop in route.hops:
        cost = extend(cost, hop)
    return cost, route.arrival
