from collections import Counter
from contextlib import closing

import numpy as np
import pytest
from scapy.utils import RawPcapReader

from spaceospf.formats.pcap import Capture
from spaceospf.orbit.bodies import BODIES
from spaceospf.sim.simulation import Simulation
from tests.support import run_json, scenario
from tools.benchmark.standalone.long_links import LIGHT_S, is_synchronized, two_rings
from tools.faults.failures import path

DAY = 86400


def test_at_twenty_light_minutes_the_lsdbs_synchronize_within_two_round_trips(tmp_path):
    simulation = Simulation(two_rings(tmp_path))
    simulation.run_until(simulation.now + 2 * LIGHT_S)
    assert not is_synchronized(simulation)
    simulation.run_until(simulation.now + 2 * LIGHT_S)
    assert is_synchronized(simulation) and path(simulation, "e5", "m5")


@pytest.mark.parametrize("seed", range(4))
def test_the_lsdbs_synchronize_with_five_percent_loss(tmp_path, seed):
    simulation = Simulation(two_rings(tmp_path, "[channel]\nloss = 0.05"), seed)
    simulation.run_until(simulation.now + 12 * LIGHT_S)
    assert is_synchronized(simulation) and path(simulation, "e5", "m5") and path(simulation, "m5", "e5")


def test_a_router_that_restarts_at_the_far_end_gets_the_whole_database_again(tmp_path):
    # No other router at that end is left to supply the LSDB.
    faults = "".join(f'[[fault]]\nat = 6000\nuntil = 6010\nrouter = "m{i}"\n' for i in range(12))
    simulation = Simulation(two_rings(tmp_path, f'[routing]\nmax_stability_period = "2d"\n{faults}'))
    simulation.run_until(simulation.now + 6010 + 6 * LIGHT_S)
    assert is_synchronized(simulation) and path(simulation, "m5", "e5")


@pytest.mark.parametrize("light_s", [6, LIGHT_S])
def test_control_traffic_fits_the_uplink_and_hellos_follow_the_light_time(tmp_path, light_s):
    network = two_rings(tmp_path, light_s=light_s)
    with closing(Capture(tmp_path)) as capture:
        Simulation(network, capture=capture).run_until(network.start + 6000)
    way = network.router("m0").mac + network.router("e0").mac
    with RawPcapReader(str(tmp_path / "ospf.pcap")) as reader:
        uplink = [(meta.sec, frame) for frame, meta in reader if frame[:12] == way]
    bits = Counter()
    for second, frame in uplink:
        bits[second // 5] += 8 * (len(frame) - 14)
    assert sum(bits.values()) > 5e4 and max(bits.values()) < 5 * 1e4
    hellos = sum(frame[55] == 1 for _, frame in uplink)
    assert hellos == pytest.approx(6000 / max(30, light_s / 4), abs=12)


def test_routing_resumes_by_itself_after_a_two_week_conjunction(tmp_path):
    text = """
        start = 2026-01-01
        timers.hello_interval = 120
        routing.max_stability_period = "1d"
        satellite = [
            { name = "relay", kepler = { epoch = 2026-01-01, semi_major_axis_km = 42164, inclination_deg = 60 } },
            { name = "areo", body = "mars", kepler = { epoch = 2026-01-01, semi_major_axis_km = 20428 } },
        ]
        site = [{ name = "base", body = "mars", lat_deg = 0, lon_deg = LON, min_elevation_deg = 0 }]
        link = [{ between = ["relay", "areo"] }]
    """
    under = -float(np.degrees(BODIES["mars"].rotation_angle(np.array([1767225600.0])))[0]) % 360
    network = scenario(tmp_path, text.replace("LON", str(under)))
    simulation, reached = Simulation(network), []
    for day in range(20):
        seen = []
        for hour in (6, 12, 18):
            simulation.run_until(network.start + day * DAY + hour * 3600)
            seen.append(bool(path(simulation, "relay", "base") and path(simulation, "base", "relay")))
        reached.append(any(seen))
    assert reached[0] and reached[-1] and 13 <= reached.count(False) <= 16
    assert sum(station.node.log.counters["links_withdrawn"] for station in simulation.routers.values()) == 0


@pytest.mark.long
def test_mars_loses_nothing_across_twenty_light_minutes():
    result = run_json("sim", "mars", "--duration", "130min")
    assert result["routers"] == 16 and result["converged_after"] < 4 * LIGHT_S + 100
    assert all(flow["delivered"] == flow["sent"] > 500 for flow in result["flows"])
    first = result["queries"][0]["results"][0]
    assert first["count"] > 1 and first["synthetic"] and first["arrived"] - first["time"] > 1200
