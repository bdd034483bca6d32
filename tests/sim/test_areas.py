"""Routing across areas (Space OSPF II.A, II.B and II.G.2)."""

import json
import random
from dataclasses import replace
from itertools import combinations, pairwise, permutations

import numpy as np
import pytest
from scapy.utils import RawPcapReader

from spaceospf.formats.pcap import Capture
from spaceospf.model.ids import AreaId
from spaceospf.model.time import Instant, format_instant
from spaceospf.node.show import views
from spaceospf.node.show.paths import flooded_plan, intermittent_paths
from spaceospf.orbit.bodies import BODIES
from spaceospf.orbit.ephemeris import body_positions
from spaceospf.scenario.load import BUILT_IN, load_scenario
from spaceospf.scenario.model import Fault
from spaceospf.sim.simulation import Simulation
from tests.support import assert_tshark_accepts, plan_file, run, run_json, scenario, write
from tools.faults.failures import path

TABLE_1 = {
    "1:3": "E1 E5 EM1 SP1",
    "1:3:1": "EM1 EM4 SP1",
    "1:3:2": "E1 E2 E3",
    "1:3:3": "E4 E5 E6",
    "1:3:4": "SP1",
    "1:3:1:1": "EM1 EM2 EM3",
    "1:3:1:2": "EM4 EM5",
    "1:3:1:3": "SP1",
}


def settled(network, seconds=30, **options):
    simulation = Simulation(network, **options)
    simulation.run_until(network.start + seconds)
    return simulation


def planned(folder, contacts, areas, extra=""):
    plan_file(folder, contacts)
    tables = "".join(
        f'[[area]]\nid = "{area}"\nmembers = {json.dumps(list(names))}\n' for area, names in areas.items()
    )
    return scenario(folder, f'plan = "plan.json"\n{extra}\n{tables}')


def test_earth_moon_converges_to_table_1_and_every_advertised_router_is_reachable():
    simulation = settled(load_scenario("earth-moon"))
    for name, station in simulation.routers.items():
        rows = views.areas(station.node)
        assert {row["name"] for row in rows} == set(TABLE_1)
        own = {row["name"]: " ".join(row["members"]) for row in rows if row["interfaces"]}
        assert own == {area: members for area, members in TABLE_1.items() if name in members.split()}
    for source, goal in permutations(simulation.routers, 2):
        assert bool(path(simulation, source, goal)) == (goal != "E3" or source in ("E1", "E2")), (
            source,
            goal,
        )


def test_no_router_holds_another_areas_links():
    node = settled(load_scenario("earth-moon")).routers["EM5"].node
    (area,) = node.topology.areas
    links = {tuple(map(node.ospf.name_of, pair)) for pair, _ in node.topology.link_schedules(area)}
    assert links == {("EM4", "EM5"), ("EM5", "EM4")}


@pytest.mark.long
def test_earth_moon_loses_nothing_at_its_handovers():
    result = run_json("sim", "earth-moon", "--duration", "150min")
    assert result["handovers"] >= 2
    assert all(flow["delivered"] == flow["sent"] > 8000 for flow in result["flows"])


@pytest.mark.parametrize("is_hidden", [True, False])
def test_a_router_that_is_not_advertised_and_its_failure_are_invisible_outside_its_area(tmp_path, is_hidden):
    text = BUILT_IN["earth-moon"].read_text()
    network = scenario(tmp_path, text if is_hidden else text.replace('["E3"]', "[]"))
    e3, capture = network.router("E3"), Capture(tmp_path)
    settled(
        replace(network, faults=(Fault(frozenset([e3.number]), network.start + 60),)), 120, capture=capture
    )
    capture.close()

    with RawPcapReader(str(tmp_path / "ospf.pcap")) as reader:
        packets = [(meta.sec - network.start, frame[54:]) for frame, meta in reader]
    outside = [(time, data) for time, data in packets if int.from_bytes(data[8:12]) != AreaId.parse("1:3:2")]
    traces = (b"\x00\x04\x00\x02E3", bytes.fromhex("fd00" + "00" * 13 + "03"), b"\xbf\xf2\x00\x00\x00\x03")
    assert [any(trace in data for _, data in outside) for trace in traces] == [not is_hidden] * 3
    assert any(time >= 60 and data[1] != 1 for time, data in outside) != is_hidden
    assert any(time >= 60 and data[1] == 4 for time, data in packets)
    assert_tshark_accepts(tmp_path / "ospf.pcap")


