import numpy as np
import pytest
from skyfield.api import EarthSatellite, load, wgs84

from spaceospf.formats.tle import parse_tle
from spaceospf.model.cache import ResultCache
from spaceospf.model.schedule import Quality, merge, overlap
from spaceospf.model.time import Instant
from spaceospf.orbit import visibility
from spaceospf.orbit.forecast import Forecast
from spaceospf.orbit.rays import LinkRule
from spaceospf.orbit.trajectory import Kepler, Site
from spaceospf.orbit.uncertainty import certain_windows
from spaceospf.orbit.visibility import DELAY_TOLERANCE_S, Sightline
from tests.support import real_iridium, run, shared, write
from tools.benchmark.standalone.passes import differences, skyfield_passes

START = Instant.parse("2026-04-28T00:00:00Z")
# This is a fictional satellite in polar orbit. Its lines have no checksums.
LINES = (
    "1 90001U 26001A   26117.50000000  .00000000  00000+0  10000-4 0  999",
    "2 90001  86.4000 110.0000 0002000  90.0000 270.0000 14.3400000000001",
)
ORBIT, SATELLITE = parse_tle(*LINES, "test"), EarthSatellite(*LINES)


def test_real_rises_and_sets_are_within_a_second_of_skyfields(tmp_path):
    contacts = run("contacts", write(tmp_path, real_iridium()), "--duration", "6h", "--format", "json").stdout
    errors = differences(contacts, tmp_path / "scenario.toml", shared("orbits/iridium-NEXT.tle"), 6 * 3600)
    assert len(errors) > 1000
    assert max(errors) < 1


@pytest.mark.parametrize("clearance_deg", [1, 0.05, 0.005])
def test_a_grazing_pass_between_two_samples_is_found(clearance_deg):
    place, seconds = wgs84.latlon(33.34, -111.9), np.arange(0, 86400, 1.0)
    coarse = (SATELLITE - place).at(load.timescale().utc(2026, 4, 28, 0, 0, seconds[::10])).altaz()[0].degrees
    peak = 10 * next(
        i for i in range(1, len(coarse)) if 5 < coarse[i] < 40 and coarse[i - 1] < coarse[i] > coarse[i + 1]
    )
    fine = (SATELLITE - place).at(load.timescale().utc(2026, 4, 28, 0, 0, peak + np.arange(-10, 10, 0.1)))
    site = Site(33.34, -111.9, 0, fine.altaz()[0].degrees.max() - clearance_deg)

    expected = skyfield_passes(SATELLITE, site, START + peak - 1000, 2000)
    actual = Sightline(site, ORBIT).windows(START + peak - 1000, START + peak + 1000)
    assert len(expected) == 1
    assert clearance_deg > 0.005 or expected[0][1] - expected[0][0] < 20
    assert np.array(actual) - (START + peak - 1000) == pytest.approx(np.array(expected), abs=1)


def test_a_pass_that_the_span_cuts_keeps_its_other_end():
    line = Sightline(Site(78.23, 15.39, 0, 8.2), ORBIT)
    first, second, *_ = line.windows(START + 3000, START + 30000)
    start, end = first[0] + 100, second[0] + 3
    assert line.windows(start, end) == [(start, first[1]), (second[0], end)]
    assert line.windows(start, start + 1) == [(start, start + 1)]


def test_a_short_gap_between_two_samples_is_found():
    # Both just touch the cut-off, for 2 * acos(sin 59.999 / sin 60) of the orbit: under 9 s.
    a, b = Kepler(START, 7158, 0, 60, 0), Kepler(START, 7158, 0, 60, 20)
    windows = Sightline(a, b, LinkRule(polar_cutoff_deg=59.999)).windows(START, START + 3000)
    expected_s = 2 * np.arccos(np.sin(np.radians(59.999)) / np.sin(np.radians(60))) / a.mean_motion_rad_s
    assert windows[1][0] - windows[0][1] == pytest.approx(expected_s, abs=0.1)


