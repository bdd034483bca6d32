"""The control socket's server. Each request is a msgpack map, answered by `result` or `error`.

Requests are answered in turn, unless they have an `id`. Those run side by side, and their answers carry it.
"""

import asyncio
import contextlib
import os
import select
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import Any

import msgpack

from spaceospf.daemon.control.write_buffer import WriteBuffer
from spaceospf.model.errors import InputError, Unavailable

LARGEST_REQUEST_BYTES = 1 << 16
MAX_AT_ONCE = 4096
MAX_CONNECTIONS = 256

_MAX_UNREAD_BYTES = 1 << 20

_REQUESTS_A_TURN = 64


class ClientConnection:
    """One connection. `on_close` is run, in order, when it ends."""

    def __init__(self, writer: asyncio.StreamWriter, handle: "Handler") -> None:
        self._writer, self._outbox, self._handle = writer, WriteBuffer(writer), handle
        self.on_close: list[Callable[[], None]] = []
        self._tasks: dict[asyncio.Task[None], int] = {}

    async def serve(self, reader: asyncio.StreamReader, largest: int) -> None:
        unpacker = msgpack.Unpacker(
            max_buffer_size=largest, max_array_len=LARGEST_REQUEST_BYTES, max_map_len=1024
        )
        while data := await reader.read(largest // 16):
            try:
                unpacker.feed(data)
                requests = list(unpacker)
            except (ValueError, TypeError, msgpack.UnpackException):
                self._outbox.put({"error": f"a request is msgpack, of {largest} bytes at most"})
                return
            for number, request in enumerate(requests, 1):
                await self._begin(request)
                if not number % _REQUESTS_A_TURN:
                    await asyncio.sleep(0)
            await self._writer.drain()

    @property
    def has_left(self) -> bool:
        """Nothing is read while a request waits its turn, so the end of the stream may have gone unseen."""
        if self._writer.is_closing():
            return True
        poller = select.poll()
        poller.register(self._writer.get_extra_info("socket"), select.POLLHUP)
        return bool(poller.poll(0))

    def close(self) -> None:
        for action in list(self.on_close):
            action()
        self.on_close.clear()
        for task in self._tasks:
            task.cancel()
        self._outbox.flush()
        self._writer.close()

    async def _begin(self, request: object) -> None:
        match request:
            case {"command": "cancel", "request": number}:
                for task in [task for task, its in self._tasks.items() if its == number]:
                    task.cancel()
            case {"id": int(number)}:
                while len(self._tasks) >= MAX_AT_ONCE:
                    await asyncio.wait(self._tasks, return_when=asyncio.FIRST_COMPLETED)
                self._tasks[task := asyncio.create_task(self._answer(request, {"id": number}))] = number
                task.add_done_callback(self._tasks.pop)
            case _:
                await self._answer(request, {})

    async def _answer(self, request: object, answer: dict[str, object]) -> None:
        while self._writer.transport.get_write_buffer_size() > _MAX_UNREAD_BYTES:
            try:
                await self._writer.drain()
            except ConnectionError:
                return
        try:
            if not isinstance(request, dict):
                raise InputError('a request is a map, such as {"command": "show", "what": "routes"}')
            answer["result"] = await self._handle(request, self)
        except InputError as error:
            answer["error"] = str(error)
        except Unavailable as error:
            answer |= {"error": str(error), "unavailable": True}
        self._outbox.put(answer)
        if "id" not in answer:
            self._outbox.flush()


Handler = Callable[[dict[str, Any], ClientConnection], Awaitable[object]]


@contextlib.asynccontextmanager
async def serve_control(
    path: Path, handle: Handler, complain: Callable[[str, str], None], largest_payload: int = 0
) -> AsyncIterator[None]:
    callers: dict[ClientConnection, asyncio.Task[Any]] = {}

    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(callers) >= MAX_CONNECTIONS and (gone := next((c for c in callers if c.has_left), None)):
            callers.pop(gone).cancel()
        if len(callers) >= MAX_CONNECTIONS:
            why = f"{MAX_CONNECTIONS} connections to the control socket are open"
            complain("control_busy", f"a connection: {why}")
            writer.write(msgpack.packb({"error": f"{why}; close one", "unavailable": True}))
            writer.close()
            return
        caller, task = ClientConnection(writer, handle), asyncio.current_task()
        assert task
        callers[caller] = task
        try:
            await caller.serve(reader, LARGEST_REQUEST_BYTES + largest_payload * 9 // 8)
        except (ConnectionError, asyncio.CancelledError):
            pass
        finally:
            callers.pop(caller, None)
            caller.close()

    server = await asyncio.start_unix_server(
        converse, sock=_bind(path), limit=1 << 20, backlog=2 * MAX_CONNECTIONS
    )
    try:
        yield
    finally:
        server.close()
        for caller in callers:
            caller.close()
        path.unlink(missing_ok=True)


def _bind(path: Path) -> socket.socket:
    """For the owner only. A socket that a crash left is replaced; a live one or any other file is not."""
    sock = socket.socket(socket.AF_UNIX)
    mask = os.umask(0o077)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.is_socket():
            with socket.socket(socket.AF_UNIX) as probe:
                if probe.connect_ex(str(path)) == 0:
                    raise OSError(0, "another daemon is listening there")
            path.unlink()
        os.umask(0o177)
        sock.bind(str(path))
    except OSError as error:
        sock.close()
        raise Unavailable(
            f"control_socket: cannot listen on {path}: {error.strerror}; choose another path"
        ) from None
    finally:
        os.umask(mask)
    return sock
