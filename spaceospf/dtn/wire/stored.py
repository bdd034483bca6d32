"""Bytes that stay where they are stored, and are read a piece at a time. Large payloads are handled like this."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import NamedTuple, Protocol

CHUNK_BYTES = 1 << 20


class Unreadable(Exception):
    """The store cannot be read. The message gives the reason."""


class Source(Protocol):
    def read(self, offset: int, size: int) -> bytes:
        """Return exactly `size` bytes, or raise `Unreadable`."""


class Part(NamedTuple):
    source: Source | bytes
    offset: int
    size: int

    def read(self) -> bytes:
        source, offset, size = self
        return source[offset : offset + size] if isinstance(source, bytes) else source.read(offset, size)


class StoredBytes:
    """An immutable sequence of bytes, made of parts of sources. A slice is read at once, and may raise `Unreadable`."""

    __slots__ = ("_ends", "parts")

    def __init__(self, parts: Iterable[Part]) -> None:
        self.parts = tuple(part for part in parts if part.size)
        self._ends = (0, *accumulate(part.size for part in self.parts))

    @classmethod
    def of(cls, source: Source, size: int) -> StoredBytes:
        return cls([Part(source, 0, size)])

    def __len__(self) -> int:
        return self._ends[-1]

    def __getitem__(self, where: slice) -> bytes:
        start, end, _ = where.indices(len(self))
        return b"".join([part.read() for part in self.parts_within(start, end)])

    def __bytes__(self) -> bytes:
        return self[:]

    def parts_within(self, start: int, end: int) -> Iterator[Part]:
        index, end = bisect_right(self._ends, start) - 1, min(end, len(self))
        while start < end:
            source, offset, _ = self.parts[index]
            stop = min(end, self._ends[index + 1])
            yield Part(source, offset + start - self._ends[index], stop - start)
            start, index = stop, index + 1


Data = bytes | StoredBytes


def chunks(data: Data, size: int = CHUNK_BYTES) -> Iterator[bytes]:
    return (data[start : start + size] for start in range(0, len(data), size))


def view(data: Data, start: int, end: int) -> Data:
    """Return a slice of `data` without reading it."""
    return data[start:end] if isinstance(data, bytes) else StoredBytes(data.parts_within(start, end))


def join(pieces: Iterable[Data]) -> StoredBytes:
    """Concatenate `pieces` without reading them."""
    return StoredBytes(
        part
        for piece in pieces
        for part in ([Part(piece, 0, len(piece))] if isinstance(piece, bytes) else piece.parts)
    )
