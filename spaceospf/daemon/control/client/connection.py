"""An asyncio connection to the control socket, on which several requests can be in progress at once."""

import asyncio
import contextlib
from itertools import count
from os import PathLike
from typing import Any, Self

import msgpack

from spaceospf.daemon.control.client.sync import no_daemon, result_of
from spaceospf.daemon.control.write_buffer import WriteBuffer, enlarge_buffers
from spaceospf.model.errors import Unavailable


class AsyncConnection:
    def __init__(self, socket: str | PathLike[str]) -> None:
        self._path = str(socket)
        self._ids = count(1)
        self._close_reason = ""
        self._pending: dict[int, asyncio.Future[dict[str, Any]]] = {}

    async def __aenter__(self) -> Self:
        try:
            reader, self._writer = await asyncio.open_unix_connection(self._path, limit=1 << 20)
        except OSError as error:
            raise no_daemon(self._path, error) from None
        enlarge_buffers(self._writer)
        self._write_buffer = WriteBuffer(self._writer)
        self._listener = asyncio.create_task(self._listen(reader))
        return self

    async def __aexit__(self, *_: object) -> None:
        self._listener.cancel()
        self._write_buffer.flush()
        self._writer.close()
        with contextlib.suppress(OSError):
            await self._writer.wait_closed()

    @property
    def is_connected(self) -> bool:
        return not self._listener.done()

    async def _request(self, **request: object) -> Any:
        """Send a request and return its result. If the task is canceled, the request is canceled too."""
        return await self._result(self._begin(**request))

    def _begin(self, **request: object) -> int:
        """Send a request, and return its number, which must be passed to `_result` or to `_abandon`."""
        if not self.is_connected:
            raise no_daemon(self._path, EOFError(self._close_reason))
        self._post(**request, id=(number := next(self._ids)))
        self._pending[number] = asyncio.get_running_loop().create_future()
        return number

    async def _result(self, number: int) -> Any:
        try:
            with contextlib.suppress(OSError):
                await self._writer.drain()
            return result_of(await self._pending[number])
        except asyncio.CancelledError:
            self._abandon(number)
            raise
        finally:
            self._pending.pop(number, None)

    def _abandon(self, number: int) -> None:
        response = self._pending.pop(number)
        self._post(command="cancel", request=number, id=0)
        if response.done() and not response.cancelled() and not response.exception():
            self._handle_unclaimed(response.result())

    def _post(self, **request: object) -> None:
        """Send a request without waiting for its response."""
        self._write_buffer.put(request)

    def _handle_unclaimed(self, response: dict[str, Any]) -> None:
        """Handle a response for which no task is waiting any longer. By default it is ignored."""

    async def _listen(self, reader: asyncio.StreamReader) -> None:
        unpacker = msgpack.Unpacker(max_buffer_size=0)
        try:
            with contextlib.suppress(OSError):
                while data := await reader.read(1 << 20):
                    unpacker.feed(data)
                    for response in unpacker:
                        future = self._pending.get(response.get("id"))
                        if future and not future.done():
                            future.set_result(response)
                        elif "id" not in response:
                            self._close_reason = response.get("error", "")
                        else:
                            self._handle_unclaimed(response)
        finally:
            error: Unavailable = no_daemon(self._path, EOFError(self._close_reason))
            for future in self._pending.values():
                if not future.done():
                    future.set_exception(error)
