"""Starts a lab from the command's process, and runs the watchdog, which ends the lab if the command dies."""

import contextlib
import os
import resource
import select
import signal
import socket
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

from spaceospf.daemon.control.client.sync import SyncClient
from spaceospf.daemon.preload import preload_for_lab
from spaceospf.lab import linux
from spaceospf.lab.bird_frr import find_programs
from spaceospf.lab.channel import check_loop_choice
from spaceospf.lab.client import USE_SIM, lab_address
from spaceospf.lab.control_server import ControlEndpoint
from spaceospf.lab.options import Options
from spaceospf.lab.supervisor import supervise
from spaceospf.model.errors import InputError, Unavailable
from spaceospf.scenario.model import Scenario

_NAMESPACES = linux.NEW_MOUNT | linux.NEW_PID | linux.NEW_NET

# The sysctl settings that can forbid user namespaces, each with the value that forbids them.
_RESTRICTING_SYSCTLS = {
    "user.max_user_namespaces": "0",
    "kernel.unprivileged_userns_clone": "0",
    "kernel.apparmor_restrict_unprivileged_userns": "1",
}


def launch(
    scenario: Scenario, name: str, options: Options, progress: Callable[[str | dict[str, Any]], None]
) -> dict[str, Any]:
    """Start a lab and return its result.

    With `options.stay_up`, the lab continues in the background. Otherwise it has ended when this returns.
    """
    programs = {colony.program for colony in scenario.colonies}
    if options.stock and options.stock != "none":
        programs.add(options.stock)
    for stock in sorted(programs):
        find_programs(stock, any(colony.ipv4 and colony.program == stock for colony in scenario.colonies))
    if options.stock in ("bird", "frr") and scenario.has_ipv4_flows:
        raise InputError(
            f"--router {options.stock} runs OSPFv3 for IPv6 only; remove `ipv4` from the flows of {scenario.name}"
        )
    check_loop_choice()
    _preload(scenario)
    with contextlib.ExitStack() as stack:
        listener = stack.enter_context(_listen(name, options.stay_up))
        ours, theirs = map(stack.enter_context, socket.socketpair())
        lifeline, watchdog_end = map(stack.enter_context, socket.socketpair())
        keep = [
            listener.fileno(),
            theirs.fileno(),
            watchdog_end.fileno(),
            *(options.capture.descriptors() if options.capture else []),
            *([] if options.owner is None else [options.owner]),
        ]
        watchdog = linux.fork(
            lambda: _run_watchdog(scenario, options, SyncClient(theirs), listener, watchdog_end, keep), keep
        )
        for passed in (listener, theirs, watchdog_end):
            passed.close()

        detached = False
        try:
            result = _await_result(SyncClient(ours), progress)
            if detached := options.stay_up:
                lifeline.send(b"\0")
            return result
        finally:
            lifeline.close()
            if not detached:
                os.waitpid(watchdog, 0)


def _preload(scenario: Scenario) -> None:
    """Load what each daemon would otherwise load after the fork, so that they share the time and the memory."""
    preload_for_lab()
    if len(scenario.routers) > scenario.routing.large_area:
        import_module("spaceospf.node.rib.array_schedule")  # It imports scipy.


def _listen(name: str, required: bool) -> socket.socket:
    """Open the lab's control socket.

    If the name is in use and not `required`, as for `lab run`, the socket gets an anonymous address instead.
    """
    address, listener = lab_address(name), socket.socket(socket.AF_UNIX)
    try:
        listener.bind(address)
    except OSError:
        if required:
            listener.close()
            raise Unavailable(
                f'a lab named "{name}" is up already; `spaceospf lab down`, or give a --name'
            ) from None
        listener.bind("")
    listener.listen()
    return listener


def _await_result(lab: SyncClient, progress: Callable[[str | dict[str, Any]], None]) -> dict[str, Any]:
    try:
        while "progress" in (message := lab.receive()):
            progress(message["progress"])
    except (EOFError, ConnectionError):
        raise Unavailable("the lab was ended before it had finished") from None
    if "error" in message:
        raise Unavailable(message["error"])
    result: dict[str, Any] = message["result"]
    return result


def _run_watchdog(
    scenario: Scenario,
    options: Options,
    command: SyncClient,
    listener: socket.socket,
    lifeline: socket.socket,
    keep: list[int],
) -> None:
    """Create the lab's namespaces, fork the supervisor, and wait for it to exit.

    The command sends one byte on `lifeline` to leave the lab running. If `lifeline` closes without that byte,
    or if the lab's owner exits, the supervisor is killed.
    """
    os.setsid()
    try:
        own_pidfd = os.pidfd_open(os.getpid())
        new_user = _isolate()
    except OSError as error:
        command.send({"error": _explain_namespace_error(error)})
        return
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard_limit, 65536), hard_limit))

    def run_supervisor() -> None:
        linux.die_with_parent()
        lifeline.close()
        if not select.select([own_pidfd], (), (), 0)[0]:
            supervise(scenario, options, command, ControlEndpoint(listener, own_pidfd, new_user))

    supervisor = linux.fork(run_supervisor, [*keep, own_pidfd])
    command.socket.close()
    listener.close()
    ended = os.pidfd_open(supervisor)
    endings = [ended] if options.owner is None else [ended, options.owner]
    if select.select([lifeline.fileno(), *endings], (), ())[0] == [lifeline.fileno()] and lifeline.recv(1):
        select.select(endings, (), ())
    os.kill(supervisor, signal.SIGKILL)
    os.waitpid(supervisor, 0)


def _isolate() -> bool:
    """Move into new mount, PID and network namespaces. Return whether that needed a new user namespace too."""
    with contextlib.suppress(PermissionError):
        linux.unshare(_NAMESPACES)
        return False
    user, group = os.geteuid(), os.getegid()
    linux.unshare(linux.NEW_USER)
    for name, text in (("setgroups", "deny"), ("uid_map", f"0 {user} 1"), ("gid_map", f"0 {group} 1")):
        Path("/proc/self", name).write_text(text)
    linux.unshare(_NAMESPACES)
    return True


def _explain_namespace_error(error: OSError) -> str:
    causes = []
    for setting, forbidding in _RESTRICTING_SYSCTLS.items():
        with contextlib.suppress(OSError):
            if Path("/proc/sys", *setting.split(".")).read_text().strip() == forbidding:
                causes.append(f"the sysctl {setting} is {forbidding}")
    cause = " and ".join(causes) or "a container or a security policy may forbid them"
    failure = f"cannot make its namespaces ({error.strerror}): {cause}"
    return f"the lab needs root or user namespaces, and {failure}. {USE_SIM}"
