"""Metrics, snapshot modes, adaptive Hellos and deadlines, from the command line."""

from itertools import product

import pytest

from tests.support import IRIDIUM, RING, run_json, write

POLICIES = [
    f'[routing]\nmetric = "{m}"\nsnapshots = "{s}"\n'
    for m, s in product(("delay", "llar"), ("interval", "events", "merged"))
]
DEADLINES = """
start = 2026-04-28T00:00:00Z
duration = "{duration}"
[[constellation]]
name = "sat"
walker = {{ pattern = "delta", planes = 1, per_plane = 8, altitude_km = 2000, inclination_deg = 0 }}
rate_bps = 1e6
[[flow]]
from = "sat-0-1"
to = "sat-0-3"
kind = "bundle"
size = "100kB"
per_second = 1.5
count = 60
""" + "".join(
    f'[[flow]]\nfrom = "sat-0-{n}"\nto = "sat-0-3"\nkind = "bundle"\nat = 15\nsize = "200kB"\nper_second = 0.25\n'
    "count = 5\ndeadline = 20\n"
    for n in (0, 1)
)


def assert_promises_kept(result):
    ordinary, *flows = result["flows"]
    assert ordinary["delivered"] == 60 and ordinary["delay"]["max"] > 10  # It had to queue.
    for flow in flows:
        assert 2 <= flow["promised"] == flow["on_time"] == flow["delivered"] == 5 - flow["refused"]


def test_every_admitted_transfer_arrives_by_its_promised_time(tmp_path):
    assert_promises_kept(run_json("sim", write(tmp_path, DEADLINES.format(duration="150s"))))


@pytest.mark.long
@pytest.mark.parametrize("policy", POLICIES, ids=lambda text: "-".join(text.split('"')[1::2]))
def test_iridium_loses_nothing_under_any_policy(tmp_path, policy):
    result = run_json("sim", write(tmp_path, IRIDIUM + policy), "--duration", "3min")
    assert result["handovers"] > 5 and [flow["lost"] for flow in result["flows"]] == [0] * 4


def test_adaptive_hellos_send_fewer_bytes_and_detect_a_failure_later(tmp_path):
    cut = '[[fault]]\nat = 305\nlink = ["sat-0-7", "sat-0-0"]\n[[flow]]\nfrom = "sat-0-7"\nto = "sat-0-0"\n'
    fixed, adaptive = (
        run_json("sim", write(tmp_path, RING + cut + timers))
        for timers in ("", "[timers]\nidle_interval = 20\n")
    )
    assert adaptive["control"]["hello_bytes"] < fixed["control"]["hello_bytes"] / 10
    assert fixed["flows"][1]["longest_gap"] < 4.5 < adaptive["flows"][1]["longest_gap"] < 24.5
    assert adaptive["control"]["links_withdrawn"] == 2 and len(adaptive["flows"][0]["gaps"]) <= 1
