"""`bundle` and its subcommands."""

import sys
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from spaceospf.cli.options import DEFAULT_SOCKET, Json, Socket, duration
from spaceospf.cli.output import count, note, print_json, print_table, span
from spaceospf.model.errors import InputError, Malformed, blame
from spaceospf.model.size import Size
from spaceospf.model.time import format_instant

app = typer.Typer(help="Send, receive and look into bundles.", no_args_is_help=True)

_LARGEST_FILE_BYTES = 900_000_000

Priority = Annotated[
    Literal["bulk", "normal", "expedited"], typer.Option(help="Which goes first on a busy link.")
]


@app.command()
def send(
    files: Annotated[
        list[str], typer.Argument(metavar="FILE...", help="Each is one bundle; - is standard input.")
    ],
    to: Annotated[str, typer.Option(metavar="EID", help="Such as ipn:2.1 or dtn://gale/inbox.")],
    path: Socket = DEFAULT_SOCKET,
    source: Annotated[
        str | None, typer.Option("--from", metavar="EID", help="By default the node's ID; dtn:none for none.")
    ] = None,
    lifetime: Annotated[
        str, typer.Option(metavar="D", help="After this it is deleted, wherever it is.")
    ] = "7d",
    priority: Priority = "normal",
    critical: Annotated[
        bool, typer.Option("--critical", help="Send a copy by every neighbor with a route.")
    ] = False,
    custody: Annotated[
        bool, typer.Option("--custody", help="Retransmit over UDP and one-way links too.")
    ] = False,
    no_fragment: Annotated[bool, typer.Option("--no-fragment", help="It must travel whole.")] = False,
    hop_limit: Annotated[int, typer.Option(metavar="N", min=1, max=255)] = 128,
    crc: Annotated[Literal["crc16", "crc32c"], typer.Option()] = "crc32c",
    report: Annotated[
        str,
        typer.Option(
            metavar="LIST", help="Any of reception,forwarding,delivery,deletion.", show_default=False
        ),
    ] = "",
    report_to: Annotated[str | None, typer.Option(metavar="EID", help="By default the source.")] = None,
    deadline: Annotated[
        str | None, typer.Option(metavar="D", help="Send only if arrival within this can be promised.")
    ] = None,
    wait: Annotated[
        bool, typer.Option("--wait", help="With --deadline, wait to hear if the promise is kept.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Hand files to a daemon. Prints each bundle's ID once it is on disk."""
    import asyncio

    from spaceospf.daemon.control.client.bundles import BundleClient, Refused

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
    for name in files:
        _read(name, 0)  # So that a wrong name stops it before anything is sent.

    async def hand_over() -> None:
        async with BundleClient(path) as client:
            for name in files:
                payload = _read(name, client.largest_bundle + 1)
                if len(payload) > client.largest_bundle:
                    mend = "split it, or raise dtn.largest_bundle"
                    raise InputError(
                        f"{name}: is over the {client.largest_bundle:,} bytes that a bundle may be; {mend}"
                    )
                sent = await client.send(to, payload, **options)
                within_s = sent.arrival and sent.arrival - sent.created
                fields = {"id": sent.id, "file": name, "size": len(payload), "promised": within_s}
                print_json(fields) if as_json else print(sent.id)
                sys.stdout.flush()
                if sent.arrival:
                    note(
                        f"{name}: promised by {format_instant(sent.arrival)}, {span(within_s)} after it was handed over"
                    )
                if wait and (fate := await client.fate(sent)).state != "arrived":
                    note(f"{name}: the promise is {fate.state}: {fate.why}")
                    raise typer.Exit(1)

    try:
        asyncio.run(hand_over())
    except Refused as error:
        note(f"refused: {error}")
        raise typer.Exit(1) from None


@app.command()
def recv(
    endpoint: Annotated[str, typer.Option(metavar="EID", help="One of the daemon's, such as ipn:1.1.")],
    into: Annotated[
        Path, typer.Option(metavar="DIR", help="Each payload becomes a file here, named for its bundle.")
    ],
    path: Socket = DEFAULT_SOCKET,
    wanted: Annotated[
        int | None, typer.Option("--count", metavar="N", min=1, help="Stop after this many.")
    ] = None,
    timeout: Annotated[str | None, typer.Option(metavar="D", help="Stop after this long.")] = None,
    as_json: Json = False,
) -> None:
    """Take an endpoint's bundles. Each is confirmed once its file is on disk, and the file's name is printed."""
    import asyncio

    from spaceospf.cli.exchanges import receive_files
    from spaceospf.daemon.control.client.bundles import Received

    def announce(bundle: Received, file: Path) -> None:
        fields = {"id": bundle.id, "from": bundle.source, "file": str(file), "size": len(bundle.payload)}
        print_json(fields | {"report": bundle.report}) if as_json else print(file)
        sys.stdout.flush()
        if bundle.report and not as_json:
            note(f"{bundle.source} reports {bundle.report}")

    timeout_s = None if timeout is None else duration("--timeout", timeout)
    got = asyncio.run(receive_files(path, endpoint, into, wanted, timeout_s, announce))
    if got < (wanted or 1):
        note(f"{count(got, 'bundle')} came for {endpoint} within {span(timeout_s)}")
        raise typer.Exit(1)


@app.command()
def ping(
    to: Annotated[
        str, typer.Option(metavar="EID", help="A node, such as 2 or gale, or an endpoint that echoes.")
    ],
    path: Socket = DEFAULT_SOCKET,
    wanted: Annotated[int, typer.Option("--count", metavar="N", min=1, max=100_000)] = 4,
    interval: Annotated[str, typer.Option(metavar="D", help="Between two pings.")] = "1s",
    timeout: Annotated[str, typer.Option(metavar="D", help="How long to wait after the last.")] = "30s",
    size: Annotated[str, typer.Option(metavar="BYTES", help="Of each payload.")] = "64",
    priority: Priority = "normal",
    as_json: Json = False,
) -> None:
    """Time bundles to a node's echo service and back, by the daemon's clock."""
    import asyncio

    from spaceospf.cli.exchanges import echo_endpoint, send_pings

    with blame("--to"):
        target = echo_endpoint(to)
    with blame("--size"):
        size_bytes = min(Size.parse(size), _LARGEST_FILE_BYTES)

    def announce(number: int, source: str, round_trip_s: float) -> None:
        if not as_json:
            print(f"reply from {source}: number {number}, {span(round_trip_s)}", flush=True)

    times = (duration("--interval", interval), duration("--timeout", timeout))
    trips = asyncio.run(send_pings(path, target, wanted, size_bytes, priority, *times, announce))
    seen = [trip for trip in trips if trip is not None]
    if as_json:
        print_json({"to": target, "sent": len(trips), "received": len(seen), "round_trips": trips})
    else:
        spread = (
            f"; {span(min(seen))} to {span(max(seen))}, mean {span(sum(seen) / len(seen))}" if seen else ""
        )
        print(f"{len(trips)} sent to {target}, {len(seen)} answered{spread}")
    if not seen:
        note("`spaceospf show bundles` says what they wait for")
        raise typer.Exit(1)


@app.command()
def inspect(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A bundle, as bytes or in hex; - is standard input.")
    ],
    as_json: Json = False,
) -> None:
    """Check a bundle's CRCs, and print its blocks."""
    from spaceospf.dtn.inspect import describe
    from spaceospf.formats.text import bytes_or_hex

    try:
        found = describe(bytes_or_hex(_read(file, _LARGEST_FILE_BYTES)))
    except Malformed as error:
        raise InputError(f"{file}: is not a sound BPv7 bundle: {error}") from None
    if as_json:
        print_json(found)
        return
    blocks: list[dict[str, Any]] = found.pop("blocks")
    found |= {"lifetime": span(found["lifetime"]), "flags": ", ".join(found["flags"]) or None}
    print_table(
        ["field", "value"],
        ([key.replace("_", " "), value] for key, value in found.items() if value is not None),
    )
    print()
    print_table(
        ["block", "type", "bytes", "crc", "flags", "says"],
        (
            [
                block["number"],
                f"{block['type']} ({block['name'] or 'unknown'}{', protected' * block['protected']})",
                block["size"],
                block["crc"],
                ", ".join(block["flags"]) or None,
                block["says"],
            ]
            for block in blocks
        ),
    )


def _read(name: str, most: int) -> bytes:
    try:
        if name == "-":
            return sys.stdin.buffer.read(most)
        if not most and Path(name).is_fifo():
            return b""  # Opening it only to look would end its writer.
        with open(name, "rb") as file:
            return file.read(most)
    except OSError as error:
        raise InputError(f"{name}: cannot be read: {error.strerror}; check the path") from None
