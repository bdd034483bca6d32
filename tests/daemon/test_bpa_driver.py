"""A daemon whose disk is slower than its TCP peer."""

import asyncio
import os
import random
import threading
import time
from contextlib import AsyncExitStack

from spaceospf.bundles import BundleClient
from spaceospf.daemon.clock import Clock
from spaceospf.daemon.daemon import Daemon
from spaceospf.daemon.sqlite_store.spool import MAX_QUEUED_BYTES
from tests.daemon.test_payload_files import until
from tests.daemon.test_udp import free_ports
from tests.fixtures.make import config_in
from tests.hosts import agent


async def test_reading_pauses_while_a_spool_is_behind_and_resumes_by_itself(bench, tmp_path, monkeypatch):
    address, payload = f"[::1]:{free_ports()[1]}", random.Random(0).randbytes(3 * MAX_QUEUED_BYTES)
    may_write, real = threading.Event(), os.pwritev
    monkeypatch.setattr(os, "pwritev", lambda *arguments: may_write.wait(30) and real(*arguments))
    receiver = Daemon(config_in(tmp_path, agent(2, {"tcp": address})), Clock(time.monotonic(), time.time()))
    async with AsyncExitStack() as stack:
        running = asyncio.create_task(receiver.run())
        await until(lambda: receiver.has_started)
        stack.push_async_callback(asyncio.wait, [running])
        stack.callback(receiver.stop)
        stack.callback(may_write.set)
        sender = bench.daemon("n1", agent(1, peers=[(2, "tcp", address)]))
        async with BundleClient(sender.socket) as client:
            await client.send("ipn:2.1", payload, fragment=False)
        driver = receiver._bpa_driver
        await until(lambda: not driver.sockets.is_reading)
        await asyncio.sleep(0.2)
        assert driver._store._spools.queued_bytes < MAX_QUEUED_BYTES + (1 << 20)
        assert not driver._agent.tcpcl.is_reading
        may_write.set()
        async with asyncio.timeout(30), BundleClient(receiver.config.control_socket) as client:
            is_whole = (await client.receive("ipn:2.1")).payload == payload
        assert is_whole and driver._agent.tcpcl.is_reading
