"""The parts that a large scenario computes in bulk, against those that handle one link or one route at a time."""

import math
import random
from dataclasses import replace
from itertools import combinations, permutations

import numpy as np
import pytest

from spaceospf.orbit.rays import NearRay
from spaceospf.orbit.tracking import Track
from spaceospf.routing.snapshot.components import Reachability
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.configs import Configs
from spaceospf.scenario.model import RouterSpec
from spaceospf.scenario.reach import within_reach
from spaceospf.scenario.route_check import RouteCheck
from spaceospf.scenario.schema import DtnTable
from spaceospf.scenario.visibility import MANY_LINKS
from spaceospf.sim.simulation import Simulation
from tests.support import scenario

SHELL = """
duration = 300
[[constellation]]
name = "s"
walker = { pattern = "delta", planes = 24, per_plane = 22, altitude_km = 550, inclination_deg = 53 }
[[satellite]]
name = "lunar"
body = "moon"
kepler = { epoch = 2026-01-01T00:00:00Z, semi_major_axis_km = 2000 }
[[link]]
between = ["lunar", "site0"]
[[link]]
between = ["site1", "s"]
acquisition = 12
[[fault]]
at = 100
until = 150
link = ["s-0-0", "s-0-1"]
[[fault]]
at = 119
router = "site2"
[[manoeuvre]]
at = 50
router = "s-3-3"
delta_v_m_s = [0, 100, 0]
""" + "".join(
    f'[[site]]\nname = "site{i}"\nlat_deg = {12 * i}\nlon_deg = {70 * i}\ntransit = false\n'
    + "antennas = 1\n" * (i == 3)
    for i in range(5)
)


@pytest.fixture(scope="module")
def shell(tmp_path_factory):
    built = scenario(tmp_path_factory.mktemp("large"), SHELL)
    assert len(built.links) > MANY_LINKS
    return built


def pair_of(link):
    return link.a.number, link.b.number


def line_of(link, time):
    return next(link.sightlines(time, time + 1))[0]


def test_the_channel_of_a_large_scenario_is_that_of_each_link_with_exact_delays(shell):
    links = [
        link
        for link in within_reach(shell).links
        if link.b.name.startswith("site") or link.a.name in ("s-0-0", "s-3-3")
    ]
    ends = {end.name: end for link in links for end in (link.a, link.b)}
    assert len(ends) < 300
    bulk, single = ChannelModel(shell), ChannelModel(replace(shell, links=tuple(links), routers=ends))
    tracked = next(
        link
        for link in links
        if link.station and not line_of(link, shell.start + 99).obstacle(shell.start + 99)
    )
    for model in (bulk, single):
        tracks = [Track(shell.start + 60, shell.start + 130, tracked.a.number, 0, 0)]
        model.point_antennas(tracked.b.number, shell.start, tracks)
    carried = set()
    for time in np.arange(shell.start, shell.end, 3.7).tolist():
        for link in links:
            found, expected = (
                m.link_directions[link.a.number][link.b.number].arrival(time) for m in (bulk, single)
            )
            assert (found or 0) == pytest.approx(expected or 0, abs=5e-5)
            if found and link.is_symmetric and link.a.name != "s-3-3":
                line = line_of(link, time)
                assert found - time == pytest.approx(
                    NearRay(line.a, line.b, np.array([time])).light_times[0], abs=2e-6
                )
                carried.add(pair_of(link))
    assert len(carried) > 30 and pair_of(tracked) in carried


def test_a_run_keeps_the_links_that_come_into_view_and_leaves_out_most_others(shell):
    kept = set(map(pair_of, within_reach(shell).links))
    ground = [link for link in shell.links if link.b.name == "site0" or link.a.name == "site0"]
    span = shell.start, shell.end + shell.arrival_wait_s
    needed = {
        pair_of(link)
        for link in ground
        if not link.is_symmetric or any(line.windows(a, b) for line, a, b in link.sightlines(*span))
    }
    assert len(needed) > 5 and needed <= kept
    assert len(kept & set(map(pair_of, ground))) < 2 * len(needed) < len(ground) / 5
    with_bundles = within_reach(replace(shell, dtn=DtnTable()))
    assert len(set(map(pair_of, with_bundles.links)) & set(map(pair_of, ground))) > 5 * len(needed)


def test_a_simulated_station_is_configured_only_with_the_satellites_that_it_can_meet(shell):
    site = shell.routers["site1"]
    config = Configs(Simulation(shell).scenario).for_node(site, shell.start)
    listed = {neighbor.name for interface in config.interface for neighbor in interface.neighbor}
    links = (link for link in shell.links if link.b is site)
    in_view = {link.a.name for link in links if not line_of(link, shell.end).obstacle(shell.end)}
    assert set() < in_view < listed and len(listed) < 50


def test_a_small_scenario_keeps_every_link(shell):
    small = replace(shell, links=shell.links[:MANY_LINKS])
    assert within_reach(small) is small


def test_the_history_of_a_large_scenario_knows_when_a_path_ends(shell):
    history = ChannelModel(shell).history(shell.start, shell.end)
    a, b = (shell.routers[name].number for name in ("site0", "site2"))
    found = [history.has_path(a, b, shell.start + s, shell.start + s + 0.5) for s in (50, 118, 118.7, 200)]
    assert found == [True, True, False, False]


@pytest.mark.parametrize("seed", range(30))
def test_the_check_of_routes_agrees_with_following_each_packet(seed):
    rng, numbers = random.Random(seed), range(1, 13)
    specs = {
        n: RouterSpec(
            str(n), n, areas={n % 2: ()}, do_not_advertise=n == 5, range_area=99 if n > 10 else None
        )
        for n in numbers
    }
    up = rng.sample(list(combinations(numbers, 2)), 22)
    stable, non_transit, running = up[:14], {1, 2}, set(rng.sample(numbers, 11))
    neighbors = {n: [a + b - n for a, b in up if n in (a, b)] for n in numbers}
    tables = {
        n: {
            d: d if d in neighbors[n] else rng.choice([*neighbors[n], 7])
            for d in rng.sample([*numbers, 99], 12)
        }
        for n in running
    }

    def arrives(router, destination):
        for _ in numbers:
            table = tables.get(router, {})
            following = table.get(destination) or table.get(specs[destination].range_area)
            if following not in neighbors[router] or following not in running:
                return False
            if (router := following) == destination:
                return True
        return False

    reachability = Reachability(stable, non_transit)
    expected = {
        (a, b)
        for a, b in permutations(numbers, 2)
        if reachability.has_path(a, b) and not specs[b].is_hidden_from(specs[a]) and not arrives(a, b)
    }
    check = RouteCheck(specs, stable, up, non_transit)
    assert set(check.missing(running, tables.get, math.inf)) == expected != set()
    assert set() < set(check.missing(running, tables.get, 3)) <= expected
