"""Bundle flows that are routed only with the information that Space OSPF floods."""

import gc
import weakref

import pytest

from spaceospf.node.show import views
from spaceospf.scenario.load import BUILT_IN
from spaceospf.sim.simulation import Simulation
from tests.support import RING, bundle_capture, plan_file, run, run_json, scenario, shared, tshark, write

MARS_RELAY = BUILT_IN["mars-relay"].read_text()


def flow(source, goal, extra=""):
    return f'[[flow]]\nfrom = "{source}"\nto = "{goal}"\nkind = "bundle"\n{extra}\n'


def test_ten_megabytes_reach_the_earth_though_no_packet_ever_has_a_path(tmp_path):
    packets = '[[flow]]\nfrom = "lander"\nto = "svalbard"\nper_second = 0.2\n'
    bundles, probes = run_json("sim", write(tmp_path, MARS_RELAY + packets))["flows"]
    assert (bundles["sent"], bundles["delivered"]) == (1, 1)
    assert probes["lost_without_path"] == probes["sent"] > 2000


@pytest.mark.parametrize("dies", ["180min", "200min"], ids=["before its pass", "in the transfer"])
def test_the_data_still_arrives_when_the_planned_relay_fails(tmp_path, dies):
    text = MARS_RELAY.replace('"100min"', '"160min"').replace('"4h"', '"5h"')
    network = scenario(tmp_path, f'{text}[[fault]]\nat = "{dies}"\nrouter = "relay-0-1"\n')
    simulation = Simulation(network)
    assert not network.plan.contacts
    simulation.run_until(network.start + 170 * 60)
    (row,) = views.bundles(simulation.routers["lander"].node)
    assert (row["state"], row["neighbor"]) == ("queued", f"ipn:{network.router('relay-0-1').number}.0")
    result = simulation.finish()
    assert result["flows"][0]["delivered"] == 1 and result["bundles"]["expired"] == 0


@pytest.mark.parametrize(
    ("protocol", "options", "loss"), [("ltp", "", 0), ("ltp", "", 0.1), ("udp", "custody = true", 0.1)]
)
def test_no_bundle_is_lost_across_handovers_and_tshark_decodes_the_capture(tmp_path, protocol, options, loss):
    text = RING.partition("[[flow]]")[0] + flow(
        "quito", "nairobi", f"per_second = 0.1\nsize = 3000\n{options}"
    )
    path = write(tmp_path, f'{text}[dtn]\nprotocol = "{protocol}"\n')
    result = run_json("sim", path, "--duration", "20min", "--loss", loss, "--pcap", tmp_path)
    (found,) = result["flows"]
    assert result["handovers"] and found["delivered"] == found["sent"] > 100
    if not loss:
        remarks, protocols = bundle_capture(tmp_path / "bundles.pcap")
        assert remarks == set() and {"ltp", "bpv7"} <= protocols
        assert set(
            tshark(tmp_path / "bundles.pcap", "-Y", "bpv7", "-T", "fields", "-e", "bpv7.crc_status")
            .replace(",", " ")
            .split()
        ) == {"1"}


def test_bundles_sent_after_the_last_contact_of_a_plan_are_counted_separately(tmp_path):
    plan = plan_file(
        tmp_path,
        [("a", "b", t, t + 30, 0.1) for t in (0, 100)] + [("b", "c", t, t + 30, 0.1) for t in (50, 150)],
    )
    text = f'plan = "{plan}"\nduration = 200\n' + flow("a", "c", "per_second = 1")
    result = run_json("sim", write(tmp_path, text))
    (found,) = result["flows"]
    assert found["lost"] == 0 and found["lost_without_path"] == result["bundles"]["held"] == pytest.approx(
        70, abs=1
    )
    assert found["delivered"] == found["sent"] - found["lost_without_path"]
    assert "c (bundles)" in run("sim", tmp_path / "scenario.toml").stdout


def test_ions_mars_plan_carries_a_landers_bundles_to_earth(tmp_path):
    text = f'plan = "{shared("plans/cgr-test.ionrc")}"\nduration = "5h"\n' + flow(
        8, 1, "per_second = 0.01\ncount = 20"
    )
    assert run_json("sim", write(tmp_path, text))["flows"][0]["delivered"] == 20


def test_bundles_cross_the_tree_of_areas_both_ways(tmp_path):
    text = BUILT_IN["earth-moon"].read_text()
    network = scenario(tmp_path, text)
    ends = (network.flows[0].source.name, network.flows[0].destination.name)
    flows = flow(*ends, "per_second = 0.1\ncount = 20") + flow(
        *ends[::-1], "per_second = 0.1\ncount = 20\ncritical = true"
    )
    result = run_json("sim", write(tmp_path, text.partition("flow = [")[0] + flows), "--duration", "10min")
    assert [found["delivered"] for found in result["flows"]] == [20, 20]


def test_a_relay_keeps_its_stored_bundles_across_a_restart(tmp_path):
    plan = plan_file(tmp_path, [("a", "b", 0, 30, 0), ("b", "c", 90, 120, 0)])
    text = (
        f'plan = "{plan}"\n' + flow("a", "c", "count = 5") + '[[fault]]\nat = 40\nuntil = 60\nrouter = "b"\n'
    )
    assert run_json("sim", write(tmp_path, text))["flows"][0]["delivered"] == 5


def test_a_source_with_full_storage_refuses_bundles_and_reports_it(tmp_path):
    plan = plan_file(tmp_path, [("a", "b", 50, 60, 0)])
    text = f'plan = "{plan}"\n[dtn]\nquota = "5.5kB"\n' + flow(
        "a", "b", "count = 5\nsize = 2000\nper_second = 1"
    )
    (found,) = run_json("sim", write(tmp_path, text))["flows"]
    assert found["refused"] > 40 and found["delivered"] == found["sent"] == 5


def test_a_bundle_key_is_rejected_on_an_ip_flow(tmp_path):
    assert (
        "flow[0].count: applies only to bundles"
        in run("check", write(tmp_path, RING + "count = 100\n"), status=2).stderr
    )


@pytest.mark.parametrize(("derive", "wait_s"), [("false", 500), ("true", 2700)])
def test_a_replaced_schedule_is_released(tmp_path, derive, wait_s):
    text = f"routing = {{ max_stability_period = 300, derive = {derive} }}\n" + RING.partition("[[flow]]")[0]
    simulation = Simulation(scenario(tmp_path, text + flow("quito", "nairobi", "per_second = 0.1")))
    simulation.run_until(simulation.now + 30)
    topology = simulation.routers["quito"].node.topology
    (area,) = topology.areas
    first = [weakref.ref(schedule) for _, schedule in topology.link_schedules(area) if schedule.segments]
    simulation.run_until(simulation.now + wait_s)
    gc.collect()
    assert len(first) > 10 and [schedule() for schedule in first] == [None] * len(first)
