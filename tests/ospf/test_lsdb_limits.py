"""The limits on what a router stores. The large cases run at full size, in a process with limited memory and time."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

import pytest

from spaceospf.orbit.trajectory import Site
from spaceospf.ospf import db_exchange
from spaceospf.ospf.space import space_routers
from spaceospf.ospf.state import lsdb
from spaceospf.ospf.wire import lsa, packets
from spaceospf.ospf.wire.lsa import MAX_AGE, Header, Lsa
from spaceospf.ospf.wire.lsa_area import MembershipLsa
from spaceospf.ospf.wire.lsa_space import Coordinates
from spaceospf.ospf.wire.packets import ALL_SPF_ROUTERS, DatabaseDescription, LinkStateUpdate, Packet
from tests.hosts import colony
from tests.ospf.pump import START, Pump, planned

UNKNOWN = lsa.U_BIT | lsa.AREA_SCOPE | 100


def pair(kind="colony"):
    configs = [colony(n, "eth0") if kind == "colony" else planned(n, {3 - n: [(0, 9999)]}) for n in (1, 2)]
    pump = Pump(configs, [(1, 2)])
    pump.run_until(10)
    return pump


def held(pump, number):
    return {key for key in pump.database(number) if key.type == UNKNOWN}


@pytest.mark.parametrize("kind", ["colony", "space"])
@pytest.mark.parametrize(
    ("limit", "value", "counter"),
    [
        ("MAX_LSAS", 50, "database_full"),
        ("MAX_BYTES", 6000, "database_full"),
        ("MAX_LSAS_PER_ROUTER", 50, "originator_full"),
        ("MAX_BYTES_PER_ROUTER", 6000, "originator_full"),
    ],
)
def test_excess_is_refused_once_and_fetched_when_it_fits(monkeypatch, kind, limit, value, counter):
    monkeypatch.setattr(lsdb, limit, value)
    pump = pair(kind)
    monkeypatch.setattr(pump.area(2).database.limits, "refuse", lambda *_: None)
    own, counters, states = pump.area(2).database.originator, pump.nodes[1].log.counters, pump.states(1, 2)
    for number in range(70):
        own.originate(UNKNOWN, number, bytes(100))
    pump.run_until(60)
    taken = held(pump, 1)
    assert 40 < len(taken) <= 50 and counters[f"dropped_{counter}"] == 70 - len(taken)
    assert sum("which is the limit" in line for line in pump.log) == 1
    assert pump.states(1, 2) == states and pump.nodes[1].routes
    assert pump.nodes[2].log.counters["lsas_retransmitted"] == pump.neighbor(2, 1).flooding.backlog == 0

    for key in sorted(taken)[:40]:
        own.originate(UNKNOWN, key.ls_id, None)
    pump.run_until(120)
    assert len(held(pump, 1)) == 30 and pump.database(1) == pump.database(2)
    assert pump.states(1, 2)[len(states) :] == ["ExStart", "Exchange", "Loading", "Full"]


def test_an_exchange_of_more_lsas_than_the_limits_allow_reaches_full(monkeypatch):
    monkeypatch.setattr(lsdb, "MAX_LSAS_PER_ROUTER", 50)
    monkeypatch.setattr(db_exchange, "MAX_REQUESTS", 60)
    pump = pair()
    for number in range(500):
        pump.area(2).database.originator.originate(UNKNOWN, number, bytes(4))
    pump.run_until(20)
    pump.boot(1)
    pump.run_until(90)
    assert pump.states(1, 2).count("Full") == 1 and pump.states(1, 2)[-1] == "Full"
    assert pump.nodes[1].log.counters["dropped_requests_full"] > 0 and 40 < len(held(pump, 1)) <= 50


def test_a_full_space_routers_list_removes_routers_that_have_gone(monkeypatch):
    monkeypatch.setattr(space_routers, "MAX_ROUTERS", 10)
    coordinates = Coordinates.of(Site(lat_deg=0.0, lon_deg=0.0), START)
    # The trajectories in SR-LSAs stay in the LSDB, which has its own limits. Those in AM-LSAs are copied.
    pump, body = pair("space"), MembershipLsa(START + 9999, "", coordinates, ()).encode()
    known = pump.nodes[1].ospf.space_routers

    def flood(routers, age):
        pump.forge(
            2,
            1,
            LinkStateUpdate(tuple(Lsa.build((lsa.AREA_MEMBERSHIP, 0, n), 1, body, age) for n in routers)),
        )

    flood(range(100, 120), 0)
    assert len(known.routers) == 10 and pump.nodes[1].log.counters["dropped_almanac_full"] == 11
    flood(range(100, 120), MAX_AGE)
    pump.run_until(30)
    flood([200], 0)
    assert set(known.routers) == {2, 200}


def fill(pump, routers, each, size):
    node = pump.nodes[1]
    for router in routers:
        for first in range(0, each, step := 60_000 // (20 + size)):
            numbers = range(first, min(first + step, each))
            pump.forge(
                2, 1, LinkStateUpdate(tuple(Lsa.build((UNKNOWN, n, router), 1, bytes(size)) for n in numbers))
            )
    return (
        len(held(pump, 1)),
        node.log.counters["dropped_originator_full"],
        node.log.counters["dropped_database_full"],
    )


def many_lsas():
    pump = pair()
    before = len(pump.database(1))
    assert fill(pump, [7], 101_000, 4) == (100_000, 1000, 0)
    assert fill(pump, [8, 9], 76_000, 4) == (250_000 - before, 1000, 2000 + before)


def large_lsas():
    assert fill(pair(), range(7, 12), 700, 49_980) == (2559, 3 * 60, 61 + 700)


def endless_description():
    pump = pair()
    node = pump.nodes[1]
    pump.forge(2, 1, DatabaseDescription(0x13, 1500, packets.INIT | packets.MORE | packets.MASTER, 0))
    for number in range(1, 111):
        headers = tuple(Header(0, UNKNOWN, n, 100 + number, 1, 1, 24) for n in range(3000))
        body = DatabaseDescription(0x13, 1500, packets.MORE | packets.MASTER, number, headers)
        node.receive(
            pump.now,
            "eth0",
            "fe80::2",
            ALL_SPF_ROUTERS,
            Packet(2, 0, body).encode("fe80::2", ALL_SPF_ROUTERS),
        )
    assert len(pump.neighbor(1, 2).exchange.requests) == 300_000
    assert node.log.counters["dropped_requests_full"] == 30_000


def limit_resources():
    resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30))
    resource.setrlimit(resource.RLIMIT_CPU, (60, 60))


@pytest.mark.parametrize("case", [many_lsas, large_lsas, endless_description])
def test_a_neighbor_cannot_exhaust_memory(monkeypatch, case):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), limit_resources) as child:
        child.submit(case).result()
