"""Turns files into PDUs and bundles, and passes those to the daemon as its store has space."""

import asyncio
import os
import secrets
import stat
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import BinaryIO, NamedTuple

from spacepackets.cfdp import ChecksumType

from spaceospf.daemon.control.client.bundles import BundleClient
from spaceospf.dtn.wire.eid import Eid
from spaceospf.files.checksum import CHECKSUMS
from spaceospf.files.endpoints import endpoint, entity_id
from spaceospf.files.pdu import Encoder
from spaceospf.files.sources import Source
from spaceospf.model.errors import InputError, Unavailable

SEGMENT_BYTES = 65_000  # ION's default. With its header, a PDU must fit in ION's buffer of 65,535 bytes.

_MAX_HEADER_BYTES = 36
_MIN_BUNDLE_BYTES = 600  # The longest Metadata PDU fits in this.
_SEGMENTS_PER_READ = 8
_WINDOW_BUNDLES, _WINDOW_BYTES = 512, 16 << 20
_FIRST_RETRY_S, _LAST_RETRY_S = 0.01, 1.0
_FULL_WARNING_INTERVAL_S = 600.0


@dataclass(frozen=True, slots=True)
class Outcome:
    """A file whose bundles the daemon has all stored, or one that was given up because of `error`."""

    id: str
    source: Source
    size: int
    error: str = ""


class _Piece(NamedTuple):
    """A PDU, as the part before the file's data and that data. The last piece of a file has its outcome."""

    head: bytes
    data: bytes | memoryview = b""
    outcome: Outcome | None = None


@dataclass(slots=True)
class _Bundle:
    parts: list[bytes | memoryview] = field(default_factory=list)
    size: int = 0
    file_bytes: int = 0
    outcomes: list[Outcome] = field(default_factory=list)


