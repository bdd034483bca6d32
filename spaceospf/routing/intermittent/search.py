"""Runs one route query on a contact plan, with the algorithm that was asked for."""

from spaceospf.model.contact import ContactPlan, Route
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
    """Return the best route to `to`, or else to every reachable node and to `source` itself, best first.

    Shortest Delay Intermittent Pathway (SDIP) supports only the latency metric. With `lookahead_s`, no
    contact is used later than that many seconds after `at`.
    """
    plan = plan.usable_from(source)
    visible_plan = plan if lookahead_s is None else plan.until(at + lookahead_s)
    if use_sdip and metric == "latency":
        reached = sdip.earliest_routes(visible_plan, source, at, to)
    else:
        reached = pls.best_routes(visible_plan, source, at, metric)
    wanted = (route for name, route in reached.items() if to in (None, name))
    return sorted(wanted, key=lambda route: (pls.rank(route, metric), route.destination))
