"""An asyncio client that sends and receives bundles through a daemon's control socket."""

from dataclasses import dataclass, field
from typing import Any, Self

import msgpack

from spaceospf.daemon.control.client.connection import AsyncConnection
from spaceospf.model.errors import InputError, Unavailable
from spaceospf.model.size import format_size


@dataclass(frozen=True, slots=True)
class Sent:
    """`created` is by the daemon's clock, in seconds since 1970. With a deadline, `arrival` is the one promised."""

    id: str
    created: float
    arrival: float | None = None


@dataclass(frozen=True, slots=True)
class Fate:
    """`state` is "arrived" if the promise was kept, or else "broken" or "unconfirmed", and then `why` says more."""

    state: str
    why: str
    arrived: float | None


class Refused(Unavailable):
    """A deadline cannot be promised, and nothing was sent."""


@dataclass(frozen=True, slots=True)
class Received:
    """`created` is by the source's clock, if it has one, and `arrived` by the daemon's.

    `report` is the text of a status report, if that is what the payload is.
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
    """Use it with `async with`. Calls may overlap, and sends that do share their writes to the disk.

    Every call raises `InputError` for a bad argument, and `Unavailable` if the store is full or the daemon has gone.
    `node` is the daemon's node ID.
    """

    node = ""
    largest_bundle = 0

    async def __aenter__(self) -> Self:
        await super().__aenter__()
        try:
            about = await self._ask(command="node")
        except BaseException:
            await self.__aexit__()
            raise
        self.node, self.largest_bundle = about["node"], about["largest_bundle"]
        return self

    async def send(self, to: str, payload: bytes, **options: object) -> Sent:
        """Returns once the bundle is on the daemon's disk. docs/bundles.md lists the options."""
        if not isinstance(payload, bytes | bytearray | memoryview):
            raise InputError(f"payload: is of type {type(payload).__name__}; encode it as bytes")
        for name, value in {"to": to, **options}.items():
            try:
                msgpack.packb(value)
            except (TypeError, ValueError, OverflowError):
                mend = "write it as text, a list, or a number of 64 bits at most"
                raise InputError(
                    f"{name}: is of type {type(value).__name__}, and cannot be sent; {mend}"
                ) from None
        if len(payload) > self.largest_bundle:
            sizes = (
                f"{format_size(len(payload))}, and dtn.largest_bundle is {format_size(self.largest_bundle)}"
            )
            raise InputError(f"the payload is {sizes}; split it, or raise that")
        result = await self._ask(**options, command="send", to=to, payload=payload)
        if result.get("refusal"):
            raise Refused(result["refusal"])
        return Sent(result["id"], result["created"], result.get("arrival"))

    async def fate(self, sent: Sent) -> Fate:
        """What became of a bundle with a deadline, once that is known."""
        return Fate(**await self._ask(command="fate", transfer=sent.id))

    async def receive(self, endpoint: str) -> Received:
        """The endpoint's oldest bundle, once there is one. Unless confirmed, it is delivered again after we hang up."""
        result = await self._ask(command="take", endpoint=endpoint)
        return Received(*(result[name] for name in Received.__slots__))

    async def confirm(self, bundle: Received) -> None:
        """Once this returns, the bundle is never delivered again."""
        await self._ask(command="confirm", receipt=bundle.receipt)

    async def release(self, bundle: Received) -> None:
        """Give a bundle back, for the next `receive` on its endpoint."""
        await self._ask(command="release", receipt=bundle.receipt)

    def _give_back(self, answer: dict[str, Any]) -> None:
        """A bundle may come for a `receive` that has just been cancelled."""
        if isinstance(result := answer.get("result"), dict) and "receipt" in result:
            self._post(command="release", receipt=result["receipt"], id=0)
