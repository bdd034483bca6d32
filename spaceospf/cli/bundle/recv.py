"""The `bundle recv` command."""

import contextlib
import itertools
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from spaceospf.cli.options import DEFAULT_SOCKET, Json, Socket, duration
from spaceospf.cli.output import count, note, print_json, span
from spaceospf.model.errors import InputError, Unavailable

if TYPE_CHECKING:
    from spaceospf.daemon.control.client.bundles import Received

_MIN_WAIT_S = 0.2


def recv(
    endpoint: Annotated[
        str, typer.Option(metavar="EID", help="Local endpoint ID to receive on, such as ipn:1.1.")
    ],
    into: Annotated[
        Path,
        typer.Option(
            metavar="DIR",
            help="Directory in which each payload is saved, as a file named after its bundle ID.",
        ),
    ],
    path: Socket = DEFAULT_SOCKET,
    wanted: Annotated[
        int | None, typer.Option("--count", metavar="N", min=1, help="Stop after this number of bundles.")
    ] = None,
    timeout: Annotated[
        str | None, typer.Option(metavar="D", help="Stop after this time, such as 90s or 2h.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Receive the bundles of an endpoint and save them as files.

    Each delivery is confirmed to the daemon once its file is on disk, and the name of the file is printed.
    """
    import asyncio

    def on_received(bundle: "Received", file: Path) -> None:
        fields = {"id": bundle.id, "from": bundle.source, "file": str(file), "size": len(bundle.payload)}
        print_json(fields | {"report": bundle.report}) if as_json else print(file)
        sys.stdout.flush()
        if bundle.report and not as_json:
            note(f"{bundle.source} reports {bundle.report}")

    timeout_s = None if timeout is None else duration("--timeout", timeout)
    received = asyncio.run(_receive_files(path, endpoint, into, wanted, timeout_s, on_received))
    if received < (wanted or 1):
        note(f"{count(received, 'bundle')} arrived for {endpoint} within {span(timeout_s)}")
        raise typer.Exit(1)


async def _receive_files(
    path: str,
    endpoint: str,
    folder: Path,
    wanted: int | None,
    timeout_s: float | None,
    on_received: Callable[["Received", Path], None],
) -> int:
    """Save bundles until the count or the timeout is reached, and return how many were received.

    Bundles that are already waiting are received even if the timeout is zero.
    """
    import asyncio

    from spaceospf.daemon.control.client.bundles import BundleClient

    loop, received = asyncio.get_running_loop(), 0
    async with BundleClient(path) as client:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"--into: {folder} cannot be a folder: {error.strerror}; name another") from None
        end = None if timeout_s is None else loop.time() + timeout_s
        while received != wanted and not (end and timeout_s and loop.time() > end + _MIN_WAIT_S):
            try:
                async with asyncio.timeout_at(end and max(end, loop.time() + _MIN_WAIT_S)):
                    bundle = await client.receive(endpoint)
            except TimeoutError:
                break
            file = _save(folder, bundle)
            await client.confirm(bundle)
            on_received(bundle, file)
            received += 1
    return received


def _save(folder: Path, bundle: "Received") -> Path:
    """Write a payload durably. The name depends on the bundle, so a redelivery after a crash adds no second file."""
    import hashlib

    name = re.sub(r"[^A-Za-z0-9.]+", "-", bundle.id)
    if not bundle.id.startswith("ipn:"):
        name = f"{name[:150]}-{hashlib.blake2b(bundle.id.encode(), digest_size=4).hexdigest()}"
    partial = folder / f".{name}.partial"
    try:
        names = (folder / (f"{name}~{number}" if number else name) for number in itertools.count())
        file = next(each for each in names if not each.exists() or each.read_bytes() == bundle.payload)
        with partial.open("wb") as stream:
            stream.write(bundle.payload)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(file)
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise Unavailable(
            f"--into: cannot write in {folder}: {error.strerror}; the bundle stays in the store"
        ) from None
    return file
