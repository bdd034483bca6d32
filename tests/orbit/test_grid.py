import random
from collections import Counter

import pytest
from msgspec.structs import replace

from spaceospf.formats.elements import read_elements
from spaceospf.model.time import Instant
from spaceospf.orbit.grid import _largest_shell, _Satellite, find_grid
from spaceospf.orbit.walker import Walker
from tests.support import shared

START = Instant.parse("2026-04-28T00:00:00Z")


def links(grid):
    return {frozenset(pair) for pair in (*grid.in_plane_links(), *grid.cross_plane_links())}


def test_a_star_has_a_seam():
    _, grid = Walker("star", 6, 11, 780, 86.4, phasing=3).shell("leo", START)
    degrees = Counter(name for pair in links(grid) for name in pair)
    assert {name.split("-")[1] for name, degree in degrees.items() if degree == 3} == {"0", "5"}
    assert len(links(grid)) == 66 + 55


def test_a_delta_closes_with_the_same_offset_as_between_its_other_planes():
    orbits, grid = Walker("delta", 8, 12, 550, 53, phasing=3).shell("s", START)
    offsets = [
        (orbits[b].true_anomaly_deg - orbits[a].true_anomaly_deg) % 360 for a, b in grid.cross_plane_links()
    ]
    assert offsets == pytest.approx([360 * 3 / 96] * 96)


@pytest.mark.parametrize("pattern", ["star", "delta"])
def test_the_grid_of_a_shuffled_constellation_is_found_without_its_spares(pattern):
    orbits, grid = Walker(pattern, 6, 10, 780, 80, phasing=1, raan_deg=300).shell("s", START)
    one = orbits["s-2-3"]
    orbits["low"] = replace(one, semi_major_axis_km=one.semi_major_axis_km - 30)
    orbits["close"] = replace(one, true_anomaly_deg=one.true_anomaly_deg + 4)
    shuffled = dict(random.Random(1).sample(list(orbits.items()), len(orbits)))
    found, spares = find_grid(shuffled, START + 1234)
    assert (links(found), sorted(spares)) == (links(grid), ["close", "low"])


@pytest.mark.parametrize("inclination_deg", [0.05, 179.95])
def test_a_ring_over_the_equator_is_one_plane_wherever_its_nodes_are(inclination_deg):
    orbits, grid = Walker("delta", 1, 12, 8062, inclination_deg).shell("s", START)
    for number, (name, orbit) in enumerate(orbits.items()):
        node = 47 * number % 360
        anomaly = orbit.true_anomaly_deg + (-node if inclination_deg < 90 else node)
        orbits[name] = replace(orbit, raan_deg=node, true_anomaly_deg=anomaly % 360)
    found, spares = find_grid(orbits, START)
    assert (links(found), spares) == (links(grid), [])


def test_the_ring_closes_over_an_empty_slot():
    orbits, _ = Walker("star", 2, 10, 780, 80).shell("s", START)
    del orbits["s-0-4"]
    found, spares = find_grid(orbits, START)
    assert ({"s-0-3", "s-0-5"} in links(found), spares) == (True, [])


def test_the_real_iridium_has_six_planes_of_eleven():
    grid, spares = find_grid(read_elements(shared("orbits/iridium-NEXT.tle")), START)
    assert [sum(name is not None for name in plane) for plane in grid.planes] == [11] * 6
    assert (len(links(grid)), len(spares)) == (66 + 55, 14)
    assert "IRIDIUM 105" in spares  # It flies at the service altitude, five degrees behind IRIDIUM 166.


def test_the_largest_orbital_shell_matches_a_brute_force_search():
    chance = random.Random(3)
    places = [_Satellite(str(i), chance.gauss(1, 0.003), chance.gauss(53, 1.5), 0, 0) for i in range(400)]
    shells = (
        [
            b
            for b in places
            if abs(b.mean_motion / a.mean_motion - 1) < 1e-3
            and abs(b.inclination_deg - a.inclination_deg) < 0.5
        ]
        for a in places
    )
    assert _largest_shell(places) == max(shells, key=len)