def test_a_second_abr_takes_over_until_the_first_recovers(tmp_path):
    contacts = [(*pair, 0, 999, 0.05) for pair in ("ax", "xz", "xy")] + [
        (*pair, 0, 999, 0.2) for pair in ("ay", "yz")
    ]
    faults = '[[fault]]\nat = 40\nuntil = 80\nrouter = "x"\n[[flow]]\nfrom = "a"\nto = "z"'
    network = planned(tmp_path, contacts, {"1:3:1": "axy", "1:3": "xyz"}, faults)
    simulation = settled(replace(network, duration_s=120))
    for seconds, border in ((39, "x"), (47, "y"), (110, "x")):
        simulation.run_until(network.start + seconds)
        assert (path(simulation, "a", "z"), path(simulation, "z", "a")) == (
            ["a", border, "z"],
            ["z", border, "a"],
        )
    ((start, length),) = simulation.finish()["flows"][0]["gaps"]
    assert start == pytest.approx(40, abs=0.3) and length < 5


@pytest.mark.parametrize(("cut", "source", "via"), [("xz", "z", ["y", "a"]), ("ax", "a", ["y", "z"])])
def test_an_abr_that_is_isolated_in_one_area_is_reached_through_the_other(tmp_path, cut, source, via):
    contacts = [(*pair, 0, 999, 0.05) for pair in ("ax", "xz", "ay", "yz")]
    network = planned(
        tmp_path, contacts, {"1:3:1": "axy", "1:3": "xyz"}, f"[[fault]]\nat = 20\nlink = {list(cut)}"
    )
    assert path(settled(network), source, "x") == [source, *via, "x"]


def test_isolated_areas_and_a_flow_to_an_unadvertised_router_are_reported(tmp_path):
    extra = 'do_not_advertise = ["c"]\n[[flow]]\nfrom = "a"\nto = "c"'
    planned(tmp_path, [("a", "b", 0, 9, 0), ("b", "c", 0, 9, 0)], {"1:3:2": "ab", "1:3:3": "bc"}, extra)
    warnings = run("check", tmp_path / "scenario.toml").stderr
    assert "nothing joins 1:3:3" in warnings and "c is not advertised to a" in warnings


def test_traffic_moves_between_abrs_without_loss_when_a_contact_ends(tmp_path):
    contacts = [(*pair, 0, 999, 0.01) for pair in ("ab", "ay", "xz", "yz")] + [("b", "x", 0, 60, 0.001)]
    contacts[1] = ("a", "y", 50, 999, 0.05)
    flows = '[[flow]]\nfrom = "b"\nto = "z"\nper_second = 50\n[[flow]]\nfrom = "z"\nto = "b"\nper_second = 50'
    result = Simulation(
        replace(planned(tmp_path, contacts, {"1:3:1": "abxy", "1:3": "xyz"}, flows), duration_s=90)
    ).finish()
    assert all(flow["delivered"] == flow["sent"] > 4000 for flow in result["flows"]), result["flows"]


def test_an_intermittent_path_crosses_areas(tmp_path):
    """After the first seconds, no two of the links are ever up together."""
    stages = [("a", "p", 100, 110), ("p", "q", 200, 210), ("q", "m", 300, 310), ("m", "z", 400, 410)]
    contacts = [(*stage, 0.5) for stage in stages] + [(a, b, 0, 40, 0.5) for a, b, _, _ in stages]
    simulation = settled(planned(tmp_path, contacts, {"1:3": "ap", "1.0.0.0": "pq", "1:4": "qmz"}), 50)
    node = simulation.routers["a"].node
    node.handle_timer(simulation.now)
    arrivals = {
        route["to"]: route["arrival"] + 50
        for route in intermittent_paths(flooded_plan(node), "sdip", "latency")
    }
    assert arrivals == pytest.approx({"p": 100.5, "q": 200.5, "m": 300.5, "z": 400.5}, abs=0.01)


