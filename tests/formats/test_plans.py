import json

import pytest

import spaceospf
from spaceospf import InputError
from tests.support import run, run_json, shared, write


def read(folder, text, name="plan.ionrc"):
    return [
        (c.source, c.destination, c.start, c.end, c.delay, c.rate)
        for c in spaceospf.load_plan(write(folder, text, name)).contacts
    ]


def test_ion_rates_are_bytes_and_other_commands_are_skipped(tmp_path):
    text = "1 1 ''\ns\nm production 1000\na contact +5 +60 1 2 1000 # uplink\na range +0 +60 1 2 3\na span 2 10 10\n"
    assert read(tmp_path, text) == [("1", "2", 5, 60, 3, 8000)]


def test_a_range_applies_in_both_directions_only_when_written_low_to_high(tmp_path, caplog):
    contacts = "".join(
        f"a contact +0 +9 {a} {b} 1\n" for a, b in [(2, 10), (10, 2), (2, 3), (3, 2), (4, 5), (5, 4)]
    )
    ranges = "a range +0 +9 2 10 1\na range +0 +9 3 2 2\na range +0 +9 5 4 7\na range +0 +9 4 5 3\n"
    assert {row[:2]: row[4] for row in read(tmp_path, contacts + ranges)} == {
        ("2", "10"): 1,
        ("10", "2"): 1,
        ("3", "2"): 2,
        ("4", "5"): 3,
        ("5", "4"): 7,
    }
    assert "1 contacts have no range" in caplog.text and "from 2 to 3, on line 3" in caplog.text


def test_a_contact_is_cut_where_its_range_changes(tmp_path):
    text = "a contact +0 +30 1 2 1\na range +0 +10 1 2 1\na range +10 +20 1 2 2\n"
    assert [row[2:5] for row in read(tmp_path, text)] == [(0, 10, 1), (10, 30, 2)]


def test_times_are_absolute_or_from_the_latest_reference(tmp_path):
    text = """
        @ 2026/04/28-00:00:00
        a range +0 2026/04/29-00:00:00 1 2 0
        a contact 2026/04/28-00:01:00 2026/04/28-00:02:00 1 2 1
        @ +1000
        @ +1000
        a contact +0 +10 1 2 1 0.5
    """
    plan = run_json("route", write(tmp_path, text, "any name"), "--from", 1, "--to", 2, "-k", 9)
    assert [(route["arrival"], route["confidence"]) for route in plan["routes"]] == [(60, 1), (2000, 0.5)]
    assert (
        json.loads(run("contacts", tmp_path / "any name", "--format", "json").stdout)["start"]
        == "2026-04-28T00:00:00Z"
    )


@pytest.mark.parametrize("reference", ["@ 2026/04/28-00:00:00", "@2026/04/28-00:00:00", "@ 2026-04-28 00:00"])
def test_commands_copied_from_an_ionadmin_session_are_read(tmp_path, reference):
    text = f"{reference}\n: add contact +5 +60 1 2 1000\nadd range +0 +60 1 2 3\ne contact +0 +9 1 2 1\n"
    plan = spaceospf.load_plan(write(tmp_path, text))
    assert (plan.start, plan.contacts) == (1777334400, (spaceospf.Contact("1", "2", 5, 60, 3, 8000),))


def test_a_contact_without_an_end_causes_a_warning(tmp_path, caplog):
    assert read(tmp_path, "a contact 0 0 1 2 0\na contact +0 0 1 2 1\n") == []
    assert "left out 1 entries whose end is 0, the first on line 2" in caplog.text


HDTN = {"source": 1, "dest": 2, "startTime": 0, "endTime": 60, "rateBitsPerSec": 8, "owlt": 1}


def test_a_plan_in_posix_time_starts_with_its_first_contact(tmp_path, caplog):
    text = json.dumps([HDTN | {"startTime": 1777334400, "endTime": 1777334460}])
    assert (
        read(tmp_path, text) == [("1", "2", 0, 60, 1, 8)] and "starts at 2026-04-28T00:00:00Z" in caplog.text
    )


@pytest.mark.parametrize("frame", ["// {{[,\n{}", '{{"note": ["]", {{"contacts": 1}}],\n"Contacts": {}}}'])
@pytest.mark.parametrize(
    ("odd", "line"), [({"endTime": "late"}, 15), ({"dest": ""}, 11), ({"rateBitsPerSec": [1, 2]}, 16)]
)
def test_an_invalid_json_value_is_reported_with_its_line(tmp_path, frame, odd, line):
    write(tmp_path, frame.format(json.dumps([HDTN, HDTN | odd, HDTN], indent=1)), "p.json")
    with pytest.raises(InputError, match=rf"p.json: contacts\[1\][^(]*\(line {line}\)$"):
        read(tmp_path, 'plan = "p.json"', "scenario.toml")


def test_a_misspelled_key_in_one_contact_is_reported_with_its_line(tmp_path, caplog):
    read(tmp_path, f"[{json.dumps(HDTN)},\n{json.dumps(HDTN).replace('owlt', 'owtl')}]")
    assert 'line 2: the key "owtl" is ignored; did you mean "owlt"?' in caplog.text


def test_registration_contacts_only_declare_nodes():
    plan = spaceospf.load_plan(shared("plans/cpsync.ionrc"))
    assert plan.nodes == ("1", "2", "3", "4") and len(plan.contacts) == 6
    assert {(c.start, c.end, c.rate) for c in plan.contacts} == {(0, 30, 800_000)}


