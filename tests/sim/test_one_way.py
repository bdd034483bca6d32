"""Bundles cross one-way contacts, over which no adjacency forms, and passes whose range changes."""

import json
import random

import pytest

from spaceospf import best_route, load_plan
from spaceospf.sim.simulation import Simulation
from tests.support import RING, plan_file, scenario, write


def simulate(folder, contacts, source, goal, head="", tail=""):
    rows = [
        {"from": a, "to": b, "start": start, "end": end, "delay": delay, "rate": 1e6}
        for a, b, start, end, delay in contacts
    ]
    write(folder, json.dumps(rows), "plan.json")
    flow = f'[[flow]]\nfrom = "{source}"\nto = "{goal}"\nkind = "bundle"\ncount = 3\nper_second = 1\n'
    return Simulation(scenario(folder, f'plan = "plan.json"\n{head}\n{flow}{tail}')).finish()["flows"][0]


def two_way(a, b, *times):
    return [(a, b, *times), (b, a, *times)]


PLANS = {
    "a chain": [("a", "b", 0, 20, 1), ("b", "c", 30, 50, 1), ("c", "d", 60, 80, 1)],
    "long links": [("a", "b", 0, 20, 30), ("b", "d", 60, 80, 10)],
    "one-way first": [("a", "b", 0, 20, 1), *two_way("b", "c", 0, 80, 1), *two_way("c", "d", 60, 80, 1)],
    "one-way last": [*two_way("a", "b", 0, 40, 1), ("b", "c", 50, 60, 1), ("c", "d", 60, 80, 1)],
    "taking turns": [("a", "b", 0, 20, 1), ("b", "a", 30, 50, 1), ("d", "b", 0, 9, 1), ("b", "d", 60, 80, 1)],
    "after a two-way part": [("a", "b", 40, 60, 1), ("b", "d", 0, 90, 1), ("d", "b", 0, 30, 1)],
    "a return too short for an adjacency": [("a", "b", 40, 60, 1), ("b", "d", 0, 90, 4), ("d", "b", 0, 3, 4)],
}


@pytest.mark.parametrize("dtn", ['protocol = "ltp"', 'protocol = "udp"\nmethod = "sdip"'])
@pytest.mark.parametrize("plan", PLANS)
def test_one_way_contacts_carry_bundles(tmp_path, plan, dtn):
    assert simulate(tmp_path, PLANS[plan], "a", "d", "duration = 120", f"[dtn]\n{dtn}")["delivered"] == 3


def test_a_one_way_contact_leads_into_a_constellation(tmp_path):
    head = RING.partition("[[flow]]")[0].replace("duration = ", "duration = 90 # ")
    assert simulate(tmp_path, [("probe", "quito", 0, 60, 1)], "probe", "nairobi", head)["delivered"] == 3


def test_a_flooded_pass_whose_range_changes_carries_a_bundle_whole(tmp_path):
    plan = plan_file(tmp_path, [("a", "b", n, n + 1, 1 + n % 2) for n in range(30)])
    flow = '[[flow]]\nfrom = "a"\nto = "b"\nkind = "bundle"\ncount = 1\nsize = "200kB"'
    report = Simulation(scenario(tmp_path, f'plan = "{plan}"\n{flow}')).finish()
    assert (report["flows"][0]["delivered"], report["bundles"]["fragments"]) == (1, 0)


def test_random_plans_deliver_whenever_a_route_exists(tmp_path):
    routed = 0
    for seed in range(25):
        rng = random.Random(seed)
        spans = [("a", "b", 0), ("c", "d", 90)]
        spans += [(*rng.sample("abcde", 2), 30 * rng.randrange(4)) for _ in range(7)]
        found = simulate(tmp_path, [(a, b, t, t + 50, 1) for a, b, t in spans], "a", "d")
        has_route = best_route(load_plan(tmp_path / "plan.json"), "a", "d") is not None
        assert found["delivered"] == 3 * has_route, (seed, spans)
        routed += has_route
    assert routed > 10
