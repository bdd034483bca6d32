"""Bundles on disk, in SQLite. docs/bundles.md describes the format.

Even a deletion must be written to the log first, so a disk that is quite full could never be emptied. New bundles
are therefore refused a little before that, and a file of ballast is given up if something else takes the rest.
"""

import asyncio
import contextlib
import os
import resource
import sqlite3
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import chain
from pathlib import Path

import msgpack

from spaceospf.dtn.storage.backend import Batch, Record, Unreadable, Written
from spaceospf.model.errors import Unavailable
from spaceospf.model.extents import Extent

FILE_NAME = "bundles.sqlite"
FORMAT_VERSION = 1

_APPLICATION_ID = int.from_bytes(b"SOBP")
_SCHEMA = f"""
    BEGIN;
    CREATE TABLE bundles (number INTEGER PRIMARY KEY, received REAL NOT NULL, sender TEXT NOT NULL, data BLOB NOT NULL);
    CREATE TABLE forwarded (number INTEGER PRIMARY KEY, extents BLOB NOT NULL);
    CREATE TABLE delivered (id TEXT PRIMARY KEY, until REAL NOT NULL) WITHOUT ROWID;
    CREATE INDEX delivered_until ON delivered (until);
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {FORMAT_VERSION};
    COMMIT;
"""
_SMALL_PAGE_BYTES, _LARGE_PAGE_BYTES = 4096, 16384
_MAX_VALUES = 996
"""In one statement. SQLite before 3.32 takes 999."""
_MAX_BALLAST_BYTES = 8 << 20
_INLINE_BYTES = 1 << 20
_PRUNE_S, _PRUNED_A_COMMIT = 60.0, 1000
_BUSY_MS = 20
"""A small batch is begun on the event loop, which must not wait long for another program's lock."""


