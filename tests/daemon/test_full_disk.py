"""The store on a small file system that another program also fills."""

import contextlib
import random
import subprocess
from itertools import count

from spaceospf.daemon.sqlite_store import SqliteStore
from spaceospf.dtn.storage.backend import Batch, Record
from tests.hosts import in_own_namespace


async def churn(folder, rng):
    store, numbers, stored, refusals = SqliteStore(folder), count(1), [], 0

    async def put(how_many):
        records = [
            Record(next(numbers), 0.0, "", bytes(rng.choice([1000, 100_000]))) for _ in range(how_many)
        ]
        taken = (await store.write(Batch(puts=records))).puts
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
    assert (await store.write(Batch(deletes=list(stored)))).rest
    assert await put(1)
    store.close()


@in_own_namespace
async def test_a_store_that_was_full_keeps_what_it_took_can_be_emptied_and_takes_bundles_again(tmp_path):
    for seed in range(20):
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "disk", tmp_path], check=True)
        await churn(tmp_path, random.Random(seed))
