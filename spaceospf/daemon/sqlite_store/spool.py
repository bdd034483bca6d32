"""Payloads that are written piece by piece.

The event loop adds pieces to a spool's queue, and a thread writes them to the spool's file. The thread starts the
writeback of each piece at once, so that little is left to sync when a record adopts the file.
"""

import asyncio
import contextlib
import errno
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from threading import BoundedSemaphore, Lock

from spaceospf.daemon.sqlite_store import disk
from spaceospf.daemon.sqlite_store.files import PayloadFiles
from spaceospf.daemon.sqlite_store.payload import Checksums, Location, VerifiedSource
from spaceospf.dtn.wire.stored import Data, StoredBytes

MAX_QUEUED_BYTES = 16 << 20
"""While all spools together hold this much in memory, their writers are asked to pause."""

_MIN_WRITE_BYTES = 1 << 20
_SYNC_BYTES = 128 << 20
_MAX_OPEN_FILES = 32


class Spools:
    """What all spools share. `on_change` is called on the event loop when congestion ends or a write fails.

    `wanted_bytes` is the space that a spool last failed to get.
    """

    def __init__(self, files: PayloadFiles, ballast: disk.Ballast) -> None:
        self.files, self.ballast = files, ballast
        self.on_change: Callable[[], None] = lambda: None
        self.lock, self.open_files = Lock(), BoundedSemaphore(_MAX_OPEN_FILES)
        self.thread = ThreadPoolExecutor(1)
        self.queued_bytes = self.wanted_bytes = 0
        self.unclosed: set[FileSpool] = set()
        self.finished: dict[int, FileSpool] = {}

    @property
    def is_congested(self) -> bool:
        return self.queued_bytes >= MAX_QUEUED_BYTES

    def take(self, payload: Data) -> "FileSpool | None":
        """Return the spool whose `finish` returned this payload, unless it is closed or was taken before."""
        return self.finished.pop(id(payload), None)

    def close(self) -> None:
        self.on_change = lambda: None
        for spool in list(self.unclosed):
            spool.close()
        self.thread.shutdown()


