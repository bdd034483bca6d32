"""The agent's side of the store: the quota, the cache, group commit and the order of expiration."""

import math
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator, Sequence
from heapq import heapify, heappop, heappush
from itertools import count
from typing import NamedTuple

from spaceospf.dtn.background import NEXT_TURN_S, BackgroundJobs, steps_for
from spaceospf.dtn.config import DtnConfig
from spaceospf.dtn.reservation_table import ReservationTable
from spaceospf.dtn.retry import RetryPolicy
from spaceospf.dtn.storage.backend import Batch, Record, Store, Unreadable, Written
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.storage.writer import PayloadWriter
from spaceospf.dtn.wire.blocks import ExtensionBlocks
from spaceospf.dtn.wire.bundle import Block, Bundle
from spaceospf.dtn.wire.stored import StoredBytes
from spaceospf.model.errors import Malformed
from spaceospf.model.events import EventLog
from spaceospf.model.extents import Extent
from spaceospf.model.timers import Timer, Timers

MAX_BUNDLES = 1_000_000
HEADROOM_BYTES = 1 << 16
"""How far signals and reserved transfers may exceed the quota."""

_MAX_UNDELIVERED = 8192
_MAX_DEFERRED_PUTS = 65536
_EXPIRIES_PER_TURN = 128
_CACHE_BYTES = 16 << 20
_DECODED_BYTES = 2048
"""The memory that a decoded bundle needs in addition to its own bytes."""
_SEPARATE_PAYLOAD_BYTES = 1 << 15
"""A payload of this size or more is stored apart from its bundle's other blocks."""
_READ_AT_ONCE_BYTES = 1 << 18

Contents = tuple[Bundle, ExtensionBlocks]


class _Payload(NamedTuple):
    """The source of a stored bundle's payload."""

    reader: Callable[[BundleMetadata, int, int], bytes]
    metadata: BundleMetadata

    def read(self, offset: int, size: int) -> bytes:
        return self.reader(self.metadata, offset, size)


class _Put(NamedTuple):
    metadata: BundleMetadata
    contents: Contents
    done: Callable[[bool], None]
    replaces: Sequence[BundleMetadata]
    memory_bytes: int


