"""Areas that are routed on arrays. Most of these lower `routing.large_area`, so that a small network is large."""

import subprocess
import sys
from itertools import pairwise
from statistics import fmean

import pytest
from msgspec import structs

from spaceospf.node.rib.array_schedule import ArraySchedule
from spaceospf.node.show.views import VIEWS
from spaceospf.scenario.configs import Configs
from spaceospf.scenario.load import BUILT_IN
from spaceospf.sim import invariants
from spaceospf.sim.simulation import Simulation
from tests.support import IRIDIUM, RING, run_json, scenario, write
from tools.benchmark import mega

LARGE = "\n[routing]\nlarge_area = 5\n"
REAL_IRIDIUM = BUILT_IN["iridium"].read_text()


def as_leaves(text):
    return text.replace("[[site]]", "[[site]]\ntransit = false")


def on_arrays(simulation):
    return {isinstance(each.node.rib.space._schedule, ArraySchedule) for each in simulation.routers.values()}


def lost(report):
    return sum(flow["lost"] for flow in report["flows"])


@pytest.mark.parametrize("text", [as_leaves(REAL_IRIDIUM), IRIDIUM], ids=["leaves with antennas", "transit"])
def test_iridium_loses_nothing_on_short_paths(tmp_path, text):
    simulation = Simulation(scenario(tmp_path, text.replace('"100min"', '"10min"') + LARGE))
    report = simulation.finish()
    assert on_arrays(simulation) == {True}
    assert report["handovers"] > 15 and lost(report) == 0 and report["control"]["links_withdrawn"] == 0
    assert fmean(flow["stretch"]["mean"] for flow in report["flows"]) < 1.05


def test_routes_are_the_same_with_and_without_sharing(tmp_path):
    def routes(share_results):
        simulation = Simulation(network, share_results=share_results)
        for elapsed_s in range(10, 400, 13):
            simulation.run_until(network.start + elapsed_s)
            yield {name: dict(each.node.routes) for name, each in simulation.routers.items()}
        assert on_arrays(simulation) == {True}

    fault = '[[fault]]\nat = 60\nuntil = 100\nlink = ["sat-0-0", "sat-0-1"]\n'
    network = scenario(tmp_path, as_leaves(RING) + LARGE + fault)
    assert list(routes(True)) == list(routes(False))


def test_routes_avoid_dead_links_and_routers_and_return_to_those_that_recover(tmp_path):
    faults = """
        fault = [
            { at = 0, link = ["leo-2-3", "leo-2-4"] },
            { at = 40, until = 100, link = ["leo-1-1", "leo-1-2"] },
            { at = 45, until = 90, router = "leo-4-0" },
        ]
    """
    network = scenario(tmp_path, faults + as_leaves(IRIDIUM) + LARGE)
    simulation = Simulation(network)
    for elapsed_s in (30, 80, 160):
        simulation.run_until(network.start + elapsed_s)
        assert [*simulation.find_shortfalls(), *invariants.loops(simulation)] == []
    assert list(invariants.detours(simulation)) == [] and on_arrays(simulation) == {True}
    a, b = (simulation.routers[name] for name in ("leo-1-1", "leo-1-2"))
    assert len(simulation.path(a, b)) == 2


def test_one_router_that_does_not_derive_links_keeps_the_area_on_snapshots_until_it_is_upgraded(
    tmp_path, monkeypatch
):
    def for_node(configs, spec, time):
        config = original(configs, spec, time)
        is_old = spec.name == "sat-0-2" and time < network.start + 50
        return structs.replace(config, routing=structs.replace(config.routing, derive=not is_old))

    original = Configs.for_node
    monkeypatch.setattr(Configs, "for_node", for_node)
    network = scenario(tmp_path, RING + LARGE + '[[fault]]\nat = 45\nuntil = 55\nrouter = "sat-0-2"\n')
    simulation = Simulation(network)
    for elapsed_s, is_large in ((40, False), (100, True)):
        simulation.run_until(network.start + elapsed_s)
        assert on_arrays(simulation) == {is_large} and simulation.find_shortfalls() == []


def test_bundles_cross_a_large_area(tmp_path):
    flow = '[[flow]]\nfrom = "svalbard"\nto = "punta-arenas"\nkind = "bundle"\nper_second = 0.2\ncount = 5\n'
    text = as_leaves(IRIDIUM).replace('"100min"', '"1min"') + flow + LARGE
    assert run_json("sim", write(tmp_path, text))["flows"][-1]["delivered"] == 5


def test_the_daemon_of_a_small_area_does_not_load_scipy():
    check = "import sys, spaceospf.daemon.service; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


@pytest.mark.long
def test_a_shell_with_100_cities_meets_its_targets_for_stretch_and_loss():
    figures = [figure for figure in mega.run(quick=True) if not figure.unit]
    assert len(figures) == 4 and all(figure.is_met for figure in figures)


@pytest.mark.parametrize("routing", [LARGE, ""], ids=["arrays", "snapshots"])
def test_the_cost_of_a_route_is_about_the_delay_of_its_path(tmp_path, routing):
    network = scenario(tmp_path, as_leaves(RING) + routing)
    simulation = Simulation(network)
    simulation.run_until(network.start + 40)
    assert on_arrays(simulation) == {bool(routing)}
    for source in simulation.routers.values():
        for row in VIEWS["routes"](source.node):
            path = simulation.path(source, simulation.routers[row["router"]])
            links = (a.node.ospf.interfaces[0].area.link_to(b.node.ospf.id) for a, b in pairwise(path))
            assert row["cost"] / 1e6 == pytest.approx(sum(link.delay_s for link in links), rel=0.2)
        assert len(source.node.routes) >= len(simulation.routers) - 1