@pytest.mark.parametrize("seed", range(12))
def test_routes_across_random_areas_never_loop_and_work_while_no_area_is_partitioned(tmp_path, seed):
    chance, areas, contacts = random.Random(seed), {}, {}
    for area in ("1.0.0.0", "1:1", "1:2", "1:1:1", "1:1:2", "1:2:1"):
        parent = areas.get(area.rpartition(":")[0], areas.get("1.0.0.0", []))
        areas[area] = chance.sample(parent, min(len(parent), chance.randint(1, 2))) + [
            f"{area}-{i}" for i in range(2)
        ]
        ring = chance.sample(areas[area], len(areas[area]))
        contacts.update({frozenset(pair): (0, 999) for pair in pairwise(ring)})
        for pair in combinations(ring, 2):
            contacts.setdefault(
                frozenset(pair), (start := chance.randint(0, 70), start + chance.randint(1, 40))
            )
    rows = [(*sorted(pair), *window, chance.choice([0.002, 0.02, 0.1])) for pair, window in contacts.items()]
    network = planned(tmp_path, rows, areas)
    simulation = settled(network)
    for step in range(300):
        simulation.run_until(network.start + 30.01 + step / 4)
        assert all(path(simulation, *pair) for pair in permutations(network.routers, 2)), (
            f"at {30 + step / 4}"
        )


def test_by_default_areas_follow_the_bodies():
    members = load_scenario("mars").routers
    backbone, earth, mars = (AreaId.parse(area) for area in ("1.0.0.0", "1:3", "1:4"))
    assert [set(members[name].areas) for name in ("madrid", "areo-0-1", "base")] == [
        {backbone, earth},
        {backbone, mars},
        {mars},
    ]


def test_a_link_whose_ends_share_no_area_is_reported(tmp_path):
    planned(tmp_path, [("a", "b", 0, 9, 0)], {"1:3": "a", "1:4": "b"})
    assert "share no area: a to b" in run("check", tmp_path / "scenario.toml").stderr


def test_a_shuttle_announces_its_move_to_the_moons_area_and_stays_reachable(tmp_path):
    start = Instant.parse("2026-04-28")
    moon = (
        body_positions(BODIES["moon"], np.array([start])) - body_positions(BODIES["earth"], np.array([start]))
    )[0]
    states = [
        [format_instant(start + t), *(moon * (0.6 + t * 2.5e-6) + [0, 0, 2e4]), *(moon * 2.5e-6)]
        for t in (-600, 9000)
    ]
    header = "META_START\nCENTER_NAME = EARTH\nREF_FRAME = ICRF\nTIME_SYSTEM = UTC\nMETA_STOP\n"
    write(tmp_path, header + "\n".join(" ".join(map(str, state)) for state in states), "shuttle.oem")
    above = "semi_major_axis_km = 20000, inclination_deg = 90, epoch = 2026-04-28, true_anomaly_deg"
    text = f"""
        start = 2026-04-28
        duration = "10min"
        satellite = [
            {{ name = "home", kepler = {{ {above} = 70 }} }},
            {{ name = "gate", body = "moon", kepler = {{ {above} = 70 }} }},
            {{ name = "luna", body = "moon", kepler = {{ {above} = 100 }} }},
            {{ name = "shuttle", oem = "shuttle.oem" }},
        ]
        area = [
            {{ id = "1:3", members = ["home", "gate"] }},
            {{ id = "1:3:1", members = ["gate", "luna"], mesh = true }},
            {{ id = "1:3", members = ["shuttle"], until = "6min" }},
            {{ id = "1:3:1", members = ["shuttle"], at = "5min" }},
        ]
        link = [{{ between = ["home", "gate"] }}, {{ between = ["home", "shuttle"] }}]
        flow = [
            {{ from = "home", to = "shuttle" }},
            {{ from = "shuttle", to = "home" }},
            {{ from = "luna", to = "shuttle" }},
        ]
    """
    network = scenario(tmp_path, text)
    simulation = settled(network, 200)
    luna = simulation.routers["luna"].node
    assert "shuttle" not in [entry.name for entry in luna.config.interface[0].neighbor]
    assert [
        (row["state"], round(row["rises_in"], -1))
        for row in views.neighbors(luna)
        if row["name"] == "shuttle"
    ] == [("Down", 100)]
    assert path(simulation, "luna", "shuttle") == ["luna", "gate", "shuttle"]

    result = simulation.finish()
    assert (path(simulation, "luna", "shuttle"), path(simulation, "home", "shuttle")) == (
        ["luna", "shuttle"],
        ["home", "gate", "shuttle"],
    )
    assert [(flow["sent"] - flow["delivered"], flow["sent"] > 5000) for flow in result["flows"]] == [
        (0, True)
    ] * 3
    assert result["control"]["links_withdrawn"] == 0
