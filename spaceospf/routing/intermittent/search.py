"""One question about a plan, put to whichever algorithm is to answer it."""

from itertools import islice

from spaceospf.model.contact import ContactPlan, Route
from spaceospf.routing.cgr.route_lists import METHODS, Method
from spaceospf.routing.cgr.search import Constraints, ContactGraph, preference
from spaceospf.routing.intermittent import pls, sdip


def find_routes(
    plan: ContactPlan,
    source: str,
    at: float,
    *,
    use_sdip: bool = False,
    metric: pls.Metric = "latency",
    lookahead_s: float | None = None,
    to: str | None = None,
) -> list[Route]:
    """The best route to `to`, or else to each node in reach and to `source` itself, best first.

    SDIP knows only latency. With `lookahead_s`, no contact is used for longer than that after `at`.
    """
    known = plan if lookahead_s is None else plan.until(at + lookahead_s)
    if use_sdip and metric == "latency":
        reached = sdip.earliest_routes(known, source, at, to)
    else:
        reached = pls.best_routes(known, source, at, metric)
    wanted = (route for name, route in reached.items() if to in (None, name))
    return sorted(wanted, key=lambda route: (pls.rank(route, metric), route.destination))


def cgr_routes(
    graph: ContactGraph, source: str, at: float, to: str | None, most: int, terms: Constraints, method: Method
) -> list[Route]:
    """Up to `most` routes to `to`, or else to each node in reach, best first."""
    reached = graph.best_routes(source, at, terms) if to is None else {}
    if to is None and most == 1:
        routes = list(reached.values())
    else:
        lists = (
            METHODS[method](graph, source, goal, at, terms) for goal in (reached if to is None else [to])
        )
        routes = [route for each in lists for route in islice(each, most)]
    return sorted(routes, key=lambda route: preference(route.arrival, route.hops))
