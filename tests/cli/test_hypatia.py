"""Reproduces the trace from Manila to Dalian over Kuiper's first shell that Hypatia's authors published."""

import csv
import io
import json
import math

import numpy as np
import pytest
from sgp4.io import compute_checksum

from spaceospf.scenario.load import load_scenario
from spaceospf.sim.simulation import Simulation
from tests.support import run, shared, write

SIZE = 34
SITES = {"manila": (1173, 14.6042, 120.9822), "dalian": (1241, 38.913811, 121.602322)}
WALKER = (
    'walker = { pattern = "delta", planes = 34, per_plane = 34, stagger = 0.5, '
    "mean_motion_rev_day = 14.8, inclination_deg = 51.9 }"
)
SHELLS = {
    "elements and a file": 'elements = "tles.txt"\ncrosslinks_file = "isls.txt"',
    "elements and a grid": 'elements = "tles.txt"',
    "walker and a grid": WALKER,
}


def kuiper(folder, shell, extra=""):
    """Write the scenario, with `tles.txt` and `isls.txt` laid out as Hypatia writes them."""
    tles, isls = [f"{SIZE} {SIZE}"], []
    for index in range(SIZE * SIZE):
        plane, slot = divmod(index, SIZE)
        node_deg, anomaly_deg = plane * 360 / SIZE, (slot + plane % 2 / 2) * 360 / SIZE
        lines = (
            f"1 {index + 1:05}U 00000ABC 00001.00000000  .00000000  00000-0  00000+0 0    0",
            f"2 {index + 1:05}  51.9000 {node_deg:8.4f} 0000001   0.0000 {anomaly_deg:8.4f} 14.80000000    0",
        )
        tles += [f"Kuiper-630 {index}", *(f"{line}{compute_checksum(line)}" for line in lines)]
        isls += [f"{index} {plane * SIZE + (slot + 1) % SIZE}", f"{index} {(index + SIZE) % SIZE**2}"]
    write(folder, "\n".join(tles) + "\n", "tles.txt")
    write(folder, "\n".join(isls) + "\n", "isls.txt")
    text = f'start = 2000-01-01T00:00:00Z\nduration = 200\n[[constellation]]\nname = "k"\n{shell}\n'
    for name, (_, lat_deg, lon_deg) in SITES.items():
        text += f'[[site]]\nname = "{name}"\nlat_deg = {lat_deg}\nlon_deg = {lon_deg}\n'
        text += "min_elevation_deg = 0\nmax_range_km = 1260\ntransit = false\n"
    return write(folder, text + extra)


def node_id(name):
    if name in SITES:
        return SITES[name][0]
    if name.startswith("Kuiper"):
        return int(name.split()[1])
    _, plane, slot = name.split("-")
    return int(plane) * SIZE + int(slot)


def published(kind):
    rows = csv.reader(io.StringIO(shared(f"traces/kuiper_manila_dalian_{kind}.txt").read_text()))
    if kind == "path":
        return [(int(time) / 1e9, [int(node) for node in path.split("-")]) for time, path in rows]
    return np.array([(float(time) / 1e9, float(round_trip) / 1e9) for time, round_trip in rows])


@pytest.mark.parametrize("shell", SHELLS)
def test_trace_gives_the_published_paths_and_round_trips(tmp_path, shell):
    paths, round_trips = published("path"), published("rtt")
    arguments = ("--from", "manila", "--to", "dalian", "--step", "100ms", "--format", "json")
    steps = json.loads(run("trace", kuiper(tmp_path, SHELLS[shell]), *arguments).stdout)
    assert [step["time"] for step in steps] == pytest.approx(round_trips[:, 0])

    changes = [step for i, step in enumerate(steps) if not i or step["path"] != steps[i - 1]["path"]]
    assert [list(map(node_id, step["path"])) for step in changes] == [path for _, path in paths]
    assert [step["time"] for step in changes] == pytest.approx([time for time, _ in paths], abs=0.201)
    errors = [
        abs(2 * step["delay"] - round_trip)
        for step, (time, round_trip) in zip(steps, round_trips, strict=True)
        if all(abs(time - change) > 0.201 for change, _ in paths[1:])
    ]
    assert len(errors) == 2000 - 5 * 5 and max(errors) < 1e-4


@pytest.mark.long
def test_sim_delivers_along_the_published_paths(tmp_path):
    """Routers keep a guard time and a settling time, so they change path at other times than the trace."""
    paths, round_trips = published("path"), published("rtt")
    flow = '[timers]\nidle_interval = 10\n[[flow]]\nfrom = "manila"\nto = "dalian"\n'
    simulation = Simulation(load_scenario(kuiper(tmp_path, SHELLS["elements and a file"], flow)))
    start, ends = simulation.scenario.start, [simulation.routers[name] for name in SITES]
    for (since, path), (until, _) in zip(paths, [*paths[1:], (200, None)], strict=True):
        if until - since > 30:
            simulation.run_until(start + (since + until) / 2)
            assert [node_id(router.spec.name) for router in simulation.path(*ends)] == path
    (result,) = simulation.finish()["flows"]
    assert result["delivered"] == result["sent"] > 1500

    (probes,) = simulation.probes
    best = np.interp(np.array(probes.times) - start, *round_trips.T) / 2
    assert np.median(np.abs(probes.delays - best)) < 5e-5
    assert math.isclose(result["stretch"]["mean"], np.mean(probes.delays / best), abs_tol=0.005)
    assert result["stretch"]["mean"] <= 1.05
