"""Daemons that carry bundles on loopback, and the applications that load them."""

import asyncio
import contextlib
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from spaceospf import Unavailable
from spaceospf.bundles import BundleClient
from spaceospf.daemon.control.client.sync import ask

_ROOT = Path(__file__).parents[2]
_WINDOW, _WINDOW_BYTES = 256, 4 << 20
_PATIENCE_S = 300


@contextlib.contextmanager
def folder_on_disk() -> Iterator[Path]:
    """Make a folder for the stores. It is not in /tmp, which is often in memory, unless TMPDIR says so."""
    with tempfile.TemporaryDirectory(prefix="bundles-", dir=os.environ.get("TMPDIR", "/var/tmp")) as name:
        yield Path(name)


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


class Agent:
    """A daemon that runs inside a `with` block. `keys` are extra lines for its [dtn] table."""

    def __init__(self, folder: Path, node: int, keys: str = "") -> None:
        self.socket, self._config = folder / f"{node}.socket", folder / f"{node}.toml"
        self._config.write_text(f'control_socket = "{self.socket}"\n[dtn]\nnode = {node}\n{keys}\n')

    def __enter__(self) -> "Agent":
        command = [sys.executable, "-m", "tools.benchmark._timed_daemon", str(self._config)]
        with (log := self._config.with_suffix(".log")).open("a") as output:
            self._process = subprocess.Popen(command, cwd=_ROOT, stderr=output)
        for _ in range(_PATIENCE_S * 100):
            with contextlib.suppress(Unavailable):
                self._ask(command="node")
                return self
            if self._process.poll() is not None:
                break
            time.sleep(0.01)
        self.__exit__()
        raise RuntimeError(f"a daemon did not start:\n{log.read_text()}")

    def __exit__(self, *_: object) -> None:
        with self._process:
            self._process.kill()

    def lag_ms(self) -> float:
        """Return the worst timer lag since the last call."""
        return float(self._ask(command="lag")) * 1e3

    def counter(self, name: str) -> int:
        rows = self._ask(command="show", what="counters")
        return int(next((row["value"] for row in rows if row["counter"] == name), 0))

    def peak_megabytes(self) -> float:
        status = Path(f"/proc/{self._process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6

    async def send(self, count: int, size: int, to: Callable[[int], str] = lambda _: "ipn:2.1") -> None:
        """Send the bundles. Each payload starts with its sequence number."""
        numbers, filling = iter(range(count)), os.urandom(size - 8)

        async def work(client: BundleClient) -> None:
            for number in numbers:
                await client.send(to(number), number.to_bytes(8) + filling)

        await self._share(work, size)

    async def receive(self, count: int, size: int) -> None:
        """Receive and confirm what `send` sent. Raises unless each bundle arrived once and at its full size."""
        turns, missing = iter(range(count)), set(range(count))

        async def work(client: BundleClient) -> None:
            for _ in turns:
                bundle = await client.receive("ipn:!.1")
                if len(bundle.payload) != size:
                    raise AssertionError(f"{bundle} has {len(bundle.payload)} bytes, not {size}")
                missing.remove(int.from_bytes(bundle.payload[:8]))
                await client.confirm(bundle)

        await self._share(work, size)

    async def _share(self, work: Callable[[BundleClient], Any], size: int) -> None:
        async with asyncio.timeout(_PATIENCE_S), BundleClient(self.socket) as client:
            await asyncio.gather(*(work(client) for _ in range(min(_WINDOW, _WINDOW_BYTES // size))))

    def _ask(self, **request: object) -> Any:
        return ask(str(self.socket), request)


def listening(address: str) -> str:
    return f'listen = [{{ protocol = "tcp", address = "{address}" }}]'


def calling(node: int, address: str) -> str:
    return f'peer = [{{ node = {node}, address = "{address}" }}]'
