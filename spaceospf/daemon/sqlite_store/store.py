"""`SqliteStore`: the order of the steps of a write, and what happens when one fails."""

import asyncio
import contextlib
import sqlite3
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from spaceospf.daemon.sqlite_store import disk
from spaceospf.daemon.sqlite_store.database import FILE_NAME, Database, Filed
from spaceospf.daemon.sqlite_store.files import PayloadFiles
from spaceospf.daemon.sqlite_store.payload import BLOCK_BYTES, Location, checksums_of_all
from spaceospf.daemon.sqlite_store.spool import FileSpool, Spools
from spaceospf.daemon.sqlite_store.upgrade import move_large_payloads
from spaceospf.dtn.storage.backend import Batch, Record, Spool, Unreadable, Written
from spaceospf.dtn.wire.stored import Data
from spaceospf.formats.durable import sync_path
from spaceospf.model.errors import Unavailable
from spaceospf.model.extents import Extent

_INLINE_ROW_BYTES, _INLINE_PAYLOAD_BYTES = 1 << 20, 32 << 20
"""The most that the event loop itself passes to SQLite, and computes checksums of, for one batch."""


class _Payloads:
    """The payloads of one batch, by record number: spools to adopt, and others to append to a shared file."""

    def __init__(self, puts: list[Record], files: PayloadFiles, spools: Spools) -> None:
        self._files = files
        self.locations: dict[int, Location] = {}
        self.spools: dict[int, FileSpool] = {}
        self._others: dict[int, Data] = {}
        for record in puts:
            if record.payload is None:
                continue
            if spool := spools.take(record.payload):
                self.spools[record.number], self.locations[record.number] = spool, spool.location
                files.hold(spool.location)
            else:
                self._others[record.number] = record.payload

    @property
    def unwritten_bytes(self) -> int:
        sizes = [*map(len, self._others.values()), *(each.unwritten_bytes for each in self.spools.values())]
        return sum(sizes) + BLOCK_BYTES * len(sizes)

    @property
    def is_small(self) -> bool:
        others = self._others.values()
        return all(type(each) is bytes for each in others) and sum(map(len, others)) <= _INLINE_PAYLOAD_BYTES

    def allocate(self) -> None:
        if self._others:
            sizes = [len(payload) for payload in self._others.values()]
            self.locations.update(zip(self._others, self._files.allocate(sizes), strict=True))

    def filed(self) -> dict[int, Filed]:
        checksums = {number: spool.checksums for number, spool in self.spools.items()}
        checksums |= {number: checksums_of_all(payload) for number, payload in self._others.items()}
        return {number: (location, checksums[number]) for number, location in self.locations.items()}

    def make_durable(self) -> None:
        self._files.write([(self.locations[number], payload) for number, payload in self._others.items()])
        for spool in self.spools.values():
            spool.make_durable()
        if self.spools:
            sync_path(self._files.folder)

    def abandon(self) -> None:
        for spool in self.spools.values():
            spool.discard()
        if self.locations:
            self._files.abandon(list(self.locations.values()))


