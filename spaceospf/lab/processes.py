"""The lab's processes: a daemon for each router, and the helpers."""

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
from spaceospf.lab.bird_frr_config import stock_routers
from spaceospf.lab.lab_daemon import control_socket, log_file, read_log, run_member
from spaceospf.lab.network import FOLDER
from spaceospf.model.errors import Unavailable
from spaceospf.scenario.configs import Configs
from spaceospf.scenario.model import ColonyNode, RouterSpec, Scenario
from spaceospf.scenario.schema import Stock

HELPERS_LOG = FOLDER / "lab.log"
_PATIENCE_S = 20.0


class RouterProcesses:
    """`running` holds the process ID of each router's daemon, by the router's number.

    `in_space` is the stock router that takes the place of ours, if any. `mounts` holds each stock router's files.
    """

    def __init__(self, scenario: Scenario, namespaces: dict[int, int], in_space: Stock | None) -> None:
        self.namespaces, self.in_space = namespaces, in_space
        self.running: dict[int, int] = {}
        self._nodes = {node.number: node for node in scenario.nodes.values()}
        self._nodes |= {mote.member.number: mote.member for mote in scenario.motes.values()}
        self._bases = {mote.member.number: mote.base.number for mote in scenario.motes.values()}
        self._scenario, self._configs = scenario, Configs(scenario)
        self._stock = {router.number: router for router in stock_routers(scenario, in_space)}
        # Made before any fork: each page that we write between two forks becomes the first child's alone.
        ours = (
            node
            for node in self._nodes.values()
            if isinstance(node, RouterSpec) and node.number not in self._stock
        )
        self._first = {member.number: self._configs.for_member(member, scenario.start) for member in ours}
        self._started: set[int] = set()
        self.mounts = {number: make_files(router) for number, router in self._stock.items()}

    def start(self, node: RouterSpec | ColonyNode, clock: Clock) -> None:
        """A rover or a sensor runs in its base station's namespace."""
        keep = [self.namespaces[self._bases.get(node.number, node.number)]]
        if isinstance(node, RouterSpec) and node.number not in self._stock:
            is_first = node.number not in self._started and self._scenario.is_alive(
                node, self._scenario.start
            )
            config = self._first[node.number] if is_first else self._configs.for_member(node, clock.now())
            self._started.add(node.number)
            job = partial(run_member, self._scenario, node, config, clock, *keep)
        else:
            keep.append(self.mounts[node.number])
            job = partial(run_stock, self._stock[node.number].program, *keep)

        def lead() -> None:
            os.setpgid(0, 0)
            job()

        self.running[node.number] = process = linux.fork(lead, keep, str(log_file(node)))
        with contextlib.suppress(OSError):  # Whichever of the two is first makes the group.
            os.setpgid(process, process)

    def kill(self, member: RouterSpec) -> None:
        process = self.running.pop(member.number)
        os.killpg(process, signal.SIGKILL)
        with contextlib.suppress(ChildProcessError):
            while True:
                os.waitpid(-process, 0)

    def ask(self, node: RouterSpec | ColonyNode, **request: object) -> Any:
        """None if the daemon does not answer, as a stock one never does."""
        with contextlib.suppress(Unavailable):
            return ask(control_socket(node), request, _PATIENCE_S)
        return None

    def ask_all(self, with_motes: bool = False, **request: object) -> dict[int, Any]:
        ours = (n for n in self.running if n not in self._stock and (with_motes or n not in self._bases))
        answers = {n: self.ask(self._nodes[n], **request) for n in ours}
        return {number: answer for number, answer in answers.items() if answer is not None}

    def mean_memory(self) -> int | None:
        """A router's proportional set size in bytes, with all its processes. None if the lab has no /proc."""
        routers = {
            self.running[m.number] for m in self._scenario.members.values() if m.number in self.running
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
        """Our routers' lines in order of time, and then those of each stock router, which keeps another clock."""
        entries, others = [], []
        for node in self._nodes.values():
            for line in read_log(node).splitlines():
                if node.number in self._stock:
                    others.append(f"{node.name}: {line}")
                else:
                    time, _, text = line.partition(" ")
                    entries.append((time, f"{time} {node.name}: {text}"))
        return [line for _, line in sorted(entries, key=lambda entry: entry[0].rstrip("Z"))] + others

    def reap(self) -> list[RouterSpec | ColonyNode]:
        """The routers whose daemons have ended unbidden."""
        ended = set()
        with contextlib.suppress(ChildProcessError):
            while process := os.waitpid(-1, os.WNOHANG)[0]:
                ended.add(process)
        lost = [number for number, process in self.running.items() if process in ended]
        for number in lost:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.running.pop(number), signal.SIGKILL)
        return [self._nodes[number] for number in lost]


def start_helper(job: Callable[[SyncClient], None], keep: Iterable[int]) -> SyncClient:
    """A process that runs `job` with one end of a conversation. Returns the other."""
    ours, theirs = socket.socketpair()
    with theirs:
        linux.fork(lambda: job(SyncClient(theirs)), [theirs.fileno(), *keep], str(HELPERS_LOG))
    return SyncClient(ours)
