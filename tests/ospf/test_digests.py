"""The database exchange between space neighbors, which compare digests of their LSDBs (docs/protocol/flooding.md)."""

import hashlib
import random
from functools import reduce
from operator import xor

import pytest

from spaceospf.model.cache import ResultCache
from spaceospf.ospf import db_exchange
from spaceospf.ospf.state.lsdb import LsdbEntry
from spaceospf.ospf.wire.lls import DescriptionLls
from spaceospf.ospf.wire.lsa import DO_NOT_AGE, SPACE_ROUTER, Lsa
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa
from spaceospf.ospf.wire.packets import DatabaseDescription, Hello, LinkStateUpdate
from tests.ospf.pump import START, Pump, planned
from tests.ospf.test_flooding import ALWAYS, OPAQUE

BODY = SpaceRouterLsa(START + 9999).encode()


def store(pump, number, routers, sequence=1):
    """Put LSAs in one LSDB without flooding them."""
    for router in routers:
        entry = LsdbEntry.of(Lsa.build((SPACE_ROUTER, 0, router), sequence, BODY, DO_NOT_AGE), pump.now)
        pump.area(number).database.store(entry.key, entry)


def pair(lsas):
    pump = Pump([planned(n, {3 - n: ALWAYS}) for n in (1, 2)], [(1, 2)])
    pump.run_until(5)
    for number in (1, 2):
        store(pump, number, range(100, 100 + lsas))
    return pump


def exchange(pump):
    pump.nodes[1].set_time(pump.now)
    pump.nodes[1].ospf.run(db_exchange.resynchronize(pump.neighbor(1, 2), "a test"))


def described(pump):
    return sum(len(each.headers) for each in pump.bodies(DatabaseDescription, 5))


def assert_synchronized(pump):
    assert pump.database(1) == pump.database(2)
    assert pump.states(1, 2)[-1] == pump.states(2, 1)[-1] == "Full"


def test_the_digest_is_the_exclusive_or_of_a_hash_of_each_header_without_its_age():
    pump = pair(10)
    originator = pump.area(1).database.originator
    for body in (b"first...", b"next", None):
        originator.originate(OPAQUE, 1, body)
        pump.run_for(1.5)
        live = [each.lsa for each in pump.area(2).database.entries.values() if not each.is_flushed]
        hashes = (hashlib.blake2b(each.encode()[2:20], digest_size=8).digest() for each in live)
        assert pump.area(2).database.digest == reduce(xor, map(int.from_bytes, hashes))


def test_equal_lsdbs_are_not_described():
    pump = pair(3000)
    exchange(pump)
    pump.run_until(5.1)
    assert_synchronized(pump)
    assert described(pump) == 0


@pytest.mark.parametrize("newer_at", [1, 2])
def test_only_the_buckets_that_differ_are_described(newer_at):
    pump = pair(3000)
    store(pump, newer_at, [500, 9000], sequence=2)
    exchange(pump)
    pump.run_until(5.2)
    assert_synchronized(pump)
    assert 0 < described(pump) < 60


@pytest.mark.parametrize("holder", [1, 2])
def test_thousands_of_lsas_are_fetched_in_a_few_round_trips(holder):
    pump = pair(0)
    store(pump, holder, range(100, 4600))
    exchange(pump)
    pump.run_for(16 * 2 * pump.delay_s)  # One packet of headers in each round trip would need 64.
    assert_synchronized(pump)


@pytest.mark.parametrize("seed", range(12))
def test_lsas_that_change_during_an_exchange_with_loss_are_not_missed(seed):
    pump, chance = pair(400), random.Random(seed)
    for number in (1, 2):
        store(pump, number, chance.sample(range(100, 900), chance.choice([0, 0, 2, 300])), 1 + number)
    pump.passes = lambda a, b, packet: isinstance(packet.body, Hello) or chance.random() > seed % 3 * 0.1
    exchange(pump)
    for step in range(10):
        pump.area(chance.choice([1, 2])).database.originator.originate(OPAQUE, step, b"data")
        pump.run_for(chance.uniform(0, 0.02))
    pump.run_until(120)
    assert_synchronized(pump)


def test_a_neighbor_that_ignores_the_digests_gets_a_standard_exchange(monkeypatch):
    pump = pair(300)
    monkeypatch.setattr(DescriptionLls, "decode", lambda _: DescriptionLls())
    exchange(pump)
    pump.run_until(6)
    assert_synchronized(pump)
    assert described(pump) == len(pump.database(1))
    assert not any(each.lls for each in pump.bodies(DatabaseDescription, 5) if each.headers)


def test_routers_with_one_cache_hold_one_entry_and_a_damaged_copy_is_still_refused():
    pump = pair(0)
    pump.nodes[1].ospf.cache = pump.nodes[2].ospf.cache = ResultCache()
    lsa = Lsa.build((SPACE_ROUTER, 0, 99), 1, BODY, DO_NOT_AGE)
    pump.forge(2, 1, LinkStateUpdate([lsa]))
    pump.forge(1, 2, LinkStateUpdate([lsa._replace(body=SpaceRouterLsa(START + 5000).encode())]))
    assert pump.nodes[2].log.counters["dropped_malformed_lsa"] == 1
    pump.forge(1, 2, LinkStateUpdate([lsa]))
    assert pump.area(1).database.entries[lsa.header.key] is pump.area(2).database.entries[lsa.header.key]


@pytest.mark.parametrize("silent", [None, 2, 5])
def test_a_router_that_starts_with_many_neighbors_fetches_each_lsa_about_once(silent):
    others = range(2, 10)
    configs = [planned(1, dict.fromkeys(others, ALWAYS)), *(planned(n, {1: ALWAYS}) for n in others)]
    pump = Pump(configs, [(1, n) for n in others])
    for number in others:
        store(pump, number, random.Random(number).sample(range(100, 2100), 2000))
    pump.passes = lambda a, b, packet: not (a == silent and isinstance(packet.body, LinkStateUpdate))
    pump.run_until(1)
    assert set(range(100, 2100)) <= {key.adv_router for key in pump.database(1)}
    sent = sum(len(update.encoded) for n in others for update in pump.bodies(LinkStateUpdate, sender=n))
    assert sent < 2000 * (1.1 if silent is None else 3)
