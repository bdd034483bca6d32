from dataclasses import replace

import numpy as np
import pytest
from skyfield.api import EarthSatellite, load, wgs84
from skyfield.keplerlib import ele_to_vec, propagate
from skyfield.sgp4lib import TEME

from spaceospf import InputError
from spaceospf.formats.elements import read_elements
from spaceospf.model.time import Instant
from spaceospf.orbit.bodies import BODIES, EARTH
from spaceospf.orbit.maneuver import after_burn, ascending_node
from spaceospf.orbit.trajectory import Kepler, Site
from tests.support import shared

START = Instant.parse("2026-04-28T00:00:00Z")
SECONDS = np.linspace(0, 20000, 41)
TIMES = load.timescale().utc(2026, 4, 28, 0, 0, SECONDS)
GM = 398600.4418


@pytest.mark.parametrize("e", [0, 0.3, 0.74, 0.9])
def test_without_j2_an_orbit_is_skyfields_two_body_orbit(monkeypatch, e):
    monkeypatch.setitem(BODIES, "earth", replace(EARTH, j2=0))
    position, velocity = ele_to_vec(70000 * (1 - e * e), e, *np.radians([63.4, 40, 270, 25]), GM)
    expected, _ = propagate(position, velocity, 0, SECONDS * 20, GM)
    actual = Kepler(START, 70000, e, 63.4, 40, 270, 25).positions(START + SECONDS * 20)
    assert actual == pytest.approx(expected.T, abs=1e-3)


def test_j2_turns_a_sun_synchronous_plane_once_a_year():
    orbit = Kepler(START, 6378.137 + 705, 0, 98.2)  # Landsat 8
    assert ascending_node(np.cross(*orbit.state(START + 10 * 86400))) == pytest.approx(
        3600 / 365.2422, rel=0.005
    )


def test_j2_does_not_move_the_perigee_of_a_molniya_orbit():
    orbit = Kepler(START, 26600, 0.74, 63.4349, 0, 270)
    moved = after_burn(orbit, START + 200 * 86400, (0, 0, 0))
    assert moved.arg_periapsis_deg == pytest.approx(270, abs=0.01)


def test_the_position_of_a_site_matches_skyfield():
    expected = wgs84.latlon(78.23, 15.39, 500).at(TIMES).frame_xyz(TEME).km.T
    assert Site(78.23, 15.39, 0.5).positions(START + SECONDS) == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("file", ["iridium-NEXT.tle", "tdrss.tle"])
def test_sgp4_positions_match_skyfield(file):
    path = shared(f"orbits/{file}")
    lines = path.read_text().splitlines()
    for orbit, first, second in zip(read_elements(path).values(), lines[1::3], lines[2::3], strict=True):
        expected = EarthSatellite(first, second).at(TIMES).frame_xyz(TEME).km.T
        assert orbit.positions(START + SECONDS) == pytest.approx(expected, abs=0.005)


def test_a_hohmann_burn_reaches_geostationary_height_from_where_the_router_was():
    orbit = Kepler(START, 6678, 0, 28.5, 10, 0, 77)
    burn_m_s = 1000 * np.sqrt(GM / 6678) * (np.sqrt(2 * 42164 / (6678 + 42164)) - 1)
    transfer = after_burn(orbit, START + 500, (0, burn_m_s, 0))
    assert transfer.semi_major_axis_km * (1 + transfer.eccentricity) == pytest.approx(42164)
    then = np.array([START + 500])
    assert transfer.positions(then) == pytest.approx(orbit.positions(then), abs=1e-3)


@pytest.mark.parametrize(
    ("along_m_s", "outcome"), [(-500, "into the Earth"), (4000, "escapes from the Earth")]
)
def test_a_burn_that_causes_escape_or_impact_is_rejected(along_m_s, outcome):
    with pytest.raises(InputError, match=outcome):
        after_burn(Kepler(START, 7000), START, (0, along_m_s, 0))
