"""Payloads in files: what is read back, what is synced first, and what space remains in use."""

import asyncio
import errno
import os
import random
import resource
import sqlite3
import threading
from contextlib import closing, suppress
from itertools import count

import pytest

from spaceospf.daemon.sqlite_store import SqliteStore, disk
from spaceospf.daemon.sqlite_store.spool import MAX_QUEUED_BYTES
from spaceospf.dtn.storage.backend import Batch, Record, Unreadable, Written
from spaceospf.dtn.wire.stored import view
from spaceospf.model.errors import Unavailable

MIB = 1 << 20
NOISE = random.Random(0).randbytes(4 * MIB)


def record(number, payload):
    return Record(number, 1.0, "7", b"head", payload)


def piece(number, size=64_000):
    return NOISE[number : number + size]


def files(folder):
    return sorted((folder / "payloads").iterdir())


def occupied(folder):
    return sum(path.stat().st_blocks * 512 for path in files(folder))


def descriptors():
    return len(os.listdir("/proc/self/fd"))


def sql(folder, statement):
    with closing(sqlite3.connect(folder / "bundles.sqlite", isolation_level=None)) as database:
        database.execute(statement)


async def until(condition):
    async with asyncio.timeout(20):
        while not condition():
            await asyncio.sleep(0.005)


async def put(store, *numbers, size=64_000):
    return await store.write(Batch(puts=[record(number, piece(number, size)) for number in numbers]))


async def put_spooled(store, number, data):
    with closing(store.spool()) as spool:
        spool.write(data)
        return await store.write(Batch(puts=[record(number, spool.finish())]))


@pytest.fixture
def store(tmp_path):
    with closing(SqliteStore(tmp_path)) as store:
        yield store


