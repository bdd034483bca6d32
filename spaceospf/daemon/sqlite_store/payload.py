"""The location and the checksums of one payload, and verified reads.

A payload's CRC is computed again when its bundle is sent, so damage on the disk would get a valid CRC. The store
therefore keeps a CRC-32C of each chunk of a payload, and checks it at every read.
"""

from collections import OrderedDict
from collections.abc import Callable
from threading import Lock
from typing import NamedTuple

from fastcrc import crc32

from spaceospf.dtn.wire.stored import Data, Unreadable, chunks

CHUNK_BYTES = 1 << 16
BLOCK_BYTES = 4096
"""Payloads start at multiples of this, so that writing or freeing one never touches a disk block of another."""

_CRC_BYTES = 4
_CACHED_CHUNKS = 64


class Location(NamedTuple):
    file: int
    start: int
    size: int

    @property
    def space(self) -> int:
        return -(-self.size // BLOCK_BYTES) * BLOCK_BYTES


class Checksums:
    """The checksums of the `size` bytes that have been added so far."""

    def __init__(self) -> None:
        self.size, self.packed = 0, bytearray()

    def add(self, data: bytes) -> None:
        view, start = memoryview(data), -self.size % CHUNK_BYTES
        if start:
            so_far = int.from_bytes(self.packed[-_CRC_BYTES:])
            self.packed[-_CRC_BYTES:] = crc32.iscsi(view[:start], so_far).to_bytes(_CRC_BYTES)
        self.packed += checksums_of(view[start:])
        self.size += len(data)


def checksums_of(data: bytes | memoryview) -> bytes:
    view, starts = memoryview(data), range(0, len(data), CHUNK_BYTES)
    return b"".join([crc32.iscsi(view[at : at + CHUNK_BYTES]).to_bytes(_CRC_BYTES) for at in starts])


def checksums_of_all(data: Data) -> bytes:
    return (
        checksums_of(data)
        if isinstance(data, bytes)
        else b"".join(map(checksums_of, chunks(data, 16 * CHUNK_BYTES)))
    )


class ChunkCache:
    """The chunks that were last read in part, so that small reads in sequence read each chunk once."""

    def __init__(self) -> None:
        self._chunks: OrderedDict[tuple[Location, int], bytes] = OrderedDict()
        self._lock = Lock()

    def get(self, key: tuple[Location, int], load: Callable[[], bytes]) -> bytes:
        with self._lock:
            chunk = self._chunks.pop(key, None)
        chunk = chunk or load()
        with self._lock:
            self._chunks[key] = chunk
            if len(self._chunks) > _CACHED_CHUNKS:
                self._chunks.popitem(last=False)
        return chunk


class VerifiedSource:
    """The source of a `StoredBytes`. `fetch` returns unverified bytes, by offset in the payload and size."""

    __slots__ = ("_cache", "_checksums", "_fetch", "_location")

    def __init__(
        self, location: Location, checksums: bytes, fetch: Callable[[int, int], bytes], cache: ChunkCache
    ) -> None:
        if len(checksums) != -(-location.size // CHUNK_BYTES) * _CRC_BYTES:
            raise Unreadable("its checksums do not match the size of its payload")
        self._location, self._checksums, self._fetch, self._cache = location, checksums, fetch, cache

    def read(self, offset: int, size: int) -> bytes:
        if not size:
            return b""
        first, skip = divmod(offset, CHUNK_BYTES)
        last = (offset + size - 1) // CHUNK_BYTES
        if size >= min(CHUNK_BYTES, self._location.size):
            return self._read_chunks(first, last)[skip : skip + size]
        data = self._cached_chunk(first)[skip : skip + size]
        return data if first == last else data + self._cached_chunk(last)[: size - len(data)]

    def _cached_chunk(self, index: int) -> bytes:
        return self._cache.get((self._location, index), lambda: self._read_chunks(index, index))

    def _read_chunks(self, first: int, last: int) -> bytes:
        start, name = first * CHUNK_BYTES, f"payload file {self._location.file}"
        size = min((last + 1) * CHUNK_BYTES, self._location.size) - start
        try:
            data = self._fetch(start, size)
        except OSError as error:
            raise Unreadable(f"{name}: {error.strerror}") from None
        if len(data) != size:
            raise Unreadable(f"{name} is cut short")
        if checksums_of(data) != self._checksums[first * _CRC_BYTES : (last + 1) * _CRC_BYTES]:
            raise Unreadable(f"{name} fails its checksum")
        return data
