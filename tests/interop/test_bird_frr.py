"""Interoperability with BIRD and FRR, checked by the routes that each router installs in its kernel."""

import signal
import subprocess
import time

import pytest

from tests.interop.routers import Bird, Frr, Link, Ours, agree, hosts, lan
from tests.support import program, wait_for

SECRET = "sesame-open"


def thousand_prefixes(number):
    return [f"fd{number:02}:{index + 1:x}::/48" for index in range(1000)]


@pytest.mark.parametrize("secret", [None, SECRET], ids=["plain", "authenticated"])
def test_1000_external_routes_are_learned_over_point_to_point_links_and_after_each_restart(bench, secret):
    host = hosts(bench, 3)
    host[1].join(host[2], "eth0")
    host[1].join(host[3], "eth1")
    ours = Ours(bench, host[1], 1, [Link(secret=secret), Link("eth1", secret=secret, dialect="frr")]).start()
    bird = Bird(bench, host[2], 2, [Link(secret=secret)], thousand_prefixes(2)).start()
    frr = Frr(bench, host[3], 3, [Link(secret=secret)], thousand_prefixes(3)).start()
    everything = thousand_prefixes(2) + thousand_prefixes(3)
    agree([bird, ours, frr], everything)
    assert len(ours.routes()) == 2002
    for router in (ours, bird, frr):
        router.restart()
        agree([bird, ours, frr], everything)
    assert {row["type"] for row in ours.daemon.show("routes")} == {"intra-area", "external 2"}


@pytest.mark.parametrize(
    ("role", "priorities"), [("DR", (9, 5, 1)), ("Backup", (5, 9, 1)), ("DROther", (1, 5, 9))]
)
def test_a_lan_converges_with_us_in_each_role_and_after_the_dr_restarts(bench, role, priorities):
    host = hosts(bench, 3)
    lan(bench, host)
    routers = [
        kind(
            bench,
            host[n],
            n,
            [Link(network="broadcast", priority=priorities[n - 1])],
            thousand_prefixes(2) * (n == 2),
        ).start()
        for n, kind in enumerate((Ours, Bird, Frr), 1)
    ]
    agree(routers, thousand_prefixes(2))
    for router in routers:
        wait_for(lambda r=router: r.full() == {1, 2, 3} - {r.number}, f"router {router.number}'s adjacencies")
    assert routers[0].daemon.show("interfaces")[0]["state"] == role

    routers[priorities.index(9)].restart()
    agree(routers, thousand_prefixes(2))
    wait_for(lambda: all(len(router.full()) == 2 for router in routers), "the adjacencies again")


@pytest.mark.parametrize(("kind", "dialect"), [(Bird, "rfc"), (Frr, "frr")])
def test_two_drothers_on_an_authenticated_lan_stay_in_two_way(bench, kind, dialect):
    host = hosts(bench, 4)
    lan(bench, host)
    routers = [
        each(bench, host[n], n, [Link("eth0", "broadcast", priority, secret=SECRET, dialect=dialect)]).start()
        for n, (each, priority) in enumerate([(Ours, 0), (Ours, 5), (kind, 9), (kind, 0)], 1)
    ]
    agree(routers)
    wait_for(
        lambda: [router.full() for router in routers] == [{2, 3}, {1, 3, 4}, {1, 2, 4}, {2, 3}], "adjacencies"
    )
    assert {row["router_id"]: row["state"] for row in routers[0].daemon.show("neighbors")}[
        "0.0.0.4"
    ] == "2-Way"
    assert routers[0].routes()["fd00::4"]["gateway"] != routers[0].routes()["fd00::3"]["gateway"]


def test_bird_interoperates_with_long_keys_each_algorithm_and_point_to_multipoint(bench):
    host = hosts(bench, 2)
    links = [
        Link(f"eth{n}", secret="long-" * repeat, algorithm=f"hmac-sha-{bits}", dialect="bird")
        for n, (bits, repeat) in enumerate([(1, 6), (256, 8), (384, 30), (512, 2)])
    ] + [Link("eth4", "point-to-multipoint")]
    for link in links:
        host[1].join(host[2], link.name, link.name)
    for number in host:
        host[number].ip("address flush dev eth4")
        host[number].ip(f"address add fe80::{number}/64 dev eth4")
    ours, bird = Ours(bench, host[1], 1, links).start(), Bird(bench, host[2], 2, links).start()

    def paths(router, address):
        return len(router.routes().get(address, {}).get("nexthops", "1"))

    wait_for(lambda: (paths(ours, "fd00::2"), paths(bird, "fd00::1")) == (5, 5), "five ECMP next hops")
    for link in links[1:]:
        host[2].ip(f"link set {link.name} down")
    wait_for(lambda: ours.routes().get("fd00::2", {}).get("dev") == "eth0", "one path")
    agree([ours, bird])


def test_our_abr_restarts_gracefully_without_packet_loss(bench):
    host = hosts(bench, 3)
    host[1].join(host[2], "eth0")
    host[1].join(host[3], "eth1")
    ours = Ours(bench, host[1], 1, [Link(network="broadcast", priority=9), Link("eth1", area=1)]).start()
    bird = Bird(bench, host[2], 2, [Link(network="broadcast")], ["fd02::/16"]).start()
    frr = Frr(bench, host[3], 3, [Link(area=1)], ["fd03::/16"]).start()
    agree([bird, ours, frr], ["fd02::/16", "fd03::/16"])
    assert " IA " in bird.ask("show route fd00::3/128")

    time.sleep(6)  # Neither router acts as a graceful restart helper while an LSA is changing.
    command = [*host[2].prefix, program("ping"), "-6", "-q", "-c", "400", "-i", "0.02", "-W", "1", "fd00::3"]
    ping = bench.start(command, stdout=subprocess.PIPE, text=True)
    ours.daemon.process.send_signal(signal.SIGUSR1)
    assert "400 received" in ping.communicate(timeout=60)[0]
    assert "the restart is over: every neighbor is Full again" in ours.daemon.log
    agree([bird, ours, frr], ["fd02::/16", "fd03::/16"])
