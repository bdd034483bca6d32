"""An asyncio client that sends and receives bundles through a daemon's control socket."""

import asyncio
import io
import os
from collections import deque
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, suppress
from functools import partial
from typing import Any, BinaryIO, Self

import msgpack

from spaceospf.daemon.control.client.bundle_values import (
    Damaged,
    Fate,
    Received,
    Refused,
    Sent,
    Stored,
    Taken,
)
from spaceospf.daemon.control.client.connection import AsyncConnection
from spaceospf.daemon.control.client.streams import PieceReader, unreadable, write_all
from spaceospf.daemon.threads import in_thread
from spaceospf.model.errors import InputError, Unavailable

ProgressCallback = Callable[[int, int | None], object]
"""Called with the bytes that are done, and the total, or None if that is unknown."""

MAX_TAKEN_AT_ONCE = 256

_PIECE_BYTES = 1 << 20
_PIECES_IN_FLIGHT = 4
_STREAMS_AT_ONCE = 16


class BundleClient(AsyncConnection):
    """Sends and receives bundles through a daemon. Use it with `async with`.

    Calls may run concurrently, and concurrent sends share their disk writes. Every call raises `InputError` for
    an invalid argument, and `Unavailable` if the store is full or the connection to the daemon is lost. `node`
    is the daemon's node ID, and `largest_bundle` and `quota` are its limits in bytes. `can_stream` is False for a
    daemon of the first release, which takes and gives each payload whole, and cannot list or cancel bundles.
    """

    node = ""
    largest_bundle = quota = 0
    can_stream = False

    async def __aenter__(self) -> Self:
        await super().__aenter__()
        try:
            node_info = await self._request(command="node")
        except BaseException:
            await self.__aexit__()
            raise
        self.node, self._largest_inline = node_info["node"], node_info["largest_bundle"]
        self.largest_bundle = node_info.get("largest_upload", self._largest_inline)
        self.quota = node_info.get("quota", self.largest_bundle)
        self.can_stream, self._piece_bytes = "piece" in node_info, node_info.get("piece", _PIECE_BYTES)
        self._send_order, self._streams = asyncio.Lock(), asyncio.Semaphore(_STREAMS_AT_ONCE)
        return self

    # Sending.

    async def send(self, to: str, payload: bytes, **options: object) -> Sent:
        """Send a bundle, and return once it is on the daemon's disk. docs/reference/bundles.md lists the options."""
        if not isinstance(payload, bytes | bytearray | memoryview):
            raise InputError(f"payload: is of type {type(payload).__name__}; encode it as bytes")
        options = _checked({"to": to, **options})
        size = payload.nbytes if isinstance(payload, memoryview) else len(payload)
        async with self._send_order:  # A small bundle does not overtake a large one.
            if size <= self._piece_bytes or not self._may_upload(options):
                request = self._begin_inline(payload, size, options)
            else:
                reader = PieceReader(io.BytesIO(payload), "payload", size, self._piece_bytes)
                request = await self._upload(reader, b"", options, None)
        return await self._sent(request)

    async def send_file(
        self,
        to: str,
        path: str | os.PathLike[str],
        *,
        progress: ProgressCallback | None = None,
        **options: object,
    ) -> Sent:
        """Send a file as one bundle, in bounded memory. It is an error if its size changes while it is read."""
        options, opener = _checked({"to": to, **options}), partial(io.FileIO, path)
        async with self._streams:
            try:
                # Opening a named pipe waits for its writer.
                file = opener() if os.path.isfile(path) else await in_thread(opener)
            except OSError as error:
                raise unreadable(path, error) from None
            with file:
                reader = PieceReader(file, str(path), None, self._piece_bytes)
                request = await self._begin_stream(reader, options, progress)
        return await self._sent(request)

    async def send_stream(
        self,
        to: str,
        stream: BinaryIO,
        *,
        size: int | None = None,
        progress: ProgressCallback | None = None,
        **options: object,
    ) -> Sent:
        """Send the rest of a binary stream as one bundle, in bounded memory. The stream is read in a thread.

        If `size` is given, the stream must have exactly that many bytes, and a bundle that cannot fit is refused
        before it is uploaded.
        """
        options, name = _checked({"to": to, **options}), getattr(stream, "name", None)
        async with self._streams:
            reader = PieceReader(stream, name if isinstance(name, str) else "stream", size, self._piece_bytes)
            request = await self._begin_stream(reader, options, progress)
        return await self._sent(request)

    async def fate(self, sent: Sent) -> Fate:
        """Wait until the outcome of a bundle with a deadline is known, and return it."""
        return Fate(**await self._request(command="fate", transfer=sent.id))

    def _may_upload(self, options: dict[str, object]) -> bool:
        return self.can_stream and options.get("deadline") is None

    async def _begin_stream(
        self, reader: PieceReader, options: dict[str, object], progress: ProgressCallback | None
    ) -> int:
        pieces = [await reader.read()]
        if self._may_upload(options) and not reader.has_ended:
            return await self._upload(reader, pieces[0], options, progress)
        while not reader.has_ended:
            self._check_inline(reader.size or reader.done, f"{reader.name}:")
            pieces.append(await reader.read())
        self._check_inline(reader.done, f"{reader.name}:")
        if progress:
            progress(reader.done, reader.done)
        return self._begin_inline(b"".join(pieces), reader.done, options)

    def _begin_inline(self, payload: bytes, size: int, options: dict[str, object]) -> int:
        self._check_inline(size, "the payload")
        return self._begin(**options, command="send", payload=payload)

    def _check_inline(self, size: int, subject: str) -> None:
        if size > self._largest_inline:
            kind, hint = "a bundle", "raise dtn.largest_bundle"
            if self._largest_inline < self.largest_bundle:
                kind, hint = "a bundle with a deadline", "send it without a deadline"
            limit = f"the {self._largest_inline:,} bytes that {kind} may be"
            raise InputError(f"{subject} is over {limit}; split it, or {hint}")

    async def _upload(
        self, reader: PieceReader, piece: bytes, options: dict[str, object], progress: ProgressCallback | None
    ) -> int:
        """Upload `piece` and the rest of `reader`, and begin the request that makes a bundle of them."""
        upload = (await self._request(**options, command="upload", size=reader.size))["upload"]
        writes: deque[tuple[int, int]] = deque()
        try:
            while piece or writes or not reader.has_ended:
                if piece:
                    writes.append((self._begin(command="write", upload=upload, data=piece), reader.done))
                piece = b"" if reader.has_ended else await reader.read()
                if writes and (not piece or len(writes) >= _PIECES_IN_FLIGHT):
                    request, done = writes.popleft()
                    await self._result(request)
                    if progress:
                        progress(done, reader.size)
            return self._begin(**options, command="send", upload=upload)
        except BaseException:
            for request, _ in writes:
                self._abandon(request)
            self._post(command="discard", upload=upload, id=0)
            raise

    async def _sent(self, request: int) -> Sent:
        result = await self._result(request)
        if result.get("refusal"):
            raise Refused(result["refusal"])
        return Sent(result["id"], result["created"], result.get("arrival"))

    # Receiving.

    async def receive(self, endpoint: str) -> Received:
        """Wait for a bundle on the endpoint, and return the oldest one, with its whole payload in memory.

        Unless it is confirmed, the bundle is delivered again after this connection closes.
        """
        while True:
            bundle = await self.take(endpoint)
            with suppress(Damaged):
                payload = await self._read_whole(bundle) if bundle.payload is None else bundle.payload
                times = bundle.created, bundle.arrived
                return Received(
                    bundle.id,
                    bundle.source,
                    bundle.destination,
                    *times,
                    bundle.report,
                    payload,
                    bundle.receipt,
                )

    async def take(self, endpoint: str) -> Taken:
        """Like `receive`, but leave a large payload with the daemon. Read it with `chunks` or `read_into`."""
        return (await self.take_several(endpoint, 1))[0]

    async def take_several(self, endpoint: str, limit: int = MAX_TAKEN_AT_ONCE) -> list[Taken]:
        """Wait for a bundle, and return it with others that are waiting, oldest first, and `limit` at most."""
        if self.can_stream:
            result = await self._request(
                command="take", endpoint=endpoint, count=min(limit, MAX_TAKEN_AT_ONCE)
            )
            found = result["bundles"]
        else:
            result = await self._request(command="take", endpoint=endpoint)
            found = [result | {"size": len(result["payload"])}]
        return [Taken(*(fields[name] for name in Taken.__slots__)) for fields in found]

    async def chunks(self, bundle: Taken) -> AsyncGenerator[bytes, None]:
        """Yield the payload in order, in bounded memory. It can be read again until it is confirmed or released."""
        if bundle.payload is not None:
            yield bundle.payload
            return
        reads: deque[int] = deque()
        offsets = iter(range(0, bundle.size, _PIECE_BYTES))
        try:
            while True:
                while len(reads) < _PIECES_IN_FLIGHT and (offset := next(offsets, None)) is not None:
                    reads.append(
                        self._begin(command="read", receipt=bundle.receipt, offset=offset, size=_PIECE_BYTES)
                    )
                if not reads:
                    return
                result = await self._result(reads.popleft())
                if "damage" in result:
                    raise Damaged(f"bundle {bundle.id} is damaged in the daemon's store: {result['damage']}")
                yield result["data"]
        finally:
            for request in reads:
                self._abandon(request)

    async def read_into(
        self, bundle: Taken, stream: BinaryIO, *, progress: ProgressCallback | None = None
    ) -> None:
        """Write the payload to a binary stream, in a thread. Make it durable before you confirm the bundle."""
        done = 0
        async with aclosing(self.chunks(bundle)) as chunks:
            async for chunk in chunks:
                await in_thread(partial(write_all, stream, chunk))
                done += len(chunk)
                if progress:
                    progress(done, bundle.size)

    async def confirm(self, bundle: Received | Taken) -> None:
        """Acknowledge a received bundle. After this returns, the bundle is never delivered again."""
        await self._request(command="confirm", receipt=bundle.receipt)

    async def release(self, bundle: Received | Taken) -> None:
        """Return a bundle to the daemon, which delivers it to the next `receive` on its endpoint."""
        await self._request(command="release", receipt=bundle.receipt)

    async def _read_whole(self, bundle: Taken) -> bytes:
        whole = io.BytesIO()
        try:
            async for chunk in self.chunks(bundle):
                whole.write(chunk)
        except BaseException:
            self._post(command="release", receipt=bundle.receipt, id=0)
            raise
        return whole.getvalue()

    def _handle_unclaimed(self, response: dict[str, Any]) -> None:
        """Give back the bundles, or the upload, that arrived for a call that had just been canceled."""
        if isinstance(result := response.get("result"), dict):
            for fields in reversed(result.get("bundles", [result])):
                if "receipt" in fields:
                    self._post(command="release", receipt=fields["receipt"], id=0)
            if "upload" in result:
                self._post(command="discard", upload=result["upload"], id=0)

    # The store.

    async def stored(
        self, *, source: str | None = None, destination: str | None = None
    ) -> AsyncGenerator[Stored, None]:
        """Yield each stored bundle. A filter is an endpoint ID, or a pattern such as "ipn:2.*"."""
        self._need_streaming("list")
        request = _checked({"source": source, "destination": destination})
        while True:
            page = await self._request(**request, command="list")
            for fields in page["bundles"]:
                yield Stored(*(fields[name] for name in Stored.__slots__))
            if page["cursor"] is None:
                return
            request = {"cursor": page["cursor"]}

    async def cancel(self, bundle_id: str) -> None:
        """Delete every stored part of a bundle. Raises `InputError` if there is none."""
        self._need_streaming("cancel")
        await self._request(**_checked({"bundle": bundle_id}), command="delete")

    def _need_streaming(self, verb: str) -> None:
        if not self.can_stream:
            raise Unavailable(f"{self._path}: this daemon is too old to {verb} bundles; upgrade it")


def _checked(fields: dict[str, object]) -> dict[str, object]:
    for name, value in fields.items():
        try:
            msgpack.packb(value)
        except (TypeError, ValueError, OverflowError):
            hint = "write it as text, a list, or a number of 64 bits at most"
            raise InputError(
                f"{name}: is of type {type(value).__name__}, and cannot be sent; {hint}"
            ) from None
    return fields
