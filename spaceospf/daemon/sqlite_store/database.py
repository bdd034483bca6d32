"""The tables of the store, and the statements that read and change them."""

import contextlib
import os
import sqlite3
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import msgpack

from spaceospf.daemon.sqlite_store import disk
from spaceospf.daemon.sqlite_store.payload import BLOCK_BYTES, Location
from spaceospf.dtn.storage.backend import Batch, Record, Unreadable
from spaceospf.model.errors import Unavailable
from spaceospf.model.extents import Extent

FILE_NAME = "bundles.sqlite"
FORMAT_VERSION = 2

Filed = tuple[Location, bytes]
"""Where a payload is, and its checksums."""

_APPLICATION_ID = int.from_bytes(b"SOBP")
_STEPS = (
    f"""
    CREATE TABLE bundles (number INTEGER PRIMARY KEY, received REAL NOT NULL, sender TEXT NOT NULL, data BLOB NOT NULL);
    CREATE TABLE forwarded (number INTEGER PRIMARY KEY, extents BLOB NOT NULL);
    CREATE TABLE delivered (id TEXT PRIMARY KEY, until REAL NOT NULL) WITHOUT ROWID;
    CREATE INDEX delivered_until ON delivered (until);
    PRAGMA application_id = {_APPLICATION_ID};
    """,
    """
    ALTER TABLE bundles ADD COLUMN unverified INTEGER;
    ALTER TABLE bundles ADD COLUMN file INTEGER;
    ALTER TABLE bundles ADD COLUMN start INTEGER;
    ALTER TABLE bundles ADD COLUMN size INTEGER;
    ALTER TABLE bundles ADD COLUMN checksums BLOB;
    """,
)
"""Step n leads from format n to the next. Adding a column rewrites no row, so it needs almost no space."""
_SMALL_PAGE_BYTES, _LARGE_PAGE_BYTES = 4096, 16384
_MAX_VALUES = 996
"""The most values in one statement. SQLite before 3.32 allows 999."""
_PRUNE_S, _PRUNED_PER_COMMIT = 60.0, 1000
_BUSY_MS = 20
"""A small batch is started on the event loop, which must not wait long for another program's lock."""


