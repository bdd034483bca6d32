"""Check that an accepted scenario or contact plan also runs in the simulator."""

import json
from contextlib import suppress
from dataclasses import replace

from spaceospf.model.errors import InputError
from spaceospf.scenario.load import load_scenario
from spaceospf.sim.simulation import Simulation
from tools.faults.fuzz import Target
from tools.faults.fuzz.files import write_input

_MAX_S, _MAX_NODES, _MAX_PER_SECOND, _LARGEST_BYTES = 12, 8, 10, 100_000
"""Larger inputs are valid, but too slow to fuzz."""

_RING = """duration = 12
clock_skew = 0.01
routing = { max_stability_period = 600, guard = 3, lsas_threshold = 128, metric = "llar" }
timers = { hello_interval = 2, dead_interval = 5, retransmit_interval = 2, idle_interval = 10 }
dtn = { quota = 100000, largest_bundle = 50000, max_routes = 3, retry = 2, confidence = 0.8 }
channel.loss = 0.01
site = [{ name = "a", lat_deg = 1.5, lon_deg = 150, altitude_km = 0.5, min_elevation_deg = 1, rate_bps = 1e5 }]
flow = [
    { from = "a", to = "s-0-1", per_second = 1 },
    { from = "s-0-0", to = "a", kind = "bundle", size = 3000, count = 2, at = 5, lifetime = 100 },
    { from = "s-0-0", to = "s-0-1", kind = "bundle", size = 300, count = 1, deadline = 10 },
]
fault = [{ at = 8, until = 10, link = ["s-0-0", "s-0-1"] }]
manoeuvre = [{ at = 9, router = "s-0-2", delta_v_m_s = [1, 10, 2] }]
[[constellation]]
name = "s"
walker = { pattern = "delta", planes = 1, per_plane = 3, altitude_km = 9000, inclination_deg = 5, raan_deg = 3 }
max_range_km = 90000
rate_bps = 1e6
power_w = 2
"""
_MOON = """duration = 12
routing.max_stability_period = 600
satellite = [
    { name = "e", kepler = { epoch = 2026-01-01, semi_major_axis_km = 26560, eccentricity = 0.1 } },
    { name = "m", body = "moon", kepler = { epoch = 2026-01-01, semi_major_axis_km = 9000, inclination_deg = 80 } },
]
site = [{ name = "b", body = "moon", lat_deg = 0, lon_deg = 0 }]
area = [{ id = "1:3", members = ["e", "m"], until = 10 }, { id = "1:3:1", members = ["m", "b"], aggregate = true }]
link = [{ between = ["e", "m"], solar_exclusion_deg = 2, rate_bps = 1e4, back = { rate_bps = 2e5 } }]
field = [{ name = "f", base = "b", rows = 1, columns = 1, spacing_km = 0.6, synthetic = { light = [1, 2] } }]
rover = [{ name = "r", base = "b", lat_deg = 0.01, lon_deg = 0.01, moves = [{ at = 5, lat_deg = 0.02, lon_deg = 0 }] }]
query = [{ from = "b", at = 3, ask = "mean light within 3km of moon:0,0 every 5s for 20s" }]
fault = [{ at = 7, until = 8, router = "e" }]
"""
_PLAN = """from,to,start,end,delay,rate,error_rate
a,b,0,12,0.013,1e6,0.1
b,a,0,12,0.013,1e6,0
b,c,1,12,5,{},0
c,b,2,11,0.5,1e4,0
"""


def _simulate(data: bytes) -> None:
    with suppress(InputError):
        scenario = load_scenario(write_input(data, names_files=True))
        if len(scenario.routers) + len(scenario.surface_nodes) <= _MAX_NODES and all(
            flow.per_second <= _MAX_PER_SECOND and flow.size <= _LARGEST_BYTES for flow in scenario.flows
        ):
            scenario = replace(scenario, duration_s=min(scenario.duration_s, _MAX_S))
            json.dumps(Simulation(scenario).finish(), allow_nan=False)


def _seeds() -> list[bytes]:
    return [text.encode() for text in (_RING, _MOON, _PLAN.format(1e4), _PLAN.format(5e-324))]


TARGETS: dict[str, Target] = {"simulation": (_simulate, _seeds)}
