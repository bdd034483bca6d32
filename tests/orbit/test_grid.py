import math
import random
from collections import Counter

import numpy as np
import pytest
from msgspec.structs import replace

from spaceospf.formats.elements import read_elements
from spaceospf.model.time import Instant
from spaceospf.orbit.crosslinks import Crosslinks
from spaceospf.orbit.rays import LinkRule, NearRay
from spaceospf.orbit.shells import find_shells
from spaceospf.orbit.trajectory import Kepler
from spaceospf.orbit.walker import Walker
from tests.support import shared

START = Instant.parse("2026-04-28T00:00:00Z")


def links(grid):
    return {frozenset(pair) for pair in (*grid.in_plane_links(), *grid.cross_plane_links())}


def find_grid(orbits, time=START, **options):
    """Return the shells, the links and the spares."""
    shells = find_shells(orbits, time)
    found = Crosslinks(shells, orbits, time, **options)
    pairs = [frozenset(pair) for pair in found.in_plane + found.cross_plane]
    assert len(pairs) == len(set(pairs))
    return shells, set(pairs), sorted(orbits.keys() - {name for shell in shells for name in shell.names})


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
    _, found, spares = find_grid(shuffled, START + 1234)
    assert (found, spares) == (links(grid), ["close", "low"])


@pytest.mark.parametrize("inclination_deg", [0.05, 179.95])
def test_a_ring_over_the_equator_is_one_plane_wherever_its_nodes_are(inclination_deg):
    orbits, grid = Walker("delta", 1, 12, 8062, inclination_deg).shell("s", START)
    for number, (name, orbit) in enumerate(orbits.items()):
        node = 47 * number % 360
        anomaly = orbit.true_anomaly_deg + (-node if inclination_deg < 90 else node)
        orbits[name] = replace(orbit, raan_deg=node, true_anomaly_deg=anomaly % 360)
    _, found, spares = find_grid(orbits, START)
    assert (found, spares) == (links(grid), [])


@pytest.mark.parametrize(("slots", "is_linked"), [(20, True), (10, False)])
def test_the_ring_closes_over_an_empty_slot_unless_the_earth_is_in_the_way(slots, is_linked):
    # At 780 km, a satellite sees others up to 2 * acos(6458 / 7158) = 51 degrees away.
    orbits, _ = Walker("star", 2, slots, 780, 80).shell("s", START)
    del orbits["s-0-4"]
    _, found, spares = find_grid(orbits, START)
    assert ({"s-0-3", "s-0-5"} in found, spares) == (is_linked, [])


def test_the_real_iridium_has_six_planes_of_eleven():
    (shell,), found, spares = find_grid(read_elements(shared("orbits/iridium-NEXT.tle")), START)
    assert list(map(len, shell.planes)) == [11] * 6
    assert (len(found), len(spares)) == (66 + 55, 14)
    assert "IRIDIUM 105" in spares  # It flies at the service altitude, five degrees behind IRIDIUM 166.


def circular(altitude_km, inclination_deg, node_deg, phase_deg):
    return Kepler(START, 6378.137 + altitude_km, 0, inclination_deg, node_deg % 360, 0, phase_deg % 360)


def share_in_view(orbits, pair, rule=LinkRule()):  # noqa: B008
    a, b = (orbits[name] for name in pair)
    times = START + np.linspace(0, 2 * math.pi / a.mean_motion_rad_s, 50)
    return np.all([margin > 0 for _, margin in NearRay(a, b, times).margins(rule)], axis=0).mean()


def reachable(pairs, first):
    seen, size = {first}, 0
    while size < len(seen):
        size = len(seen)
        seen.update(*(pair for pair in pairs if not seen.isdisjoint(pair)))
    return seen


def random_constellation(seed):
    """Return orbits, and the names in each plane of each shell. Those in no plane are changing height."""
    chance, orbits, shells = random.Random(seed), {}, []
    for shell, altitude in enumerate(chance.sample([550, 750, 950, 1150], chance.randint(1, 3))):
        inclination, is_star = chance.choice([(43, False), (53, False), (70, False), (87, True), (98, True)])
        count, slots = chance.randint(8, 14) * (2 - is_star), chance.randint(16, 24)
        stagger, jitter = chance.choice([0, 0, 2, 4, 6]), chance.choice([0, 0.2, 1])
        twist, tilt, missing = chance.choice([0, 1]), chance.choice([0, 0.3]), chance.choice([0, 0.1, 0.2])
        first_node, phasing, planes = chance.uniform(0, 360), chance.random(), []
        for plane, step in enumerate(chance.sample(range(count), count)):
            node = first_node + (plane + chance.uniform(-0.15, 0.15)) * (180 if is_star else 360) / count
            height, lean = altitude + stagger * (step % 12), chance.uniform(-tilt, tilt)
            filled = slots // 2 if chance.random() < 0.15 else slots
            names = {f"{shell}-{plane}-{slot}": slot for slot in range(filled) if chance.random() >= missing}
            for name, slot in names.items():
                orbits[name] = circular(
                    height + jitter * chance.uniform(-1.5, 1.5),
                    inclination + lean + jitter * chance.uniform(-0.02, 0.02),
                    node + twist * slot / slots + jitter * chance.uniform(-0.2, 0.2),
                    (slot + plane * phasing + jitter * chance.uniform(-0.2, 0.2)) * 360 / slots,
                )
            planes.append(frozenset(names))
        shells.append(frozenset(planes))
        for number in range(chance.randint(0, 20)):
            place = chance.choice([first_node, chance.uniform(0, 360)]), chance.uniform(0, 360)
            orbits[f"raising-{shell}-{number}"] = circular(
                altitude - chance.uniform(15, 110), inclination, *place
            )
    return dict(chance.sample(list(orbits.items()), len(orbits))), set(shells)


