"""Interrupted netlink dumps, lost notifications, and devices that change between two reads."""

import asyncio
import contextlib
import errno
import signal
import subprocess
import time

from spaceospf.daemon.netlink import link_monitor
from spaceospf.daemon.netlink.fib import Fib
from spaceospf.daemon.netlink.messages import DumpInterrupted
from spaceospf.model.time import format_instant
from spaceospf.node.config import KernelConfig
from tests.hosts import colony, in_own_namespace
from tests.support import program, wait_for


def ip(lines):
    subprocess.run([program("ip"), "-batch", "-"], input=lines, text=True, check=True)


@in_own_namespace
async def test_an_interrupted_route_dump_is_retried():
    ip("link set lo up\nroute add fd00:9::/64 dev lo proto 89 metric 7\n")
    fib, errors = Fib(KernelConfig(), print), [DumpInterrupted()]
    find = fib._find_stale

    async def interrupt_once():
        if errors:
            raise errors.pop()
        await find()

    fib._find_stale = interrupt_once
    with contextlib.closing(fib):
        await fib.open()
        assert fib.stale == {("fd00:9::/64", 7)}


@in_own_namespace
async def test_devices_are_still_monitored_after_netlink_notifications_overflow():
    ip("link add eth0 type veth peer name far0\n")
    async with (
        asyncio.timeout(20),
        contextlib.aclosing(link_monitor.watch_devices(lambda *_: None)) as updates,
    ):
        await anext(updates)
        ip("link set eth0 mtu 1400\nlink set eth0 mtu 1450\n" * 1000)
        with open("/proc/net/netlink") as sockets:
            assert any(int(line.split()[8]) for line in list(sockets)[1:]), "nothing was dropped"
        for mtu in (1300, 1310):
            ip(f"link set eth0 mtu {mtu}\n")
            while (await anext(updates))["eth0"].mtu != mtu:
                pass


@in_own_namespace
async def test_devices_are_read_again_after_a_socket_error(monkeypatch):
    read, errors = link_monitor._read, [OSError(errno.ENOBUFS, "No buffer space"), DumpInterrupted()]

    def fail_at_first():
        if errors:
            raise errors.pop()
        return read()

    monkeypatch.setattr(link_monitor, "_read", fail_at_first)
    async with asyncio.timeout(5), contextlib.aclosing(link_monitor.watch_devices(print)) as updates:
        assert "lo" in await anext(updates)


def over_udp(name):
    contact = f"{{ start = {format_instant(time.time())}, end = {format_instant(time.time() + 999)} }}"
    neighbor = f'{{ router_id = 2, address = "[::1]:5002", contact = [{contact}] }}'
    return f'[[interface]]\nname = "{name}"\nkind = "space"\nlisten = "[::1]:5001"\nneighbor = [{neighbor}]\n'


def test_a_udp_port_that_needs_no_device_stays_open_when_another_device_changes(bench):
    host = bench.host("fd00::1")
    host.ip("link add eth0 type veth peer name far0")
    daemon = bench.daemon("r1", colony(1, "eth0", extra="kernel.install = false") + over_udp("radio"), host)
    wait_for(lambda: "eth0 is waiting: it is set down" in daemon.log, "the first reading")
    host.ip("link set eth0 up")
    wait_for(lambda: "eth0 is waiting: it has no carrier" in daemon.log, "the second reading")
    assert daemon.show("interfaces") and "no such device" not in daemon.log


def test_a_udp_port_is_reopened_when_another_device_takes_its_name(bench):
    host = bench.host("fd00::1")
    host.ip("link add eth0 type veth peer name far0")
    for name in ("eth0", "far0"):
        host.ip(f"link set {name} up")
    daemon = bench.daemon("r1", colony(1) + over_udp("eth0"), host)
    wait_for(lambda: "is up" in daemon.log, "the port to open")
    daemon.process.send_signal(signal.SIGSTOP)
    host.ip("link set eth0 name old0")
    host.ip("link set far0 name eth0")
    daemon.process.send_signal(signal.SIGCONT)
    wait_for(lambda: daemon.log.count("is up") == 2, "the port to open again")
