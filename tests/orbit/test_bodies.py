from importlib.resources import files

import numpy as np
import pytest
from skyfield.api import load, load_file, wgs84

from spaceospf.model.time import Instant
from spaceospf.orbit.bodies import BODIES
from spaceospf.orbit.ephemeris import LAST_INSTANT, body_positions
from spaceospf.orbit.rays import LinkRule, barycentric
from spaceospf.orbit.trajectory import Kepler, Site
from spaceospf.orbit.visibility import Sightline
from tools.benchmark.standalone.long_links import DATES, delay_errors

DE421 = load_file(str(files("skyfield_data") / "data" / "de421.bsp"))
START = Instant.parse("2026-04-28T00:00:00Z")
DAY = 86400
MADRID = Site(40.43, -4.25, 0, 10)


def moment(instants):
    days, seconds = np.divmod(instants, DAY)
    return load.timescale().utc(1970, 1, 1 + np.array(days, dtype=int), 0, 0, seconds)


def above_the_pole(body, epoch=START):
    """Return an orbit that is so high and so slow that its central body blocks no link for weeks."""
    return Kepler(epoch, 100 * BODIES[body].radius_km, 0, 90, 0, 0, 90, body)


def sun_from(site, times):
    """Return the sine of the Sun's elevation at a site."""
    line = body_positions(BODIES["sun"], times) - barycentric(site, times)
    return np.sum(line * BODIES[site.body].to_icrf(times, site.zeniths(times)), axis=1) / np.linalg.norm(
        line, axis=1
    )


@pytest.mark.parametrize("name", BODIES)
def test_the_position_of_each_body_matches_skyfield(name):
    times = START + np.linspace(0, 40 * DAY, 97)
    target = name if BODIES[name].naif_id < 500 else f"{name} barycenter"
    assert body_positions(BODIES[name], times) == pytest.approx(
        DE421[target].at(moment(times)).xyz.km.T, abs=0.1
    )


def test_past_the_ephemeris_there_is_no_position():
    assert np.isnan(
        body_positions(BODIES["mars"], np.array([LAST_INSTANT - 1, LAST_INSTANT]))[:, 0]
    ).tolist() == [
        False,
        True,
    ]


def test_the_barycentric_position_of_a_site_on_the_earth_matches_skyfield():
    times = START + np.linspace(0, 3 * DAY, 31)
    expected = (DE421["earth"] + wgs84.latlon(40.43, -4.25)).at(moment(times)).xyz.km.T
    assert barycentric(MADRID, times) == pytest.approx(expected, abs=0.01)


def test_the_moon_keeps_one_face_to_the_earth():
    times, site = START + np.linspace(0, 6 * 365 * DAY, 1500), Site(0, 0, body="moon")
    line = body_positions(BODIES["earth"], times) - body_positions(BODIES["moon"], times)
    line /= np.linalg.norm(line, axis=1)[:, None]
    up, east = (BODIES["moon"].to_icrf(times, s.zeniths(times)) for s in (site, Site(0, 90, body="moon")))
    # Libration reaches about 8 degrees in longitude and 7 in latitude, and averages out.
    assert 8 < np.degrees(np.arccos(np.sum(line * up, axis=1))).max() < 10.6
    assert abs(np.degrees(np.sum(line * east, axis=1)).mean()) < 0.1


def test_noon_on_mars_matches_the_mars_sol_date():
    """Allison and McEwen (2000): mean noon at longitude 0 is at each half of the Mars Sol Date."""
    sols = 54000.5 + np.arange(0, 668, 4)
    noons = ((sols * 1.0274912517 + 2405522.0028779) - 2440587.5) * DAY - 69.184
    # True noon differs by up to 50 minutes, but the difference averages out over a Martian year.
    eastward = np.degrees(np.arcsin(sun_from(Site(0, 90, body="mars"), noons)))
    assert sun_from(Site(0, 0, body="mars"), noons).min() > 0.85
    assert abs(eastward.mean()) < 0.3


def test_an_areostationary_orbit_stays_over_one_place():
    orbit, times = Kepler(START, 20428, body="mars"), START + np.linspace(0, 2 * DAY, 9)
    x, y, _ = orbit.positions(times).T
    longitudes = np.unwrap(np.arctan2(y, x) - BODIES["mars"].rotation_angle(times))
    assert np.degrees(np.ptp(longitudes)) < 0.2  # J2 speeds it up by 0.06 degrees a day.


@pytest.mark.parametrize("case", DATES)
def test_the_delay_from_mars_is_within_a_second_of_skyfields_light_time(case):
    errors = delay_errors(DATES[case])
    assert len(errors) >= 4 and max(errors) < 1


def test_a_sender_starts_one_light_time_before_its_receiver_rises():
    """Fig. 4 of the CGR tutorial."""
    down = Sightline(above_the_pole("mars"), MADRID)
    (up_rise, up_set), (down_rise, down_set) = (
        line.windows(START, START + DAY)[0] for line in (down.reversed(), down)
    )
    light_s = down.light_times(down_rise, down_rise)[1].mean()
    assert 1000 < light_s < 1200
    # A signal goes to where Mars will be, and comes from where it was. At the horizon this makes a difference
    # of a second or two.
    assert (up_rise - down_rise, up_set - down_set) == pytest.approx((light_s, light_s), abs=5)
    seen = (DE421["earth"] + wgs84.latlon(40.43, -4.25)).at(moment(up_rise)).observe(DE421["mars"]).apparent()
    assert seen.altaz()[0].degrees == pytest.approx(10, abs=0.07)


def test_the_link_to_mars_is_down_while_it_is_within_the_solar_exclusion_angle():
    start = Instant.parse("2025-12-25")
    line = Sightline(
        Kepler(start, 7000, 0, 90), Kepler(start, 4000, 0, 90, body="mars"), LinkRule(solar_exclusion_deg=2)
    )
    days = start + DAY * np.arange(30.0)
    here = DE421["earth"].at(moment(days))
    excluded = here.observe(DE421["mars"]).separation_from(here.observe(DE421["sun"])).degrees < 2
    assert 13 <= excluded.sum() <= 16
    assert [not line.windows(day - 3600, day + 3600) for day in days] == excluded.tolist()


def test_the_moon_hides_mars_when_it_occults_it():
    """Mars was behind the Moon for about an hour, as seen from Chicago on the evening of 13 January 2025."""
    start, chicago = Instant.parse("2025-01-14T01:00:00Z"), Site(41.88, -87.63, 0, 0)
    line = Sightline(chicago, Site(90, 0, 0, -10, "mars"))
    (_, gone), (back, _) = line.windows(start, start + 4 * 3600)
    assert line.obstacle((gone + back) / 2) == "behind the Moon"
    here = (DE421["earth"] + wgs84.latlon(41.88, -87.63)).at(moment(np.array([gone, back])))
    moon = here.observe(DE421["moon"])
    limb_deg = np.degrees(np.arcsin(1737.4 / moon.distance().km))
    # The ray goes outward, so its aberration is the opposite of skyfield's. The difference is up to 0.012
    # degrees.
    assert here.observe(DE421["mars"]).separation_from(moon).degrees == pytest.approx(limb_deg, abs=0.015)
