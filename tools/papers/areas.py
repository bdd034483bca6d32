"""Simulate a network with its areas and as one flat area, and compare delay, LSDB size and flooding.

    python tools/papers/areas.py [SOURCE [DURATION]]

Without a SOURCE it takes `earth-moon`, and then three shells of 24 satellites, each an area.
"""

import sys
import tempfile
from dataclasses import replace
from itertools import pairwise, permutations
from pathlib import Path
from statistics import mean

from spaceospf.model.time import Duration
from spaceospf.scenario.builders.areas import ALWAYS
from spaceospf.scenario.load import load_scenario
from spaceospf.scenario.model import Scenario
from spaceospf.sim.simulation import Simulation

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from tools.faults.failures import path

SHELL = 'walker = { pattern = "delta", planes = 4, per_plane = 6, altitude_km = 3000, inclination_deg = 55 }'
THREE_SHELLS = f"""
start = 2026-04-28
duration = "3h"
timers.hello_interval = 10
constellation = [
    {{ name = "a", {SHELL} }},
    {{ name = "b", {SHELL.replace("3000", "9000")} }},
    {{ name = "m", body = "moon", {SHELL} }},
]
area = [
    {{ id = "1:3", members = ["a-0-0", "a-0-3", "b-0-0", "m-0-0", "m-0-3"], mesh = true }},
    {{ id = "1:3:2", members = ["a"] }},
    {{ id = "1:3:3", members = ["b"] }},
    {{ id = "1:3:1", members = ["m"] }},
]
"""


def flattened(scenario: Scenario) -> Scenario:
    members = {
        name: replace(m, areas={1: ALWAYS}, do_not_advertise=False) for name, m in scenario.routers.items()
    }
    links = tuple(replace(link, a=members[link.a.name], b=members[link.b.name]) for link in scenario.links)
    return replace(scenario, routers=members, links=links)


def delay_s(simulation: Simulation, source: str, goal: str) -> float | None:
    names = path(simulation, source, goal)
    stations = [simulation.routers[name] for name in names or ()]
    arrivals = (a.link_directions[b.link_local][0].arrival(simulation.now) for a, b in pairwise(stations))
    return sum(arrival - simulation.now for arrival in arrivals if arrival) if names else None


def compare(scenario: Scenario) -> None:
    scenario = replace(scenario, flows=())
    runs = [Simulation(scenario), Simulation(flattened(scenario))]
    pairs = [(a, b) for a, b in permutations(scenario.routers, 2) if not scenario.routers[b].do_not_advertise]
    both, unreached = [], 0
    for step in range(1, 21):
        for simulation in runs:
            simulation.run_until(scenario.start + scenario.duration_s * step / 20)
        delays = [[delay_s(simulation, *pair) for simulation in runs] for pair in pairs]
        both += [(ours, flat) for ours, flat in delays if ours and flat]
        unreached += sum(ours is None and flat is not None for ours, flat in delays)

    extra = [ours - flat for ours, flat in both]
    ratio = sum(ours for ours, _ in both) / sum(flat for _, flat in both)
    paths = f"{len(both)} paths, and {unreached} that only flat routing finds"
    print(f"{scenario.name}: {len(scenario.routers)} routers; {paths}")
    print(f"  delay: {ratio:.3f} times flat;", end=" ")
    print(f"{mean(extra) * 1e3:.0f} ms more on average and {max(extra) * 1e3:.0f} ms at worst")
    for label, simulation in zip(("areas", "flat"), runs, strict=True):
        routers = [station.node.ospf for station in simulation.routers.values() if station.node]
        sizes = [
            sum(e.lsa.header.length for d in router.databases() for e in d.entries.values())
            for router in routers
        ]
        flooded = sum(
            router.log.counters["bytes_sent"] - router.log.counters["hello_bytes_sent"] for router in routers
        )
        print(
            f"  {label}: a database of {mean(sizes) / 1e3:.1f} kB on average, {max(sizes) / 1e3:.1f} kB at most;",
            end=" ",
        )
        print(f"{flooded / 1e6:.2f} MB sent besides Hellos", flush=True)


if __name__ == "__main__":
    chosen = load_scenario(sys.argv[1] if len(sys.argv) > 1 else "earth-moon")
    compare(replace(chosen, duration_s=Duration.parse(sys.argv[2])) if len(sys.argv) > 2 else chosen)
    if len(sys.argv) == 1:
        with tempfile.TemporaryDirectory() as folder:
            (file := Path(folder) / "shells.toml").write_text(THREE_SHELLS)
            compare(replace(load_scenario(file), name="three shells"))