def test_ions_mars_network_routes_a_lander_to_earth():
    """The file has 9 to 5 from time 0 (delay 20 s), 5 to 2 from time 3600 (324 s), and 2 to 1 (1 s)."""
    done = run(
        "route", shared("plans/cgr-test.ionrc"), "--from", 9, "--to", 1, "--algorithm", "cgr", "--json"
    )
    assert json.loads(done.stdout)["routes"][0]["arrival"] == 3925
    assert "have no range" in done.stderr


@pytest.mark.parametrize("style", ["json", "csv", "ion", "hdtn"])
def test_each_format_reads_back_what_was_written_and_drives_sim(tmp_path, style):
    source = shared("plans/cgrTutorial.json")
    path = write(tmp_path, run("contacts", source, "--format", style).stdout, "plan")
    assert set(spaceospf.load_plan(path).contacts) == set(spaceospf.load_plan(source).contacts)
    assert run_json("sim", path)["routers"] == 5


@pytest.mark.parametrize(
    "text",
    [
        "from,to,start,end,delay,rate\na,b,0,60,0.5,1e6\n",
        "\ufeffPlan for Tuesday\r\n\r\nSource;Dest;Start;End;OWLT;Rate;Note\r\n# one\r\na;b;0;60;0,5;1000000;x\r\n",
        '"from"\t"to"\t"start"\t"end"\t"delay"\t"rate"\na\tb\t2026-04-28T00:00:00Z\t2026-04-28 00:01:00\t0.5\t1e6\n',
        "From node,To node,Start (s),Stop (s),Delay (ms),Rate (Mbit/s)\na,b,0,60,500,1\n",
        "from,to,Start Time (UTCG),Stop Time (UTCG),owlt,rate_kbps\na,b,1 May 2026 00:00,1 May 2026 00:01,.5,1000\n",
        "from,to,start,end,delay,rate\na,b,1777334400,1777334460,0.5,1e6\n",
    ],
)
def test_csv_is_read_as_spreadsheets_and_editors_save_it(tmp_path, text):
    assert read(tmp_path, text, "plan.txt") == [("a", "b", 0, 60, 0.5, 1e6)]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("p.ionrc", "\na contact +0 +9 1 2\n", "line 2: has 4 fields; write `a contact START"),
        ("p.ionrc", "a contact +0 soon 1 2 1\n", 'line 1: "soon" is not a time'),
        ("p.ionrc", "a contact +9 +5 1 2 1\n", "line 1: does not end after it starts"),
        ("p.ionrc", "a range +0 +9 one 2 1\n", '"one" is not a node number'),
        ("p.ionrc", "a contact +0 +9 1 2 nan\n", '"nan" is not a rate'),
        ("p.ionrc", "m horizon +0\n", "holds no contact"),
        ("p.ionrc", "a range +0 +9 1 2 1\ncontact +0 +9 1 2 1\n", 'line 2: "contact" is not a command'),
        ("p.ionrc", "a contact +0 +9 1 2 1\narange +0 +9 1 2 1\n", 'did you mean "a range"?'),
        ("p.csv", "from,to,start,end,Rate (kB/s)\na,b,0,9,1\n", 'line 1: "Rate (kB/s)" may be in bytes'),
        ("p.csv", "a,b,0,60,0,1\n", "begin with the line from,to,start,end,delay,rate"),
        ("p.csv", "from,to,start,end\n", 'line 1: has no column "rate"'),
        ("p.csv", "from,to,start,end,rate\na,b,0,60,fast\n", 'line 2: rate: "fast" is not a number'),
        ("p.csv", "from,to,start,end,rate\na,b,0\n", "line 2: has 3 fields, and the header 5"),
    ],
)
def test_an_invalid_plan_is_reported_with_its_file_line_and_cause(tmp_path, name, text, message):
    with pytest.raises(InputError) as caught:
        read(tmp_path, text, name)
    assert name in str(caught.value) and message in str(caught.value)


@pytest.mark.parametrize(
    ("between", "delay", "rate"), [(";", "1,5", "100.000"), (";", "1", "100.000"), ("\t", "1.5", "100,000")]
)
def test_a_csv_number_with_an_ambiguous_separator_is_rejected(tmp_path, between, delay, rate):
    text = f"from to start end delay rate\na b 0 60 {delay} {rate}\n".replace(" ", between)
    with pytest.raises(InputError, match=f'line 2: rate: "{rate}" may have its thousands grouped'):
        read(tmp_path, text, "plan.csv")


@pytest.mark.parametrize(("delay", "rate"), [("1,250", "8"), ("1.250", "8.0")])
def test_a_csv_number_with_three_decimals_is_not_taken_for_thousands(tmp_path, delay, rate):
    text = f"from;to;start;end;delay;rate\na;b;0;60;{delay};{rate}\n"
    assert read(tmp_path, text, "plan.csv") == [("a", "b", 0, 60, 1.25, 8)]


@pytest.mark.parametrize(("written", "meant"), [("1.0,2.0", ("1", "2")), ("1.0,1.1", ("1.0", "1.1"))])
def test_csv_node_numbers_that_were_all_saved_as_floats_become_integers(tmp_path, written, meant):
    assert read(tmp_path, f"from,to,start,end,rate\n{written},0,60,8\n", "plan.csv")[0][:2] == meant
