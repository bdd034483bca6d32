"""IPv4 routes with IPv6 next hops, between daemons in namespaces whose links have no IPv4 address."""

import json
import signal
import subprocess

import pytest

from tests.daemon.test_kernel_routes import space
from tests.support import program, wait_for


def dual_stack(number, *interfaces, extra=""):
    return space(number, *interfaces, extra=extra).replace(
        f'"fd00::{number}"', f'["fd00::{number}", "10.0.0.{number}"]'
    )


def routes(host, protocol=89):
    return {route["dst"]: route for route in json.loads(host.ip(f"-4 -j route show proto {protocol}"))}


def wait_for_routes(host, *prefixes):
    wait_for(lambda: set(routes(host)) == set(prefixes), f"routes to {prefixes}")


def pings(host, address):
    return host.run(program("ping"), "-c", "1", "-W", "2", address, check=False).returncode == 0


def set_sysctl(host, path, value):
    host.run("sh", "-c", f"echo {value} > /proc/sys/net/ipv4/{path}")


def ipv4_host(bench, number):
    host = bench.host(f"fd00::{number}")
    host.ip(f"address add 10.0.0.{number}/32 dev lo")
    for path, value in ("ip_forward", 1), ("conf/all/rp_filter", 0), ("conf/default/rp_filter", 0):
        set_sysctl(host, path, value)
    return host


@pytest.fixture
def pair(bench):
    a, b = ipv4_host(bench, 1), ipv4_host(bench, 2)
    a.join(b)
    return a, b


def test_ipv4_crosses_a_router_with_no_ipv4_configuration_once_its_warnings_are_heeded(bench):
    a, b, c = ipv4_host(bench, 1), bench.host("fd00::2"), ipv4_host(bench, 3)
    set_sysctl(b, "ip_forward", 0)
    set_sysctl(b, "conf/all/rp_filter", 2)
    a.join(b, "next", "back")
    b.join(c, "next", "back")
    one = bench.daemon("r1", dual_stack(1, "next"), a)
    two = bench.daemon("r2", space(2, "back", "next"), b)
    bench.daemon("r3", dual_stack(3, "back", extra='prefixes = ["192.0.2.0/24", "0.0.0.0/0"]'), c)
    wait_for_routes(a, "10.0.0.3", "192.0.2.0/24", "default")
    wait_for_routes(c, "10.0.0.1")

    route = routes(a)["10.0.0.3"]
    assert (route["via"]["host"], route["prefsrc"]) == (a.routes()["fd00::3"]["gateway"], "10.0.0.1")
    shown = [row["prefix"] for row in one.show("routes")]
    assert shown == ["fd00::2/128", "fd00::3/128", "0.0.0.0/0", "10.0.0.3/32", "192.0.2.0/24"]
    assert "IPv4" not in one.log
    assert "IPv4 forwarding is off" in two.log and "reverse path filtering on back, next" in two.log
    assert not pings(a, "10.0.0.3")
    for command in (line.split("`")[1] for line in two.log.splitlines() if "`sysctl" in line):
        b.run(program("sysctl"), *command.split()[1:])
    wait_for(lambda: pings(a, "10.0.0.3"), "a ping")


def test_an_ipv4_route_yields_to_connected_networks_and_is_restored_when_removed(bench, pair):
    a, b = pair
    one = bench.daemon("r1", dual_stack(1, "eth0"), a)
    bench.daemon("r2", dual_stack(2, "eth0", extra='prefixes = ["192.0.2.0/24", "198.51.100.7/32"]'), b)
    wait_for_routes(a, "10.0.0.2", "192.0.2.0/24", "198.51.100.7")

    a.ip("link add name lan up type veth peer name far")
    a.ip("link set far up")
    a.ip("address add 192.0.2.254/24 dev lan noprefixroute")
    a.ip("route add 192.0.2.0/24 dev lan proto static metric 200")
    a.ip("address add 198.51.100.7/24 dev lan")
    wait_for_routes(a, "10.0.0.2")
    a.ip("address flush dev lan")
    wait_for_routes(a, "10.0.0.2", "192.0.2.0/24", "198.51.100.7")
    a.ip("address add 192.0.2.1/24 dev lan metric 300")
    wait_for_routes(a, "10.0.0.2", "198.51.100.7")

    a.ip("route delete 10.0.0.2/32")
    wait_for(lambda: one.counter("routes_restored") == 1 and pings(a, "10.0.0.2"), "the restored route")


def test_the_preferred_source_follows_the_address_of_the_host(bench, pair):
    a, b = pair
    for number, host in enumerate(pair, 1):
        bench.daemon(f"r{number}", dual_stack(number, "eth0"), host)
    a.ip("address add 203.0.113.1/24 dev eth0")  # The kernel would prefer this one, which `b` cannot reach.
    wait_for(lambda: pings(a, "10.0.0.2"), "a ping")

    def source():
        return routes(a).get("10.0.0.2", {"prefsrc": "no route"}).get("prefsrc")

    a.ip("address delete 10.0.0.1/32 dev lo")
    wait_for(lambda: source() is None, "a route without a preferred source")
    a.ip("address add 10.0.0.1/32 dev lo")
    wait_for(lambda: source() == "10.0.0.1", "the preferred source")
    assert pings(b, "10.0.0.1")


def test_ipv4_routes_survive_a_graceful_restart_go_stale_after_a_crash_and_leave_at_exit(bench, pair):
    a, b = pair
    a.ip("route add 172.16.0.0/12 dev lo proto static")
    one = bench.daemon("r1", dual_stack(1, "eth0", extra="kernel.keep_stale = 5"), a)
    two = bench.daemon("r2", dual_stack(2, "eth0", extra='prefixes = ["192.0.2.0/24"]'), b)
    wait_for_routes(a, "10.0.0.2", "192.0.2.0/24")
    command = [*a.prefix, program("ip"), "-4", "monitor", "route"]
    monitor = bench.start(command, stdout=subprocess.PIPE, text=True)

    one.config.write_text(one.config.read_text().replace("router_id", 'name = "one"\nrouter_id'))
    one.process.send_signal(signal.SIGHUP)
    wait_for(lambda: "found 3 routes from an earlier run" in one.log, "a graceful restart")
    wait_for(lambda: "the restart is over" in one.log, "the end of the restart")

    for daemon in (one, two):
        daemon.process.kill()
        daemon.process.wait()
    two.config.write_text(two.config.read_text().replace('"192.0.2.0/24"', ""))
    two.start()
    one.start()
    wait_for_routes(a, "10.0.0.2")
    monitor.terminate()
    deleted = [line.split()[1] for line in monitor.communicate()[0].splitlines() if "Deleted" in line]
    assert deleted == ["192.0.2.0/24"]

    one.process.terminate()
    assert one.process.wait(10) == 0
    assert (routes(a), list(routes(a, "static"))) == ({}, ["172.16.0.0/12"])
