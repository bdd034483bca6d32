"""Positional Link-trajectory State (PLS) routing: Dijkstra over contacts (ASCoT, Table 2).

Data may wait for a link, as the text of the paper describes. For latency, one label for each node is enough.
For the other metrics it is not, because the best path to a node may arrive too late for the next link. A node
therefore also keeps each label that has a worse cost but arrives earlier.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from typing import Literal

from spaceospf.model.contact import Contact, ContactPlan, Route, ticks

Metric = Literal["latency", "bandwidth", "reliability", "energy"]

# For each metric, the cost of an empty path and the function that adds one hop. Lower is better, and a hop
# never lowers the cost.
_COSTS: dict[Metric, tuple[float, Callable[[float, Contact], float]]] = {
    "latency": (0.0, lambda cost, _: cost),
    "bandwidth": (-math.inf, lambda cost, hop: max(cost, -hop.rate)),
    "reliability": (-1.0, lambda cost, hop: cost * (1 - hop.error_rate)),
    "energy": (0.0, lambda cost, hop: cost + hop.joules_per_bit),
}


def best_routes(plan: ContactPlan, source: str, at: float, metric: Metric) -> dict[str, Route]:
    """Find the best route to each reachable node, for data that is ready at `source` at the time `at`.

    Among routes of equal cost, the one that arrives first is chosen.
    """
    outgoing: dict[str, list[Contact]] = defaultdict(list)
    for contact in plan.contacts:
        outgoing[contact.source].append(contact)

    initial_cost, extend = _COSTS[metric]
    routes: dict[str, Route] = {}
    earliest: dict[str, float] = defaultdict(lambda: math.inf)
    serial = count()
    queue: list[tuple[float, int, int, int, str, tuple[Contact, ...]]] = [
        (initial_cost, ticks(at), 0, 0, source, ())
    ]
    while queue:
        cost, ready, hops, _, node, path = heappop(queue)
        if ready >= earliest[node]:
            continue
        earliest[node] = ready
        if node not in routes:
            routes[node] = Route.along(node, path, at)
        # Every contact is tried: a later one with a shorter delay may arrive sooner.
        for contact in outgoing[node]:
            departure = max(ready, ticks(contact.start))
            arrival = departure + ticks(contact.delay)
            if departure < ticks(contact.end) and arrival < earliest[contact.destination]:
                label = (extend(cost, contact), arrival, hops + 1, next(serial))
                heappush(queue, (*label, contact.destination, (*path, contact)))
    return routes


def earliest_routes(plan: ContactPlan, source: str, at: float) -> dict[str, Route]:
    return best_routes(plan, source, at, "latency")


def rank(route: Route, metric: Metric) -> tuple[float, float]:
    """Return a key that sorts routes best first."""
    cost, extend = _COSTS[metric]
    for hop in route.hops:
        cost = extend(cost, hop)
    return cost, route.arrival
