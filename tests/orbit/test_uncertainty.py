"""Along-track error, and the windows that hold in spite of it."""

import random

import numpy as np
import pytest

from spaceospf.model.schedule import overlap
from spaceospf.model.time import Instant
from spaceospf.orbit.rays import LinkRule
from spaceospf.orbit.trajectory import Kepler, Sgp4, Site, States
from spaceospf.orbit.uncertainty import certain_windows, estimated_uncertainty_km, shifted
from spaceospf.orbit.visibility import Sightline

START, DAY_S = Instant(1_777_334_400.0), 86400
KEPLER = Kepler(START, 7158, inclination_deg=86.4)
TLE = Sgp4(START, 14.34, 0.0002, 86.4, 31.6, 0, 10)
TABLE = States(
    (tuple((t, *KEPLER.state(t)[0], *KEPLER.state(t)[1]) for t in np.arange(START, START + 900, 60)),)
)


@pytest.mark.parametrize("trajectory", [KEPLER, TLE, TABLE], ids=["kepler", "sgp4", "states"])
@pytest.mark.parametrize("ahead_km", [-80, 50])
def test_a_shifted_satellite_is_that_far_along_its_track(trajectory, ahead_km):
    here, next_second = trajectory.positions(np.array([START + 400, START + 401]))
    forward = (next_second - here) / np.linalg.norm(next_second - here)
    moved = shifted(trajectory, ahead_km).positions(np.array([START + 400]))[0] - here
    assert np.linalg.norm(moved - ahead_km * forward) < 0.01 * abs(ahead_km)


@pytest.mark.parametrize(
    ("line", "a_km"),
    [
        (Sightline(Site(33, -112), TLE), 0),
        (Sightline(KEPLER, TLE, LinkRule(polar_cutoff_deg=70)), 50),
        (Sightline(KEPLER, TLE, LinkRule(max_range_km=3000)), 50),
    ],
    ids=["ground", "polar cutoff", "range"],
)
def test_the_certain_windows_are_in_view_for_every_error_and_waste_little(line, a_km):
    span, rng = (START, START + DAY_S / 2), random.Random(1)
    certain = certain_windows(line, tuple(line.windows(*span)), a_km, 80, span)
    always = [span]
    for a, b in [(rng.uniform(-1, 1), rng.uniform(-1, 1)) for _ in range(20)]:
        true = Sightline(shifted(line.a, a * a_km), shifted(line.b, b * 80), line.rule).windows(*span)
        assert overlap(certain, true) == certain
        always = overlap(always, true)
    assert len(certain) == len(always) > 1 and np.abs(np.subtract(certain, always)).max() < 15


def test_the_estimate_covers_the_published_errors_of_starlink_elements():
    published_km = {0.25: 1, 1: 4, 3: 24, 7: 98}
    for days, error_km in published_km.items():
        assert 1.9 * error_km <= estimated_uncertainty_km(TLE, START + days * DAY_S) <= 4 * error_km
    assert estimated_uncertainty_km(TLE, START + 400 * DAY_S) == 256
    assert estimated_uncertainty_km(KEPLER, START + 7 * DAY_S) == 0
