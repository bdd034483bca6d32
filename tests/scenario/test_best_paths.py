"""`trace` and the report's `stretch`, against a plain search over the links of the channel, one instant at a time."""

import csv
import io
import json
import math
import subprocess
import sys
from functools import lru_cache
from itertools import pairwise

import numpy as np
import pytest

from spaceospf.orbit.earth import LIGHT_KM_S
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.load import load_scenario
from spaceospf.scenario.paths import search, stretch
from spaceospf.scenario.paths.stretch import best_delays
from spaceospf.scenario.paths.trace import trace
from spaceospf.scenario.plan import contact_plan
from spaceospf.sim.simulation import Simulation
from tests.support import plan_file, run, run_json, scenario, write

NETWORK = """
duration = "12min"
timers.idle_interval = 10
[[constellation]]
name = "s"
walker = { pattern = "delta", planes = 5, per_plane = 6, phasing = 1, altitude_km = 3000, inclination_deg = 60 }
polar_cutoff_deg = 58
acquisition = "20s"
orbit_error_km = 150
[[site]]
name = "west"
lat_deg = 40
lon_deg = -70
transit = false
[[site]]
name = "middle"
lat_deg = 45
lon_deg = -10
transit = false
[[site]]
name = "east"
lat_deg = 30
lon_deg = 70
antennas = 2
acquisition = "8s"
[[flow]]
from = "west"
to = "east"
per_second = 2
[[flow]]
from = "s-3-3"
to = "middle"
per_second = 2
[[manoeuvre]]
at = 100
router = "s-1-1"
delta_v_m_s = [0, 300, 0]
"""


@pytest.fixture(params=["numpy", "scipy"])
def solver(request, monkeypatch):
    monkeypatch.setattr(search, "MAX_SMALL_ROUTERS", 1000 if request.param == "numpy" else 0)


@lru_cache(100)
def position(trajectory, time):
    return trajectory.positions(np.array([time]))[0].tolist()


def light_time(a, b, time):
    return math.dist(position(a.trajectory(time), time), position(b.trajectory(time), time)) / LIGHT_KM_S


def least_delay(hops, source, destination):
    """Relax every hop (sender, receiver, delay) until nothing improves."""
    best, changed = {source.number: 0.0}, True
    while changed:
        changed = False
        for a, b, delay in hops:
            via = best.get(a.number, math.inf) + delay
            if (a.transit or a.number == source.number) and via < best.get(b.number, math.inf):
                best[b.number], changed = via, True
    return best.get(destination.number, math.nan)


def physical_delay(channel, flow, time):
    up = [
        link for link in channel.links if channel.link_directions[link.a.number][link.b.number].arrival(time)
    ]
    delays = [(link.a, link.b, light_time(link.a, link.b, time)) for link in up]
    return least_delay(delays + [(b, a, delay) for a, b, delay in delays], flow.source, flow.destination)


@pytest.fixture(scope="module")
def damaged(tmp_path_factory):
    """NETWORK with a failure of a router and one of a link, each of which is on the best path at that time."""
    folder = tmp_path_factory.mktemp("paths")
    whole = scenario(folder, NETWORK)
    paths = dict(trace(whole, whole.router("west"), whole.router("east"), 100))
    first, second = ([list(whole.routers)[number - 1] for number in paths[at].routers] for at in (200, 500))
    faults = f'[[fault]]\nat = 200\nuntil = 290\nrouter = "{first[1]}"\n'
    return scenario(folder, NETWORK + faults + f"[[fault]]\nat = 500\nlink = {json.dumps(second[1:3])}\n")


@pytest.fixture(scope="module")
def finished(damaged):
    simulation = Simulation(damaged, seed=3)
    report, channel = simulation.finish(), simulation.network.channel_model
    best = [
        np.array([physical_delay(channel, flow, time) for time in probes.times])
        for flow, probes in zip(damaged.flows, simulation.probes, strict=True)
    ]
    return simulation, report, best


def test_the_best_delay_of_every_probe_is_that_of_a_search_at_its_instant(damaged, finished, solver):
    simulation, _, expected = finished
    channel = simulation.network.channel_model
    flows = [
        (flow, np.array(each.times)) for flow, each in zip(damaged.flows, simulation.probes, strict=True)
    ]
    found = best_delays(channel.links, channel.history(damaged.start, damaged.end + 1), flows)
    for ours, theirs in zip(found, expected, strict=True):
        assert ours == pytest.approx(theirs, abs=1e-6, nan_ok=True)


def test_halving_finds_the_changes_of_other_links_where_they_are_too_many_to_follow(
    damaged, finished, monkeypatch
):
    monkeypatch.setattr(stretch, "_MAX_CHANGES_PER_S", -1)
    test_the_best_delay_of_every_probe_is_that_of_a_search_at_its_instant(damaged, finished, None)


def test_the_report_gives_the_mean_and_the_greatest_stretch(finished):
    simulation, report, best = finished
    for flow, probes, delays in zip(report["flows"], simulation.probes, best, strict=True):
        ratios = np.array(probes.delays) / delays
        assert flow["stretch"] == pytest.approx(
            {"mean": np.nanmean(ratios), "max": np.nanmax(ratios)}, abs=2e-4
        )
    assert report["flows"][0]["stretch"]["max"] > 1.02


