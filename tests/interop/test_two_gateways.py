"""Two gateways that each run OSPFv2 in BIRD or FRR, and exchange routes with it through the kernel."""

import json
import time

import pytest

from spaceospf.lab.bird_frr_config import DEFAULT_ROUTE, Device, StockRouter, bird_config
from tests.daemon.test_redistribution import prefixes, space
from tests.interop.routers import Bird, Frr, hosts, lan
from tests.interop.test_redistribution import UNTAGGED, start_bird
from tests.support import wait_for
from tests.test_docs import blocks

REMOTE, SITE = "10.3.0.0/16", "10.4.0.0/16"
SITE_ROUTER = f"""
    protocol static site {{ ipv4; route {SITE} blackhole; }}
    protocol kernel {{ ipv4 {{ export all; }}; }}
    protocol ospf v2 {{ ipv4 {{ export where source = RTS_STATIC; }}; area 0 {{ interface "lan"; }}; }}
"""
FRR_INTERFACE = """
interface lan
 ip ospf area 0
 ip ospf hello-interval 1
 ip ospf dead-interval 4
 ip ospf retransmit-interval 2
"""


class Network:
    """Routers 1 and 2 join the site of router 4 to the space router 3, which loses a tie by its ID."""

    def __init__(self, bench, table):
        self.bench, self.host = bench, (host := hosts(bench, 4))
        lan(bench, {number: host[number] for number in (1, 2, 4)})
        for number in (1, 2, 4):
            host[number].ip("link set eth0 down")
            host[number].ip("link set eth0 name lan up")
            host[number].ip(f"address add 10.0.0.{number}/24 dev lan")
        self.site = start_bird(bench, host[4], 4, SITE_ROUTER)
        for number in (1, 2):
            host[number].join(host[3], "sky", f"sky{number}")
            bench.daemon(f"r{number}", space(number, {"sky": 3}, table), host[number])
        far = space(3, {"sky1": 1, "sky2": 2}, "[redistribute]\nstatic = true")
        self.far = bench.daemon("r3", far, host[3])
        host[3].ip(f"route add blackhole {REMOTE}")

    def start_frr(self, number, config):
        """Each daemon skips the lines that are for the other, as when they read one `frr.conf`."""
        zebra = config.partition("router ospf\n")[0]
        Frr(self.bench, self.host[number], number, []).start_with("ospfd", config + FRR_INTERFACE, zebra)

    def holders(self, prefix):
        return {number for number, each in self.host.items() if each.ip(f"route show {prefix}")}

    def advertisers(self, prefix):
        return {row["router_id"] for row in self.far.show("database") if prefix in row["summary"]}

    def path(self, number, prefix):
        """Return the routers that the kernels send a packet through, up to the first that it reaches twice."""
        path = [number]
        while path.count(number) == 1:
            got = self.host[number].run("ip", "-j", "route", "get", prefix.replace("0/16", "1"), check=False)
            if got.returncode:
                break
            (route,) = json.loads(got.stdout)
            device = route["dev"]
            path.append(number := int(route["gateway"][-1] if device == "lan" else device[3:] or 3))
        return path

    def withdraw_both_prefixes(self, quiet_s):
        self.site.ask("disable site")
        self.host[3].ip(f"route del {REMOTE}")

        def are_gone():
            return not self.holders(REMOTE) and not self.holders(SITE)

        wait_for(are_gone, "both prefixes to go everywhere")
        assert is_stable(are_gone, quiet_s)


def is_stable(condition, seconds):
    return all(time.sleep(0.5) or condition() for _ in range(round(2 * seconds)))


def redistribute(kind, hold_s, prefix="10.0.0.0/8 le 16"):
    return f'[redistribute]\nprotocol.{kind.PROTOCOL} = ["{prefix}"]\nhold = {hold_s}\n'


@pytest.mark.parametrize(
    "tagged", [pytest.param(False, marks=pytest.mark.long), True], ids=["untagged", "tagged"]
)
def test_gateways_with_bird_form_no_loop_when_a_prefix_is_withdrawn(bench, tagged):
    hold_s = 0 if tagged else 10
    net = Network(bench, redistribute(Bird, hold_s))
    for number in (1, 2):
        start_bird(
            bench, net.host[number], number, blocks("redistribution", "text")[0] if tagged else UNTAGGED
        )

    def all_have_both():
        return net.holders(REMOTE) == net.holders(SITE) == set(net.host)

    wait_for(lambda: is_stable(all_have_both, 4), "all routes", 90)
    assert net.advertisers(REMOTE) == {"0.0.0.3"} and SITE in prefixes(net.host[3])
    assert not tagged or net.advertisers(SITE) == {"0.0.0.1", "0.0.0.2"}
    net.withdraw_both_prefixes(max(6, 1.6 * hold_s))


def start_frr_after_our_route(net, config):
    """Start FRR on gateway 1 only when that gateway already reaches the site's prefix through space."""
    net.start_frr(2, config)
    wait_for(lambda: SITE in prefixes(net.host[1]), "the site's prefix from space", 60)
    net.start_frr(1, config)


def check_paths_and_withdrawal(net):
    def are_direct():
        to_site, to_space = ([net.path(number, prefix) for number in (1, 2)] for prefix in (SITE, REMOTE))
        return (
            (to_site, to_space) == ([[1, 4], [2, 4]], [[1, 3], [2, 3]])
            and net.path(4, REMOTE)[2:] == [3]
            and net.advertisers(SITE) == {"0.0.0.1", "0.0.0.2"}
        )

    wait_for(lambda: is_stable(are_direct, 3), "the direct paths", 60)
    assert net.advertisers(REMOTE) == {"0.0.0.3"}
    net.withdraw_both_prefixes(6)
    assert [net.path(number, prefix) for number in (1, 2) for prefix in (SITE, REMOTE)] == [
        [1],
        [1],
        [2],
        [2],
    ]


@pytest.mark.parametrize(
    "export",
    ["redistribute kernel", pytest.param("default-information originate always", marks=pytest.mark.long)],
    ids=["prefixes", "default"],
)
def test_gateways_with_the_guides_frr_configuration_form_no_loop(bench, export):
    net = Network(bench, redistribute(Frr, 0) + blocks("redistribution", "toml")[-1])
    start_frr_after_our_route(net, blocks("redistribution", "text")[1].replace("redistribute kernel", export))
    check_paths_and_withdrawal(net)


@pytest.mark.long
def test_gateways_with_the_labs_bird_configuration_form_no_loop(bench):
    net, device = Network(bench, redistribute(Bird, 0, SITE)), Device("lan", True, 1, 4, 2)
    for number in (1, 2):
        config = bird_config(StockRouter("bird", number, (device,), "lo", None, DEFAULT_ROUTE))
        start_bird(bench, net.host[number], number, config.partition("protocol device { }")[2])
    check_paths_and_withdrawal(net)


@pytest.mark.long
def test_frr_without_tags_forms_the_loop_that_the_guide_warns_of(bench):
    net = Network(bench, redistribute(Frr, 10))
    start_frr_after_our_route(net, "router ospf\n redistribute kernel\n")

    def has_loop():
        return net.path(1, SITE) == [1, 3, 2, 1]

    wait_for(has_loop, "the loop", 60)
    net.site.ask("disable site")
    assert is_stable(has_loop, 16)
