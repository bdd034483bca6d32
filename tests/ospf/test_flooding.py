"""Database exchange, origination and flooding (RFC 2328 10, 12, 13 and 14), on three routers in a row."""

import random

import pytest

from spaceospf.ospf.fsm import NeighborEvent, NeighborState
from spaceospf.ospf.wire import lsa
from spaceospf.ospf.wire.lsa import INITIAL_SEQUENCE, MAX_SEQUENCE, Lsa
from spaceospf.ospf.wire.lsa_space import SpaceLinkLsa
from spaceospf.ospf.wire.packets import (
    ALL_SPF_ROUTERS,
    MASTER,
    DatabaseDescription,
    Hello,
    LinkStateAck,
    LinkStateRequest,
    LinkStateUpdate,
)
from tests.hosts import colony
from tests.ospf.pump import Pump, planned

ALWAYS = [(0, 10**6)]
OPAQUE = lsa.U_BIT | lsa.AREA_SCOPE | 4000


def row(kind="colony"):
    if kind == "space":
        configs = [planned(1, {2: ALWAYS}), planned(2, {1: ALWAYS, 3: ALWAYS}), planned(3, {2: ALWAYS})]
    else:
        configs = [colony(number, "eth0") + 'network = "point-to-multipoint"' for number in (1, 2, 3)]
    return Pump(configs, [(1, 2), (2, 3)])


@pytest.fixture
def pump():
    pump = row()
    pump.run_until(20)
    return pump


def assert_synchronized(pump):
    assert pump.database(1) == pump.database(2) == pump.database(3)
    assert (
        pump.nodes[1].routes["fd00::3/128"].address
        == pump.nodes[3].routes["fd00::1/128"].address
        == "fe80::2"
    )


@pytest.mark.parametrize("kind", ["colony", "space"])
@pytest.mark.parametrize("seed", range(8))
def test_a_database_of_many_packets_is_exchanged_through_loss(kind, seed):
    pump, chance = row(kind), random.Random(seed)
    for number in (1, 3):
        for index in range(300):
            pump.area(number).database.originator.originate(OPAQUE, index, bytes(40))
    pump.passes = lambda a, b, packet: isinstance(packet.body, Hello) or chance.random() > 0.3
    pump.run_until(400)
    assert_synchronized(pump)
    assert len(pump.database(2)) > 600
    assert not any(
        neighbor.flooding.backlog for node in pump.nodes.values() for neighbor in node.ospf.neighbors()
    )


def test_an_lsa_is_sent_again_each_interval_until_it_is_acknowledged(pump):
    pump.passes = lambda a, b, packet: not (b == 1 and isinstance(packet.body, LinkStateAck))
    pump.forge(2, 1, LinkStateAck(()))
    pump.area(1).database.originator.originate(OPAQUE, 1, b"data")
    pump.run_until(32)
    pump.passes = lambda *_: True
    pump.run_until(60)
    times = [
        time
        for time, packet in pump.sent
        if time >= 20 and packet.router_id == 1 and isinstance(packet.body, LinkStateUpdate)
    ]
    assert times == pytest.approx([20, 25, 30, 35], abs=0.05)


def test_an_older_instance_is_answered_with_the_newer(pump):
    held = pump.area(2).database.entries[lsa.ROUTER, 0, 3].lsa
    pump.forge(1, 2, LinkStateUpdate((Lsa.build(held.header.key, held.header.sequence - 1, b"\0" * 4),)))
    pump.run_until(21)
    assert [[item.header[1:] for item in u.lsas] for u in pump.bodies(LinkStateUpdate, since=20)] == [
        [held.header[1:]]
    ]


@pytest.mark.parametrize(("kind", "spreads"), [(OPAQUE, True), (OPAQUE & ~lsa.U_BIT, False)])
def test_an_unknown_lsa_enters_the_area_only_with_the_u_bit(pump, kind, spreads):
    pump.forge(1, 2, LinkStateUpdate((Lsa.build((kind, 1, 99), 1, b"what"),)))
    pump.run_until(22)
    assert ((kind, 1, 99) in pump.database(3)) == spreads


