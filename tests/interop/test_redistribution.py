"""Redistribution to and from BIRD and FRR, over OSPFv3 and through the kernel."""

import re

import pytest

from tests.daemon.test_redistribution import Pair, edit
from tests.interop.routers import Bird, Frr, Link, Ours, agree, hosts
from tests.support import program, wait_for

UNTAGGED = """
    protocol kernel { learn; ipv4 { import where krt_source = 89; export all; }; }
    protocol ospf v2 { ipv4 { export where source = RTS_INHERIT; }; area 0 { interface "lan"; }; }
"""


def start_bird(bench, host, number, protocols):
    """Start BIRD with any configuration, and with short timers."""
    bird = Bird(bench, host, number, [])
    protocols = protocols.replace('"lan";', '"lan" { hello 1; dead 4; wait 2; retransmit 2; };')
    (bird.folder / "conf").write_text(f"router id 0.0.0.{number}; protocol device {{ }} {protocols}")
    bird.spawn(program("bird"), "-f", "-c", bird.folder / "conf", "-s", bird.folder / "socket")
    return bird


def test_bird_and_frr_learn_our_kernel_routes_with_their_metric_and_we_learn_theirs(bench):
    host = hosts(bench, 3)
    host[1].join(host[2], "eth0")
    host[1].join(host[3], "eth1")
    host[1].join(bench.host(), "lan")
    host[1].ip("address add fd01::1/64 dev lan nodad")
    host[1].ip("route add fd01:1::/48 via fd01::2")
    host[1].ip("route add blackhole 10.1.0.0/16")
    table = "[redistribute]\nconnected = true\nstatic = true\nmetric = 55"
    ours = Ours(bench, host[1], 1, [Link(), Link("eth1")]).start(table)
    bird = Bird(bench, host[2], 2, [Link()], ["fd02::/16"]).start()
    frr = Frr(bench, host[3], 3, [Link()], ["fd03::/16"]).start()
    wait_for(lambda: all({"fd01::/64", "fd01:1::/48"} <= set(r.routes()) for r in (bird, frr)), "our routes")
    agree([bird, ours, frr], ["fd02::/16", "fd03::/16"])
    assert host[2].pings("fd01::1") and host[3].pings("fd01::1")
    assert "E2 (150/10/55)" in bird.ask("show route fd01:1::/48")
    costs = {row["prefix"]: (row["cost"], row["type_2_cost"]) for row in ours.daemon.show("routes")}
    assert (costs["fd00::2/128"], costs["fd02::/16"]) == ((20, None), (10, 10_000))  # BIRD adds 10.
    own = [row for row in ours.daemon.show("database") if row["router_id"] == "0.0.0.1"]
    assert sum(row["type"] == "AS-External" for row in own) == 2

    edit(ours.daemon, "metric = 55", "metric = 5\nmetric_type = 1")
    host[1].ip("route add default via fd01::2")
    host[1].ip("route del fd01:1::/48")
    for router in (bird, frr):
        wait_for(lambda r=router: "default" in r.routes() and "fd01:1::/48" not in r.routes(), "the change")
    assert "E1 (150/15)" in bird.ask("show route ::/0")
    assert re.search(r"E1 +::/0", frr.ask("show ipv6 ospf6 route"))


@pytest.mark.parametrize("kind", [Bird, Frr])
def test_a_stock_daemon_on_our_host_exchanges_routes_with_space_through_the_kernel(bench, kind):
    pair = Pair(bench, f"[redistribute]\nprotocol.{kind.PROTOCOL} = true", "[redistribute]\nstatic = true")
    pair.far.ip("route add blackhole fd02::/16")
    if kind is Bird:
        protocols = UNTAGGED.replace("ipv4", "ipv6").replace("v2", "v3")
        start_bird(bench, pair.near, 1, protocols.replace('"lan";', '"lan" { type ptp; hello 1; dead 4; };'))
    else:
        Frr(bench, pair.near, 1, [Link("lan")]).start()
    site = Bird(bench, pair.lan, 4, [Link()], ["fd04::/16"]).start()
    wait_for(lambda: "fd02::/16" in site.routes(), "the route from space at the site")
    wait_for(lambda: "fd04::/16" in pair.far.routes(), "the site's route in space")
    site.ask("disable static1")
    pair.far.ip("route del fd02::/16")
    wait_for(lambda: "fd02::/16" not in site.routes() and "fd04::/16" not in pair.far.routes(), "both to go")
