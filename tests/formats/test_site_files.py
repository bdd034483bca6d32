import json

import pytest

from spaceospf import InputError
from spaceospf.orbit.trajectory import Site
from tests.support import scenario, shared, write


def sites(folder, content, more=""):
    write(folder, content if isinstance(content, str) else json.dumps(content), "s")
    routers = scenario(folder, f'sites = "s"\n{more}').routers
    return {name: router.trajectories[0][1] for name, router in routers.items()}


def feature(coordinates, kind="Point", **properties):
    return {
        "type": "Feature",
        "properties": properties,
        "geometry": {"type": kind, "coordinates": coordinates},
    }


def with_heading(heading):
    return f"name,lat,lon,{heading}\na,1,2,35\n", feature([2, 1], name="a", **{heading: 35})


@pytest.mark.parametrize("heading", ["min_elev", "MinEl", "el_min", "Elev. mask (deg)", "horizon_mask"])
def test_each_spelling_of_the_mask_applies(tmp_path, caplog, heading):
    for content in with_heading(heading):
        assert sites(tmp_path, content) == {"a": Site(1, 2, 0, 35)} and not caplog.text


@pytest.mark.parametrize(
    "heading",
    [
        "mask_rad",
        "elevation_deg",
        "min_elevaton",
        "rate_mbps",
        "dataRate",
        "max_range",
        "tx_power",
        "BER",
        "planet",
    ],
)
def test_a_heading_that_resembles_ours_causes_a_warning(tmp_path, caplog, heading):
    for content in with_heading(heading):
        caplog.clear()
        assert (
            sites(tmp_path, content) == {"a": Site(1, 2)}
            and f'"{heading}" is ignored; did you' in caplog.text
        )


@pytest.mark.parametrize("heading", ["population", "country", "operator", "number", "notes"])
def test_an_unrelated_heading_causes_no_warning(tmp_path, caplog, heading):
    for content in with_heading(heading):
        assert sites(tmp_path, content) == {"a": Site(1, 2)} and not caplog.text


def test_extra_columns_without_a_header_cause_a_warning(tmp_path, caplog):
    assert (
        sites(tmp_path, "0,a,1,2,0,35\n") == {"a": Site(1, 2)} and "last columns are ignored" in caplog.text
    )


def test_a_height_in_feet_is_converted(tmp_path):
    assert sites(tmp_path, "name,lat,lon,Elevation (ft)\na,1,2,1000")["a"].altitude_km == pytest.approx(
        0.3048
    )


def test_repeated_and_long_names_are_told_apart(tmp_path, caplog):
    names = ["a", "a", "a-2", "b", "x" * 70, "x" * 71]
    text = "".join(f"{name},{number},0\n" for number, name in enumerate(names))
    found = sites(tmp_path, text, 'site = [{ name = "b", lat_deg = 9, lon_deg = 0 }]')
    latitudes = {name: site.lat_deg for name, site in found.items()}
    assert latitudes == {"b": 9, "a": 0, "a-3": 1, "a-2": 2, "b-2": 3, "x" * 64: 4, "x" * 62 + "-2": 5}
    assert '"a-3" (line 2)' in caplog.text


def test_a_real_file_with_repeated_names_gives_every_site(tmp_path):
    assert len(sites(tmp_path, shared("orbits/hypatia_cities_top1000.txt").read_text())) == 1000


def test_geojson_points_are_sites(tmp_path, caplog):
    features = [
        feature([-77.25, -12.5, 500], NAME="lima", mask=5),
        feature([[2, 1], [4, 3e-7]], "MultiPoint", title="pair", altitude_km=None),
        {"type": "Feature", "geometry": None},
        feature([6, 5]),
    ]
    assert sites(tmp_path, {"type": "FeatureCollection", "features": features}) == {
        "lima": Site(-12.5, -77.25, 0.5, 5),
        "pair": Site(1, 2),
        "pair-2": Site(3e-7, 4),
        "site-4": Site(5, 6),
    }
    assert "feature 3: is left out" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (feature([[0, 0], [1, 1]], "LineString"), "feature 1: is a LineString, and a site is a Point"),
        (feature([35, 139]), r"write \[longitude, latitude\]"),
        (feature(["1", 2]), "a position is a list of numbers"),
        (feature([1, 2], mask=95), "feature 1: min_elevation_deg"),
        (feature([1, 2]) | {"crs": {"properties": {"name": "EPSG:3857"}}}, "export the file in WGS 84"),
        ({"type": "FeatureCollection", "features": []}, "holds no site"),
        ({"sites": []}, "is not GeoJSON"),
    ],
)
def test_unusable_geojson_is_rejected_with_the_place_and_the_fix(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        sites(tmp_path, content)


def test_geojson_in_place_of_a_scenario_gets_a_hint(tmp_path):
    with pytest.raises(InputError, match="holds sites; name it in a scenario"):
        scenario(tmp_path, json.dumps(feature([1, 2])))
