"""A long ephemeris in a running daemon, from its configuration and from `set trajectory`."""

import time

import numpy as np

from spaceospf.model.time import format_instant
from tests.daemon.test_service import run_command
from tests.daemon.test_udp import free_ports
from tests.support import wait_for, write

RADIUS_KM, RATE_RAD_S = 42164, 7.29212e-5


def write_oem(folder, name, start, count):
    """Write a circular orbit with a state every three hours. Return the time of the last."""
    lines = ["META_START", "CENTER_NAME = EARTH", "REF_FRAME = TEME", "TIME_SYSTEM = UTC", "META_STOP"]
    for seconds in range(0, 10_800 * count, 10_800):
        x, y = RADIUS_KM * np.cos(RATE_RAD_S * seconds), RADIUS_KM * np.sin(RATE_RAD_S * seconds)
        lines.append(f"{format_instant(start + seconds)} {x} {y} 0 {-y * RATE_RAD_S} {x * RATE_RAD_S} 0")
    write(folder, "\n".join(lines), name)
    return format_instant(start + seconds)


def config(number, ports, trajectory, far_trajectory):
    return f"""
        router_id = {number}
        kernel.install = false
        trajectory.{trajectory}
        [[interface]]
        name = "radio"
        kind = "space"
        listen = "[::1]:{ports[number]}"
        [[interface.neighbor]]
        router_id = {3 - number}
        address = "[::1]:{ports[3 - number]}"
        solar_exclusion_deg = 0
        trajectory.{far_trajectory}
    """


def test_a_daemon_floods_the_current_part_of_a_long_ephemeris(bench):
    ports, now = free_ports(), round(time.time())
    write_oem(bench.folder, "first.oem", start := now - 100 * 86400, 1500)
    forms = ('oem = "first.oem"', "site = { lat_deg = 90, lon_deg = 0, min_elevation_deg = -10 }")
    one, two = (bench.daemon(f"r{n}", config(n, ports, forms[n - 1], forms[2 - n])) for n in (1, 2))

    def flooded():
        return next((row["parameters"] for row in two.show("routers") if row["router_id"] == "0.0.0.1"), {})

    wait_for(flooded, "the table")
    assert flooded()["states"] == 500 and start < flooded()["first"] < now < flooded()["last"]

    end = write_oem(bench.folder, "second.oem", start, 2000)
    assert f"table of states ends at {end}" in run_command(
        one, "set", "trajectory", bench.folder / "second.oem"
    )

    end = write_oem(bench.folder, "old.oem", start, 10)
    assert f"ended at {end}" in run_command(one, "set", "trajectory", bench.folder / "old.oem")
    assert f"ended at {end}" in one.log
