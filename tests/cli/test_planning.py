import csv
import json

import pytest

from spaceospf import best_route, load_plan
from tests.support import RING, ROOT, plan_file, run, run_json, shared, write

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


def test_without_a_destination_every_node_in_reach_is_listed_best_first(tmp_path):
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


def test_contacts_come_back_unchanged_from_json_and_agree_with_csv(tmp_path):
    text = run("contacts", "ring", "--format", "json").stdout
    assert run("contacts", write(tmp_path, text, "plan.json"), "--format", "json").stdout == text
    plan = json.loads(text)
    rows = list(csv.DictReader(run("contacts", "ring", "--format", "csv").stdout.splitlines()))
    assert rows == [{key: str(value) for key, value in contact.items()} for contact in plan["contacts"]]
    assert plan["start"] == "2026-04-28T00:00:00Z"


def test_ion_and_hdtn_get_numbered_nodes_and_whole_seconds_inside_each_window(tmp_path):
    plan = plan_file(tmp_path, [("a", "b", 0.5, 4.2, 1.1), ("a", "b", 4.2, 9.9, 1.2)])
    lines = run("contacts", plan, "--format", "ion").stdout.splitlines()
    assert lines[:4] == [
        '# node 1 is "a"',
        '# node 2 is "b"',
        "a contact +1 +9 1 2 125000",
        "a range +1 +9 1 2 1",
    ]
    hdtn = write(tmp_path, run("contacts", plan, "--format", "hdtn").stdout, "hdtn.json")
    assert best_route(load_plan(hdtn), 1, 2).arrival == 2


@pytest.mark.parametrize(("crosslinks", "pairs"), [("none", 0), ("grid", 12), ("visible", 24)])
def test_crosslinks_follow_the_constellations_rule(tmp_path, crosslinks, pairs):
    # At 2,000 km the Earth hides whatever is more than 79 degrees ahead: two of twelve slots are in view.
    text = RING.replace("per_plane = 8", "per_plane = 12").replace(
        "walker =", f'crosslinks = "{crosslinks}"\nwalker ='
    )
    ends = {(c.source, c.destination) for c in load_plan(write(tmp_path, text)).contacts}
    assert sum(a.startswith("sat") and b.startswith("sat") for a, b in ends) == 2 * pairs


def test_a_lone_satellite_joins_by_a_link_of_its_own(tmp_path):
    relay = """
        [[satellite]]
        name = "relay"
        kepler = { epoch = 2026-04-28T00:00:00Z, semi_major_axis_km = 42164 }
        [[link]]
        between = ["relay", "sat-0-0"]
        rate_bps = 9600
    """
    first = next(
        c
        for c in load_plan(write(tmp_path, RING + relay)).contacts
        if (c.source, c.destination) == ("relay", "sat-0-0")
    )
    assert (first.start, first.rate) == (0, 9600)
    assert first.delay == pytest.approx((42164 - 8378.137) / 299792.458, abs=1e-3)


def test_decayed_objects_are_named_and_left_out(tmp_path):
    elements = shared("orbits/decaying.tle")
    text = f'start = 2026-06-15\n[[constellation]]\nname = "d"\ncrosslinks = "none"\nelements = "{elements}"'
    done = run("check", write(tmp_path, text))
    assert (
        "left out as decayed" in done.stderr and "from the start, so positions may be far off" in done.stderr
    )


@pytest.mark.parametrize("file", sorted((ROOT / "conf").glob("*.toml")), ids=lambda path: path.name)
def test_each_shipped_configuration_is_sound(file):
    assert run("check", file).stdout.startswith((f"{file}: router ", f"{file}: bundle node "))
