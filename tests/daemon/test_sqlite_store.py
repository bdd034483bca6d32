"""The SQLite store, and the behavior of SQLite that it relies on."""

import errno
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import pytest

from spaceospf.daemon.sqlite_store import SqliteStore
from spaceospf.dtn.storage.backend import Batch, MemoryStore, Record, Unreadable, Written
from spaceospf.model.errors import Unavailable


async def test_batches_above_the_value_limit_of_old_sqlite_match_the_memory_store(tmp_path, monkeypatch):
    def connect(*arguments, real=sqlite3.connect, **options):
        connection = real(*arguments, **options)
        connection.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, 999)
        return connection

    monkeypatch.setattr(sqlite3, "connect", connect)
    numbers, model = range(1, 2501), MemoryStore()
    with closing(SqliteStore(tmp_path)) as store:
        for batch in (
            Batch(puts=[Record(n, 1.0, "7", n.to_bytes(500)) for n in numbers]),
            Batch(
                deletes=list(numbers[::2]),
                forwarded={n: [(0, n)] for n in numbers},
                delivered={str(n): 9.0 for n in numbers[:-1]},
            ),
        ):
            assert await store.write(batch) == model.write(batch) == Written()
    with closing(SqliteStore(tmp_path)) as store:
        assert list(store.numbers()) == list(model.numbers())
        assert [store.read(n) for n in model.records] == list(model.records.values())
        assert [n for n in numbers if not store.was_delivered(str(n))] == [2500]


def test_a_directory_where_sqlite_cannot_use_a_wal_is_refused(tmp_path, monkeypatch):
    """This VFS has no shared memory, like some network file systems."""
    real = sqlite3.connect
    monkeypatch.setattr(
        sqlite3, "connect", lambda path, **keys: real(f"file:{path}?vfs=unix-none", uri=True, **keys)
    )
    with pytest.raises(Unavailable, match="cannot keep a write-ahead log"):
        SqliteStore(tmp_path)


def other_program(folder):
    return closing(sqlite3.connect(folder / "bundles.sqlite", isolation_level=None))


def test_a_table_of_deliveries_that_cannot_be_read_raises_unreadable(tmp_path):
    with closing(SqliteStore(tmp_path)) as store, other_program(tmp_path) as other:
        other.execute("DROP TABLE delivered")
        with pytest.raises(Unreadable, match="no such table"):
            store.was_delivered("ipn:9.1/5/0")


async def test_another_programs_lock_fails_a_write_soon_and_the_next_succeeds(tmp_path):
    batch = Batch(puts=[Record(1, 1.0, "7", b"x")], deletes=[9])
    with closing(SqliteStore(tmp_path)) as store, other_program(tmp_path) as other:
        other.execute("BEGIN IMMEDIATE")
        began = time.monotonic()
        assert await store.write(batch) == Written(False, False, "database is locked")
        assert time.monotonic() - began < 2
        other.rollback()
        assert await store.write(batch) == Written()


async def test_a_disk_that_turns_read_only_fails_the_write_and_nothing_more(tmp_path, monkeypatch):
    def unlink(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    with closing(SqliteStore(tmp_path)) as store:
        store._database.writer.execute("PRAGMA query_only = ON")
        monkeypatch.setattr(Path, "unlink", unlink)
        written = await store.write(Batch(deletes=[1]))
    assert not written.rest and "readonly" in written.error


async def test_old_ids_are_forgotten_even_while_every_bundle_is_refused(tmp_path, monkeypatch):
    with closing(SqliteStore(tmp_path)) as store:
        await store.write(Batch(delivered={"old": 100.0, "new": 900.0}))
        monkeypatch.setattr("spaceospf.daemon.sqlite_store.disk.free_bytes", lambda _: 0)
        assert not (await store.write(Batch(500.0, [Record(1, 1.0, "7", b"x")]))).puts
        assert (store.was_delivered("old"), store.was_delivered("new")) == (False, True)


async def test_old_ids_are_forgotten_at_least_as_fast_as_new_ones_come(tmp_path):
    with closing(SqliteStore(tmp_path)) as store:
        for now in (0, 500):
            await store.write(Batch(now, delivered={f"{now}/{n}": now + 100 for n in range(3000)}))
        assert not any(store.was_delivered(f"0/{n}") for n in range(3000))
