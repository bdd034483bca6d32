"""The bundle store on disk, in SQLite. docs/bundles.md describes the format.

Even a deletion must first be written to the write-ahead log (WAL), so a completely full disk could never be
emptied. New bundles are therefore refused shortly before the disk is full. The store also keeps a ballast file,
which it deletes to free space if another program fills the disk.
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

from spaceospf.dtn.storage.backend import Batch, MemorySpool, Record, Spool, Unreadable, Written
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
"""The most values in one statement. SQLite before 3.32 allows 999."""
_MAX_BALLAST_BYTES = 8 << 20
_INLINE_BYTES = 1 << 20
_PRUNE_S, _PRUNED_PER_COMMIT = 60.0, 1000
_BUSY_MS = 20
"""A small batch is started on the event loop, which must not wait long for another program's lock."""


class SqliteStore:
    """The store in a state directory. Raises `Unavailable`, and changes nothing, if it cannot be opened."""

    splits_payloads = False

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
                self._delete_ballast()
                self._open()
        except (sqlite3.Error, OSError) as error:
            reason = getattr(error, "strerror", None) or error
            raise Unavailable(
                f"state_dir: cannot use {self._path}: {reason}; free some disk space, or move it aside"
            ) from None
        self._has_ballast = self._create_ballast()

    def close(self) -> None:
        self._thread.shutdown()
        for connection in (self._reader, self._writer):
            with contextlib.suppress(sqlite3.Error):
                connection.close()

    def spool(self) -> Spool:
        return MemorySpool()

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
        """Write a batch, or as much of it as the disk has space for, and return once it is durable."""
        fits = not batch.puts or self._has_space(batch)
        if not fits:
            await asyncio.get_running_loop().run_in_executor(self._thread, self._shrink)
            fits = self._has_space(batch)
        error = await self._commit(batch) if fits else "the disk is nearly full"
        if not error:
            return Written()
        # The disk may be full of expired delivery IDs, and only a commit removes them.
        if not ((rest := replace(batch, puts=[])) or self._is_time_to_prune(batch)):
            return Written(puts=False, error=error)
        if batch.puts and not await self._commit(rest):
            return Written(puts=False, error=error)
        self._delete_ballast()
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
                self._query_int(each)
                for each in (
                    "PRAGMA application_id",
                    "PRAGMA user_version",
                    "SELECT count(*) FROM sqlite_master",
                )
            )
            if tables and kind != _APPLICATION_ID:
                raise Unavailable(f"state_dir: {self._path} is not a store of bundles; move it aside")
            if version > FORMAT_VERSION:
                hint = "run the release that wrote it, or a later one"
                raise Unavailable(
                    f"state_dir: {self._path} has format {version}, but this release reads {FORMAT_VERSION}; {hint}"
                )
            # Each page costs a system call, so large pages are faster. Small pages waste less of a small disk.
            is_large_disk = self._reserve == _MAX_BALLAST_BYTES
            if not tables:
                writer.execute(
                    f"PRAGMA page_size = {_LARGE_PAGE_BYTES if is_large_disk else _SMALL_PAGE_BYTES}"
                )
                writer.execute("PRAGMA auto_vacuum = INCREMENTAL")
            self._page_bytes = self._query_int("PRAGMA page_size")
            # If SQLite cannot use a WAL, it reports no error and returns the journal mode that it keeps.
            if writer.execute("PRAGMA journal_mode = WAL").fetchall() != [("wal",)]:
                raise Unavailable(
                    f"state_dir: SQLite cannot keep a write-ahead log beside {self._path}; use a local disk"
                )
            # Some builds of SQLite overwrite deleted data, which would need a WAL as large as the deleted bundles.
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
                _sync_directories(self._path)
            # Reads must not wait for a commit, so they have their own connection.
            self._reader = sqlite3.connect(self._path, isolation_level=None, timeout=1)
            self._reader.execute("PRAGMA cache_size = 64")
            undo.pop_all()

    def _query_int(self, query: str) -> int:
        return int(self._writer.execute(query).fetchall()[0][0])

    def _checkpoint(self) -> None:
        self._query_int("PRAGMA wal_checkpoint(RESTART)")

    def _shrink(self) -> None:
        """Return free pages and the WAL to the file system.

        They may occupy the space that the ballast needs, and the store would then refuse bundles for ever.
        """
        with contextlib.suppress(sqlite3.Error):
            self._query_int("PRAGMA wal_checkpoint(TRUNCATE)")
            for _ in range(
                min(self._query_int("PRAGMA freelist_count"), 2 * self._reserve // self._page_bytes + 16)
                // 16
            ):
                self._writer.executescript("PRAGMA incremental_vacuum(16); PRAGMA wal_checkpoint(TRUNCATE);")

    def _create_ballast(self) -> bool:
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
        self._delete_ballast()
        return False

    def _delete_ballast(self) -> None:
        self._has_ballast = False
        # After a disk error, the kernel may have made the file system read-only.
        with contextlib.suppress(OSError):
            self._ballast.unlink()

    def _has_space(self, batch: Batch) -> bool:
        """Whether the batch fits in the WAL, and the whole WAL then fits in the file, using free pages first."""
        self._has_ballast = self._has_ballast or self._create_ballast()
        try:
            needed = batch.size * 1.02 + len(batch.puts) * self._page_bytes / 2
            growth = max(0.0, needed - self._query_int("PRAGMA freelist_count") * self._page_bytes)
            size = self._query_int("PRAGMA page_count") * self._page_bytes + growth
            log_growth = max(0.0, needed + self._reserve / 2 - os.stat(f"{self._path}-wal").st_size)
            has_disk = size - self._path.stat().st_size + log_growth <= _free_bytes(self._path)
        except (OSError, sqlite3.Error):
            return False
        return self._has_ballast and has_disk and max(size, needed) + self._reserve <= _file_limit()

    async def _commit(self, batch: Batch) -> str:
        """Write a batch in one transaction, and return the error message, or an empty string.

        A thread would wait for the global interpreter lock after each statement, so only the slow steps run in one.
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
            ("INSERT INTO bundles VALUES {}", [record[:4] for record in batch.puts]),
            ("INSERT OR REPLACE INTO delivered VALUES {}", list(batch.delivered.items())),
        ):
            if rows:
                self._execute(statement, rows)
        if self._is_time_to_prune(batch):
            most = _PRUNED_PER_COMMIT + len(batch.delivered)
            prune = "DELETE FROM delivered WHERE id IN (SELECT id FROM delivered WHERE until < ? LIMIT ?)"
            if writer.execute(prune, (batch.now, most)).rowcount < most:
                self._pruned = batch.now

    def _is_time_to_prune(self, batch: Batch) -> bool:
        return abs(batch.now - self._pruned) > _PRUNE_S

    def _execute(self, statement: str, rows: Sequence[tuple[object, ...]]) -> None:
        """Run a statement for many rows at once. `executemany` would take the interpreter lock for each row."""
        width = len(rows[0])
        marks, most = f"({','.join('?' * width)})", _MAX_VALUES // width
        for start in range(0, len(rows), most):
            some = rows[start : start + most]
            self._writer.execute(statement.format(",".join([marks] * len(some))), [*chain(*some)])


def _extents(packed: bytes | None) -> list[Extent]:
    """Decode the forwarded parts of a payload. If the value is damaged, the whole payload is sent again."""
    with contextlib.suppress(TypeError, ValueError):
        return [(int(start), int(end)) for start, end in msgpack.unpackb(packed)] if packed else []
    return []


def _sync_directories(path: Path) -> None:
    """Sync every directory above the store.

    SQLite syncs only the directory that holds its files, but a new directory can itself be lost in a power failure.
    """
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
