"""Reads and writes an application's files and streams in pieces, without blocking its event loop."""

import io
import os
import stat
from typing import BinaryIO

from spaceospf.daemon.threads import in_thread
from spaceospf.model.errors import InputError


class PieceReader:
    """Reads a stream to its end. Raises `InputError` if it is unreadable, or its size changes or is not as stated.

    `size` is the number of bytes to expect, or None if that is unknown. The size of a small file is not trusted,
    because files in /proc and /sys misstate theirs.
    """

    def __init__(self, stream: BinaryIO, name: str, size: int | None, piece_bytes: int) -> None:
        self._stream, self.name, self._piece_bytes = stream, name, piece_bytes
        self._file_size = self._size_of_file()
        if size is None and self._file_size is not None and self._file_size - stream.tell() > piece_bytes:
            size = self._file_size - stream.tell()
        self.size, self.done, self.has_ended = size, 0, False

    @property
    def is_small_file(self) -> bool:
        return self._file_size is not None and self._file_size < self._piece_bytes

    async def read(self) -> bytes:
        """Return the next piece. Only the last is short, and it may be empty."""
        return self.read_blocking() if self.is_small_file else await in_thread(self.read_blocking)

    def read_blocking(self) -> bytes:
        parts, missing = [], self._piece_bytes
        # A buffer of the size of a piece would cost a small file more than its reading does.
        most = max(self._file_size, 4096) if self._file_size is not None else missing
        while missing > 0 and not self.has_ended:
            try:
                part = self._stream.read(min(missing, most))
            except OSError as error:
                raise unreadable(self.name, error) from None
            if not isinstance(part, bytes | bytearray):
                raise InputError(f"{self.name}: does not give bytes; open it in blocking, binary mode")
            parts.append(part)
            missing -= len(part)
            self.done, self.has_ended = self.done + len(part), not part
        is_wrong = self.size is not None and (
            self.done != self.size if self.has_ended else self.done > self.size
        )
        if self._size_of_file() != self._file_size:
            raise InputError(f"{self.name}: changed size while it was read; send it once it is complete")
        if is_wrong:
            raise InputError(f"{self.name}: does not have the {self.size:,} bytes that were expected")
        return b"".join(filter(None, parts))

    def _size_of_file(self) -> int | None:
        """Return the size of a regular file. Other streams, such as a `GzipFile`, may have its descriptor too."""
        if not isinstance(getattr(self._stream, "raw", self._stream), io.FileIO):
            return None
        status = os.fstat(self._stream.fileno())
        return status.st_size if stat.S_ISREG(status.st_mode) else None


def unreadable(name: object, error: OSError) -> InputError:
    return InputError(f"{name}: cannot be read: {error.strerror or error}; check the path")


def write_all(stream: BinaryIO, data: bytes) -> None:
    """Write all of `data`, although an unbuffered stream may take only a part at a time."""
    while data and (size := stream.write(data)) is not None:
        data = data[size:]
    if data and isinstance(stream, io.RawIOBase):
        raise InputError("stream: would block; open it in blocking mode")
