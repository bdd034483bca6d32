"""`LinkGeometry` against the prediction that a router makes for each of its own links."""

from dataclasses import replace
from itertools import combinations

import msgspec
import numpy as np
import pytest

from spaceospf.model.schedule import Quality, gaps, overlap
from spaceospf.model.steps import finish
from spaceospf.orbit.bulk.usable import LinkGeometry
from spaceospf.orbit.rays import FarRay, LinkRule, NearRay, is_near
from spaceospf.orbit.tracking import after_acquisition
from spaceospf.orbit.trajectory import Kepler, Sgp4, Site, States
from spaceospf.orbit.uncertainty import certain_windows
from spaceospf.orbit.visibility import Sightline

T = 1_767_225_600.0
START, END = T - 1234.5, T + 5000.25
RULES = [LinkRule(), LinkRule(polar_cutoff_deg=60), LinkRule(max_range_km=4000), LinkRule(70, 6000)]


def geometry_of(ends, seed=0):
    rng = np.random.default_rng(seed)
    a, b = rng.permuted(np.array(list(combinations(range(len(ends)), 2))), axis=1).T
    errors_km, acquisition_s = rng.choice([0, 2, 50, 900.0], len(ends)), rng.choice([0, 7.5, 90], a.size)
    return LinkGeometry(ends, errors_km, a, b, rng.integers(len(RULES), size=a.size), acquisition_s, RULES)


def mixed(seed, body="earth", radius_km=6378):
    uniform = np.random.default_rng(seed).uniform

    def angles():
        return uniform(30, 100), uniform(0, 90), uniform(0, 360), uniform(0, 360)

    ends = [Kepler(T, radius_km + uniform(400, 2000), 0, *angles(), body) for _ in range(4)]
    ends += [Kepler(T, (radius_km + 500) / (1 - e), e, *angles(), body) for e in (0.01, 0.7)]
    ends += [Site(uniform(-60, 60), uniform(0, 360), 1, uniform(-5, 25), body) for _ in range(2)]
    ends += [Site(10, 20, 50, -10, body), Site(10, 21, 0, 0, body)]
    if body == "earth":
        ends += [Sgp4(T - 9e4, n, e, *angles(), 1e-4) for n, e in ((15.1, 1e-4), (14.3, 1e-3), (12, 0.1))]
    return geometry_of(ends, seed)


def decaying():
    orbit = Sgp4(T - 86400, 16.2, 1e-3, 53, 0, 0, 0, 0.01)
    times = T + np.arange(-86400, 3e6, 60)
    last = times[np.isnan(orbit.positions(times)[:, 0]).argmax()]
    orbit = msgspec.structs.replace(orbit, epoch=orbit.epoch - (last - T - 2000))
    assert np.isnan(orbit.positions(np.array([START, END]))[:, 0]).tolist() == [False, True]
    others = [Kepler(T, 20_000, 0, 50, 0, 0, angle) for angle in (0, 90, 180, 270)]
    return geometry_of([orbit, Site(40, 0), *others])


def far():
    table = States((((T, 2e5, 0, 0, 0, 1, 0), (T + 4000, 2e5, 4000, 0, 0, 1, 0)),))
    geometry = geometry_of([table, Site(0, 0), Kepler(T, 7000, 0, 20), Kepler(T, 2000, 0, 10, body="moon")])
    return replace(geometry, rule=0 * geometry.rule)


CASES = {
    "earth": lambda: mixed(1),
    "earth again": lambda: mixed(2),
    "moon": lambda: mixed(3, "moon", 1738),
    "mars": lambda: mixed(4, "mars", 3397),
    "decaying": decaying,
    "far": far,
}
each_case = pytest.mark.parametrize("case", CASES)


def own_schedule(geometry, link):
    a, b, acquisition_s = geometry.a[link], geometry.b[link], geometry.acquisition_s.item(link)
    line = Sightline(geometry.ends[a], geometry.ends[b], RULES[geometry.rule[link]])
    span = (START - acquisition_s, END)
    schedule = line.schedule(*span, Quality(0))
    certain = certain_windows(line, schedule.windows, *geometry.uncertainty_km[[a, b]].tolist(), span)
    return schedule.without(gaps(overlap(after_acquisition(certain, acquisition_s), [(START, END)])))


def rows(spans, link=None):
    return np.column_stack(spans) if link is None else np.column_stack(spans[1:])[spans.line == link]


