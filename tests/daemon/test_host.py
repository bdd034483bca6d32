"""How routes and interfaces meet the host's own addresses, routes and devices, on a real kernel."""

import asyncio
import contextlib
import json
import signal
import subprocess
from collections import Counter

from spaceospf.daemon.netlink import link_monitor, messages
from spaceospf.daemon.netlink.fib import Fib
from spaceospf.daemon.route_writer import SLICE, RouteWriter
from spaceospf.node.config import KernelConfig
from spaceospf.node.rib.host import HostPrefixes
from spaceospf.node.rib.space import NextHop
from tests.daemon.test_netlink import ip
from tests.hosts import colony, in_own_namespace
from tests.support import program, wait_for, write

P = "fd09::/64"
DEVICES = "link set lo up\nlink add eth0 index 7 up type veth peer name far0\nlink set far0 up\n"
ONE, TWO, BOTH = ((7, "fe80::1"),), ((7, "fe80::2"),), ((7, "fe80::1"), (7, "fe80::2"))
FOREIGN = f"{P} via fe80::9 dev eth0 proto static"


def kernel_routes():
    """Return the protocol, metric and next hops of each route to `P`."""
    shown = subprocess.run([program("ip"), "-6", "-j", "route", "show", P], capture_output=True, check=True)
    return [
        (route["protocol"], route["metric"], *(hop.get("gateway") for hop in route.get("nexthops", [route])))
        for route in json.loads(shown.stdout)
    ]


@contextlib.asynccontextmanager
async def open_fib(**config):
    counters = Counter()
    with contextlib.closing(Fib(KernelConfig(**config), lambda name, _: counters.update([name]))) as fib:
        await fib.open()
        yield fib, counters


async def read_devices():
    async with contextlib.aclosing(link_monitor.watch_devices(print)) as updates:
        return await anext(updates)


@in_own_namespace
async def test_another_programs_route_is_never_replaced_merged_with_or_deleted():
    ip(DEVICES)
    theirs = [("static", 110, "fe80::9")]
    async with open_fib() as (fib, counters):
        # At other metrics, the routes stand side by side.
        ip(f"route add {FOREIGN} metric 20\nroute add {FOREIGN} metric 1024\n")
        fib.apply({P: ONE})
        assert [route[:2] for route in kernel_routes()] == [("static", 20), ("89", 110), ("static", 1024)]
        fib.apply({P: None})
        ip(f"route del {FOREIGN} metric 20\nroute del {FOREIGN} metric 1024\n")

        # At our metric, the route that was there first stays, and ours follows when it has gone.
        ip(f"route add {FOREIGN} metric 110\n")
        for gateways in (ONE, None, BOTH, TWO):
            fib.apply({P: gateways})
            assert kernel_routes() == theirs
        assert counters == {"routes_blocked": 2}
        ip(f"route del {FOREIGN} metric 110\n")
        while not kernel_routes():
            await asyncio.sleep(0.05)
        assert kernel_routes() == [("89", 110, "fe80::2")]

        # The kernel merges an appended route with ours, even just before we change or delete it.
        for before, after in ((ONE, TWO), (BOTH, None), (ONE, ONE)):
            fib.apply({P: before})
            ip(f"route append {FOREIGN} metric 110\n")
            fib.apply({P: after})
            assert kernel_routes() == theirs
            ip(f"route del {FOREIGN} metric 110\n")

        # The notification of the appended route is lost.
        fib.apply({P: ONE})
        burst = "".join(f"route add fd77:{n:x}::/32 dev lo\n" for n in range(5000))
        ip(f"{burst}route append {FOREIGN} metric 110\n")
        while not counters["netlink_resyncs"]:
            await asyncio.sleep(0.05)
        fib.retry()
        assert kernel_routes() == theirs
        ip(f"route del {FOREIGN} metric 110\n")

    # It was merged with a route that an earlier run left behind.
    for finish in (lambda fib: fib.remove_stale(), lambda fib: fib.apply({P: TWO})):
        ip(f"route add {P} via fe80::1 dev eth0 proto 89 metric 110\nroute append {FOREIGN} metric 110\n")
        async with open_fib() as (fib, _):
            finish(fib)
            assert kernel_routes() == theirs
        ip(f"route del {FOREIGN} metric 110\n")


