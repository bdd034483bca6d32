"""Antennas, acquisition and uncertainty in a router's own configuration."""

import json
import time

import pytest

from spaceospf.model.time import format_instant
from tests.daemon.test_udp import free_ports
from tests.support import run, run_json, wait_for, write

STATION = "trajectory.site = { lat_deg = 0, lon_deg = 0, min_elevation_deg = 0 }"


def orbit(anomaly_deg):
    elements = "epoch = 2026-01-01T00:00:00Z, semi_major_axis_km = 20000"
    return f"{{ kepler = {{ {elements}, true_anomaly_deg = {anomaly_deg} }} }}"


def router(number, keys, port, neighbors):
    tables = "".join(
        f'[[interface.neighbor]]\nrouter_id = {n}\naddress = "[::1]:{far}"\n{more}\n'
        for n, far, more in neighbors
    )
    return f"""
        router_id = {number}
        kernel.install = false
        {keys}
        [[interface]]
        name = "radio"
        kind = "space"
        listen = "[::1]:{port}"
        {tables}
    """


def test_a_station_writes_its_antenna_plan_to_a_file_and_shows_it(bench):
    ports = free_ports()
    # Six satellites in a ring, so that one is always in view.
    satellites = [(n, n, f'name = "sat-{n}"\ntrajectory = {orbit(60 * n - 120)}') for n in range(2, 8)]
    keys = f'{STATION}\nantennas = 1\nacquisition = "10min"\nantenna_file = "plan.json"'
    station = bench.daemon("station", router(1, keys, ports[1], satellites))
    plan = json.loads(
        wait_for(lambda: (path := bench.folder / "plan.json").exists() and path.read_text(), "the plan")
    )
    shown = run_json("show", "antennas", "--socket", station.socket)
    assert [(row["neighbor"], row["start"], row["end"]) for row in shown] == [
        (row["neighbor"], row["start"], row["end"]) for row in plan
    ]
    assert {row["antenna"] for row in plan} == {1} and plan[0]["starts_in"] == 0
    assert "sat-" in run("show", "antennas", "--socket", station.socket).stdout
    first = next(row for row in station.show("schedule") if row["what"] == "view")
    assert (first["neighbor"], first["start"]) == (plan[0]["neighbor"], plan[0]["acquired"])
    assert 570 < first["starts_in"] <= 600


@pytest.mark.parametrize(("keys", "margin_s"), [("", 128 / 7.46), ("uncertainty_km = 30", 30 / 7.46)])
def test_a_satellite_keeps_a_margin_for_the_age_of_its_elements_unless_it_is_told_one(bench, keys, margin_s):
    elements = (
        f"epoch = {format_instant(time.time() - 4 * 86400)}, mean_motion_rev_day = 14.34, eccentricity = 0, "
        "inclination_deg = 90, raan_deg = 0, arg_periapsis_deg = 0, mean_anomaly_deg = 0"
    )
    pole = [(2, 9, "trajectory.site = { lat_deg = 90, lon_deg = 0 }")]

    def longest_pass_s(name, keys):
        daemon = bench.daemon(
            name, router(1, f"{keys}\ntrajectory.sgp4 = {{ {elements} }}", free_ports()[1], pole)
        )
        rows = wait_for(lambda: daemon.show("schedule"), "the prediction")
        return max(row["ends_in"] - row["starts_in"] for row in rows)

    assert longest_pass_s("exact", "uncertainty_km = 0") - longest_pass_s("other", keys) == pytest.approx(
        2 * margin_s, abs=0.5
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (f"trajectory = {orbit(0)}\nantennas = 2", "antennas: is for a ground station"),
        (f"{STATION}\nantennas = 2", "antennas: have no satellite to point at"),
        (f'{STATION}\nantenna_file = "plan.json"', "antenna_file: holds the antenna plan; add `antennas`"),
        (f'{STATION}\nacquisition = "2h"', "acquisition: is too long"),
    ],
)
def test_an_invalid_antenna_setting_is_reported(tmp_path, keys, message):
    assert message in run("check", write(tmp_path, router(1, keys, 9, [(2, 10, "")])), status=2).stderr
