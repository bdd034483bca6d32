"""Decodes the requests on a connection, without holding a large inline payload in memory.

A client may put a whole payload in its `send` request. To collect it and then copy it in one step would delay the
daemon's timers, so its bytes are passed on as they arrive, and the request follows without them.
"""

from contextlib import suppress
from typing import NamedTuple

import msgpack

MAX_REQUEST_BYTES = 1 << 16

_LARGE_BYTES = 2 << 20
_BIN_32, _BIN_32_HEADER_BYTES, _NIL = 0xC6, 5, b"\xc0"


class PayloadPiece(NamedTuple):
    """The bytes at `offset` in the payload of the next request, whose whole size is `total`."""

    data: bytes
    offset: int
    total: int


class RequestDecoder:
    """Turns a stream of bytes into requests, each of `max_bytes` at most.

    `_unfinished` holds the bytes of an incomplete request, until there are more than `large_bytes` of them and it has
    been searched for a payload. `_offset` bytes of that payload's `_total` have been passed on.
    """

    def __init__(self, max_bytes: int, large_bytes: int = _LARGE_BYTES) -> None:
        self._max_bytes, self._large_bytes = max_bytes, large_bytes
        self._offset = self._total = 0
        self._unpacker = self._new_unpacker()
        self._fed = self._request_start = 0
        self._unfinished: list[memoryview] | None = []

    def feed(self, data: bytes) -> list[object]:
        """Return the requests and the `PayloadPiece`s that `data` completes. Raises what msgpack raises."""
        found: list[object] = []
        if self._offset < self._total:
            piece = data[: self._total - self._offset]
            found.append(PayloadPiece(piece, self._offset, self._total))
            self._offset += len(piece)
            if self._offset < self._total:
                return found
            data = _NIL + data[len(piece) :]
        self._unpacker.feed(data)
        self._fed += len(data)
        for request in self._unpacker:
            found.append(request)
            self._request_start, self._unfinished = self._unpacker.tell(), []
        if self._unfinished is not None and (size := self._fed - self._request_start):
            self._unfinished.append(memoryview(data)[-size:])
            if size > self._large_bytes:
                start, self._unfinished = b"".join(self._unfinished), None
                found += self._separate_payload(start)
        return found

    def _new_unpacker(self) -> msgpack.Unpacker:
        return msgpack.Unpacker(
            max_buffer_size=self._max_bytes, max_array_len=MAX_REQUEST_BYTES, max_map_len=1024
        )

    def _separate_payload(self, start: bytes) -> list[object]:
        """If `start` begins a `send` and ends within its payload, decode it again with nil for the payload."""
        position = self._find_payload(start)
        if position is None or len(start) <= position + _BIN_32_HEADER_BYTES or start[position] != _BIN_32:
            return []
        total = int.from_bytes(start[position + 1 : position + _BIN_32_HEADER_BYTES])
        data = start[position + _BIN_32_HEADER_BYTES :]
        if total > self._max_bytes:
            raise msgpack.BufferFull
        if len(data) >= total:
            return []
        self._unpacker = self._new_unpacker()
        self._unpacker.feed(start[:position])
        self._fed, self._offset, self._total = position, len(data), total
        return [PayloadPiece(data, 0, total)]

    def _find_payload(self, start: bytes) -> int | None:
        unpacker, fields = self._new_unpacker(), dict[object, object]()
        unpacker.feed(start)
        with suppress(ValueError, TypeError, msgpack.OutOfData):
            for _ in range(unpacker.read_map_header()):
                if (key := unpacker.unpack()) == "payload":
                    is_streamed = fields.get("command") == "send" and fields.get("deadline") is None
                    return int(unpacker.tell()) if is_streamed else None
                fields[key] = unpacker.unpack()
        return None
