"""The store on a small file system that another program also fills."""

import asyncio
import contextlib
import random
import subprocess
from itertools import count

from spaceospf.daemon.sqlite_store import SqliteStore
from spaceospf.dtn.storage.backend import Batch, Record
from tests.hosts import in_own_namespace


async def churn(folder, rng):
    store, numbers, stored, refusals = SqliteStore(folder), count(1), [], 0
    contents = {}

    async def put(how_many):
        records, spools = [], []
        for number in [next(numbers) for _ in range(how_many)]:
            data = contents[number] = rng.randbytes(rng.choice([1000, 100_000]))
            record = Record(number, 0.0, "", *rng.choice([(data, None), (b"", data)]))
            if rng.random() < 0.1:
                spools.append(store.spool())
                spools[-1].write(data)
                record = Record(number, 0.0, "", b"", spools[-1].finish())
            records.append(record)
        taken = (await store.write(Batch(puts=records))).puts
        for spool in spools:
            spool.close()
        stored.extend(record.number for record in records if taken)
        return taken

    for step in rng.choices(["put", "delete", "fill", "free", "reopen"], [13, 3, 1, 2, 1], k=150):
        if step == "put":
            refusals += not await put(rng.choice([1, 2, 8]))
        elif step == "delete" and (await store.write(Batch(deletes=stored[:2]))).rest:
            del stored[:2]
        elif step == "fill":
            with contextlib.suppress(OSError):
                (folder / "filler").write_bytes(bytes(8 << 20))
        elif step == "free":
            (folder / "filler").unlink(missing_ok=True)
        elif step == "reopen":
            store.close()
            store = SqliteStore(folder)
    (folder / "filler").unlink(missing_ok=True)
    assert refusals and [number for number, _ in store.numbers()] == stored
    records = map(store.read, stored)
    assert all(each.data + bytes(each.payload or b"") == contents[each.number] for each in records)
    assert (await store.write(Batch(deletes=list(stored)))).rest
    assert await put(1)
    store.close()
    assert len(list((folder / "payloads").iterdir())) <= 1


@in_own_namespace
async def test_a_store_that_was_full_keeps_what_it_took_can_be_emptied_and_takes_bundles_again(tmp_path):
    for seed in range(20):
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "disk", tmp_path], check=True)
        await churn(tmp_path, random.Random(seed))


@in_own_namespace
async def test_the_space_of_small_bundles_that_have_left_is_given_to_large_ones(tmp_path):
    for is_spooled in (False, True):
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8m", "disk", tmp_path], check=True)
        with contextlib.closing(SqliteStore(tmp_path)) as store:
            last, payload = 0, bytes(4 << 20)
            while (await store.write(Batch(puts=[Record(last + 1, 0.0, "", bytes(30_000))]))).puts:
                last += 1
            assert last > 150 and (await store.write(Batch(deletes=list(range(1, last + 1))))).rest
            if is_spooled:
                store.watch((has_changed := asyncio.Event()).set)
                with contextlib.closing(store.spool()) as spool:
                    spool.write(payload)
                    await asyncio.wait_for(has_changed.wait(), 20)
                    assert spool.error == "the disk is nearly full" and store.wants_space
                await store.make_space()
                (spool := store.spool()).write(payload)
                payload = spool.finish()
            assert (await store.write(Batch(puts=[Record(1, 0.0, "", b"", payload)]))).puts
