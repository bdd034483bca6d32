"""What the store assumes of SQLite."""

import asyncio
import sqlite3
from contextlib import closing

import pytest

from spaceospf.daemon.store import SqliteStore
from spaceospf.dtn.store import Batch, MemoryStore, Record, Written
from spaceospf.model.errors import Unavailable


def test_batches_of_more_values_than_old_sqlite_takes_come_out_as_in_memory(tmp_path, monkeypatch):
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
            assert asyncio.run(store.write(batch)) == model.write(batch) == Written()
    with closing(SqliteStore(tmp_path)) as store:
        assert list(store.numbers()) == list(model.numbers())
        assert [store.read(n) for n in model.records] == list(model.records.values())
        assert [n for n in numbers if not store.was_delivered(str(n))] == [2500]


def test_a_place_where_sqlite_can_keep_no_log_is_refused(tmp_path, monkeypatch):
    """This VFS has no shared memory, as some network file systems have none."""
    real = sqlite3.connect
    monkeypatch.setattr(
        sqlite3, "connect", lambda path, **keys: real(f"file:{path}?vfs=unix-none", uri=True, **keys)
    )
    with pytest.raises(Unavailable, match="cannot keep a log"):
        SqliteStore(tmp_path)
