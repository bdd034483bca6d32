"""The gap in a flow when a link on its path loses carrier, or falls silent. Each kind of router has its own grid."""

import contextlib
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.hosts import Bench
from tests.interop import routers
from tests.support import wait_for
from tools.benchmark import _probe
from tools.benchmark.figures import Figure

_CALM_S = 12.0


class Space(routers.Ours):
    """Our router, on space interfaces whose planned links never set."""

    def start(self) -> "Space":
        text = f'router_id = {self.number}\naddress = "fd00::{self.number}"\n'
        for link in self.links:
            contact = "{ start = 2020-01-01, end = 2100-01-01, delay = 0.001 }"
            text += f"""[[interface]]
                name = "{link.name}"
                kind = "space"
                neighbor = [{{ router_id = {link.name[2:]}, contact = [{contact}] }}]
            """
        self.daemon = self.bench.daemon(f"r{self.number}", text, self.host)
        return self


class Grid:
    """A grid of routers numbered from 1, with a flow between opposite corners. Hello is 1 s and dead is 4 s."""

    def __init__(self, bench: Bench, kind: type[routers.Router], rows: int, columns: int) -> None:
        self.hosts = hosts = routers.hosts(bench, last := rows * columns)
        pairs = [(n, n + 1) for n in hosts if n % columns] + [
            (n, n + columns) for n in hosts if n + columns in hosts
        ]
        for index, (a, b) in enumerate(pairs, 10):
            # The kernel delays a veth's carrier notification by up to a second if both ends have one index.
            peer = f"peer name to{a} index {2 * index + 1} netns {hosts[b].pid}"
            hosts[a].ip(f"link add name to{b} index {2 * index} up type veth {peer}")
            hosts[b].ip(f"link set to{a} up")
        links = {n: [routers.Link(f"to{a + b - n}") for a, b in pairs if n in (a, b)] for n in hosts}
        self.routers = {n: kind(bench, host, n, links[n]).start() for n, host in hosts.items()}
        probe, pipes = (
            [sys.executable, _probe.__file__],
            {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE},
        )
        self._receiver = bench.start([*hosts[last].prefix, *probe, "receive", f"fd00::{last}"], **pipes)
        bench.start([*hosts[1].prefix, *probe, "send", "fd00::1", f"fd00::{last}"], **pipes)

    def gap_ms(self) -> float:
        """Return the longest gap since the last call, or a negative number if no probe is arriving."""
        self._receiver.stdin.write(b"\n")
        self._receiver.stdin.flush()
        return int(self._receiver.stdout.readline()) * 1000 / _probe.PER_SECOND

    def fail(self, hop: int, is_silent: bool) -> float:
        """Break one link of the path, and restore it once the flow has been rerouted."""
        path = self._path()
        a, b = path[hop % len(path)]
        self.gap_ms()
        ends = ((self.hosts[a], f"to{b}"), (self.hosts[b], f"to{a}"))
        for host, device in ends if is_silent else ():
            host.run("tc", "qdisc", "add", "dev", device, "root", "pfifo", "limit", 0)
        if not is_silent:
            self.hosts[b].ip(f"link set to{a} down")
        time.sleep(6 if is_silent else 2.5)
        if (gap_ms := self.gap_ms()) < 0:
            gap_ms = wait_for(lambda: max(0, self.gap_ms()), "the flow to go round")
        for host, device in ends if is_silent else ():
            host.run("tc", "qdisc", "del", "dev", device, "root")
        self.hosts[b].ip(f"link set to{a} up")
        return gap_ms

    def _path(self) -> list[tuple[int, int]]:
        """Find the path from the devices' counters, since the kernel chooses among ECMP next hops."""
        before = self._sent()
        time.sleep(0.2)
        return sorted(pair for pair, count in self._sent().items() if count > before[pair] + 100)

    def _sent(self) -> dict[tuple[int, int], int]:
        tables = {
            n: Path(f"/proc/{host.pid}/net/dev").read_text().splitlines() for n, host in self.hosts.items()
        }
        rows = ((n, line.replace(":", " ").split()) for n, lines in tables.items() for line in lines)
        return {(n, int(row[0][2:])): int(row[10]) for n, row in rows if row[0].startswith("to")}


def run(quick: bool) -> Iterator[Figure]:
    (rows, columns), chance = (2, 2) if quick else (4, 5), random.Random(0)
    kinds = {"space": Space, "colony": routers.Ours, "FRR": routers.Frr, "BIRD": routers.Bird}
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.ExitStack() as stack,
        ThreadPoolExecutor(4) as pool,
    ):
        grids = {}
        for name, kind in kinds.items():
            Path(folder, name).mkdir()
            grids[name] = Grid(
                stack.enter_context(contextlib.closing(Bench(Path(folder, name)))), kind, rows, columns
            )
        for grid in grids.values():
            wait_for(lambda grid=grid: grid.gap_ms() >= 0, "the first probes", seconds=60)

        def fail_after(delay_s: float, grid: Grid, hop: int, is_silent: bool) -> float:
            time.sleep(delay_s)
            return grid.fail(hop, is_silent)

        for is_silent in (False, True):
            gaps: dict[str, list[float]] = {name: [] for name in grids}
            for hop in range(1 if quick else rows + columns - 2):
                # They take turns, so that one's repair has the processors to itself.
                turns = {
                    name: pool.submit(
                        fail_after, _CALM_S + 1.2 * turn + chance.random(), grid, hop, is_silent
                    )
                    for turn, (name, grid) in enumerate(grids.items())
                }
                for name, future in turns.items():
                    gaps[name].append(future.result())
            work = "gap after a silent failure" if is_silent else "gap after a carrier drop"
            for ours, peer in (("space", "FRR"), ("space", "BIRD"), ("colony", "FRR")):
                yield Figure(f"{work}, {ours} links", "ms", gaps[ours], peer, gaps[peer], at_most=1)
