"""A scheduled link whose database exchange stalls. Routers 1, 2 and 3 form a triangle, and link 1-2 is the one."""

import pytest

from spaceospf.ospf.wire.packets import DatabaseDescription, LinkStateRequest, LinkStateUpdate
from tests.ospf.pump import START, Pump, planned

ALWAYS = [(0, 10**6)]


def triangle(windows=ALWAYS, routing="", contact="delay = 0.01"):
    links = [{2: windows, 3: ALWAYS}, {1: windows, 3: ALWAYS}, {1: ALWAYS, 2: ALWAYS}]
    configs = [planned(n, each, routing).replace("delay = 0.01", contact) for n, each in enumerate(links, 1)]
    return Pump(configs, [(1, 2), (1, 3), (2, 3)])


def lose(pump, is_lost):
    pump.passes = lambda a, b, packet: 3 in (a, b) or not is_lost(packet.body)


def next_hops(pump):
    return pump.nodes[1].routes["fd00::2/128"].neighbor, pump.nodes[2].routes["fd00::1/128"].neighbor


def withdrawals(pump):
    return sum(node.log.counters["links_withdrawn"] for node in pump.nodes.values())


def resynchronize(pump):
    pump.forge(2, 1, DatabaseDescription(0x33, 1500, 0, 1))


STALLS = {
    "ExStart": lambda body: isinstance(body, DatabaseDescription),
    "Exchange": lambda body: isinstance(body, DatabaseDescription) and body.flags & 4 == 0,
    "Loading": lambda body: isinstance(body, LinkStateRequest | LinkStateUpdate),
}


@pytest.mark.parametrize("state", STALLS)
@pytest.mark.parametrize("how", ["from Full", "at a rise", "after a wake"])
def test_a_link_leaves_routing_while_its_exchange_is_stalled(how, state):
    windows = {"from Full": ALWAYS, "at a rise": [(40, 999)], "after a wake": [(0, 20), (40, 999)]}[how]
    pump = triangle(windows, "lsas_threshold = 1")
    pump.run_until(30)
    for number in (1, 2):
        ospf = pump.nodes[number].ospf
        ospf.interfaces[0].link_database.originator.originate(0x0123, 1, bytes(4))
        pump.area(number).database.originator.originate(0xA123, 1, bytes(4))
    pump.passes = lambda a, b, packet: not isinstance(packet.body, LinkStateUpdate)
    pump.run_until(30.5)
    # Each end now has an LSA of link scope that the other must request.
    pump.passes = lambda a, b, packet: (
        not STALLS[state](packet.body)
        if 3 not in (a, b)
        else not any(lsa.header.type == 0x0123 for lsa in getattr(packet.body, "lsas", ()))
    )
    if how == "from Full":
        resynchronize(pump)
    pump.run_until(55)
    assert pump.states(1, 2)[-1] == state and next_hops(pump) == (3, 3)
    pump.run_until(120)
    assert next_hops(pump) == (3, 3)
    lose(pump, lambda body: False)
    pump.run_until(140)
    assert pump.states(1, 2)[-1] == "Full" and next_hops(pump) == (2, 1)


def test_an_exchange_that_keeps_starting_again_counts_as_stalled():
    pump = triangle()
    pump.run_until(20)
    lose(pump, STALLS["Exchange"])
    for _ in range(20):
        resynchronize(pump)
        pump.run_for(1)
    assert pump.states(1, 2).count("Exchange") > 5 and next_hops(pump) == (3, 3)


@pytest.mark.parametrize(
    ("delay_s", "contact"),
    [(0.01, "delay = 0.01"), (5, "delay = 5"), (0.01, "delay = 0.01\nrate_bps = 16000")],
)
def test_a_healthy_exchange_withdraws_nothing_however_long_it_takes(delay_s, contact):
    pump = triangle(contact=contact)
    pump.delay_s = delay_s
    for ls_id in range(300):
        pump.area(1).database.originator.originate(0xA123, ls_id, bytes(4))
    pump.run_until(300)
    assert next_hops(pump) == (2, 1) and not any("has recovered" in line for line in pump.log)
    before = withdrawals(pump), pump.nodes[1].log.counters["routes_changed"]
    resynchronize(pump)
    pump.run_until(450)
    *_, began, _, _, ended = pump.neighbor(1, 2).history
    assert (began.state, ended.state) == ("ExStart", "Full") and began.time >= START + 300
    assert (withdrawals(pump), pump.nodes[1].log.counters["routes_changed"]) == before


def test_a_helper_keeps_a_stalled_link_for_the_grace_period_and_no_longer():
    pump = triangle()
    pump.run_until(20)
    pump.nodes[2].prepare_restart(pump.now)
    pump.run_until(22)
    lose(pump, STALLS["ExStart"])
    saved = pump.nodes[2].restart_state
    pump.boot(2, saved)
    pump.run_until(saved.until - START - 2)
    assert withdrawals(pump) == 0 and pump.nodes[1].routes["fd00::2/128"].neighbor == 2
    pump.run_for(10)
    assert next_hops(pump) == (3, 3)