@pytest.mark.parametrize("can_punch", [True, False])
async def test_random_changes_match_a_model_and_leave_nothing_behind(tmp_path, monkeypatch, can_punch):
    def refuse(*_):
        raise OSError(errno.EOPNOTSUPP, "Operation not supported")

    monkeypatch.setattr(disk, "MAX_BALLAST_BYTES", MIB // 4)
    if not can_punch:
        monkeypatch.setattr(disk, "punch_hole", refuse)
    rng, model, numbers, store = random.Random(1), {}, count(1), SqliteStore(tmp_path)
    for _ in range(80):
        batch, spools = Batch(deletes=rng.sample(sorted(model), len(model) // 5)), []
        for number in [next(numbers) for _ in range(rng.randrange(4))]:
            payload = data = piece(number, rng.choice([0, 1, 65_536, 65_537, 200_000, 1_300_000]))
            if (kind := rng.randrange(4)) == 0:
                spools.append(spool := store.spool())
                for start in range(0, len(data), step := rng.choice([999, 70_000, MIB])):
                    spool.write(data[start : start + step])
                assert bytes(payload := spool.finish()) == data
            elif kind == 1 and batch.deletes:
                other = batch.deletes[0]
                payload, data = view(store.read(other).payload, 5, 150_000), model[other][5:150_000]
            batch.puts.append(record(number, payload)._replace(is_unverified=number % 3 == 0))
            model[number] = data
        assert await store.write(batch) == Written()
        for spool in spools:
            spool.close()
        for number in batch.deletes:
            del model[number]
        if rng.random() < 0.1:
            store.close()
            assert occupied(tmp_path) <= sum(len(data) + 8192 for data in model.values())
            store = SqliteStore(tmp_path)
        for number, data in model.items():
            found, start = store.read(number), rng.randrange(len(data) + 1)
            end = start + rng.choice([1, 1400, 65_535, 300_000])
            assert (len(found.payload), found.is_unverified) == (len(data), number % 3 == 0)
            assert found.payload[start:end] == data[start:end]
    assert await store.write(Batch(deletes=list(model))) == Written()
    store.close()
    assert not files(tmp_path)


async def test_payloads_and_their_directory_are_synced_before_their_records_are_committed(
    store, tmp_path, monkeypatch
):
    synced = []

    def note(descriptor):
        with closing(sqlite3.connect(tmp_path / "bundles.sqlite")) as database:
            (recorded,) = database.execute("SELECT count(*) FROM bundles").fetchone()
        path = os.readlink(f"/proc/self/fd/{descriptor}")
        synced.append((os.path.basename(path), os.path.isfile(path) and os.path.getsize(path), recorded))

    monkeypatch.setattr(os, "fsync", note)
    monkeypatch.setattr(os, "fdatasync", note)
    await put(store, *range(1, 21), size=65_536)
    await put(store, 21, size=65_536)
    await put_spooled(store, 22, NOISE)
    assert synced == [
        ("1", 20 * 65_536, 0),
        ("payloads", False, 0),
        ("1", 21 * 65_536, 20),
        ("2", len(NOISE), 21),
        ("payloads", False, 21),
    ]
    assert {path.stat().st_mode & 0o777 for path in files(tmp_path)} == {0o600}


async def test_bundles_that_stay_do_not_pin_the_space_of_those_that_left(tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "MAX_BALLAST_BYTES", MIB // 4)
    with closing(SqliteStore(tmp_path)) as store:
        for first in range(1, 321, 16):
            await put(store, *range(first, first + 16))
            await store.write(Batch(deletes=list(range(first + 1, first + 16))))
        await until(lambda: occupied(tmp_path) <= 20 * 65_536 + MIB)
        assert all(bytes(store.read(n).payload) == piece(n) for n in range(1, 321, 16))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(NOISE[:70_000] + b"?" + NOISE[70_001:]), "fails its checksum"),
        (lambda path: os.truncate(path, 70_000), "is cut short"),
        (lambda path: path.unlink(), "No such file"),
    ],
)
async def test_damage_to_a_file_makes_its_payload_unreadable(store, tmp_path, damage, message):
    await put_spooled(store, 1, NOISE)
    payload = store.read(1).payload
    damage(*files(tmp_path))
    for read in (
        lambda: payload[69_000:69_010],
        lambda: bytes(payload),
        lambda: bytes(store.read(1).payload),
    ):
        with pytest.raises(Unreadable, match=message):
            read()


async def test_a_deleted_payload_never_reads_as_other_bytes(store):
    await put(store, 1, 2)
    await put_spooled(store, 3, NOISE)
    stale = [store.read(1).payload, store.read(3).payload]
    await store.write(Batch(deletes=[1, 3]))
    await store.make_space()
    await put(store, 4, 5)
    await put_spooled(store, 6, NOISE[1:])
    for payload in stale:
        with pytest.raises(Unreadable):
            bytes(payload)


async def test_small_reads_in_sequence_read_each_byte_of_the_file_once(store, monkeypatch):
    await put(store, 1, 2, size=MIB)
    sizes, real = [], os.pread
    monkeypatch.setattr(os, "pread", lambda file, size, at: sizes.append(size) or real(file, size, at))
    first, second = store.read(1).payload, store.read(2).payload
    pairs = [(first[at : at + 1400], second[at : at + 1400]) for at in range(0, MIB, 1400)]
    assert [b"".join(each) for each in zip(*pairs, strict=True)] == [piece(1, MIB), piece(2, MIB)]
    assert sum(sizes) == 2 * MIB


async def test_a_slow_disk_congests_spools_until_it_catches_up(store, monkeypatch):
    may_write, changes, real = threading.Event(), [], os.pwritev
    monkeypatch.setattr(os, "pwritev", lambda *arguments: may_write.wait(20) and real(*arguments))
    store.watch(lambda: changes.append(store.is_congested))
    spool, size = store.spool(), 0
    while not spool.is_congested:
        spool.write(NOISE)
        size += len(NOISE)
    assert store.is_congested and size == MAX_QUEUED_BYTES
    assert spool.finish()[size - 5 : size] == NOISE[-5:]
    may_write.set()
    await until(lambda: changes == [False])


async def test_many_spools_use_few_descriptors_and_never_stay_congested(store, tmp_path):
    before, spools = descriptors(), [store.spool() for _ in range(100)]
    for start in (0, 200_000):
        for number, spool in enumerate(spools):
            spool.write(piece(number + start, 200_000))
    await until(lambda: not store.is_congested and len(files(tmp_path)) > 70)
    assert descriptors() <= before + 34
    assert (await store.write(Batch(puts=[record(n, spools[n].finish()) for n in range(1, 100, 2)]))).puts
    for spool in spools:
        spool.close()
    await until(lambda: len(files(tmp_path)) == 50 and descriptors() == before)
    assert all(bytes(store.read(n).payload) == piece(n, 400_000) for n in range(1, 100, 2))


async def test_a_spool_that_is_closed_during_its_commit_is_kept(store):
    spool = store.spool()
    spool.write(NOISE)
    writing = asyncio.create_task(store.write(Batch(puts=[record(1, spool.finish())])))
    await asyncio.sleep(0)
    spool.close()
    assert (await writing).puts
    await store.make_space()
    assert bytes(store.read(1).payload) == NOISE


@pytest.mark.parametrize("call", ["pwritev", "fdatasync", "fsync", "open"])
@pytest.mark.parametrize("code", [errno.EROFS, errno.EIO])
async def test_a_disk_error_refuses_new_payloads_until_it_is_over(store, tmp_path, monkeypatch, call, code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    await put_spooled(store, 1, NOISE)
    with monkeypatch.context() as broken:
        broken.setattr(os, call, fail)
        assert await put(store, 2) == await put_spooled(store, 3, NOISE) == (False, True, os.strerror(code))
    assert await put(store, 4) == await put_spooled(store, 5, NOISE) == Written()
    await store.make_space()
    await until(lambda: len(files(tmp_path)) == 3)
    assert {n: bytes(store.read(n).payload) for n, _ in store.numbers()} == {1: NOISE, 4: piece(4), 5: NOISE}


async def test_a_limit_on_the_size_of_files_refuses_only_what_exceeds_it(tmp_path):
    old = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (MIB, old[1]))
    try:
        with closing(SqliteStore(tmp_path)) as store:
            assert await put(store, 1, size=2 * MIB) == (False, True, "File too large")
            assert await put_spooled(store, 2, NOISE) == (False, True, "File too large")
            assert await put(store, *range(3, 60)) == Written()
            assert all(bytes(store.read(n).payload) == piece(n) for n in range(3, 60))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, old)