@each_case
def test_windows_and_segments_are_those_that_a_router_predicts(case):
    geometry = CASES[case]()
    windows, segments = finish(geometry.usable_windows(START, END)), finish(geometry.segments(START, END))
    assert windows.line.size > 3
    for link in range(geometry.a.size):
        own = own_schedule(geometry, link)
        expected = np.reshape([segment[:3] for segment in own.segments], (-1, 3))
        np.testing.assert_allclose(rows(windows, link)[:, :2], np.reshape(own.windows, (-1, 2)), 0, 1.1e-3)
        np.testing.assert_allclose(rows(segments, link)[:, :2], expected[:, :2], 0, 1.1e-3)
        np.testing.assert_allclose(rows(segments, link)[:, 2], expected[:, 2], 1e-12)


@each_case
@pytest.mark.parametrize("method", [LinkGeometry.usable_windows, LinkGeometry.segments])
def test_a_result_does_not_depend_on_the_span_or_on_the_other_links(case, method):
    geometry, rng = CASES[case](), np.random.default_rng(0)
    whole = finish(method(geometry, START - 30_000, END))
    for _ in range(8):
        start, end = np.sort(rng.uniform(START, END, 2))
        kept = rng.permutation(geometry.a.size)[: rng.integers(1, geometry.a.size)]
        columns = {name: getattr(geometry, name)[kept] for name in ("a", "b", "rule", "acquisition_s")}
        part = finish(method(replace(geometry, **columns), start, end))
        for number, link in enumerate(kept):
            expected = rows(whole, link)
            expected[:, :2] = expected[:, :2].clip(start, end)
            assert rows(part, number).tolist() == expected[expected[:, 0] < expected[:, 1]].tolist()


def test_stations_among_many_satellites_get_the_same_windows_as_alone():
    rng = np.random.default_rng(1)
    ends = [end for seed in range(60) for end in mixed(seed).ends]
    is_site = np.array([isinstance(end, Site) for end in ends])
    a, b = (each.ravel() for each in np.meshgrid(np.flatnonzero(is_site)[:60], np.flatnonzero(~is_site)))
    geometry = LinkGeometry(ends, rng.choice([0, 300.0], len(ends)), a, b, 0 * a, 0.0 * a, RULES)
    whole, kept = finish(geometry.usable_windows(START, END)), slice(0, None, 7)
    part = replace(geometry, a=a[kept], b=b[kept], rule=0 * a[kept], acquisition_s=0.0 * a[kept])
    expected = rows(finish(part.usable_windows(START, END))) * [7, 1, 1, 1]
    assert rows(whole)[whole.line % 7 == 0].tolist() == expected.tolist() != []


def test_an_error_in_the_last_digits_moves_no_edge_by_more_than_its_rounding():
    geometry = mixed(5)
    moved = [
        end if isinstance(end, Site) else msgspec.structs.replace(end, raan_deg=end.raan_deg * (1 + 1e-13))
        for end in geometry.ends
    ]
    before, after = (finish(each.segments(START, END)) for each in (geometry, replace(geometry, ends=moved)))
    np.testing.assert_allclose(rows(before), rows(after), 0, 1.1e-3)


@each_case
@pytest.mark.parametrize("instants", [1, 40])
def test_delays_and_positions_are_exact(case, instants):
    geometry, times = CASES[case](), np.linspace(END, START - 1e5, instants)
    expected = [end.positions(times) for end in geometry.ends]
    np.testing.assert_allclose(geometry.positions(times), expected, 0, 1e-4)
    pairs = [(geometry.ends[a], geometry.ends[b]) for a, b in zip(geometry.a, geometry.b, strict=True)]
    exact = np.concatenate(
        [(NearRay if is_near(*pair) else FarRay)(*pair, times).light_times for pair in pairs]
    )
    found = geometry.delays(
        geometry.a.repeat(instants), geometry.b.repeat(instants), np.tile(times, len(pairs))
    )
    np.testing.assert_allclose(found, np.nan_to_num(exact, nan=np.inf), 0, 1e-9)


def test_an_area_without_links_has_no_windows():
    none = np.empty(0, np.intp)
    geometry = LinkGeometry([], np.empty(0), none, none, none, np.empty(0), [])
    assert (
        finish(geometry.segments(START, END)).line.size == geometry.delays(none, none, np.empty(0)).size == 0
    )
