"""The control socket's blocking client."""

import contextlib
import socket
from collections.abc import Sequence
from typing import Any

import msgpack

from spaceospf.model.errors import InputError, Unavailable


class SyncClient:
    """msgpack messages over a stream socket. Descriptors that come with them gather in `descriptors`."""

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
        """Raises `EOFError` if the other end has gone."""
        while True:
            for message in self._unpacker:
                return message
            data, descriptors, _, _ = socket.recv_fds(self.socket, 1 << 16, 8)
            if not data:
                raise EOFError
            self.descriptors += descriptors
            self._unpacker.feed(data)

    def ask(self, request: dict[str, Any]) -> Any:
        with contextlib.suppress(ConnectionError):  # It may have said why it hung up.
            self.send(request)
        return result_of(self.receive())


def result_of(answer: dict[str, Any]) -> Any:
    if "error" in answer:
        raise (Unavailable if answer.get("unavailable") else InputError)(answer["error"])
    return answer["result"]


def no_daemon(path: str, error: Exception) -> Unavailable:
    if isinstance(error, PermissionError):
        return Unavailable(f"{path}: only the daemon's owner may use it; run as that user")
    reason = getattr(error, "strerror", None) or str(error) or "it hung up"
    return Unavailable(f"{path}: no daemon answers ({reason}); start one, or check --socket")


def ask(path: str, request: dict[str, Any], timeout_s: float = 60.0) -> Any:
    """One request to the daemon at `path`, and its result."""
    with socket.socket(socket.AF_UNIX) as sock:
        sock.settimeout(timeout_s)
        try:
            sock.connect(path)
            return SyncClient(sock).ask(request)
        except (OSError, EOFError) as error:
            raise no_daemon(path, error) from None
