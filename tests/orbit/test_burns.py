import numpy as np
import pytest
from skyfield.keplerlib import propagate

from spaceospf import InputError
from spaceospf.formats.tle import parse_tle
from spaceospf.orbit.bodies import EARTH
from spaceospf.orbit.maneuver import after_burn
from spaceospf.orbit.resampling import as_states
from spaceospf.orbit.trajectory import Kepler, Sgp4
from tests.formats.test_ephemerides import START, STEPS, TLE, oem
from tests.support import scenario, write

SECONDS = np.arange(0, 30_000, 240.0)


def two_body(velocity, seconds):
    return np.vstack(propagate(np.array([7000.0, 0, 0]), np.array(velocity), 0, seconds, EARTH.gm_km3_s2)).T


TABLE = as_states([np.column_stack([START + SECONDS, two_body([0, 7.6, 0], SECONDS)])], "earth")
TRAJECTORIES = {
    "kepler": Kepler(START, 7000, 0.01, 53),
    "equatorial": Kepler(START, 7000),
    "low sgp4": parse_tle(*TLE, "tle"),
    "geostationary sgp4": Sgp4(START - 5 * 86400, 1.0027, 0.0002, 0.03, 80, 20, 100),
    "molniya sgp4": Sgp4(START - 86400, 2.006, 0.72, 63.4, 80, 270, 100),
    "states": TABLE,
}


@pytest.mark.parametrize("name", TRAJECTORIES)
def test_a_burn_of_a_millimeter_per_second_moves_a_satellite_by_meters(name):
    before, times = TRAJECTORIES[name], START + np.linspace(100, 20_000, 301)
    assert after_burn(before, times[0], (0, 0, 0)) == before
    after = after_burn(before, times[0], (1e-3, 1e-3, 1e-3))
    assert 0.02 < np.linalg.norm(after.positions(times) - before.positions(times), axis=1).max() < 0.2


@pytest.mark.parametrize("along_m_s", [1, 30])
def test_an_sgp4_satellite_gets_the_velocity_and_the_drift_of_its_burn(along_m_s):
    before, time = TRAJECTORIES["low sgp4"], START + 3 * 86400
    after = after_burn(before, time, (0, along_m_s, 0))
    assert after.state(time)[0] == pytest.approx(before.state(time)[0], abs=1e-3)
    assert 1000 * np.linalg.norm(after.state(time)[1] - before.state(time)[1]) == pytest.approx(
        along_m_s, 1e-3
    )
    # By the Clohessy-Wiltshire equations, it falls behind by 3 dv t in each whole revolution.
    period_s = 86400 / 15.4
    behind_km = np.linalg.norm(after.state(time + period_s)[0] - before.state(time + period_s)[0])
    assert behind_km == pytest.approx(3e-3 * along_m_s * period_s, rel=0.03)


def test_a_table_of_states_follows_the_two_body_orbit_after_a_large_burn():
    after, seconds = after_burn(TABLE, START, (20, 100, 50)), np.linspace(0, 20_000, 77)
    assert after.positions(START + seconds) == pytest.approx(
        two_body([0.02, 7.7, 0.05], seconds)[:, :3], abs=3
    )


@pytest.mark.parametrize(
    ("time", "message"), [(START, "into the Earth"), (START - 1, "has no state at that")]
)
def test_an_impossible_burn_in_a_table_is_rejected(time, message):
    with pytest.raises(InputError, match=message):
        after_burn(TABLE, time, (0, -500, 0))


@pytest.mark.parametrize("form", [f"tle = {list(TLE)}", 'oem = "s.oem"'])
def test_a_burn_of_zero_leaves_a_scenario_as_it_is(tmp_path, form):
    write(tmp_path, oem(STEPS), "s.oem")
    text = (
        f'satellite = [{{ name = "s", {form} }}]\nsite = [{{ name = "g", lat_deg = 40, lon_deg = -100 }}]\n'
    )
    burn = 'manoeuvre = [{{ at = 60, router = "s", delta_v_m_s = [0, {}, 0] }}]'
    plain, zero, some = (
        scenario(tmp_path, text + more).routers["s"] for more in ("", burn.format(0), burn.format(5))
    )
    assert plain == zero
    then = np.array([START + 160])
    moved_km = np.linalg.norm(
        some.trajectory(then[0]).positions(then) - plain.trajectory(then[0]).positions(then)
    )
    assert moved_km == pytest.approx(0.5, abs=0.1)
