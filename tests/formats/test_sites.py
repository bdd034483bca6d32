import pytest

from spaceospf import InputError
from spaceospf.formats.sites import read_sites
from spaceospf.orbit.trajectory import Site
from tests.support import RING, scenario, shared, write


@pytest.mark.parametrize(
    "text",
    [
        "name,lat_deg,lon_deg\nlima,-12.5,-77.25\n",
        "Our stations\n\nID;Longitude (deg);Latitude (deg);City\n7;-77,25;-12,5;lima\nTotal;1;2;\n",
        "# name, lon, lat\nlima, -77.25, -12.5\n",
        "lima,-12.5,-77.25",
        '0.0,"lima\n",-1.25e1,-7.725E+01',
        "Cities\n0,lima,\u221212.5,-77.25\n",
        "lima\t12.5° S\t77°15'00\"W\n",
        "lima;S 12° 30\u2019;77°15\u201900\u201d W\n",
        "lima,-12:30,77 15 00 W\n",
        "Name,Latitude (°N),Longitude (°E)\nlima,\u201312.5°,-77°15'0''\n",
    ],
)
def test_each_layout_gives_the_same_site(tmp_path, text):
    (path := tmp_path / "sites").write_bytes(text.encode())
    assert [site for _, site in read_sites(path)] == [{"name": "lima", "lat_deg": -12.5, "lon_deg": -77.25}]


def test_keys_next_to_the_file_key_are_defaults_for_its_rows(tmp_path):
    write(tmp_path, "name,lat,lon,Altitude (m),min_elevation_deg,body\na,1,2,500,,\nb,3,4,,5,Moon\n", "s.csv")
    members = scenario(tmp_path, '[[site]]\nfile = "s.csv"\nmin_elevation_deg = 25').routers
    assert [member.trajectories[0][1] for member in members.values()] == [
        Site(1, 2, 0.5, 25),
        Site(3, 4, 0, 5, "moon"),
    ]


def test_a_real_file_with_no_header_gives_linked_sites(tmp_path):
    loaded = scenario(tmp_path, f'sites = "{shared("orbits/hypatia_cities_top100.txt")}"\n{RING}')
    assert (len(loaded.routers), len(loaded.links)) == (8 + 2 + 100, 8 + 102 * 8)
    assert loaded.routers["São-Paulo"].trajectories[0][1] == Site(-23.5475, -46.63611)


def test_a_name_is_not_taken_for_an_angle(tmp_path):
    assert read_sites(write(tmp_path, "0,S1,1,2\n")) == [
        ("line 1", {"name": "S1", "lat_deg": 1, "lon_deg": 2})
    ]


def test_a_mask_column_sets_the_minimum_elevation(tmp_path):
    assert read_sites(write(tmp_path, "name,lat,lon,Mask (deg)\na,1,2,5\n"))[0][1]["min_elevation_deg"] == 5


def test_the_unit_of_a_height_is_not_guessed(tmp_path, caplog):
    assert "altitude_km" not in read_sites(write(tmp_path, "name,lat,lon,alt\na,1,2,3\n"))[0][1]
    assert "line 2: heights without a unit are ignored" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no site"),
        ("name,lat,lon\n", "line 1: is a header with no site"),
        ("name,lat\na,1\n", 'line 1: has no column "lon_deg"'),
        ("Ort,Breite,Hoehe\na,1,2\n", "line 1: is neither a header nor"),
        ("lima,-12,5,-77,25\n", "line 1: may have decimal commas"),
        ("a,1,2\nb,-1 S,2\n", 'line 2: lat_deg: "-1 S" is not a number'),
        ("1,2,3,4\n", "line 1: is neither a header nor"),
        ("a,1,2\nb,139,35\n", 'line 2: lat_deg: "139" is over 90 degrees'),
        ("a,1,2\nb,1 E,2\n", 'line 2: lat_deg: "1 E" is not a number'),
        ("a,1,2\n\n,3,4\n", "line 3: '' is not a valid router name"),
        ("name,lat,lon,body\na,1,2,mras\n", 'line 2: body: .*did you mean "mars"'),
    ],
)
def test_an_invalid_file_is_reported_with_its_line_and_cause(tmp_path, text, message):
    write(tmp_path, text, "s.csv")
    with pytest.raises(InputError, match=f"sites: .*s.csv: {message}"):
        scenario(tmp_path, 'sites = "s.csv"')
