"""Derived schedules against the tuples that `routing.derive = false` floods, and the arrays of a large area."""

import numpy as np
import pytest

from spaceospf.model.schedule import overlap
from spaceospf.model.steps import finish
from spaceospf.node import commands
from spaceospf.node.show.views import VIEWS
from spaceospf.ospf.wire.lsa_space import SpaceLinkLsa
from spaceospf.sim.simulation import Simulation
from tests.support import scenario

SHELL = """
start = 2026-04-28T00:00:00Z
duration = "{duration}"
routing = {{ {routing} }}
[[constellation]]
name = "s"
walker = {{ pattern = "star", planes = 4, per_plane = 6, phasing = 2, altitude_km = 3000, inclination_deg = 86 }}
polar_cutoff_deg = 70
{satellites}
[[site]]
name = "north"
lat_deg = 60
lon_deg = 20
{station}
[[site]]
name = "south"
lat_deg = -30
lon_deg = 120
transit = false
[[flow]]
from = "north"
to = "south"
per_second = 2
"""
MARGINS = {"satellites": "acquisition = 20\norbit_error_km = 30", "station": "antennas = 2\nacquisition = 5"}
NO_MARGINS = {"satellites": "", "station": ""}
DEAD_LINK = '[[fault]]\nat = 20\nlink = ["s-0-0", "s-0-1"]\n'


def run(folder, routing, seconds, keys=NO_MARGINS, more="", duration="1h"):
    simulation = Simulation(scenario(folder, SHELL.format(routing=routing, duration=duration, **keys) + more))
    simulation.run_until(simulation.now + seconds)
    return simulation


def topology_of(simulation, name="s-2-2"):
    topology = simulation.routers[name].node.topology
    return topology, topology.areas[0]


def two_way_segments(simulation, start, end):
    topology, area = topology_of(simulation)
    schedules = dict(topology.link_schedules(area))
    found = {}
    for (a, b), schedule in schedules.items():
        both = (
            overlap(overlap(schedule.windows, schedules[b, a].windows), [(start, end)])
            if (b, a) in schedules
            else ()
        )
        if segments := [
            (*each[:3], *each[3]) for window in both for each in schedule.between(*window).segments
        ]:
            found[a, b] = segments
    return found


@pytest.mark.parametrize("keys", [NO_MARGINS, MARGINS], ids=["ideal", "margins and antennas"])
def test_derived_schedules_equal_the_flooded_ones(tmp_path, keys):
    derived, flooded = (run(tmp_path, each, 30, keys) for each in ("", "derive = false, max_tuples = 255"))
    assert not list(topology_of(derived)[1].database.contents(SpaceLinkLsa))
    ours, theirs = (
        two_way_segments(each, derived.now, derived.now + 3 * 3600) for each in (derived, flooded)
    )
    assert ours.keys() == theirs.keys() and len(ours) > 100
    for pair, segments in theirs.items():
        assert np.array(ours[pair]) == pytest.approx(np.array(segments), abs=2.1e-3, rel=0)
        assert [each[2:] for each in ours[pair]] == [each[2:] for each in segments]


def test_routes_follow_the_links_for_longer_than_was_first_derived_with_no_new_lsa(tmp_path):
    result = run(tmp_path, 'metric = "delay"', 0, duration="70min").finish()
    assert result["control"]["lsas_originated"] == 26 and result["handovers"] > 3
    assert [flow["lost"] for flow in result["flows"]] == [0]


def test_an_antenna_plan_is_flooded_again_only_when_it_runs_low(tmp_path):
    result = run(tmp_path, 'max_stability_period = "1h"', 0, MARGINS, duration="70min").finish()
    # Each router has one LSA. The stations' first ones have no start time, and the plan lasts for 40 minutes.
    assert 26 + 1 <= result["control"]["lsas_originated"] <= 26 + 5
    assert result["flows"][0]["lost"] == result["control"]["links_withdrawn"] == 0 and result["handovers"] > 3


def test_a_router_that_starts_later_derives_the_same_links(tmp_path):
    simulation = run(tmp_path, "", 1900, more='[[fault]]\nat = 100\nuntil = 1850\nrouter = "s-3-3"\n')
    span = [(simulation.now, simulation.now + 4500)]
    one, other = (
        {
            (link.a, link.b): found
            for link in topology.area_map(area).links
            if (found := overlap(link.windows, span))
        }
        for topology, area in (topology_of(simulation, name) for name in ("s-3-3", "north"))
    )
    assert one == other and len(one) > 50


