"""Rates, queues and error rates, in the simulator."""

import csv

import pytest

from spaceospf.sim.links import frame_sizes
from spaceospf.sim.simulation import Simulation
from tests.support import run, scenario, write

DELAY_S = 0.01


def planned(folder, contacts, text, duration=20):
    """Return a scenario whose plan has each `(a, b, start, end, rate, error rate)` in both directions."""
    rows = (
        f"{x},{y},{start},{end},{DELAY_S},{rate},{errors}\n"
        for a, b, start, end, rate, errors in contacts
        for x, y in ((a, b), (b, a))
    )
    write(folder, "from,to,start,end,delay,rate,error_rate\n" + "".join(rows), "plan.csv")
    return f'plan = "plan.csv"\nduration = {duration}\n{text}'


def simulate(folder, *arguments, **options):
    return Simulation(scenario(folder, planned(folder, *arguments, **options))).finish()


def contact(a, b, rate, errors=0):
    return a, b, 0, 1000, rate, errors


def flow(a, b, keys=""):
    return f'[[flow]]\nfrom = "{a}"\nto = "{b}"\n{keys}\n'


def link(report, a, b):
    return next(each for each in report["links"] if (each["from"], each["to"]) == (a, b))


def test_each_hop_adds_the_time_to_send_the_packet(tmp_path):
    report = simulate(
        tmp_path,
        [contact("a", "b", 1e6), contact("b", "c", 2e6)],
        flow("a", "c", "size = 1000\nrate_bps = 2e5"),
    )
    (result,) = report["flows"]
    assert (
        result["delivered"] == result["sent"] == pytest.approx(25 * (20 - report["converged_after"]), abs=1)
    )
    assert result["delay"]["min"] == pytest.approx(2 * DELAY_S + 0.008 + 0.004, abs=2e-6)
    assert link(report, "a", "b")["utilization"] == pytest.approx(0.2, abs=0.005)
    assert link(report, "b", "c")["utilization"] == pytest.approx(0.1, abs=0.005)
    assert link(report, "b", "a")["utilization"] < 0.005


def test_overload_fills_the_bottleneck_and_its_queue_and_drops_no_adjacency(tmp_path):
    contacts = [contact("a", "c", 1e18), contact("b", "c", 1e18), contact("c", "d", 2e5)]
    flows = flow("a", "d", "rate_bps = 4e5\nsize = 1000") + flow("b", "d", "rate_bps = 3.7e5\nsize = 1000")
    # The queue is longer than the dead interval, so Hellos that waited in it would come too late.
    text = '[channel]\nqueue = "8s"\n'
    idle = simulate(tmp_path, contacts, text, duration=60)
    report = simulate(tmp_path, contacts, text + flows + flow("d", "a"), duration=60)
    *loads, reverse = report["flows"]
    bottleneck, active_s = link(report, "c", "d"), 60 - report["converged_after"]
    assert report["control"] == idle["control"]
    assert bottleneck["utilization"] > 0.99
    assert sum(each["delivered"] for each in loads) * 8000 == pytest.approx(2e5 * (active_s + 8), rel=0.01)
    assert sum(each["lost_to_congestion"] for each in loads) == bottleneck["dropped_queue_full"]
    for each in loads:
        assert (each["lost"], each["lost_without_path"], each["longest_gap"]) == (0, 0, 0)
        assert each["delivered"] + each["lost_to_congestion"] == each["sent"]
        assert each["delay"]["max"] == pytest.approx(8, rel=0.02)
    assert reverse["delivered"] == reverse["sent"]
    assert reverse["delay"]["max"] < 0.04
    assert {each["from"] for each in report["links"]} == {"c", "d"}


def test_rate_changes_with_the_contact(tmp_path):
    contacts = [("a", "b", 0, 10, 1e6, 0), ("a", "b", 10, 1000, 1e5, 0)]
    (result,) = simulate(tmp_path, contacts, flow("a", "b", "size = 1000\nper_second = 3"))["flows"]
    assert result["delay"]["min"] == pytest.approx(DELAY_S + 0.008, abs=2e-6)
    assert result["delay"]["max"] == pytest.approx(DELAY_S + 0.08, abs=0.01)


def test_error_rate_loses_that_share_and_is_not_routing_loss(tmp_path):
    report = simulate(tmp_path, [contact("a", "b", 1e18, 0.05)], flow("a", "b", "per_second = 400"))
    (result,) = report["flows"]
    assert result["lost_to_errors"] == result["sent"] - result["delivered"]
    assert result["lost_to_errors"] / result["sent"] == pytest.approx(0.05, abs=0.01)
    assert link(report, "a", "b")["rate_bps"] is None
    assert link(report, "a", "b")["dropped_error"] >= result["lost_to_errors"]