async def leave_unrecorded_data(folder):
    """Leave what a crash could: payload 1 in a shared file, and after it data that no record refers to."""
    with closing(SqliteStore(folder)) as store:
        await put(store, 1, 2, 3)
        await put_spooled(store, 4, NOISE)
    sql(folder, "DELETE FROM bundles WHERE number > 1")
    return {path: path.read_bytes() for path in files(folder)}


async def test_a_start_frees_what_no_record_refers_to(tmp_path):
    await leave_unrecorded_data(tmp_path)
    (tmp_path / "payloads/notes.txt").touch()
    with closing(SqliteStore(tmp_path)) as store:
        assert [path.name for path in files(tmp_path)] == ["1", "notes.txt"] and occupied(tmp_path) == 65_536
        assert bytes(store.read(1).payload) == piece(1)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.unlink(),
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(NOISE),
        lambda path: os.truncate(path, 40_000),
        lambda path: sql(path.parent, "PRAGMA user_version = 1"),
        lambda path: sql(path.parent, "DROP TABLE bundles"),
    ],
)
async def test_payloads_are_kept_and_the_start_is_refused_if_their_database_is_lost(tmp_path, damage):
    before = await leave_unrecorded_data(tmp_path)
    damage(tmp_path / "bundles.sqlite")
    for _ in range(2):
        with pytest.raises(Unavailable, match=r"bundles\.sqlite"):
            SqliteStore(tmp_path)
    assert {path: path.read_bytes() for path in files(tmp_path)} == before


@pytest.mark.parametrize(
    "change", ["file = 'x'", "file = NULL", "file = 9", "start = -4096", "size = 999999"]
)
async def test_nothing_is_freed_while_a_record_is_damaged(tmp_path, caplog, change):
    before = await leave_unrecorded_data(tmp_path)
    sql(tmp_path, f"UPDATE bundles SET {change}")
    with closing(SqliteStore(tmp_path)) as store, pytest.raises(Unreadable):
        store.read(1)
    assert {path: path.read_bytes() for path in files(tmp_path)} == before
    assert "the store is damaged" in caplog.text


async def test_a_payload_can_be_read_while_the_process_has_no_descriptor_left(store):
    await put(store, 1)
    old, taken = resource.getrlimit(resource.RLIMIT_NOFILE), []
    payload = store.read(1).payload
    resource.setrlimit(resource.RLIMIT_NOFILE, (descriptors() + 20, old[1]))
    try:
        for _ in range(2):
            with suppress(OSError):
                while True:
                    taken.append(os.dup(0))
            assert bytes(payload) == piece(1)
    finally:
        for descriptor in taken:
            os.close(descriptor)
        resource.setrlimit(resource.RLIMIT_NOFILE, old)