@pytest.mark.parametrize("keys", [NO_MARGINS, MARGINS], ids=["ideal", "margins and antennas"])
def test_the_table_of_a_large_area_has_the_flooded_windows_with_their_exceptions(tmp_path, keys):
    large, flooded = (
        run(tmp_path, each, 40, keys, DEAD_LINK) for each in ("large_area = 20", "derive = false")
    )
    (topology, area), start, end = topology_of(large), large.now, large.now + 1500
    table = topology.link_table(area)
    assert table is topology_of(large, "south")[0].link_table(topology_of(large, "south")[1])
    assert (~table.transit).sum() == 1
    a, b, up, down = finish(table.windows(start, end))
    ours = sorted(
        zip(table.routers[a], table.routers[b], np.maximum(up, start), np.minimum(down, end), strict=True)
    )
    topology, area = topology_of(flooded)
    assert topology.link_table(area) is None
    links = topology.area_map(area).links
    theirs = [(link.a, link.b, *each) for link in links for each in overlap(link.windows, [(start, end)])]
    assert np.array(ours) == pytest.approx(np.array(theirs), abs=2.1e-3, rel=0)
    by_ends = {(link.a, link.b): link for link in links}
    times = (np.maximum(up, start) + np.minimum(down, end)) / 2
    ends = zip(table.routers[a], table.routers[b], strict=True)
    rounded = [by_ends[pair].a_to_b.delay_at(time) for pair, time in zip(ends, times, strict=True)]
    assert table.delays(a, b, times) == pytest.approx(rounded, abs=1.01e-3)


def test_an_area_is_large_only_above_the_limit_of_every_router(tmp_path):
    for limit, is_large in ((25, True), (26, False)):
        topology, area = topology_of(run(tmp_path, f"large_area = {limit}", 5))
        assert (topology.link_table(area) is not None) == is_large


def test_a_station_in_a_large_area_keeps_state_only_for_the_satellites_that_come_near(tmp_path):
    dormant, eager = (run(tmp_path, each, 10, duration="25min") for each in ("large_area = 20", ""))
    station, reference = (each.routers["north"].node for each in (dormant, eager))
    assert len(station.ospf.links()) < 10 and len(reference.ospf.links()) == 24
    assert len(VIEWS["neighbors"](station)) == 24
    ours, theirs = (
        sorted(
            (row["neighbor"], row["starts_in"]) for row in VIEWS["schedule"](node) if row["starts_in"] < 1700
        )
        for node in (station, reference)
    )
    assert [name for name, _ in ours] == [name for name, _ in theirs] and len(ours) > len(
        station.ospf.links()
    )
    assert [time for _, time in ours] == pytest.approx([time for _, time in theirs], abs=2e-3)
    result = dormant.finish()
    assert result["flows"][0]["lost"] == result["control"]["links_withdrawn"] == 0 and result["handovers"]


def test_a_dead_link_to_a_dormant_neighbor_is_withdrawn_before_it_is_used(tmp_path):
    station = run(tmp_path, "large_area = 20", 10).routers["north"].node
    first = next(row for row in VIEWS["schedule"](station) if row["starts_in"] > 60)
    fault = f'[[fault]]\nat = 0\nlink = ["north", "{first["neighbor"]}"]\n'
    simulation = run(tmp_path, "large_area = 20", 10 + first["starts_in"] + 2, more=fault)
    assert [lsa.withdrawn for _, lsa in topology_of(simulation)[1].database.contents(SpaceLinkLsa)] == [
        True
    ] * 2


def test_an_outage_can_be_planned_for_a_dormant_neighbor(tmp_path):
    simulation = run(tmp_path, "large_area = 20", 10)
    station = simulation.routers["north"]
    first = next(row for row in VIEWS["schedule"](station.node) if row["starts_in"] > 60)
    outage = {"neighbor": first["neighbor"], "length": first["ends_in"] + 60}
    commands.plan_outage(station.node, simulation.now, outage)
    simulation.network.flush_outputs(station, station.node)
    simulation.run_until(simulation.now + first["starts_in"] + 5)
    lsas = [lsa for _, lsa in topology_of(simulation)[1].database.contents(SpaceLinkLsa)]
    assert len(lsas) == 2 and not any(
        lsa.withdrawn or overlap(lsa.schedule.windows, [(0, simulation.now)]) for lsa in lsas
    )
