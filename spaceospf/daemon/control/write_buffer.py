"""Combines the messages from one iteration of the event loop into one write, and spreads a large one over many."""

import asyncio
import contextlib
import socket
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import msgpack

_FLUSH_THRESHOLD_BYTES = 1 << 15
_SOCKET_BYTES = 1 << 20


def enlarge_buffers(writer: asyncio.StreamWriter) -> None:
    """Let one turn of the event loop move more than the three payloads of 64 kB that the default buffers hold."""
    with contextlib.suppress(OSError):
        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BYTES)
    writer.transport.max_size = _SOCKET_BYTES  # type: ignore[attr-defined]


class LargeResult(NamedTuple):
    """A result that has `fields` and a `payload` of `size` bytes. If `pieces` ends early, the stream is closed."""

    fields: dict[str, object]
    size: int
    pieces: Iterator[bytes]


class WriteBuffer:
    """Messages are written in the order in which they are put."""

    def __init__(self, writer: asyncio.StreamWriter) -> None:
        self._writer = writer
        self._pending: list[bytes] = []
        self._size = 0
        self._large: deque[tuple[bytes, LargeResult]] = deque()
        self._large_writer: asyncio.Task[None] | None = None

    def put(self, message: object) -> None:
        if not self._pending:
            asyncio.get_running_loop().call_soon(self.flush)
        self._pending.append(data := msgpack.packb(message))
        self._size += len(data)
        if self._size >= _FLUSH_THRESHOLD_BYTES:
            self.flush()

    def put_large(self, response: dict[str, object], result: LargeResult) -> None:
        """Put a response whose last field is `result`. Its payload is read only as fast as the stream takes it."""
        ending_in_nil = msgpack.packb(response | {"result": result.fields | {"payload": None}})
        self._pending += [ending_in_nil[:-1], b"\xc6", result.size.to_bytes(4)]  # The header of a bin 32.
        self._large.append((self._take_pending(), result))
        self._large_writer = self._large_writer or asyncio.create_task(self._write_large())

    async def wait_for_large(self) -> None:
        while self._large_writer:
            await asyncio.wait([self._large_writer])

    def flush(self) -> None:
        if not self._large_writer and (data := self._take_pending()) and not self._writer.is_closing():
            self._writer.write(data)

    def _take_pending(self) -> bytes:
        data, self._pending, self._size = b"".join(self._pending), [], 0
        return data

    async def _write_large(self) -> None:
        try:
            while self._large and not self._writer.is_closing():
                start, (_, missing, pieces) = self._large.popleft()
                self._writer.write(start)
                while not self._writer.is_closing() and (piece := next(pieces, b"")):
                    self._writer.write(piece)
                    missing -= len(piece)
                    await self._writer.drain()
                    await asyncio.sleep(0)
                if missing:
                    self._writer.close()
        except ConnectionError:
            self._writer.close()
        finally:
            self._large_writer = None
            self.flush()
