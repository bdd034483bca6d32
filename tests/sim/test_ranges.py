"""Areas that are aggregated into one summary, as in the built-in scenario `starlink-areas`."""

from itertools import permutations

from spaceospf.model.ids import AreaId
from spaceospf.node.show import views
from spaceospf.scenario.load import load_scenario
from tests.sim.test_areas import planned, settled
from tests.support import run, run_json, write
from tools.faults.failures import path

SHELL = """
    duration = "25min"
    timers.idle_interval = 10
    [[constellation]]
    name = "leo"
    walker = { pattern = "delta", planes = 8, per_plane = 8, phasing = 2, altitude_km = 2500, inclination_deg = 53 }
    planes_per_area = 2
    [[site]]
    name = "west"
    lat_deg = 45
    lon_deg = -100
    min_elevation_deg = 20
    [[site]]
    name = "east"
    lat_deg = -40
    lon_deg = 60
    min_elevation_deg = 20
"""


def test_a_shell_in_areas_loses_nothing_to_or_from_a_site_or_any_plane(tmp_path):
    ends = ["east", *(f"leo-{plane}-{plane}" for plane in range(8))]
    flows = (
        f'[[flow]]\nfrom = "{a}"\nto = "{b}"\nper_second = 2\n'
        for end in ends
        for a, b in permutations(("west", end))
    )
    result = run_json("sim", write(tmp_path, SHELL + "".join(flows)))
    assert result["handovers"] >= 10
    assert [flow["sent"] - flow["delivered"] for flow in result["flows"]] == [0] * 18


def test_starlink_is_eighteen_areas_and_a_closed_ring():
    scenario = load_scenario("starlink-areas")
    ring = [link for link in scenario.links if AreaId.parse("1:3") in link.areas]
    degrees = [
        sum(name in (link.a.name, link.b.name) for link in ring) for name in {link.a.name for link in ring}
    ]
    assert (len(scenario.routers), len(scenario.ranges()), min(degrees)) == (1587, 18, 2)
    assert {sum(network.num_addresses for network in some) for some in scenario.ranges().values()} == {88}


def chain(folder, extra=""):
    """The area a-b-c-d-e is aggregated. Its two ends are ABRs that both link to x, and y is in an area below x."""
    contacts = [(*pair, 0, 10**5, 0.01) for pair in ("ab", "bc", "cd", "de", "ax", "ex", "xy")]
    aggregate = '[[area]]\nid = "1:3:2"\nmembers = ["a", "b", "c", "d", "e"]\naggregate = true\n'
    return planned(folder, contacts, {"1:3": "aex", "1:3:4": "xy"}, extra + aggregate)


def summarized(simulation, name):
    rows = views.database(simulation.routers[name].node)
    return {row["summary"].split(",")[0] for row in rows if row["type"] == "Summary"}


def test_one_summary_covers_the_area_and_all_its_routers_are_reachable(tmp_path):
    simulation = settled(chain(tmp_path))
    assert summarized(simulation, "y") == {"area 1:3:2 outside"}
    assert all(path(simulation, *pair) for pair in permutations(simulation.routers, 2))


def test_the_smaller_part_of_a_partitioned_area_is_advertised_router_by_router(tmp_path):
    simulation = settled(chain(tmp_path, '[[fault]]\nat = 20\nlink = ["c", "d"]\n'), 60)
    assert {"area 1:3:2 below", "d below"} <= summarized(simulation, "x")
    assert all(path(simulation, "y", goal) and path(simulation, goal, "y") for goal in "abcde")


def test_a_router_with_a_bundle_agent_keeps_its_own_summary(tmp_path):
    assert "c outside" in summarized(settled(chain(tmp_path, "[dtn]\n")), "y")


def test_areas_of_planes_need_a_walker_grid(tmp_path):
    file = write(tmp_path, SHELL.replace("planes_per_area", 'crosslinks = "none"\nplanes_per_area'))
    assert "planes_per_area: needs `walker`" in run("check", file, status=2).stderr
