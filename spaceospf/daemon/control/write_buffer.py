"""Combines the messages from one iteration of the event loop into one write to a stream."""

import asyncio

import msgpack

_FLUSH_THRESHOLD_BYTES = 1 << 15


class WriteBuffer:
    def __init__(self, writer: asyncio.StreamWriter) -> None:
        self._writer = writer
        self._pending: list[bytes] = []
        self._size = 0

    def put(self, message: object) -> None:
        if not self._pending:
            asyncio.get_running_loop().call_soon(self.flush)
        self._pending.append(data := msgpack.packb(message))
        self._size += len(data)
        if self._size >= _FLUSH_THRESHOLD_BYTES:
            self.flush()

    def flush(self) -> None:
        data, self._pending, self._size = b"".join(self._pending), [], 0
        if data and not self._writer.is_closing():
            self._writer.write(data)
