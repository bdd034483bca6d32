"""Puts files together from PDUs that arrive in any order, any number of times, and across restarts.

`add` writes to the partial files. `commit` syncs them, and then records what has arrived, so the record never
claims more than the disk has. Adding a bundle again changes nothing, so a crash before its confirmation is harmless.
The path of a file is recorded before the file is moved there, so a restart can tell whether the move happened.
"""

import errno
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import Self

from spacepackets.cfdp import ChecksumType

from spaceospf.files.checksum import CHECKSUMS
from spaceospf.files.folder import Folder
from spaceospf.files.names import STATE_FOLDER, safe_parts
from spaceospf.files.pdu import Eof, FileData, Metadata, Pdu, decode, split
from spaceospf.files.state import Stage, State, Transaction
from spaceospf.model.errors import Malformed, Unavailable
from spaceospf.model.size import format_size

MAX_INCOMPLETE = 100_000
MAX_EXTENTS = 100_000

_MAX_LOADED, _MAX_LOADED_BOUNDS = 4000, 1_000_000
_MAX_WARNINGS_PER_BUNDLE = 10
_MAX_FILE_BYTES = (1 << 63) - 1
_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.EROFS, errno.EMFILE, errno.ENFILE, errno.ENOMEM)
_FIRST_UNIQUE_NUMBER = 1 << 32
"""Smaller sequence numbers come from counters, which wrap around. ION's also starts again whenever ION does."""


