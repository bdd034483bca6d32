"""A UDP socket that never makes its caller wait."""

import asyncio
import socket
from collections.abc import Callable
from typing import Any

from asyncio_dgram.aio import DatagramServer, from_socket

Complain = Callable[[str, str], None]
Address = tuple[Any, ...]

_MAX_QUEUED = 16384


class DatagramPort:
    """Takes over a socket that is bound."""

    def __init__(
        self, sock: socket.socket, deliver: Callable[[bytes, Address], None], complain: Complain
    ) -> None:
        self._deliver, self._complain = deliver, complain
        self._outgoing: asyncio.Queue[tuple[bytes, Address]] = asyncio.Queue(_MAX_QUEUED)
        self._socket = sock
        self._stream: DatagramServer | None = None
        self._tasks = [asyncio.create_task(self._read())]

    def send(self, data: bytes, address: Address) -> None:
        try:
            self._outgoing.put_nowait((data, address))
        except asyncio.QueueFull:
            self._complain("unsent", f"a packet to {address[0]}: too many are waiting")

    def close(self) -> None:
        """The address is free again after the loop's next turn."""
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
                self._complain("unsent", f"a packet over UDP: {error.strerror}")
                continue
            assert isinstance(address, tuple)
            try:
                self._deliver(data, address)
            except Exception as error:  # As for any callback: one bad packet must not end the reading.
                loop.call_exception_handler({"message": f"a packet from {address[0]}", "exception": error})

    async def _write(self, stream: DatagramServer) -> None:
        while True:
            data, address = await self._outgoing.get()
            # asyncio-dgram keeps an error for its next call, and would raise it there in place of sending.
            while error := _kept_error(stream):
                self._complain("unsent", f"a packet over UDP: {error.strerror}")
            await stream.send(data, address)
            if error := _kept_error(stream):
                self._complain("unsent", f"a packet to {address[0]}: {error.strerror}")


def _kept_error(stream: DatagramServer) -> OSError | None:
    try:
        stream.exception  # noqa: B018  Reading it raises the error.
    except OSError as error:
        return error
    return None
