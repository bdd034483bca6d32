"""An asyncio client that sends and receives bundles through a daemon's control socket."""

import asyncio
import contextlib
from dataclasses import dataclass, field
from itertools import count
from os import PathLike
from typing import Any, Self

import msgpack

from spaceospf.daemon.client import no_daemon, result_of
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


class BundleClient:
    """Use it with `async with`. Calls may overlap, and sends that do share their writes to the disk.

    Every call raises `InputError` for a bad argument, and `Unavailable` if the store is full or the daemon has gone.
    `node` is the daemon's node ID.
    """

    def __init__(self, socket: str | PathLike[str]) -> None:
        self._path = str(socket)
        self._ids = count(1)
        self._answers: dict[int, asyncio.Future[dict[str, Any]]] = {}
        self.node, self.largest_bundle = "", 0

    async def __aenter__(self) -> Self:
        try:
            reader, self._writer = await asyncio.open_unix_connection(self._path, limit=1 << 20)
        except OSError as error:
            raise no_daemon(self._path, error) from None
        self._listener = asyncio.create_task(self._listen(reader))
        try:
            about = await self._ask(command="node")
        except BaseException:
            await self.__aexit__()
            raise
        self.node, self.largest_bundle = about["node"], about["largest_bundle"]
        return self

    async def __aexit__(self, *_: object) -> None:
        self._listener.cancel()
        self._writer.close()
        with contextlib.suppress(OSError):
            await self._writer.wait_closed()

    @property
    def is_connected(self) -> bool:
        return not self._listener.done()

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

    async def _ask(self, **request: object) -> Any:
        if not self.is_connected:
            raise no_daemon(self._path, EOFError())
        number = next(self._ids)
        self._answers[number] = answer = asyncio.get_running_loop().create_future()
        try:
            self._post(**request, id=number)
            with contextlib.suppress(OSError):
                await self._writer.drain()
            return result_of(await answer)
        except asyncio.CancelledError:
            self._post(command="cancel", request=number, id=0)
            if answer.done() and not answer.cancelled() and not answer.exception():
                self._give_back(answer.result())
            raise
        finally:
            del self._answers[number]

    def _post(self, **request: object) -> None:
        if not self._writer.is_closing():
            self._writer.write(msgpack.packb(request))

    def _give_back(self, answer: dict[str, Any]) -> None:
        """A bundle may come for a `receive` that has just been cancelled."""
        if isinstance(result := answer.get("result"), dict) and "receipt" in result:
            self._post(command="release", receipt=result["receipt"], id=0)

    async def _listen(self, reader: asyncio.StreamReader) -> None:
        unpacker = msgpack.Unpacker(max_buffer_size=0)
        try:
            with contextlib.suppress(OSError):
                while data := await reader.read(1 << 20):
                    unpacker.feed(data)
                    for answer in unpacker:
                        future = self._answers.get(answer.get("id"))
                        if future and not future.done():
                            future.set_result(answer)
                        else:
                            self._give_back(answer)
        finally:
            error: Unavailable = no_daemon(self._path, EOFError())
            for future in self._answers.values():
                if not future.done():
                    future.set_exception(error)
