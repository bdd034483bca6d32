"""Answers the requests of `lab exec`, `lab explain`, `lab status` and the other commands for a running lab."""

import contextlib
import os
import socket
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

from spaceospf.daemon.clock import Clock
from spaceospf.daemon.control.client.sync import SyncClient
from spaceospf.lab import linux
from spaceospf.lab.client import is_same_user
from spaceospf.lab.convergence_check import ConvergenceCheck
from spaceospf.lab.explain import Explainer
from spaceospf.lab.faults import Faults
from spaceospf.lab.lab_daemon import control_socket, read_log
from spaceospf.lab.link_watch import LinkWatch
from spaceospf.lab.processes import RouterProcesses
from spaceospf.lab.web_status import WebStatus
from spaceospf.model.errors import InputError
from spaceospf.model.time import format_instant
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.model import ColonyNode, RouterSpec, Scenario
from spaceospf.scenario.names import find


@dataclass(frozen=True, slots=True)
class ControlEndpoint:
    """What the supervisor needs in order to serve requests.

    `watchdog` is a pidfd that becomes readable once the lab has ended. `new_user` is true if the lab has its
    own user namespace.
    """

    listener: socket.socket
    watchdog: int
    new_user: bool


class FlowControl(Protocol):
    def start_flows(self, duration_s: float | None) -> list[str]: ...

    def poll_report(self, wait: bool) -> dict[str, Any] | None: ...


class LabControlServer:
    def __init__(
        self,
        endpoint: ControlEndpoint,
        scenario: Scenario,
        channel_model: ChannelModel,
        convergence: ConvergenceCheck,
        processes: RouterProcesses,
        faults: Faults,
        links: LinkWatch,
        web: WebStatus,
        flows: FlowControl,
    ) -> None:
        self._faults, self._links, self._web, self._flows = faults, links, web, flows
        self.listener, self._endpoint = endpoint.listener, endpoint
        self._scenario, self._channel_model, self._convergence, self._processes = (
            scenario,
            channel_model,
            convergence,
            processes,
        )

    def serve(self, clock: Clock) -> None:
        """Accept one connection and answer its request. The `down` request raises `SystemExit`."""
        sock, _ = self.listener.accept()
        with sock, contextlib.suppress(OSError, EOFError, ValueError):
            if is_same_user(sock):
                sock.settimeout(5)
                client = SyncClient(sock)
                try:
                    self._answer(client, client.receive(), clock)
                except InputError as error:
                    client.send({"error": str(error)})

    def _answer(self, client: SyncClient, request: object, clock: Clock) -> None:
        find_node = partial(find, self._scenario.nodes)
        match request:
            case {"command": "address", "router": name, "ipv4": True}:
                client.send({"result": self._scenario.ipv4_address(find_node(name))})
            case {"command": "address", "router": name}:
                client.send({"result": find_node(name).address})
            case {"command": "logs", "router": name}:
                client.send({"result": read_log(find_node(name))})
            case {"command": "status"}:
                statuses = self._processes.ask_all(command="status")
                client.send(
                    {"result": self.status(clock, self._convergence.shortfalls(statuses, clock.now()))}
                )
            case {"command": "explain", "from": str(source), "to": str(destination)}:
                client.send(
                    {
                        "result": self._explain(
                            self._find_space_router(source), self._find_space_router(destination), clock
                        )
                    }
                )
            case {"command": "link", "a": str(a), "b": str(b), "state": str(state)}:
                self._faults.set_link(a, b, state, clock)
                client.send({"result": None})
            case {"command": "stop" | "start" as command, "router": str(name)}:
                (self._faults.stop if command == "stop" else self._faults.start)(name, clock)
                client.send({"result": None})
            case {"command": "links", "follow": True}:
                self._links.follow(client.socket.dup(), clock.now())
            case {"command": "links"}:
                client.send({"result": self._links.links(clock.now())})
            case {"command": "flows", "duration": duration_s}:
                client.send({"result": self._flows.start_flows(duration_s)})
            case {"command": "report", "wait": wait}:
                client.send({"result": self._flows.poll_report(wait)})
            case {"command": "enter", "router": name}:
                self._send_namespaces(client, find_node(name))
            case {"command": "scene"}:
                client.send({"result": self._web.scene(clock.now())})
            case {"command": "pulse", "router": str(name), **rest}:
                goal = self._scenario.router(str(rest["to"])) if rest.get("to") else None
                pulse = self._web.pulse(self._scenario.router(name), goal, clock.now(), clock.speed)
                client.send({"result": pulse | {"fault_changes": self._faults.changes}})
            case {"command": "socket", "router": name}:
                self._send_control_socket(client, find_node(name))
            case {"command": "down"}:
                client.send({"result": None}, [self._endpoint.watchdog])
                raise SystemExit
            case _:
                raise InputError("the lab does not know that request; it may be running another release")

    def _send_control_socket(self, client: SyncClient, node: RouterSpec | ColonyNode) -> None:
        try:
            descriptor = os.open(control_socket(node), os.O_PATH)
        except FileNotFoundError:
            raise InputError(f'"{node.name}" does not run spaceospf; name another router') from None
        try:
            client.send({"result": None}, [descriptor])
        finally:
            os.close(descriptor)

    def _send_namespaces(self, client: SyncClient, node: RouterSpec | ColonyNode) -> None:
        """Send the descriptors of a node's namespaces, in the order in which they can be entered."""
        user, mounts, pids = own = [linux.own_namespace(kind) for kind in ("user", "mnt", "pid")]
        rest = [
            self._processes.mounts.get(node.number, mounts),
            pids,
            self._processes.namespaces[node.number],
        ]
        try:
            client.send({"result": control_socket(node)}, [user] * self._endpoint.new_user + rest)
        finally:
            for descriptor in own:
                os.close(descriptor)

    def _find_space_router(self, name: str) -> RouterSpec:
        for colony in self._scenario.colonies:
            if name in (colony.router.name, colony.host.name):
                raise InputError(
                    f'"{name}" is in a colony, and paths are followed only in space; name "{colony.site.name}"'
                )
        return self._scenario.router(name)

    def _explain(self, source: RouterSpec, destination: RouterSpec, clock: Clock) -> dict[str, Any]:
        processes = self._processes

        def show(router: RouterSpec, what: str) -> Any:
            is_stock = processes.in_space and processes.is_running(router)
            return [] if is_stock else processes.ask(router, command="show", what=what)

        explainer = Explainer(self._scenario, self._channel_model, clock.now(), self._web.next_hop, show)
        return explainer.explain(source, destination)

    def status(self, clock: Clock, shortfalls: list[str]) -> dict[str, Any]:
        scenario, now = self._scenario, clock.now()
        names = {spec.number: name for name, spec in scenario.routers.items()}
        active = {f.routers for f in self._channel_model.scenario.faults if f.at <= now < f.until}
        hosts = {colony.host.name for colony in scenario.colonies}
        return {
            "scenario": scenario.name,
            "time": format_instant(now),
            "elapsed": round(now - scenario.start, 3),
            "speed": clock.speed,
            "router": self._processes.in_space or "spaceospf",
            "cut_links": sorted(
                [names[number] for number in sorted(ends)] for ends in active if len(ends) == 2
            ),
            "routers": [
                {"name": name, "address": router.address, "running": self._processes.is_running(router)}
                for name, router in scenario.nodes.items()
                if name not in hosts
            ],
            "shortfalls": shortfalls,
        }
