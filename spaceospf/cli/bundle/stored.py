"""The `bundle list` and `bundle cancel` commands."""

import sys
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from spaceospf.cli.options import DEFAULT_SOCKET, Json, Socket
from spaceospf.cli.output import count, note, print_json, print_table, span
from spaceospf.cli.progress import Progress, hidden
from spaceospf.model.errors import InputError
from spaceospf.model.size import format_size

if TYPE_CHECKING:
    from spaceospf.bundles import Stored


def list_bundles(
    path: Socket = DEFAULT_SOCKET,
    source: Annotated[
        str | None,
        typer.Option(
            "--from", metavar="EID", help="List only the bundles from this endpoint, such as ipn:1.*."
        ),
    ] = None,
    to: Annotated[
        str | None,
        typer.Option(metavar="EID", help="List only the bundles for this endpoint, such as dtn://gale/*."),
    ] = None,
    as_json: Json = False,
) -> None:
    """List the bundles in a daemon's store, one on each line."""
    import asyncio

    from spaceospf.bundles import BundleClient

    bundles: list[Stored] = []

    async def fetch() -> None:
        async with BundleClient(path) as client:
            bundles.extend([each async for each in client.stored(source=source, destination=to)])

    with Progress("listing the bundles"):
        asyncio.run(fetch())
    if as_json:
        print_json([asdict(each) for each in bundles])
        return
    print_table(
        ["id", "to", "bytes", "held", "parts", "priority", "state", "expires in", "why"],
        (
            [b.id, b.destination, b.size, b.held, b.parts, b.priority, b.state, span(b.expires_in), b.why]
            for b in bundles
        ),
    )
    note(f"{count(len(bundles), 'bundle')}, with {format_size(sum(b.held for b in bundles))} held")


def cancel(
    ids: Annotated[
        list[str],
        typer.Argument(metavar="ID...", help="Bundle IDs, as `bundle send` and `bundle list` print them."),
    ],
    path: Socket = DEFAULT_SOCKET,
    as_json: Json = False,
) -> None:
    """Delete bundles from a daemon's store, and print their IDs.

    Whatever has already been forwarded travels on. If an ID is unknown, the other bundles are still deleted, and the
    exit status is 2.
    """
    import asyncio

    from spaceospf.bundles import BundleClient

    async def cancel_each() -> int:
        unknown = 0
        async with BundleClient(path) as client:
            for name in progress.counting(dict.fromkeys(ids)):
                try:
                    await client.cancel(name)
                except InputError as error:
                    note(f"spaceospf: {error}")
                    unknown += 1
                else:
                    with hidden(sys.stdout):
                        print_json({"id": name}) if as_json else print(name)
        return unknown

    with Progress("canceling", len(set(ids)), "bundles") as progress:
        if asyncio.run(cancel_each()):
            raise typer.Exit(2)
