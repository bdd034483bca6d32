"""Runs a lab from a test or a script. docs/guides/test-an-application.md is a guide.

The lab, and each command in it, is started by a new process: a test's process may have threads, with which it can
neither fork safely nor enter a user namespace.
"""

import contextlib
import os
import shlex
import subprocess
import sys
import uuid
from collections.abc import Iterator, Sequence
from typing import Any, Literal, Self

from spaceospf.lab import client
from spaceospf.model.errors import InputError, Unavailable, error_context, suggest
from spaceospf.model.time import Duration

__all__ = ["Lab"]

_ROUTERS = ("spaceospf", "bird", "frr", "none")


class Lab:
    """A context manager that runs `spaceospf lab up SOURCE`, and has the other `lab` commands as methods.

    The block is entered once routing has converged, which may take `timeout` real seconds. The scenario's flows
    then start, unless `flows` is false. With `router="none"` it is entered at once, and `flows` is false by default.

    The lab ends with the block, or with this process, and so does everything that runs in it. A wrong argument
    raises `InputError` and changes nothing. A lab that cannot start, or that has ended, raises `Unavailable`.
    `name` is unique, and is what the command line takes as `--name`.
    """

    def __init__(
        self,
        source: str | os.PathLike[str],
        speed: float = 1,
        *,
        router: Literal["spaceospf", "bird", "frr", "none"] = "spaceospf",
        flows: bool | None = None,
        loss: float | None = None,
        pcap: str | os.PathLike[str] | None = None,
        timeout: float = 120,
    ) -> None:
        if router not in _ROUTERS:
            raise InputError(f'router: "{router}" is not known; {suggest(str(router), _ROUTERS)}')
        self.name = uuid.uuid4().hex
        self._source, self._has_flows = os.fspath(source), router != "none" if flows is None else flows
        options = {"speed": speed, "router": router, "loss": loss, "pcap": pcap, "timeout": timeout}
        self._options = [f"--{flag}={value}" for flag, value in options.items() if value is not None]
        self._started: list[subprocess.Popen[Any]] = []
        self._is_entered = False

    def __enter__(self) -> Self:
        if self._is_entered:
            raise Unavailable("this lab is up already; make another Lab")
        command = self._command("up", *self._options, f"--owner={os.getpid()}", "--", self._source)
        try:
            self._is_entered = True
            done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
            if done.returncode:
                raise self._start_error(done.stderr)
            if self._has_flows:
                self.flows()
        except BaseException:
            self.down()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.down()

    def down(self) -> None:
        """End the lab if it is up, and return once all of its processes have exited."""
        with contextlib.suppress(client.NoLab):
            client.take_down(self.name)
        self._is_entered = False
        while self._started:
            with contextlib.suppress(BrokenPipeError), self._started.pop() as process:
                process.kill()

    def exec(self, node: str, *command: object, **options: Any) -> "subprocess.CompletedProcess[Any]":
        """Run a command in a node, and wait for it. The options are those of `subprocess.run`.

        The command is several words, a list of words, or one string, which is split into words without a shell.
        By default its output is captured as text.
        """
        if not options.keys() & {"stdout", "stderr"}:
            options.setdefault("capture_output", True)
        options.setdefault("text", True)
        return subprocess.run(self._exec_command(node, command), **options)

    def popen(self, node: str, *command: object, **options: Any) -> "subprocess.Popen[Any]":
        """Start a command in a node, as `exec` does, without waiting. The options are those of `subprocess.Popen`."""
        options.setdefault("text", True)
        process = subprocess.Popen(self._exec_command(node, command), **options)
        self._started.append(process)
        return process

    def address(self, node: str, ipv4: bool = False) -> str:
        """Return a node's IPv6 or IPv4 address. Inside the lab, its name resolves too."""
        return str(self._ask("address", router=str(node), ipv4=bool(ipv4)))

    def link(self, a: str, b: str, state: Literal["down", "up"]) -> None:
        """Cut a link in both directions, without telling its routers, or restore it."""
        self._ask("link", a=str(a), b=str(b), state=str(state))

    def stop(self, node: str) -> None:
        """Crash a router: kill its daemon, and silence its links."""
        self._ask("stop", router=str(node))

    def start(self, node: str) -> None:
        """Start a router that is stopped."""
        self._ask("start", router=str(node))

    def links(self) -> list[dict[str, Any]]:
        """Return each direction of the links that are up."""
        return list(self._ask("links"))

    def follow_links(self) -> Iterator[dict[str, Any]]:
        """Yield the links that are `up`, and then those that go `up` or `down`, until the lab ends."""
        return client.follow_links(self.name)

    def explain(self, source: str, destination: str) -> dict[str, Any]:
        """Return the `hops` of the kernel routes, and the `problems` if they do not reach the destination."""
        return dict(self._ask("explain", **{"from": str(source), "to": str(destination)}))

    def status(self) -> dict[str, Any]:
        """Return what `lab status --json` prints."""
        return dict(self._ask("status"))

    def logs(self, node: str) -> str:
        """Return a router's log."""
        return str(self._ask("logs", router=str(node)))

    def wait(self, timeout: float = 120) -> None:
        """Wait until routing has converged. Raises `TimeoutError` after `timeout` real seconds."""
        if shortfalls := client.await_convergence(self.name, timeout):
            raise TimeoutError(f"routes have not converged in {timeout:g} s: {'; '.join(shortfalls[:10])}")

    def flows(self, duration: float | str | None = None) -> None:
        """Start the scenario's flows, for `duration` of the scenario's time or else for its own duration."""
        with error_context("duration"):
            duration_s = None if duration is None else float(Duration.parse(str(duration)))
            if duration_s == 0:
                raise InputError('is zero; write a duration such as "100min"')
        self._ask("flows", duration=duration_s)

    def report(self, wait: bool = False) -> dict[str, Any]:
        """End the flows, or `wait` for their end, and return the report. A later call returns the same one."""
        return client.await_report(self.name, wait)

    def _ask(self, command: str, **fields: object) -> Any:
        return client.ask_lab(self.name, command=command, **fields)

    def _command(self, verb: str, *arguments: str) -> list[str]:
        return [sys.executable, "-m", "spaceospf", "lab", verb, f"--name={self.name}", *arguments]

    def _exec_command(self, node: str, command: Sequence[object]) -> list[str]:
        match command:
            case [str(line)]:
                command = shlex.split(line)
            case [[*words]]:
                command = words
        if not command:
            raise InputError("there is no command to run; give one after the node")
        self.address(node)  # A wrong name raises an error here, and cannot pass for a failure of the command.
        return self._command("exec", "--", str(node), *map(str, command))

    def _start_error(self, messages: str) -> Exception:
        """Return the error for a `lab up` that failed. Its exit status does not tell a wrong input from the rest."""
        from spaceospf.scenario.load import load_scenario

        load_scenario(self._source)
        message = messages.partition("the lab is still up")[0].strip()
        reason = message.rpartition("spaceospf: ")[2]
        return InputError(reason) if reason.startswith("--") or "Usage:" in reason else Unavailable(reason)
