"""An asyncio client that sends and receives bundles through a daemon's control socket."""

from dataclasses import dataclass, field
from typing import Any, Self

import msgpack

from spaceospf.daemon.control.client.connection import AsyncConnection
from spaceospf.model.errors import InputError, Unavailable
from spaceospf.model.size import format_size


@dataclass(frozen=True, slots=True)
class Sent:
    """A bundle that the daemon has accepted.

    `created` is the time on the daemon's clock, in seconds since 1970. If the bundle has a deadline, `arrival`
    is the promised arrival time.
    """

    id: str
    created: float
    arrival: float | None = None


@dataclass(frozen=True, slots=True)
class Fate:
    """The outcome of a bundle that has a deadline.

    `state` is "arrived" if the bundle arrived as promised. Otherwise it is "broken" or "unconfirmed", and `why`
    gives the reason.
    """

    state: str
    why: str
    arrived: float | None


class Refused(Unavailable):
    """Raised when delivery by the deadline cannot be promised. Nothing was sent."""


@dataclass(frozen=True, slots=True)
class Received:
    """A bundle that has been delivered to the application.

    `created` is the time on the source's clock, or None if the source has no clock. `arrived` is the time on
    the daemon's clock. If the payload is a status report, `report` is its text.
    """

    id: str
    source: str
    destination: str
    created: float | None
    arrived: float
    report: str | None
    payload: bytes = field(repr=False)
    receipt: int = field(repr=False)


class BundleClient(AsyncConnection):
    """Sends and receives bundles through a daemon. Use it with `async with`.

    Calls may run concurrently, and concurrent sends share their disk writes. Every call raises `InputError` for
    an invalid argument, and `Unavailable` if the store is full or the connection to the daemon is lost. `node`
    is the daemon's node ID.
    """

    node = ""
    largest_bundle = 0

    async def __aenter__(self) -> Self:
        await super().__aenter__()
        try:
            node_info = await self._request(command="node")
        except BaseException:
            await self.__aexit__()
            raise
        self.node, self.largest_bundle = node_info["node"], node_info["largest_bundle"]
        return self

    async def send(self, to: str, payload: bytes, **options: object) -> Sent:
        """Send a bundle, and return once it is on the daemon's disk. docs/bundles.md lists the options."""
        if not isinstance(payload, bytes | bytearray | memoryview):
            raise InputError(f"payload: is of type {type(payload).__name__}; encode it as bytes")
        for name, value in {"to": to, **options}.items():
            try:
                msgpack.packb(value)
            except (TypeError, ValueError, OverflowError):
                hint = "write it as text, a list, or a number of 64 bits at most"
                raise InputError(
                    f"{name}: is of type {type(value).__name__}, and cannot be sent; {hint}"
                ) from None
        if len(payload) > self.largest_bundle:
            sizes = (
                f"{format_size(len(payload))}, and dtn.largest_bundle is {format_size(self.largest_bundle)}"
            )
            raise InputError(f"the payload is {sizes}; split it, or raise that")
        result = await self._request(**options, command="send", to=to, payload=payload)
        if result.get("refusal"):
            raise Refused(result["refusal"])
        return Sent(result["id"], result["created"], result.get("arrival"))

    async def fate(self, sent: Sent) -> Fate:
        """Wait until the outcome of a bundle with a deadline is known, and return it."""
        return Fate(**await self._request(command="fate", transfer=sent.id))

    async def receive(self, endpoint: str) -> Received:
        """Wait for a bundle on the endpoint, and return the oldest one.

        Unless it is confirmed, the bundle is delivered again after this connection closes.
        """
        result = await self._request(command="take", endpoint=endpoint)
        return Received(*(result[name] for name in Received.__slots__))

    async def confirm(self, bundle: Received) -> None:
        """Acknowledge a received bundle. After this returns, the bundle is never delivered again."""
        await self._request(command="confirm", receipt=bundle.receipt)

    async def release(self, bundle: Received) -> None:
        """Return a bundle to the daemon, which delivers it to the next `receive` on its endpoint."""
        await self._request(command="release", receipt=bundle.receipt)

    def _handle_unclaimed(self, response: dict[str, Any]) -> None:
        """Release a bundle that arrived for a `receive` that had just been canceled."""
        if isinstance(result := response.get("result"), dict) and "receipt" in result:
            self._post(command="release", receipt=result["receipt"], id=0)
