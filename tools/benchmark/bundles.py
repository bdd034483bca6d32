"""Bundles from an application through two daemons, over TCP, to an application; beside ION where it is on PATH.

Ours are synced to disk at each daemon before they are acknowledged, and again when they are confirmed.
"""

import asyncio
import socket
import sys
import time
from collections.abc import Iterator
from typing import NamedTuple

from tools.benchmark import _ion
from tools.benchmark._agents import Agent, calling, folder_on_disk, free_address, listening
from tools.benchmark._stored import backlog
from tools.benchmark.figures import Figure
from tools.benchmark.routes import generated_plan

_MAX_LAG_MS = 100


class Load(NamedTuple):
    """One workload, sized to take a few seconds. `scale` converts bundles per second into the figure's unit."""

    size: int
    unit: str
    scale: float
    count: int
    count_for_ion_on_disk: int


_LOADS = (Load(1000, "bundles/s", 1, 10_000, 400), Load(64_000, "Mbit/s", 64_000 * 8 / 1e6, 3000, 300))


def run(quick: bool) -> Iterator[Figure]:
    repeats, part = (1, 50) if quick else (3, 1)
    has_ion = _ion.is_installed()
    if not has_ion:
        print("ION is not on PATH, or user namespaces are not allowed; ours runs alone", file=sys.stderr)
    lags_ms = []
    for size, unit, scale, count, few in _LOADS:
        ours, on_disk, in_memory = list[float](), list[float](), list[float]()
        for _ in range(repeats):
            rate, lag_ms = carry(count // part, size)
            ours.append(rate * scale)
            lags_ms.append(lag_ms)
            if has_ion and not (quick and size > 1000):
                on_disk.append(_ion.bundles_a_second(few // part, size, _ion.ON_DISK) * scale)
            if has_ion and not quick:
                in_memory.append(_ion.bundles_a_second(count // 2, size, _ion.IN_MEMORY) * scale)
        work = f"Bundles of {size // 1000} kB, synced to disk"
        if on_disk:
            yield Figure(work, unit, ours, f"{_ion.version()}, log on disk", on_disk, at_least=10)
        else:
            yield Figure(work, unit, ours)
        if in_memory:
            yield Figure(work, unit, ours, f"{_ion.version()}, in memory only", in_memory)

    contacts, waiting = (1000, 500) if quick else (10_000, 30_000)
    for work, samples in (
        ("under those loads", lags_ms),
        (f"routing on a changing plan of {contacts:,} contacts", [replan(contacts) for _ in range(repeats)]),
        (f"storing, restarting with and draining {waiting:,} bundles", [backlog(waiting).lag_ms]),
    ):
        yield Figure(f"Worst lag of the event loop, {work}", "ms", samples, limit=_MAX_LAG_MS)


def carry(count: int, size: int) -> tuple[float, float]:
    """Measure bundles per second, from the first send to the last confirmation, and the worst timer lag."""

    async def both() -> None:
        await asyncio.gather(sender.send(count, size), receiver.receive(count, size))

    address = free_address()
    with (
        folder_on_disk() as folder,
        Agent(folder, 2, listening(address)) as receiver,
        Agent(folder, 1, calling(2, address)) as sender,
    ):
        started = time.perf_counter()
        asyncio.run(both())
        return count / (time.perf_counter() - started), max(sender.lag_ms(), receiver.lag_ms())


def replan(contacts: int) -> float:
    """Measure the worst timer lag when a new neighbor causes waiting bundles for every node to be rerouted."""
    plan, address = generated_plan(contacts // 100, contacts), free_address()
    goals = [node for node in plan.nodes if node != "1"]
    with folder_on_disk() as folder, socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sink:
        sink.bind(("127.0.0.1", 0))
        rows = (f"{c.source},{c.destination},{c.start},{c.end},{c.delay},{c.rate}\n" for c in plan.contacts)
        (folder / "plan.csv").write_text("from,to,start,end,delay,rate\n" + "".join(rows))
        peers = ", ".join(
            f'{{ node = {node}, protocol = "udp", address = "127.0.0.1:{sink.getsockname()[1]}" }}'
            for node in {c.destination for c in plan.contacts if c.source == "1"} - {"2"}
        )
        keys = f'{listening(address)}\nplan = "plan.csv"\npeer = [{peers}]'
        with Agent(folder, 1, keys) as router:
            asyncio.run(router.send(5 * len(goals), 1000, lambda n: f"ipn:{goals[n % len(goals)]}.1"))
            asyncio.run(router.send(1, 1000, lambda _: "ipn:1000.1"))
            newcomer = f'peer = [{{ node = 1, address = "{address}", discover = true }}]'
            with Agent(folder, 1000, newcomer) as taker:
                # Bundles are routed in turn, so the last arrives only when the others have their routes.
                asyncio.run(taker.receive(1, 1000))
            return router.lag_ms()
