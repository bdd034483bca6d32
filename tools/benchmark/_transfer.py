"""Moves files with `bundle send` and `bundle recv`, or with a plain copy, and measures that."""

import contextlib
import os
import select
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from tools.benchmark._agents import Agent

_ROOT = Path(__file__).parents[2]
_CHUNK_BYTES = 1 << 20
_POLL_S, _PATIENCE_S = 0.02, 1800


class Transfer(NamedTuple):
    """`seconds` runs from the start of `send` to the end of `recv`, and `between_daemons_s` from the moment that the
    first daemon has the files on disk until the last has. The lists have a value for each daemon.
    """

    seconds: float
    between_daemons_s: float
    lags_ms: list[float]
    megabytes: list[float]
    command_megabytes: float
    files: list[Path]


class _Command:
    """A `bundle` command that runs in `folder`, and whose output goes to a file."""

    def __init__(self, folder: Path, name: str, *arguments: object) -> None:
        self.output, self.megabytes = folder / f"{name}.out", 0.0
        command = [sys.executable, "-m", "spaceospf", "bundle", name, *map(str, arguments)]
        with self.output.open("w") as output:
            environment = os.environ | {"PYTHONPATH": str(_ROOT)}
            self.process = subprocess.Popen(command, cwd=folder, env=environment, stdout=output)

    def is_running(self) -> bool:
        """Also note its peak memory. That of `wait4` is not used, because it starts from this process's own."""
        if self.process.poll():
            raise RuntimeError(f"`bundle {self.output.stem}` exited with {self.process.returncode}")
        with contextlib.suppress(OSError, IndexError):
            status = Path(f"/proc/{self.process.pid}/status").read_text()
            self.megabytes = int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
        return self.process.returncode is None

    def close(self) -> None:
        with self.process:
            self.process.kill()


def transfer(folder: Path, names: Sequence[str], path: Sequence[Agent], to: str) -> Transfer:
    """Send files from the first daemon of `path` to the endpoint `to` of the last."""
    for daemon in path:
        daemon.lag_ms()
    receiving = ("--socket", path[-1].socket, "--endpoint", to, "--into", "in", "--count", len(names))
    started, stored, forwarded = time.perf_counter(), 0.0, 0.0
    with (
        contextlib.closing(_Command(folder, "recv", *receiving)) as recv,
        contextlib.closing(_Command(folder, "send", "--socket", path[0].socket, "--to", to, *names)) as send,
    ):
        while send.is_running() | recv.is_running():
            if (now := time.perf_counter()) > started + _PATIENCE_S:
                raise TimeoutError(f"the files did not arrive within {_PATIENCE_S} s")
            if not stored:
                stored = now * bool(send.output.stat().st_size)
            elif not forwarded and len(names) == 1:
                forwarded = now * (not any(daemon.counter("bundles_held") for daemon in path[:-1]))
            time.sleep(_POLL_S)
        ended = time.perf_counter()
    return Transfer(
        ended - started,
        (forwarded or ended) - (stored or started),
        [daemon.lag_ms() for daemon in path],
        [daemon.peak_megabytes() for daemon in path],
        max(send.megabytes, recv.megabytes),
        [folder / line for line in recv.output.read_text().splitlines()],
    )


def write_random(path: Path, size: int) -> None:
    """Write a file in which no two chunks are the same, and sync it so that it adds no work to what follows."""
    chunk = os.urandom(_CHUNK_BYTES)
    with path.open("wb") as file:
        for offset in range(0, size, _CHUNK_BYTES):
            file.write((offset.to_bytes(8) + chunk[8:])[: size - offset])
        file.flush()
        os.fsync(file.fileno())


def copy_through_socket(source: Path, target: Path) -> float:
    """Return the seconds that it takes to send a file over TCP on loopback, write it and sync it."""

    def send() -> None:
        with socket.create_connection(server.getsockname()) as sock, source.open("rb") as file:
            sock.sendfile(file)

    started, buffer = time.perf_counter(), memoryview(bytearray(_CHUNK_BYTES))
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor(1) as thread:
        sending = thread.submit(send)
        with server.accept()[0] as sock, target.open("wb") as file:
            while size := sock.recv_into(buffer):
                file.write(buffer[:size])
            file.flush()
            os.fsync(file.fileno())
        sending.result()
    return time.perf_counter() - started


@contextlib.contextmanager
def breaking_link(to: str, every_bytes: int) -> Iterator[tuple[str, list[int]]]:
    """Relay TCP to the address `to`, and cut each connection once it has carried `every_bytes` that way.

    Yield the address to connect to, and a list of the bytes that each connection has carried.
    """
    host, _, port = to.rpartition(":")
    carried, has_ended = list[int](), threading.Event()

    def relay(near: socket.socket, far: socket.socket) -> None:
        while carried[-1] < every_bytes and not has_ended.is_set():
            for sock in select.select([near, far], [], [], _POLL_S)[0]:
                if not (data := sock.recv(1 << 16)):
                    return
                (far if sock is near else near).sendall(data)
                carried[-1] += len(data) * (sock is near)

    def serve() -> None:
        while not has_ended.is_set():
            with (
                contextlib.suppress(OSError),
                server.accept()[0] as near,
                socket.create_connection((host, int(port))) as far,
            ):
                for sock in (near, far):
                    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                carried.append(0)
                relay(near, far)

    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor(1) as thread:
        server.settimeout(_POLL_S)
        thread.submit(serve)
        try:
            yield f"127.0.0.1:{server.getsockname()[1]}", carried
        finally:
            has_ended.set()
