"""Redistribution of the kernel's routes, seen in the kernel of another router."""

import json
import signal
import time

import pytest

from spaceospf import InputError
from spaceospf.model.time import format_instant
from tests.daemon.test_reload_files import reload
from tests.support import run, wait_for


def space(number, links, extra=""):
    """Return the configuration of a space router. `links` maps each device to the neighbor on it."""
    start, end = (format_instant(time.time() // 3600 * 3600 + offset_s) for offset_s in (-3600, 7200))
    text = (
        f'router_id = {number}\naddress = "fd00::{number}"\n{extra}\n[routing]\nguard = 0.5\nsettle = 0.5\n'
    )
    for device, neighbor in links.items():
        text += f'[[interface]]\nname = "{device}"\nkind = "space"\n'
        contact = f"{{ start = {start}, end = {end}, delay = 0.01 }}"
        text += f"neighbor = [{{ router_id = {neighbor}, contact = [{contact}] }}]\n"
    return text


def prefixes(host, protocol=89):
    """Return the prefixes of both families in a kernel, except the routers' own addresses."""
    return {
        route["dst"].replace("default", default)
        for family, default in (("-4", "0.0.0.0/0"), ("-6", "::/0"))
        for route in json.loads(host.ip(f"{family} -j route show proto {protocol}"))
        if not route["dst"].startswith("fd00::")
    }


class Pair:
    """Two space routers. The first also has the device `lan`, which runs no OSPF."""

    def __init__(self, bench, extra, far_extra=""):
        self.near, self.far, self.lan = bench.host("fd00::1"), bench.host("fd00::2"), bench.host()
        self.near.join(self.far)
        self.near.join(self.lan, "lan")
        self.ip("address add 10.0.1.1/24 dev lan", "address add fd01::1/64 dev lan nodad")
        self.one = bench.daemon("one", space(1, {"eth0": 2}, extra), self.near)
        self.two = bench.daemon("two", space(2, {"eth0": 1}, far_extra), self.far)
        wait_for(lambda: "fd00::1" in self.far.routes(), "the first route")

    def ip(self, *commands):
        for command in commands:
            self.near.ip(command)

    def expect(self, *wanted):
        wait_for(lambda: prefixes(self.far) == set(wanted), f"exactly {wanted}, after {prefixes(self.far)}")


def edit(daemon, old, new):
    daemon.config.write_text(daemon.config.read_text().replace(old, new))
    return reload(daemon)


def test_connected_and_static_routes_are_followed_as_they_change(bench):
    pair = Pair(bench, '[redistribute]\nconnected = true\nstatic = ["10.0.0.0/8", "::/0"]')
    connected = "10.0.1.0/24", "fd01::/64"
    pair.expect(*connected)
    pair.ip(
        "route add 10.2.0.0/16 via 10.0.1.2",
        "route add blackhole 10.3.0.0/16 proto static",
        "route add fd02::/48 via fd01::2",
        "route append fd02::/48 via fd01::3",
        "route add 172.16.0.0/16 via 10.0.1.2",
        "route add 10.4.0.0/16 via 10.0.1.2 proto bird",
        "route add 10.5.0.0/16 via 10.0.1.2 table 7",
        "route add fd03::/48 from fd04::/48 via fd01::2",
        "address add 10.9.9.9/32 dev lo",
    )
    pair.expect(*connected, "10.2.0.0/16", "10.3.0.0/16", "fd02::/48", "10.9.9.9")
    pair.ip("route del fd02::/48 via fd01::2", "route replace blackhole 10.3.0.0/16 proto bird")
    pair.expect(*connected, "10.2.0.0/16", "fd02::/48", "10.9.9.9")

    pair.lan.ip("link set eth0 down")
    pair.expect("10.9.9.9")
    pair.lan.ip("link set eth0 up")
    pair.expect(*connected, "10.2.0.0/16", "fd02::/48", "10.9.9.9")
    pair.ip(
        "address del 10.0.1.1/24 dev lan", "route del fd02::/48"
    )  # The IPv4 route goes without a message.
    pair.expect("fd01::/64", "10.9.9.9")
    assert prefixes(pair.near) == set()
    row = pair.two.show("routes")[0]
    assert row["type"] == "space" and row["cost"] == pytest.approx(10_000, rel=0.01)
    assert "10 ms" in run("show", "routes", "--socket", pair.two.socket).stdout


def test_the_default_route_is_advertised_only_while_the_kernel_has_one_that_is_not_ours(bench):
    pair = Pair(bench, "[redistribute]\ndefault = true", "[redistribute]\ndefault = true\nhold = 0")
    pair.ip("route add 10.2.0.0/16 via 10.0.1.2", "route add default via 10.0.1.2 proto dhcp")
    pair.expect("0.0.0.0/0")
    pair.ip("-6 route add default via fd01::2")
    pair.expect("0.0.0.0/0", "::/0")
    assert "0.0.0.0/0" not in "".join(
        row["summary"] for row in pair.one.show("database") if row["router_id"] == "0.0.0.2"
    )
    pair.ip("route del default", "-6 route replace unreachable default")
    pair.expect()


def test_a_reload_applies_the_filters_and_a_wrong_one_changes_nothing(bench):
    pair = Pair(bench, "[redistribute]\nstatic = false", "[kernel]\nfilter = true")
    pair.ip(
        *(
            f"route add blackhole 10.{n}.0.0/16 proto {p}"
            for n, p in enumerate(["boot", "bird", 77, "bgp"], 2)
        )
    )
    assert "reloaded" in edit(
        pair.one, "static = false", 'static = true\nprotocol = { bird = true, 77 = ["10.0.0.0/8"] }'
    )
    pair.expect("10.2.0.0/16", "10.3.0.0/16", "10.4.0.0/16")

    with pytest.raises(InputError, match=r'redistribute\.static: "10.2.0.1/16" has bits set'):
        edit(pair.one, "static = true", 'static = ["10.2.0.1/16"]')
    pair.ip("route add blackhole 10.6.0.0/16")
    pair.expect("10.2.0.0/16", "10.3.0.0/16", "10.4.0.0/16", "10.6.0.0/16")
    edit(pair.one, "10.2.0.1/16", "10.2.0.0/16")
    pair.expect("10.2.0.0/16", "10.3.0.0/16", "10.4.0.0/16")

    assert "reloaded" in edit(pair.two, "filter = true", 'filter = ["deny 10.3.0.0/16", "0.0.0.0/0", "::/0"]')
    pair.expect("10.2.0.0/16", "10.4.0.0/16")
    assert [row["prefix"] for row in pair.two.show("routes") if row["is_filtered"]] == ["10.3.0.0/16"]
    edit(pair.two, "deny", "permit")
    pair.expect("10.2.0.0/16", "10.3.0.0/16", "10.4.0.0/16")
    assert pair.one.log.count("has started") == pair.two.log.count("has started") == 1


def test_a_burst_that_overflows_the_notifications_is_caught_up_with(bench, tmp_path):
    pair = Pair(bench, '[redistribute]\nstatic = ["10.0.0.0/8 le 16"]')
    pair.ip("route add blackhole 10.1.0.0/16")
    pair.expect("10.1.0.0/16")
    lines = [f"route add blackhole 11.{n >> 8}.{n & 255}.0/24" for n in range(20_000)]
    lines += ["route del blackhole 10.1.0.0/16", "route add blackhole 10.2.0.0/16"]
    (tmp_path / "batch").write_text("\n".join(lines))
    pair.one.process.send_signal(signal.SIGSTOP)
    pair.ip(f"-batch {tmp_path / 'batch'}")
    pair.one.process.send_signal(signal.SIGCONT)
    pair.expect("10.2.0.0/16")
