"""Starts, queries and kills the lab's processes: a daemon for each router, and the helper processes."""

import contextlib
import os
import signal
import socket
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

from spaceospf.daemon.clock import Clock
from spaceospf.daemon.control.client.sync import SyncClient, ask
from spaceospf.lab import linux
from spaceospf.lab.bird_frr import make_files, run_stock
from spaceospf.lab.bird_frr_config import ospfv2_gateways, stock_routers
from spaceospf.lab.lab_daemon import control_socket, log_file, read_events, read_log, run_daemon
from spaceospf.lab.network import FOLDER
from spaceospf.lab.options import Replacement
from spaceospf.lab.shared_clock import clock_for
from spaceospf.model.errors import Unavailable
from spaceospf.model.events import NeighborStateChange
from spaceospf.scenario.configs import Configs
from spaceospf.scenario.model import ColonyNode, RouterSpec, Scenario

HELPERS_LOG = FOLDER / "lab.log"
_REQUEST_TIMEOUT_S = 20.0


class RouterProcesses:
    """The routing daemons of a lab.

    `running` holds the process ID of each daemon, by router number. `in_space` is the stock router that
    replaces our daemon, if any. `mounts` holds the mount namespace of each stock router. If `in_space` is "none",
    a router is started and killed without any process.
    """

    def __init__(self, scenario: Scenario, namespaces: dict[int, int], in_space: Replacement | None) -> None:
        self.namespaces, self.in_space = namespaces, in_space
        self.running: dict[int, int] = {}
        self._nodes = {node.number: node for node in scenario.nodes.values()}
        self._nodes |= {mote.spec.number: mote.spec for mote in scenario.surface_nodes.values()}
        self._bases = {mote.spec.number: mote.base.number for mote in scenario.surface_nodes.values()}
        self._scenario, self._configs = scenario, Configs(scenario, ipv4=True)
        program = None if in_space == "none" else in_space
        self._stock = {router.number: router for router in stock_routers(scenario, program)}
        self._bare = {spec.number: False for spec in scenario.routers.values() if in_space == "none"}
        """Whether each router that has no daemon is started."""
        # Build the configurations before any fork. A memory page that is written between two forks is no longer
        # shared with the earlier child.
        ours = (
            node
            for node in self._nodes.values()
            if isinstance(node, RouterSpec)
            and node.number not in self._stock
            and node.number not in self._bare
        )
        self._initial_configs = {
            router.number: self._configs.for_node(router, scenario.start) for router in ours
        }
        self._started: set[int] = set()
        self.mounts = {number: make_files(router) for number, router in self._stock.items()}
        self._gateways = ospfv2_gateways(scenario, in_space)
        self.mounts |= {router.number: make_files(router) for router in self._gateways.values()}

    def is_running(self, node: RouterSpec | ColonyNode) -> bool:
        return self._bare.get(node.number, node.number in self.running)

    def start(self, node: RouterSpec | ColonyNode, clock: Clock) -> None:
        """Fork a node's daemon. A rover or a sensor runs in the namespace of its base station."""
        if node.number in self._bare:
            self._bare[node.number] = True
            return
        keep = [self.namespaces[self._bases.get(node.number, node.number)]]
        if isinstance(node, RouterSpec) and node.number not in self._stock:
            is_first = node.number not in self._started and self._scenario.is_alive(
                node, self._scenario.start
            )
            config = (
                self._initial_configs[node.number] if is_first else self._configs.for_node(node, clock.now())
            )
            self._started.add(node.number)
            clock, descriptors = clock_for(clock, node.number)
            job = partial(run_daemon, self._scenario, node, config, clock, *keep)
            keep += descriptors
        else:
            keep.append(self.mounts[node.number])
            if gateway := self._gateways.get(node.number):
                keep += self.namespaces[gateway.number], self.mounts[gateway.number]
            job = partial(run_stock, self._stock[node.number].program, *keep)

        def run_as_group_leader() -> None:
            os.setpgid(0, 0)
            job()

        self.running[node.number] = process = linux.fork(run_as_group_leader, keep, str(log_file(node)))
        with contextlib.suppress(OSError):  # The parent and the child both create the group, to avoid a race.
            os.setpgid(process, process)

    def kill(self, router: RouterSpec) -> None:
        if router.number in self._bare:
            self._bare[router.number] = False
            return
        process = self.running.pop(router.number)
        os.killpg(process, signal.SIGKILL)
        with contextlib.suppress(ChildProcessError):
            while True:
                os.waitpid(-process, 0)

    def ask(self, node: RouterSpec | ColonyNode, **request: object) -> Any:
        """Send a request to a daemon. Return None if it does not answer, which a stock router never does."""
        with contextlib.suppress(Unavailable):
            return ask(control_socket(node), request, _REQUEST_TIMEOUT_S)
        return None

    def ask_all(self, with_motes: bool = False, **request: object) -> dict[int, Any]:
        ours = (n for n in self.running if n not in self._stock and (with_motes or n not in self._bases))
        answers = {n: self.ask(self._nodes[n], **request) for n in ours}
        return {number: answer for number, answer in answers.items() if answer is not None}

    def mean_memory(self) -> int | None:
        """Return the mean proportional set size of a router, in bytes, or None if the lab has no /proc.

        All the processes of a router count toward its size.
        """
        routers = {
            self.running[m.number] for m in self._scenario.routers.values() if m.number in self.running
        }
        total_kb = 0
        for rollup in (
            Path("/proc").glob("[0-9]*/smaps_rollup") if Path("/proc/self").resolve().name == "1" else ()
        ):
            with contextlib.suppress(OSError, IndexError):
                if os.getpgid(int(rollup.parent.name)) in routers:
                    total_kb += int(rollup.read_text().split("Pss:")[1].split()[0])
        return total_kb * 1024 // len(routers) if total_kb else None

    def merged_log(self) -> list[str]:
        """Return all log lines: those of our routers in time order, and then those of each stock router.

        A stock router logs in real time, so its lines cannot be sorted among ours.
        """
        entries, others = [], []
        for node in self._nodes.values():
            for line in read_log(node).splitlines():
                if node.number in self._stock:
                    others.append(f"{node.name}: {line}")
                else:
                    time, _, text = line.partition(" ")
                    entries.append((time, f"{time} {node.name}: {text}"))
        return [line for _, line in sorted(entries, key=lambda entry: entry[0].rstrip("Z"))] + others

    def neighbor_changes(self) -> list[tuple[str, float, NeighborStateChange]]:
        """Return the neighbor state changes of all our routers, each with its router's name and its time."""
        return [
            (name, time, change)
            for name, router in self._scenario.routers.items()
            for time, change in read_events(router)
        ]

    def reap(self) -> list[RouterSpec | ColonyNode]:
        """Collect the child processes that have exited, and return the routers whose daemons exited
        unexpectedly.
        """
        ended = set()
        with contextlib.suppress(ChildProcessError):
            while process := os.waitpid(-1, os.WNOHANG)[0]:
                ended.add(process)
        lost = [number for number, process in self.running.items() if process in ended]
        for number in lost:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.running.pop(number), signal.SIGKILL)
        return [self._nodes[number] for number in lost]


def ask_helper(helper: SyncClient, request: object) -> Any:
    helper.send(request)
    return helper.receive()


def start_helper(job: Callable[[SyncClient], None], keep: Iterable[int]) -> SyncClient:
    """Fork a process that runs `job` with one end of a socket pair, and return the other end."""
    ours, theirs = socket.socketpair()
    with theirs:
        linux.fork(lambda: job(SyncClient(theirs)), [theirs.fileno(), *keep], str(HELPERS_LOG))
    return SyncClient(ours)
