"""The lab's processes: a daemon for each router, and the helpers."""

import contextlib
import os
import signal
import socket
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from spaceospf.daemon.client import Conversation, ask
from spaceospf.daemon.clock import Clock
from spaceospf.lab import linux
from spaceospf.lab.member import control_socket, log_file, read_log, run_member
from spaceospf.lab.network import FOLDER
from spaceospf.model.errors import Unavailable
from spaceospf.scenario.configs import Configs
from spaceospf.scenario.model import Member, Scenario

HELPERS_LOG = FOLDER / "lab.log"
_PATIENCE_S = 20.0


class Fleet:
    """`running` holds the process ID of each router's daemon, by the router's number."""

    def __init__(self, scenario: Scenario, namespaces: dict[int, int]) -> None:
        self.namespaces = namespaces
        self.running: dict[int, int] = {}
        self._members = {member.number: member for member in scenario.members.values()}
        self._configs = Configs(scenario)

    def start(self, member: Member, clock: Clock) -> None:
        namespace = self.namespaces[member.number]
        job = partial(run_member, member, self._configs.for_member(member, clock.now()), clock, namespace)
        self.running[member.number] = linux.fork(job, [namespace], str(log_file(member)))

    def kill(self, member: Member) -> None:
        process = self.running.pop(member.number)
        os.kill(process, signal.SIGKILL)
        os.waitpid(process, 0)

    def ask(self, member: Member, **request: object) -> Any:
        """None if the daemon does not answer."""
        with contextlib.suppress(Unavailable):
            return ask(control_socket(member), request, _PATIENCE_S)
        return None

    def ask_all(self, **request: object) -> dict[int, Any]:
        answers = {number: self.ask(self._members[number], **request) for number in self.running}
        return {number: answer for number, answer in answers.items() if answer is not None}

    def merged_log(self) -> list[str]:
        """Every router's lines, in order of time."""
        lines = (
            (m, line.partition(" ")) for m in self._members.values() for line in read_log(m).splitlines()
        )
        entries = [(time, f"{time} {member.name}: {text}") for member, (time, _, text) in lines]
        return [line for _, line in sorted(entries, key=lambda entry: entry[0].rstrip("Z"))]

    def reap(self) -> list[Member]:
        """The routers whose daemons have ended unbidden."""
        ended = set()
        with contextlib.suppress(ChildProcessError):
            while process := os.waitpid(-1, os.WNOHANG)[0]:
                ended.add(process)
        lost = [number for number, process in self.running.items() if process in ended]
        for number in lost:
            del self.running[number]
        return [self._members[number] for number in lost]


def start_helper(job: Callable[[Conversation], None], keep: Iterable[int]) -> Conversation:
    """A process that runs `job` with one end of a conversation. Returns the other."""
    ours, theirs = socket.socketpair()
    with theirs:
        linux.fork(lambda: job(Conversation(theirs)), [theirs.fileno(), *keep], str(HELPERS_LOG))
    return Conversation(ours)
