"""Checks of the assumptions that the code makes about skyfield's time scales and SGP4's errors."""

import numpy as np
import pytest
from skyfield.api import load
from skyfield.sgp4lib import theta_GMST1982

from spaceospf.model.errors import InputError
from spaceospf.model.time import Instant
from spaceospf.orbit import earth
from spaceospf.orbit.bodies import BODIES
from spaceospf.orbit.ephemeris import LAST_INSTANT, body_positions
from spaceospf.orbit.maneuver import after_burn
from spaceospf.orbit.trajectory import Sgp4
from tests.support import scenario

START = Instant.parse("2026-04-28T00:00:00Z")
FALLING = Sgp4(START, 15.5, 0.0001, 53, 0, 0, 0, 0.003)


@pytest.mark.parametrize("date", [(1975, 6, 1), (2016, 12, 31), (2026, 4, 28), (2060, 1, 1), (2199, 1, 1)])
def test_rotations_follow_skyfields_time_scales_over_a_leap_second_and_past_its_tables(date):
    days, seconds = np.array([0, 0, 0, 1, 1]), np.array([0, 40000, 86399, 0, 70000.0])
    then = load.timescale().utc(*date[:2], date[2] + days, 0, 0, seconds)
    times = Instant.parse("{}-{:02}-{:02}".format(*date)) + days * 86400 + seconds
    assert earth.rotation_angle(times) == pytest.approx(
        theta_GMST1982(then.whole, then.ut1_fraction)[0], abs=1e-8
    )
    meridian_deg = 176.630 + 350.89198226 * (then.tt - 2451545)
    assert np.degrees(BODIES["mars"].rotation_angle(times)) == pytest.approx(meridian_deg, abs=1e-4, rel=0)


def test_every_body_is_known_up_to_the_last_instant_and_no_further():
    for body in BODIES.values():
        assert np.isnan(body_positions(body, LAST_INSTANT + np.array([-1, 1e9]))[:, 0]).tolist() == [
            False,
            True,
        ]


def test_a_run_with_far_links_must_end_before_the_ephemeris_does(tmp_path):
    sites = "".join(
        f'[[site]]\nname = "{b}"\nbody = "{b}"\nlat_deg = 0\nlon_deg = 0\n' for b in ("earth", "moon")
    )
    text = f'start = 2053-08-31\nduration = "2d"\n{sites}'
    assert len(scenario(tmp_path, text).routers) == 2
    with pytest.raises(InputError, match="past the planets' ephemeris, or the end is"):
        scenario(tmp_path, f'{text}[[link]]\nbetween = ["earth", "moon"]')


def test_a_decayed_object_stays_decayed_even_if_sgp4_returns_a_position_later():
    times = START + np.arange(0, 600 * 86400, 3600.0)
    is_lost = FALLING._sgp4(times)[2]
    first = int(is_lost.argmax())
    assert first and not is_lost[first * 11 // 10 :].all()
    is_gone = np.isnan(FALLING.positions(times)[:, 0])
    assert not is_gone[:first].any() and is_gone[first * 11 // 10 :].all()
    back = times[np.flatnonzero(~is_lost)[-1]]
    assert np.isnan(FALLING.state(back)).all()
    with pytest.raises(InputError, match="has decayed"):
        after_burn(FALLING, back, [0, 1, 0])
