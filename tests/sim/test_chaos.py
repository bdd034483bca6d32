"""`sim --chaos`, and that each of its audits can fail."""

import json

import pytest

from spaceospf.sim import invariants
from spaceospf.sim.chaos import Chaos
from spaceospf.sim.simulation import Simulation
from tests.support import run, run_json, scenario, write
from tools import chaos

NETWORK = chaos.network(0, hours=0.6)


def test_small_networks_mend_after_every_storm(tmp_path, capsys):
    assert (
        chaos.main(["--first", "3", "--seeds", "3", "--hours", "2.5", "--jobs", "1", "--keep", str(tmp_path)])
        == 0
    )
    totals = {
        line[:20].strip(): int(line[20:].replace(",", "")) for line in capsys.readouterr().out.splitlines()
    }
    assert min(totals[kind] for kind in ("crashes", "partitions", "clock steps", "frames corrupted")) > 0


def test_a_seed_replays_in_another_process(tmp_path):
    report = json.loads(json.dumps(Chaos(scenario(tmp_path, NETWORK), 1).finish()))
    assert run_json("sim", write(tmp_path, NETWORK), "--chaos", "--seed", 1) == report | {"shortfalls": []}


def test_a_run_too_short_for_a_storm_is_refused():
    assert "too short for a storm" in run("sim", "ring", "--chaos", "--duration", 60, status=2).stderr


@pytest.fixture
def calm(tmp_path):
    text = (
        NETWORK.replace('"merged"', '"events"')
        .replace('"llar"', '"delay"')
        .replace("planes_per_area = 1", "")
    )
    simulation = Chaos(scenario(tmp_path, text))
    simulation.run_until(simulation.scenario.start + 60)
    assert [
        *invariants.loops(simulation),
        *invariants.detours(simulation),
        *invariants.lost_bundles(simulation),
    ] == []
    return simulation


def redirect(simulation, name, goal, neighbor):
    here, there = simulation.stations[name], simulation.stations[neighbor]
    here.table[f"{simulation.stations[goal].member.address}/128"] = here.lanes[there.link_local]


def test_a_loop_is_found(calm):
    redirect(calm, "sat-0-0", "a", "sat-0-1")
    redirect(calm, "sat-0-1", "a", "sat-0-0")
    assert "the route to a loops" in next(invariants.loops(calm))


def test_the_long_way_round_is_found(calm):
    for slot in (1, 2):
        redirect(calm, f"sat-0-{slot}", "sat-0-0", f"sat-0-{slot + 1}")
    assert any(each.startswith("sat-0-1 to sat-0-0 takes over") for each in invariants.detours(calm))


def test_a_bundle_that_is_on_no_disk_is_found(calm):
    calm.streams[0].probes.sent(calm.now)
    assert next(invariants.lost_bundles(calm)).endswith("for b is lost")


def test_a_router_that_hoards_is_found(calm):
    node, steady, growing = calm.stations["a"].node, [], []
    for weights, more in ((steady, 0), (growing, 100_000)):
        for count in range(9):
            node.hoard = [None] * more * count
            weights.append(invariants.objects_held(calm))
    assert invariants.keeps_growing(growing) and not invariants.keeps_growing(steady)


@pytest.mark.parametrize("critical", ["false", "true"])
def test_routers_that_never_crash_keep_nothing_of_bundles_that_are_long_gone(tmp_path, critical):
    text = f"""duration = "1h"
        timers.hello_interval = 10
        [[constellation]]
        name = "sat"
        walker = {{ pattern = "delta", planes = 1, per_plane = 5, altitude_km = 9000, inclination_deg = 0 }}
        [[flow]]
        from = "sat-0-0"
        to = "sat-0-2"
        kind = "bundle"
        per_second = 1
        lifetime = "1min"
        critical = {critical}
    """
    simulation, weights = Simulation(scenario(tmp_path, text)), []
    for time_s in (200, 1000):
        simulation.run_until(simulation.scenario.start + time_s)
        weights.append(invariants.objects_held(simulation))
    assert len(simulation.probes[0].times) > 950
    assert weights[1] - weights[0] < 2 * 800, "two or more for each bundle"
