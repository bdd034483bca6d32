"""Saves the bundles of an endpoint as files, in order. Each is on disk before its bundle is confirmed.

The bundles that are waiting are taken together. Their files are synced at the same time, so that the file system
can share the work, and their folder is synced once.
"""

import asyncio
import filecmp
import hashlib
import io
import itertools
import os
import re
import sys
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from spaceospf.bundles import BundleClient, Damaged, Taken
from spaceospf.cli.output import note, print_json
from spaceospf.cli.progress import BYTES, Progress, hidden
from spaceospf.daemon.control.client.streams import write_all
from spaceospf.formats.durable import sync_path
from spaceospf.model.errors import InputError, Unavailable

_MIN_WAIT_S = 0.2
_SYNC_THREADS = 8
_WRITEBACK_BYTES = 8 << 20


class _Download(NamedTuple):
    """A bundle, the name of its file, and the hidden file that holds its payload until that is on disk."""

    bundle: Taken
    name: str
    partial: str


class _WritebackFile(io.FileIO):
    """A file that Linux starts to write to the disk as it grows, so that the final sync has little left to do."""

    _started = 0

    def write(self, data: bytes, /) -> int:  # type: ignore[override]
        size = super().write(data)
        if (unstarted := self.tell() - self._started) >= _WRITEBACK_BYTES:
            with suppress(OSError, AttributeError):
                os.posix_fadvise(self.fileno(), self._started, unstarted, os.POSIX_FADV_DONTNEED)
            self._started += unstarted
        return size


