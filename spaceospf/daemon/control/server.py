"""The server of the control socket.

Each request is a msgpack map, and its response holds either `result` or `error`. Requests without an `id` are
handled one at a time, in order. Requests with an `id` run concurrently, and each response carries the `id` of
its request. A `write` is always handled before the next request is read, so a client cannot outrun the disk.
"""

import asyncio
import contextlib
import os
import select
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import Any, cast

import msgpack

from spaceospf.daemon.control.decoder import MAX_REQUEST_BYTES as MAX_REQUEST_BYTES
from spaceospf.daemon.control.decoder import PayloadPiece, RequestDecoder
from spaceospf.daemon.control.write_buffer import LargeResult, WriteBuffer, enlarge_buffers
from spaceospf.model.errors import InputError, Unavailable

MAX_CONCURRENT_REQUESTS = 4096
MAX_CONNECTIONS = 256

_MAX_UNREAD_BYTES = 1 << 20

_REQUESTS_PER_ITERATION = 64

Request = dict[str, Any]


class ClientConnection:
    """The connection of one client. The functions in `on_close` are called, in order, when it ends."""

    def __init__(self, writer: asyncio.StreamWriter, handle: "Handler") -> None:
        self._writer, self._write_buffer, self._handle = writer, WriteBuffer(writer), handle
        self.on_close: list[Callable[[], None]] = []
        self._tasks: dict[asyncio.Task[None], int] = {}
        self._inline_upload: Request | InputError | Unavailable | None = None

    async def serve(self, reader: asyncio.StreamReader, max_bytes: int) -> None:
        """Read and handle requests until the client closes the connection or sends invalid data."""
        decoder = RequestDecoder(max_bytes)
        while data := await reader.read(max_bytes // 16):
            try:
                requests = decoder.feed(data)
            except (ValueError, TypeError, msgpack.UnpackException):
                self._write_buffer.put({"error": f"a request is msgpack, of {max_bytes} bytes at most"})
                return
            for number, request in enumerate(requests, 1):
                await self._start_request(request)
                if not number % _REQUESTS_PER_ITERATION:
                    await asyncio.sleep(0)
            await self._writer.drain()

    @property
    def has_disconnected(self) -> bool:
        """True if the client has closed the connection.

        Nothing is read while a request without an `id` is in progress, so the end of the stream may not have
        been seen yet. The socket is therefore polled.
        """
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
        self._write_buffer.flush()
        self._writer.close()

    async def _start_request(self, request: object) -> None:
        match request:
            case PayloadPiece():
                await self._upload_inline(request)
            case dict() if self._inline_upload is not None:
                await self._send_inline(request)
            case {"command": "write", "id": int(number)}:
                await self._respond(request, {"id": number})
            case {"command": "cancel", "request": number}:
                for task in [task for task, task_number in self._tasks.items() if task_number == number]:
                    task.cancel()
            case {"id": int(number)}:
                while len(self._tasks) >= MAX_CONCURRENT_REQUESTS:
                    await asyncio.wait(self._tasks, return_when=asyncio.FIRST_COMPLETED)
                self._tasks[task := asyncio.create_task(self._respond(request, {"id": number}))] = number
                task.add_done_callback(self._tasks.pop)
                if "upload" in cast(Request, request):
                    await asyncio.sleep(0)  # A `send` takes over its upload before it can be canceled.
            case _:
                await self._respond(request, {})

    async def _upload_inline(self, piece: PayloadPiece) -> None:
        """Make an upload of the large payload inside a `send`. After an error, the rest of it is skipped."""
        try:
            if not piece.offset:
                opened = await self._handle({"command": "upload", "size": piece.total}, self)
                self._inline_upload = cast(Request, opened)
            if isinstance(upload := self._inline_upload, dict):
                await self._handle({"command": "write", "data": piece.data, **upload}, self)
        except (InputError, Unavailable) as error:
            self._inline_upload = error

    async def _send_inline(self, request: Request) -> None:
        upload, self._inline_upload = self._inline_upload, None
        if isinstance(upload, dict):
            await self._start_request(request | upload)
        elif upload is not None:
            number = request.get("id")
            self._write_buffer.put(({"id": number} if isinstance(number, int) else {}) | _failure(upload))

    async def _respond(self, request: object, response: dict[str, object]) -> None:
        await self._write_buffer.wait_for_large()
        while self._writer.transport.get_write_buffer_size() > _MAX_UNREAD_BYTES:
            try:
                await self._writer.drain()
            except ConnectionError:
                return
        try:
            if not isinstance(request, dict):
                raise InputError('a request is a map, such as {"command": "show", "what": "routes"}')
            response["result"] = await self._handle(request, self)
        except (InputError, Unavailable) as error:
            response |= _failure(error)
        if isinstance(result := response.get("result"), LargeResult):
            self._write_buffer.put_large(response, result)
        else:
            self._write_buffer.put(response)
        if "id" not in response:
            await self._write_buffer.wait_for_large()
            self._write_buffer.flush()


def _failure(error: InputError | Unavailable) -> dict[str, object]:
    return {"error": str(error)} | ({"unavailable": True} if isinstance(error, Unavailable) else {})


Handler = Callable[[Request, ClientConnection], Awaitable[object]]


@contextlib.asynccontextmanager
async def serve_control(
    path: Path, handle: Handler, count_drop: Callable[[str, str], None], max_payload_bytes: int = 0
) -> AsyncIterator[None]:
    """Listen on the control socket for the duration of the block, and pass each request to `handle`."""
    clients: dict[ClientConnection, asyncio.Task[Any]] = {}

    async def serve_client(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(clients) >= MAX_CONNECTIONS and (
            closed := next((c for c in clients if c.has_disconnected), None)
        ):
            clients.pop(closed).cancel()
        if len(clients) >= MAX_CONNECTIONS:
            reason = f"{MAX_CONNECTIONS} connections to the control socket are open"
            count_drop("control_busy", f"a connection: {reason}")
            writer.write(msgpack.packb({"error": f"{reason}; close one", "unavailable": True}))
            writer.close()
            return
        enlarge_buffers(writer)
        client, task = ClientConnection(writer, handle), asyncio.current_task()
        assert task
        clients[client] = task
        try:
            await client.serve(reader, MAX_REQUEST_BYTES + max_payload_bytes * 9 // 8)
        except (ConnectionError, asyncio.CancelledError):
            pass
        finally:
            clients.pop(client, None)
            client.close()

    server = await asyncio.start_unix_server(
        serve_client, sock=_bind(path), limit=1 << 20, backlog=2 * MAX_CONNECTIONS
    )
    try:
        yield
    finally:
        server.close()
        for client in clients:
            client.close()
        path.unlink(missing_ok=True)


def _bind(path: Path) -> socket.socket:
    """Bind a socket that only its owner can use.

    A socket that was left by a crash is replaced. A socket that is in use, or any other kind of file, is not.
    """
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
