"""A router's daemon, with what a lab adds to it."""

import asyncio
import dataclasses
import logging
import os
import random
from functools import partial
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from spaceospf.daemon.clock import Clock
from spaceospf.daemon.control.server import ClientConnection
from spaceospf.daemon.daemon import Daemon
from spaceospf.daemon.netlink import devices, fib  # noqa: F401  Imported before the fork, so that all share them.
from spaceospf.lab import linux
from spaceospf.lab.network import FOLDER
from spaceospf.node.config import RouterConfig
from spaceospf.node.show import views
from spaceospf.scenario.model import ColonyNode, RouterSpec, Scenario
from spaceospf.scenario.proximity import Proximity, inquire
from spaceospf.scenario.surface import position


def control_socket(member: RouterSpec | ColonyNode) -> str:
    return str(FOLDER / f"{member.number}.socket")


def log_file(member: RouterSpec | ColonyNode) -> Path:
    return FOLDER / f"{member.number}.log"


def read_log(member: RouterSpec | ColonyNode) -> str:
    return log_file(member).read_text(errors="replace") if log_file(member).exists() else ""


class MemberDaemon(Daemon):
    def __init__(self, scenario: Scenario, member: RouterSpec, config: RouterConfig, clock: Clock) -> None:
        # A fast lab stretches the guard time, and so stretches the skew that it is to cover.
        self._offset_s = scenario.clock_offset_s(member) * clock.margin_scale
        state_dir = str(FOLDER / f"{member.number}.state") if config.dtn else None
        super().__init__(
            replace(config, control_socket=control_socket(member), state_dir=state_dir), self._skewed(clock)
        )
        self._scenario, self._member, self._proximity = scenario, member, Proximity(scenario)
        self._answers: dict[int, list[dict[str, Any]]] = {}

    def _skewed(self, clock: Clock) -> Clock:
        return dataclasses.replace(clock, instant=clock.instant + self._offset_s)

    def hear(self, neighbor: str, data: bytes) -> None:
        """A proximity network is on loopback, which the channel has no part in, so range and loss apply here."""
        sender = self._proximity.at.get(neighbor)
        if sender and not self._proximity.can_hear(sender, self._member, self.clock.now()):
            return
        if random.random() >= self._scenario.loss:
            super().hear(neighbor, data)

    async def handle(self, request: dict[str, Any], caller: ClientConnection) -> object:
        match request:
            case {"command": "status"}:
                return views.status(self.node)
            case {"command": "clock", "clock": fields}:
                clock = Clock(*fields)
                asyncio.get_running_loop().call_at(clock.monotonic, self.set_clock, self._skewed(clock))
            case {"command": "inquire", "index": index} if self.node.queries:
                inquiry, answers = self._scenario.queries[index], self._answers.setdefault(index, [])
                ask = partial(inquire, self.node.queries, inquiry.text, answers)
                asyncio.get_running_loop().call_at(self.clock.to_monotonic(inquiry.at), self.call, ask)
            case {"command": "answers", "index": index}:
                return self._answers.get(index, [])
            case {"command": "manoeuvre", "at": at} if self._member.name in self._scenario.motes:
                self.node.move(self.clock.now(), position(self._member, at))
                self.serve()
            case {"command": "manoeuvre", "at": at} if trajectory := self._member.trajectory(at):
                self.node.set_trajectory(self.clock.now(), trajectory)
                self.serve()
            case _:
                return await super().handle(request, caller)
        return None


def run_member(
    scenario: Scenario, member: RouterSpec, config: RouterConfig, clock: Clock, namespace: int
) -> None:
    linux.setns(namespace)
    os.close(namespace)
    os.nice(10)  # The channel is the laws of physics, and goes first.
    logging.basicConfig(level=logging.INFO, format="%(message)s", force=True)
    asyncio.run(MemberDaemon(scenario, member, config, clock).run())
