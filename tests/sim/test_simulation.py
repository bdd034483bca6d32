import subprocess
import sys
from contextlib import closing
from itertools import permutations

import pytest
from scapy.contrib.ospf import OSPFv3_Hdr
from scapy.utils import RawPcapReader

from spaceospf.formats.pcap import Capture
from spaceospf.node.show.views import VIEWS
from spaceospf.scenario.channel_model import LinkDirection
from spaceospf.sim.simulation import Simulation
from tests.support import (
    IRIDIUM,
    RING,
    ROOT,
    assert_tshark_accepts,
    plan_file,
    real_iridium,
    run,
    run_json,
    scenario,
    tshark,
    write,
)
from tools.faults.failures import path

DEAD_S = 4
# Four planes of six, high enough that a site always sees one and every crosslink clears the Earth.
SHELL = """
start = 2026-04-28T00:00:00Z
[[constellation]]
name = "s"
walker = { pattern = "star", planes = 4, per_plane = 6, phasing = 2, altitude_km = 3000, inclination_deg = 86 }
[[site]]
name = "north"
lat_deg = 60
lon_deg = 20
[[flow]]
from = "north"
to = "s-3-3"
[[flow]]
from = "s-0-0"
to = "s-0-2"
"""


def assert_lossless(result):
    assert result["flows"]
    for flow in result["flows"]:
        assert flow["delivered"] > 0
        assert (flow["sent"] - flow["delivered"] - flow["lost_without_path"], flow["lost"]) == (0, 0)


@pytest.mark.long
def test_iridium_loses_nothing_in_a_whole_orbit():
    result = run_json("sim", "iridium")
    assert (result["routers"], result["control"]["links_withdrawn"]) == (71, 0)
    assert result["handovers"] > 100
    assert all(flow["delivered"] == flow["sent"] > 59000 for flow in result["flows"])


@pytest.mark.long
def test_the_real_iridium_loses_nothing_and_its_spares_are_named(tmp_path):
    done = run("sim", write(tmp_path, real_iridium()), "--duration", "20min")
    assert "85 routers converged" in done.stdout and "Lost while a path existed: 0 of 47," in done.stdout
    assert "6 planes of 11 slots; 14 spares" in done.stderr and "IRIDIUM 105" in done.stderr


def test_without_prediction_a_handover_costs_up_to_the_dead_interval():
    (flow,) = run_json("sim", "ring", "--no-prediction")["flows"]
    assert flow["lost"] > 0
    assert 1.5 <= flow["longest_gap"] <= DEAD_S + 1  # The LFA is used 2.5 s after the last Hello.


@pytest.mark.parametrize("algorithm", ["sdip", "pls"])
def test_lsa_refreshes_lose_nothing_under_either_algorithm(tmp_path, algorithm):
    routing = f'[routing]\nalgorithm = "{algorithm}"\nmax_stability_period = "10min"\nmax_tuples = 4\n'
    routing += "derive = false\n"
    result = run_json("sim", write(tmp_path, SHELL + routing), "--duration", "25min")
    assert_lossless(result)
    assert result["control"]["lsas_originated"] > 400


def test_a_link_that_keeps_failing_is_still_advertised_a_third_of_the_period_ahead(tmp_path):
    text = "routing = { max_stability_period = 600, derive = false }\n" + RING.partition("[[site]]")[0]
    text += "".join(
        f'[[fault]]\nat = {at}\nuntil = {at + 10}\nlink = ["sat-0-0", "sat-0-1"]\n' for at in (250, 400)
    )
    simulation = Simulation(scenario(tmp_path, text))
    for time_s in (240, 390, 480):
        simulation.run_until(simulation.scenario.start + time_s)
        rows = VIEWS["database"](simulation.routers["sat-0-4"].node)
        # An SR-LSA is dropped a minute after its validity ends.
        assert min(row["expires_in"] - 60 for row in rows if "tuples" in row["summary"]) > 200


@pytest.mark.parametrize("mask_deg", [22, 22.95, 23, 23.03, 23.06, 25])
def test_tight_handovers_and_gaps_lose_only_probes_that_had_no_path(tmp_path, mask_deg):
    # Near a minimum elevation of 23.02 degrees, one satellite sets just as the next rises.
    text = RING.replace("min_elevation_deg = 10", f"min_elevation_deg = {mask_deg}", 1).replace("= 5", "= 20")
    assert_lossless(run_json("sim", write(tmp_path, text), "--duration", "45min"))


