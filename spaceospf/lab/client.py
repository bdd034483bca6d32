"""Sends requests to a running lab, and runs commands inside its routers.

A lab listens on an abstract socket, which needs no file and disappears when the lab ends.
"""

import contextlib
import os
import select
import signal
import socket
import struct
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from typing import Any

from spaceospf.daemon.control.client.sync import SyncClient, result_of
from spaceospf.lab import linux
from spaceospf.model.errors import InputError, Unavailable

USE_SIM = "`spaceospf sim` runs the same routers without any privileges"
_POLL_S = 0.25


class NoLab(Unavailable):
    pass


def lab_address(name: str) -> str:
    if sys.platform != "linux":
        raise Unavailable(f"the lab needs Linux network namespaces; {USE_SIM}")
    if not 0 < len(name.encode()) <= 64:
        raise InputError("--name: write a name of 1 to 64 bytes")
    return f"\0spaceospf-lab-{os.geteuid()}-{name}"


def is_same_user(sock: socket.socket) -> bool:
    """Return whether the peer runs as the same user.

    An abstract socket has no file permissions, so both ends make this check.
    """
    _, user, _ = struct.unpack("iII", sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return bool(user == os.geteuid())


@contextlib.contextmanager
def connect(name: str) -> Iterator[SyncClient]:
    address = lab_address(name)
    with socket.socket(socket.AF_UNIX) as sock:
        if sock.connect_ex(address) != 0 or not is_same_user(sock):
            raise NoLab(f'no lab named "{name}" is up; start one with `spaceospf lab up SOURCE`')
        try:
            yield SyncClient(sock)
        except (EOFError, ConnectionError):
            raise NoLab(f'the lab "{name}" has ended') from None


def ask_lab(name: str, **request: object) -> Any:
    with connect(name) as lab:
        return lab.ask(request)


def follow_links(name: str) -> Iterator[dict[str, Any]]:
    """Yield the links that are up, and then each change, until the lab ends."""
    with connect(name) as lab:
        yield lab.ask({"command": "links", "follow": True})
        with contextlib.suppress(EOFError, ConnectionError):
            while True:
                yield result_of(lab.receive())
    with contextlib.suppress(NoLab):
        ask_lab(name, command="links")
        raise Unavailable(
            "the changes of the links were not read in time, so the lab has stopped sending them"
        )


def await_convergence(name: str, timeout_s: float) -> list[str]:
    """Wait for routing to converge. If time runs out first, return what has not converged."""
    deadline = time.monotonic() + timeout_s
    while (shortfalls := ask_lab(name, command="status")["shortfalls"]) and time.monotonic() < deadline:
        time.sleep(_POLL_S)
    return list(shortfalls)


def await_report(name: str, wait: bool) -> dict[str, Any]:
    """Return the report once the last probes have arrived. The flows end now, unless `wait` is true."""
    while (report := ask_lab(name, command="report", wait=wait)) is None:
        time.sleep(_POLL_S)
    return dict(report)


def take_down(name: str) -> None:
    """End the lab, and return once its last process has exited."""
    with connect(name) as lab:
        lab.ask({"command": "down"})
        select.select(lab.descriptors, (), (), 30)


def execute(name: str, router: str, command: Sequence[str]) -> int:
    """Run a command in a router's namespaces, and return its exit status.

    The command also joins the lab's PID namespace, so it cannot outlive the lab.
    """
    with connect(name) as lab:
        control_socket = lab.ask({"command": "enter", "router": router})
    folder = os.getcwd()
    try:
        for descriptor in lab.descriptors:
            linux.setns(descriptor)
            os.close(descriptor)
        with contextlib.suppress(FileNotFoundError):
            os.chdir(folder)
    except OSError as error:
        raise Unavailable(f"cannot enter the namespace of {router}: {error.strerror}") from None

    # Extend PATH so that the command finds this `spaceospf`, and the tools that are usually only on root's PATH.
    path = [os.environ.get("PATH", os.defpath), os.path.dirname(sys.executable), "/usr/sbin", "/sbin"]
    environment = os.environ | {"SPACEOSPF_SOCKET": control_socket, "PATH": os.pathsep.join(path)}
    try:
        process = subprocess.Popen(command, env=environment, preexec_fn=linux.die_with_parent)
    except OSError as error:
        raise InputError(f'cannot run "{command[0]}": {error.strerror}') from None
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: process.send_signal(number))
    status = process.wait()
    return 128 - status if status < 0 else status