class Database:
    """Opens the database, and brings its tables to the current format in one transaction.

    The WAL and the cache stay within `margin_bytes`. If there are `payload_files`, a database that cannot have
    recorded them is refused, since they would all be taken for orphans.
    """

    def __init__(self, path: Path, margin_bytes: int, payload_files: Path | None) -> None:
        self.path, self._margin_bytes, self._pruned = path, margin_bytes, 0.0
        if payload_files and not (path.exists() and path.stat().st_size):
            raise _not_recorded(payload_files, path)
        os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o600))
        with contextlib.ExitStack() as undo:
            self.writer = sqlite3.connect(path, isolation_level=None, check_same_thread=False, timeout=1)
            undo.callback(self.writer.close)
            version = self._version()
            if payload_files and version < FORMAT_VERSION:
                raise _not_recorded(payload_files, path)
            self._configure(is_new=not version)
            if steps := "".join(_STEPS[version:]):
                self.writer.executescript(f"BEGIN; {steps} PRAGMA user_version = {FORMAT_VERSION}; COMMIT;")
                # SQLite syncs only the directory that holds its files.
                disk.sync_parents(path)
            self.writer.execute(f"PRAGMA busy_timeout = {_BUSY_MS}")
            # Reads must not wait for a commit, so they have their own connection.
            self._reader = sqlite3.connect(path, isolation_level=None, timeout=1)
            self._reader.execute("PRAGMA cache_size = 64")
            undo.pop_all()

    def close(self) -> None:
        for connection in (self._reader, self.writer):
            with contextlib.suppress(sqlite3.Error):
                connection.close()

    def numbers(self) -> Iterator[tuple[int, list[Extent]]]:
        rows = self._scan(
            "SELECT number, extents FROM bundles LEFT JOIN forwarded USING (number) ORDER BY number"
        )
        return ((number, _extents(packed)) for number, packed in rows)

    def locations(self) -> dict[int, Location | None]:
        """Return the location of each payload in a file by its record's number, or None where it is damaged."""
        query = "SELECT number, file, start, size FROM bundles WHERE coalesce(file, start, size, checksums) NOTNULL"
        return {number: _location(*fields) for number, *fields in self._scan(query)}

    def larger_than(self, size: int) -> list[int]:
        """Return the numbers of the records that hold a whole bundle of over `size` bytes."""
        query = f"SELECT number FROM bundles WHERE typeof(data) = 'blob' AND length(data) > {size} AND file ISNULL"
        return [number for (number,) in self._scan(query)]

    def is_intact(self) -> bool:
        with contextlib.suppress(sqlite3.Error):
            return self._reader.execute("PRAGMA quick_check(1)").fetchall() == [("ok",)]
        return False

    def read(self, number: int) -> tuple[Record, Filed | None]:
        query = "SELECT received, sender, data, unverified, file, start, size, checksums FROM bundles WHERE number = ?"
        try:
            (row,) = self._reader.execute(query, (number,)).fetchall()
        except (sqlite3.Error, ValueError) as error:
            raise Unreadable(error) from None
        received, sender, data, unverified, file, start, size, checksums = row
        if (type(received), type(sender), type(data)) == (float, str, bytes):
            record = Record(number, received, sender, data, None, bool(unverified))
            if file is start is size is checksums is None:
                return record, None
            if (location := _location(file, start, size)) and type(checksums) is bytes:
                return record, (location, checksums)
        raise Unreadable("its fields are of the wrong types")

    def was_delivered(self, bundle_id: str) -> bool:
        try:
            return bool(self._reader.execute("SELECT 1 FROM delivered WHERE id = ?", (bundle_id,)).fetchall())
        except sqlite3.Error as error:
            raise Unreadable(error) from None

    def stage(self, batch: Batch, filed: dict[int, Filed]) -> None:
        """Start a transaction with the changes of a batch. `filed` has an entry for each record with a payload."""
        writer, deletes = self.writer, [(number,) for number in batch.deletes]
        writer.execute("BEGIN IMMEDIATE")
        forwarded = [(number, msgpack.packb(extents)) for number, extents in batch.forwarded.items()]
        if filed or any(record.is_unverified for record in batch.puts):
            columns, puts = "", [_row(record, filed.get(record.number)) for record in batch.puts]
        else:
            columns, puts = "(number, received, sender, data)", [record[:4] for record in batch.puts]
        for statement, rows in (
            ("INSERT OR REPLACE INTO forwarded VALUES {}", forwarded),
            ("DELETE FROM forwarded WHERE number IN ({})", deletes),
            ("DELETE FROM bundles WHERE number IN ({})", deletes),
            (f"INSERT INTO bundles {columns} VALUES {{}}", puts),
            ("INSERT OR REPLACE INTO delivered VALUES {}", list(batch.delivered.items())),
        ):
            if rows:
                self._execute(statement, rows)
        if self.is_time_to_prune(batch):
            most = _PRUNED_PER_COMMIT + len(batch.delivered)
            prune = "DELETE FROM delivered WHERE id IN (SELECT id FROM delivered WHERE until < ? LIMIT ?)"
            if writer.execute(prune, (batch.now, most)).rowcount < most:
                self._pruned = batch.now

    def replace_data(self, number: int, data: bytes, filed: Filed) -> None:
        """Commit that the payload of a record has moved to a file."""
        self.writer.execute(
            "UPDATE bundles SET data = ?, file = ?, start = ?, size = ?, checksums = ? WHERE number = ?",
            (data, *filed[0], filed[1], number),
        )

    def is_time_to_prune(self, batch: Batch) -> bool:
        return abs(batch.now - self._pruned) > _PRUNE_S

    @property
    def unused_bytes(self) -> int:
        return self._query_int("PRAGMA freelist_count") * self._page_bytes

    def missing_bytes(self, row_bytes: int, rows: int, other_bytes: int) -> float:
        """Return how much more free space the disk needs for new rows and for `other_bytes` in other files.

        The rows must fit in the WAL, and the whole WAL must then fit in the file, using free pages first.
        """
        needed = row_bytes * 1.02 + rows * self._page_bytes / 2
        size = self._query_int("PRAGMA page_count") * self._page_bytes + max(0.0, needed - self.unused_bytes)
        if (excess := max(size, needed) + self._margin_bytes - disk.file_limit()) > 0:
            return excess
        log_growth = max(0.0, needed + self._margin_bytes / 2 - os.stat(f"{self.path}-wal").st_size)
        return size - self.path.stat().st_size + log_growth + other_bytes - disk.free_bytes(self.path)

    def checkpoint(self) -> None:
        self._query_int("PRAGMA wal_checkpoint(RESTART)")

    def shrink(self, wanted_bytes: float) -> None:
        """Return the WAL, and about `wanted_bytes` of free pages, to the file system.

        They may occupy the space that the ballast or a payload needs, which would then be refused for ever.
        """
        with contextlib.suppress(sqlite3.Error, OSError):
            self._query_int("PRAGMA wal_checkpoint(TRUNCATE)")
            pages = int(min(self.unused_bytes, wanted_bytes + 2 * self._margin_bytes)) // self._page_bytes
            while pages >= 16:
                step = max(16, min(disk.free_bytes(self.path), self._margin_bytes) // 2 // self._page_bytes)
                self.writer.executescript(
                    f"PRAGMA incremental_vacuum({step}); PRAGMA wal_checkpoint(TRUNCATE);"
                )
                pages -= step

    def _version(self) -> int:
        """Return the format of the database, or 0 if it is new."""
        try:
            tables = self._query_int("SELECT count(*) FROM sqlite_master")
        except UnicodeDecodeError:  # SQLite's error message quotes the damaged text.
            raise sqlite3.DatabaseError("malformed database schema") from None
        if tables and self._query_int("PRAGMA application_id") != _APPLICATION_ID:
            raise Unavailable(f"state_dir: {self.path} is not a store of bundles; move it aside")
        if (version := self._query_int("PRAGMA user_version")) > FORMAT_VERSION:
            hint = "run the release that wrote it, or a later one"
            raise Unavailable(
                f"state_dir: {self.path} has format {version}, but this release reads {FORMAT_VERSION}; {hint}"
            )
        return max(1, version) if tables else 0

    def _configure(self, is_new: bool) -> None:
        writer, margin = self.writer, self._margin_bytes
        if is_new:
            # Each page costs a system call, so large pages are faster. Small pages waste less of a small disk.
            is_large_disk = margin == disk.MAX_BALLAST_BYTES
            writer.execute(f"PRAGMA page_size = {_LARGE_PAGE_BYTES if is_large_disk else _SMALL_PAGE_BYTES}")
            writer.execute("PRAGMA auto_vacuum = INCREMENTAL")
        self._page_bytes = self._query_int("PRAGMA page_size")
        # If SQLite cannot use a WAL, it reports no error and returns the journal mode that it keeps.
        if writer.execute("PRAGMA journal_mode = WAL").fetchall() != [("wal",)]:
            raise Unavailable(
                f"state_dir: SQLite cannot keep a write-ahead log beside {self.path}; use a local disk"
            )
        # Some builds of SQLite overwrite deleted data, which would need a WAL as large as the deleted bundles.
        writer.executescript(
            f"""
            PRAGMA secure_delete = OFF;
            PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;
            PRAGMA cache_size = -{margin // 1024};
            PRAGMA wal_autocheckpoint = {max(1, margin // 2 // self._page_bytes)};
            PRAGMA journal_size_limit = {margin};
            """
        )

    def _scan(self, query: str) -> list[tuple[Any, ...]]:
        """Return the rows of a query whose first column is a record's number."""
        try:
            rows = self._reader.execute(query).fetchall()
            if not all(type(row[0]) is int for row in rows):
                raise sqlite3.DatabaseError("a record has no number")
        except sqlite3.Error as error:
            raise Unavailable(
                f"state_dir: {self.path} is damaged: {error}; try sqlite3's .recover on it"
            ) from None
        return rows

    def _query_int(self, query: str) -> int:
        return int(self.writer.execute(query).fetchall()[0][0])

    def _execute(self, statement: str, rows: Sequence[tuple[object, ...]]) -> None:
        """Run a statement for many rows at once. `executemany` would take the interpreter lock for each row."""
        width = len(rows[0])
        marks, most = f"({','.join('?' * width)})", _MAX_VALUES // width
        for start in range(0, len(rows), most):
            some = rows[start : start + most]
            self.writer.execute(statement.format(",".join([marks] * len(some))), [*chain(*some)])


def _not_recorded(folder: Path, path: Path) -> Unavailable:
    return Unavailable(
        f"state_dir: {folder} holds payloads, but {path} is missing, empty or older than they are; "
        "put back the database that belongs to them, or move the folder aside"
    )


def _row(record: Record, filed: Filed | None) -> tuple[object, ...]:
    payload_columns = (*filed[0], filed[1]) if filed else (None, None, None, None)
    return *record[:4], record.is_unverified or None, *payload_columns


def _location(file: object, start: object, size: object) -> Location | None:
    if type(file) is int and type(start) is int and type(size) is int:
        is_valid = file > 0 and start >= 0 and size >= 0 and not start % BLOCK_BYTES
        return Location(file, start, size) if is_valid else None
    return None


def _extents(packed: bytes | None) -> list[Extent]:
    """Decode the forwarded parts of a payload. If the value is damaged, the whole payload is sent again."""
    with contextlib.suppress(TypeError, ValueError):
        return [(int(start), int(end)) for start, end in msgpack.unpackb(packed)] if packed else []
    return []
