"""The `bundle ping` command."""

import re
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from spaceospf.cli.bundle.shared import MAX_FILE_BYTES, Priority
from spaceospf.cli.options import DEFAULT_SOCKET, Json, Socket, duration
from spaceospf.cli.output import note, print_json, span
from spaceospf.cli.progress import Progress, hidden
from spaceospf.model.errors import error_context
from spaceospf.model.size import Size

_PING_LIFETIME_S = 86400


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
        size_bytes = min(Size.parse(size), MAX_FILE_BYTES)

    progress = Progress("pinging", wanted, "replies")

    def on_received(number: int, source: str, round_trip_s: float) -> None:
        progress.advance()
        if not as_json:
            with hidden(sys.stdout):
                print(f"reply from {source}: number {number}, {span(round_trip_s)}", flush=True)

    times = (duration("--interval", interval), duration("--timeout", timeout))
    with progress:
        round_trips = asyncio.run(
            _send_pings(path, target, wanted, size_bytes, priority, *times, on_received)
        )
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
                    if match := re.match(rb"ping (\d{1,6}) ", reply.payload):
                        number = int(match[1]) - 1
                    elif None in round_trips:
                        number = round_trips.index(None)
                    else:
                        continue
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
