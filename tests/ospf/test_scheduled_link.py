"""Sleeping and waking (Space OSPF II.C.1).

The link between routers 1 and 2 is down from 100 to 200 s. Router 3 always has a link to router 1.
"""

import pytest

from spaceospf.ospf.fsm import NeighborEvent, NeighborState
from spaceospf.ospf.wire.lsa import SPACE_ROUTER, LsaKey
from spaceospf.ospf.wire.lsa_space import SpaceLinkLsa
from spaceospf.ospf.wire.packets import DatabaseDescription, LinkStateAck, LinkStateUpdate
from tests.ospf.pump import START, Pump, planned

ALWAYS = [(0, 10**6)]
EXCHANGE = ["Init", "ExStart", "Exchange", "Loading", "Full"]


def network(windows=((0, 100), (200, 300)), routing="", late=0):
    """Router 2 believes that the windows are `late` seconds later, as it would with a slow clock."""
    theirs = [(start + late * bool(start), end + late) for start, end in windows]
    configs = [
        planned(1, {2: windows, 3: ALWAYS}, routing),
        planned(2, {1: theirs}, routing),
        planned(3, {1: ALWAYS}, routing),
    ]
    pump = Pump(configs, [(1, 2), (1, 3)])
    pump.passes = lambda a, b, _: (
        2 not in (a, b) or any(start <= pump.now - START < end for start, end in windows)
    )
    return pump


def change_prefixes(pump, number):
    pump.nodes[number].handle_timer(pump.now)
    pump.nodes[number].ospf.prefixes = [f"fd00::{number}/128", "fd00:abc::/32"]
    pump.nodes[number].ospf.advertise()


def link_lsa(pump, holder, origin, neighbor):
    return pump.area(holder).database.content(LsaKey(SPACE_ROUTER, neighbor, origin), SpaceLinkLsa)


@pytest.mark.parametrize("late", [0, 0.1, -0.1, 1])
def test_a_predicted_link_down_and_up_cause_no_lsa_and_no_exchange(late):
    pump = network(late=late)
    pump.run_until(250)
    assert pump.states(1, 2) == pump.states(2, 1) == [*EXCHANGE, "Sleeping", "Full"]
    assert [change.time - START for change in pump.neighbor(1, 2).history][-2:] == pytest.approx(
        [100, 200], abs=0.3
    )
    assert pump.bodies(LinkStateUpdate | DatabaseDescription, since=20) == []


def test_on_waking_only_what_was_missed_is_sent():
    pump = network()
    pump.run_until(150)
    change_prefixes(pump, 3)
    pump.run_until(199)
    assert list(pump.neighbor(1, 2).flooding.new_lsas) == [(SPACE_ROUTER, 0, 3)]
    pump.run_until(250)
    assert [[lsa.header.key for lsa in u.lsas] for u in pump.bodies(LinkStateUpdate, since=199)] == [
        [(SPACE_ROUTER, 0, 3)]
    ]
    assert pump.bodies(DatabaseDescription, since=20) == []
    assert "fd00:abc::/32" in pump.nodes[2].routes


def test_an_lsa_in_flight_as_the_link_goes_down_is_sent_on_waking():
    pump = network()
    pump.run_until(99)
    carries = pump.passes
    pump.passes = lambda a, b, packet: carries(a, b, packet) and (b != 2 or pump.now > START + 150)
    change_prefixes(pump, 1)
    pump.run_until(250)
    assert pump.states(1, 2)[-2:] == ["Sleeping", "Full"]
    assert pump.database(2) == pump.database(1)
    assert "fd00:abc::/32" in pump.nodes[2].routes


@pytest.mark.parametrize(("threshold", "after"), [(2, ["Full"]), (1, EXCHANGE[1:])])
def test_past_the_threshold_waking_takes_a_full_exchange(threshold, after):
    pump = network(routing=f"lsas_threshold = {threshold}")
    pump.run_until(150)
    change_prefixes(pump, 1)
    change_prefixes(pump, 3)
    pump.run_until(201)
    assert pump.states(1, 2) == [*EXCHANGE, "Sleeping", *after]
    assert pump.database(2) == pump.database(1)
    assert not link_lsa(pump, 3, 1, 2).withdrawn


def test_with_no_next_contact_a_sleeping_neighbor_goes_down_and_nothing_is_flooded():
    pump = network(windows=[(0, 100)])
    pump.run_until(150)
    assert pump.states(1, 2) == [*EXCHANGE, "Sleeping", "Down"]
    assert pump.neighbor(1, 2).history[-1].event is NeighborEvent.NEXT_VIEW_UNKNOWN
    assert pump.bodies(LinkStateUpdate, since=20) == []


