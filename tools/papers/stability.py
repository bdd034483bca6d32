"""Space OSPF's stability (section III), by its equations 5, 9 and 13 and as measured in the simulator.

    python tools/papers/stability.py FOLDER

Prints a table and draws FOLDER/stability.png. For each planet, a relay at the Earth links to a relay there,
which links to a probe in the planet's own area. One of the last two is killed, and the time is taken until no
router has a route to it.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from matplotlib.figure import Figure

from spaceospf.orbit.bodies import BODIES, BodyName
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.load import load_scenario
from spaceospf.scenario.model import Fault, Scenario
from spaceospf.sim.simulation import Simulation

FAILURE_INTERVAL_S = 6666
PLANETS: tuple[BodyName, ...] = ("moon", "venus", "mercury", "mars", "jupiter", "saturn", "uranus", "neptune")
CASES = {
    "hidden probe": ("probe", True),
    "advertised probe": ("probe", False),
    "far relay": ("relay", False),
}


def stability(repair_s: float) -> float:
    """Equation 5, where `repair_s` is D + P. Below zero the network is never stable."""
    return (FAILURE_INTERVAL_S - repair_s) / FAILURE_INTERVAL_S


def network(planet: BodyName, is_hidden: bool) -> Scenario:
    def orbiter(name: str, body: BodyName, anomaly_deg: float) -> str:
        # Over the pole and slow, so that its own body hides nothing while the run lasts.
        axis_km = 300_000 if body == "earth" else 45_000 if BODIES[body].radius_km < 2e4 else 2_000_000
        kepler = f"epoch = 2026-11-15, semi_major_axis_km = {axis_km}, inclination_deg = 90"
        return f'{{ name = "{name}", body = "{body}", kepler = {{ {kepler}, true_anomaly_deg = {anomaly_deg} }} }}'

    text = f"""
        start = 2026-11-15
        routing.max_stability_period = "3d"
        do_not_advertise = {["probe"] * is_hidden}
        satellite = [{orbiter("home", "earth", 80)}, {orbiter("relay", planet, 80)}, {orbiter("probe", planet, 81)}]
        link = [{{ between = ["home", "relay"] }}, {{ between = ["relay", "probe"] }}]
    """
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "scenario.toml").write_text(text)
        return load_scenario(path)


def repair_s(scenario: Scenario, victim: str) -> float:
    member, light_s = scenario.router(victim), scenario.longest_delay_s
    at, prefix = scenario.start + 30.5 + 4.1 * light_s, f"{member.address}/128"
    last = at + 30 + 2.1 * light_s
    if len(ChannelModel(scenario).history(scenario.start, last + 1).links_up(scenario.start, last)) < 2:
        raise RuntimeError("a link sets during the run, which would pass for the repair")
    simulation = Simulation(replace(scenario, faults=(Fault(frozenset([member.number]), at),)))
    simulation.run_until(at - 0.01)
    knowing = [station for station in simulation.routers.values() if prefix in station.table]
    if len(knowing) != (1 if member.do_not_advertise else 2):
        raise RuntimeError(f"routes to {victim} had not converged before it failed")
    while any(prefix in station.table for station in knowing):
        simulation.run_until(simulation.now + max(0.05, (simulation.now - at) / 1000))
    return simulation.now - at


def main(folder: Path, planets: tuple[BodyName, ...] = PLANETS) -> None:
    rows = []
    print("planet   light (s)  eq. 9 hidden  eq. 9 backbone = eq. 13", *(f"{case:>16}" for case in CASES))
    for planet in planets:
        scenario = network(planet, True)
        local = next(link for link in scenario.links if link.b.name == "probe")
        local_s = float(
            next(local.sightlines(scenario.start, scenario.start + 1))[0]
            .light_times(*[scenario.start] * 2)[1]
            .max()
        )
        light_s = scenario.longest_delay_s
        # Equations 7 and 8 each give one crossing of the failed router's area; 10 and 11, one to the Earth.
        formulas = [stability(2 * local_s), stability(2 * light_s)]
        measured = [stability(repair_s(network(planet, hidden), victim)) for victim, hidden in CASES.values()]
        rows.append((light_s, *formulas, *measured))
        print(
            f"{planet:8} {light_s:9.1f}  {formulas[0]:12.4f}  {formulas[1]:23.4f}",
            *(f"{m:16.4f}" for m in measured),
            flush=True,
        )

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    light, *series = zip(*sorted(rows), strict=True)
    labels = [
        "equation 9, hidden router",
        "equation 9, backbone router; equation 13",
        *(f"sim: {case}" for case in CASES),
    ]
    for values, label in zip(series, labels, strict=True):
        axes.plot(
            light, [max(value, 0) for value in values], "o" if label.startswith("sim") else "-", label=label
        )
    axes.set(
        xscale="log",
        xlabel="light time to the Earth (s)",
        ylabel=f"stability, a failure each {FAILURE_INTERVAL_S} s",
    )
    axes.legend()
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "stability.png")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
