"""Netlink that interrupts a dump or overflows, and devices that change between two readings."""

import asyncio
import contextlib
import errno
import signal
import subprocess
import sys
import time

from pyroute2 import NetlinkDumpInterrupted

from spaceospf.daemon.netlink import devices
from spaceospf.daemon.netlink.fib import Fib
from spaceospf.model.time import format_instant
from spaceospf.node.config import KernelConfig
from tests.hosts import colony
from tests.support import ROOT, program, wait_for


def ip(lines):
    subprocess.run([program("ip"), "-batch", "-"], input=lines, text=True, check=True)


async def interrupted_dump():
    ip("link set lo up\nroute add fd00:9::/64 dev lo proto 89 metric 7\n")
    kernel, troubles = Fib(KernelConfig(), print), [NetlinkDumpInterrupted()]
    find = kernel._find_stale

    async def interrupt_once():
        if troubles:
            raise troubles.pop()
        await find()

    kernel._find_stale = interrupt_once
    await kernel.open()
    assert kernel.stale == {("fd00:9::/64", 7)}


async def overflow():
    ip("link add eth0 type veth peer name far0\n")
    async with asyncio.timeout(20), contextlib.aclosing(devices.watch_devices(lambda *_: None)) as updates:
        await anext(updates)
        ip("link set eth0 mtu 1400\nlink set eth0 mtu 1450\n" * 1000)
        with open("/proc/net/netlink") as sockets:
            assert any(int(line.split()[8]) for line in list(sockets)[1:]), "nothing was dropped"
        for mtu in (1300, 1310):
            ip(f"link set eth0 mtu {mtu}\n")
            while (await anext(updates))["eth0"].mtu != mtu:
                pass


async def failed_socket():
    read, readers = devices._read, []

    async def fail_once(reader):
        if not readers:
            readers.append(reader)
            await read(reader)
            reader.protocol.error_received(OSError(errno.ENOBUFS, "No buffer space available"))
        return await read(reader)

    devices._read = fail_once
    async with asyncio.timeout(5), contextlib.aclosing(devices.watch_devices(print)) as updates:
        assert "lo" in await anext(updates)


def inside(bench, case):
    imports = f"import asyncio, sys; sys.path.insert(0, {str(ROOT)!r}); from tests.daemon.test_netlink import {case}"
    return bench.host().run(sys.executable, "-c", f"{imports}; asyncio.run({case}())", check=False)


def test_an_interrupted_dump_of_routes_is_read_again(bench):
    assert (done := inside(bench, "interrupted_dump")).returncode == 0, done.stderr


def test_devices_are_still_followed_after_their_news_has_overflowed(bench):
    assert (done := inside(bench, "overflow")).returncode == 0, done.stderr


def test_devices_are_read_again_after_an_error_on_the_socket(bench):
    assert (done := inside(bench, "failed_socket")).returncode == 0, done.stderr


def over_udp(name):
    contact = f"{{ start = {format_instant(time.time())}, end = {format_instant(time.time() + 999)} }}"
    neighbor = f'{{ router_id = 2, address = "[::1]:5002", contact = [{contact}] }}'
    return f'[[interface]]\nname = "{name}"\nkind = "space"\nlisten = "[::1]:5001"\nneighbor = [{neighbor}]\n'


def test_a_port_over_udp_that_needs_no_device_outlasts_a_change_of_another(bench):
    host = bench.host("fd00::1")
    host.ip("link add eth0 type veth peer name far0")
    daemon = bench.daemon("r1", colony(1, "eth0", extra="kernel.install = false") + over_udp("radio"), host)
    wait_for(lambda: "eth0 is waiting: it is set down" in daemon.log, "the first reading")
    host.ip("link set eth0 up")
    wait_for(lambda: "eth0 is waiting: it has no carrier" in daemon.log, "the second reading")
    assert daemon.show("interfaces") and "no such device" not in daemon.log


def test_a_port_over_udp_is_opened_again_when_another_device_takes_its_name(bench):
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
