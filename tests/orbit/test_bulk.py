"""The bulk computation of many sightlines is compared with computing each one separately."""

import itertools
import random

import numpy as np
import pytest
from msgspec.structs import replace

from spaceospf.formats.elements import read_elements
from spaceospf.model.schedule import overlap
from spaceospf.model.time import Instant
from spaceospf.orbit.bodies import BODIES
from spaceospf.orbit.bulk.propagation import Propagator
from spaceospf.orbit.bulk.sightlines import Sightlines
from spaceospf.orbit.bulk.spans import Spans
from spaceospf.orbit.rays import LinkRule
from spaceospf.orbit.trajectory import Kepler, Sgp4, Site
from spaceospf.orbit.visibility import Sightline
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.load import load_scenario
from spaceospf.scenario.plan import contact_plan
from spaceospf.scenario.visibility import link_windows
from tests.support import RING, plan_file, scenario, shared

START = Instant.parse("2026-04-28T00:00:00Z")
POLAR = Sgp4(START, 14.34, 0.0002, 86.4, 110, 90, 270, 1e-5)
A_MILLISECOND = 0.0011


def bulk_sightlines(ends, pairs, start, end, rule=None):
    lines = np.array([[number, a, b, 0] for number, (a, b) in enumerate(pairs)])
    return Sightlines(ends, [rule or LinkRule()], lines, start, end)


def compare(ends, pairs, start, end, rule=None):
    """Assert that the bulk results match those of `Sightline`, and return the windows."""
    lines, windows, segments = bulk_sightlines(ends, pairs, start, end, rule), [], []
    for number, (a, b) in enumerate(pairs):
        line = Sightline(ends[a], ends[b], *lines.rules)
        windows += [(number, *window, 0) for window in line.windows(start, end)]
        segments += [(number, *segment[:3]) for segment in line.segments(start, end, None)]
    for found, expected in ((lines.windows(), windows), (lines.segments(), segments)):
        found, expected = np.array(found).T, np.array(expected).reshape(-1, 4)
        np.testing.assert_allclose(found[:, :3], expected[:, :3], rtol=0, atol=A_MILLISECOND)
        np.testing.assert_allclose(found[:, 3], expected[:, 3], rtol=0, atol=1e-7)
    return windows


def random_orbit(rng, body):
    eccentricity = rng.choice([0, 0.01, 0.3, 0.74])
    axis_km = (BODIES[body].radius_km + rng.uniform(120, 2500)) / (1 - eccentricity)
    angles = (rng.uniform(0, limit) for limit in (180, 360, 360, 360))
    return Kepler(START, axis_km, eccentricity, *angles, body)


def random_site(rng, body):
    place = (rng.uniform(-90, 90), rng.uniform(-180, 180), rng.choice([-10, 0, 100]))
    return Site(*place, rng.choice([-10, 0, 10, 40, 70]), body)


@pytest.mark.parametrize(
    ("body", "rule"),
    [
        ("earth", LinkRule()),
        ("earth", LinkRule(polar_cutoff_deg=60, max_range_km=7000)),
        ("moon", LinkRule(max_range_km=2500)),
        ("mars", LinkRule()),
        ("saturn", LinkRule()),
    ],
)
def test_bulk_matches_single_links_for_random_sites_and_eccentric_orbits(body, rule):
    rng = random.Random(f"{body} {rule}")
    ends = [random_orbit(rng, body) for _ in range(10)] + [random_site(rng, body) for _ in range(6)]
    rng.shuffle(ends)
    pairs = list(itertools.combinations(range(len(ends)), 2))
    assert len(compare(ends, pairs, START - 4321.5, START + 9000.25, rule)) > 20


@pytest.mark.parametrize(("revolutions", "eccentricity"), [(16.2, 0), (15, 0.019), (1.003, 0), (2.006, 0.72)])
def test_bulk_matches_single_links_from_low_earth_orbit_to_molniya_orbits(revolutions, eccentricity):
    rng, orbit = random.Random(4), Sgp4(START, revolutions, eccentricity, 63.4, 10, 270, 300, 1e-4)
    for start in START + np.array([0, 20, 40]):
        times = start + np.arange(0, 20000, 20.0)
        assert (
            np.abs(Propagator([orbit]).at(np.zeros(times.size, int), times).T - orbit.positions(times)).max()
            < 1e-5
        )
    ends = [orbit, POLAR, *(random_site(rng, "earth") for _ in range(12))]
    assert len(compare(ends, [(0, i) for i in range(1, 14)], START, START + 40000)) > 5


def test_bulk_matches_single_links_for_real_objects():
    orbits = list(read_elements(shared("orbits/starlink.tle")).values())[::100]
    ends = [Site(35.7, 139.7), Site(-23.5, -46.6, 0.8, 25), *orbits]
    pairs = list(itertools.product(range(2, len(ends)), range(2)))
    assert len(compare(ends, pairs, START, START + 12000)) > 40