class Inbox:
    """Receives at most `wanted` files into a folder. Use it with `with`, from one thread at a time.

    `on_saved` is called for each file that is on disk under its name. `max_file_bytes` is by default the size of
    the file system. If the disk fails, a method raises `Unavailable`, and the inbox must be closed.
    """

    def __init__(
        self,
        path: Path,
        on_saved: Callable[[Transaction], None],
        warn: Callable[[str], None],
        wanted: int | None = None,
        max_file_bytes: int | None = None,
    ) -> None:
        self._path, self._on_saved, self._warn, self._wanted = path, on_saved, warn, wanted
        self.saved = self.failed = self.received_bytes = self.expected_bytes = 0
        self._latest: dict[tuple[str, str], Transaction] = {}
        self._changed: dict[int, Transaction] = {}
        self._loaded_bounds = 0
        self._discarded_rows: list[int] = []
        with ExitStack() as stack, self._disk_errors():
            self._folder = Folder(path)
            stack.callback(self._folder.close)
            self._state = State(path / STATE_FOLDER / "state.sqlite")
            stack.callback(self._state.close)
            limit = self._folder.capacity_bytes or _MAX_FILE_BYTES
            self._max_file_bytes = limit if max_file_bytes is None else max_file_bytes
            rows = set()
            for transaction in self.unfinished():
                rows.add(transaction.row)
                self.received_bytes += transaction.received_bytes
                self.expected_bytes += transaction.metadata.size if transaction.metadata else 0
            self._folder.delete_partials_except(rows)
            self._resources = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    @property
    def has_enough(self) -> bool:
        return self.saved == self._wanted

    def unfinished(self) -> Iterator[Transaction]:
        """Yield the incomplete transactions, and then the complete ones that are beyond the wanted number."""
        with self._disk_errors():
            yield from chain(self._state.at_stage(Stage.INCOMPLETE), self._state.at_stage(Stage.VERIFIED))

    def discard_incomplete(self) -> None:
        with self._disk_errors():
            while transactions := list(self._state.at_stage(Stage.INCOMPLETE, 100)):
                for transaction in transactions:
                    self._discard(transaction)
                    # Deleting first frees the space that the record needs on a full disk.
                    self._folder.delete_partial(transaction.row)
                    self._warn(f"{transaction}: discarded")
                self._state.put(transactions)
            self.commit()

    def add(self, node: str, created: float | None, payload: bytes) -> None:
        """Take in the PDUs of a bundle from `node`. They are durable after the next `commit`."""
        problems: list[str] = []
        with self._disk_errors():
            try:
                for data in split(payload):
                    if problem := self._add_pdu(node, created, data):
                        problems.append(problem)
                    if len(self._latest) >= _MAX_LOADED or self._loaded_bounds >= _MAX_LOADED_BOUNDS:
                        self.commit()
            except Malformed as error:
                problems.append(str(error))
        for problem in problems[:_MAX_WARNINGS_PER_BUNDLE]:
            self._warn(f"ignored a PDU from {node}: {problem}")
        if len(problems) > _MAX_WARNINGS_PER_BUNDLE:
            self._warn(f"ignored {len(problems) - _MAX_WARNINGS_PER_BUNDLE:,} more PDUs in the same bundle")

    def commit(self) -> None:
        """Make everything that was added durable, and save the files that are complete."""
        with self._disk_errors():
            for transaction in self._changed.values():
                if transaction.stage == Stage.INCOMPLETE and transaction.is_complete:
                    self._verify(transaction)
            self._folder.sync()
            self._state.put(self._changed.values())
            self._latest.clear()
            self._changed.clear()
            self._loaded_bounds = 0
            while (excess := self._state.count_incomplete() - MAX_INCOMPLETE) > 0:
                abandoned = []
                for transaction in self._state.oldest_of_busiest_node(excess):
                    self._fail(transaction, f"more than {MAX_INCOMPLETE:,} transfers are incomplete")
                    abandoned.append(transaction)
                self._state.put(abandoned)
            while self._save_verified():
                pass
            self._state.commit()
            while self._discarded_rows:
                self._folder.delete_partial(self._discarded_rows.pop())

    @contextmanager
    def _disk_errors(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:  # This comes from a callback that prints, and not from the disk.
            raise
        except (OSError, sqlite3.OperationalError) as error:
            reason = getattr(error, "strerror", None) or error
            raise Unavailable(
                f"cannot write in {self._path}: {reason}; the bundles stay in the store"
            ) from None
        except (sqlite3.Error, Malformed) as error:
            hint = "move that folder away, and have the incomplete files sent again"
            raise Unavailable(f"{self._path / STATE_FOLDER}: cannot be read: {error}; {hint}") from None

    def _add_pdu(self, node: str, created: float | None, data: memoryview) -> str | None:
        """Apply one PDU to its transaction. If the PDU is bad, return the reason."""
        try:
            pdu = decode(data)
        except Malformed as error:
            return str(error)
        with self._disk_errors():  # A damaged record is not the fault of the PDU.
            transaction = self._transaction_of(node, created, pdu)
        if transaction is None:
            return None
        self._changed[transaction.row] = transaction
        transaction.last_created = max(transaction.last_created, created or 0.0)
        match pdu.body:
            case FileData() as body:
                return self._add_file_data(transaction, body)
            case Metadata() as body if transaction.metadata is None:
                transaction.metadata = body
                self.expected_bytes += body.size
            case Eof() as body if transaction.eof is None:
                transaction.eof = body
            case body if body not in (transaction.metadata, transaction.eof):
                return f"it contradicts an earlier one of {transaction}"
        if transaction.eof and transaction.eof.condition:
            self._fail(
                transaction, f"its sender canceled it, with condition code {transaction.eof.condition}"
            )
        elif (transaction.size or 0) > self._max_file_bytes:
            sizes = format_size(transaction.size or 0), format_size(self._max_file_bytes)
            self._fail(transaction, "it has {}, and the limit is {}".format(*sizes))
        return None

    def _transaction_of(self, node: str, created: float | None, pdu: Pdu) -> Transaction | None:
        """Return the transaction to which a PDU adds, or None if that has finished.

        Class 1 sends no PDU twice. So a number is being used again if it comes in a bundle that was created after
        all the bundles of a complete transaction, or after those of an incomplete one that has another name.
        """
        key = node, f"{pdu.entity}-{pdu.number}"
        known = self._latest.get(key)
        if known is None:
            known = self._latest[key] = self._state.find(*key) or self._state.new(*key)
            self._loaded_bounds += len(known.bounds)
        if created is not None and created <= known.earlier_until and known.earlier:
            return None
        if pdu.number < _FIRST_UNIQUE_NUMBER and (created is None or created > known.last_created):
            if known.stage == Stage.INCOMPLETE and known.is_complete:
                self._verify(known)
            is_other_file = isinstance(pdu.body, Metadata) and known.metadata not in (None, pdu.body)
            if is_other_file and known.stage == Stage.INCOMPLETE:
                self._fail(known, "its sender has used its number for another file")
                self._changed[known.row] = known
            is_retry = known.stage == Stage.FAILED and isinstance(pdu.body, Metadata)
            if is_retry or known.stage in (Stage.VERIFIED, Stage.SAVED):
                later = self._latest[key] = self._state.new(*key)
                later.earlier_until = known.last_created
                later.earlier = (None, None) if is_retry else (known.metadata, known.eof)
                return later
        return known if known.stage == Stage.INCOMPLETE else None

    def _add_file_data(self, transaction: Transaction, pdu: FileData) -> str | None:
        end = pdu.offset + len(pdu.data)
        if end > (limit := transaction.eof.size if transaction.eof else self._max_file_bytes):
            return f"it ends at byte {end:,} of {transaction}, which cannot have more than {limit:,}"
        try:
            for start, stop in transaction.add_extent(pdu.offset, end) if pdu.data else ():
                self._folder.write(transaction.row, start, pdu.data[start - pdu.offset : stop - pdu.offset])
                self.received_bytes += stop - start
        except OSError as error:
            if error.errno != errno.EFBIG:
                raise
            self._fail(transaction, "it is larger than this file system allows")
        if len(transaction.bounds) > 2 * MAX_EXTENTS:
            self._fail(transaction, f"it has more than {MAX_EXTENTS:,} gaps")
        return None

    def _verify(self, transaction: Transaction) -> None:
        """Check a complete file as it is on disk, and create the folders that its transaction asks for."""
        metadata, eof = transaction.metadata, transaction.eof
        assert metadata and eof
        if transaction.earlier == (metadata, eof):
            self._warn(f"{transaction}: ignored, because it repeats an earlier transaction")
            self._discard(transaction, Stage.SAVED)
            return
        has_file = bool(metadata.name or eof.size)
        if has_file and (problem := self._check_data(transaction.row, metadata.checksum_type, eof)):
            self._fail(transaction, problem)
            return
        if metadata.other_requests:
            self._warn(f"{transaction}: ignored its filestore requests, except to create directories")
        for name in metadata.folders:
            try:
                if (path := self._folder.make_folder(safe_parts(name))) != name:
                    self._warn(f'the folder "{name}" from {transaction.node} was created as "{path}"')
            except OSError as error:
                if error.errno in _DISK_ERRORS:
                    raise
                self._warn(f'cannot create the folder "{name}" from {transaction.node}: {error.strerror}')
        if has_file:
            transaction.stage = Stage.VERIFIED
        else:
            self._discard(transaction, Stage.SAVED)

    def _check_data(self, row: int, checksum_type: int, eof: Eof) -> str | None:
        add_to_checksum = CHECKSUMS.get(checksum_type)
        if add_to_checksum is None and checksum_type != ChecksumType.NULL_CHECKSUM:
            return f"its checksum has type {checksum_type}, which is not supported"
        checksum = size = 0
        for block in self._folder.read_back(row, eof.size):
            size += len(block)
            checksum = add_to_checksum(block, checksum) if add_to_checksum else 0
        if size != eof.size:
            return "its partial file has been cut short or deleted"
        if add_to_checksum and checksum != eof.checksum:
            return f"its checksum is {checksum:08x}, and its sender's is {eof.checksum:08x}"
        return None

    def _save_verified(self) -> bool:
        """Move some verified files to their names. Return False if there were none to move."""
        limit = _MAX_LOADED if self._wanted is None else min(_MAX_LOADED, self._wanted - self.saved)
        transactions = list(self._state.at_stage(Stage.VERIFIED, limit))
        if not transactions:
            return False
        # A file that has a path and no partial file was moved just before a crash.
        moved = {each.row for each in transactions if each.path and not self._folder.has_partial(each.row)}
        self._discarded_rows += moved
        waiting = [each for each in transactions if each.row not in moved]
        reserved: set[str] = set()
        for transaction in waiting:
            name = "" if transaction.is_name_refused else transaction.name
            try:
                parts = safe_parts(name or f"cfdp-{transaction.id}")
                transaction.path = self._folder.free_path(parts, reserved)
                reserved.add(transaction.path)
            except OSError as error:
                self._give_up_path(transaction, error)
        self._state.put(waiting)
        self._state.commit()
        for transaction in waiting:
            try:
                if transaction.path:
                    self._folder.move(transaction.row, transaction.path)
                    moved.add(transaction.row)
            except OSError as error:
                self._give_up_path(transaction, error)
        self._folder.sync()
        for transaction in transactions:
            if transaction.row in moved:
                transaction.stage = Stage.SAVED
                self.saved += 1
                if transaction.path != transaction.name:
                    self._warn(f'{transaction}: saved as "{transaction.path}"')
                self._on_saved(transaction)
        self._state.put(transactions)
        return True

    def _give_up_path(self, transaction: Transaction, error: OSError) -> None:
        """Let the next round choose another path, unless the error is one that no other path would avoid."""
        transaction.path = ""
        if not self._folder.has_partial(transaction.row):
            self._fail(transaction, "its partial file has been deleted")
        elif error.errno != errno.EEXIST:
            if error.errno in _DISK_ERRORS or transaction.is_name_refused:
                raise error
            self._warn(f"{transaction}: cannot have its name: {error.strerror}")
            transaction.is_name_refused = True

    def _fail(self, transaction: Transaction, reason: str) -> None:
        self._warn(f"{transaction}: discarded, because {reason}")
        self.failed += 1
        self._discard(transaction)

    def _discard(self, transaction: Transaction, stage: Stage = Stage.FAILED) -> None:
        self.received_bytes -= transaction.received_bytes
        self.expected_bytes -= transaction.metadata.size if transaction.metadata else 0
        transaction.stage, transaction.bounds = stage, []
        self._discarded_rows.append(transaction.row)
