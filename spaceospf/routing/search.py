"""One question about a plan, put to whichever algorithm is to answer it."""

from spaceospf.model.contact import ContactPlan, Route
from spaceospf.routing import pls, sdip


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
