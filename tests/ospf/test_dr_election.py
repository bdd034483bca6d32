"""DR election and flooding on broadcast networks (RFC 2328 9.4, 13.3)."""

import random
from itertools import combinations

import pytest

from spaceospf.ospf import flooding
from spaceospf.ospf.state.lsdb import LsdbEntry
from spaceospf.ospf.wire import lsa
from spaceospf.ospf.wire.fields import PrefixEntry
from spaceospf.ospf.wire.lsa import INITIAL_SEQUENCE, Lsa
from spaceospf.ospf.wire.lsa_ospfv3 import IntraAreaPrefixLsa, LinkLsa
from spaceospf.ospf.wire.packets import LinkStateAck, LinkStateUpdate
from tests.hosts import colony
from tests.ospf.pump import START, Pump


def on_lan(number, priority):
    return colony(number, "eth0") + f'network = "broadcast"\npriority = {priority}\n'


def assert_settled(pump):
    elections = {n: node.ospf.interfaces[0].election for n, node in pump.nodes.items()}
    (roles,) = {election.declaration.elected for election in elections.values()}
    assert roles[0] in pump.nodes and roles[0] != roles[1]
    for a, b in combinations(pump.nodes, 2):
        assert pump.states(a, b)[-1] == ("Full" if {a, b} & set(roles) else "2-Way")
        assert pump.database(a) == pump.database(b)
        assert pump.nodes[a].routes[f"fd00::{b}/128"].address == f"fe80::{b}"
    assert not any(n.flooding.backlog for node in pump.nodes.values() for n in node.ospf.neighbors())
    return roles


@pytest.mark.parametrize("seed", range(6))
def test_a_lossy_lan_settles_after_a_merge_and_after_its_designated_router_dies(seed):
    chance = random.Random(seed)
    priorities = [1, 1, *(chance.choice([0, 1, 5]) for _ in range(3))]
    pump = Pump(
        [on_lan(n, priority) for n, priority in enumerate(priorities, 1)], list(combinations(range(1, 6), 2))
    )
    for until, passes in [
        (30, lambda a, b, _: a % 2 == b % 2),
        (60, lambda *_: chance.random() > 0.25),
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


def test_the_designated_router_combines_the_options_of_a_prefix_that_several_routers_advertise():
    """RFC 5340 4.4.3.9."""
    pump = lan(9, 1, 0)
    pump.passes = lambda *_: False  # Otherwise the routers would supersede the forged LSAs.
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
    older, newer = (Lsa.build(key, INITIAL_SEQUENCE + n, b"data") for n in (0, 1))
    ospf = pump.nodes[3].ospf
    ospf.run(flooding.install(ospf, pump.area(3).database, LsdbEntry.of(older, ospf.timers.now)))
    pump.forge(1, 3, LinkStateUpdate((newer,)))
    pump.run_until(30.5)
    assert pump.bodies(LinkStateUpdate, since=30, sender=3) == []
    assert pump.bodies(LinkStateAck, since=30, sender=3) == [LinkStateAck((newer.header,))]


def test_a_restarting_backup_that_receives_the_drs_hello_last_does_not_take_its_place():
    """RFC 2328 9.4: a designated router keeps its role when a router with a higher priority or ID appears."""
    pump = Pump([on_lan(1, 1), on_lan(2, 0), on_lan(3, 1)], [(1, 2), (2, 3), (1, 3)])
    del pump.nodes[3]
    pump.run_until(10)
    pump.boot(3)
    pump.run_until(30)
    assert assert_settled(pump) == (1, 3)
    pump.nodes[3].prepare_restart(pump.now)
    pump.run_until(33)
    pump.boot(3, pump.nodes[3].ospf.restart.saved)
    pump.passes = lambda sender, receiver, _: (sender, receiver) != (1, 3) or pump.now > START + 35
    pump.run_until(70)
    assert assert_settled(pump) == (1, 3)
