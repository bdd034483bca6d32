"""Daemons in namespaces, with raw sockets and real routes."""

import re
import subprocess

import pytest

from tests.hosts import colony, need_namespaces
from tests.support import ROOT, SPACEOSPF, program, run, wait_for, write


def space(number, *interfaces, extra=""):
    """Return the configuration of a satellite. All of them follow each other in one orbit, so they are always
    in view.
    """
    orbit = f"{{ epoch = 2026-01-01, semi_major_axis_km = 8000, true_anomaly_deg = {number * 10} }}"
    text = colony(number, *interfaces, extra=f"{extra}\ntrajectory.kepler = {orbit}")
    return text.replace("hello_interval", 'kind = "space"\nhello_interval')


@pytest.fixture
def hosts(bench):
    return bench.host("fd00::1"), bench.host("fd00::2")


def wait_for_routes(host, *prefixes):
    wait_for(lambda: set(host.routes()) == set(prefixes), f"routes to {prefixes}")


@pytest.mark.parametrize("kind", [colony, space])
def test_an_interface_may_appear_late_be_tentative_flap_and_be_replaced(bench, hosts, kind):
    a, b = hosts
    one, _ = (bench.daemon(f"r{n}", kind(n, "eth0"), host) for n, host in enumerate(hosts, 1))
    wait_for(lambda: "eth0 is waiting: there is no such device" in one.log, "a log line about the device")
    a.join(b)
    wait_for(lambda: a.pings("fd00::2"), "a ping")
    assert "its link-local address is still tentative" in one.log
    assert a.routes()["fd00::2"]["gateway"].startswith("fe80::")

    a.ip("link delete eth0")
    one.wait_for_state("Down")
    assert "(KillNbr): the interface is down" in one.log
    a.join(b)
    wait_for(lambda: a.pings("fd00::2"), "a ping through the new device")
    a.run("sh", "-c", f"{program('ip')} link set eth0 down; {program('ip')} link set eth0 up")
    wait_for(lambda: a.pings("fd00::2"), "a ping after the flap")


def test_after_a_crash_valid_routes_stay_stale_ones_are_removed_and_foreign_ones_are_untouched(bench, hosts):
    a, b = hosts
    a.join(b)
    a.ip("route add fd00:aaaa::/32 dev lo proto static")
    one = bench.daemon("r1", space(1, "eth0", extra="kernel.keep_stale = 5"), a)
    two = bench.daemon("r2", space(2, "eth0", extra='prefixes = ["fd00:2::/32", "::/0"]'), b)
    wait_for_routes(a, "fd00::2", "fd00:2::/32", "default")

    for daemon in (one, two):
        daemon.process.kill()
        daemon.process.wait()
    two.config.write_text(re.sub("prefixes.*", "", two.config.read_text()))
    monitor = bench.start(
        [*a.prefix, program("ip"), "-6", "monitor", "route"], stdout=subprocess.PIPE, text=True
    )
    two.start()
    one.start()
    wait_for_routes(a, "fd00::2")
    monitor.terminate()
    assert sorted(re.findall(r"Deleted (\S+) via", monitor.communicate()[0])) == ["default", "fd00:2::/32"]

    one.process.terminate()
    assert one.process.wait(10) == 0
    assert (a.routes(), list(a.routes("static"))) == ({}, ["fd00:aaaa::/32"])
    wait_for(lambda: not b.routes(), "the neighbor to drop its route", seconds=2)


def test_sigterm_moves_traffic_off_a_space_router_before_it_stops(bench):
    # A square. Router 1 reaches router 3 through router 2, because router 4 is farther away.
    hosts = [bench.host(f"fd00::{number}") for number in (1, 2, 3, 4)]
    for here, there in zip(hosts, hosts[1:] + hosts[:1], strict=True):
        here.join(there, "next", "back")
    daemons = [bench.daemon(f"r{n}", space(n, "next", "back"), host) for n, host in enumerate(hosts, 1)]
    wait_for(lambda: all(len(host.routes()) == 3 for host in hosts), "routes")
    wait_for(
        lambda: hosts[0].pings("fd00::3") and hosts[0].routes()["fd00::3"]["dev"] == "next", "the short path"
    )

    command = [*hosts[0].prefix, program("ping"), "-q", "-i", "0.02", "-c", "400", "fd00::3"]
    ping = bench.start(command, stdout=subprocess.PIPE, text=True)
    daemons[1].process.terminate()
    assert daemons[1].process.wait(10) == 0
    assert "400 received" in ping.communicate()[0]
    assert (hosts[0].routes()["fd00::3"]["dev"], hosts[1].routes()) == ("back", {})


def test_udp_between_global_addresses_installs_routes_in_the_configured_table(bench, hosts):
    a, b = hosts
    a.join(b)
    for n, host in enumerate(hosts, 1):
        udp = f'listen = "[fd01::{n}]:8900"\nneighbor = [{{ router_id = {3 - n}, address = "[fd01::{3 - n}]:8900" }}]'
        bench.daemon(f"r{n}", space(n, "eth0", extra="kernel = { table = 1000, protocol = 77 }") + udp, host)
        host.ip(f"address add fd01::{n}/64 dev eth0")
    wait_for(
        lambda: "fd00::2 via fd01::2 dev eth0 table 1000 proto 77" in a.ip("-6 route show table all"),
        "the route",
    )


def test_two_daemons_cannot_own_the_same_routes(bench, hosts):
    bench.daemon("r1", colony(1, "eth0"), hosts[0])
    other = write(bench.folder, colony(2, "eth1", extra='control_socket = "other.socket"'))
    assert (
        "another spaceospf owns" in run("daemon", "--config", other, prefix=hosts[0].prefix, status=2).stderr
    )


def test_without_privileges_the_daemon_names_the_capability_that_it_needs(bench, hosts):
    file = write(bench.folder, colony(1, "eth0", extra='control_socket = "socket"'))
    for capability in ("net_raw", "net_admin"):
        prefix = [*hosts[0].prefix, program("setpriv"), f"--bounding-set=-{capability}"]
        assert f"CAP_{capability.upper()}" in run("daemon", "--config", file, prefix=prefix, status=2).stderr


def test_the_manually_built_lab_carries_a_ping():
    need_namespaces()
    program("ping")
    done = subprocess.run(
        [ROOT / "netns" / "pair.sh", *SPACEOSPF], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    assert "Full" in done.stdout and "3 received" in done.stdout
