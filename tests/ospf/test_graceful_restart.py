"""Graceful restart (RFC 3623, RFC 5187), recovery from a crash, and the warning about clock offsets."""

import pytest

from tests.hosts import colony
from tests.ospf.pump import Pump, planned
from tests.ospf.test_dr_election import on_lan

LINES = {
    "lan": [on_lan(n, 1) for n in (1, 3, 2)],
    "space": [
        planned(n, {m: [(0, 9999)] for m in others}) for n, others in [(1, [2]), (2, [1, 3]), (3, [2])]
    ],
}


@pytest.mark.parametrize("kind", LINES)
@pytest.mark.parametrize("comes_back", [True, False])
def test_a_graceful_restart_changes_no_route_unless_the_router_does_not_return(kind, comes_back):
    configs = sorted(LINES[kind])
    pump = Pump(configs, [(1, 2), (2, 3)] + [(1, 3)] * (kind == "lan"))
    pump.run_until(30)
    routes = {n: dict(node.routes) for n, node in pump.nodes.items()}
    changes = [pump.nodes[n].log.counters["routes_changed"] for n in (1, 3)]
    pump.nodes[2].prepare_restart(pump.now)
    pump.run_until(33)
    saved = pump.nodes.pop(2).ospf.restart.saved
    pump.run_until(45)
    if comes_back:
        pump.boot(2, saved)
    pump.run_until(85)
    assert [pump.nodes[n].log.counters["routes_changed"] for n in (1, 3)] == changes
    pump.run_until(120)
    if comes_back:
        assert {n: node.routes for n, node in pump.nodes.items()} == routes
    else:
        assert "fd00::2/128" not in pump.nodes[1].routes


@pytest.mark.parametrize("kind", LINES)
def test_after_a_quick_crash_stale_lsas_are_replaced_and_no_route_stays_missing(kind):
    configs = sorted(LINES[kind])
    configs[1] = 'prefixes = ["fd02::/16"]\n' + configs[1]
    pump = Pump(configs, [(1, 2), (2, 3)] + [(1, 3)] * (kind == "lan"))
    pump.run_until(30)
    assert "fd02::/16" in pump.nodes[1].routes
    configs[1] = configs[1].replace("fd02", "fd22")
    pump.boot(2)
    pump.run_until(60)
    assert set(pump.nodes[1].routes) == {"fd22::/16", "fd00::2/128", "fd00::3/128"}
    assert pump.database(1) == pump.database(2) == pump.database(3)


def test_a_neighbor_whose_clock_is_off_by_more_than_the_guard_is_logged():
    pump = Pump(LINES["space"], [(1, 2), (2, 3)])
    pump.run_until(10)
    assert pump.nodes[1].log.counters["clock_warnings"] == 0
    first_hello = next(data for sender, _, data in pump.raw if sender == 2)
    pump.nodes[1].receive(pump.now, "eth0", "fe80::2", "ff02::5", first_hello)
    assert any("is 10 s behind ours" in entry.text for entry in pump.nodes[1].log_entries())


@pytest.mark.parametrize("gap_s", [0.1, 0.8, 1.4])
def test_a_restart_soon_after_another_is_helped_too(gap_s):
    """The new Grace-LSA must not follow the flush of the old within MinLSArrival (RFC 2328 13, step 5a)."""
    pump = Pump([colony(n, "eth0") for n in (1, 2)], [(1, 2)])
    pump.run_until(seconds := 20)

    def run_while(condition):
        nonlocal seconds
        while condition(pump.nodes[1]):
            pump.run_until(seconds := seconds + 0.05)

    for _ in range(2):
        pump.nodes[1].prepare_restart(pump.now)
        run_while(lambda node: not node.has_stopped)
        assert pump.neighbor(2, 1).helper.is_active
        pump.run_until(seconds := seconds + 1)
        pump.boot(1, pump.nodes[1].ospf.restart.saved)
        run_while(lambda node: node.ospf.restart.in_progress)
        pump.run_until(seconds := seconds + gap_s)