def test_a_neighbor_that_does_not_wake_is_withdrawn_before_its_link_settles_and_can_return():
    pump = network()
    pump.run_until(150)
    del pump.nodes[2]
    pump.run_until(202)
    assert pump.neighbor(1, 2).history[-1].event is NeighborEvent.WAKE_TIMEOUT
    assert link_lsa(pump, 3, 1, 2).withdrawn
    assert "fd00::2/128" not in pump.nodes[3].routes
    pump.boot(2)
    pump.run_until(210)
    assert pump.nodes[3].routes["fd00::2/128"].neighbor == 1


def test_a_neighbor_that_restarted_while_sleeping_gets_the_whole_database():
    pump = network()
    pump.run_until(150)
    pump.boot(2)
    pump.run_until(210)
    assert pump.neighbor(1, 2).state is NeighborState.FULL
    assert pump.database(2) == pump.database(1)
    assert set(pump.nodes[2].routes) == {"fd00::1/128", "fd00::3/128"}


def test_a_hello_outside_a_contact_window_does_not_wake_the_neighbor():
    pump = network()
    pump.passes = lambda *_: True
    pump.run_until(190)
    assert pump.neighbor(1, 2).state is NeighborState.SLEEPING
    assert pump.nodes[1].log.counters["dropped_out_of_view"] > 80
    pump.run_until(250)
    assert pump.states(1, 2) == [*EXCHANGE, "Sleeping", "Full"]


def test_an_exchange_that_the_end_of_a_contact_interrupts_starts_again():
    pump = network()
    carries = pump.passes
    pump.passes = lambda a, b, p: (
        carries(a, b, p) and not (isinstance(p.body, DatabaseDescription) and pump.now < START + 100)
    )
    pump.run_until(250)
    assert pump.states(1, 2) == ["Init", "ExStart", "Down", *EXCHANGE]
    assert set(pump.nodes[2].routes) == {"fd00::1/128", "fd00::3/128"}


@pytest.mark.parametrize("routing", ["max_tuples = 2", 'max_stability_period = "150s"'])
def test_sr_lsas_are_renewed_before_they_expire(routing):
    pump = network(windows=[(start, start + 30) for start in range(0, 2000, 50)], routing=routing)
    for time in range(20, 1500, 50):
        pump.run_until(time)
        held = link_lsa(pump, 3, 1, 2)
        assert sum(end > pump.now for _, end, _, _ in held.schedule.segments) <= (
            2 if "tuples" in routing else 4
        )
        assert pump.now < held.valid_until <= pump.now + 151
        assert set(pump.nodes[3].routes) == {"fd00::1/128", "fd00::2/128"}
        assert set(pump.nodes[2].routes) == {"fd00::1/128", "fd00::3/128"}
    assert pump.nodes[1].log.counters["links_withdrawn"] == 0


def test_sr_lsas_outlive_max_age_and_are_removed_without_flooding_when_their_schedule_ends():
    pump = network(windows=ALWAYS, routing='max_stability_period = "1h"')
    pump.run_until(10)
    del pump.nodes[2]
    pump.run_until(7000)
    assert (SPACE_ROUTER, 0, 2) in pump.database(3)
    pump.run_until(7400)
    assert not any(origin == 2 for _, _, origin in pump.database(3))
    assert not any(header.is_max_age for ack in pump.bodies(LinkStateAck) for header in ack.headers)


@pytest.mark.parametrize("step_s", [30, -30, 86400, -86400])
def test_routers_keep_their_adjacency_through_a_step_of_their_clocks(step_s):
    pump = network(windows=[(-(10**6), 10**6)])
    pump.nodes.pop(3)
    pump.run_until(20.5)
    pump.now += step_s
    for node in pump.nodes.values():
        node.retime(pump.now, step_s)
    pump.run_until(40 + step_s)
    assert pump.states(1, 2)[-1] == "Full" and "Down" not in pump.states(1, 2)
    assert list(pump.nodes[1].routes) == ["fd00::2/128"]


def test_a_router_whose_clock_was_a_day_ahead_fetches_the_lsas_that_it_discarded_as_expired():
    pump = network(windows=ALWAYS)
    pump.run_until(20)
    node = pump.nodes[3]
    node.retime(pump.now + 86400, 86400)
    node.handle_timer(pump.now + 86400)
    node.datagrams()
    assert (SPACE_ROUTER, 0, 2) not in pump.database(3)
    node.retime(pump.now, -86400)
    pump.run_until(40)
    assert pump.database(3) == pump.database(1)
    assert set(node.routes) == {"fd00::1/128", "fd00::2/128"}


def test_a_gap_shorter_than_the_guard_and_longer_than_the_dead_interval_is_no_failure():
    pump = network(windows=[(0, 100), (106, 300)], routing="guard = 10")
    pump.run_until(150)
    assert pump.states(1, 2) == EXCHANGE
    assert pump.bodies(LinkStateUpdate | DatabaseDescription, since=20) == []
