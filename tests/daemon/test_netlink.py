"""Netlink that interrupts a dump."""

import subprocess
import sys

from pyroute2 import NetlinkDumpInterrupted

from spaceospf.daemon.kernel import Kernel
from spaceospf.node.config import KernelConfig
from tests.support import ROOT, program


def ip(lines):
    subprocess.run([program("ip"), "-batch", "-"], input=lines, text=True, check=True)


async def interrupted_dump():
    ip("link set lo up\nroute add fd00:9::/64 dev lo proto 89 metric 7\n")
    kernel, troubles = Kernel(KernelConfig(), print), [NetlinkDumpInterrupted()]
    find = kernel._find_stale

    async def interrupt_once():
        if troubles:
            raise troubles.pop()
        await find()

    kernel._find_stale = interrupt_once
    await kernel.open()
    assert kernel.stale == {("fd00:9::/64", 7)}


def inside(bench, case):
    imports = f"import asyncio, sys; sys.path.insert(0, {str(ROOT)!r}); from tests.daemon.test_netlink import {case}"
    return bench.host().run(sys.executable, "-c", f"{imports}; asyncio.run({case}())", check=False)


def test_an_interrupted_dump_of_routes_is_read_again(bench):
    assert (done := inside(bench, "interrupted_dump")).returncode == 0, done.stderr
