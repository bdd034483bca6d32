"""A UDP socket whose `send` never blocks."""

import asyncio
import socket
from collections.abc import Callable
from typing import Any

from asyncio_dgram.aio import DatagramServer, from_socket

CountDrop = Callable[[str, str], None]
"""Counts and logs dropped data. It takes the counter's name without `dropped_`, and a description."""
Address = tuple[Any, ...]

_MAX_QUEUED = 16384


class DatagramPort:
    """Sends and receives on a socket that is already bound, and takes ownership of it."""

    def __init__(
        self, sock: socket.socket, deliver: Callable[[bytes, Address], None], count_drop: CountDrop
    ) -> None:
        self._deliver, self._count_drop = deliver, count_drop
        self._outgoing: asyncio.Queue[tuple[bytes, Address]] = asyncio.Queue(_MAX_QUEUED)
        self._socket = sock
        self._stream: DatagramServer | None = None
        self._tasks = [asyncio.create_task(self._read())]

    def send(self, data: bytes, address: Address) -> None:
        try:
            self._outgoing.put_nowait((data, address))
        except asyncio.QueueFull:
            self._count_drop("unsent", f"a packet to {address[0]}: the send queue is full")

    def close(self) -> None:
        """Close the socket. Its address becomes free in the event loop's next iteration."""
        for task in self._tasks:
            task.cancel()
        (self._stream or self._socket).close()

    async def _read(self) -> None:
        stream = await from_socket(self._socket)
        assert isinstance(stream, DatagramServer)
        self._stream = stream
        self._tasks.append(asyncio.create_task(self._write(stream)))
        loop = asyncio.get_running_loop()
        while True:
            try:
                data, address = await stream.recv()
            except OSError as error:
                self._count_drop("unsent", f"a packet over UDP: {error.strerror}")
                continue
            assert isinstance(address, tuple)
            try:
                self._deliver(data, address)
            except Exception as error:  # One bad packet must not stop reception, so report it and continue.
                loop.call_exception_handler({"message": f"a packet from {address[0]}", "exception": error})

    async def _write(self, stream: DatagramServer) -> None:
        while True:
            data, address = await self._outgoing.get()
            # asyncio-dgram stores an error, and its next call would raise that error instead of sending.
            while error := _take_stored_error(stream):
                self._count_drop("unsent", f"a packet over UDP: {error.strerror}")
            await stream.send(data, address)
            if error := _take_stored_error(stream):
                self._count_drop("unsent", f"a packet to {address[0]}: {error.strerror}")


def _take_stored_error(stream: DatagramServer) -> OSError | None:
    try:
        stream.exception  # noqa: B018  Reading it raises the error.
    except OSError as error:
        return error
    return None
