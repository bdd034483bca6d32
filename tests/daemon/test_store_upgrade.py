"""The upgrade of a store from format 1, which must survive a kill at any point, also on a nearly full disk."""

import os
import random
import shutil
import signal
import sqlite3
import subprocess
import time
import tracemalloc
from contextlib import closing
from itertools import count

from spaceospf.daemon.sqlite_store import SqliteStore, disk
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.wire.blocks import ExtensionBlocks
from spaceospf.dtn.wire.bundle import Bundle
from tests.dtn.forge import NONE, block, forge, ipn
from tests.hosts import in_own_namespace
from tests.support import ROOT

MIB = 1 << 20
CALLS = ("open", "close", "mkdir", "unlink", "ftruncate", "pwritev", "fdatasync", "fsync", "posix_fallocate")


def large(size, crc_type=2):
    empty = Bundle.decode(forge(ipn(5, 1), b"", block(10, 2, [30, 1]), sequence=size, crc_type=crc_type))
    return empty.with_payload(random.Random(size).randbytes(size)).encode()


def format_1(folder, *bundles):
    """Add bundles to the store of the first release, and return all its rows by number."""
    shutil.copytree(ROOT / "tests/fixtures/format-1/state", folder)
    with closing(sqlite3.connect(folder / "bundles.sqlite")) as database, database:
        database.executemany("INSERT INTO bundles VALUES (NULL, 2.5, '9', ?)", [(each,) for each in bundles])
        return {row[0]: row[1:] for row in database.execute("SELECT * FROM bundles")}


def check(folder, rows):
    """Open the store, compare it with `rows`, and return how many payloads are in files."""
    with closing(SqliteStore(folder)) as store:
        records = [store.read(number) for number, _ in store.numbers()]
        found = {each.number: (each.received, each.sender, each.decode().encode()) for each in records}
        is_same = found == rows
    assert is_same
    sizes = [len(each.payload) for each in records if each.payload]
    occupied = sum(path.stat().st_blocks * 512 for path in (folder / "payloads").iterdir())
    assert sum(sizes) <= occupied <= sum(sizes) + 8192 * len(sizes)
    return len(sizes)


def start_upgrade(folder, last_step=None):
    """Open the store in a new process, which kills itself before that system call or SQL statement."""
    if child := os.fork():
        return child
    steps = count()

    def step(*_):
        if next(steps) == last_step:
            os.kill(os.getpid(), signal.SIGKILL)

    def connect(*arguments, real=sqlite3.connect, **options):
        connection = real(*arguments, **options)
        connection.set_trace_callback(step)
        return connection

    try:
        sqlite3.connect, disk.sync_parents = connect, step
        for name in CALLS:
            real = getattr(os, name)
            setattr(os, name, lambda *arguments, real=real: step() or real(*arguments))
        SqliteStore(folder).close()
        os._exit(0)
    finally:
        os._exit(1)


def was_killed(child):
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -signal.SIGKILL)
    return bool(status)


def kill_at_each_step(original, folder, rows, prepare=lambda: None):
    """Yield the number of payloads that have moved once the next start has finished each killed upgrade."""
    for last_step in count():
        shutil.copytree(original, folder)
        prepare()
        is_killed = was_killed(start_upgrade(folder, last_step))
        yield check(folder, rows)
        shutil.rmtree(folder)
        if not is_killed:
            return


@in_own_namespace
def test_a_kill_at_any_step_loses_nothing_however_full_the_disk_is(tmp_path):
    rows = format_1(original := tmp_path / "original", large(MIB + 1), large(MIB + 9000, crc_type=1))
    (small := tmp_path / "disk").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8m", "disk", small], check=True)
    # The ballast takes 1 MiB. The second case has space for one copy at a time, and the third for none.
    for free_bytes, moved in [(5 * MIB, 2), (3 * MIB + 300_000, 2), (200_000, 0)]:

        def fill(free_bytes=free_bytes):
            (small / "filler").unlink(missing_ok=True)
            (small / "filler").write_bytes(bytes(disk.free_bytes(small) - free_bytes))

        results = list(kill_at_each_step(original, small / "state", rows, fill))
        assert set(results) == {moved} and len(results) > 30


def test_kills_at_random_moments_lose_nothing(tmp_path):
    rows = format_1(original := tmp_path / "original", *(large(MIB + n) for n in range(1, 5)))
    began = time.monotonic()
    assert not was_killed(start_upgrade(shutil.copytree(original, tmp_path / "timed")))
    duration_s, rng, kills = time.monotonic() - began, random.Random(0), 0
    while kills < 20:
        folder = shutil.copytree(original, tmp_path / "state")
        for _ in range(3):
            child = start_upgrade(folder)
            time.sleep(duration_s * rng.random() ** 2)
            os.kill(child, signal.SIGKILL)
            kills += was_killed(child)
        assert check(folder, rows) == 4
        shutil.rmtree(folder)


def test_a_large_bundle_moves_to_a_file_without_being_held_in_memory(tmp_path):
    rows = format_1(folder := tmp_path / "state", large(40 * MIB))
    tracemalloc.start()
    try:
        SqliteStore(folder).close()
        assert tracemalloc.get_traced_memory()[1] < 12 * MIB
    finally:
        tracemalloc.stop()
    assert check(folder, rows) == 1 and (folder / "bundles.sqlite").stat().st_size < MIB


def test_a_payload_that_cannot_move_yet_moves_at_a_later_start(tmp_path, monkeypatch, caplog):
    rows = format_1(folder := tmp_path / "state", large(2 * MIB))
    with monkeypatch.context() as full:
        full.setattr(disk, "free_bytes", lambda _: 0)
        assert check(folder, rows) == 0
    assert "stays in the database until the next start: the disk is nearly full" in caplog.text
    assert check(folder, rows) == 1


def test_an_anonymous_bundle_keeps_its_id_when_its_payload_is_moved(tmp_path):
    anonymous = Bundle.decode(forge(ipn(5, 1), b"", source=NONE, flags=4)).with_payload(bytes(2 * MIB))
    assert check(tmp_path / "state", format_1(tmp_path / "state", anonymous.encode())) == 1
    with closing(SqliteStore(tmp_path / "state")) as store:
        moved = store.read(max(number for number, _ in store.numbers())).decode()
    before, after = (BundleMetadata.of(each, ExtensionBlocks(), 0, 0.0, "") for each in (anonymous, moved))
    assert after.id == before.id


def test_a_damaged_bundle_is_left_as_it_is_and_gets_no_new_crc(tmp_path):
    data = large(2 * MIB)
    damaged = [data[:MIB] + b"????" + data[MIB + 4 :], data[:-9], data + b"x", bytes(2 * MIB)]
    rows = format_1(folder := tmp_path / "state", *damaged)
    with closing(SqliteStore(folder)) as store:
        assert all(store.read(number)[1:5] == (*row, None) for number, row in rows.items())
