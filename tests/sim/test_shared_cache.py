"""The cache that simulated routers share saves work, and never changes a result."""

import pytest

from spaceospf.node.rib import topology
from spaceospf.routing.snapshot.sequence import SnapshotSequence
from spaceospf.scenario.load import BUILT_IN
from spaceospf.sim.simulation import Simulation
from tests.support import scenario

FLOWS = """flow = [
    { from = "E2", to = "EM5", per_second = 1 },
    { from = "EM2", to = "E6", kind = "bundle", per_second = 0.1, count = 5 },
]
"""
# EM1 is an ABR on the path of both flows, so its failure changes routes, summaries and contact plans.
FAULT = '[[fault]]\nat = 60\nuntil = 100\nrouter = "EM1"\n'
AREAS_AND_BUNDLES = (
    BUILT_IN["earth-moon"].read_text().partition("flow = [")[0].replace('"4h"', '"3min"') + FLOWS
)


def nodes(simulation):
    return {name: each.node for name, each in simulation.routers.items() if each.node}


def routes_and_report(network, share_results):
    simulation, routes = Simulation(network, seed=1, share_results=share_results), []
    for elapsed_s in range(10, 180, 10):
        simulation.run_until(network.start + elapsed_s)
        routes.append({name: dict(node.routes) for name, node in nodes(simulation).items()})
    return routes, simulation.finish()


def test_routes_and_the_report_are_the_same_with_and_without_sharing(tmp_path):
    network = scenario(tmp_path, AREAS_AND_BUNDLES + FAULT)
    routes, report = routes_and_report(network, share_results=True)
    assert all(routes[-1].values()) and report["flows"][1]["delivered"] > 0
    assert routes_and_report(network, share_results=False) == (routes, report)


@pytest.mark.parametrize("share_results", [True, False])
def test_routers_use_the_same_objects_only_if_they_share_results(tmp_path, share_results):
    simulation = Simulation(scenario(tmp_path, AREAS_AND_BUNDLES), share_results=share_results)
    simulation.run_until(simulation.now + 30)
    one, other = (nodes(simulation)[name] for name in ("EM2", "EM3"))
    ours, theirs = (node.topology.area_map(node.topology.areas[0]).links for node in (one, other))
    assert (one.ospf.cache is other.ospf.cache) == share_results
    assert {a is b for a, b in zip(ours, theirs, strict=True)} == {share_results}
    ours, theirs = (set(node.ospf.cache.table(SnapshotSequence).values()) for node in (one, other))
    assert ours and theirs and ours.isdisjoint(theirs) != share_results


def test_the_cached_map_of_each_area_equals_one_that_is_read_from_the_whole_lsdb(tmp_path):
    def contents(area_map):
        return [(link.a, link.b, link.a_to_b, link.b_to_a) for link in area_map.links], area_map.summaries

    network = scenario(tmp_path, AREAS_AND_BUNDLES + FAULT)
    simulation = Simulation(network)
    for elapsed_s in (30, 90, 150):
        simulation.run_until(network.start + elapsed_s)
        for node in nodes(simulation).values():
            for area in node.topology.areas:
                assert contents(node.topology.area_map(area)) == contents(topology.area_map(node.ospf, area))