def test_a_seed_determines_every_byte_of_the_run(tmp_path):
    def capture(seed, folder):
        result = run_json(
            "sim", "ring", "--duration", 60, "--loss", 0.1, "--seed", seed, "--pcap", tmp_path / folder
        )
        return result, (tmp_path / folder / "ospf.pcap").read_bytes()

    assert capture(1, "a") == capture(1, "b") != capture(2, "c")


def test_a_capture_shows_full_sleeping_full_with_no_lsa_and_no_exchange(tmp_path):
    plan = plan_file(tmp_path, [("a", "b", 0, 40, 0.01), ("a", "b", 70, 100, 0.01)])
    log = run("sim", plan, "--duration", 90, "--pcap", tmp_path, "--log").stderr
    assert "Full -> Sleeping (LinkSet)" in log and "Sleeping -> Full (Woke)" in log

    seen = []
    with RawPcapReader(str(tmp_path / "ospf.pcap")) as reader:
        frames = [(meta.sec, frame[54:]) for frame, meta in reader]
    for second, data in frames:
        packet = OSPFv3_Hdr(data[: int.from_bytes(data[2:4])])
        if second - frames[0][0] >= 20:
            assert packet.type == 1
            sleeping = b"\x80\x03\x00\x08\x00\x00\x7e\xd9\x00\x00\x00\x02" in data[packet.len :]
            state = "Full" if packet.neighbors and not sleeping else "Sleeping"
            seen += [state] if packet.src == "0.0.0.1" and [state] != seen[-1:] else []
    assert seen == ["Full", "Sleeping", "Full"]


def test_tshark_finds_nothing_wrong_with_any_kind_of_space_packet(tmp_path):
    run("sim", write(tmp_path, SHELL), "--duration", 30, "--loss", 0.3, "--pcap", tmp_path, status=None)
    kinds = set(map(int, tshark(tmp_path / "ospf.pcap", "-T", "fields", "-e", "ospf.msg").split()))
    assert kinds == {1, 2, 3, 4, 5, 6, 7, 8, 10}  # The run is too short for a Link State Offer.
    assert_tshark_accepts(tmp_path / "ospf.pcap")


@pytest.mark.parametrize(("loss", "flooding_s"), [(0, 0.5), (0.2, 4.5)])
@pytest.mark.parametrize("fault", ['router = "s-0-1"', 'link = ["s-0-0", "s-0-1"]'])
@pytest.mark.parametrize("seed", range(3))
def test_a_failure_is_routed_around_within_the_dead_interval_plus_flooding(
    tmp_path, fault, loss, flooding_s, seed
):
    """With loss, flooding may take two retransmissions."""
    network = scenario(tmp_path, f"{SHELL}[[fault]]\nat = 60\nuntil = 90\n{fault}\n")
    simulation = Simulation(network, seed)
    simulation.network.loss = loss
    living = [name for name in network.routers if name != "s-0-1" or "link" in fault]

    simulation.run_until(network.start + 59)
    assert path(simulation, "s-0-0", "s-0-2") == ["s-0-0", "s-0-1", "s-0-2"]
    simulation.run_until(network.start + 61)
    assert path(simulation, "s-0-0", "s-0-2") is None
    simulation.run_until(network.start + 60 + DEAD_S + flooding_s)
    assert all(path(simulation, *pair) for pair in permutations(living, 2))
    simulation.run_until(network.start + 130)
    assert path(simulation, "s-0-0", "s-0-2") == ["s-0-0", "s-0-1", "s-0-2"]


def test_a_failure_costs_one_gap_and_its_recovery_none(tmp_path):
    text = f'{SHELL}[[fault]]\nat = 60\nuntil = 90\nrouter = "s-0-1"\n'
    _, flow = run_json("sim", write(tmp_path, text), "--duration", 150)["flows"]
    ((start, length),) = flow["gaps"]
    assert start == pytest.approx(60, abs=0.2) and length < DEAD_S + 0.5


def test_a_maneuver_is_flooded_and_the_handovers_that_it_moves_lose_nothing(tmp_path):
    burn = '[[manoeuvre]]\nat = "2min"\nrouter = "sat-0-3"\ndelta_v_m_s = [0, 400, 900]\n'
    file = write(tmp_path, RING + burn)
    assert (
        run("contacts", file, "--duration", "3h").stdout != run("contacts", "ring", "--duration", "3h").stdout
    )
    result = run_json("sim", file, "--duration", "3h")
    assert_lossless(result)
    assert result["control"]["links_withdrawn"] == 0
    assert "quito: sat-0-3 has a new trajectory" in run("sim", file, "--duration", "3min", "--log").stderr


