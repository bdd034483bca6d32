"""Crosslinks from a file, grids with a slot offset, and several shells in one scenario."""

import json

import pytest

from spaceospf.model.errors import InputError
from spaceospf.model.ids import AreaId
from spaceospf.orbit.pieces import Pieces
from spaceospf.scenario.load import load_scenario
from tests.support import run, run_json, scenario, write

WALKER = 'walker = { pattern = "delta", planes = 4, per_plane = 5, altitude_km = 9000, inclination_deg = 80 }'
SHELL = f'[[constellation]]\nname = "s"\n{WALKER}\n'


def links(network):
    return {(link.a.name, link.b.name) for link in network.links}


def listed(folder, text, table=SHELL):
    write(folder, text, "isls.txt")
    return scenario(folder, table + 'crosslinks_file = "isls.txt"\n')


def elements(folder, rows):
    """Write an OMM from (name, number, node, anomaly, mean motion, drag) tuples, and return its table."""
    keys = ("OBJECT_NAME", "NORAD_CAT_ID", "RA_OF_ASC_NODE", "MEAN_ANOMALY", "MEAN_MOTION", "BSTAR")
    common = {"EPOCH": "2026-01-01T00:00:00", "ECCENTRICITY": 0, "INCLINATION": 53, "ARG_OF_PERICENTER": 0}
    write(folder, json.dumps([dict(zip(keys, row, strict=True)) | common for row in rows]), "omm.json")
    return '[[constellation]]\nname = "s"\nelements = "omm.json"\n'


def named(folder, *names):
    return elements(folder, [(name, 100 + i, 0, 10 * i, 14, 0) for i, name in enumerate(names)])


@pytest.mark.parametrize(
    "text",
    [
        "0 1\n1 6\n",
        "s-0-0 s-0-1\ns-1-1\ts-0-1",
        "# links\r\n0,1\r\n\r\n1 , s-1-1  # across\r\n1,0\r\n",
        'from;to\n"s-0-0";"s-0-1"\n;\n1.0;6.0;\n',
        "Our links\n\nkind,source,destination\nlaser,0,1\nlaser,1,s-1-1\n",
        "from to\n0E+00 1E+00\n1 6\n",
        "| sat1 | sat2 |\n|---|---|\n| 0 | 1 |\n| 1 | 6 |\n",
        "0.000000000000000000e+00 1.000000000000000000e+00\n1.0e+00 6.0e+00\n",
    ],
)
def test_a_file_replaces_the_grid(tmp_path, text, caplog):
    assert links(listed(tmp_path, text)) == {("s-0-0", "s-0-1"), ("s-0-1", "s-1-1")}
    assert "have no crosslink: s-0-2, " in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 1\n0 20\n", "line 2: there is no satellite at position 20; they count from 0 to 19"),
        ("s-0-0 S-0-1\n", 'line 1: the constellation has no satellite "S-0-1"; did you mean "s-0-1"'),
        ("x y\n0 1\n", 'line 1: the constellation has no satellite "x"'),
        ("0 -1\n", 'line 1: the constellation has no satellite "-1"'),
        ("3 s-0-3\n", 'line 1: both ends are "s-0-3"'),
        ("0 1\n4\n", 'line 2: "4" is not two satellites'),
        ("0 1 2\n", 'line 1: "0 1 2" is not two satellites'),
        ("#N/A,1\n", 'line 1: the constellation has no satellite "#N/A"'),
        ("0 1.5e+00\n", "line 1: there is no satellite at position 1.5e"),
        ("from,to\n0,\n", "line 2: lacks a satellite"),
        ("# nothing\n", "has no links"),
    ],
)
def test_a_bad_line_is_refused_with_its_number(tmp_path, text, message):
    with pytest.raises(InputError, match=r"constellation\[0\]\.crosslinks_file: .*isls\.txt: " + message):
        listed(tmp_path, text)


@pytest.mark.parametrize("key", ["planes_per_area = 2", "slot_offset = 1", 'crosslinks = "visible"'])
def test_a_file_cannot_be_combined_with_another_rule(tmp_path, key):
    with pytest.raises(InputError, match="remove one of the two"):
        listed(tmp_path, "0 1\n", f"{SHELL}{key}\n")


def test_names_may_contain_spaces(tmp_path):
    table = named(tmp_path, "K 0", "K 1", "K 2")
    network = listed(tmp_path, 'K 0 K 1\n"K 1" "K 2"\nK 2,K 0\n', table)
    assert links(network) == {("K 0", "K 1"), ("K 1", "K 2"), ("K 0", "K 2")}
    with pytest.raises(InputError, match="in several ways"):
        listed(tmp_path, "a b c\n", named(tmp_path, "a", "a b", "b c", "c"))


def test_numbers_are_names_or_positions_but_are_never_guessed(tmp_path):
    assert links(listed(tmp_path, "501 503\n", named(tmp_path, "501", "502", "503"))) == {("501", "503")}
    from_one = named(tmp_path, "1", "2", "3")
    assert links(listed(tmp_path, "0 1\n1 2\n", from_one)) == {("1", "2"), ("2", "3")}
    assert links(listed(tmp_path, "1 2\n2 3\n", from_one)) == {("1", "2"), ("2", "3")}
    with pytest.raises(InputError, match="could be the satellites' names or their positions"):
        listed(tmp_path, "1 2\n", from_one)


def test_a_decayed_satellite_keeps_its_position(tmp_path):
    rows = [("a", 1, 0, 0, 14, 0), ("gone", 2, 0, 10, 16.4, 0.5), ("c", 3, 0, 20, 14, 0)]
    assert links(listed(tmp_path, "0 1\n0 2\n", 'duration = "2d"\n' + elements(tmp_path, rows))) == {
        ("a", "c")
    }


