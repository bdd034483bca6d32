"""How a link of 20 light-minutes behaves: its delay beside skyfield's, and the first synchronization over it.

python tools/benchmark/standalone/long_links.py
"""

import json
import tempfile
from importlib.resources import files
from pathlib import Path

import numpy as np
from skyfield.api import load, load_file, wgs84

from spaceospf.model.schedule import Quality
from spaceospf.model.time import Instant
from spaceospf.node.show import views
from spaceospf.orbit.trajectory import Kepler, Site
from spaceospf.orbit.visibility import Sightline
from spaceospf.scenario.load import load_scenario
from spaceospf.scenario.model import Scenario
from spaceospf.sim.simulation import Simulation

LIGHT_S = 1200
DATES = {"closest approach": "2027-02-20", "near conjunction": "2025-12-20"}


def delay_errors(date: str) -> list[float]:
    """Compare the advertised delays from an areostationary relay to Madrid with the light time from Mars."""
    de421, start = load_file(str(files("skyfield_data") / "data" / "de421.bsp")), Instant.parse(date)
    line = Sightline(Kepler(start, 20428, body="mars"), Site(40.43, -4.25))
    edges = [
        (edge, segment[2])
        for segment in line.schedule(start, start + 2 * 86400, Quality(1)).segments
        for edge in segment[:2]
    ]
    sent, delays = np.array(edges).T
    days, seconds = np.divmod(sent + delays, 86400)
    madrid = (de421["earth"] + wgs84.latlon(40.43, -4.25)).at(
        load.timescale().utc(1970, 1, 1 + days.astype(int), 0, 0, seconds)
    )
    return np.abs(delays - madrid.observe(de421["mars"]).light_time * 86400).tolist()


def two_rings(folder: Path, extra: str = "", light_s: float = LIGHT_S) -> Scenario:
    """Build one area with twelve routers at each end of a long link, whose uplink has 10 kbit/s."""
    rows = [(f"{side}{i}", f"{side}{(i + 1) % 12}", 0.01, 1e7) for side in "em" for i in range(12)]
    rows += [(b, a, delay, rate) for a, b, delay, rate in rows]
    rows += [("e0", "m0", light_s, 1e4), ("m0", "e0", light_s, 2e6)]
    contacts = [
        {"from": a, "to": b, "start": 0, "end": 10**6, "delay": delay, "rate": rate}
        for a, b, delay, rate in rows
    ]
    (folder / "plan.json").write_text(json.dumps({"contacts": contacts}))
    (folder / "rings.toml").write_text(f'plan = "plan.json"\n[timers]\nhello_interval = 30\n{extra}')
    return load_scenario(folder / "rings.toml")


def is_synchronized(simulation: Simulation) -> bool:
    nodes = (simulation.routers[name].node for name in ("e5", "m5"))
    # 24 routers, 48 halves of links within the rings, and the two of the long one.
    return all(node and len(views.database(node)) == 74 for node in nodes)


def round_trips_to_synchronize(scenario: Scenario, seed: int) -> float:
    simulation = Simulation(scenario, seed)
    while not is_synchronized(simulation) and simulation.now < scenario.end:
        simulation.run_until(simulation.now + 10)
    return (simulation.now - scenario.start) / (2 * LIGHT_S)


if __name__ == "__main__":
    for label, date in DATES.items():
        print(f"{label}, {date}: the delay is at most {max(delay_errors(date)):.2f} s from skyfield's")
    with tempfile.TemporaryDirectory() as scratch:
        for loss in (0, 0.05):
            trips = [
                round_trips_to_synchronize(two_rings(Path(scratch), f"[channel]\nloss = {loss}"), seed)
                for seed in range(10)
            ]
            print(f"{loss:.0%} loss: synchronized after {min(trips):.2f} to {max(trips):.2f} round trips")