@pytest.mark.parametrize("kind", ["colony", "space"])
def test_after_a_restart_a_router_supersedes_its_old_lsas_and_flushes_those_it_no_longer_wants(kind):
    pump = row(kind)
    pump.area(1).database.originator.originate(OPAQUE, 1, b"once")
    pump.run_until(20)
    before = pump.database(3)
    pump.boot(1)
    pump.run_until(60)
    assert_synchronized(pump)
    assert (OPAQUE, 1, 1) in before and (OPAQUE, 1, 1) not in pump.database(3)
    assert all(sequence >= before[key] for key, sequence in pump.database(3).items())


@pytest.mark.parametrize(
    ("kind", "key"), [("colony", (lsa.ROUTER, 0, 1)), ("space", (lsa.SPACE_ROUTER, 2, 1))]
)
def test_the_sequence_wraps_after_a_flush(kind, key):
    pump = row(kind)
    pump.run_until(20)
    pump.forge(
        3, 2, LinkStateUpdate((Lsa.build(key, MAX_SEQUENCE, pump.area(2).database.entries[key].lsa.body),))
    )
    pump.run_until(60)
    sent = [
        item.header
        for update in pump.bodies(LinkStateUpdate, 20, sender=1)
        for item in update.lsas
        if item.header.key == key
    ]
    assert [(header.sequence, header.is_max_age) for header in (sent[0], sent[-1])] == [
        (MAX_SEQUENCE, True),
        (INITIAL_SEQUENCE, False),
    ]
    assert pump.database(3)[key] == INITIAL_SEQUENCE
    assert_synchronized(pump)


def test_live_lsas_are_refreshed_and_a_dead_routers_reach_max_age(pump):
    del pump.nodes[3]
    pump.run_until(3500)
    assert (lsa.ROUTER, 0, 3) in pump.database(1)
    assert list(pump.nodes[1].routes) == ["fd00::2/128"]
    pump.run_until(3700)
    assert {origin for _, _, origin in pump.database(1)} == {1, 2}
    assert pump.database(2)[lsa.INTRA_AREA_PREFIX, 0, 1] == INITIAL_SEQUENCE + 2


@pytest.mark.parametrize(
    ("body", "event"),
    [
        (LinkStateRequest(((lsa.ROUTER, 0, 99),)), NeighborEvent.BAD_LS_REQ),
        (DatabaseDescription(0x13, 1500, MASTER, 12345), NeighborEvent.SEQ_NUMBER_MISMATCH),
    ],
)
def test_an_error_in_the_exchange_starts_it_again(pump, body, event):
    pump.forge(2, 1, body)
    assert pump.neighbor(1, 2).history[-1][1:3] == (NeighborState.EXSTART, event)
    pump.run_until(60)
    assert_synchronized(pump)


def test_a_link_that_works_in_one_direction_is_not_used(pump):
    pump.passes = lambda a, b, _: (a, b) != (1, 2)
    pump.run_until(40)
    assert (pump.neighbor(1, 2).state, pump.neighbor(2, 1).state) == (NeighborState.INIT, NeighborState.DOWN)
    assert pump.nodes[1].routes == {} and "fd00::1/128" not in pump.nodes[3].routes


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (
            colony(2, "eth0").replace("dead_interval = 4", "dead_interval = 5"),
            "intervals are 1 and 5, and ours 1 and 4",
        ),
        (colony(2, "eth0") + 'area = "0.0.0.9"', "it is in area 0.0.0.9"),
        (planned(2, {1: ALWAYS}).replace('"space"', '"space"\narea = 0'), "it is from a space interface"),
        (colony(1, "eth0"), "its router ID is ours"),
    ],
)
def test_a_mismatched_neighbor_is_refused_and_the_log_says_why(other, message):
    pump = Pump([colony(1, "eth0"), other], [(1, 2)])
    pump.run_until(10)
    assert list(pump.nodes[1].ospf.neighbors()) == []
    assert sum(message in line for line in pump.log) in (1, 2)


def test_a_neighbor_that_treats_the_link_as_broadcast_is_logged_with_a_hint():
    pump = Pump([colony(1, "eth0")], [])
    pump.forge(2, 1, Hello(1, 0x13, 1, 4, (1,), designated=2))
    pump.run_until(1)
    assert pump.nodes[1].log.counters["network_mismatches"] == 1
    assert any('set `network = "broadcast"`' in line for line in pump.log)


