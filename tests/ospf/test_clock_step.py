"""A step of the clock changes no interval. The reference is the same run without a step."""

import pytest

from spaceospf.ospf.wire.packets import LinkStateAck
from tests.hosts import colony
from tests.ospf.pump import Pump, planned
from tests.ospf.test_dr_election import on_lan

TICK_S = 0.25
ALWAYS = [(-(10**6), 10**6)]


def pair(kind):
    make = {
        "lan": lambda n: on_lan(n, 1),
        "line": lambda n: colony(n, "eth0"),
        "space": lambda n: planned(n, {3 - n: ALWAYS}),
    }[kind]
    return Pump(["grace_period = 10\n" + make(n) for n in (1, 2)], [(1, 2)])


def converged(kind):
    pump = pair(kind)
    pump.run_until(20)
    return pump


def election():
    pump = pair("lan")
    return pump, lambda: pump.nodes[1].ospf.interfaces[0].election.state != "Waiting"


def min_ls_interval():
    pump = pair("line")
    return pump, lambda: bool(pump.nodes[1].routes)


def inactivity():
    pump = converged("line")
    del pump.nodes[2]
    return pump, lambda: pump.neighbor(1, 2).state == "Down"


def retransmission():
    pump = converged("line")
    pump.passes = lambda a, b, packet: not isinstance(packet.body, LinkStateAck)
    pump.area(1).database.originator.originate(0xA123, 1, bytes(4))
    return pump, lambda: pump.nodes[1].log.counters["lsas_retransmitted"] > 0


def flush():
    pump = converged("line")
    pump.area(1).database.originator.originate(0xA123, 1, bytes(4))
    pump.run_for(0.01)
    pump.area(1).database.originator.originate(0xA123, 1, None)
    return pump, lambda: pump.area(1).database.entries[0xA123, 1, 1].is_flushed


def helper_mode():
    pump = converged("line")
    pump.nodes[2].prepare_restart(pump.now)
    pump.run_for(1)
    return pump, lambda: not pump.neighbor(1, 2).helper.is_active


def restart_notice():
    pump = converged("line")
    pump.passes = lambda *_: False
    pump.nodes[1].prepare_restart(pump.now)
    return pump, lambda: pump.nodes[1].has_stopped


def restart(passes=lambda *_: False):
    pump = converged("line")
    pump.nodes[1].prepare_restart(pump.now)
    pump.run_for(1)
    pump.boot(1, pump.nodes[1].restart_state)
    pump.passes = passes
    return pump, lambda: not pump.nodes[1].ospf.restart.suppresses_origination


def grace_period():
    return restart(lambda a, b, packet: packet.body.TYPE == 1)


def shutdown():
    pump = converged("space")
    pump.nodes[1].shut_down(pump.now)
    return pump, lambda: pump.nodes[1].ospf.is_flushing


def wake_timeout():
    pump = pair("space")
    del pump.nodes[2]
    return pump, lambda: pump.neighbor(1, 2).link.status == "withdrawn"


def stalled_exchange():
    pump = pair("space")
    pump.passes = lambda a, b, packet: packet.body.TYPE == 1
    return pump, lambda: pump.neighbor(1, 2).link.status == "withdrawn"


def ticks(scenario, step_at=None, step_s=0.0):
    pump, is_over = scenario()
    for tick in range(80):
        pump.run_for(TICK_S)
        if is_over():
            return tick
        if tick == step_at:
            pump.step_clocks(step_s)
    return None


SCENARIOS = [
    election,
    min_ls_interval,
    inactivity,
    retransmission,
    flush,
    helper_mode,
    restart_notice,
    restart,
    grace_period,
    shutdown,
    wake_timeout,
    stalled_exchange,
]


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_an_interval_keeps_its_length_whenever_the_clock_steps(scenario):
    expected = ticks(scenario)
    assert expected >= 2
    for step_at in range(0, expected, max(1, expected // 5)):
        for step_s in (-2, -600, 600):
            assert ticks(scenario, step_at, step_s) == pytest.approx(expected, abs=1), (step_at, step_s)


def test_a_step_back_between_two_runs_does_not_lengthen_the_grace_period():
    pump = converged("line")
    pump.nodes[1].prepare_restart(pump.now)
    pump.run_for(1)
    saved = pump.nodes.pop(1).restart_state
    pump.step_clocks(-600)
    pump.boot(1, saved)
    pump.passes = lambda a, b, packet: packet.body.TYPE == 1
    pump.run_for(10.1)
    assert not pump.nodes[1].is_restarting