class SqliteStore:
    """The store in a state directory. Raises `Unavailable`, and loses nothing, if it cannot be opened."""

    def __init__(self, folder: Path) -> None:
        path = folder / FILE_NAME
        try:
            self._ballast = disk.Ballast(folder)
            self._files = PayloadFiles(folder, self._ballast.size)
            payload_files = None if self._files.is_empty else self._files.folder
            try:
                self._database = Database(path, self._ballast.size, payload_files)
            except (sqlite3.OperationalError, OSError):
                self._ballast.delete()
                self._database = Database(path, self._ballast.size, payload_files)
        except (sqlite3.Error, OSError) as error:
            raise Unavailable(
                f"state_dir: cannot use {path}: {disk.reason(error)}; free some disk space, or move it aside"
            ) from None
        self._spools, self._thread = Spools(self._files, self._ballast), ThreadPoolExecutor(1)
        self._in_doubt: list[_Payloads] = []
        with contextlib.ExitStack() as undo:
            undo.callback(self.close)
            found = self._database.locations()
            self._locations = {number: location for number, location in found.items() if location}
            self._files.restore(
                self._locations.values(),
                lambda: len(found) == len(self._locations) and self._database.is_intact(),
            )
            self._ballast.create()
            self._locations |= move_large_payloads(self._database, self._files, self._ballast)
            undo.pop_all()

    def close(self) -> None:
        self._thread.shutdown()
        self._spools.close()
        self._files.close()
        self._database.close()

    def watch(self, on_change: Callable[[], None]) -> None:
        """Have `on_change` called when `is_congested` becomes False, or `wants_space` becomes True."""
        self._spools.on_change = on_change

    @property
    def is_congested(self) -> bool:
        return self._spools.is_congested

    @property
    def wants_space(self) -> bool:
        """Whether a spool has run out of space. The driver then calls `make_space`, between two writes."""
        return bool(self._spools.wanted_bytes)

    def spool(self) -> Spool:
        return FileSpool(self._spools)

    def numbers(self) -> Iterator[tuple[int, list[Extent]]]:
        return self._database.numbers()

    def read(self, number: int) -> Record:
        record, filed = self._database.read(number)
        return record._replace(payload=self._files.stored_bytes(*filed)) if filed else record

    def was_delivered(self, bundle_id: str) -> bool:
        return self._database.was_delivered(bundle_id)

    async def make_space(self, missing_bytes: float = 0) -> None:
        """Return to the file system the space that the store occupies but does not use."""
        wanted_bytes, self._spools.wanted_bytes = max(missing_bytes, self._spools.wanted_bytes), 0
        await self._files.free_all()
        await asyncio.get_running_loop().run_in_executor(self._thread, self._database.shrink, wanted_bytes)

    async def write(self, batch: Batch) -> Written:
        """Write a batch, or as much of it as the disk has space for, and return once it is durable."""
        payloads = _Payloads(batch.puts, self._files, self._spools)
        error = next((spool.error for spool in payloads.spools.values() if spool.error), "")
        if batch.puts and not error and (missing_bytes := self._missing_bytes(batch, payloads)) > 0:
            await self.make_space(missing_bytes)
            error = disk.NEARLY_FULL if self._missing_bytes(batch, payloads) > 0 else ""
        if error:
            payloads.abandon()
        elif not (error := await self._commit(batch, payloads)):
            return Written()
        # The disk may be full of expired delivery IDs, and only a commit removes them.
        if not ((rest := replace(batch, puts=[])) or self._database.is_time_to_prune(batch)):
            return Written(puts=False, error=error)
        nothing = _Payloads([], self._files, self._spools)
        if batch.puts and not await self._commit(rest, nothing):
            return Written(puts=False, error=error)
        self._ballast.delete()
        await self._files.free_all()
        with contextlib.suppress(sqlite3.Error):
            await asyncio.get_running_loop().run_in_executor(self._thread, self._database.checkpoint)
        return Written(puts=False, rest=not await self._commit(rest, nothing), error=error)

    def _missing_bytes(self, batch: Batch, payloads: _Payloads) -> float:
        if not self._ballast.exists:
            self._ballast.create()
        try:
            missing = self._database.missing_bytes(
                _row_bytes(batch), len(batch.puts), payloads.unwritten_bytes
            )
        except (OSError, sqlite3.Error):
            return self._ballast.size
        return missing if self._ballast.exists else max(0, missing) + self._ballast.size

    async def _commit(self, batch: Batch, payloads: _Payloads) -> str:
        """Write a batch in one transaction, and return the error message, or an empty string.

        A thread would wait for the global interpreter lock after each statement, so only the slow steps run in one.
        The event loop runs the statements while the thread writes the payloads.
        """
        database, locations = self._database, self._locations
        freed = batch.freed - sum([locations[number].size for number in batch.deletes if number in locations])
        is_small = _row_bytes(batch) + freed <= _INLINE_ROW_BYTES and payloads.is_small
        payloads.allocate()
        writing = self._thread.submit(payloads.make_durable) if payloads.locations else None

        def finish() -> None:
            if writing:
                writing.result()
            if not is_small:
                database.stage(batch, payloads.filed())
            database.writer.commit()

        try:
            if is_small:
                database.stage(batch, payloads.filed())
            await asyncio.get_running_loop().run_in_executor(self._thread, finish)
        except (sqlite3.Error, OSError, Unreadable, MemoryError) as error:
            await asyncio.get_running_loop().run_in_executor(self._thread, self._roll_back)
            # A commit whose sync failed may still be in the WAL after a crash, until the next one overwrites it.
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_IOERR_FSYNC:
                self._in_doubt.append(payloads)
            else:
                payloads.abandon()
            return disk.reason(error)
        while self._in_doubt and batch:
            self._in_doubt.pop().abandon()
        for number in batch.deletes if locations else ():
            if location := locations.pop(number, None):
                self._files.release(location)
        locations |= payloads.locations
        self._files.limit_dead_space()
        return ""

    def _roll_back(self) -> None:
        with contextlib.suppress(sqlite3.Error):
            self._database.writer.rollback()


def _row_bytes(batch: Batch) -> int:
    return sum([len(record.data) for record in batch.puts])
