"""Measure how soon every Iridium router has a working path to every other after a failure, in the simulator.

python tools/faults/failures.py [SEEDS]
"""

import sys
from dataclasses import replace
from itertools import pairwise, permutations
from statistics import median

from spaceospf.scenario.load import load_scenario
from spaceospf.scenario.model import Fault
from spaceospf.sim.simulation import Simulation


def path(simulation: Simulation, source: str, goal: str) -> list[str] | None:
    """The routers that a packet would visit now, or None if it would be lost."""
    stations = simulation.path(simulation.routers[source], simulation.routers[goal])
    works = all(a.link_directions[b.link_local][0].arrival(simulation.now) for a, b in pairwise(stations))
    return [each.spec.name for each in stations] if works and stations[-1].spec.name == goal else None


def repair_s(victims: tuple[str, ...], loss: float, seed: int) -> float:
    scenario = load_scenario("iridium-ideal")
    at = scenario.start + 40 + seed * 0.618 % 1
    fault = Fault(frozenset(scenario.router(name).number for name in victims), at)
    simulation = Simulation(replace(scenario, faults=(fault,), flows=(), loss=loss), seed)
    living = [name for name in scenario.routers if (name,) != victims]
    simulation.run_until(at)
    while not all(path(simulation, *pair) for pair in permutations(living, 2)) and simulation.now < at + 60:
        simulation.run_until(simulation.now + 0.05)
    return simulation.now - at


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else 10)
    for label, victims in (("killed router", ("leo-2-5",)), ("cut link", ("leo-2-5", "leo-2-6"))):
        for loss in (0.0, 0.2):
            times = [repair_s(victims, loss, seed) for seed in seeds]
            print(
                f"{label}, {loss:.0%} loss: median {median(times):.2f} s, worst {max(times):.2f} s",
                flush=True,
            )
