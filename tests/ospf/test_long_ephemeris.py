"""A table of states that is too long for one LSA."""

import struct

import numpy as np
import pytest

from spaceospf.model.errors import Malformed
from spaceospf.model.time import format_instant
from spaceospf.orbit.trajectory import MAX_STATES, States
from spaceospf.ospf.wire.lsa_space import Coordinates, decode_coordinates
from tests.ospf.pump import START, Pump

STEP_S, COUNT = 2, 1000
ROWS = [[START + n * STEP_S, 0.0, 1e-3 * n * STEP_S, 5e4, 0.0, 1e-3, 0.0] for n in range(COUNT)]
INTERFACE = '[[interface]]\nname = "eth0"\nkind = "space"\n[[interface.neighbor]]\n'


def network(configured=ROWS):
    forms = (f"states.segments = {[ROWS]}", "site = { lat_deg = 90, lon_deg = 0 }")
    head = 'router_id = {0}\naddress = "fd00::{0}"\nrouting.max_stability_period = 300\ntrajectory.{1}\n'
    neighbors = ("router_id = 2", f"router_id = 1\ntrajectory.states.segments = {[configured]}")
    configs = [head.format(n + 1, forms[n]) + INTERFACE + neighbors[n] for n in (0, 1)]
    return Pump(configs, [(1, 2)], mtu=65535)


def test_a_router_floods_one_part_after_another_and_says_when_the_table_ends():
    pump, firsts = network(ROWS[:50]), set()
    for seconds in range(50, 1950, 50):
        pump.run_until(seconds)
        flooded = pump.nodes[2].ospf.space_routers.trajectory(1)
        firsts.add(flooded.span[0])
        assert flooded.count <= MAX_STATES and "fd00::1/128" in pump.nodes[2].routes
        assert flooded.positions(np.array([pump.now]))[0] == pytest.approx([0, 1e-3 * seconds, 5e4])
    assert len(firsts) == 5 and not pump.nodes[2].log.counters["links_withdrawn"]
    pump.run_until(2100)
    for verb in ("ends", "ended"):
        assert str(pump.log).count(f"our table of states {verb} at {format_instant(ROWS[-1][0])}") == 1


def test_a_neighbor_that_has_missed_several_parts_finds_the_router_again():
    pump = network()
    pump.run_until(50)
    pump.passes = lambda sender, receiver, packet: False
    pump.run_until(1500)
    assert pump.nodes[2].ospf.space_routers.trajectory(1).span[1] < pump.now
    pump.passes = lambda sender, receiver, packet: True
    pump.run_until(1550)
    assert "fd00::1/128" in pump.nodes[2].routes


def test_a_step_of_the_clock_selects_the_part_for_the_new_time():
    node = network().nodes[1]
    for seconds in (1500, 10):
        node.retime(START + seconds, START + seconds - node.now)
        node.handle_timer(START + seconds)
        first, last = node.ospf.coordinates.trajectory.span
        assert first < START + seconds < last


def test_an_lsa_with_too_many_states_is_malformed():
    data = Coordinates.of(States((tuple(map(tuple, ROWS[:MAX_STATES])),)), 0).encoded
    with pytest.raises(Malformed, match="over 500 states"):
        decode_coordinates(data + struct.pack("!15d", 2, *ROWS[-2], *ROWS[-1]))
