"""Hands files to the daemon in order, with many small ones in flight at once, and reports which were accepted."""

import asyncio
import io
import os
import stat
import sys
from collections import deque
from itertools import groupby
from typing import Any, NamedTuple

import typer

from spaceospf.bundles import BundleClient, Sent
from spaceospf.cli.output import count, note, print_json, span
from spaceospf.cli.progress import BYTES, Progress, hidden
from spaceospf.daemon.control.client.streams import PieceReader, unreadable
from spaceospf.daemon.control.client.sync import Disconnected
from spaceospf.model.errors import InputError, Unavailable
from spaceospf.model.time import format_instant

_SMALL_BYTES = 1 << 20
_FILES_IN_FLIGHT, _BYTES_IN_FLIGHT = 512, 8 << 20
_UNCERTAIN = "perhaps accepted, since the daemon did not answer"


class _InFlight(NamedTuple):
    position: int
    size: int
    task: asyncio.Task[Sent]


def size_of(name: str) -> int | None:
    """Return the size of a regular file, or None for a stream. Raises `InputError` if it cannot be read."""
    try:
        status = os.fstat(0) if name == "-" else os.stat(name)
        # Opening and closing a pipe just to check it would terminate its writer.
        if name != "-" and not stat.S_ISFIFO(status.st_mode):
            io.FileIO(name).close()
    except OSError as error:
        raise unreadable(name, error) from None
    return status.st_size if stat.S_ISREG(status.st_mode) else None


class FileSender:
    """Sends each file as one bundle, and prints its ID. It stops at the first file that fails."""

    def __init__(
        self, names: list[str], to: str, options: dict[str, Any], *, wait: bool, as_json: bool
    ) -> None:
        self._names, self._to, self._options, self._wait, self._as_json = names, to, options, wait, as_json
        self._sizes = [size_of(name) for name in names]
        total = None if None in self._sizes else sum(filter(None, self._sizes))
        self._progress = Progress("sent", total, BYTES, may_idle=total is None)
        self._in_flight: deque[_InFlight] = deque()
        self._bytes_in_flight, self._has_failed = 0, False
        self._accepted: list[int] = []
        self._uncertain: list[int] = []

    async def run(self, socket: str) -> None:
        async with BundleClient(socket) as self._client:
            try:
                with self._progress:
                    await self._send_all()
            except BaseException:
                if len(self._names) > 1 or self._uncertain:
                    self._report_outcome()
                raise

    async def _send_all(self) -> None:
        client = self._client
        is_pipelined = client.can_stream and self._options["deadline"] is None
        try:
            for position, (name, size) in enumerate(zip(self._names, self._sizes, strict=True)):
                is_small = is_pipelined and name != "-" and size is not None and size < _SMALL_BYTES
                if is_small and (payload := _read_small(name)) is not None:
                    # If one of these fails, the daemon refuses those behind it, because they are chained.
                    task = asyncio.create_task(client.send(self._to, payload, chained=True, **self._options))
                    self._in_flight.append(_InFlight(position, len(payload), task))
                    self._bytes_in_flight += len(payload)
                    while (
                        len(self._in_flight) >= _FILES_IN_FLIGHT or self._bytes_in_flight >= _BYTES_IN_FLIGHT
                    ):
                        await self._collect()
                else:
                    await self._collect_all()
                    await self._send_alone(position)
        except (InputError, Unavailable, asyncio.CancelledError) as error:
            await self._collect_all(error if self._has_failed else None)
            raise
        await self._collect_all()

    async def _collect_all(self, first_error: BaseException | None = None) -> None:
        """Wait for every file in flight, and then raise the error of the first that failed."""
        while self._in_flight:
            try:
                await self._collect()
            except (InputError, Unavailable) as error:
                first_error = first_error or error
        if first_error:
            raise first_error

    async def _collect(self) -> None:
        """Wait for the oldest file in flight. Print its ID, and those of the next ones that are stored too."""
        if not self._in_flight[0].task.done():
            await asyncio.wait([self._in_flight[0].task])
        with hidden(sys.stdout):
            try:
                while self._in_flight and self._in_flight[0].task.done():
                    position, size, task = self._in_flight.popleft()
                    self._bytes_in_flight -= size
                    if task.exception():
                        self._has_failed = True
                        self._uncertain += [position] * isinstance(task.exception(), Disconnected)
                    self._print(position, task.result(), size)
                    self._progress.advance(size)
            finally:
                sys.stdout.flush()

    async def _send_alone(self, position: int) -> None:
        name, client, size, total = self._names[position], self._client, 0, None

        def progress(done: int, expected: int | None) -> None:
            nonlocal size, total
            self._progress.advance(done - size)
            size, total = done, expected

        try:
            if name == "-":
                stream = io.FileIO(0, closefd=False)
                stream.name = name
                sent = await client.send_stream(self._to, stream, progress=progress, **self._options)
            else:
                sent = await client.send_file(self._to, name, progress=progress, **self._options)
        except (Disconnected, asyncio.CancelledError):
            # The daemon makes no bundle until it has the last byte.
            self._uncertain += [position] * (size == total or (total is None and size > 0))
            raise
        with hidden(sys.stdout):
            self._print(position, sent, size)
            sys.stdout.flush()
            if sent.arrival:
                within = span(sent.arrival - sent.created)
                note(f"{name}: promised by {format_instant(sent.arrival)}, {within} after it was handed over")
        if not self._wait:
            return
        with Progress(f"waiting for {name} to arrive"):
            fate = await client.fate(sent)
        if fate.state != "arrived":
            note(f"{name}: the promise is {fate.state}: {fate.why}")
            raise typer.Exit(1)

    def _print(self, position: int, sent: Sent, size: int) -> None:
        self._accepted.append(position)
        if self._as_json:
            within_s = sent.arrival and sent.arrival - sent.created
            print_json({"id": sent.id, "file": self._names[position], "size": size, "promised": within_s})
        else:
            print(sent.id)

    def _report_outcome(self) -> None:
        """Say what became of every file, in runs of consecutive files."""
        outcomes = dict.fromkeys(range(len(self._names)), "not sent")
        outcomes |= dict.fromkeys(self._uncertain, _UNCERTAIN)
        for position, _, task in self._in_flight:
            is_stored = task.done() and not task.cancelled() and not task.exception()
            outcomes[position] = "accepted" if is_stored else _UNCERTAIN
            task.cancel()
        outcomes |= dict.fromkeys(self._accepted, "accepted")
        for outcome, run in groupby(outcomes, outcomes.get):
            names = [self._names[position] for position in run]
            note(
                f"{outcome}: {count(len(names), 'file')}, {names[0]}" + f" to {names[-1]}" * (len(names) > 1)
            )


def _read_small(name: str) -> bytes | None:
    """Return the contents of a file, or None if it turns out not to be small."""
    try:
        with io.FileIO(name) as file:
            reader = PieceReader(file, name, None, _SMALL_BYTES)
            payload = reader.read_blocking()
    except OSError as error:
        raise unreadable(name, error) from None
    return payload if reader.has_ended else None
