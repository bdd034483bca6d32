"""Stub areas and `mtu_ignore`, against BIRD and FRR."""

import re

import pytest

from tests.interop.routers import Bird, Frr, Link, Ours, agree, hosts
from tests.support import wait_for

EXTERNAL = "fd09::/16"


def lsa_types(router):
    return {row["type"] for row in router.daemon.show("database")}


@pytest.mark.parametrize("summaries", [True, False], ids=["summaries", "no-summaries"])
def test_our_abr_gives_bird_and_frr_a_default_route_in_place_of_external_routes(bench, summaries):
    host = hosts(bench, 4)
    for number in (2, 3, 4):
        host[1].join(host[number], f"eth{number}")
    host[4].ip("address add fd09::1/128 dev lo")
    stubs = [Link(f"eth{number}", area=1, stub=True, summaries=summaries) for number in (2, 3)]
    ours = Ours(bench, host[1], 1, [*stubs, Link("eth4")]).start()
    bird, frr = (
        kind(bench, host[n], n, [Link(area=1, stub=True)]).start() for n, kind in ((2, Bird), (3, Frr))
    )
    Bird(bench, host[4], 4, [Link()], [EXTERNAL]).start()

    wait_for(lambda: EXTERNAL in ours.routes(), "the external route at the ABR")
    for router, other in ((bird, "fd00::3"), (frr, "fd00::2")):
        wait_for(lambda r=router: "default" in r.routes() and r.host.pings("fd09::1"), "the default route")
        wanted = {"default", "fd00::1", other} | ({"fd00::4"} if summaries else set())
        own = {f"fd00::{router.number}"}
        wait_for(lambda r=router, w=wanted, o=own: set(r.routes()) - o == w, f"only {wanted}")
    assert "IA (150/17)" in bird.ask("show route ::/0")
    assert not re.search(r"(?m)^ *(4005|2004) ", bird.ask("show ospf lsadb"))
    assert not re.search(r"(?m)^(ASE|IAR) ", frr.ask("show ipv6 ospf6 database"))
    assert ours.full() == {2, 3, 4}


@pytest.mark.parametrize("kind", [Bird, Frr])
def test_in_a_stub_area_we_reach_external_routes_by_the_abrs_default_route(bench, kind):
    host = hosts(bench, 3)
    host[2].join(host[1], "eth1")
    host[2].join(host[3])
    host[3].ip("route add blackhole fd09::/16")
    host[3].ip("address add fd09::1/128 dev lo")
    ours = Ours(bench, host[1], 1, [Link(area=1, stub=True)]).start()
    kind(bench, host[2], 2, [Link(), Link("eth1", area=1, stub=True)]).start()
    Bird(bench, host[3], 3, [Link()], [EXTERNAL]).start()

    wait_for(lambda: {"default", "fd00::3"} <= set(ours.routes()), "the default route and a summary")
    wait_for(lambda: host[1].pings("fd09::1"), "a ping to the external prefix")
    assert EXTERNAL not in ours.routes()
    assert lsa_types(ours).isdisjoint({"AS-External", "Inter-Area-Router"})
    default = ours.daemon.show("routes")[0]
    assert (default["prefix"], default["type"]) == ("::/0", "inter-area")
    assert kind is Frr or default["cost"] == 17  # FRR 8 has no setting for the default cost.


def test_no_adjacency_forms_with_a_router_that_does_not_take_the_area_for_a_stub(bench):
    host = hosts(bench, 2)
    host[1].join(host[2])
    ours = Ours(bench, host[1], 1, [Link(area=1, stub=True)]).start()
    Bird(bench, host[2], 2, [Link(area=1)]).start()
    wait_for(lambda: "we are in a stub area, and it is not" in ours.daemon.log, "the warning")
    assert ours.daemon.show("neighbors") == []


def test_mtu_ignore_allows_adjacencies_with_routers_whose_mtu_is_larger(bench):
    host = hosts(bench, 3)
    for number in (2, 3):
        host[1].join(host[number], f"eth{number}")
        host[1].ip(f"link set eth{number} mtu 1400")
    ours = Ours(bench, host[1], 1, [Link("eth2"), Link("eth3")]).start()
    others = [
        Bird(bench, host[2], 2, [Link(priority=5)]).start(),
        Frr(bench, host[3], 3, [Link(priority=9)]).start(),
    ]
    wait_for(lambda: ours.daemon.counter("dropped_mtu_mismatch") >= 2, "the mismatch")
    assert ours.full() == set()

    config = ours.daemon.config
    config.write_text(config.read_text().replace("[[interface]]", "[[interface]]\nmtu_ignore = true"))
    ours.restart()
    agree([ours, *others])
    rows = sorted(ours.daemon.show("neighbors"), key=lambda row: row["router_id"])
    assert [row["priority"] for row in rows] == [5, 9]
    assert all(0 < row["dead_in"] <= 4 for row in rows)