@in_own_namespace
async def test_foreign_routes_are_not_read_at_the_start_in_a_burst_or_in_a_resync(monkeypatch):
    def add_foreign(first):
        for table in (200, 254):
            way = f"via fe80::9 dev eth0 proto bgp table {table}"
            ip("".join(f"route add {first}:{n:x}::/32 {way}\n" for n in range(2000)))

    def record_replies(*request):
        for reply in ask(*request):
            decoded.append(reply)
            yield reply

    decoded, decode, ask = [], messages.decode_route, messages._ask
    monkeypatch.setattr(messages, "decode_route", lambda data: decoded.append(data) or decode(data))
    monkeypatch.setattr(messages, "_ask", record_replies)
    ip(f"{DEVICES}route add {P} via fe80::1 dev eth0 proto 89 metric 110\n")
    add_foreign("fd77")
    devices = await read_devices()
    decoded.clear()
    async with open_fib() as (fib, counters):
        assert fib.stale == {(P, 110)}
        add_foreign("fd78")
        await asyncio.sleep(0.05)
        fib.resync()
        fib.connected.read(devices)
        assert not counters and {decode(data).prefix for data in decoded} == {P, "fe80::/64"}


@in_own_namespace
async def test_a_network_is_connected_only_if_it_has_an_on_link_route_and_a_carrier():
    ip(f"""{DEVICES}link add eth1 up type veth peer name far1
        address add fd01::1/64 dev eth0 nodad
        address add fd02::1/64 dev eth0 nodad noprefixroute
        address add fd03::1/64 dev eth0 nodad noprefixroute
        route add fd03::/64 dev eth0 proto static metric 600
        address add fd04::1/128 dev eth0 nodad noprefixroute
        route add fd05::/64 dev eth0 proto ra
        route add default via fe80::9 dev eth0 proto ra
        address add fd06::1/64 dev eth1 nodad
    \n""")
    for table in (254, 1000):
        async with open_fib(table=table) as (fib, _):
            fib.apply({"fd02::/64": ((7, ""),)})
            assert fib.connected.read(await read_devices()) == HostPrefixes(
                addresses={f"fd0{n}::1/128" for n in (1, 2, 3, 4, 6)},
                connected={"fd01::/64", "fd03::/64", "fd05::/64", "fe80::/64"},
                unrouted={"fd02::/64"},
            )
            fib.withdraw()


@in_own_namespace
async def test_a_global_next_hop_is_accepted_together_with_the_on_link_route_that_covers_it():
    ip(DEVICES)
    async with open_fib() as (fib, counters):
        fib.apply({P: ((7, "fd0a::9"),), "fd0a::/64": ((7, ""),)})
        assert (kernel_routes(), counters) == ([("89", 110, "fd0a::9")], {})


def without_dad(bench, *addresses):
    hosts = [bench.host(address) for address in addresses]
    for host in hosts:
        host.run("sh", "-c", "echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad")
    return hosts


def test_our_routes_follow_the_hosts_addresses_and_connected_networks(bench):
    a, b = without_dad(bench, "fd00::1", "fd00::2")
    a.join(b)
    a.ip("link add lan0 up type veth peer name far0")
    a.ip("link set far0 up")
    a.ip("address add fe80::1/64 dev eth0 preferred_lft 0")
    a.ip("address add fd0e::1/128 dev lo")
    a.ip("address add fd0c::1/64 dev eth0 noprefixroute")
    a.ip("address add fd0a::1/128 dev eth0")
    b.ip("address add fd0a::2/64 dev eth0")
    lan, passive = 'network = "broadcast"\n', '[[interface]]\nname = "lo"\npassive = true\n'
    bench.daemon("r1", colony(1, "eth0") + lan + "priority = 0\n" + passive, a)
    bench.daemon("r2", colony(2, "eth0", extra='prefixes = ["fd0b::/64", "fd0d::1/128"]') + lan, b)

    wait_for(lambda: {"fd0a::/64", "fd0b::/64", "fd0c::/64", "fd0d::1"} <= set(a.routes()), "routes")
    assert not any("gateway" in a.routes()[prefix] for prefix in ("fd0a::/64", "fd0c::/64"))
    wait_for(lambda: b.pings("fd0c::1") and a.pings("fd0a::2"), "pings on the LAN")
    assert b.routes()["fd0e::1"]["gateway"] != "fe80::1"

    for change, prefix, is_installed in [
        ("address add fd0b::1/64 dev lan0", "fd0b::/64", False),
        ("link set far0 down", "fd0b::/64", True),
        ("link set far0 up", "fd0b::/64", False),
        ("route del fd0b::/64 dev lan0", "fd0b::/64", True),
        ("route add fd0b::/64 dev lan0", "fd0b::/64", False),
        ("address add fd0d::1/64 dev lan0", "fd0d::1", False),
        ("address flush dev lan0", "fd0d::1", True),
    ]:
        a.ip(f"-6 {change}")
        wait_for(lambda p=prefix, wanted=is_installed: (p in a.routes()) == wanted, change)


