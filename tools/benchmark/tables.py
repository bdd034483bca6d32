"""One router in a large area: the time for its next table, and the load and the worst lag of its daemon."""

import contextlib
import math
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Iterator
from functools import partial
from heapq import heappop, heappush
from pathlib import Path

import psutil

from spaceospf.formats.toml import convert
from spaceospf.model.steps import finish
from spaceospf.node.config import RouterConfig
from spaceospf.node.node import Node
from spaceospf.ospf.wire.lsa import SPACE_ROUTER, LsaKey
from spaceospf.routing.arrays.beats import METRIC_PERIOD_S
from spaceospf.scenario.load import BUILT_IN, load_scenario
from tests.hosts import Bench
from tests.interop.routers import hosts
from tests.support import ROOT, wait_for
from tools.benchmark import _mega, _shell
from tools.benchmark.figures import Figure, seconds

FAILURE_INTERVAL_S = 10


def _config(number: int, *neighbors: int) -> str:
    contact = "{ start = 2020-01-01, end = 2100-01-01, delay = 0.001 }"
    return f'router_id = {number}\naddress = "fd00::{number}"\n' + "".join(
        f"""[[interface]]
        name = "to{neighbor}"
        kind = "space"
        neighbor = [{{ router_id = {neighbor}, contact = [{contact}] }}]
        """
        for neighbor in neighbors
    )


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


def _run_until(node: Node, time: float) -> None:
    while (due := node.next_timer()) <= time:
        node.handle_timer(max(due, node.now))
        node.route_changes()
        node.datagrams()
    node.set_time(time)


def _next_table(source: Path, repeats: int) -> Iterator[Figure]:
    """Time all that a node does between a withdrawal and its new routes, and all that it does in a minute."""
    scenario = load_scenario(str(source))
    lsas = _shell.bodies(scenario, scenario.start)
    # The node is linked to the four neighbors of one satellite.
    neighbors = [
        link.b.number + _shell.OFFSET for link in scenario.links if link.a.number == 1 and link.b.transit
    ]
    node = Node(convert("router", tomllib.loads(_config(1, *neighbors)), RouterConfig), scenario.start)
    for neighbor in neighbors:
        node.interface_up(node.now, f"to{neighbor}", "fe80::1", 1500)
        for ends in ((1, neighbor), (neighbor, 1)):
            _shell.install(node, LsaKey(SPACE_ROUTER, *ends), _shell.permanent_link(node.now))
    for key, body in lsas.items():
        _shell.install(node, key, body)
    _run_until(node, scenario.start + 30)
    scheduled, unplanned, bare = [], [], []
    for key, body in _shell.failures(scenario, scenario.start, repeats).items():
        scheduled.append(seconds(partial(_run_until, node, node.now + METRIC_PERIOD_S + 1)) * 1000)
        _shell.install(node, key, body)
        unplanned.append(seconds(partial(_run_until, node, node.now + 0.002)) * 1000)
        assert node.routes_are_current

        table = node.topology.link_table(node.topology.areas[0])
        assert table
        a, b, up, _ = finish(table.windows(node.now, node.now))
        links: dict[int, list[tuple[int, int]]] = {}
        for near, far, delay in zip(
            a.tolist(), b.tolist(), table.delays(a, b, 0 * up + node.now), strict=True
        ):
            links.setdefault(near, []).append((far, round(delay * 1e6)))
            links.setdefault(far, []).append((near, round(delay * 1e6)))
        bare.append(seconds(partial(dijkstra, links, 0)) * 1000)
        assert len(dijkstra(links, 0)) - 1 <= len(node.routes) <= len(lsas)
    yield Figure(f"a minute of scheduled tables among {len(lsas):,} routers", "ms", scheduled)
    yield Figure("a table after a failure", "ms", unplanned, "bare Dijkstra", bare, at_most=5)


def _daemon(source: Path, duration_s: float) -> Iterator[Figure]:
    """A real daemon has two neighbors, which both lead to every shell. One of them floods the shells' LSAs."""
    count = len(load_scenario(str(source)).routers)
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(Bench(Path(folder))) as bench:
        near, *others = hosts(bench, 3).values()
        for number, far in enumerate(others, 2):
            near.join(far, f"to{number}", "to1")
        ours = bench.daemon("ours", _config(1, 2, 3), near)
        for number, far in enumerate(others, 2):
            config = Path(folder, f"{number}.toml")
            config.write_text(f'control_socket = "{number}"\nkernel.install = false\n{_config(number, 1)}')
            feeder = [
                sys.executable,
                "-m",
                _shell.__name__,
                config,
                source,
                FAILURE_INTERVAL_S * (number == 2),
            ]
            bench.start([*far.prefix, *feeder], cwd=ROOT, stderr=subprocess.DEVNULL)
        wait_for(lambda: len(near.routes()) > 0.95 * count, "the routes of the shells", seconds=120)
        process = psutil.Process(ours.process.pid)
        process.cpu_percent()
        time.sleep(duration_s)
        work = f"a daemon among {count:,} routers, with a failure every {FAILURE_INTERVAL_S} s"
        yield Figure(work, "% of a core", [process.cpu_percent()], limit=5)
        yield Figure("its memory", "MB", [process.memory_info().rss / 1e6])
        work = f"the worst lag of its timers, through the first exchange and {duration_s:g} s"
        yield Figure(work, "ms", [ours.counter("worst_lag_ms")], limit=125)


def run(quick: bool) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        shell = BUILT_IN["starlink"]
        if quick:
            text = shell.read_text().replace("planes = 72", "planes = 12")
            (shell := Path(folder, "small.toml")).write_text(text.partition("[[flow]]")[0])
        yield from _next_table(shell, 3 if quick else 25)
        yield from _daemon(*((shell, 1) if quick else (_mega.five_shells(Path(folder)), 330)))
