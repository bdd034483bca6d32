"""Messages for a stream, of which all that one turn of the loop makes share a system call."""

import asyncio

import msgpack

_ENOUGH_BYTES = 1 << 15


class WriteBuffer:
    def __init__(self, writer: asyncio.StreamWriter) -> None:
        self._writer = writer
        self._waiting: list[bytes] = []
        self._size = 0

    def put(self, message: object) -> None:
        if not self._waiting:
            asyncio.get_running_loop().call_soon(self.flush)
        self._waiting.append(data := msgpack.packb(message))
        self._size += len(data)
        if self._size >= _ENOUGH_BYTES:
            self.flush()

    def flush(self) -> None:
        data, self._waiting, self._size = b"".join(self._waiting), [], 0
        if data and not self._writer.is_closing():
            self._writer.write(data)
