"""The control socket's blocking client."""

import contextlib
import socket
from collections.abc import Sequence
from typing import Any

import msgpack

from spaceospf.model.errors import InputError, Unavailable


class Disconnected(Unavailable):
    """Raised when no daemon answers. A request that was in progress may or may not have been carried out."""


class SyncClient:
    """Sends and receives msgpack messages on a stream socket.

    File descriptors that arrive with a message are appended to `descriptors`.
    """

    def __init__(self, sock: socket.socket) -> None:
        self.socket = sock
        self.descriptors: list[int] = []
        self._unpacker = msgpack.Unpacker(strict_map_key=False, max_buffer_size=0)

    def send(self, message: object, descriptors: Sequence[int] = ()) -> None:
        data = msgpack.packb(message)
        sent = socket.send_fds(self.socket, [data], descriptors) if descriptors else 0
        if sent < len(data):
            self.socket.sendall(data[sent:])

    def receive(self) -> Any:
        """Return the next message. Raises `EOFError` if the peer has closed the connection."""
        while True:
            for message in self._unpacker:
                return message
            data, descriptors, _, _ = socket.recv_fds(self.socket, 1 << 16, 8)
            if not data:
                raise EOFError
            self.descriptors += descriptors
            self._unpacker.feed(data)

    def ask(self, request: dict[str, Any]) -> Any:
        with contextlib.suppress(ConnectionError):  # The peer may have sent an error before it closed.
            self.send(request)
        return result_of(self.receive())


def result_of(response: dict[str, Any]) -> Any:
    """Return the result in a response, or raise the error in it."""
    if "error" in response:
        raise (Unavailable if response.get("unavailable") else InputError)(response["error"])
    return response["result"]


def no_daemon(path: str, error: Exception) -> Unavailable:
    if isinstance(error, PermissionError):
        return Unavailable(f"{path}: only the daemon's owner may use it; run as that user")
    reason = getattr(error, "strerror", None) or str(error) or "it closed the connection"
    return Disconnected(f"{path}: no daemon answers ({reason}); start one, or check --socket")


def ask(path: str, request: dict[str, Any], timeout_s: float = 60.0) -> Any:
    """Send one request to the daemon whose control socket is at `path`, and return the result."""
    with socket.socket(socket.AF_UNIX) as sock:
        sock.settimeout(timeout_s)
        try:
            sock.connect(path)
            return SyncClient(sock).ask(request)
        except (OSError, EOFError) as error:
            raise no_daemon(path, error) from None