class FileSpool:
    """`_queue` holds the bytes from `_written` on. The shared lock guards both, and `_file_lock` guards the file."""

    def __init__(self, spools: Spools) -> None:
        self.error = ""
        self._spools, self._number, self._loop = spools, spools.files.new_file(), asyncio.get_running_loop()
        self._checksums, self._queue = Checksums(), list[bytes]()
        self._written = self._synced = 0
        self._file_lock, self._descriptor = Lock(), -1
        self._exists = self._is_scheduled = False
        self._payload: StoredBytes | None = None
        spools.unclosed.add(self)

    @property
    def is_congested(self) -> bool:
        return self._spools.is_congested

    @property
    def location(self) -> Location:
        return Location(self._number, 0, self._checksums.size)

    @property
    def checksums(self) -> bytes:
        return bytes(self._checksums.packed)

    @property
    def unwritten_bytes(self) -> int:
        return self._checksums.size - self._written

    def write(self, data: bytes) -> None:
        assert self._payload is None
        spools, data = self._spools, bytes(data)
        self._checksums.add(data)
        with spools.lock:
            if self.error:
                return
            self._queue.append(data)
            spools.queued_bytes += len(data)
        # Small pieces wait for more, but never so many that they alone could cause congestion.
        if self.unwritten_bytes >= _MIN_WRITE_BYTES or spools.queued_bytes >= MAX_QUEUED_BYTES // 4:
            self._schedule()

    def finish(self) -> StoredBytes:
        if self._payload is None:
            source = VerifiedSource(self.location, self.checksums, self._fetch, self._spools.files.cache)
            self._payload = StoredBytes.of(source, self._checksums.size)
            self._spools.finished[id(self._payload)] = self
        return self._payload

    def close(self) -> None:
        spools = self._spools
        if self not in spools.unclosed:
            return
        spools.unclosed.remove(self)
        is_taken = self._payload is not None and not spools.take(self._payload)
        self._payload = None
        if not is_taken:
            self.discard()
        spools.files.release(Location(self._number, 0, 0))

    def discard(self) -> None:
        if self._fail("the payload was discarded"):
            self._notify()
        self._spools.thread.submit(self._remove_file)

    def make_durable(self) -> None:
        """Write the rest and sync the file, or raise OSError. The caller, in any thread, then syncs the directory."""
        self._flush(is_last=True)
        if self.error:
            raise OSError(errno.EIO, self.error)

    def _schedule(self) -> None:
        if not self._is_scheduled:
            self._is_scheduled = True
            self._spools.thread.submit(self._flush)

    def _flush(self, is_last: bool = False) -> None:
        spools = self._spools
        with self._file_lock:
            self._is_scheduled = False
            with spools.lock:
                pieces = list(self._queue)
            try:
                if not self.error and (pieces or is_last):
                    self._write_pieces(pieces, is_last)
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT):
                    spools.wanted_bytes = self._checksums.size
                self._fail(disk.reason(error))
                self._notify()
            if is_last or self.error:
                self._close_file()

    def _write_pieces(self, pieces: list[bytes], is_last: bool) -> None:
        spools, size = self._spools, sum(map(len, pieces))
        # Like any new bundle, this one must leave the space that the WAL needs to record deletions.
        needed = size + spools.ballast.size * (0.5 if spools.ballast.exists else 1.5)
        if size and disk.free_bytes(spools.files.folder.parent) < needed:
            raise OSError(errno.ENOSPC, disk.NEARLY_FULL)
        descriptor = self._descriptor if self._descriptor >= 0 else self._open_file()
        try:
            disk.write_at(descriptor, pieces, self._written)
            end = self._written + size
            # A file is synced before it is closed, since an error in its writeback might otherwise be lost.
            if is_last or descriptor != self._descriptor or end - self._synced >= _SYNC_BYTES:
                disk.sync(descriptor)
                self._synced = end
            else:
                disk.start_writeback(descriptor, self._written, size)
        finally:
            if descriptor != self._descriptor:
                os.close(descriptor)
        with spools.lock:
            was_congested = spools.is_congested
            if not self.error:
                del self._queue[: len(pieces)]
                self._written, spools.queued_bytes = end, spools.queued_bytes - size
            has_changed = was_congested and not spools.is_congested
        if has_changed:
            self._notify()

    def _open_file(self) -> int:
        """Return a new descriptor of the file, and keep it unless too many are open."""
        files = self._spools.files
        descriptor = (
            os.open(files.path(self._number), os.O_WRONLY) if self._exists else files.create(self._number)
        )
        self._exists = True
        if self._spools.open_files.acquire(blocking=False):
            self._descriptor = descriptor
        return descriptor

    def _close_file(self) -> None:
        if self._descriptor >= 0:
            with contextlib.suppress(OSError):
                os.close(self._descriptor)
            self._descriptor = -1
            self._spools.open_files.release()

    def _remove_file(self) -> None:
        """Close and remove the file, after any write that is under way."""
        with self._file_lock, contextlib.suppress(OSError):
            self._close_file()
            if self._exists:
                disk.remove(self._spools.files.path(self._number))

    def _fail(self, reason: str) -> bool:
        """Drop the queue, and return whether the spools were congested."""
        with self._spools.lock:
            was_congested = self._spools.is_congested
            self.error = self.error or reason
            self._spools.queued_bytes -= sum(map(len, self._queue))
            self._queue.clear()
        return was_congested

    def _notify(self) -> None:
        with contextlib.suppress(RuntimeError):  # The event loop may have been closed.
            self._loop.call_soon_threadsafe(lambda: self._spools.on_change())

    def _fetch(self, offset: int, size: int) -> bytes:
        with self._spools.lock:
            at, queue, error = self._written, list(self._queue), self.error
        if error:
            raise OSError(errno.EIO, error)
        end, parts = offset + size, list[bytes]()
        if offset < at:
            parts.append(self._spools.files.read(self.location, offset, min(end, at) - offset))
        for piece in queue:
            if offset - len(piece) < at < end:
                parts.append(piece[max(0, offset - at) : end - at])
            at += len(piece)
        return b"".join(parts)
