"""The payload files: where a payload goes, and when its space is freed.

The payloads of a batch are appended to one shared file, so that they share one sync. A spool has a file of its
own. No part of a file is ever written twice, and no file number is used twice while the store is open.

Bundles mostly leave in the order in which they came, and a file is deleted with its last payload. If too much dead
space remains between payloads that stay longer, holes are punched in the files.
"""

import asyncio
import contextlib
import errno
import logging
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby, pairwise
from pathlib import Path

from spaceospf.daemon.sqlite_store import disk
from spaceospf.daemon.sqlite_store.payload import ChunkCache, Location, VerifiedSource
from spaceospf.dtn.storage.backend import Unreadable
from spaceospf.dtn.wire.stored import Data, StoredBytes, chunks
from spaceospf.formats.durable import sync_path
from spaceospf.model.extents import Extent, Extents

logger = logging.getLogger(__name__)

FOLDER_NAME = "payloads"

_FLUSH_BYTES = 8 << 20
_READAHEAD_BYTES = 2 << 20


@dataclass(slots=True)
class _File:
    """`users` counts the payloads in the file. `dead` holds the parts that can be freed.

    If it `has_overlaps`, its records contradict each other, and no part of it is freed until all of it can be.
    """

    users: int = 0
    dead: list[Extent] = field(default_factory=list)
    has_overlaps: bool = False


