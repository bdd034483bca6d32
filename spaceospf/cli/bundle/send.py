"""The `bundle send` command."""

from typing import Annotated, Literal

import typer

from spaceospf.cli.bundle.shared import Priority
from spaceospf.cli.options import DEFAULT_SOCKET, Json, Socket, duration
from spaceospf.cli.output import note
from spaceospf.model.errors import InputError


def send(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...", help="Files to send, each as one bundle. Use - for standard input."
        ),
    ],
    to: Annotated[
        str, typer.Option(metavar="EID", help="Destination endpoint ID, such as ipn:2.1 or dtn://gale/inbox.")
    ],
    path: Socket = DEFAULT_SOCKET,
    source: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar="EID",
            help="Source endpoint ID. The default is the node ID. Use dtn:none to send anonymously.",
        ),
    ] = None,
    lifetime: Annotated[
        str,
        typer.Option(
            metavar="D",
            help="Bundle lifetime, such as 90s, 2h or 7d. Any node deletes the bundle after this time.",
        ),
    ] = "7d",
    priority: Priority = "normal",
    critical: Annotated[
        bool,
        typer.Option(
            "--critical", help="Send a copy through every neighbor that has a route to the destination."
        ),
    ] = False,
    custody: Annotated[
        bool,
        typer.Option(
            "--custody", help="Request custody transfer, which retransmits over UDP and one-way links too."
        ),
    ] = False,
    no_fragment: Annotated[
        bool, typer.Option("--no-fragment", help="Do not allow the bundle to be fragmented.")
    ] = False,
    hop_limit: Annotated[
        int,
        typer.Option(
            metavar="N", min=1, max=255, help="Maximum number of hops before the bundle is deleted."
        ),
    ] = 128,
    crc: Annotated[
        Literal["crc16", "crc32c"], typer.Option(help="Type of CRC that protects the bundle's blocks.")
    ] = "crc32c",
    report: Annotated[
        str,
        typer.Option(
            metavar="LIST",
            help="Status reports to request, separated by commas: reception, forwarding, delivery, deletion.",
            show_default=False,
        ),
    ] = "",
    report_to: Annotated[
        str | None,
        typer.Option(
            metavar="EID", help="Endpoint ID that receives the status reports. The default is the source."
        ),
    ] = None,
    deadline: Annotated[
        str | None,
        typer.Option(
            metavar="D",
            help="Send only if capacity can be reserved for delivery within this time, such as 90s or 2h.",
        ),
    ] = None,
    wait: Annotated[
        bool,
        typer.Option(
            "--wait",
            help="With --deadline, wait for the outcome, and exit with 1 unless the bundle arrives in time.",
        ),
    ] = False,
    as_json: Json = False,
) -> None:
    """Send files as bundles through a running daemon.

    The ID of each bundle is printed once the daemon has stored it on disk.
    """
    import asyncio

    from spaceospf.bundles import Refused
    from spaceospf.cli.bundle.sender import FileSender

    if wait and deadline is None:
        raise InputError("--wait: needs --deadline")
    options = {
        "deadline": deadline and duration("--deadline", deadline),
        "source": source,
        "lifetime": duration("--lifetime", lifetime),
        "priority": priority,
        "critical": critical,
        "custody": custody,
        "fragment": not no_fragment,
        "hop_limit": hop_limit,
        "crc": crc,
        "report": report.replace(",", " ").split(),
        "report_to": report_to,
    }
    try:
        asyncio.run(FileSender(files, to, options, wait=wait, as_json=as_json).run(path))
    except Refused as error:
        note(f"refused: {error}")
        raise typer.Exit(1) from None
