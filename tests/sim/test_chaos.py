"""`sim --chaos`, and proof that each of its invariant checks can fail."""

import json

import pytest

from spaceospf.sim import invariants
from spaceospf.sim.chaos import Chaos
from spaceospf.sim.simulation import Simulation
from tests.support import run, run_json, scenario, write
from tools.faults import chaos

NETWORK = chaos.network(0, hours=0.6)


def test_small_networks_recover_after_every_fault_burst(tmp_path, capsys):
    assert (
        chaos.main(["--first", "3", "--seeds", "3", "--hours", "2.5", "--jobs", "1", "--keep", str(tmp_path)])
        == 0
    )
    totals = {
        line[:20].strip(): int(line[20:].replace(",", "")) for line in capsys.readouterr().out.splitlines()
    }
    assert min(totals[kind] for kind in ("crashes", "partitions", "clock steps", "frames corrupted")) > 0


def test_a_seed_gives_the_same_run_in_another_process(tmp_path):
    report = json.loads(json.dumps(Chaos(scenario(tmp_path, NETWORK), 1).finish()))
    assert run_json("sim", write(tmp_path, NETWORK), "--chaos", "--seed", 1) == report | {"shortfalls": []}


def test_a_run_too_short_for_a_fault_burst_is_rejected():
    assert "too short for a fault burst" in run("sim", "ring", "--chaos", "--duration", 60, status=2).stderr


@pytest.fixture
def converged(tmp_path):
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
        *invariants.lost_bundles(simulation, simulation.tracker),
    ] == []
    return simulation


def redirect(simulation, name, goal, neighbor):
    here, there = simulation.routers[name], simulation.routers[neighbor]
    here.table[f"{simulation.routers[goal].spec.address}/128"] = here.link_directions[there.link_local]


def test_a_loop_is_found(converged):
    redirect(converged, "sat-0-0", "a", "sat-0-1")
    redirect(converged, "sat-0-1", "a", "sat-0-0")
    assert "the route to a loops" in next(invariants.loops(converged))


def test_a_suboptimal_path_is_found(converged):
    for slot in (1, 2):
        redirect(converged, f"sat-0-{slot}", "sat-0-0", f"sat-0-{slot + 1}")
    assert any(each.startswith("sat-0-1 to sat-0-0 takes over") for each in invariants.detours(converged))


def test_a_bundle_that_is_on_no_disk_is_found(converged):
    converged.streams[0].probes.sent(converged.now)
    assert next(invariants.lost_bundles(converged, converged.tracker)).endswith("for b is lost")


def test_a_memory_leak_is_found(converged):
    node, steady, growing = converged.routers["a"].node, [], []
    for counts, more in ((steady, 0), (growing, 100_000)):
        for count in range(9):
            node.hoard = [None] * more * count
            counts.append(invariants.objects_held(converged))
    assert invariants.keeps_growing(growing) and not invariants.keeps_growing(steady)


@pytest.mark.parametrize("critical", ["false", "true"])
def test_routers_that_never_crash_keep_no_state_for_expired_bundles(tmp_path, critical):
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
    simulation, counts = Simulation(scenario(tmp_path, text)), []
    for time_s in (200, 1000):
        simulation.run_until(simulation.scenario.start + time_s)
        counts.append(invariants.objects_held(simulation))
    assert len(simulation.probes[0].times) > 950
    assert counts[1] - counts[0] < 2 * 800, "two or more for each bundle"