class Sender:
    """Sends files to `node`. `options` are those of `BundleClient.send`.

    No payload is larger than `bundle_bytes`. It holds one PDU, or as many as fit if `is_packed`.
    """

    def __init__(
        self,
        client: BundleClient,
        node: str,
        options: Mapping[str, object],
        *,
        is_packed: bool,
        bundle_bytes: int,
        checksum_type: ChecksumType,
        warn: Callable[[str], None],
    ) -> None:
        own_node = Eid.parse(client.node).node
        self._client, self._warn = client, warn
        self._to = endpoint(node, "cfdp-packed" if is_packed else "cfdp")
        self._options = {**options, "source": endpoint(own_node, "cfdp-source")}
        self._entities = entity_id(own_node), entity_id(node)
        self._is_packed, self._checksum_type = is_packed, checksum_type
        # The store must have space for several bundles, and a bundle for its other blocks.
        self._bundle_bytes = min(bundle_bytes, client.quota // 4, client.largest_bundle // 2)
        if self._bundle_bytes < _MIN_BUNDLE_BYTES:
            raise InputError("the daemon's bundles are too small; raise dtn.quota or dtn.largest_bundle")
        self._segment_bytes = min(SEGMENT_BYTES, (self._bundle_bytes - _MAX_HEADER_BYTES) // 4 * 4)
        # A random start needs no saved counter and no correct clock, and lets several senders run at once.
        self._number = 1 << 62 | secrets.randbits(62)
        self._retrying = asyncio.Lock()
        self._next_warning = 0.0

    async def send(self, sources: Iterable[Source], on_stored: Callable[[int, list[Outcome]], None]) -> None:
        """Send the sources. For each stored bundle, call `on_stored` with its file bytes and the files it ends."""
        window: deque[tuple[asyncio.Task[None], _Bundle]] = deque()
        window_bytes = 0

        async def finish_oldest() -> int:
            await window[0][0]
            bundle = window.popleft()[1]
            on_stored(bundle.file_bytes, bundle.outcomes)
            return bundle.size

        try:
            for bundle in self._bundles(sources):
                window.append((asyncio.create_task(self._store(b"".join(bundle.parts))), bundle))
                bundle.parts.clear()
                window_bytes += bundle.size
                while window and (
                    len(window) >= _WINDOW_BUNDLES or window_bytes >= _WINDOW_BYTES or self._retrying.locked()
                ):
                    window_bytes -= await finish_oldest()
            while window:
                await finish_oldest()
        finally:
            for task, _ in window:
                task.cancel()
            await asyncio.gather(*(task for task, _ in window), return_exceptions=True)

    async def _store(self, payload: bytes) -> None:
        """Pass a bundle to the daemon. While the store is full, the refused bundles try again one at a time."""
        if not payload or not await self._try_to_store(payload):
            return
        async with self._retrying:
            delay_s = _FIRST_RETRY_S
            while refusal := await self._try_to_store(payload):
                if time.monotonic() >= self._next_warning:
                    self._next_warning = time.monotonic() + _FULL_WARNING_INTERVAL_S
                    self._warn(f"{refusal.partition(';')[0]}; waiting for bundles to leave it")
                await asyncio.sleep(delay_s)
                delay_s = min(2 * delay_s, _LAST_RETRY_S)

    async def _try_to_store(self, payload: bytes) -> str:
        """Return the daemon's message if its store is full, and an empty string if it has stored the bundle."""
        try:
            await self._client.send(self._to, payload, **self._options)
        except Unavailable as error:
            if not str(error).startswith("the store has no space"):
                raise
            return str(error)
        return ""

    def _bundles(self, sources: Iterable[Source]) -> Iterator[_Bundle]:
        bundle = _Bundle()
        for source in sources:
            for head, data, outcome in self._pieces(source):
                size = len(head) + len(data)
                if bundle.size and (not self._is_packed or bundle.size + size > self._bundle_bytes):
                    yield bundle
                    bundle = _Bundle()
                bundle.parts += head, data
                bundle.size += size
                bundle.file_bytes += len(data)
                if outcome:
                    bundle.outcomes.append(outcome)
        yield bundle

    def _pieces(self, source: Source) -> Iterator[_Piece]:
        self._number += 1
        name = f"{self._entities[0]}-{self._number}"
        if source.is_folder:
            encoder = Encoder(*self._entities, self._number, 0)
            yield _Piece(encoder.create_directory(source.name))
            yield _Piece(encoder.eof(0))
            return
        try:
            # The file may have been replaced since it was listed, by a link or by a pipe that would block.
            flags = os.O_NONBLOCK | (os.O_NOFOLLOW if "/" in source.name else 0)
            with open(source.path, "rb", opener=lambda path, mode: os.open(path, mode | flags)) as file:
                yield from self._file_pieces(name, source, file)
        except OSError as error:
            yield _Piece(b"", outcome=Outcome(name, source, 0, f"it cannot be read: {error.strerror}"))

    def _file_pieces(self, name: str, source: Source, file: BinaryIO) -> Iterator[_Piece]:
        before = os.fstat(file.fileno())
        size, offset, checksum, problem = before.st_size, 0, 0, ""
        encoder = Encoder(*self._entities, self._number, size)
        add_to_checksum = CHECKSUMS[self._checksum_type]
        yield _Piece(encoder.metadata(source.name, self._checksum_type))
        try:
            while block := file.read(min(size - offset, _SEGMENTS_PER_READ * self._segment_bytes)):
                checksum, view = add_to_checksum(block, checksum), memoryview(block)
                for start in range(0, len(block), self._segment_bytes):
                    data = view[start : start + self._segment_bytes]
                    yield _Piece(encoder.file_data_header(offset + start, len(data)), data)
                offset += len(block)
            after = os.fstat(file.fileno())
            is_same = offset == size and after.st_mtime_ns == before.st_mtime_ns and not file.read(1)
            if not is_same or not stat.S_ISREG(after.st_mode):
                problem = "it changed while it was being read"
        except OSError as error:
            problem = f"it cannot be read: {error.strerror}"
        last = encoder.cancel(checksum, offset) if problem else encoder.eof(checksum)
        yield _Piece(last, outcome=Outcome(name, source, size, problem))
