"""Plans are read as their own tools read them: ION's ionadmin, HDTN's router and pyCGR's `cp_load`."""

import json
import time
from pathlib import Path

import pytest

from spaceospf import Contact, ContactPlan, InputError, load_plan
from spaceospf.formats import export
from spaceospf.formats.plans import parse_plan
from spaceospf.model.contact import UNLIMITED_BPS
from tests.support import run, run_json, write

DATE, INSTANT = "2026/04/28-00:00:00", 1777334400
HDTN = {"source": 1, "dest": 2, "startTime": 0, "endTime": 60, "owlt": 1}
RANGE = "a range +0 +900 1 2 1\n"


def parse(text, loaded_at=None):
    return parse_plan(Path("plan"), text, loaded_at)


def spans(plan):
    return [(c.start, c.end) for c in plan.contacts]


@pytest.mark.parametrize(
    ("keys", "rate"),
    [
        ({"rateBitsPerSec": 0}, UNLIMITED_BPS),
        ({"rate": 0}, UNLIMITED_BPS),
        ({"rate": 20}, 20e6),
        ({"rate": 20, "rateBitsPerSec": 8}, 8),
    ],
)
def test_hdtns_rate_of_zero_is_unlimited_and_its_older_key_is_in_megabits(keys, rate):
    assert [c.rate for c in parse(json.dumps([HDTN | keys])).contacts] == [rate]


def test_an_unlimited_contact_carries_any_size_and_prints_as_strict_json(tmp_path):
    path = write(tmp_path, json.dumps([HDTN | {"rateBitsPerSec": 0}]), "plan.json")
    printed = run("route", path, "--from", 1, "--to", 2, "--size", "1GB", "--json").stdout
    assert json.loads(printed, parse_constant=pytest.fail)["routes"][0]["arrival"] == pytest.approx(1)


def test_no_export_confuses_an_unlimited_contact_with_one_that_carries_nothing():
    plan = ContactPlan((Contact("1", "2", 0, 9, 1, UNLIMITED_BPS), Contact("2", "1", 0, 9, 1, 0)))
    assert parse(export.as_json(plan)).contacts == parse(export.as_csv(plan)).contacts == plan.contacts
    assert [(c["source"], c["rateBitsPerSec"]) for c in json.loads(export.as_hdtn(plan))["contacts"]] == [
        (1, 0)
    ]
    assert [c.rate for c in parse(export.as_ion(plan)).contacts] == [8 * (2**32 - 1), 0]


def test_a_pass_is_exported_to_ion_as_one_contact_whose_ranges_have_no_gap():
    plan = ContactPlan((Contact("1", "2", 0.5, 10.5, 1, 8), Contact("1", "2", 10.5, 20.5, 2, 8)))
    assert export.as_ion(plan) == "a contact +1 +20 1 2 1\na range +1 +11 1 2 1\na range +11 +20 1 2 2\n"


def test_plus_zero_is_the_moment_of_loading_beside_dates():
    text = f"{RANGE}a contact +0 +10 1 2 1\na contact +20 {DATE} 1 2 1\n@ {DATE}\na contact +5 +6 1 2 1\n"
    plan = parse(text + "@ 0\na contact +700 +800 1 2 1\n", INSTANT - 100)
    assert (plan.start, spans(plan)) == (INSTANT - 100, [(0, 10), (20, 100), (105, 106), (700, 800)])


def test_a_contact_from_now_until_a_date_that_has_passed_is_left_out(caplog):
    plan = parse(f"{RANGE}a contact +0 {DATE} 1 2 1\n", INSTANT + 1)
    assert (plan.contacts, plan.left_out) == ((), (("1", "2"),)) and "line 2" in caplog.text


def test_without_a_daemon_plus_zero_is_the_scenarios_start_or_the_present(tmp_path):
    path = write(tmp_path, f"{RANGE}a contact +0 2199/01/01-00:00:00 1 2 1\n", "plan.ionrc")
    assert load_plan(path).start == pytest.approx(time.time(), abs=60)
    write(tmp_path, f"{RANGE}a contact +0 {DATE} 1 2 1\n", "plan.ionrc")
    assert spans(load_plan(write(tmp_path, 'plan = "plan.ionrc"\nstart = 2026-04-27T23:59:00Z'))) == [(0, 60)]


def test_a_plan_whose_dates_have_all_passed_starts_at_the_first(caplog):
    plan = parse(f"{RANGE}a contact 2020/01/01-00:00:00 2020/01/01-00:01:00 1 2 1\n")
    assert (plan.start, spans(plan)) == (1577836800, [(0, 60)]) and "every date has passed" in caplog.text


def test_an_end_of_minus_one_is_ions_last_second():
    assert spans(parse(f"{RANGE}a contact +0 -1 1 2 1\n", INSTANT)) == [(0, 2**31 - 1 - INSTANT)]


@pytest.mark.parametrize(
    ("command", "left"),
    [
        ("d contact +0 1 2", [(20, 8, 1)]),
        ("d contact * 1 2", []),
        ("d range +0 1 2", []),
        ("d contact * 1 2\na contact +5 +9 1 2 2", [(5, 16, 1)]),
        ("c contact +20 1 2 5 0.5", [(0, 8, 1), (20, 40, 0.5)]),
        ("d contact +1 1 2", [(0, 8, 1), (20, 8, 1)]),
    ],
)
def test_ions_delete_and_change_commands_apply(command, left, caplog):
    plan = parse(f"{RANGE}a contact +0 +10 1 2 1\na contact +20 +30 1 2 1\n{command}\n")
    assert [(c.start, c.rate, c.confidence) for c in plan.contacts] == left
    assert ("no earlier entry" in caplog.text) == ("+1 " in command)
    assert plan.left_out == (() if left else (("1", "2"),))


@pytest.mark.parametrize("delay", [0, 1, 600])
@pytest.mark.parametrize("plus", ["+", ""])
def test_pycgrs_sixth_field_is_the_range(delay, plus):
    plan = parse(f"# pyCGR\na contact {plus}0 {plus}60 1 2 10 {delay}\n")
    assert plan.contacts == (Contact("1", "2", 0, 60, delay, 80),)


def test_the_sixth_field_is_a_confidence_beside_a_range_command_or_as_a_fraction(caplog):
    assert parse(f"{RANGE}a contact +0 +60 1 2 1 0\n").contacts[0].confidence == 0
    assert parse("a contact +0 +60 1 2 1 0.5\n").contacts == () and "no range" in caplog.text
    with pytest.raises(InputError, match='line 2: "7" is not a confidence'):
        parse(f"{RANGE}a contact +0 +60 1 2 1 7\n")


def test_a_change_of_range_does_not_end_a_pass_in_route(tmp_path):
    """100 kB at 1 kB/s take 100 s, and the last byte leaves while the range is 11 s."""
    ranges = "".join(f"a range +{60 * n} +{60 * n + 60} 1 2 {10 + n}\n" for n in range(10))
    query = ("route", write(tmp_path, f"a contact +0 +600 1 2 1000\n{ranges}"), "--from", 1, "--to", 2)
    found = run_json(*query, "--size", 100_000, "-k", 5)["routes"] + run_json(*query)["routes"]
    assert [(route["arrival"], route["volume"]) for route in found] == [(111, 600_000), (10, 600_000)]
