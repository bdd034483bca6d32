"""One router with 1,584 in its area: the time for its next table, and the worst lag of its daemon's event loop."""

import contextlib
import math
import random
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Iterator
from functools import partial
from heapq import heappop, heappush
from pathlib import Path

from spaceospf.formats.toml import convert
from spaceospf.node.config import RouterConfig
from spaceospf.node.node import Node
from spaceospf.node.rib import topology
from spaceospf.node.rib.route_schedule import RouteSchedule
from spaceospf.ospf.wire.lsa import SPACE_ROUTER
from spaceospf.routing.snapshot.sequence import SnapshotSequence
from tests.hosts import Bench
from tests.interop.routers import hosts
from tests.support import ROOT, wait_for
from tools.benchmark import _shell
from tools.benchmark.figures import Figure, seconds

START = 1_777_334_400.0


def _config(number: int, neighbor: int) -> str:
    contact = "{ start = 2020-01-01, end = 2100-01-01, delay = 0.001 }"
    return f"""router_id = {number}
        address = "fd00::{number}"
        [[interface]]
        name = "eth0"
        kind = "space"
        neighbor = [{{ router_id = {neighbor}, contact = [{contact}] }}]
    """


def dijkstra(links: dict[int, list[tuple[int, int]]], source: int) -> dict[int, int]:
    """The peer: a plain Dijkstra that computes only distances, on a prepared graph."""
    best, queue = {source: 0}, [(0, source)]
    while queue:
        distance, router = heappop(queue)
        if distance == best[router]:
            for neighbor, metric in links[router]:
                if distance + metric < best.get(neighbor, math.inf):
                    best[neighbor] = distance + metric
                    heappush(queue, (distance + metric, neighbor))
    return best


def _next_table(planes: int, repeats: int) -> Iterator[Figure]:
    node = Node(convert("router", tomllib.loads(_config(_shell.FIRST, 1)), RouterConfig), START)
    router, lsas = node.ospf, _shell.bodies(planes, START)
    for key, body in lsas.items():
        _shell.install(node, key, body)
    forecast = RouteSchedule(router)
    list(forecast.plan(0.0))

    def after_news() -> None:
        nonlocal forecast
        forecast = RouteSchedule(router, forecast)
        list(forecast.plan(0.0))
        forecast.table.advance(router.timers.now)

    scheduled, unplanned, bare = [], [], []
    failing = random.Random(0).sample(
        [key for key in lsas if key.type == SPACE_ROUTER and key.ls_id], repeats
    )
    for key in failing:
        # Only a snapshot whose links differ from the last one's needs a table.
        forecast.updates.clear()
        while not forecast.updates:
            node.set_time(forecast.planned_until)
            taken_s = seconds(lambda: list(forecast.plan(0.0)))
            forecast.table.advance(math.inf)
        scheduled.append(taken_s * 1000)
        _shell.install(node, key, _shell.withdrawn(lsas[key]))
        unplanned.append(seconds(after_news) * 1000)

        links: dict[int, list[tuple[int, int]]] = {}
        area_map = topology.area_map(router, topology.space_areas(router)[0])
        for a, b, forth, back in SnapshotSequence(area_map.links, router.margins).at(router.timers.now).graph:
            links.setdefault(a, []).append((b, forth))
            links.setdefault(b, []).append((a, back))
        bare.append(seconds(partial(dijkstra, links, router.id)) * 1000)
        assert dijkstra(links, router.id).keys() - {router.id} == forecast.table.current.keys()
    work = f"next table among {len(forecast.prefixes):,} routers"
    yield Figure(f"{work}, on schedule", "ms", scheduled, "bare Dijkstra", bare, at_most=10)
    yield Figure(f"{work}, after a failure", "ms", unplanned, "bare Dijkstra", bare, at_most=10)


def _lag(planes: int, duration_s: float) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(Bench(Path(folder))) as bench:
        near, far = hosts(bench, 2).values()
        near.join(far)
        ours, theirs = bench.daemon("ours", _config(1, _shell.FIRST), near), Path(folder, "feeder.toml")
        theirs.write_text(f'control_socket = "feeder"\nkernel.install = false\n{_config(_shell.FIRST, 1)}')
        bench.start(
            [*far.prefix, sys.executable, "-m", _shell.__name__, theirs, planes],
            cwd=ROOT,
            stderr=subprocess.DEVNULL,
        )
        wait_for(lambda: len(near.routes()) > planes * 21, "the shell's routes", seconds=120)
        time.sleep(duration_s)
        work = f"worst lag of its timers, through the first exchange and {duration_s:g} s of failures"
        yield Figure(work, "ms", [ours.counter("worst_lag_ms")], limit=125)


def run(quick: bool) -> Iterator[Figure]:
    yield from _next_table(*((12, 3) if quick else (72, 25)))
    yield from _lag(*((12, 1) if quick else (72, 30)))
