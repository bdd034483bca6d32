"""Redistribution to and from BIRD and FRR, over OSPFv3 and through the kernel."""

import re
import time

import pytest

from tests.daemon.test_redistribution import Pair, edit, prefixes, space
from tests.interop.routers import Bird, Frr, Link, Ours, agree, hosts, lan
from tests.support import program, wait_for
from tests.test_docs import blocks

REMOTE, SITE = "10.3.0.0/16", "10.4.0.0/16"
UNTAGGED = """
    protocol kernel { learn; ipv4 { import where krt_source = 89; export all; }; }
    protocol ospf v2 { ipv4 { export where source = RTS_INHERIT; }; area 0 { interface "lan"; }; }
"""
SITE_ROUTER = f"""
    protocol static site {{ ipv4; route {SITE} blackhole; }}
    protocol kernel {{ ipv4 {{ export all; }}; }}
    protocol ospf v2 {{ ipv4 {{ export where source = RTS_STATIC; }}; area 0 {{ interface "lan"; }}; }}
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


@pytest.mark.parametrize(
    "tagged", [pytest.param(False, marks=pytest.mark.long), True], ids=["untagged", "tagged"]
)
def test_two_gateways_with_mutual_redistribution_form_no_loop_when_a_prefix_is_withdrawn(bench, tagged):
    """Routers 1 and 2 join the site of router 4 to the space router 3, which loses a tie by its ID."""
    host, hold_s = hosts(bench, 4), 0 if tagged else 10
    lan(bench, {number: host[number] for number in (1, 2, 4)})
    for number in (1, 2, 4):
        for words in (
            "link set eth0 down",
            "link set eth0 name lan up",
            f"address add 10.0.0.{number}/24 dev lan",
        ):
            host[number].ip(words)
    site = start_bird(bench, host[4], 4, SITE_ROUTER)
    for number in (1, 2):
        host[number].join(host[3], "sky", f"sky{number}")
        start_bird(bench, host[number], number, blocks("redistribution", "text")[0] if tagged else UNTAGGED)
        table = f'[redistribute]\nprotocol.bird = ["10.0.0.0/8 le 16"]\nhold = {hold_s}'
        bench.daemon(f"r{number}", space(number, {"sky": 3}, table), host[number])
    far = bench.daemon("r3", space(3, {"sky1": 1, "sky2": 2}, "[redistribute]\nstatic = true"), host[3])
    host[3].ip(f"route add blackhole {REMOTE}")

    def holders(prefix):
        return {number for number, each in host.items() if each.ip(f"route show {prefix}")}

    def advertisers(prefix):
        return {row["router_id"] for row in far.show("database") if prefix in row["summary"]}

    def is_stable(condition, seconds):
        return all(time.sleep(0.5) or condition() for _ in range(round(2 * seconds)))

    wait_for(lambda: is_stable(lambda: holders(REMOTE) == holders(SITE) == set(host), 4), "all routes", 90)
    assert advertisers(REMOTE) == {"0.0.0.3"} and SITE in prefixes(host[3])
    assert not tagged or advertisers(SITE) == {"0.0.0.1", "0.0.0.2"}

    site.ask("disable site")
    host[3].ip(f"route del {REMOTE}")
    wait_for(lambda: not holders(REMOTE) and not holders(SITE), "both prefixes to go everywhere")
    assert is_stable(lambda: not holders(REMOTE) and not holders(SITE), max(6, 1.6 * hold_s))
