"""Broadcast networks and restarts, in virtual time."""

import random
from itertools import combinations

import pytest

from spaceospf.ospf.wire import lsa
from spaceospf.ospf.wire.fields import PrefixEntry
from spaceospf.ospf.wire.lsa import INITIAL_SEQUENCE, Lsa
from spaceospf.ospf.wire.lsa_ospfv3 import IntraAreaPrefixLsa, LinkLsa
from spaceospf.ospf.wire.packets import LinkStateAck, LinkStateUpdate
from tests.hosts import colony
from tests.ospf.pump import START, Pump, planned


def on_lan(number, priority):
    return colony(number, "eth0") + f'network = "broadcast"\npriority = {priority}\n'


def assert_settled(pump):
    elections = {n: node.ospf.interfaces[0].election for n, node in pump.nodes.items()}
    (roles,) = {election.vote[1:] for election in elections.values()}
    assert roles[0] in pump.nodes and roles[0] != roles[1]
    for a, b in combinations(pump.nodes, 2):
        assert pump.states(a, b)[-1] == ("Full" if {a, b} & set(roles) else "2-Way")
        assert pump.database(a) == pump.database(b)
        assert pump.nodes[a].routes[f"fd00::{b}/128"].address == f"fe80::{b}"
    assert not any(n.flooding.backlog for node in pump.nodes.values() for n in node.ospf.neighbors())
    return roles


@pytest.mark.parametrize("seed", range(6))
def test_a_lossy_lan_settles_after_a_merge_and_after_its_designated_router_dies(seed):
    dice = random.Random(seed)
    priorities = [1, 1, *(dice.choice([0, 1, 5]) for _ in range(3))]
    pump = Pump(
        [on_lan(n, priority) for n, priority in enumerate(priorities, 1)], list(combinations(range(1, 6), 2))
    )
    for until, passes in [
        (30, lambda a, b, _: a % 2 == b % 2),
        (60, lambda *_: dice.random() > 0.25),
        (100, lambda *_: True),
    ]:
        pump.passes = passes
        pump.run_until(until)
    designated, backup = assert_settled(pump)
    del pump.nodes[designated]
    pump.run_until(140)
    assert assert_settled(pump)[0] == backup
    assert not any(f"fd00::{designated}/128" in node.routes for node in pump.nodes.values())
    pump.boot(designated)
    pump.run_until(180)
    assert assert_settled(pump)[0] == backup


def lan(*priorities):
    """The highest priority is the designated router's, and the next its backup's."""
    numbers = range(1, len(priorities) + 1)
    pump = Pump(list(map(on_lan, numbers, priorities)), list(combinations(numbers, 2)))
    pump.run_until(30)
    return pump


def test_the_designated_router_joins_the_options_of_a_prefix_that_several_name():
    """RFC 5340 4.4.3.9."""
    pump = lan(9, 1, 0)
    pump.passes = lambda *_: False  # Or they would outbid what is said in their names.
    for number, options in [(2, 0x08), (3, 0x10)]:
        body = LinkLsa(0x13, f"fe80::{number}", (PrefixEntry("fd05::/64", options),))
        pump.forge(number, 1, LinkStateUpdate((Lsa.build((lsa.LINK, 1, number), 1, body.encode()),)))
    pump.run_until(31)
    found = pump.area(1).database.contents(IntraAreaPrefixLsa)
    assert [body.prefixes for _, body in found if body.referenced[0] == lsa.NETWORK] == [
        (PrefixEntry("fd05::/64", 0x18, 0),)
    ]


def test_an_instance_that_is_replaced_while_it_waits_is_not_multicast_and_the_new_one_is_acknowledged():
    """RFC 2328 13.2, and the second row of table 19."""
    pump, key = lan(9, 1, 0), (lsa.U_BIT | lsa.AREA_SCOPE | 100, 0, 99)
    older, newer = (Lsa.build(key, INITIAL_SEQUENCE + n, b"news") for n in (0, 1))
    pump.area(3).database.add_own(older)
    pump.forge(1, 3, LinkStateUpdate((newer,)))
    pump.run_until(30.5)
    assert pump.bodies(LinkStateUpdate, since=30, sender=3) == []
    assert pump.bodies(LinkStateAck, since=30, sender=3) == [LinkStateAck((newer.header,))]


def test_a_restarting_backup_that_hears_the_designated_router_last_does_not_take_its_place():
    """RFC 2328 9.4: a designated router keeps its office when one that outranks it comes."""
    pump = Pump([on_lan(1, 1), on_lan(2, 0), on_lan(3, 1)], [(1, 2), (2, 3), (1, 3)])
    del pump.nodes[3]
    pump.run_until(10)
    pump.boot(3)
    pump.run_until(30)
    assert assert_settled(pump) == (1, 3)
    pump.nodes[3].prepare_restart(pump.now)
    pump.run_until(33)
    pump.boot(3, pump.nodes[3].ospf.restart.left)
    pump.passes = lambda sender, receiver, _: (sender, receiver) != (1, 3) or pump.now > START + 35
    pump.run_until(70)
    assert assert_settled(pump) == (1, 3)


LINES = {
    "lan": [on_lan(n, 1) for n in (1, 3, 2)],
    "space": [
        planned(n, {m: [(0, 9999)] for m in others}) for n, others in [(1, [2]), (2, [1, 3]), (3, [2])]
    ],
}


@pytest.mark.parametrize("kind", LINES)
@pytest.mark.parametrize("comes_back", [True, False])
def test_a_graceful_restart_changes_no_ones_routes_unless_the_router_stays_away(kind, comes_back):
    configs = sorted(LINES[kind])
    pump = Pump(configs, [(1, 2), (2, 3)] + [(1, 3)] * (kind == "lan"))
    pump.run_until(30)
    routes = {n: dict(node.routes) for n, node in pump.nodes.items()}
    changes = [pump.nodes[n].log.counters["routes_changed"] for n in (1, 3)]
    pump.nodes[2].prepare_restart(pump.now)
    pump.run_until(33)
    handover = pump.nodes.pop(2).ospf.restart.left
    pump.run_until(45)
    if comes_back:
        pump.boot(2, handover)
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


def test_a_neighbor_whose_clock_is_off_by_more_than_the_guard_is_named():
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
        assert pump.neighbor(2, 1).grace.is_helped
        pump.run_until(seconds := seconds + 1)
        pump.boot(1, pump.nodes[1].ospf.restart.left)
        run_while(lambda node: node.ospf.restart.is_under_way)
        pump.run_until(seconds := seconds + gap_s)
