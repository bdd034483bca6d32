"""The `bundle recv` command."""

from pathlib import Path
from typing import Annotated

import typer

from spaceospf.cli.options import DEFAULT_SOCKET, Json, Socket, duration
from spaceospf.cli.output import count, note, span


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

    from spaceospf.cli.bundle.receiver import FileReceiver

    timeout_s = None if timeout is None else duration("--timeout", timeout)
    received = asyncio.run(FileReceiver(into, as_json=as_json).run(path, endpoint, wanted, timeout_s))
    if received < (wanted or 1):
        note(f"{count(received, 'bundle')} arrived for {endpoint} within {span(timeout_s)}")
        raise typer.Exit(1)
