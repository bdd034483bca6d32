"""The conversations behind `bundle recv` and `bundle ping`."""

import asyncio
import contextlib
import hashlib
import os
import re
import secrets
from collections.abc import Callable
from itertools import count
from pathlib import Path

from spaceospf.daemon.control.client.bundles import BundleClient, Received
from spaceospf.dtn.wire.eid import Eid, NodeId
from spaceospf.model.errors import InputError, Unavailable

_MIN_WAIT_S = 0.2
_PING_LIFETIME_S = 86400


async def receive_files(
    path: str,
    endpoint: str,
    folder: Path,
    wanted: int | None,
    timeout_s: float | None,
    announce: Callable[[Received, Path], None],
) -> int:
    """Returns how many came. Bundles that are there already are taken even with no time to wait."""
    loop, got = asyncio.get_running_loop(), 0
    async with BundleClient(path) as client:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"--into: {folder} cannot be a folder: {error.strerror}; name another") from None
        end = None if timeout_s is None else loop.time() + timeout_s
        while got != wanted and not (end and timeout_s and loop.time() > end + _MIN_WAIT_S):
            try:
                async with asyncio.timeout_at(end and max(end, loop.time() + _MIN_WAIT_S)):
                    bundle = await client.receive(endpoint)
            except TimeoutError:
                break
            file = _save(folder, bundle)
            await client.confirm(bundle)
            announce(bundle, file)
            got += 1
    return got


def _save(folder: Path, bundle: Received) -> Path:
    """A bundle always gets the same name, so one that is delivered again after a crash makes no second file."""
    name = re.sub(r"[^A-Za-z0-9.]+", "-", bundle.id)
    if not bundle.id.startswith("ipn:"):
        name = f"{name[:150]}-{hashlib.blake2b(bundle.id.encode(), digest_size=4).hexdigest()}"
    partial = folder / f".{name}.partial"
    try:
        names = (folder / (f"{name}~{number}" if number else name) for number in count())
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


def echo_endpoint(text: str) -> str:
    """An endpoint as it is, and for a node, its echo service."""
    is_node = re.fullmatch(r"[^:]*|ipn:[0-9]+|dtn://[^/]*", text)
    endpoint = Eid.of_node(NodeId.parse(text.removeprefix("ipn:"))) if is_node else Eid.parse(text)
    if endpoint.node and not endpoint.service:
        endpoint = endpoint._replace(service=128 if endpoint.service == 0 else "echo")
    return str(endpoint)


async def send_pings(
    path: str,
    target: str,
    wanted: int,
    size: int,
    priority: str,
    interval_s: float,
    timeout_s: float,
    announce: Callable[[int, str, float], None],
) -> list[float | None]:
    """Each ping's round trip, or None. An echo that does not return the payload, as ION's, answers the oldest."""
    trips: list[float | None] = []
    sent_at: list[float] = []
    async with BundleClient(path) as client:
        node, token = Eid.parse(client.node), (1 << 20) + secrets.randbelow(1 << 30)
        source = str(node._replace(service=token if node.service == 0 else f"ping-{token}"))
        sending = asyncio.Lock()

        async def listen() -> None:
            while len(trips) < wanted or None in trips:
                reply = await client.receive(source)
                await client.confirm(reply)
                async with sending:
                    match = re.match(rb"ping (\d{1,6}) ", reply.payload)
                    number = int(match[1]) - 1 if match else trips.index(None) if None in trips else -1
                    if 0 <= number < len(trips) and trips[number] is None:
                        trips[number] = trip = round(reply.arrived - sent_at[number], 6)
                        announce(number + 1, reply.source, trip)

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
                    trips.append(None)
                if (await asyncio.wait([listener], timeout=interval_s if number < wanted else timeout_s))[0]:
                    listener.result()
        finally:
            listener.cancel()
    return trips