class FileReceiver:
    """Saves bundles in `folder`, and prints the name of each file once its bundle is confirmed."""

    def __init__(self, folder: Path, *, as_json: bool) -> None:
        self._folder, self._as_json = folder, as_json
        self._prefix = str(folder / "x")[:-1]
        self._threads = ThreadPoolExecutor(_SYNC_THREADS)
        self._received = 0

    async def run(self, socket: str, endpoint: str, wanted: int | None, timeout_s: float | None) -> int:
        """Save bundles until the count or the timeout is reached, and return how many were received.

        Bundles that are already waiting are received even if the timeout is zero. The timeout limits only the wait
        for a bundle, so one that has been taken is always saved.
        """
        loop = asyncio.get_running_loop()
        async with BundleClient(socket) as self._client:
            try:
                self._folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(
                    f"--into: {self._folder} cannot be a folder: {error.strerror}; name another"
                ) from None
            end = None if timeout_s is None else loop.time() + timeout_s
            with (
                self._threads,
                Progress(
                    "received", unit=BYTES, idle_text=f"waiting for bundles to {endpoint}"
                ) as self._progress,
            ):
                while self._received != wanted and not (
                    end and timeout_s and loop.time() > end + _MIN_WAIT_S
                ):
                    limit = sys.maxsize if wanted is None else wanted - self._received
                    try:
                        async with asyncio.timeout_at(end and max(end, loop.time() + _MIN_WAIT_S)):
                            bundles = await self._client.take_several(endpoint, limit)
                    except TimeoutError:
                        break
                    await self._save(bundles)
        return self._received

    async def _save(self, bundles: list[Taken]) -> None:
        for is_small, group in itertools.groupby(
            self._downloads(bundles), lambda d: d.bundle.payload is not None
        ):
            downloads = list(group)
            if is_small:
                await self._save_small(downloads)
            else:
                for download in downloads:
                    await self._save_large(download)

    def _downloads(self, bundles: list[Taken]) -> Iterator[_Download]:
        """Name each file after its bundle, so that a redelivery after a crash adds no second file."""
        uses: Counter[str] = Counter()
        for bundle in bundles:
            name = re.sub(r"[^A-Za-z0-9.]+", "-", bundle.id)
            if not bundle.id.startswith("ipn:"):
                name = f"{name[:150]}-{hashlib.blake2b(bundle.id.encode(), digest_size=4).hexdigest()}"
            yield _Download(bundle, name, f"{self._prefix}.{_numbered(name, uses[name])}.partial")
            uses[name] += 1

    async def _save_small(self, downloads: list[_Download]) -> None:
        """Save payloads that are in memory. If one cannot be written, those before it are still delivered."""
        failures = {}
        with self._cleaning_up(downloads):
            for index, download in enumerate(downloads):
                try:
                    with io.FileIO(download.partial, "w") as file:
                        write_all(file, download.bundle.payload or b"")
                except OSError as error:
                    failures[index] = error
                    break
            written = list(enumerate(downloads[: min(failures, default=len(downloads))]))
            shares = [written[first::_SYNC_THREADS] for first in range(min(_SYNC_THREADS, len(written)))]
            for more in self._threads.map(_sync_each, shares):
                failures |= more
            saved = downloads[: min(failures, default=len(downloads))]
            files = self._give_names(saved)
        _remove(downloads[len(saved) :])
        self._progress.update(self._progress.done + sum(each.bundle.size for each in saved), None)
        await self._confirm(saved, files)
        if failures:
            raise self._cannot_write(failures[min(failures)])

    async def _save_large(self, download: _Download) -> None:
        before, bundle = self._progress.done, download.bundle

        def progress(done: int, _: int | None) -> None:
            self._progress.update(before + done, before + bundle.size)

        try:
            with self._cleaning_up([download]):
                with _WritebackFile(download.partial, "w") as file:
                    await self._client.read_into(bundle, file, progress=progress)
                    os.fsync(file.fileno())
                files = self._give_names([download])
        except Damaged as error:
            note(f"{error}; it is skipped, and stays in the store")
        else:
            await self._confirm([download], files)

    def _give_names(self, downloads: list[_Download]) -> list[str]:
        """Rename synced files, and make the new names durable."""
        files = [self._rename(download) for download in downloads]
        sync_path(self._folder)
        return files

    async def _confirm(self, downloads: list[_Download], files: list[str]) -> None:
        confirmations = [self._client.confirm(download.bundle) for download in downloads]
        errors = await asyncio.gather(*confirmations, return_exceptions=True)
        with hidden(sys.stdout):
            for download, file, error in zip(downloads, files, errors, strict=True):
                if error is None:
                    self._print(download.bundle, file)
            sys.stdout.flush()
        for error in filter(None, errors):
            raise error

    def _rename(self, download: _Download) -> str:
        """Use the first name that is free, or whose file has the same contents."""
        filecmp.clear_cache()
        names = (self._prefix + _numbered(download.name, number) for number in itertools.count())
        file = next(
            n for n in names if not os.path.exists(n) or filecmp.cmp(n, download.partial, shallow=False)
        )
        os.replace(download.partial, file)
        return file

    def _print(self, bundle: Taken, file: str) -> None:
        self._received += 1
        if self._as_json:
            fields = {"id": bundle.id, "from": bundle.source, "file": file, "size": bundle.size}
            print_json(fields | {"report": bundle.report})
            return
        print(file)
        if bundle.report:
            sys.stdout.flush()
            note(f"{bundle.source} reports {bundle.report}")

    @contextmanager
    def _cleaning_up(self, downloads: list[_Download]) -> Iterator[None]:
        """Remove the hidden files if the block fails."""
        try:
            yield
        except BaseException as error:
            _remove(downloads)
            if isinstance(error, OSError):
                raise self._cannot_write(error) from None
            raise

    def _cannot_write(self, error: OSError) -> Unavailable:
        return Unavailable(
            f"--into: cannot write in {self._folder}: {error.strerror}; the bundle stays in the store"
        )


def _remove(downloads: list[_Download]) -> None:
    for download in downloads:
        with suppress(OSError):
            os.unlink(download.partial)


def _numbered(name: str, number: int) -> str:
    return f"{name}~{number}" if number else name


def _sync_each(downloads: list[tuple[int, _Download]]) -> dict[int, OSError]:
    """Sync files until one fails, and return its error by its index."""
    for index, download in downloads:
        try:
            sync_path(download.partial)
        except OSError as error:
            return {index: error}
    return {}