class StorageManager:
    """Collects changes into batches for the driver. Changes made while one batch is being written go into the next.

    `used` is the size of the bundles that are stored or waiting to be written, and `count` is their number.
    `spooled_bytes` counts the payloads that are still arriving.
    `admitted` counts all bundles held since the start. `expiry_timer` is started for the next bundle that expires,
    and its action must call `take_expired`.
    """

    def __init__(
        self,
        config: DtnConfig,
        timers: Timers,
        log: EventLog,
        retry: RetryPolicy,
        background: BackgroundJobs,
        reservation_table: ReservationTable,
        store: Store,
        expiry_timer: Timer,
    ) -> None:
        self._config, self._timers, self._log = config, timers, log
        self._retry, self._background, self._reservation_table = retry, background, reservation_table
        self._store, self._expiry_timer = store, expiry_timer
        self.used = self.count = self.unwritten_bytes = self.spooled_bytes = 0
        self.admitted = self._last_number = 0
        self._deferred_puts: deque[_Put] | None = None
        self._next = Batch()
        self._after_puts: list[_Put] = []
        self._after_rest: list[Callable[[], None]] = []
        self._writing: tuple[Batch, list[_Put], list[Callable[[], None]]] | None = None
        self._retry_timer = Timer(timers, lambda: None)
        self._cache: OrderedDict[BundleMetadata, Contents] = OrderedDict()
        self._cached_bytes = 0
        self._unstored: dict[BundleMetadata, Contents] = {}
        self._pinned: dict[str, tuple[BundleMetadata, Contents]] = {}
        self._expiries: list[tuple[float, int, BundleMetadata]] = []
        self._undelivered: set[str] = set()
        self._serial = count()

    def restore(self, found: Callable[[BundleMetadata, list[Extent]], None]) -> None:
        """Call `found` with each bundle that an earlier run stored. A damaged record is reported and left in place.

        The storage in use and the reservations are unknown until this has finished, so each `put` waits until then.
        """
        self._deferred_puts = deque()
        self._background.run(self._restoring(self._store.numbers(), found))

    def _restoring(
        self,
        numbers: Iterator[tuple[int, list[Extent]]],
        found: Callable[[BundleMetadata, list[Extent]], None],
    ) -> Iterator[None]:
        for number, forwarded in numbers:
            self._last_number = number
            if metadata := self._restore_record(number):
                found(metadata, forwarded)
                yield from steps_for(min(metadata.size, _READ_AT_ONCE_BYTES))
            yield
        while self._deferred_puts:
            put = self._deferred_puts.popleft()
            self.unwritten_bytes -= put.memory_bytes
            self._put(put)
            yield
        self._deferred_puts = None

    def _restore_record(self, number: int) -> BundleMetadata | None:
        try:
            record = self._store.read(number)
            bundle = record.decode()
            metadata = BundleMetadata.of(
                bundle, ExtensionBlocks.of(bundle), bundle.size, record.received, record.sender
            )
        except (Malformed, Unreadable) as error:
            self.report_damage(number, error)
            return None
        metadata.number, metadata.is_unverified = number, record.is_unverified
        self.used, self.count = self.used + metadata.size, self.count + 1
        self._track_expiry(metadata)
        return metadata

    def has_capacity(self, size: int) -> bool:
        return self.used + self.spooled_bytes + size <= self._config.quota and self.count < MAX_BUNDLES

    def open_payload(self, credit_bytes: int = 0) -> PayloadWriter:
        """Start to write a large payload. `credit_bytes` is the size of the bundles that it will replace."""
        return PayloadWriter(self, self._store.spool(), credit_bytes)

    def put(
        self,
        metadata: BundleMetadata,
        contents: Contents,
        done: Callable[[bool], None],
        replaces: Sequence[BundleMetadata] = (),
    ) -> None:
        """Add a bundle to the next batch. A payload that is not in memory must come from `open_payload`.

        `done` is called with True once it is on disk, or with False if it is refused. Reserved storage is available
        only to the transfers that it is reserved for. The bundles that it `replaces` are discarded once it is on
        disk, so after a crash both may be found.
        """
        size = _memory_bytes(metadata, contents)
        put = _Put(metadata, contents, done, replaces, size)
        if self._deferred_puts is None:
            self._put(put)
        elif (
            self.unwritten_bytes + size > self._config.quota or len(self._deferred_puts) >= _MAX_DEFERRED_PUTS
        ):
            done(False)
        else:
            self.unwritten_bytes += size
            self._deferred_puts.append(put)

    def _put(self, put: _Put) -> None:
        (metadata, contents, done, replaces, memory_bytes), table = put, self._reservation_table
        may_use_headroom = metadata.is_signal or metadata.whole_id in table.by_transfer
        growth = metadata.size - sum([other.size for other in replaces if not other.is_removed])
        margin_bytes = -HEADROOM_BYTES if may_use_headroom else int(table.reserved_bytes)
        if not self.has_capacity(growth + margin_bytes):
            done(False)
            return
        metadata.number = self._last_number = self._last_number + 1
        self.used, self.count = self.used + metadata.size, self.count + 1
        self.unwritten_bytes += memory_bytes
        self._next.puts.append(self._record(metadata, contents[0]))
        self._after_puts.append(put)
        if isinstance(contents[0].payload, Block):
            self._add_to_cache(metadata, contents)

    def _record(self, metadata: BundleMetadata, bundle: Bundle) -> Record:
        # The ID of an anonymous bundle depends on a payload that is in memory, so that is restored in one piece.
        is_whole = isinstance(bundle.payload, Block) and (
            metadata.length < _SEPARATE_PAYLOAD_BYTES or not bundle.primary.source.node
        )
        if is_whole:
            data, payload = bundle.encode(), None
        else:
            digest = b"" if isinstance(bundle.payload, Block) else bundle.payload.digest
            data, payload = bundle.with_payload(digest).encode(), bundle.payload.data
        return Record(
            metadata.number, metadata.received, metadata.sender, data, payload, metadata.is_unverified
        )

    def keep_in_memory(
        self, metadata: BundleMetadata, contents: Contents, limit: int
    ) -> BundleMetadata | None:
        """Hold a bundle without storing it.

        This is for a bundle that must be sent even if the store is full, and whose loss does no harm. If more than
        `limit` are now held like this, return the oldest, which the caller must discard.
        """
        self._unstored[metadata] = contents
        self._track_expiry(metadata)
        return next(iter(self._unstored)) if len(self._unstored) > limit else None

    def read(self, metadata: BundleMetadata) -> Contents | None:
        """Return the decoded bundle, or None if it cannot be read from the disk. A large payload is left there."""
        try:
            return self._read(metadata)
        except Unreadable as error:
            self.report_damage(metadata.number, error)
            return None

    def payload(self, metadata: BundleMetadata) -> StoredBytes:
        """Return the payload of a bundle. Nothing is read until it is used, and it uses no memory meanwhile."""
        return StoredBytes.of(_Payload(self.read_payload, metadata), metadata.length)

    def read_payload(self, metadata: BundleMetadata, offset: int, size: int) -> bytes:
        """Read a part of a bundle's payload now. Raises `Unreadable`."""
        # A separate payload that is read in one piece is not cached, and its bundle need not be decoded.
        is_at_once = size == metadata.length >= _SEPARATE_PAYLOAD_BYTES
        if is_at_once and metadata.number and not (metadata.is_removed or metadata in self._cache):
            payload = self._store.read(metadata.number).payload
            if payload is not None and len(payload) == size:
                return bytes(payload)
        return self._read(metadata)[0].payload.data[offset : offset + size]

    def _read(self, metadata: BundleMetadata) -> Contents:
        if contents := self._cache.get(metadata) or self._unstored.get(metadata):
            return contents
        for other, contents in self._pinned.values():
            if other is metadata:
                return contents
        if metadata.is_removed:
            raise Unreadable("it has been deleted")
        try:
            bundle = self._store.read(metadata.number).decode()
            if len(data := bundle.payload.data) != metadata.length:
                raise Malformed("the length of its payload has changed")
            if isinstance(data, StoredBytes) and len(data) <= _READ_AT_ONCE_BYTES:
                bundle = bundle.with_payload(bytes(data))
            self._add_to_cache(metadata, contents := (bundle, ExtensionBlocks.of(bundle)))
        except Malformed as error:
            raise Unreadable(error) from None
        return contents

    def pin(self, neighbor: str, metadata: BundleMetadata, contents: Contents) -> None:
        """Keep in memory the bundle that is being fragmented for a neighbor.

        Otherwise, once it has left the cache, the whole bundle would be read again for each fragment.
        """
        self._pinned[neighbor] = (metadata, contents)

    def note_forwarded(self, metadata: BundleMetadata, extents: list[Extent]) -> None:
        """Record which parts of the payload have been forwarded, so that a restart does not send them again."""
        if metadata.number:
            self._next.forwarded[metadata.number] = extents

    def discard(self, metadata: BundleMetadata, erase: bool = True) -> None:
        """Forget a bundle. If `erase` is False, its record stays on disk and is tried again at the next start."""
        metadata.is_removed = True
        self._unstored.pop(metadata, None)
        if self._pinned:
            self._pinned = {node: kept for node, kept in self._pinned.items() if kept[0] is not metadata}
        if contents := self._cache.pop(metadata, None):
            self._cached_bytes -= _memory_bytes(metadata, contents) + _DECODED_BYTES
        if metadata.number:
            self.used, self.count = self.used - metadata.size, self.count - 1
            if erase:
                self._next.deletes.append(metadata.number)
                self._next.freed += metadata.size
            self._next.forwarded.pop(metadata.number, None)

    def was_delivered(self, whole_id: str) -> bool:
        """Whether an application has confirmed this bundle. Raises `Unreadable`.

        This is checked before and after a bundle is stored, and for each fragment, so negative answers are cached.
        """
        if whole_id in self._undelivered:
            return False
        is_pending = whole_id in self._next.delivered or (
            self._writing and whole_id in self._writing[0].delivered
        )
        if is_pending or self._store.was_delivered(whole_id):
            return True
        if len(self._undelivered) >= _MAX_UNDELIVERED:
            self._undelivered.clear()
        self._undelivered.add(whole_id)
        return False

    def note_delivered(self, whole_id: str, until: float, done: Callable[[], None]) -> None:
        """Record a delivery until the time `until`. It is written in one batch with the deletion of the bundle."""
        self._next.delivered[whole_id] = until
        self._undelivered.discard(whole_id)
        self._after_rest.append(done)

    def when_written(self, done: Callable[[], None]) -> None:
        """Call `done` once the changes that are waiting for the next batch, if any, are on disk."""
        if self._next:
            self._after_rest.append(done)
        else:
            done()

    @property
    def has_batch(self) -> bool:
        """Whether there is a batch to write.

        The changes that a failed write left behind wait for the retry interval, or until a new bundle is added.
        """
        is_backing_off = self._retry_timer.when < math.inf and not self._next.puts
        return bool(self._next) and not (self._writing or is_backing_off)

    def next_batch(self) -> Batch | None:
        if not self.has_batch:
            return None
        self._writing = (batch := self._next, self._after_puts, self._after_rest)
        self._next, self._after_puts, self._after_rest = Batch(), [], []
        batch.now = self._timers.now
        return batch

    def batch_written(self, written: Written) -> Iterator[tuple[BundleMetadata, Callable[[bool], None]]]:
        """Process the result of a write. Yield each new bundle with its `done`, which the caller must call."""
        assert self._writing
        (batch, after_puts, after_rest), self._writing = self._writing, None
        self.unwritten_bytes -= sum([put.memory_bytes for put in after_puts])
        self._log.count("store_commits")
        if written.error:
            self._log.drop("store_write", f"a write to the store: {written.error}")
        if written.rest:
            for action in after_rest:
                action()
        else:
            self._next.deletes += batch.deletes
            self._next.freed += batch.freed
            self._next.forwarded = batch.forwarded | self._next.forwarded
            self._next.delivered |= batch.delivered
            self._after_rest += after_rest
            self._retry_timer.start(self._timers.now + self._retry.interval_s)
        for metadata, _, done, replaces, _ in after_puts:
            if written.puts:
                self._track_expiry(metadata)
                for other in replaces:
                    if not other.is_removed:
                        self.discard(other)
            else:
                self.discard(metadata, erase=False)
            yield metadata, done

    def take_expired(self) -> Iterator[BundleMetadata]:
        """Yield a limited number of expired bundles. The caller must discard each of them, at once or later."""
        now = self._timers.now
        for _ in range(_EXPIRIES_PER_TURN):
            if not self._expiries or self._expiries[0][0] > now:
                break
            if not (metadata := heappop(self._expiries)[2]).is_removed:
                yield metadata
        if self._expiries:
            self._expiry_timer.start_by(max(self._expiries[0][0], now + NEXT_TURN_S))

    def report_damage(self, number: int, error: Exception) -> None:
        self._log.count("store_damaged_records")
        self._log.warning(f"record {number} of the store is damaged, and is left in place: {error}")

    def _add_to_cache(self, metadata: BundleMetadata, contents: Contents) -> None:
        self._cache[metadata] = contents
        self._cached_bytes += _memory_bytes(metadata, contents) + _DECODED_BYTES
        while self._cached_bytes > _CACHE_BYTES and len(self._cache) > 1:
            self._cached_bytes -= _memory_bytes(*self._cache.popitem(last=False)) + _DECODED_BYTES

    def _track_expiry(self, metadata: BundleMetadata) -> None:
        self.admitted += 1
        if len(self._expiries) > 2 * (self.count + len(self._unstored)) + 100:
            self._expiries = [entry for entry in self._expiries if not entry[2].is_removed]
            heapify(self._expiries)
        heappush(self._expiries, (metadata.expires, next(self._serial), metadata))
        self._expiry_timer.start_by(metadata.expires)


def _memory_bytes(metadata: BundleMetadata, contents: Contents) -> int:
    return metadata.size if isinstance(contents[0].payload, Block) else metadata.size - metadata.length
