"""Answers `lab exec`, `explain`, `status` and the other commands that come to a running lab."""

import contextlib
import os
import socket
from dataclasses import dataclass
from functools import partial
from typing import Any

from spaceospf.daemon.clock import Clock
from spaceospf.daemon.control.client.sync import SyncClient
from spaceospf.lab import linux, network
from spaceospf.lab.client import is_own
from spaceospf.lab.convergence_check import ConvergenceCheck
from spaceospf.lab.explain import Explainer
from spaceospf.lab.lab_daemon import control_socket, read_log
from spaceospf.lab.processes import RouterProcesses
from spaceospf.model.errors import InputError
from spaceospf.model.time import format_instant
from spaceospf.node.show.web import LIVE_AHEAD_S, LIVE_BEHIND_S
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.model import ColonyNode, RouterSpec, Scenario
from spaceospf.scenario.names import find
from spaceospf.scenario.web_view import scene


@dataclass(frozen=True, slots=True)
class ControlEndpoint:
    """`keeper` is a descriptor that becomes readable once the lab has gone."""

    listener: socket.socket
    keeper: int
    new_user: bool


class LabControlServer:
    def __init__(
        self,
        door: ControlEndpoint,
        scenario: Scenario,
        channel_model: ChannelModel,
        judge: ConvergenceCheck,
        fleet: RouterProcesses,
    ) -> None:
        self.listener, self._door = door.listener, door
        self._scenario, self._channel_model, self._judge, self._fleet = scenario, channel_model, judge, fleet

    def serve(self, clock: Clock) -> None:
        """Answer the request that is waiting. `down` raises `SystemExit`."""
        sock, _ = self.listener.accept()
        with sock, contextlib.suppress(OSError, EOFError, ValueError):
            if is_own(sock):
                sock.settimeout(5)
                client = SyncClient(sock)
                try:
                    self._answer(client, client.receive(), clock)
                except InputError as error:
                    client.send({"error": str(error)})

    def _answer(self, client: SyncClient, request: object, clock: Clock) -> None:
        member = partial(find, self._scenario.nodes)
        match request:
            case {"command": "address", "router": name}:
                client.send({"result": member(name).address})
            case {"command": "logs", "router": name}:
                client.send({"result": read_log(member(name))})
            case {"command": "status"}:
                statuses = self._fleet.ask_all(command="status")
                client.send({"result": self.status(clock, self._judge.shortfalls(statuses, clock.now()))})
            case {"command": "explain", "from": source, "to": goal}:
                client.send({"result": self._explain(self._in_space(source), self._in_space(goal), clock)})
            case {"command": "enter", "router": name}:
                self._admit(client, member(name))
            case {"command": "scene"}:
                client.send({"result": scene(self._scenario, self._horizon(clock.now()))})
            case {"command": "pulse", "router": name}:
                pulse = self._fleet.ask(member(name), command="show", what="pulse")
                client.send({"result": pulse or {"now": clock.now(), "changes": []}})
            case {"command": "socket", "router": name}:
                self._hand_socket(client, member(name))
            case {"command": "down"}:
                client.send({"result": None}, [self._door.keeper])
                raise SystemExit
            case _:
                raise InputError("the lab does not know that request; it may be of another release")

    def _horizon(self, now: float) -> tuple[float, float]:
        """Far enough ahead for a path between planets to end within it."""
        ahead_s = LIVE_AHEAD_S + 4 * self._scenario.longest_delay_s
        return max(self._scenario.start, now - LIVE_BEHIND_S), now + ahead_s

    def _hand_socket(self, client: SyncClient, node: RouterSpec | ColonyNode) -> None:
        try:
            descriptor = os.open(control_socket(node), os.O_PATH)
        except FileNotFoundError:
            raise InputError(f'"{node.name}" does not run spaceospf; name another router') from None
        try:
            client.send({"result": None}, [descriptor])
        finally:
            os.close(descriptor)

    def _admit(self, client: SyncClient, node: RouterSpec | ColonyNode) -> None:
        """Hand over the namespaces to enter, in the order in which that can be done."""
        user, mounts, processes = own = [linux.own_namespace(kind) for kind in ("user", "mnt", "pid")]
        rest = [self._fleet.mounts.get(node.number, mounts), processes, self._fleet.namespaces[node.number]]
        try:
            client.send({"result": control_socket(node)}, [user] * self._door.new_user + rest)
        finally:
            for descriptor in own:
                os.close(descriptor)

    def _in_space(self, name: str) -> RouterSpec:
        for colony in self._scenario.colonies:
            if name in (colony.router.name, colony.host.name):
                raise InputError(
                    f'"{name}" is in a colony, and paths are followed only in space; name "{colony.site.name}"'
                )
        return self._scenario.member(name)

    def _explain(self, source: RouterSpec, goal: RouterSpec, clock: Clock) -> dict[str, Any]:
        fleet = self._fleet

        def show(member: RouterSpec, what: str) -> Any:
            is_stock = fleet.in_space and member.number in fleet.running
            return [] if is_stock else fleet.ask(member, command="show", what=what)

        return Explainer(
            self._scenario,
            self._channel_model,
            clock.now(),
            lambda member, address: network.kernel_next_hop(fleet.namespaces[member.number], address),
            show,
        ).explain(source, goal)

    def status(self, clock: Clock, shortfalls: list[str]) -> dict[str, Any]:
        scenario, now = self._scenario, clock.now()
        hosts = {colony.host.name for colony in scenario.colonies}
        return {
            "scenario": scenario.name,
            "time": format_instant(now),
            "elapsed": round(now - scenario.start, 3),
            "speed": clock.speed,
            "routers": [
                {"name": name, "address": member.address, "running": member.number in self._fleet.running}
                for name, member in scenario.nodes.items()
                if name not in hosts
            ],
            "shortfalls": shortfalls,
        }
