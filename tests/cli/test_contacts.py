"""The `contacts` command."""

import csv
import json

import pytest

from spaceospf import best_route, load_plan
from tests.support import RING, plan_file, run, shared, write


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
