"""The `bundle` command: send, recv, ping and inspect."""

import contextlib
import itertools
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from spaceospf.cli.options import DEFAULT_SOCKET, Json, Socket, duration
from spaceospf.cli.output import count, note, print_json, print_table, span
from spaceospf.model.errors import InputError, Malformed, Unavailable, error_context
from spaceospf.model.size import Size
from spaceospf.model.time import format_instant

if TYPE_CHECKING:
    from spaceospf.daemon.control.client.bundles import Received

app = typer.Typer(help="Send, receive and inspect bundles.", no_args_is_help=True)

_MAX_FILE_BYTES = 900_000_000
_MIN_WAIT_S = 0.2
_PING_LIFETIME_S = 86400

Priority = Annotated[
    Literal["bulk", "normal", "expedited"],
    typer.Option(help="Bundle priority. On a busy link, higher priorities are sent first."),
]


@app.command()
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
        _read(name, 0)  # Check every file name before anything is sent.

    async def send_files() -> None:
        async with BundleClient(path) as client:
            for name in files:
                payload = _read(name, client.largest_bundle + 1)
                if len(payload) > client.largest_bundle:
                    hint = "split it, or raise dtn.largest_bundle"
                    raise InputError(
                        f"{name}: is over the {client.largest_bundle:,} bytes that a bundle may be; {hint}"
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
        asyncio.run(send_files())
    except Refused as error:
        note(f"refused: {error}")
        raise typer.Exit(1) from None


@app.command()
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


@app.command()
def ping(
    to: Annotated[
        str,
        typer.Option(
            metavar="EID", help="Node to ping, such as 2 or gale, or the endpoint ID of an echo service."
        ),
    ],
    path: Socket = DEFAULT_SOCKET,
    wanted: Annotated[
        int, typer.Option("--count", metavar="N", min=1, max=100_000, help="Number of pings to send.")
    ] = 4,
    interval: Annotated[
        str, typer.Option(metavar="D", help="Time between two pings, such as 1s or 5min.")
    ] = "1s",
    timeout: Annotated[
        str,
        typer.Option(metavar="D", help="Time to wait for replies after the last ping, such as 30s or 2h."),
    ] = "30s",
    size: Annotated[str, typer.Option(metavar="BYTES", help="Payload size of each ping, in bytes.")] = "64",
    priority: Priority = "normal",
    as_json: Json = False,
) -> None:
    """Measure the round-trip time of bundles to a node's echo service.

    Times are measured with the daemon's clock.
    """
    import asyncio

    with error_context("--to"):
        target = _echo_endpoint(to)
    with error_context("--size"):
        size_bytes = min(Size.parse(size), _MAX_FILE_BYTES)

    def on_received(number: int, source: str, round_trip_s: float) -> None:
        if not as_json:
            print(f"reply from {source}: number {number}, {span(round_trip_s)}", flush=True)

    times = (duration("--interval", interval), duration("--timeout", timeout))
    round_trips = asyncio.run(_send_pings(path, target, wanted, size_bytes, priority, *times, on_received))
    seen = [trip for trip in round_trips if trip is not None]
    if as_json:
        print_json(
            {"to": target, "sent": len(round_trips), "received": len(seen), "round_trips": round_trips}
        )
    else:
        spread = (
            f"; {span(min(seen))} to {span(max(seen))}, mean {span(sum(seen) / len(seen))}" if seen else ""
        )
        print(f"{len(round_trips)} sent to {target}, {len(seen)} answered{spread}")
    if not seen:
        note("`spaceospf show bundles` shows what the bundles are waiting for")
        raise typer.Exit(1)


@app.command()
def inspect(
    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE", help="File with one bundle, in binary or hexadecimal. Use - for standard input."
        ),
    ],
    as_json: Json = False,
) -> None:
    """Verify the CRCs of a bundle and print its blocks."""
    from spaceospf.dtn.inspect import describe
    from spaceospf.formats.text import bytes_or_hex

    try:
        found = describe(bytes_or_hex(_read(file, _MAX_FILE_BYTES)))
    except Malformed as error:
        raise InputError(f"{file}: is not a valid BPv7 bundle: {error}") from None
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


def _read(name: str, max_bytes: int) -> bytes:
    try:
        if name == "-":
            return sys.stdin.buffer.read(max_bytes)
        if not max_bytes and Path(name).is_fifo():
            return b""  # Opening and closing a pipe just to check it would terminate its writer.
        with open(name, "rb") as file:
            return file.read(max_bytes)
    except OSError as error:
        raise InputError(f"{name}: cannot be read: {error.strerror}; check the path") from None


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


def _echo_endpoint(text: str) -> str:
    """Return the endpoint ID to ping. For a node, this is its echo service."""
    from spaceospf.dtn.wire.eid import Eid, NodeId

    is_node = re.fullmatch(r"[^:]*|ipn:[0-9]+|dtn://[^/]*", text)
    endpoint = Eid.of_node(NodeId.parse(text.removeprefix("ipn:"))) if is_node else Eid.parse(text)
    if endpoint.node and not endpoint.service:
        endpoint = endpoint._replace(service=128 if endpoint.service == 0 else "echo")
    return str(endpoint)


async def _send_pings(
    path: str,
    target: str,
    wanted: int,
    size: int,
    priority: str,
    interval_s: float,
    timeout_s: float,
    on_received: Callable[[int, str, float], None],
) -> list[float | None]:
    """Return the round-trip time of each ping in seconds, or None if it got no reply.

    Some echo services, such as ION's, do not return the payload. Their reply counts for the oldest unanswered ping.
    """
    import asyncio
    import secrets

    from spaceospf.daemon.control.client.bundles import BundleClient
    from spaceospf.dtn.wire.eid import Eid

    round_trips: list[float | None] = []
    sent_at: list[float] = []
    async with BundleClient(path) as client:
        node, token = Eid.parse(client.node), (1 << 20) + secrets.randbelow(1 << 30)
        source = str(node._replace(service=token if node.service == 0 else f"ping-{token}"))
        sending = asyncio.Lock()

        async def listen() -> None:
            while len(round_trips) < wanted or None in round_trips:
                reply = await client.receive(source)
                await client.confirm(reply)
                async with sending:
                    match = re.match(rb"ping (\d{1,6}) ", reply.payload)
                    number = (
                        int(match[1]) - 1 if match else round_trips.index(None) if None in round_trips else -1
                    )
                    if 0 <= number < len(round_trips) and round_trips[number] is None:
                        round_trips[number] = trip = round(reply.arrived - sent_at[number], 6)
                        on_received(number + 1, reply.source, trip)

        listener = asyncio.create_task(listen())
        try:
            for number in range(1, wanted + 1):
                async with sending:
                    payload = f"ping {number} ".encode().ljust(size, b".")
                    lifetime = max(_PING_LIFETIME_S, wanted * interval_s + timeout_s)
                    sent = await client.send(
                        target, payload, source=source, priority=priority, lifetime=lifetime
                    )
                    sent_at.append(sent.created)
                    round_trips.append(None)
                if (await asyncio.wait([listener], timeout=interval_s if number < wanted else timeout_s))[0]:
                    listener.result()
        finally:
            listener.cancel()
    return round_trips
