"""The `route` command."""

import json

import pytest

from spaceospf import best_route, load_plan
from tests.support import plan_file, run, run_json, shared

STAGES = [("a", "b", 0, 10, 1), ("b", "c", 20, 30, 2), ("d", "e", 0, 5, 1)]


@pytest.mark.parametrize("algorithm", ["sdip", "pls"])
def test_a_route_waits_for_a_link(tmp_path, algorithm):
    plan = plan_file(tmp_path, STAGES)
    (route,) = run_json("route", plan, "--from", "a", "--to", "c", "--at", "5s", "--algorithm", algorithm)[
        "routes"
    ]
    assert (route["to"], route["arrival"], route["departures"], route["volume"]) == (
        "c",
        22,
        [5, 20],
        5e6 / 8,
    )
    assert route["hops"][1] == {"from": "b", "to": "c", "start": 20, "end": 30, "delay": 2, "rate": 1e6}
    assert (
        "14 s"
        in run("route", plan, "--from", "a", "--to", "c", "--at", "5s", "--algorithm", algorithm).stdout
    )


def test_without_a_destination_every_reachable_node_is_listed_best_first(tmp_path):
    routes = run_json("route", plan_file(tmp_path, STAGES), "--from", "a")["routes"]
    assert [(route["to"], route["arrival"]) for route in routes] == [("b", 1), ("c", 22)]


def test_no_route_exits_with_1(tmp_path):
    plan = plan_file(tmp_path, STAGES)
    assert run_json("route", plan, "--from", "a", "--to", "e", status=1) == {"routes": []}
    assert best_route(load_plan(plan), "a", "c", at=10) is None


def test_both_algorithms_agree_across_iridium():
    query = ("route", "iridium", "--from", "svalbard", "--at", "17min", "--algorithm")
    sdip, pls = (
        {r["to"]: r["arrival"] for r in run_json(*query, name)["routes"]} for name in ("sdip", "pls")
    )
    assert sdip == pls and len(sdip) == 70


def test_a_real_hdtn_plan_is_routed_and_its_backward_contacts_reported():
    done = run("route", shared("plans/50nodes.json"), "--from", "2279", "--to", "1898", "--json")
    assert json.loads(done.stdout)["routes"][0]["arrival"] == 1
    assert "left out 148 contacts" in done.stderr
