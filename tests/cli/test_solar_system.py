import json

import pytest

from spaceospf import load_plan
from tests.support import run, run_json, write

MARS = """
start = 2027-02-20T00:00:00Z
duration = "1d"
[[site]]
name = "madrid"
lat_deg = 40.43
lon_deg = -4.25
[[satellite]]
name = "relay"
body = "mars"
kepler = { epoch = 2027-02-20, semi_major_axis_km = 3800, inclination_deg = 93 }
[[site]]
name = "gale"
body = "mars"
lat_deg = -5.4
lon_deg = 137.8
[[site]]
name = "jezero"
body = "mars"
lat_deg = 18.4
lon_deg = 77.5
[[link]]
between = ["relay", "madrid"]
rate_bps = 2e6
power_w = 100
back = { rate_bps = 1e4, error_rate = 0.05, power_w = 20000 }
"""

MOON = """
start = 2026-04-28T20:00:00Z
duration = "2h"
[[site]]
name = "madrid"
lat_deg = 40.43
lon_deg = -4.25
[[constellation]]
name = "luna"
body = "moon"
walker = { pattern = "delta", planes = 1, per_plane = 4, altitude_km = 1500, inclination_deg = 0 }
[[site]]
name = "farside"
body = "moon"
lat_deg = 0
lon_deg = 180
[[link]]
between = ["madrid", "luna-0-0"]
[[link]]
between = ["madrid", "luna-0-2"]
[[flow]]
from = "madrid"
to = "farside"
per_second = 2
[[flow]]
from = "farside"
to = "madrid"
per_second = 2
"""


def test_a_site_links_only_to_satellites_of_its_own_body_and_each_direction_has_its_attributes(tmp_path):
    ways = {
        (c.source, c.destination): (c.rate, c.error_rate, c.power)
        for c in load_plan(write(tmp_path, MARS)).contacts
    }
    assert {frozenset(way) for way in ways} == {
        frozenset(("relay", end)) for end in ("madrid", "gale", "jezero")
    }
    assert (ways["relay", "madrid"], ways["madrid", "relay"]) == ((2e6, 0, 100), (1e4, 0.05, 20000))


@pytest.mark.parametrize(
    ("place", "node"), [("mars:-4,137", "gale"), ("Mars:20,80", "jezero"), ("earth:41,2", "madrid")]
)
def test_a_route_to_a_place_ends_at_the_closest_node(tmp_path, place, node):
    done = run("route", write(tmp_path, MARS), "--from", "madrid", "--to", place, "--json")
    assert [route["to"] for route in json.loads(done.stdout)["routes"]] == [node]
    assert f"the closest node in reach is {node}" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--to marz:0,0", 'did you mean "mars"?'),
        ("--to mars:99,0", "at most 90"),
        ("--algorithm sdip --metric energy", "use --algorithm pls"),
    ],
)
def test_an_invalid_place_or_metric_is_rejected(tmp_path, arguments, message):
    assert (
        message
        in run("route", write(tmp_path, MARS), "--from", "madrid", *arguments.split(), status=2).stderr
    )


def test_a_start_past_the_ephemeris_is_refused(tmp_path):
    assert "start: is past" in run("check", write(tmp_path, MARS.replace("2027", "2060")), status=2).stderr


def four_ways(folder):
    """From a to z there is one relay that is best for each metric."""
    relays = {
        "latency": {"delay": 1},
        "bandwidth": {"rate": 9e6, "power": 900, "start": 100},
        "reliability": {"error_rate": 0.001},
        "energy": {"power": 2},
    }
    plain = {"start": 0, "end": 200, "delay": 5, "rate": 1e6, "error_rate": 0.1, "power": 10}
    ways = [(a, b, own) for relay, own in relays.items() for a, b in (("a", relay), (relay, "z"))]
    contacts = [plain | own | {"from": x, "to": y} for a, b, own in ways for x, y in ((a, b), (b, a))]
    return write(folder, json.dumps({"contacts": contacts}), "plan.json")


@pytest.mark.parametrize(
    ("metric", "value"), [("latency", 2), ("bandwidth", 9e6), ("reliability", 0.999**2), ("energy", 4e-6)]
)
def test_each_metric_takes_the_relay_that_is_best_for_it(tmp_path, metric, value):
    (route,) = run_json("route", four_ways(tmp_path), "--from", "a", "--to", "z", "--metric", metric)[
        "routes"
    ]
    assert (route["hops"][0]["to"], route.get(metric, route["arrival"])) == (metric, pytest.approx(value))


def test_a_short_lookahead_ignores_a_later_contact(tmp_path):
    question = (
        "route",
        four_ways(tmp_path),
        "--from",
        "a",
        "--to",
        "z",
        "--metric",
        "bandwidth",
        "--lookahead",
    )
    assert [run_json(*question, seconds)["routes"][0]["bandwidth"] for seconds in (105, 106)] == [1e6, 9e6]
    assert "a longer --lookahead" in run(*question, 0.5, status=1).stderr


def test_routers_predict_links_between_bodies_and_lose_nothing_at_their_handovers(tmp_path):
    result = run_json("sim", write(tmp_path, MOON))
    assert result["handovers"] >= 3 and result["control"]["links_withdrawn"] == 0
    for flow in result["flows"]:
        assert flow["lost"] == 0 and flow["delivered"] > 10000
        assert 1.2 < flow["delay"]["min"] < flow["delay"]["max"] < 1.45
