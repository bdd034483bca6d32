"""The control socket's server. Each request is a msgpack map, answered by `result` or `error`."""

import asyncio
import contextlib
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import Any

import msgpack

from spaceospf.model.errors import InputError, Unavailable

Handler = Callable[[dict[str, Any]], Awaitable[object]]

LARGEST_REQUEST_BYTES = 1 << 16


@contextlib.asynccontextmanager
async def serve_control(path: Path, handle: Handler) -> AsyncIterator[None]:
    writers: set[asyncio.StreamWriter] = set()

    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writers.add(writer)
        try:
            await _answer(reader, writer, handle)
        except (ConnectionError, asyncio.CancelledError):
            pass
        finally:
            writers.discard(writer)
            writer.close()

    server = await asyncio.start_unix_server(converse, sock=_bind(path))
    try:
        yield
    finally:
        server.close()
        for writer in writers:
            writer.close()
        path.unlink(missing_ok=True)


async def _answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, handle: Handler) -> None:
    unpacker = msgpack.Unpacker(max_buffer_size=LARGEST_REQUEST_BYTES)
    while data := await reader.read(4096):
        try:
            unpacker.feed(data)
            requests = list(unpacker)
        except (ValueError, TypeError, msgpack.UnpackException):
            writer.write(
                msgpack.packb({"error": f"a request is msgpack, of {LARGEST_REQUEST_BYTES} bytes at most"})
            )
            return
        for request in requests:
            try:
                if not isinstance(request, dict):
                    raise InputError('a request is a map, such as {"command": "show", "what": "routes"}')
                answer = {"result": await handle(request)}
            except InputError as error:
                answer = {"error": str(error)}
            writer.write(msgpack.packb(answer))
            await writer.drain()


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
