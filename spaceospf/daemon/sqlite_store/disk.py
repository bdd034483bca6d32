"""System calls, free space and the ballast."""

import contextlib
import ctypes
import errno
import fcntl
import os
import resource
import sys
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

from spaceospf.formats.durable import sync_path

MAX_BALLAST_BYTES = 8 << 20
NEARLY_FULL = "the disk is nearly full"

_UNLIMITED = 1 << 62
_MAX_BUFFERS = 1024
_FALLOC_FL_KEEP_SIZE, _FALLOC_FL_PUNCH_HOLE, _SYNC_FILE_RANGE_WRITE = 1, 2, 2


class Ballast:
    """A file that reserves `size` bytes. The store's other margins are in proportion to that size."""

    def __init__(self, folder: Path) -> None:
        self._path, disk = folder / "ballast", os.statvfs(folder)
        eighth = disk.f_blocks * disk.f_frsize // 8
        self.size = min(MAX_BALLAST_BYTES, eighth or MAX_BALLAST_BYTES, file_limit() // 4)
        self.exists = False

    def create(self) -> None:
        with contextlib.suppress(OSError):
            self.exists = self._path.exists() and self._path.stat().st_size == self.size
            if not self.exists and free_bytes(self._path.parent) >= self.size:
                with opened(self._path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as descriptor:
                    if hasattr(os, "posix_fallocate"):
                        os.posix_fallocate(descriptor, 0, self.size)
                    else:
                        write_at(descriptor, [bytes(self.size)], 0)
                self.exists = True
        if not self.exists:
            self.delete()

    def delete(self) -> None:
        self.exists = False
        # After a disk error, the kernel may have made the file system read-only.
        with contextlib.suppress(OSError):
            self._path.unlink()


class SpareDescriptor:
    """A descriptor that is given up for a read when the process has no other.

    Without it, a flood of connections would make stored bundles unreadable, and they would wait for the next start.
    """

    def __init__(self) -> None:
        self._held: list[int] = []

    def close(self) -> None:
        with contextlib.suppress(IndexError):
            os.close(self._held.pop())

    @contextlib.contextmanager
    def reading(self, path: str) -> Iterator[int]:
        try:
            descriptor, is_spare = os.open(path, os.O_RDONLY), False
        except OSError as error:
            if error.errno not in (errno.EMFILE, errno.ENFILE):
                raise
            self.close()
            descriptor, is_spare = os.open(path, os.O_RDONLY), True
        try:
            yield descriptor
        finally:
            os.close(descriptor)
            if is_spare:
                self.take()

    def take(self) -> None:
        with contextlib.suppress(OSError):
            self._held.append(os.open(os.devnull, os.O_RDONLY))


def free_bytes(path: Path) -> int:
    disk = os.statvfs(path)
    return disk.f_bavail * disk.f_frsize if disk.f_blocks else _UNLIMITED


def file_limit() -> int:
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    return limit if limit != resource.RLIM_INFINITY else _UNLIMITED


def reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error) or "out of memory"


@contextlib.contextmanager
def opened(path: Path | str, flags: int) -> Iterator[int]:
    descriptor = os.open(path, flags, 0o600)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def write_at(descriptor: int, buffers: Sequence[bytes | memoryview], offset: int) -> None:
    """Write all the buffers, one after another, with as few system calls as possible."""
    rest, first = list(buffers), 0
    while first < len(rest):
        written = os.pwritev(descriptor, rest[first : first + _MAX_BUFFERS], offset)
        offset += written
        while first < len(rest) and written >= len(rest[first]):
            written, first = written - len(rest[first]), first + 1
        if written:
            rest[first] = memoryview(rest[first])[written:]


def sync(descriptor: int) -> None:
    if sys.platform == "darwin":
        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    else:
        os.fdatasync(descriptor)


def sync_parents(path: Path) -> None:
    """Sync every directory above a path, since a new directory can itself be lost in a power failure."""
    for folder in path.resolve().parents:
        with contextlib.suppress(OSError):
            sync_path(folder)


def remove(path: Path | str) -> None:
    """Delete a file, and free its blocks in this thread. Otherwise the last reader to close it would do that."""
    with contextlib.suppress(FileNotFoundError), opened(path, os.O_WRONLY) as descriptor:
        os.unlink(path)
        os.ftruncate(descriptor, 0)


def punch_hole(descriptor: int, offset: int, size: int) -> None:
    """Free a part of a file, which then reads as zeros."""
    if sys.platform != "linux":
        raise OSError(errno.EOPNOTSUPP, os.strerror(errno.EOPNOTSUPP))
    fallocate = getattr(_libc(), "fallocate64", None) or _libc().fallocate
    mode = _FALLOC_FL_PUNCH_HOLE | _FALLOC_FL_KEEP_SIZE
    if fallocate(descriptor, mode, ctypes.c_int64(offset), ctypes.c_int64(size)):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def has_data(descriptor: int, start: int, end: int) -> bool:
    """Whether a part of a file is anything but a hole."""
    try:
        return os.lseek(descriptor, start, os.SEEK_DATA) < end
    except OSError as error:
        return error.errno != errno.ENXIO


def start_writeback(descriptor: int, offset: int, size: int) -> None:
    """Start writing a part of a file to the disk, without waiting. The next sync reports any error."""
    if sys.platform == "linux":
        _libc().sync_file_range(
            descriptor, ctypes.c_int64(offset), ctypes.c_int64(size), _SYNC_FILE_RANGE_WRITE
        )


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None, use_errno=True)