def test_frames_that_wait_when_a_link_fails_are_dropped(tmp_path):
    text = flow("a", "b", "rate_bps = 2e5") + '[[fault]]\nat = 10\nlink = ["a", "b"]'
    report = simulate(tmp_path, [contact("a", "b", 1e5)], text)
    assert link(report, "a", "b")["dropped_link_down"] in (
        16,
        17,
        18,
    )  # The queue holds 16, and one is being sent.
    assert link(report, "a", "b")["utilization"] > 0.98


def test_fragments_follow_rfc_8200():
    assert frame_sizes(1460) == [1500]
    assert frame_sizes(3000) == [1496, 1496, 48 + 3000 - 2 * 1448]


@pytest.mark.parametrize("protocol", ["ltp", "udp"])
def test_large_bundles_cross_a_slow_link_without_a_drop(tmp_path, protocol):
    text = f'[dtn]\nprotocol = "{protocol}"\n' + flow("a", "b", 'kind = "bundle"\nsize = "150kB"\ncount = 2')
    report = simulate(tmp_path, [contact("a", "b", 5e4)], text, duration=80)
    assert report["flows"][0]["delivered"] == 2
    assert report["flows"][0]["delay"]["max"] > 300e3 * 8 / 5e4
    assert link(report, "a", "b")["drops"] == report["control"]["links_withdrawn"] == 0
    assert link(report, "a", "b")["bytes"] > 300e3


@pytest.mark.parametrize("size", [1000, 70_000])
def test_bundles_over_udp_are_lost_to_the_congestion_that_an_ip_flow_causes(tmp_path, size):
    bundles = flow("a", "b", f'kind = "bundle"\nsize = {size}\nrate_bps = {size * 7}\ncount = 12')
    text = '[dtn]\nprotocol = "udp"\n' + bundles + flow("a", "b", "rate_bps = 2.1e6\nsize = 700")
    result = simulate(tmp_path, [contact("a", "b", 1e6)], text)["flows"][0]
    assert result["lost_to_congestion"] == 12 - result["delivered"] > 0
    assert result["lost"] == 0


RING = """
duration = 8
[[constellation]]
name = "sat"
walker = { pattern = "delta", planes = 1, per_plane = 4, altitude_km = 9000, inclination_deg = 0 }
""" + flow("sat-0-0", "sat-0-1", "rate_bps = 2e6")


def test_link_without_a_stated_rate_is_unlimited(tmp_path):
    simulation = Simulation(scenario(tmp_path, RING.replace("2e6", "12e6")))
    report = simulation.finish()
    assert report["flows"][0]["delivered"] == report["flows"][0]["sent"] > 1000
    assert report["links"] == []
    assert simulation.network.limited_links is None


def test_commands_show_congestion(tmp_path):
    text = run("sim", write(tmp_path, RING.replace("walker", "rate_bps = 1e6\nwalker"))).stdout
    assert "Lost while a path existed: 0 of" in text
    assert "Lost to full queues" in text
    assert ["sat-0-0", "sat-0-1", "1,000,000"] in [line.split()[:3] for line in text.splitlines()]
    arguments = (
        "--set",
        "constellation.rate_bps=1e6,4e6",
        "--set",
        "constellation.queue=20ms",
        "--format",
        "csv",
    )
    slow, fast = csv.DictReader(run("sweep", write(tmp_path, RING), *arguments).stdout.splitlines())
    assert int(slow["lost_to_congestion"]) / int(slow["sent"]) == pytest.approx(0.5, abs=0.01)
    assert (fast["lost_to_congestion"], round(float(fast["max_utilization"]), 1)) == ("0", 0.5)


def test_warning_names_timers_that_fit_a_slow_link(tmp_path, caplog):
    contacts = [contact("a", "b", 400)]
    assert simulate(tmp_path, contacts, "", duration=900)["converged_after"] is None
    assert "a to b" in caplog.text
    assert "`hello_interval = 10` and `retransmit_interval = 20`" in caplog.text
    caplog.clear()
    assert simulate(
        tmp_path, contacts, "[timers]\nhello_interval = 10\nretransmit_interval = 20", duration=900
    )["converged_after"]
    assert not caplog.text


@pytest.mark.parametrize("protocol", ["ltp", "udp"])
def test_agent_does_not_overrun_a_link_with_small_bundles(tmp_path, protocol):
    bundles = flow("a", "b", 'kind = "bundle"\nsize = 20\ncount = 400\nper_second = 1000')
    text = f'[dtn]\nprotocol = "{protocol}"\n[channel]\nqueue = "6kB"\n{bundles}'
    report = simulate(tmp_path, [contact("a", "b", 1e5)], text)
    assert report["flows"][0]["delivered"] == 400
    assert link(report, "a", "b")["drops"] == 0
