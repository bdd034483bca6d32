"""Moves the large payloads of format 1 into files, so that they need not be held in memory.

A record with a whole bundle is valid in format 2 too, and each payload moves in a transaction of its own. So this
can be interrupted at any point. It runs at every start, and finishes what an earlier start had to leave.
"""

import contextlib
import logging
import sqlite3
from typing import NamedTuple

from spaceospf.daemon.sqlite_store import disk
from spaceospf.daemon.sqlite_store.database import Database
from spaceospf.daemon.sqlite_store.files import PayloadFiles
from spaceospf.daemon.sqlite_store.payload import Checksums, Location
from spaceospf.dtn.wire.head import MAX_TAIL_BYTES, read_head
from spaceospf.dtn.wire.stored import StoredBytes, chunks, view
from spaceospf.model.errors import Malformed

logger = logging.getLogger(__name__)

LARGE_BYTES = 1 << 20


class _BlobSource(NamedTuple):
    blob: sqlite3.Blob

    def read(self, offset: int, size: int) -> bytes:
        self.blob.seek(offset)
        return self.blob.read(size)


def move_large_payloads(
    database: Database, files: PayloadFiles, ballast: disk.Ballast
) -> dict[int, Location]:
    """Return the new locations by record number. A payload stays where it is if it is damaged, or if space is short."""
    moved: dict[int, Location] = {}
    # The last records lie at the end of the database, which can then shrink without moving other pages.
    for number in reversed(database.larger_than(LARGE_BYTES)):
        try:
            if location := _move(database, files, ballast, number):
                moved[number] = location
        except Malformed:
            continue  # The agent reports it when it reads the record.
        except (OSError, sqlite3.Error) as error:
            logger.warning(
                f"record {number} of the store stays in the database until the next start: {disk.reason(error)}"
            )
    if moved:
        logger.info(f"moved {len(moved):,} large payloads from {database.path} to {files.folder}")
    with contextlib.suppress(sqlite3.Error):
        if moved or database.unused_bytes > 4 * ballast.size:
            database.shrink(database.unused_bytes)
    return moved


def _move(database: Database, files: PayloadFiles, ballast: disk.Ballast, number: int) -> Location | None:
    with database.writer.blobopen("bundles", "data", number, readonly=True) as blob:
        size = len(blob)
    # Freeing a page writes 5 bytes of the pointer map, and 4 of the free list, to the WAL.
    needed = size + size // 256 + ballast.size * (1 if ballast.exists else 2)
    if disk.free_bytes(database.path) < needed:
        database.shrink(needed)
    if disk.free_bytes(database.path) < needed:
        raise OSError(disk.NEARLY_FULL)
    with database.writer.blobopen("bundles", "data", number, readonly=True) as blob:
        whole = StoredBytes.of(_BlobSource(blob), size)
        head = read_head(whole[:LARGE_BYTES])
        if head is None:
            return None
        payload, checksums = view(whole, head.size, end := head.size + head.length), Checksums()
        for piece in chunks(payload):
            head.add(piece)
            checksums.add(piece)
        head.check_tail(whole[end : end + MAX_TAIL_BYTES + 1])
        (location,) = files.allocate([head.length])
        try:
            files.write([(location, payload)])
        except (OSError, sqlite3.Error):
            files.abandon([location])
            raise
    # If this fails, the next start sees whether it was committed after all, and otherwise removes the copy.
    database.replace_data(
        number, head.bundle.with_payload(head.digest).encode(), (location, bytes(checksums.packed))
    )
    return location