@pytest.mark.parametrize("seed", range(12))
def test_random_constellations_give_back_their_planes_and_a_connected_grid(seed):
    orbits, expected = random_constellation(seed)
    shells, found, _ = find_grid(orbits)
    assert {frozenset(frozenset(plane.names) for plane in shell.planes) for shell in shells} == expected
    assert max(Counter(name for pair in found for name in pair).values()) <= 4
    assert all(share_in_view(orbits, pair) > 0.4 for pair in sorted(found, key=sorted)[::5])
    for shell in shells:
        assert reachable(found, shell.names[0]) >= set(shell.names)


@pytest.mark.parametrize("planes", [190, 360])
def test_planes_closer_than_two_degrees_are_told_apart(planes):
    orbits = {
        f"{p}-{s}": circular(550, 53, p * 360 / planes, s * 90) for p in range(planes) for s in range(4)
    }
    (shell,), found, _ = find_grid(orbits)
    assert shell.shape == f"{planes} planes of 4 slots"
    # The satellites of a plane are 90 degrees apart, so the Earth is between them.
    assert found == {
        frozenset((f"{p}-{s}", f"{(p + 1) % planes}-{s}")) for p in range(planes) for s in range(4)
    }


def test_thin_planes_link_past_the_neighbors_that_they_cannot_see():
    orbits = {f"{p}-{s}": circular(600, 50, p * 10, p * 43 + s * 180) for p in range(36) for s in range(2)}
    _, found, _ = find_grid(orbits)
    assert set().union(*found) == set(orbits)
    assert min(share_in_view(orbits, pair) for pair in found) > 0.9


def test_planes_of_one_satellite_form_a_grid_and_not_one_long_chain():
    orbits = {str(p): circular(630, 52, p * 360 / 289, p * 17 * 360 / 289) for p in range(289)}
    _, found, _ = find_grid(orbits)
    assert len(found) == 2 * 289
    reached = {"0"}
    for _ in range(20):  # A chain would take 144 hops.
        reached = reached.union(*(pair for pair in found if pair & reached))
    assert reached == set(orbits)


def test_shells_ten_kilometers_apart_keep_their_own_grids():
    low, low_grid = Walker("delta", 24, 20, 540, 53.2, phasing=5, raan_deg=7).shell("low", START)
    high, high_grid = Walker("delta", 24, 20, 550, 53.0, phasing=3).shell("high", START)
    assert find_grid(low | high)[1] == links(low_grid) | links(high_grid)


def test_free_terminals_join_shells_that_travel_together():
    orbits = {f"a{s}": circular(550, 53, 0, s * 18) for s in range(20)}
    orbits |= {f"b{s}": circular(600, 53, 8, s * 18 + 2) for s in range(20)}
    shells, found, _ = find_grid(orbits)
    assert len(shells) == 2 and all({f"a{s}", f"b{s}"} in found for s in range(20))


def test_a_range_limit_is_respected_where_a_closer_partner_exists():
    orbits = {f"{p}-{s}": circular(600, 50, p * 5, p * 43 + s * 180) for p in range(72) for s in range(2)}
    _, found, _ = find_grid(orbits, max_range_km=3000)
    assert set().union(*found) == set(orbits)
    assert min(share_in_view(orbits, pair, LinkRule(None, 3000)) for pair in found) > 0.9


def test_an_eccentric_plane_keeps_its_even_spacing_in_time():
    orbits = {}
    for slot in range(8):
        eccentric = mean = slot * math.pi / 4
        for _ in range(50):
            eccentric = mean + 0.3 * math.sin(eccentric)
        true = 2 * math.atan(math.sqrt(1.3 / 0.7) * math.tan(eccentric / 2))
        orbits[str(slot)] = Kepler(START, 15000, 0.3, 63.4, 10, 270, math.degrees(true))
    (shell,) = find_shells(orbits, START)
    assert np.diff(shell.planes[0].phases_deg) == pytest.approx([45] * 7)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_few_satellites_in_one_place_are_accepted(count):
    (shell,), found, spares = find_grid({str(n): circular(550, 53, 0, 0) for n in range(count)})
    assert (len(shell), len(found), spares) == (count, math.comb(count, 2), [])


def test_the_geosynchronous_relays_form_one_ring_despite_their_inclinations():
    orbits = read_elements(shared("orbits/tdrss.tle"))
    relays = {name for name, orbit in orbits.items() if abs(orbit.mean_motion_rev_day - 1.0027) < 0.001}
    _, found, _ = find_grid(orbits)
    assert len(relays) == 8 and reachable(found, min(relays)) == relays
