"""Measure how far two routers whose arithmetic differs disagree on the times at which links enter and leave routing.

python -m tools.faults.edges [--scenario NAME] [--hours H] [METERS...]
"""

import argparse

import numpy as np
from scipy.spatial import KDTree

from spaceospf.model.steps import finish
from spaceospf.orbit.bulk.usable import LinkGeometry
from spaceospf.orbit.earth import Array
from spaceospf.routing.arrays.link_table import LinkWindows
from spaceospf.routing.arrays.phases import phases_of
from spaceospf.routing.snapshot.link_phases import STABLE, Margins
from spaceospf.scenario.load import load_scenario
from spaceospf.scenario.model import Scenario
from tools.faults.rounding import Rounding

_UNMATCHED_S = 5.0


def link_events(scenario: Scenario, hours: float) -> tuple[Array, Array]:
    """Return the times at which links rise and set, and the times at which they become and stop being stable.

    Each pair of routers has its own range of times, so that an event is never nearest to one of another link.
    """
    specs, links = scenario.routers.values(), scenario.links
    places = {spec.number: place for place, spec in enumerate(specs)}
    rules = {rule: number for number, rule in enumerate(dict.fromkeys(link.rule for link in links))}
    geometry = LinkGeometry(
        [spec.trajectories[0][1] for spec in specs],
        np.array([spec.uncertainty_km or 0.0 for spec in specs]),
        *np.array([(places[link.a.number], places[link.b.number], rules[link.rule]) for link in links]).T,
        np.array([link.acquisition_s for link in links]),
        list(rules),
    )
    start, end = scenario.start, scenario.start + hours * 3600
    line, up, down, _ = finish(geometry.usable_windows(start, end))
    line, up, down = (each[(start < up) & (down < end)] for each in (line, up, down))
    windows = LinkWindows(geometry.a[line], geometry.b[line], up, down)
    margins = Margins(scenario.routing.guard, scenario.routing.settle)
    phases = phases_of(windows, geometry.delays(windows.a, windows.b, up), margins, start, end)
    stable = phases.select(phases.penalty == STABLE)
    rises_and_sets, stable_edges = (
        np.sort((np.array(times) - start + (a * len(specs) + b) * 2 * (end - start)).ravel())
        for a, b, *times in (windows, stable[:4])
    )
    return rises_and_sets, stable_edges


def differences(scenario: Scenario, hours: float, error_m: float) -> list[Array]:
    """Return by how many seconds routers 1 and 2 differ on each of the `link_events`."""
    with Rounding(error_m).installed() as rounding:
        first, second = (rounding.call_as(router, link_events, scenario, hours) for router in (1, 2))
    return [KDTree(other[:, None]).query(one[:, None])[0] for one, other in zip(first, second, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenario", default="starlink")
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("errors", metavar="METERS", type=float, nargs="*", default=[0.001, 1.0])
    options = parser.parse_args()
    scenario = load_scenario(options.scenario)
    for error_m in options.errors:
        found = differences(scenario, options.hours, error_m)
        for name, each in zip(("rise or set", "edge of a stable phase"), found, strict=True):
            near = each[each < _UNMATCHED_S]
            print(
                f"{error_m} m, {name}: {np.count_nonzero(near):,} of {each.size:,} differ,",
                f"by at most {near.max(initial=0):.3f} s; the second router lacks {each.size - near.size}",
            )


if __name__ == "__main__":
    main()
