"""A backlog: 1 kB bundles wait in a daemon that has no route, survive a crash, and drain to a second daemon."""

import asyncio
import time
from typing import NamedTuple

from tools.benchmark._agents import Agent, folder_on_disk, free_address, listening

_SIZE = 1000


class Backlog(NamedTuple):
    """`seconds` excludes the daemons' start-up. The other fields are the worst values of the storing daemon."""

    seconds: float
    megabytes: float
    lag_ms: float


def measure(count: int) -> tuple[float, float]:
    """Measure the time to store, restart and drain, and the daemon's peak memory."""
    return backlog(count)[:2]


def backlog(count: int) -> Backlog:
    address = free_address()
    with folder_on_disk() as folder:
        holder = Agent(folder, 1, listening(address))
        with holder:
            started = time.perf_counter()
            asyncio.run(holder.send(count, _SIZE))
            seconds = time.perf_counter() - started
            megabytes, lag_ms = holder.peak_megabytes(), holder.lag_ms()
        with holder:
            started = time.perf_counter()
            # Nothing new is stored until the store has been read, so the contact opens on the whole backlog.
            asyncio.run(holder.send(1, _SIZE, lambda _: "ipn:1.1"))
            seconds += time.perf_counter() - started
            with Agent(
                folder, 2, f'peer = [{{ node = 1, address = "{address}", discover = true }}]'
            ) as taker:
                started = time.perf_counter()
                asyncio.run(taker.receive(count, _SIZE))
                seconds += time.perf_counter() - started
            return Backlog(seconds, max(megabytes, holder.peak_megabytes()), max(lag_ms, holder.lag_ms()))
