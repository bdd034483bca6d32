"""The `check` command."""

import json

import pytest

from spaceospf.model.ids import AreaId
from spaceospf.orbit.pieces import Pieces
from spaceospf.scenario.connectivity import find_pieces
from spaceospf.scenario.load import BUILT_IN, load_scenario
from tests.support import ROOT, run, run_json, scenario, shared, write


@pytest.mark.parametrize("file", sorted((ROOT / "conf").glob("*.toml")), ids=lambda path: path.name)
def test_each_shipped_configuration_is_valid(file):
    assert run("check", file).stdout.startswith((f"{file}: router ", f"{file}: bundle node "))


def elements(folder, *shells):
    """Write an OMM file of shells, each given as a name, planes, slots, revolutions a day and an inclination."""
    rows = [
        {
            "OBJECT_NAME": f"{name}-{plane}-{slot}",
            "EPOCH": "2026-04-10T00:00:00",
            "MEAN_MOTION": revolutions,
            "ECCENTRICITY": 0.0001,
            "INCLINATION": inclination,
            "RA_OF_ASC_NODE": plane * 360 / planes,
            "ARG_OF_PERICENTER": 0,
            "MEAN_ANOMALY": (slot + plane / planes) * 360 / slots,
            "BSTAR": 0,
        }
        for name, planes, slots, revolutions, inclination in shells
        for slot in range(slots)
        for plane in range(planes)
    ]
    write(folder, json.dumps([row | {"NORAD_CAT_ID": n} for n, row in enumerate(rows, 1)]), "elements.json")
    return 'duration = "2min"\n[[constellation]]\nname = "c"\nelements = "elements.json"\n'


# By Kepler's third law, 13 revolutions a day is a height of 1,262 km, and 12 is 1,681 km.
SHELLS = ("low", 8, 9, 13, 45), ("high", 7, 8, 12, 60), ("spare", 1, 1, 15, 45)
SITES = """
[[site]]
name = "london"
lat_deg = 51.5
lon_deg = -0.1
[[site]]
name = "sydney"
lat_deg = -33.9
lon_deg = 151.2
"""


def test_the_shells_are_printed_with_a_warning_that_nothing_joins_them(tmp_path):
    done = run("check", write(tmp_path, elements(tmp_path, *SHELLS)))
    assert done.stdout.splitlines()[1:] == [
        "c: 2 shells, 1 spare",
        "  72 satellites in 8 planes of 9 slots, at 1262 km and 45.0 degrees",
        "  56 satellites in 7 planes of 8 slots, at 1681 km and 60.0 degrees",
    ]
    assert (
        "is in 2 pieces" in done.stderr and "low-0-0 with 71 others, high-0-0 with 55 others" in done.stderr
    )


def test_a_site_joins_the_shells(tmp_path):
    assert len(find_pieces(scenario(tmp_path, elements(tmp_path, *SHELLS) + SITES))) == 1


@pytest.mark.parametrize(
    ("choice", "names"),
    [
        ("{ altitude_km = 1680 }", {"high"}),
        ('{ inclination_deg = 45 }]\ncrosslinks = "none"\n#', {"low"}),
        ("{ altitude_km = 1260, inclination_deg = 45 }, { inclination_deg = 60 }", {"low", "high"}),
    ],
)
def test_only_the_chosen_shells_become_routers(tmp_path, choice, names):
    routers = scenario(tmp_path, elements(tmp_path, *SHELLS) + f"shells = [{choice}]").routers
    assert {name.split("-")[0] for name in routers} == names


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        (
            "[{ altitude_km = 1260, inclination_deg = 60 }]",
            "choose among those at 1262 km and 45.0 degrees, 1681",
        ),
        ("[{}]", "give it, or `inclination_deg`"),
    ],
)
def test_a_choice_that_matches_no_shell_is_refused(tmp_path, choice, message):
    file = write(tmp_path, elements(tmp_path, *SHELLS) + f"shells = {choice}")
    assert message in run("check", file, status=2).stderr


def test_each_shell_of_a_file_is_divided_into_connected_areas(tmp_path):
    network = scenario(tmp_path, elements(tmp_path, *SHELLS) + "planes_per_area = 4\n" + SITES)
    assert "only sites join the shells" in run("check", network.name).stderr
    earth = AreaId.parse("1:3")
    for area, shell, planes in [
        (10, "low", "0123"),
        (11, "low", "4567"),
        (12, "high", "0123"),
        (13, "high", "456"),
    ]:
        members = [
            name for name, spec in network.routers.items() if spec.range_area == AreaId.parse(f"1:3:{area}")
        ]
        assert len({name.split("-")[1] for name in members if name.startswith(shell)}) == len(planes)
    assert len(network.ranges()) == 4 and earth not in network.routers["london"].areas
    for area in {area for spec in network.routers.values() for area in spec.areas}:
        members = [name for name, spec in network.routers.items() if area in spec.areas and spec.found]
        pieces = Pieces(name for name in members if name != "spare-0-0")
        for link in network.links:
            if area in link.areas and link.a.found and link.b.found:
                pieces.join(link.a.name, link.b.name)
        assert len(pieces.groups()) == (2 if area == earth else 1)


@pytest.mark.parametrize("name", BUILT_IN)
def test_each_built_in_network_is_in_one_piece(name):
    assert len(find_pieces(load_scenario(name))) == 1


def test_a_contact_in_one_direction_joins_its_ends_if_it_is_within_the_run(tmp_path):
    write(tmp_path, "from,to,start,end,rate\na,b,0,10,1000\nc,b,50,60,1000\nc,d,200,300,1000\n", "plan.csv")
    network = scenario(tmp_path, 'plan = "plan.csv"\nduration = 100')
    assert find_pieces(network) == [["a", "b", "c"], ["d"]]


def test_a_site_that_no_satellite_passes_is_a_piece(tmp_path):
    pole = '\n[[site]]\nname = "pole"\nlat_deg = 90\nlon_deg = 0'
    assert find_pieces(scenario(tmp_path, BUILT_IN["ring"].read_text() + pole))[1:] == [["pole"]]


@pytest.mark.parametrize("file", ["oneweb.tle", pytest.param("starlink.tle", marks=pytest.mark.long)])
def test_a_real_constellation_gives_london_a_short_route_to_sydney(tmp_path, file):
    text = f'duration = 10\n[[constellation]]\nname = "c"\nelements = "{shared("orbits/" + file)}"\n{SITES}'
    (route,) = run_json("route", write(tmp_path, text), "--from", "london", "--to", "sydney")["routes"]
    assert route["arrival"] == pytest.approx(sum(hop["delay"] for hop in route["hops"]), abs=1e-6)
    assert route["arrival"] < 1.4 * 16_994 / 299_792  # The great circle is 16,994 km long.