def test_many_prefixes_are_spread_over_lsas_that_fit_the_mtu():
    prefixes = [f"fd00:{number:x}::/64" for number in range(1, 300)]
    pump = Pump([colony(1, "eth0", extra=f"prefixes = {prefixes}"), colony(2, "eth0")], [(1, 2)])
    pump.run_until(20)
    assert set(pump.nodes[2].routes) == {"fd00::1/128", *prefixes}


def test_a_larger_mtu_holds_the_neighbor_in_exstart():
    pump = Pump([colony(1, "eth0"), colony(2, "eth0")], [(1, 2)])
    pump.nodes[1].interface_up(pump.now, "eth0", "fe80::1", 1400)
    pump.run_until(20)
    assert pump.neighbor(1, 2).state is NeighborState.EXSTART
    assert any("its MTU is 1500 and ours 1400" in line for line in pump.log)


def test_an_lsa_with_a_valid_checksum_and_a_malformed_body_is_counted_and_not_flooded(pump):
    pump.forge(
        1,
        2,
        LinkStateUpdate(
            (Lsa.build((lsa.ROUTER, 0, 99), 1, bytes(9)), Lsa.build((OPAQUE, 0, 99), 1, b"good"))
        ),
    )
    pump.run_until(22)
    assert [key for key in pump.database(3) if key.adv_router == 99] == [(OPAQUE, 0, 99)]
    assert pump.nodes[2].log.counters["dropped_malformed_lsa"] == 1


def test_truncated_and_corrupted_packets_are_counted_and_change_nothing(pump):
    before, tried = pump.database(2), 0
    for packet in {type(p.body): p for _, p in pump.sent if p.router_id == 1}.values():
        data = packet.encode("fe80::1", ALL_SPF_ROUTERS)
        for index in range(len(data)):
            for bad in (data[:index], data[:index] + bytes([data[index] ^ 0x10]) + data[index + 1 :]):
                pump.nodes[2].receive(pump.now, "eth0", "fe80::1", ALL_SPF_ROUTERS, bad)
                tried += 1
    pump.run_until(30)
    assert pump.nodes[2].log.counters["dropped_malformed"] == tried > 400
    assert pump.database(2) == before


def test_a_slave_restarts_an_exchange_that_a_delayed_duplicate_began(pump):
    initial = pump.bodies(DatabaseDescription, sender=2)[0]
    pump.passes = lambda sender, receiver, packet: not isinstance(packet.body, DatabaseDescription)
    pump.forge(2, 1, initial)
    pump.run_until(21)
    assert (pump.neighbor(1, 2).state, pump.neighbor(2, 1).state) == (
        NeighborState.EXCHANGE,
        NeighborState.FULL,
    )
    pump.passes = lambda sender, receiver, packet: True
    pump.run_until(90)
    assert pump.neighbor(1, 2).state is NeighborState.FULL
    assert_synchronized(pump)


@pytest.mark.parametrize("was_held", [True, False])
def test_a_copy_that_arrives_after_its_flush_does_not_stay_at_the_end_of_a_line(was_held):
    pump = row("space")
    pump.run_until(20)
    key = lsa.LsaKey(lsa.SPACE_ROUTER, 9, 1)
    body = SpaceLinkLsa(pump.nodes[1].now + 3600, withdrawn=True).encode()
    pump.area(1).database.originator.originate(key.type, key.ls_id, body)
    pump.passes = lambda a, b, packet: was_held or b != 3 or not isinstance(packet.body, LinkStateUpdate)
    pump.run_for(0.5)
    late = pump.area(2).database.entries[key].lsa
    assert (key in pump.database(3)) == was_held
    pump.passes = lambda *_: True
    pump.area(1).database.originator.originate(key.type, key.ls_id, None)
    pump.run_for(5)
    assert not any(key in pump.area(number).database.entries for number in pump.nodes)

    pump.forge(2, 3, LinkStateUpdate((late,)))
    pump.run_for(10)
    assert_synchronized(pump)
    assert key not in pump.database(3)
    assert not pump.bodies(LinkStateUpdate, since=30)