def test_trace_follows_the_contacts_less_the_faults_with_exact_delays(damaged, solver):
    routers, contacts = damaged.routers, contact_plan(damaged).contacts
    source, destination = routers["west"], routers["east"]
    steps = list(trace(damaged, source, destination, 7))
    assert [offset for offset, _ in steps] == list(range(0, 720, 7))
    for offset, (delay, path) in steps:
        time = damaged.start + offset
        failed = [fault.routers for fault in damaged.faults if fault.at <= time < fault.until]
        up = [(routers[c.source], routers[c.destination]) for c in contacts if c.start <= offset < c.end]
        working = [(a, b) for a, b in up if not any(each <= {a.number, b.number} for each in failed)]
        hops = [(a, b, light_time(a, b, time)) for a, b in working]
        assert delay == pytest.approx(least_delay(hops, source, destination), abs=1e-12, nan_ok=True)
        by_number = {(a.number, b.number): each for a, b, each in hops}
        assert not path or sum(map(by_number.get, pairwise(path))) == pytest.approx(delay, abs=1e-12)
    assert not steps[0][1].routers and all(path.routers for _, path in steps[2:])


def test_a_far_link_has_the_light_time_of_the_channel():
    network = load_scenario("earth-moon", duration_s=3600)
    channel, (flow, *_) = ChannelModel(network), network.flows
    steps = [
        (offset, path) for offset, path in trace(network, flow.source, flow.destination, 600) if path.routers
    ]
    assert steps
    for offset, (delay, path) in steps:
        time = network.start + offset
        hops = [channel.link_directions[a][b].arrival(time) - time for a, b in pairwise(path)]
        assert delay > 1 and delay == pytest.approx(sum(hops), abs=2e-5)


PLAN = [("a", "b", 0, 20, 0.25), ("b", "c", 0, 20, 0.5), ("a", "c", 10, 30, 0.125), ("c", "d", 35, 40, 0)]


def test_the_three_formats_of_a_trace_through_a_plan(tmp_path):
    command = ("trace", plan_file(tmp_path, PLAN), "--from", "a", "--to", "c", "--step", "10s")
    assert json.loads(run(*command, "--format", "json").stdout) == [
        {"time": 0, "delay": 0.75, "path": ["a", "b", "c"]},
        {"time": 10, "delay": 0.125, "path": ["a", "c"]},
        {"time": 20, "delay": 0.125, "path": ["a", "c"]},
        {"time": 30, "delay": None, "path": []},
    ]
    rows = list(csv.reader(io.StringIO(run(*command, "--format", "csv").stdout)))
    assert rows[:2] + rows[4:] == [
        ["time", "delay", "path"],
        ["0", "0.750000000", "a > b > c"],
        ["30", "", ""],
    ]
    assert run(*command).stdout.splitlines()[2].split() == ["10", "0.125000000", "a", ">", "c"]


def test_links_without_delay_give_the_path_with_the_fewest_hops(tmp_path, solver):
    network = load_scenario(
        plan_file(tmp_path, [(*pair, 0, 9, 0) for pair in ("ab", "bc", "cd", "de", "be")])
    )
    ((_, path),) = trace(network, network.router("a"), network.router("e"), 10)
    assert path == (0, tuple(network.router(name).number for name in "abe"))


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["--to", "d"], 1, "no path from a to d at any of the 40 steps"),
        (["--to", "x"], 2, '--to: .../plan.json has no router "x"'),
        (["--to", "a"], 2, "name two routers"),
        (["--to", "c", "--step", "0"], 2, "--step: is too short"),
        (["--to", "c", "--step", "1ms", "--duration", "1d"], 2, "--step: gives over 2,000,000 steps"),
    ],
)
def test_trace_explains_why_it_has_no_result(tmp_path, arguments, status, message):
    done = run("trace", plan_file(tmp_path, PLAN), "--from", "a", *arguments, status=status)
    assert message.replace("...", str(tmp_path)) in done.stderr


def test_stretch_shows_the_wait_for_a_new_link_to_settle(tmp_path):
    """Until the direct link of 10 ms has settled, probes take two hops of 20 ms."""
    plan_file(tmp_path, [("a", "b", 0, 99, 0.02), ("b", "c", 0, 99, 0.02), ("a", "c", 30, 99, 0.01)])
    text = 'plan = "plan.json"\nduration = 60\n[routing]\nsettle = 10\n'
    text += (
        '[[flow]]\nfrom = "a"\nto = "c"\n[[flow]]\nfrom = "a"\nto = "c"\nkind = "bundle"\nper_second = 0.1\n'
    )
    file = write(tmp_path, text)
    packets, bundles = run_json("sim", file)["flows"]
    assert packets["stretch"]["max"] == pytest.approx(packets["delay"]["max"] / 0.01, rel=0.05)
    assert packets["stretch"]["max"] > 4 and bundles["stretch"] is None
    header, row = run("sim", file).stdout.splitlines()[2:4]
    assert header.endswith("mean stretch  max stretch")
    assert row.split()[-2:] == [f"{packets['stretch'][key]:.3f}" for key in ("mean", "max")]


def test_a_small_network_does_not_load_scipy():
    code = (
        "import sys; from spaceospf.scenario.load import load_scenario;"
        "from spaceospf.sim.simulation import Simulation;"
        "assert Simulation(load_scenario('ring', duration_s=20)).finish()['flows'][0]['stretch'];"
        "assert 'scipy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
