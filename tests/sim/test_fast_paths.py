"""The fast paths for repeated Hellos and for probes change nothing that a run shows."""

import contextlib
import random

import pytest

from spaceospf.formats.pcap import Capture
from spaceospf.node.rib.space import NextHop
from spaceospf.sim.fib import Fib, PrefixNumbers
from spaceospf.sim.simulation import Simulation
from tests.support import scenario

SHELL = """start = 2026-04-28T00:00:00Z
duration = "7min"
[[constellation]]
name = "leo"
walker = { pattern = "star", planes = 3, per_plane = 6, altitude_km = 3000, inclination_deg = 86 }
polar_cutoff_deg = 70
[[site]]
name = "madrid"
lat_deg = 40
lon_deg = -4
antennas = 1
[[flow]]
from = "madrid"
to = "leo-2-4"
per_second = 20
[[flow]]
from = "leo-1-1"
to = "leo-1-4"
per_second = 50
[[fault]]
at = 60
until = 100
router = "leo-1-2"
[[fault]]
at = 120
until = 122
link = ["leo-1-5", "leo-1-0"]
"""


def observe(network, pcap, fast_paths, loss):
    """Run through a crash, a short cut and clock steps, and return all that can be seen."""
    seen = []
    with contextlib.closing(Capture(pcap, False)) as capture:
        simulation = Simulation(
            network, 1, capture, lambda spec, entry: seen.append((spec.name, entry)), fast_paths=fast_paths
        )
        simulation.network.loss = loss
        for elapsed_s, step_s in ((150.3, 30.0), (170.9, -30.0)):
            router = simulation.routers["leo-2-2"]
            simulation.events.schedule(
                network.start + elapsed_s, simulation.network.step_clock, router, step_s
            )
        for step in range(1, 60):
            simulation.run_until(network.start + step * 7.013)
            for node in (router.node for router in simulation.routers.values() if router.node):
                heard = [neighbor.last_received for neighbor in node.ospf.neighbors()]
                seen.append((node.now, node.next_timer(), heard, dict(node.log.counters)))
        report = simulation.finish()
    captured = {file.name: file.read_bytes() for file in pcap.iterdir()}
    assert captured
    return report, seen, [probes.delays.tobytes() for probes in simulation.probes], captured


@pytest.mark.parametrize(
    ("text", "loss"),
    [
        (SHELL, 0),
        (SHELL, 0.05),
        (SHELL + "[timers]\nidle_interval = 5\n", 0),
        (SHELL.replace("polar_cutoff_deg = 70", "planes_per_area = 1"), 0),
    ],
    ids=["one area", "loss", "adaptive Hellos", "border routers"],
)
def test_the_report_logs_counters_and_capture_are_those_of_the_plain_paths(tmp_path, text, loss):
    network = scenario(tmp_path, text)
    fast, plain = (observe(network, tmp_path / str(each), each, loss) for each in (True, False))
    assert all(flow["delivered"] for flow in plain[0]["flows"]) and plain[0]["flows"][1]["lost"]
    for ours, expected in zip(fast, plain, strict=True):
        assert ours == expected


def test_a_repeated_hello_costs_one_event_and_a_probe_costs_none(tmp_path):
    network, events = scenario(tmp_path, SHELL), {}
    for fast_paths in (True, False):
        simulation = Simulation(network, fast_paths=fast_paths)
        simulation.run_until(network.start + 30)
        assert simulation.converged_at
        events[fast_paths] = 0
        while simulation.now < network.start + 50:
            simulation.events.run_until(simulation.events.next_time)
            events[fast_paths] += 1
    hellos = 20 * len(network.routers)
    assert events[True] < 1.5 * hellos < events[False] / 5


def test_fibs_that_share_prefix_numbers_behave_like_separate_dicts():
    rng, numbers, links = random.Random(0), PrefixNumbers(), {"a": ("link a",), "b": ("link b",)}
    pairs = [(Fib(numbers), {}) for _ in range(3)]
    for step in range(300):
        fib, expected = rng.choice(pairs)
        prefix, address = f"p{rng.randrange(1 + step // 10)}", rng.choice(["a", "b", None])
        fib.apply({prefix: address and NextHop("space0", address, 1, 1)}, links)
        expected.pop(prefix, None)
        expected |= {prefix: links[address]} if address else {}
        assert all(dict(fib) == expected and len(fib) == len(expected) for fib, expected in pairs)
