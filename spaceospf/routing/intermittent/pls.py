"""Positional Link-trajectory State (PLS) routing: Dijkstra over contacts (ASCoT, Table 2).

Data may wait for a link, as the text of the paper describes. One label for each node is not enough. The
cheapest path to a node may arrive too late for the next link, and a path that arrives later with fewer hops may
still be in time for it. A node therefore keeps each label that no label of lower or equal cost matches in both
arrival and hops.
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


class _Outgoing(dict[str, list[tuple[int, int, int, Contact]]]):
    """The contacts from each node, with their start, end and delay in ticks."""

    def __init__(self, plan: ContactPlan) -> None:
        super().__init__({node: [] for node in plan.nodes})
        for each in plan.contacts:
            self[each.source].append((ticks(each.start), ticks(each.end), ticks(each.delay), each))


def best_routes(plan: ContactPlan, source: str, at: float, metric: Metric) -> dict[str, Route]:
    """Find the best route to each reachable node, for data that is ready at `source` at the time `at`.

    Among routes of equal cost, the one that arrives first is chosen, and then the one with the fewest hops, as in
    Contact Graph Routing (CGR).
    """
    outgoing = plan.indexes.get(_Outgoing) or plan.indexes.setdefault(_Outgoing, _Outgoing(plan))
    initial_cost, extend = _COSTS[metric]
    routes: dict[str, Route] = {}
    labels: dict[str, list[tuple[int, int]]] = defaultdict(list)
    serial = count()
    queue: list[tuple[float, int, int, int, str, tuple[Contact, ...]]] = [
        (initial_cost, ticks(at), 0, 0, source, ())
    ]
    while queue:
        cost, ready, hops, _, node, path = heappop(queue)
        if _is_matched(labels[node], ready, hops):
            continue
        labels[node].append((ready, hops))
        if node not in routes:
            routes[node] = Route.along(node, path, at)
        # Every contact is tried: a later one with a shorter delay may arrive sooner.
        for start, end, delay, contact in outgoing.get(node, ()):
            departure = start if start > ready else ready
            if departure < end and not _is_matched(
                labels[contact.destination], arrival := departure + delay, hops + 1
            ):
                label = (extend(cost, contact), arrival, hops + 1, next(serial))
                heappush(queue, (*label, contact.destination, (*path, contact)))
    return routes


def _is_matched(labels: list[tuple[int, int]], arrival: int, hops: int) -> bool:
    """Whether one of a node's labels arrives no later, with no more hops."""
    # This runs for every contact, and a generator is slower than a loop.
    for other_arrival, other_hops in labels:  # noqa: SIM110
        if other_arrival <= arrival and other_hops <= hops:
            return True
    return False


def earliest_routes(plan: ContactPlan, source: str, at: float) -> dict[str, Route]:
    return best_routes(plan, source, at, "latency")


def rank(route: Route, metric: Metric) -> tuple[float, float]:
    """Return a key that sorts routes best first."""
    cost, extend = _COSTS[metric]
    for hop in route.hops:
        cost = extend(cost, hop)
    return cost, route.arrival