def test_a_plan_with_long_delays_drives_the_routers(tmp_path):
    contacts = [("a", "b", 0, 200, 2), ("b", "d", 0, 600, 1), ("a", "c", 150, 600, 3), ("c", "d", 0, 600, 1)]
    plan_file(tmp_path, contacts)
    result = run_json(
        "sim", write(tmp_path, 'plan = "plan.json"\n[[flow]]\nfrom = "a"\nto = "d"\n'), "--duration", 400
    )
    assert_lossless(result)
    sending_s, delay = 2 * 56 * 8 / 1e6, result["flows"][0]["delay"]  # Two hops at the plan's rate.
    assert result["handovers"] == 1
    assert (delay["min"], delay["max"]) == pytest.approx((3 + sending_s, 4 + sending_s), abs=1e-6)


def test_the_cold_start_of_a_router_that_begins_out_of_view_is_counted_separately(tmp_path):
    plan_file(tmp_path, [("a", "b", 0, 600, 0.01), ("b", "c", 100, 200, 0.1), ("b", "c", 300, 600, 0.1)])
    result = run_json(
        "sim", write(tmp_path, 'plan = "plan.json"\n[[flow]]\nfrom = "a"\nto = "c"\n'), "--duration", 400
    )
    assert_lossless(result)
    assert 0 < result["flows"][0]["warm_up"] < 30
    assert result["flows"][0]["lost_without_path"] == pytest.approx(2000, abs=20)


def test_routers_that_cannot_converge_exit_with_1_and_report_what_is_missing(tmp_path):
    done = run("sim", write(tmp_path, IRIDIUM), "--loss", 1, "--duration", 5, status=1)
    assert "leo-0-0 has leo-0-1 in state Down, not Full" in done.stderr


def test_the_simulator_needs_no_linux_module():
    command = [sys.executable, "-m", "tests.sim.without_linux", "sim", "ring", "--duration", "5"]
    assert "10 routers converged" in subprocess.run(command, capture_output=True, text=True, cwd=ROOT).stdout


@pytest.mark.parametrize(("skew", "does_harm"), [("100ms", False), ("10s", True)])
def test_clocks_may_differ_by_less_than_a_step_but_not_by_more_than_the_guard(skew, does_harm):
    result = run_json("sim", "ring", "--duration", "40min", "--skew", skew)
    harm = result["flows"][0]["lost"] + result["control"]["links_withdrawn"]
    assert result["handovers"] >= 3 and bool(harm) == does_harm


def test_traffic_leaves_a_silent_link_for_an_lfa_before_the_dead_interval_and_returns(tmp_path):
    plan_file(tmp_path, [("a", "b", 0, 999, 0.01), ("a", "c", 0, 999, 0.01), ("b", "c", 0, 999, 0.015)])
    fault = '[[fault]]\nat = 20\nuntil = 22.9\nlink = ["a", "b"]\n'
    simulation = Simulation(scenario(tmp_path, f'plan = "plan.json"\ntimers.dead_interval = 10\n{fault}'))
    paths = []
    for seconds in (19, 22.85, 25):
        simulation.run_until(simulation.scenario.start + seconds)
        paths.append("".join(path(simulation, "a", "b")))
    assert paths == ["ab", "acb", "ab"]
    assert simulation.finish()["control"]["links_withdrawn"] == 0


def test_reusing_hellos_and_skipping_links_that_are_down_changes_no_byte(tmp_path, monkeypatch):
    def capture(folder):
        network = scenario(
            tmp_path, RING.replace('"1h"', '"20min"') + '[[fault]]\nat = 99\nuntil = 110\nrouter = "sat-0-2"'
        )
        with closing(Capture(tmp_path / folder, False)) as file:
            result = Simulation(network, 0, file).finish()
        return result, (tmp_path / folder / "ospf.pcap").read_bytes()

    quick = capture("quick")
    monkeypatch.setattr("spaceospf.ospf.hello._next_change", lambda *_: -1)
    monkeypatch.setattr(LinkDirection, "down_until", lambda _, time: time)
    assert capture("plain") == quick


def test_a_route_returns_from_an_lfa_that_also_became_silent(tmp_path):
    plan_file(tmp_path, [("a", "b", 0, 999, 0.01), ("a", "c", 0, 999, 0.01), ("b", "c", 0, 999, 0.015)])
    faults = "".join(
        f'[[fault]]\nat = {at}\nuntil = 26\nlink = ["a", "{b}"]\n' for at, b in ((20, "b"), (22, "c"))
    )
    simulation = Simulation(scenario(tmp_path, f'plan = "plan.json"\ntimers.dead_interval = 10\n{faults}'))
    simulation.run_until(simulation.scenario.start + 30)
    assert path(simulation, "a", "b") == ["a", "b"] and path(simulation, "a", "c") == ["a", "c"]
