"""The receiver's record of each transaction, in SQLite. Changes are durable once `commit` returns."""

import sqlite3
from collections.abc import Iterable, Iterator
from enum import IntEnum
from pathlib import Path

import msgspec

from spaceospf.files.pdu import Eof, Metadata, Unsigned
from spaceospf.model.errors import Malformed
from spaceospf.model.extents import Extent, Extents

_FORMAT = 1
_MAX_FINISHED = 1_000_000
_SCHEMA = f"""
BEGIN;
CREATE TABLE transactions (row INTEGER PRIMARY KEY, node TEXT, id TEXT, stage INTEGER, state BLOB);
CREATE INDEX by_id ON transactions (node, id);
CREATE INDEX by_stage ON transactions (stage);
PRAGMA user_version = {_FORMAT};
COMMIT;
"""


class Stage(IntEnum):
    INCOMPLETE = 0
    VERIFIED = 1
    SAVED = 2
    FAILED = 3


class Transaction(msgspec.Struct, array_like=True):
    """What has arrived of one file.

    `row` names its partial file. `node` is the source of its bundles, and `id` has its source entity ID and
    sequence number. `bounds` has the start and the end of each extent that has arrived, in order. `path` is where
    the file is about to be moved, or has been. `is_name_refused` is set if the file system does not allow its name.

    `last_created` is the latest creation time of its bundles. If an earlier transaction had the same ID, bundles
    that were created until `earlier_until` belong to that one, and `earlier` has its Metadata and EOF PDUs.
    """

    row: Unsigned
    node: str
    id: str
    stage: Stage = Stage.INCOMPLETE
    metadata: Metadata | None = None
    eof: Eof | None = None
    bounds: list[Unsigned] = msgspec.field(default_factory=list)
    path: str = ""
    is_name_refused: bool = False
    last_created: float = 0.0
    earlier_until: float = 0.0
    earlier: tuple[Metadata | None, Eof | None] | None = None

    def __str__(self) -> str:
        return (f'"{self.name}"' if self.name else f"transaction {self.id}") + f" from {self.node}"

    @property
    def name(self) -> str | None:
        return self.metadata.name if self.metadata else None

    @property
    def size(self) -> int | None:
        return self.eof.size if self.eof else self.metadata.size if self.metadata else None

    @property
    def received_bytes(self) -> int:
        return sum(self.bounds[1::2]) - sum(self.bounds[::2])

    @property
    def is_complete(self) -> bool:
        if self.metadata is None or self.eof is None:
            return False
        return not self.eof.size or (self.bounds[:1] == [0] and self.bounds[1] >= self.eof.size)

    def add_extent(self, start: int, end: int) -> list[Extent]:
        """Record that the bytes from `start` to `end` have arrived, and return the ranges of them that are new."""
        extents = Extents.view_of(self.bounds)
        new = extents.missing(start, end)
        extents.add(start, end)
        return new


_DECODER = msgspec.msgpack.Decoder(Transaction)


def _decode(row: int, node: str, name: str, stage: int, state: bytes) -> Transaction:
    try:
        transaction = _DECODER.decode(state)
    except (msgspec.DecodeError, TypeError, ValueError, RecursionError) as error:
        raise Malformed(f"the record of a transaction is damaged: {error}") from None
    bounds = transaction.bounds
    lacks_pdus = transaction.stage == Stage.VERIFIED and not (transaction.metadata and transaction.eof)
    columns = transaction.row, transaction.node, transaction.id, transaction.stage
    has_wrong_columns = columns != (row, node, name, stage)
    if len(bounds) % 2 or bounds != sorted(set(bounds)) or lacks_pdus or has_wrong_columns:
        raise Malformed("the record of a transaction is damaged: its fields contradict each other")
    return transaction


class State:
    """Its methods raise `sqlite3.Error` or `Malformed` if the database cannot be used."""

    def __init__(self, path: Path) -> None:
        self._db = sqlite3.connect(path, check_same_thread=False)
        try:
            self._db.executescript(
                "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL"
            )
            version = self._db.execute("PRAGMA user_version").fetchone()[0]
            if not version:
                self._db.executescript(_SCHEMA)
            elif version != _FORMAT:
                raise Malformed(f"it has format {version}, and this version of spaceospf reads {_FORMAT}")
            self._last_row: int = self._db.execute("SELECT max(row) FROM transactions").fetchone()[0] or 0
        except BaseException:
            self._db.close()
            raise

    def close(self) -> None:
        """Close the database, and drop the changes that were not committed."""
        self._db.close()

    def new(self, node: str, name: str) -> Transaction:
        self._last_row += 1
        return Transaction(self._last_row, node, name)

    def find(self, node: str, name: str) -> Transaction | None:
        """Return the latest transaction that has this ID."""
        query = "SELECT * FROM transactions WHERE node = ? AND id = ? ORDER BY row DESC LIMIT 1"
        found = self._db.execute(query, (node, name)).fetchone()
        return _decode(*found) if found else None

    def at_stage(self, stage: Stage, limit: int = -1) -> Iterator[Transaction]:
        query = "SELECT * FROM transactions WHERE stage = ? ORDER BY row LIMIT ?"
        return (_decode(*row) for row in self._db.execute(query, (stage, limit)))

    def count_incomplete(self) -> int:
        query = "SELECT count(*) FROM transactions WHERE stage = ?"
        return int(self._db.execute(query, (Stage.INCOMPLETE,)).fetchone()[0])

    def oldest_of_busiest_node(self, limit: int) -> Iterator[Transaction]:
        """Yield the oldest incomplete transactions of the node that has the most of them."""
        query = """
            SELECT * FROM transactions INDEXED BY by_stage WHERE stage = :stage AND node = (
                SELECT node FROM transactions INDEXED BY by_stage WHERE stage = :stage
                GROUP BY node ORDER BY count(*) DESC LIMIT 1
            ) ORDER BY row LIMIT :limit
        """
        rows = self._db.execute(query, {"stage": Stage.INCOMPLETE, "limit": limit})
        return (_decode(*row) for row in rows)

    def put(self, transactions: Iterable[Transaction]) -> None:
        rows = [(t.row, t.node, t.id, int(t.stage), msgspec.msgpack.encode(t)) for t in transactions]
        self._db.executemany("INSERT OR REPLACE INTO transactions VALUES (?, ?, ?, ?, ?)", rows)

    def commit(self) -> None:
        """Make the changes durable. The latest finished transactions are kept, to recognize their duplicates."""
        query = "DELETE FROM transactions WHERE stage IN (?, ?) AND row <= ?"
        self._db.execute(query, (Stage.SAVED, Stage.FAILED, self._last_row - _MAX_FINISHED))
        self._db.commit()