def test_the_daemon_sends_and_receives_after_each_change_to_its_device(bench):
    a, b, other = without_dad(bench, "fd00::1", "fd00::2", None)
    a.join(b)
    a.ip("link add br0 up type bridge")
    a.ip("address add fe80::1/64 dev eth0")
    one, two = (bench.daemon(f"r{n}", colony(n, "eth0"), host) for n, host in enumerate((a, b), 1))
    wait_for(lambda: a.pings("fd00::2"), "a ping")
    switch = "/proc/sys/net/ipv6/conf/eth0/disable_ipv6"
    overflow = write(bench.folder, "link set br0 mtu 1400\nlink set br0 mtu 1450\n" * 300, "batch")
    back = f"nsenter -t {other.pid} -n ip link set eth0 netns {a.pid}"

    # The daemon is stopped meanwhile, so that the device looks as it did before.
    for change in [
        f"ip -batch {overflow}; ip link set eth0 mtu 1200; ip link set eth0 mtu 1500",
        f"echo 1 > {switch}; echo 0 > {switch}",
        "ip link set eth0 address 02:00:00:00:00:07; ip -6 address flush dev eth0",
        f"ip link set eth0 netns {other.pid}; {back}; ip link set eth0 up",
    ]:
        one.process.send_signal(signal.SIGSTOP)
        script = f"{change}; ip address add fe80::1/64 dev eth0".replace("ip ", f"{program('ip')} ")
        a.run("sh", "-ec", script)
        one.process.send_signal(signal.SIGCONT)
        wait_for(lambda: "ff02::5" in a.ip("-6 maddress show dev eth0"), f"the group after {change}")
        wait_for(lambda: "fd00::2" in a.routes(), f"the route after {change}")

    a.ip("link set eth0 master br0")
    wait_for(lambda: "it is a port of br0" in one.log, "a log line about the bridge")
    a.ip("link set eth0 nomaster")
    for daemon in (one, two):
        daemon.wait_for_state("Full")
    wait_for(lambda: "fd00::2" in a.routes() and "fd00::1" in b.routes(), "routes in both directions")


def test_a_deprecated_link_local_address_is_the_last_choice():
    """RFC 4862 5.5.4."""
    failed, deprecated, tentative = 0x48, 0x20, 0x40
    for own, chosen in [(0, "fe80::9"), (tentative, None), (failed, "fe80::1"), (deprecated, "fe80::1")]:
        assert link_monitor._choose_source({"fe80::1": deprecated, "fe80::9": own}) == chosen


@in_own_namespace
async def test_a_large_table_is_written_in_slices_and_later_changes_go_first():
    ip(DEVICES)
    prefixes = [f"fd09::{number:x}/128" for number in range(1, 3 * SLICE + 1)]
    one, two = (NextHop("eth0", address, 0, 0) for address in ("fe80::1", "fe80::2"))

    def installed():
        return {route.prefix: route.gateways for route in messages.dump_routes(messages.MAIN_TABLE, 89)}

    async with open_fib() as (fib, counters):
        writer = RouteWriter(fib, lambda hop: ((7, hop.address),))
        writer.write(dict.fromkeys(prefixes, one))
        assert installed() == dict.fromkeys(prefixes[:SLICE], ONE)
        writer.write({prefixes[-1]: two, prefixes[-2]: None})
        assert installed()[prefixes[-1]] == TWO
        await asyncio.sleep(0)
        assert len(installed()) == 2 * SLICE + 1
        writer.finish()
        assert installed() == dict.fromkeys(prefixes[:-2], ONE) | {prefixes[-1]: TWO} and not counters