class PayloadFiles:
    """`write` runs in the store's thread. The other methods run on the event loop, and leave slow work to a thread."""

    def __init__(self, state_dir: Path, margin_bytes: int) -> None:
        self.folder, self._margin_bytes = state_dir / FOLDER_NAME, margin_bytes
        self.cache = ChunkCache()
        self._files: dict[int, _File] = {}
        self._dead: dict[int, int] = {}
        self._dead_bytes = 0
        self._found = self._list()
        self._last_number = max(self._found, default=0)
        self._shared = self._shared_size = 0
        self._can_punch, self._spare = True, disk.SpareDescriptor()
        self._open: tuple[int, int] | None = None
        self._cleaner = ThreadPoolExecutor(1)
        self._failed: list[Callable[[], None]] = []

    @property
    def is_empty(self) -> bool:
        return not self._found

    def restore(self, locations: Iterable[Location], is_intact: Callable[[], bool]) -> None:
        """Take up the recorded payloads, and free whatever else the folder holds, unless the database is damaged."""
        jobs: list[Callable[[], None]] = []
        is_complete = True
        for number, group in groupby(sorted(locations), lambda location: location.file):
            held, status = list(group), self._found.pop(number, None)
            overlap = any(first.start + first.size > second.start for first, second in pairwise(held))
            self._files[number] = _File(len(held), has_overlaps=overlap)
            self._last_number = max(self._last_number, number)
            if (
                overlap
                or status is None
                or any(each.size and each.start + each.size > status.st_size for each in held)
            ):
                is_complete = False
            elif gaps := self._gaps(held, status):
                jobs.append(partial(self._punch, number, gaps))
        jobs += [partial(disk.remove, self.path(number)) for number in self._found]
        if jobs and not (is_complete and is_intact()):
            logger.warning(
                f"the store is damaged, so the data in {self.folder} that no record refers to is left in place"
            )
            for file in self._files.values():
                file.users += 1
        else:
            for job in jobs:
                self._try(job)
        self._found = {}
        self._spare.take()
        with contextlib.suppress(OSError):
            self._create_folder()
            self._probe()

    def close(self) -> None:
        self._retire_shared()
        self._free_dead_space(0)
        self._cleaner.shutdown()
        self._spare.close()
        self._close_open()

    def path(self, number: int) -> str:
        return f"{self.folder}/{number}"

    def new_file(self) -> int:
        """Return the number of a file for one payload. The caller creates the file, and releases it at last."""
        self._last_number += 1
        self._files[self._last_number] = _File(1)
        return self._last_number

    def create(self, number: int) -> int:
        """Create a file, and return its descriptor. This may run in any thread."""
        self._create_folder()
        return os.open(self.path(number), os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)

    def allocate(self, sizes: list[int]) -> list[Location]:
        """Choose the locations of the payloads of one batch. The caller releases each of them at last."""
        locations, largest = [], min(4 * self._margin_bytes, disk.file_limit()) if self._can_punch else 0
        for size in sizes:
            if not self._shared or self._shared_size + size > largest:
                self._retire_shared()
                self._shared = self.new_file()
            locations.append(location := Location(self._shared, self._shared_size, size))
            self._shared_size += location.space
            self.hold(location)
        if self._shared_size >= min(largest, self._margin_bytes):
            self._retire_shared()
        return locations

    def write(self, payloads: list[tuple[Location, Data]]) -> None:
        """Write and sync payloads at the locations from `allocate`."""
        for number, group in groupby(payloads, lambda each: each[0].file):
            is_new = not self._open or self._open[0] != number
            if is_new:
                self._close_open()
                self._open = (number, self.create(number))
            assert self._open
            _append(self._open[1], list(group))
            disk.sync(self._open[1])
            if is_new:
                sync_path(self.folder)

    def abandon(self, locations: list[Location]) -> None:
        """Release the locations of a write that failed. A file is not trusted with more data after a failure."""
        self._retire_shared()
        for location in locations:
            self.release(location)
        self._free_dead_space(0)

    def hold(self, location: Location) -> None:
        self._files[location.file].users += 1

    def release(self, location: Location) -> None:
        """Give up one use of a file. The data at the location is dead from now on."""
        number, file = location.file, self._files[location.file]
        file.users -= 1
        if not file.users:
            del self._files[number]
            self._dead_bytes -= self._dead.pop(number, 0)
            self._cleaner.submit(self._try, partial(disk.remove, self.path(number)))
        elif location.size and not file.has_overlaps:
            file.dead.append((location.start, location.start + location.space))
            self._dead[number] = self._dead.get(number, 0) + location.space
            self._dead_bytes += location.space

    def limit_dead_space(self) -> None:
        """Keep the dead space within bounds."""
        if self._dead_bytes > 4 * self._margin_bytes:
            self._free_dead_space(2 * self._margin_bytes)

    async def free_all(self) -> None:
        """Return all dead space to the file system."""
        self._free_dead_space(0)
        await asyncio.wrap_future(self._cleaner.submit(lambda: None))

    def stored_bytes(self, location: Location, checksums: bytes) -> StoredBytes:
        """Return a payload without reading it. Raises `Unreadable` if its file is missing or short."""
        path = self.path(location.file)
        try:
            if os.stat(path).st_size < location.start + location.size and location.size:
                raise Unreadable(f"payload file {location.file} is cut short")
        except OSError as error:
            raise Unreadable(f"payload file {location.file}: {error.strerror}") from None
        source = VerifiedSource(location, checksums, partial(self.read, location), self.cache)
        return StoredBytes.of(source, location.size)

    def read(self, location: Location, offset: int, size: int) -> bytes:
        """Read a part of a payload. Opening the file costs less than reading one chunk, so it is not kept open."""
        with self._spare.reading(self.path(location.file)) as descriptor:
            at, end, parts = offset, offset + size, list[bytes]()
            while at < end and (part := os.pread(descriptor, end - at, location.start + at)):
                parts.append(part)
                at += len(part)
            # Reads run on the event loop, so the next ones should find their data in the page cache.
            is_new_window = not offset or offset // _READAHEAD_BYTES != end // _READAHEAD_BYTES
            if is_new_window and end < location.size and hasattr(os, "posix_fadvise"):
                ahead = min(2 * _READAHEAD_BYTES, location.size - end)
                os.posix_fadvise(descriptor, location.start + end, ahead, os.POSIX_FADV_WILLNEED)
        return b"".join(parts)

    def _list(self) -> dict[int, os.stat_result]:
        with contextlib.suppress(FileNotFoundError), os.scandir(self.folder) as entries:
            ours = (each for each in entries if each.name.isascii() and each.name.isdigit())
            return {int(each.name): each.stat() for each in ours if each.name[0] != "0"}
        return {}

    def _create_folder(self) -> None:
        with contextlib.suppress(FileExistsError):
            self.folder.mkdir(0o700)
            sync_path(self.folder.parent)

    def _probe(self) -> None:
        """Where the file system cannot punch holes, each payload gets a file of its own."""
        sync_path(self.folder.parent)  # The last run may have been killed before it synced this.
        with disk.opened(path := self.folder / "probe", os.O_WRONLY | os.O_CREAT) as descriptor:
            path.unlink()
            try:
                disk.punch_hole(descriptor, 0, 1)
            except OSError as error:
                self._can_punch = error.errno not in (errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL)

    def _gaps(self, held: list[Location], status: os.stat_result) -> list[Extent]:
        """Return the parts of a file between its payloads that still occupy the disk."""
        ends = [0, *(location.start + location.space for location in held)]
        starts = [*(location.start for location in held), Location(0, 0, status.st_size).space]
        gaps = [(end, start) for end, start in zip(ends, starts, strict=True) if end < start]
        if gaps:
            with contextlib.suppress(OSError), disk.opened(self.path(held[0].file), os.O_RDONLY) as file:
                return [(start, end) for start, end in gaps if disk.has_data(file, start, end)]
        return gaps

    def _retire_shared(self) -> None:
        if self._shared:
            self.release(Location(self._shared, 0, 0))
        self._shared = self._shared_size = 0

    def _free_dead_space(self, allowed_bytes: int) -> None:
        """Punch holes, first in the files that have had dead space for longest. Also retry what has failed before."""
        for _ in range(len(self._failed)):
            self._cleaner.submit(self._try, self._failed.pop())
        while self._dead_bytes > allowed_bytes:
            number = next(iter(self._dead))
            self._dead_bytes -= self._dead.pop(number)
            dead, self._files[number].dead = self._files[number].dead, []
            self._cleaner.submit(self._try, partial(self._punch, number, dead))

    def _punch(self, number: int, extents: list[Extent]) -> None:
        merged = Extents(sorted(extents))
        with contextlib.suppress(FileNotFoundError), disk.opened(self.path(number), os.O_WRONLY) as file:
            for start, end in merged if self._can_punch else ():
                disk.punch_hole(file, start, end - start)

    def _try(self, job: Callable[[], None]) -> None:
        try:
            job()
        except OSError as error:
            if error.errno != errno.EOPNOTSUPP:
                self._failed.append(job)

    def _close_open(self) -> None:
        if self._open:
            descriptor, self._open = self._open[1], None
            with contextlib.suppress(OSError):
                os.close(descriptor)


def _append(descriptor: int, payloads: list[tuple[Location, Data]]) -> None:
    """Write payloads that follow each other in one file."""
    buffers: list[bytes] = []
    start = end = payloads[0][0].start
    for location, payload in payloads:
        buffers.append(bytes(location.start - end))
        end = location.start
        for piece in [payload] if isinstance(payload, bytes) else chunks(payload):
            buffers.append(piece)
            end += len(piece)
            if end - start >= _FLUSH_BYTES:
                disk.write_at(descriptor, buffers, start)
                disk.start_writeback(descriptor, start, end - start)
                buffers, start = [], end
    disk.write_at(descriptor, buffers, start)
