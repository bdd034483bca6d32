"""The control socket's blocking client."""

import socket
from collections.abc import Sequence
from typing import Any

import msgpack

from spaceospf.model.errors import InputError, Unavailable


class Conversation:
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
        self.send(request)
        answer = self.receive()
        if "error" in answer:
            raise InputError(answer["error"])
        return answer["result"]


def ask(path: str, request: dict[str, Any], timeout_s: float = 60.0) -> Any:
    """One request to the daemon at `path`, and its result."""
    with socket.socket(socket.AF_UNIX) as sock:
        sock.settimeout(timeout_s)
        try:
            sock.connect(path)
            return Conversation(sock).ask(request)
        except PermissionError:
            raise Unavailable(f"{path}: only the daemon's owner may use it; run as that user") from None
        except (OSError, EOFError) as error:
            reason = getattr(error, "strerror", None) or str(error) or "it hung up"
            raise Unavailable(f"{path}: no daemon answers ({reason}); start one, or check --socket") from None