class SqliteStore:
    """Raises `Unavailable` if it cannot be opened, and then leaves the file as it is."""

    def __init__(self, folder: Path) -> None:
        self._path, self._ballast = folder / FILE_NAME, folder / "ballast"
        self._thread = ThreadPoolExecutor(1)
        self._pruned = 0.0
        try:
            disk = os.statvfs(folder)
            self._reserve = min(
                _MAX_BALLAST_BYTES,
                disk.f_blocks * disk.f_frsize // 8 or _MAX_BALLAST_BYTES,
                _file_limit() // 4,
            )
            try:
                self._open()
            except (sqlite3.OperationalError, OSError):
                self._drop_ballast()
                self._open()
        except (sqlite3.Error, OSError) as error:
            reason = getattr(error, "strerror", None) or error
            raise Unavailable(
                f"state_dir: cannot use {self._path}: {reason}; free some room, or move it aside"
            ) from None
        self._has_ballast = self._lay_ballast()

    def close(self) -> None:
        self._thread.shutdown()
        for connection in (self._reader, self._writer):
            with contextlib.suppress(sqlite3.Error):
                connection.close()

    def numbers(self) -> Iterator[tuple[int, list[Extent]]]:
        query = "SELECT number, extents FROM bundles LEFT JOIN forwarded USING (number) ORDER BY number"
        try:
            rows = self._reader.execute(query).fetchall()
        except sqlite3.Error as error:
            raise Unavailable(
                f"state_dir: {self._path} is damaged: {error}; try sqlite3's .recover on it"
            ) from None
        return ((number, _extents(packed)) for number, packed in rows)

    def read(self, number: int) -> Record:
        try:
            query = "SELECT number, received, sender, data FROM bundles WHERE number = ?"
            (row,) = self._reader.execute(query, (number,)).fetchall()
        except (sqlite3.Error, ValueError) as error:
            raise Unreadable(error) from None
        if tuple(map(type, row)) != (int, float, str, bytes):
            raise Unreadable("its fields are of the wrong types")
        return Record(*row)

    def was_delivered(self, bundle_id: str) -> bool:
        try:
            return bool(self._reader.execute("SELECT 1 FROM delivered WHERE id = ?", (bundle_id,)).fetchall())
        except sqlite3.Error as error:
            raise Unreadable(error) from None

    async def write(self, batch: Batch) -> Written:
        """Returns once the batch is on disk, or as much of it as there is room for."""
        fits = not batch.puts or self._has_room(batch)
        if not fits:
            await asyncio.get_running_loop().run_in_executor(self._thread, self._shrink)
            fits = self._has_room(batch)
        error = await self._commit(batch) if fits else "the disk is nearly full"
        if not error:
            return Written()
        # IDs that may be forgotten can be what fills the disk, and only a commit removes them.
        if not ((rest := replace(batch, puts=[])) or self._is_time_to_prune(batch)):
            return Written(puts=False, error=error)
        if batch.puts and not await self._commit(rest):
            return Written(puts=False, error=error)
        self._drop_ballast()
        with contextlib.suppress(sqlite3.Error):
            await asyncio.get_running_loop().run_in_executor(self._thread, self._checkpoint)
        return Written(puts=False, rest=not await self._commit(rest), error=error)

    def _open(self) -> None:
        os.close(os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600))
        with contextlib.ExitStack() as undo:
            self._writer = writer = sqlite3.connect(
                self._path, isolation_level=None, check_same_thread=False, timeout=1
            )
            undo.callback(writer.close)
            kind, version, tables = (
                self._ask(each)
                for each in (
                    "PRAGMA application_id",
                    "PRAGMA user_version",
                    "SELECT count(*) FROM sqlite_master",
                )
            )
            if tables and kind != _APPLICATION_ID:
                raise Unavailable(f"state_dir: {self._path} is not a store of bundles; move it aside")
            if version > FORMAT_VERSION:
                mend = "run the release that wrote it, or a later one"
                raise Unavailable(
                    f"state_dir: {self._path} has format {version}, and we know {FORMAT_VERSION}; {mend}"
                )
            # Each page is a system call, so large ones are faster. Small ones waste less of a small disk.
            is_roomy = self._reserve == _MAX_BALLAST_BYTES
            if not tables:
                writer.execute(f"PRAGMA page_size = {_LARGE_PAGE_BYTES if is_roomy else _SMALL_PAGE_BYTES}")
                writer.execute("PRAGMA auto_vacuum = INCREMENTAL")
            self._page_bytes = self._ask("PRAGMA page_size")
            # SQLite does not fail where it cannot keep a log. It names the mode that it stays in.
            if writer.execute("PRAGMA journal_mode = WAL").fetchall() != [("wal",)]:
                raise Unavailable(
                    f"state_dir: SQLite cannot keep a log beside {self._path}; use a local disk"
                )
            # Some builds overwrite what is deleted, which would need as much log as there are bundles.
            writer.executescript(
                f"""
                PRAGMA secure_delete = OFF;
                PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;
                PRAGMA cache_size = -{self._reserve // 1024};
                PRAGMA wal_autocheckpoint = {max(1, self._reserve // 2 // self._page_bytes)};
                PRAGMA journal_size_limit = {self._reserve};
                {"" if tables else _SCHEMA}
                PRAGMA busy_timeout = {_BUSY_MS};
                """
            )
            if not tables:
                _sync_names(self._path)
            # Reading must not wait for a commit, so it has a connection of its own.
            self._reader = sqlite3.connect(self._path, isolation_level=None, timeout=1)
            self._reader.execute("PRAGMA cache_size = 64")
            undo.pop_all()

    def _ask(self, query: str) -> int:
        return int(self._writer.execute(query).fetchall()[0][0])

    def _checkpoint(self) -> None:
        self._ask("PRAGMA wal_checkpoint(RESTART)")

    def _shrink(self) -> None:
        """Give back free pages and the log. They may lie where the ballast must, and would block the store for ever."""
        with contextlib.suppress(sqlite3.Error):
            self._ask("PRAGMA wal_checkpoint(TRUNCATE)")
            for _ in range(
                min(self._ask("PRAGMA freelist_count"), 2 * self._reserve // self._page_bytes + 16) // 16
            ):
                self._writer.executescript("PRAGMA incremental_vacuum(16); PRAGMA wal_checkpoint(TRUNCATE);")

    def _lay_ballast(self) -> bool:
        with contextlib.suppress(OSError):
            if self._ballast.exists() and self._ballast.stat().st_size == self._reserve:
                return True
            if _free_bytes(self._path) >= self._reserve:
                with self._ballast.open("wb") as file:
                    if hasattr(os, "posix_fallocate"):
                        os.posix_fallocate(file.fileno(), 0, self._reserve)
                    else:
                        file.write(bytes(self._reserve))
                return True
        self._drop_ballast()
        return False

    def _drop_ballast(self) -> None:
        self._has_ballast = False
        with contextlib.suppress(
            OSError
        ):  # After an error of the disk, the kernel may have made it read-only.
            self._ballast.unlink()

    def _has_room(self, batch: Batch) -> bool:
        """For the batch in the log, and for the file to take in all of the log, with free pages used first."""
        self._has_ballast = self._has_ballast or self._lay_ballast()
        try:
            needed = batch.size * 1.02 + len(batch.puts) * self._page_bytes / 2
            growth = max(0.0, needed - self._ask("PRAGMA freelist_count") * self._page_bytes)
            size = self._ask("PRAGMA page_count") * self._page_bytes + growth
            log_growth = max(0.0, needed + self._reserve / 2 - os.stat(f"{self._path}-wal").st_size)
            has_disk = size - self._path.stat().st_size + log_growth <= _free_bytes(self._path)
        except (OSError, sqlite3.Error):
            return False
        return self._has_ballast and has_disk and max(size, needed) + self._reserve <= _file_limit()

    async def _commit(self, batch: Batch) -> str:
        """Returns the error, if any.

        A thread would wait for the interpreter's lock after each statement, so it gets only what is slow.
        """
        loop = asyncio.get_running_loop()
        try:
            is_small = batch.size + batch.freed <= _INLINE_BYTES
            if is_small:
                self._stage(batch)
            await loop.run_in_executor(self._thread, self._finish, None if is_small else batch)
        except (sqlite3.Error, MemoryError) as error:
            with contextlib.suppress(sqlite3.Error):
                self._writer.rollback()
            return str(error) or "out of memory"
        return ""

    def _finish(self, unstaged: Batch | None) -> None:
        if unstaged is not None:
            self._stage(unstaged)
        self._writer.commit()

    def _stage(self, batch: Batch) -> None:
        writer, deletes = self._writer, [(number,) for number in batch.deletes]
        writer.execute("BEGIN IMMEDIATE")
        forwarded = [(number, msgpack.packb(extents)) for number, extents in batch.forwarded.items()]
        for statement, rows in (
            ("INSERT OR REPLACE INTO forwarded VALUES {}", forwarded),
            ("DELETE FROM forwarded WHERE number IN ({})", deletes),
            ("DELETE FROM bundles WHERE number IN ({})", deletes),
            ("INSERT INTO bundles VALUES {}", batch.puts),
            ("INSERT OR REPLACE INTO delivered VALUES {}", list(batch.delivered.items())),
        ):
            if rows:
                self._execute(statement, rows)
        if self._is_time_to_prune(batch):
            most = _PRUNED_A_COMMIT + len(batch.delivered)
            prune = "DELETE FROM delivered WHERE id IN (SELECT id FROM delivered WHERE until < ? LIMIT ?)"
            if writer.execute(prune, (batch.now, most)).rowcount < most:
                self._pruned = batch.now

    def _is_time_to_prune(self, batch: Batch) -> bool:
        return abs(batch.now - self._pruned) > _PRUNE_S

    def _execute(self, statement: str, rows: Sequence[tuple[object, ...]]) -> None:
        """For many rows at once, since `executemany` takes the interpreter's lock again for each."""
        width = len(rows[0])
        marks, most = f"({','.join('?' * width)})", _MAX_VALUES // width
        for start in range(0, len(rows), most):
            some = rows[start : start + most]
            self._writer.execute(statement.format(",".join([marks] * len(some))), [*chain(*some)])


def _extents(packed: bytes | None) -> list[Extent]:
    """If they are damaged, all is sent again."""
    with contextlib.suppress(TypeError, ValueError):
        return [(int(start), int(end)) for start, end in msgpack.unpackb(packed)] if packed else []
    return []


def _sync_names(path: Path) -> None:
    """SQLite syncs the folder that holds its files, but a folder that is new can itself be lost with the power."""
    for folder in path.resolve().parents:
        with contextlib.suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def _free_bytes(path: Path) -> int:
    disk = os.statvfs(path)
    return disk.f_bavail * disk.f_frsize if disk.f_blocks else 1 << 62


def _file_limit() -> int:
    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    return limit if limit != resource.RLIM_INFINITY else 1 << 62
