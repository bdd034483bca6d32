"""An asyncio connection to the control socket, on which requests may overlap."""

import asyncio
import contextlib
from itertools import count
from os import PathLike
from typing import Any, Self

import msgpack

from spaceospf.daemon.control.client.sync import no_daemon, result_of
from spaceospf.daemon.control.write_buffer import WriteBuffer
from spaceospf.model.errors import Unavailable


class AsyncConnection:
    def __init__(self, socket: str | PathLike[str]) -> None:
        self._path = str(socket)
        self._ids = count(1)
        self._parting = ""
        self._answers: dict[int, asyncio.Future[dict[str, Any]]] = {}

    async def __aenter__(self) -> Self:
        try:
            reader, self._writer = await asyncio.open_unix_connection(self._path, limit=1 << 20)
        except OSError as error:
            raise no_daemon(self._path, error) from None
        self._outbox = WriteBuffer(self._writer)
        self._listener = asyncio.create_task(self._listen(reader))
        return self

    async def __aexit__(self, *_: object) -> None:
        self._listener.cancel()
        self._outbox.flush()
        self._writer.close()
        with contextlib.suppress(OSError):
            await self._writer.wait_closed()

    @property
    def is_connected(self) -> bool:
        return not self._listener.done()

    async def _ask(self, **request: object) -> Any:
        if not self.is_connected:
            raise no_daemon(self._path, EOFError(self._parting))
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
        self._outbox.put(request)

    def _give_back(self, answer: dict[str, Any]) -> None:
        """Called with an answer that nobody waits for any more."""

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
                        elif "id" not in answer:
                            self._parting = answer.get("error", "")
                        else:
                            self._give_back(answer)
        finally:
            error: Unavailable = no_daemon(self._path, EOFError(self._parting))
            for future in self._answers.values():
                if not future.done():
                    future.set_exception(error)
