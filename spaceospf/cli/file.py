"""The `file` command: send and recv."""

import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from spaceospf.cli.bundle.shared import Priority
from spaceospf.cli.options import DEFAULT_SOCKET, Json, Socket, duration
from spaceospf.cli.output import count, note, print_json
from spaceospf.cli.progress import BYTES, Progress, hidden
from spaceospf.model.errors import InputError, error_context, printable
from spaceospf.model.size import Size, format_size

if TYPE_CHECKING:
    from spaceospf.files.inbox import Inbox
    from spaceospf.files.sender import Outcome
    from spaceospf.files.state import Transaction

app = typer.Typer(
    help="Send and receive files and folders under their own names, with CFDP.", no_args_is_help=True
)

_MIN_BUNDLE_BYTES = 1000
_MANY_BUNDLES = 3000
_MAX_UNFINISHED_SHOWN = 20


@app.command()
def send(
    paths: Annotated[list[str], typer.Argument(metavar="PATH...", help="Files and folders to send.")],
    to: Annotated[str, typer.Option(metavar="NODE", help="Destination node, such as 2 or gale.")],
    path: Socket = DEFAULT_SOCKET,
    pack: Annotated[
        bool,
        typer.Option(
            "--pack",
            help="Put many PDUs in each bundle. This is faster, but only `spaceospf file recv` receives it.",
        ),
    ] = False,
    bundle_size: Annotated[
        str,
        typer.Option(
            metavar="BYTES", help="Largest payload of a bundle. Without --pack, none is larger than 65 kB."
        ),
    ] = "1MB",
    checksum: Annotated[
        Literal["modular", "crc32c"] | None,
        typer.Option(help="Type of the file checksum. The default is crc32c with --pack, and else modular."),
    ] = None,
    lifetime: Annotated[
        str,
        typer.Option(
            metavar="D", help="Lifetime of each bundle, such as 90s, 2h or 7d. A file is lost if one expires."
        ),
    ] = "7d",
    priority: Priority = "normal",
    custody: Annotated[
        bool,
        typer.Option(
            "--custody", help="Request custody transfer, which retransmits over UDP and one-way links too."
        ),
    ] = False,
    as_json: Json = False,
) -> None:
    """Send files and folders through a running daemon.

    The name of each file is printed once the daemon has stored all its bundles on disk. While the daemon's store
    is full, the command waits.
    """
    import asyncio

    from spacepackets.cfdp import ChecksumType

    from spaceospf.daemon.control.client.bundles import BundleClient
    from spaceospf.dtn.wire.eid import NodeId
    from spaceospf.files.endpoints import MAX_BUNDLE_BYTES
    from spaceospf.files.sender import SEGMENT_BYTES, Sender
    from spaceospf.files.sources import list_sources

    with error_context("--to"):
        node = NodeId.parse(to.removeprefix("ipn:") if "." not in to else to)
    with error_context("--bundle-size"):
        bundle_bytes = Size.parse(bundle_size)
        if not _MIN_BUNDLE_BYTES <= bundle_bytes <= MAX_BUNDLE_BYTES:
            raise InputError(f'"{bundle_size}" is out of range; write a size from "1kB" to "16MiB"')
    options = {"lifetime": duration("--lifetime", lifetime), "priority": priority, "custody": custody}
    is_crc = checksum == "crc32c" if checksum else pack
    progress = Progress("sent", unit=BYTES)
    with Progress("listing the files"):
        sources = list_sources(paths, _warn)
    progress.total = total = sum(source.size for source in sources)
    if not pack and (bundles := 2 * len(sources) + total // SEGMENT_BYTES) > _MANY_BUNDLES:
        note(f"this takes over {bundles:,} bundles; if the receiver is spaceospf, --pack is much faster")
    failures = 0

    def on_stored(file_bytes: int, outcomes: list["Outcome"]) -> None:
        nonlocal failures
        for outcome in outcomes:
            source = outcome.source
            if outcome.error:
                failures += 1
                _warn(f"{source.path}: not sent, because {outcome.error}")
            else:
                fields = {"id": outcome.id, "file": source.path, "name": source.name, "size": outcome.size}
                _print_result(fields if as_json else source.name)
        progress.advance(file_bytes)

    async def send_files() -> None:
        async with BundleClient(path) as client:
            sender = Sender(
                client,
                node,
                options,
                is_packed=pack,
                bundle_bytes=bundle_bytes,
                checksum_type=ChecksumType.CRC_32C if is_crc else ChecksumType.MODULAR,
                warn=_warn,
            )
            await sender.send(sources, on_stored)

    with progress:
        asyncio.run(send_files())
    if failures:
        note(f"{count(failures, 'file')} could not be sent")
        raise typer.Exit(1)


@app.command()
def recv(
    into: Annotated[Path, typer.Option(metavar="DIR", help="Directory in which the files are saved.")],
    path: Socket = DEFAULT_SOCKET,
    wanted: Annotated[
        int | None, typer.Option("--count", metavar="N", min=1, help="Stop after this number of files.")
    ] = None,
    timeout: Annotated[
        str | None, typer.Option(metavar="D", help="Stop after this time, such as 90s or 2h.")
    ] = None,
    max_size: Annotated[
        str | None,
        typer.Option(
            metavar="BYTES", help="Discard any larger file. The default is the size of the file system."
        ),
    ] = None,
    discard: Annotated[
        bool,
        typer.Option("--discard-incomplete", help="First delete the incomplete files of earlier runs."),
    ] = False,
    as_json: Json = False,
) -> None:
    """Receive the files that are sent to this node, and save them under their own names.

    The path of each file is printed once it is verified and on disk. No file is ever overwritten. A later run
    with the same directory continues the incomplete transfers.
    """
    import asyncio

    from spaceospf.daemon.control.client.bundles import BundleClient
    from spaceospf.files.inbox import Inbox
    from spaceospf.files.receiver import Receiver

    timeout_s = None if timeout is None else duration("--timeout", timeout)
    with error_context("--max-size"):
        max_bytes = None if max_size is None else Size.parse(max_size)
    progress = Progress("received", unit=BYTES, idle_text="waiting for files")

    def on_saved(transaction: "Transaction") -> None:
        file = str(into / transaction.path)
        _print_result(_fields(transaction, "saved", file) if as_json else file)

    async def receive_files() -> bool:
        async with BundleClient(path) as client:
            with Inbox(into, on_saved, _warn, wanted, max_bytes) as inbox:

                def show_progress() -> None:
                    total = max(inbox.expected_bytes, inbox.received_bytes)
                    progress.update(inbox.received_bytes, total)

                receiver = Receiver(client, inbox, show_progress, _warn)
                for number in (signal.SIGINT, signal.SIGTERM):
                    asyncio.get_running_loop().add_signal_handler(number, receiver.stop)
                if discard:
                    inbox.discard_incomplete()
                try:
                    with progress:
                        await receiver.run(timeout_s)
                finally:
                    unfinished = _show_unfinished(inbox, as_json)
                if inbox.saved < (wanted or 1):
                    note(f"{count(inbox.saved, 'file')} arrived")
                    return False
                return bool(wanted) or not (unfinished or inbox.failed)

    if not asyncio.run(receive_files()):
        raise typer.Exit(1)


def _print_result(value: str | dict[str, object]) -> None:
    with hidden(sys.stdout):
        print(printable(value)) if isinstance(value, str) else print_json(value)
        sys.stdout.flush()


def _warn(text: str) -> None:
    note(printable(text))


def _fields(transaction: "Transaction", state: str, file: str | None = None) -> dict[str, object]:
    return {
        "state": state,
        "id": transaction.id,
        "from": transaction.node,
        "name": transaction.name,
        "file": file,
        "size": transaction.size,
        "received": transaction.received_bytes,
    }


def _show_unfinished(inbox: "Inbox", as_json: bool) -> int:
    """Print the transfers that a later run will continue, and return their number."""
    number = 0
    for number, transaction in enumerate(inbox.unfinished(), 1):
        state = "complete" if transaction.is_complete else "incomplete"
        if as_json:
            print_json(_fields(transaction, state))
        elif number <= _MAX_UNFINISHED_SHOWN:
            size = "an unknown size" if transaction.size is None else format_size(transaction.size)
            status = f"has {format_size(transaction.received_bytes)} of {size}"
            status += ", and no Metadata PDU" * (not transaction.metadata)
            status += ", and no EOF PDU" * (not transaction.eof)
            status += ", and will be saved by the next run" * transaction.is_complete
            note(printable(f"{state}: {transaction} {status}"))
    if number > _MAX_UNFINISHED_SHOWN and not as_json:
        note(f"and {number - _MAX_UNFINISHED_SHOWN:,} more, which --json lists")
    return number
