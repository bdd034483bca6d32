"""Our daemon as a lab runs it: with the lab's clock, extra control requests, and a file of events."""

import contextlib
import dataclasses
import gc
import json
import logging
import os
import random
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from spaceospf.daemon.clock import Clock
from spaceospf.daemon.control.server import ClientConnection
from spaceospf.daemon.daemon import Daemon
from spaceospf.lab import linux
from spaceospf.lab.antennas import report_plan
from spaceospf.lab.network import FOLDER
from spaceospf.lab.shared_clock import Participant, open_selector, run_async
from spaceospf.model.events import LogEntry, NeighborStateChange
from spaceospf.node.config import RouterConfig
from spaceospf.node.show import views
from spaceospf.orbit.tracking import Track
from spaceospf.scenario.model import ColonyNode, RouterSpec, Scenario
from spaceospf.scenario.proximity import Proximity, position, send_query

_GC_THRESHOLD = 10_000


def control_socket(router: RouterSpec | ColonyNode) -> str:
    return str(FOLDER / f"{router.number}.socket")


def log_file(router: RouterSpec | ColonyNode) -> Path:
    return FOLDER / f"{router.number}.log"


def read_log(router: RouterSpec | ColonyNode) -> str:
    return log_file(router).read_text(errors="replace") if log_file(router).exists() else ""


def events_file(router: RouterSpec) -> Path:
    """Return the file of a router's neighbor state changes, in JSON Lines. It outlasts a restart of the daemon."""
    return FOLDER / f"{router.number}.events"


def read_events(router: RouterSpec) -> list[tuple[float, NeighborStateChange]]:
    """Return each neighbor state change that the router has recorded, with its time."""
    path, events = events_file(router), []
    for line in path.read_bytes().splitlines() if path.exists() else ():
        # A line is incomplete if the daemon was killed, or the file was trimmed, while it was being written.
        with contextlib.suppress(ValueError):
            time, fields = json.loads(line)
            events.append((time, NeighborStateChange(*fields)))
    return events


def append_events(router: RouterSpec, entries: Sequence[LogEntry]) -> None:
    """Record the events that these log entries carry. As with the log, a full disk must not stop the daemon."""
    if lines := [json.dumps([entry.time, entry.event]) + "\n" for entry in entries if entry.event]:
        with contextlib.suppress(OSError), events_file(router).open("a") as file:
            file.write("".join(lines))


class LabDaemon(Daemon):
    def __init__(self, scenario: Scenario, router: RouterSpec, config: RouterConfig, clock: Clock) -> None:
        # A lab that scales the guard time also scales the clock skew that the guard time must cover.
        self._offset_s = scenario.clock_offset_s(router) * clock.margin_scale
        state_dir = str(FOLDER / f"{router.number}.state") if config.dtn else None
        super().__init__(
            replace(config, control_socket=control_socket(router), state_dir=state_dir),
            clock.shifted(self._offset_s),
        )
        self._scenario, self._router, self._proximity = scenario, router, Proximity(scenario)
        self._answers: dict[int, list[dict[str, Any]]] = {}
        self._true_clock = clock

    def receive_diffusion(self, neighbor: str, data: bytes) -> None:
        """Apply radio range and loss here, because the proximity network is on loopback and bypasses the
        channel.
        """
        sender = self._proximity.at.get(neighbor)
        if sender and not self._proximity.are_in_range(sender, self._router, self.clock.now()):
            return
        if random.random() >= self._scenario.loss:
            super().receive_diffusion(neighbor, data)

    def write_log_entries(self, entries: Sequence[LogEntry]) -> None:
        super().write_log_entries(entries)
        append_events(self._router, entries)

    def point_antennas(self, tracks: Sequence[Track]) -> None:
        report_plan(self._router.number, self.node.now, tracks, self._offset_s)

    async def handle(self, request: dict[str, Any], client: ClientConnection) -> object:
        match request:
            case {"command": "status"}:
                return views.status(self.node)
            case {"command": "clock", "clock": fields}:
                clock = dataclasses.replace(self._true_clock, **fields).shifted(self._offset_s)
                self.clock.call_at(clock.instant, partial(self.set_clock, clock))
            case {"command": "inquire", "index": index} if self.node.queries:
                query, answers = self._scenario.queries[index], self._answers.setdefault(index, [])
                ask = partial(send_query, self.node.queries, query.text, answers)
                self.clock.call_at(query.at, partial(self.call, ask))
            case {"command": "answers", "index": index}:
                return self._answers.get(index, [])
            case {"command": "manoeuvre", "at": at} if self._router.name in self._scenario.surface_nodes:
                self.node.move(self.clock.now(), position(self._router, at))
                self.flush_outputs()
            case {"command": "manoeuvre", "at": at} if trajectory := self._router.trajectory(at):
                self.node.set_trajectory(self.clock.now(), trajectory)
                self.flush_outputs()
            case _:
                return await super().handle(request, client)
        return None


def run_daemon(
    scenario: Scenario, router: RouterSpec, config: RouterConfig, clock: Clock, namespace: int
) -> None:
    linux.setns(namespace)
    os.close(namespace)
    os.nice(10)  # The channel emulator must never be late, so it gets the processor first.
    # Daemons that do not preempt each other read larger batches of packets, and run SPF less often.
    with contextlib.suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    gc.set_threshold(_GC_THRESHOLD)
    logging.basicConfig(level=logging.INFO, format="%(message)s", force=True)
    daemon, selector = LabDaemon(scenario, router, config, clock), open_selector(clock)
    if isinstance(selector, Participant):
        selector.has_thread_work = lambda: daemon.is_writing_bundles
    run_async(selector, daemon.run())