def test_passes_that_only_graze_the_mask_are_found():
    site, times = Site(33.34, -111.9), START + np.arange(0, 86400, 0.25)
    line = POLAR.positions(times) - site.positions(times)
    angles = np.degrees(np.arcsin((line * site.zeniths(times)).sum(1) / np.linalg.norm(line, axis=1)))
    peaks = angles[1:-1][(angles[1:-1] > np.maximum(angles[:-2], angles[2:]).clip(0))]
    masks = [peak - clearance for peak in peaks for clearance in (1, 0.05, 0.005, 0.0005, -0.001)]
    ends = [POLAR, *(replace(site, min_elevation_deg=mask) for mask in masks)]
    windows = compare(ends, [(i, 0) for i in range(1, len(ends))], START, START + 86400)
    assert len(windows) == sum((peaks > mask).sum() for mask in masks)
    assert sum(rise // 20 == fall // 20 for _, rise, fall, _ in windows) > 2


def test_a_gap_between_two_samples_is_found():
    ends = [Kepler(START, 7158, 0, 60, 0), Kepler(START, 7158, 0, 60, 20)]
    first, second = compare(ends, [(0, 1)], START, START + 3000, LinkRule(polar_cutoff_deg=59.9999))
    assert first[2] // 20 == second[1] // 20


def test_bulk_matches_single_links_for_objects_that_decay_during_or_before_the_span():
    falling = Sgp4(START, 16.4, 0.0005, 53, 0, 0, 0, 0.01)
    gone = replace(falling, epoch=Instant(START - 30 * 86400))
    assert np.isnan(falling.positions(START + np.array([0, 43200.0]))[:, 0]).tolist() == [False, True]
    ends = [falling, gone, POLAR, *(Site(10, longitude, 0, 0) for longitude in range(0, 360, 45))]
    pairs = [(a, b) for a in range(3) for b in range(a + 1, len(ends))]
    seen = {pairs[number][0] for number, *_ in compare(ends, pairs, START, START + 43200)}
    assert seen == {0, 2}


def test_bulk_matches_single_links_across_a_leap_second():
    leap = Instant.parse("2017-01-01")
    ends = [Kepler(leap, 7000, 0, 5), *(Site(0, longitude) for longitude in range(0, 360, 30))]
    assert len(compare(ends, [(0, i) for i in range(1, 13)], leap - 3000, leap + 3000)) > 10


@pytest.mark.parametrize("length_s", [0.001, 7, 20, 95])
def test_bulk_matches_single_links_for_short_spans(length_s):
    rng = random.Random(1)
    ends = [Site(0, 0, 0, 0), *(random_orbit(rng, "earth") for _ in range(40))]
    for start in START + np.array([0, 33.3, 1000]):
        assert compare(ends, [(0, i) for i in range(1, 41)], start, start + length_s)


def test_the_result_is_the_same_however_the_work_is_split_and_whatever_the_span():
    rng = random.Random(2)
    ends = (
        [POLAR]
        + [random_orbit(rng, "earth") for _ in range(19)]
        + [random_site(rng, "earth") for _ in range(9)]
    )
    pairs = list(itertools.product(range(20), range(20, 29)))
    lines = bulk_sightlines(ends, pairs, START, START + 20000)
    whole = np.array(lines.segments())
    assert np.array_equal(whole, Spans.join([part.segments() for part in lines.split(7)]))
    later = np.array(bulk_sightlines(ends, pairs, START + 7777.7, START + 30000).segments())
    a, b = (x[:, (x[1] > START + 7777.7) & (x[2] < START + 20000)] for x in (whole, later))
    assert a.size and np.array_equal(a, b)


def with_maneuvers_and_a_plan(folder):
    plan_file(folder, [("quito", "sat-0-1", 10, 500, 0.01), ("quito", "elsewhere", 0, 9000, 1)])
    burns = (
        f'[[manoeuvre]]\nat = {at}\nrouter = "{name}"\ndelta_v_m_s = [0, 200, 100]\n'
        for at, name in ((500, "sat-0-0"), (1500, "sat-0-0"), (900, "sat-0-1"), (9999, "sat-0-5"))
    )
    return scenario(folder, 'plan = "plan.json"\n' + RING + "".join(burns))


@pytest.mark.parametrize("name", ["manoeuvres", "earth-moon", "mars-relay"])
def test_a_scenarios_windows_and_contacts_are_those_of_each_link(tmp_path, name):
    network = with_maneuvers_and_a_plan(tmp_path) if name == "manoeuvres" else load_scenario(name)
    span, link_directions, expected = (network.start, network.end), ChannelModel(network).link_directions, []
    for link, windows in zip(network.links, link_windows(network.links, *span), strict=True):
        a, b = link.a.number, link.b.number
        both = overlap(link_directions[a][b].in_view(*span), link_directions[b][a].in_view(*span))
        np.testing.assert_allclose(windows, both, rtol=0, atol=A_MILLISECOND)
        for back, ends in enumerate(() if link.planned else ((link.a, link.b), (link.b, link.a))):
            for line, first, last in link.sightlines(*span, bool(back)):
                for start, end, delay, quality in line.segments(first, last, link.qualities[back]):
                    expected.append(
                        (ends[0].name, ends[1].name, start - span[0], end - span[0], delay, *quality)
                    )
    predicted = contact_plan(network).contacts[len(network.plan.contacts) :]
    assert [c.start for c in predicted] == sorted(c.start for c in predicted) != []
    found = [
        (c.source, c.destination, c.start, c.end, c.delay, c.rate, c.error_rate, c.power) for c in predicted
    ]
    for actual, reference in zip(sorted(found), sorted(expected), strict=True):
        assert actual[:2] == reference[:2]
        assert actual[2:] == pytest.approx(reference[2:], rel=0, abs=A_MILLISECOND)
