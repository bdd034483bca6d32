"""A fuzz target for the bundle store on disk, whose files are damaged before it is opened."""

import asyncio
import sqlite3
import struct
from contextlib import closing, suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from spaceospf.daemon.sqlite_store import SqliteStore
from spaceospf.dtn.storage.backend import Batch, Record, Unreadable
from spaceospf.dtn.wire.bundle import Bundle
from spaceospf.model.errors import Unavailable
from tools.faults.fuzz import Target

_PAYLOADS = (bytes(range(251)) * 300, bytes(range(241)) * 150, bytes(range(239)) * 4400)
_BUNDLE = bytes.fromhex(
    "9f8907000282028201018202820901820100821b000000c6ad8ca400001a0036ee8044d8d371758601010002404406e2604fff"
)
_EDIT = struct.Struct("!HB")
"""An input is a list of edits: which of the database's bytes that are in use to change, and its new value."""
_MEMORY = Path("/dev/shm")

_loop = cache(asyncio.new_event_loop)


def _folder() -> "TemporaryDirectory[str]":
    return TemporaryDirectory(dir=_MEMORY if _MEMORY.is_dir() else None)


@cache
def _original(is_upgraded: bool) -> tuple[dict[str, bytes], list[int]]:
    """Return the files of a store, and the positions in its database that are worth changing."""
    puts = [Record(n, 1.5, "2", _BUNDLE, payload, n == 1) for n, payload in enumerate(_PAYLOADS[:2], 1)]
    whole = _BUNDLE if is_upgraded else Bundle.decode(_BUNDLE).with_payload(_PAYLOADS[2]).encode()
    batch = Batch(0, [*puts, Record(3, 2.5, "", whole)], forwarded={1: [(0, 9)]}, delivered={"id": 9.5})
    with _folder() as name:
        with closing(SqliteStore(folder := Path(name))) as store:
            _loop().run_until_complete(store.write(batch))
        with closing(sqlite3.connect(folder / "bundles.sqlite")) as database:
            (page_bytes,) = database.execute("PRAGMA page_size").fetchone()
        files = {each: (folder / each).read_bytes() for each in ("bundles.sqlite", "payloads/1")}
    data = files["bundles.sqlite"]
    edges = (
        at for at in range(len(data)) if at % page_bytes < 16 or (-at % page_bytes < 900 and at < 1 << 17)
    )
    return files, [at for at in edges if at < 120 or any(data[at - 3 : at + 3])]


def _store(data: bytes) -> None:
    files, positions = _original(len(data) % 8 > 0)
    database = bytearray(files["bundles.sqlite"])
    for position, value in _EDIT.iter_unpack(data[: len(data) - len(data) % _EDIT.size]):
        database[positions[position % len(positions)]] = value
    with _folder() as name:
        (Path(name) / "payloads").mkdir()
        for path, content in (files | {"bundles.sqlite": bytes(database)}).items():
            (Path(name) / path).write_bytes(content)
        with suppress(Unavailable), closing(SqliteStore(Path(name))) as store:
            numbers = [number for number, _ in store.numbers()]
            for number in numbers:
                with suppress(Unreadable):
                    store.was_delivered("id")
                with suppress(Unreadable):
                    _, received, _, head, payload, _ = store.read(number)
                    assert payload is not None or (received, head) != (1.5, _BUNDLE), "a payload was lost"
                    assert payload is None or bytes(payload) in _PAYLOADS, "a damaged payload was read"
            batch = Batch(99, [Record(99, 1.5, "", _BUNDLE, _PAYLOADS[0])], numbers[:1])
            _loop().run_until_complete(store.write(batch))


TARGETS: dict[str, Target] = {
    "store": (_store, lambda: [b"", bytes(3), b"\x03\x00\x01", b"\x04\x00\xff" * 2])
}