@pytest.mark.parametrize(("key", "cutoffs"), [("", [None, None]), ("polar_cutoff_deg = 70\n", [None, 70])])
def test_only_a_stated_polar_cutoff_applies_and_only_between_planes(tmp_path, key, cutoffs):
    assert [
        link.rule.polar_cutoff_deg for link in listed(tmp_path, "0 1\n0 5\n", SHELL + key).links
    ] == cutoffs


@pytest.mark.parametrize("offset", [-1, 0, 2])
@pytest.mark.parametrize("kind", ["walker", "elements"])
def test_a_slot_offset_leads_to_that_slot_of_the_next_plane(tmp_path, kind, offset):
    slots = [(plane, slot) for plane in range(12) for slot in range(20)]
    table = SHELL.replace("planes = 4, per_plane = 5", "planes = 12, per_plane = 20, stagger = 0.5")
    if kind == "elements":
        rows = [(f"s-{p}-{s}", 1 + 20 * p + s, 30 * p, 18 * s + p % 2 * 9, 8, 0) for p, s in slots]
        table = elements(tmp_path, rows)
    expected = {
        frozenset((f"s-{plane}-{slot}", f"s-{(plane + east) % 12}-{(slot + ahead) % 20}"))
        for plane, slot in slots
        for east, ahead in ((0, 1), (1, offset))
    }
    assert set(map(frozenset, links(scenario(tmp_path, f"{table}slot_offset = {offset}\n")))) == expected


@pytest.mark.parametrize("offset", [-1, 1, 2])
def test_the_ring_of_border_routers_follows_the_slot_offset(tmp_path, offset):
    network = scenario(tmp_path, f"{SHELL}slot_offset = {offset}\nplanes_per_area = 2\n")
    earth = AreaId.parse("1:3")
    ring = [(link.a.name, link.b.name) for link in network.links if earth in link.areas]
    members = [name for name, spec in network.routers.items() if earth in spec.areas]
    pieces = Pieces(members)
    for pair in ring:
        pieces.join(*pair)
    assert len(pieces.groups()) == 1 and all(sum(name in pair for pair in ring) >= 2 for name in members)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (SHELL.replace("altitude_km = 9000, ", ""), "give either `altitude_km` or `mean_motion_rev_day`"),
        (SHELL.replace("9000", "9000, mean_motion_rev_day = 5"), "and not both"),
        (SHELL.replace(", inclination_deg = 80", ""), "`inclination_deg` is missing"),
        (
            SHELL.replace("altitude_km = 9000", "mean_motion_rev_day = 5") + 'body = "mars"',
            "for the Earth only",
        ),
    ],
)
def test_a_walker_shell_needs_one_size_and_an_inclination(tmp_path, table, message):
    with pytest.raises(InputError, match=message):
        scenario(tmp_path, table)


def two_shells(folder, transit, low_keys="", high_keys=""):
    text = 'duration = "2min"\ntimers.idle_interval = 10\n'
    for name, altitude_km, inclination_deg, keys in (
        ("low", 2500, 30, low_keys),
        ("high", 3500, 75, high_keys),
    ):
        orbit = f"planes = 4, per_plane = 6, altitude_km = {altitude_km}, inclination_deg = {inclination_deg}"
        text += f'[[constellation]]\nname = "{name}"\nwalker = {{ pattern = "delta", {orbit} }}\n'
        text += f"polar_cutoff_deg = 90\n{keys}\n"
    for name, lat_deg, lon_deg in (("quito", 0, -78), ("lagos", 6, 3), ("thule", 77, -69)):
        text += f'[[site]]\nname = "{name}"\nlat_deg = {lat_deg}\nlon_deg = {lon_deg}\ntransit = {transit}\n'
    return write(
        folder, text + "".join(f'[[flow]]\nfrom = "quito"\nto = "{to}"\n' for to in ("lagos", "thule"))
    )


def test_a_station_uses_the_better_shell_for_each_destination_though_no_router_joins_them(tmp_path):
    file = two_shells(tmp_path, "false")
    for flow, shell in zip(run_json("sim", file)["flows"], ("low", "high"), strict=True):
        steps = json.loads(
            run("trace", file, "--from", "quito", "--to", flow["to"], "--format", "json").stdout
        )
        assert {name.split("-")[0] for step in steps for name in step["path"][1:-1]} == {shell}
        assert flow["delivered"] == flow["sent"] and flow["stretch"]["mean"] < 1.02
    run("trace", file, "--from", "low-0-0", "--to", "high-0-0", status=1)


def test_shells_in_areas_carry_the_traffic_of_stations_that_offer_no_transit(tmp_path):
    flows = run_json("sim", two_shells(tmp_path, "false", *["planes_per_area = 2"] * 2))["flows"]
    assert all(flow["delivered"] == flow["sent"] > 1000 for flow in flows)


@pytest.mark.parametrize("high_keys", ["planes_per_area = 2", ""])
def test_shells_in_areas_that_only_transit_stations_join_are_not_run(tmp_path, high_keys):
    file = two_shells(tmp_path, "true", "planes_per_area = 2", high_keys)
    for *command, status in (("sim", 2), ("sweep", 2), ("lab", "run", 2), ("check", 0)):
        assert "give every site `transit = false`" in run(*command, file, status=status).stderr


def test_starlink_is_one_area_whose_stations_are_leaves():
    network = load_scenario("starlink")
    assert len({area for spec in network.routers.values() for area in spec.areas}) == 1
    assert network.non_transit == set(range(1585, 1608))
    assert sum(link.b.transit for link in network.links) == 2 * 1584