def test_the_earth_and_its_atmosphere_block_a_neighbor_past_the_tangent():
    limit_deg = 2 * np.degrees(np.arccos((6378.137 + 80) / 7158))
    lines = (
        Sightline(Kepler(START, 7158), Kepler(START, 7158, true_anomaly_deg=limit_deg + d))
        for d in (-0.01, 0.01)
    )
    assert [line.obstacle(START) for line in lines] == [None, "behind the Earth"]


def test_a_link_ends_at_its_maximum_range():
    site = Site(78.23, 15.39, 0, 0)
    rise, _ = Sightline(site, ORBIT, LinkRule(max_range_km=2000)).windows(START + 3000, START + 30000)[0]
    then = load.timescale().utc(2026, 4, 28, 0, 0, rise - START)
    assert (SATELLITE - wgs84.latlon(78.23, 15.39)).at(then).distance().km == pytest.approx(2000, abs=0.1)


@pytest.mark.parametrize("flooded", [True, False])
def test_each_segments_delay_stays_within_the_tolerance_of_the_light_time(flooded):
    line = Sightline(Site(78.23, 15.39, 0, 8.2), ORBIT)
    segments = (
        line.schedule(START, START + 20000, 1).segments if flooded else line.segments(START, START + 20000, 1)
    )
    assert list(merge(segments)) == line.windows(START, START + 20000)
    for start, end, delay, _ in segments:
        times = load.timescale().utc(2026, 4, 28, 0, 0, np.linspace(start, end, 9) - START)
        light = (SATELLITE - wgs84.latlon(78.23, 15.39)).at(times).distance().light_seconds()
        assert np.abs(light - delay).max() < DELAY_TOLERANCE_S * 1.02


def test_a_later_prediction_repeats_an_earlier_one_where_they_overlap():
    line = Sightline(Site(78.23, 15.39, 0, 8.2), ORBIT)
    earlier, later = line.schedule(START, START + 30000, 1), line.schedule(START + 7777.7, START + 40000, 1)
    shared_span = (START + 7777.7, START + 30000)
    assert earlier.between(*shared_span).segments == later.between(*shared_span).segments != ()


@pytest.mark.parametrize(("first_s", "last_s"), [(0, 14400), (-7.5, 50000.25), (14390, 14410), (3000, 3001)])
def test_a_link_between_planets_is_the_same_in_blocks_as_in_one_piece(monkeypatch, first_s, last_s):
    line = Sightline(Kepler(START, 4400, inclination_deg=30, body="mars"), Kepler(START, 16800, raan_deg=40))
    span = START + first_s, START + last_s

    def results():
        return (
            line.windows(*span),
            line.schedule(*span, Quality(1)).segments,
            line.light_times(*span)[1].tolist(),
        )

    in_blocks = results()
    monkeypatch.setattr(visibility, "_MAX_BLOCKS_PER_SPAN", 0)
    assert in_blocks == results()
    assert last_s < 50000 or len(in_blocks[0]) > 3


def test_a_forecast_is_shared_and_gives_the_geometry_of_each_span_within_it():
    line, cache, quality = Sightline(ORBIT, Site(78, 15)), ResultCache(), Quality(1)
    rise = line.windows(START, START + 7200)[0][0] // 120 * 120 + 120
    spans = [(rise + offset_s, rise + offset_s + 14400) for offset_s in (1, 77)]
    first, second = (Forecast.of(line, span, quality, cache) for span in spans)
    assert first is second
    for span, errors_km in zip(spans, [(30, 0), (200, 0)], strict=True):
        expected = line.schedule(*span, quality)
        assert first.schedule.between(*span).segments == expected.segments
        certain = overlap(first.certain_windows(*errors_km), [span])
        assert certain == certain_windows(line, expected.windows, *errors_km, span) != expected.windows
