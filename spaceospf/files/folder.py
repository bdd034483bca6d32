"""The receiving folder on disk: its partial files, and the moves that give files their names.

Every path is opened one part at a time, without following symbolic links, and no move replaces anything.
"""

import contextlib
import ctypes
import errno
import fcntl
import itertools
import os
from collections.abc import Container, Iterator, Sequence
from pathlib import Path

from spaceospf.files.names import STATE_FOLDER, numbered
from spaceospf.formats.durable import sync_and_close, sync_path
from spaceospf.model.errors import InputError, Unavailable

_LIBC = ctypes.CDLL(None, use_errno=True)
_RENAME_NOREPLACE = 1
_DIRECTORY = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_MAX_SEPARATE_SYNCS = 16
_BLOCK_BYTES = 1 << 18
_PARTIAL = ".partial"


class Folder:
    """Holds a lock on the folder until it is closed. A partial file is known by the row of its transaction."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._descriptors = contextlib.ExitStack()
        self._writing: tuple[int, int] | None = None
        self._entered: tuple[Sequence[str], list[str], int] | None = None
        self._unsynced_rows: set[int] = set()
        self._unsynced_folders: set[tuple[str, ...]] = set()
        try:
            self._open()
        except BaseException:
            self.close()
            raise

    def _open(self) -> None:
        try:
            missing = [each for each in (self.path, *self.path.parents) if not each.exists()]
            self.path.mkdir(parents=True, exist_ok=True)
            for created in missing:
                sync_path(created.parent)
            self._root = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
            self._descriptors.callback(os.close, self._root)
            with contextlib.suppress(FileExistsError):
                os.mkdir(STATE_FOLDER, 0o700, dir_fd=self._root)
            self._state = os.open(STATE_FOLDER, _DIRECTORY, dir_fd=self._root)
            self._descriptors.callback(os.close, self._state)
            os.fsync(self._root)
            fcntl.flock(self._state, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Unavailable(
                f"{self.path}: another `spaceospf file recv` is using it; stop that one"
            ) from None
        except OSError as error:
            raise InputError(f"{self.path}: cannot receive files: {error.strerror}; name another") from None

    def close(self) -> None:
        self._stop_writing()
        self._leave()
        self._descriptors.close()

    @property
    def capacity_bytes(self) -> int:
        """The size of the file system, or 0 if it does not tell."""
        status = os.fstatvfs(self._root)
        return status.f_blocks * status.f_frsize

    def write(self, row: int, offset: int, data: memoryview) -> None:
        if self._writing is None or self._writing[0] != row:
            self._stop_writing()
            self._writing = row, self._open_partial(row, os.O_WRONLY | os.O_CREAT)
        self._unsynced_rows.add(row)
        while data:
            written = os.pwrite(self._writing[1], data, offset)
            data, offset = data[written:], offset + written

    def read_back(self, row: int, size: int) -> Iterator[bytes]:
        """Yield the blocks of a partial file, after cutting off what it has beyond `size`."""
        self._unsynced_rows.add(row)
        with open(self._open_partial(row, os.O_RDWR | os.O_CREAT), "r+b", buffering=0) as file:
            if os.fstat(file.fileno()).st_size > size:
                file.truncate(size)
            while size and (block := file.read(min(size, _BLOCK_BYTES))):
                size -= len(block)
                yield block

    def has_partial(self, row: int) -> bool:
        """Return whether the file still lacks its name. A second link means that a move was interrupted."""
        try:
            return os.stat(f"{row}{_PARTIAL}", dir_fd=self._state).st_nlink == 1
        except FileNotFoundError:
            return False

    def delete_partial(self, row: int) -> None:
        self._stop_writing()
        self._unsynced_rows.discard(row)
        with contextlib.suppress(FileNotFoundError):
            os.unlink(f"{row}{_PARTIAL}", dir_fd=self._state)

    def delete_partials_except(self, rows: Container[int]) -> None:
        for name in os.listdir(self._state):
            if (row := name.removesuffix(_PARTIAL)).isdecimal() and int(row) not in rows:
                self.delete_partial(int(row))

    def make_folder(self, parts: Sequence[str]) -> str:
        """Create a folder and those above it, and return its path."""
        return "/".join(self._enter(parts)[0])

    def free_path(self, parts: Sequence[str], reserved: Container[str]) -> str:
        """Create the folders of a file, and return a path for it that is not in use and not `reserved`."""
        folders, descriptor = self._enter(parts[:-1])

        def path(number: int) -> str:
            return "/".join([*folders, numbered(parts[-1], number)])

        def is_taken(number: int) -> bool:
            try:
                os.lstat(numbered(parts[-1], number), dir_fd=descriptor)
            except FileNotFoundError:
                return path(number) in reserved
            return True

        # Doubling and then bisecting stays quick when one name has arrived many times.
        taken, free = -1, 0
        while is_taken(free):
            taken, free = free, 2 * free or 1
        while free - taken > 1:
            middle = (taken + free) // 2
            taken, free = (middle, free) if is_taken(middle) else (taken, middle)
        return path(free)

    def move(self, row: int, path: str) -> None:
        """Give a partial file its name. Raise `FileExistsError` if something has taken the path."""
        *parts, name = path.split("/")
        folders, descriptor = self._enter(parts)
        if folders != parts:
            raise OSError(errno.EEXIST, os.strerror(errno.EEXIST))
        _rename_without_replacing(self._state, f"{row}{_PARTIAL}", descriptor, name)
        self._unsynced_folders.add(tuple(parts))

    def sync(self) -> None:
        """Make every write, new folder and move durable. Many of them share one sync of the file system."""
        self._stop_writing()
        self._leave()
        rows, folders = self._unsynced_rows, self._unsynced_folders
        if len(rows) + len(folders) > _MAX_SEPARATE_SYNCS and hasattr(_LIBC, "syncfs"):
            if _LIBC.syncfs(self._state):
                raise _last_error()
        elif rows or folders:
            for row in rows:
                sync_and_close(self._open_partial(row, os.O_WRONLY))
            for parts in folders:
                with contextlib.suppress(FileNotFoundError):  # The user has already taken the folder away.
                    sync_and_close(
                        os.open("/".join([".", *parts]), os.O_RDONLY | os.O_DIRECTORY, dir_fd=self._root)
                    )
            os.fsync(self._state)
        rows.clear()
        folders.clear()

    def _open_partial(self, row: int, flags: int) -> int:
        return os.open(f"{row}{_PARTIAL}", flags | os.O_NOFOLLOW, 0o666, dir_fd=self._state)

    def _stop_writing(self) -> None:
        if self._writing:
            descriptor, self._writing = self._writing[1], None
            os.close(descriptor)

    def _enter(self, parts: Sequence[str]) -> tuple[list[str], int]:
        """Open or create a folder. Return its actual parts, and a descriptor that is valid until the next call.

        A part gets a number if a file or a symbolic link has its name.
        """
        if self._entered is None or self._entered[0] != parts:
            self._leave()
            actual: list[str] = []
            descriptor = os.dup(self._root)
            for part in parts:
                parent = descriptor
                try:
                    name, descriptor = self._enter_part(parent, tuple(actual), part)
                finally:
                    os.close(parent)
                actual.append(name)
            self._entered = parts, actual, descriptor
        return self._entered[1:]

    def _enter_part(self, parent: int, parent_parts: tuple[str, ...], part: str) -> tuple[str, int]:
        numbers = itertools.count()
        while True:
            name = numbered(part, next(numbers))
            with contextlib.suppress(FileExistsError):
                os.mkdir(name, dir_fd=parent)
                self._unsynced_folders.add(parent_parts)
            try:
                descriptor = os.open(name, _DIRECTORY, dir_fd=parent)
            except OSError as error:
                if error.errno not in (errno.ENOTDIR, errno.ELOOP):
                    raise
                continue
            # A file system may know the state folder by a second name, as FAT does.
            if not os.path.sameopenfile(descriptor, self._state):
                return name, descriptor
            os.close(descriptor)

    def _leave(self) -> None:
        if self._entered:
            descriptor, self._entered = self._entered[2], None
            os.close(descriptor)


def _last_error() -> OSError:
    return OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _rename_without_replacing(old_folder: int, old: str, new_folder: int, new: str) -> None:
    """Move a file in one step, which also works where there are no hard links. Otherwise link and unlink it."""
    if hasattr(_LIBC, "renameat2"):
        if not _LIBC.renameat2(old_folder, os.fsencode(old), new_folder, os.fsencode(new), _RENAME_NOREPLACE):
            return
        if ctypes.get_errno() not in (errno.EINVAL, errno.ENOSYS):
            raise _last_error()
    os.link(old, new, src_dir_fd=old_folder, dst_dir_fd=new_folder)
    os.unlink(old, dir_fd=old_folder)
