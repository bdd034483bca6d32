"""Leaves out of a large scenario the links that cannot matter to a run with an end.

Every ground station has a possible link to every satellite, but meets only a few percent of them in a short run.
"""

from dataclasses import replace

from spaceospf.model.gc_pause import gc_paused
from spaceospf.orbit.rays import is_near
from spaceospf.scenario.margins import true_links
from spaceospf.scenario.model import Scenario
from spaceospf.scenario.visibility import MANY_LINKS, link_windows

_LOOKAHEAD_S = 120.0


@gc_paused()
def within_reach(scenario: Scenario, seed: int = 0) -> Scenario:
    """Return the scenario without the near links that are not in view during the run, or soon after it.

    A link is kept if either the published orbits or the true ones, which depend on the seed, bring it into view.
    Bundles are routed over future contacts, so with them every link that rises within the routers' horizon is kept.
    """
    if len(scenario.links) <= MANY_LINKS:
        return scenario
    routing = scenario.routing
    margin_s = scenario.clock_skew_s + 2 * (routing.guard + routing.settle)
    ahead_s = routing.max_stability_period if scenario.dtn else _LOOKAHEAD_S
    span = scenario.start - margin_s, scenario.end + scenario.arrival_wait_s + ahead_s + margin_s
    is_kept = [bool(windows) for windows in link_windows(scenario.links, *span)]
    if (moved := true_links(scenario, seed)) is not scenario.links:
        is_kept = [
            kept or bool(windows) for kept, windows in zip(is_kept, link_windows(moved, *span), strict=True)
        ]
    # `is_symmetric` is slow, and is true for every link between routers near the same body as the first.
    usual = next(iter(scenario.routers.values())).trajectories
    unusual = {
        spec.number
        for spec in scenario.routers.values()
        if not (usual and all(is_near(usual[0][1], each) for _, each in spec.trajectories))
    }
    links = (
        link
        for link, kept in zip(scenario.links, is_kept, strict=True)
        if kept
        or link.planned
        or ((link.a.number in unusual or link.b.number in unusual) and not link.is_symmetric)
    )
    return replace(scenario, links=tuple(links))
