"""Chaos on derived links, large areas and sparse flooding, and with routers whose arithmetic differs."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from spaceospf.model.steps import finish
from spaceospf.node.rib.array_schedule import ArraySchedule
from spaceospf.node.show import views
from spaceospf.ospf.wire.lsa_space import SpaceLinkLsa
from spaceospf.sim.chaos import Chaos
from spaceospf.sim.simulation import Simulation
from tests.support import RING, scenario
from tools.faults import chaos, edges
from tools.faults.rounding import Rounding

LARGE = "\n[routing]\nlarge_area = 5\n"


def started(network):
    simulation = Simulation(network)
    simulation.run_until(network.start + 30)
    return simulation


def area_of(router):
    return router.node.topology.areas[0]


def test_each_router_has_its_own_errors_in_the_metrics_of_a_large_area(tmp_path):
    def metrics(simulation):
        for router in simulation.routers.values():
            yield router.node.rib.space._schedule._planned[-1].core[0].graph.data

    network = scenario(tmp_path, RING + LARGE)
    exact = next(metrics(started(network)))
    with Rounding(0.001).installed():
        found = [exact, *metrics(started(network))]
    light_time_s = 0.001 / 299_792_458
    for one, other in combinations(found, 2):
        assert 0.1 * light_time_s < np.abs(one - other).max() < 7 * light_time_s


@pytest.mark.parametrize("routing", ["", LARGE], ids=["snapshots", "arrays"])
def test_each_router_has_its_own_windows_and_no_probe_is_lost(tmp_path, routing):
    def windows(router):
        if table := router.node.topology.link_table(area_of(router)):
            return tuple(finish(table.windows(network.start, network.end)).down)
        return tuple(link.windows for link in router.node.topology.area_map(area_of(router)).links)

    network = replace(scenario(tmp_path, RING + routing), duration_s=1800)
    assert len({windows(router) for router in started(network).routers.values()}) == 1
    with Rounding(100).installed() as rounding:
        simulation = Simulation(network)
        report = simulation.finish()
        found = {rounding.call_as(each.spec.number, windows, each) for each in simulation.routers.values()}
    assert len(found) == len(network.routers)
    assert report["handovers"] > 0 and report["control"]["links_withdrawn"] == 0
    assert all(flow["sent"] and not flow["lost"] for flow in report["flows"])


def test_a_small_error_moves_some_rises_and_sets_by_a_millisecond(tmp_path):
    network = scenario(tmp_path, RING)
    assert not any(each.any() for each in edges.differences(network, 24, 0))
    assert edges.differences(network, 24, 0.5)[0].max() == pytest.approx(0.001, abs=1e-5)


def test_a_router_that_restarts_without_derived_links_makes_the_area_flood_tuples_for_a_time(tmp_path):
    network = scenario(
        tmp_path, chaos.shells(0, hours=2).replace("dtn.quota", "routing.large_area = 5\ndtn.quota")
    )
    simulation, states = Chaos(network, 12), []
    for burst in simulation.bursts:
        simulation.run_until(burst.quiet_until)
        router = simulation.routers["sat-0-0"]
        tuples = sum(1 for _ in area_of(router).database.contents(SpaceLinkLsa))
        states.append((tuples >= 16, isinstance(router.node.rib.space._schedule, ArraySchedule)))
    assert states == [(True, False), (False, True)]
    assert simulation.finish()["chaos"]["violations"] == []


def test_sparse_flooding_leaves_out_links_of_the_generated_grid(tmp_path):
    simulation = started(scenario(tmp_path, chaos.shells(6, hours=1)))
    crosslinks = [
        row
        for name, router in simulation.routers.items()
        for row in views.neighbors(router.node)
        if name.startswith("sat") and row["name"].startswith("sat") and row["state"] == "Full"
    ]
    assert 0.1 < sum(not row["floods"] for row in crosslinks) / len(crosslinks) < 0.5
