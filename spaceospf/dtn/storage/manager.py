"""The agent's side of the store: the quota, group commit and expiry."""

import math
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator
from heapq import heapify, heappop, heappush
from itertools import count

from spaceospf.dtn.context import Context
from spaceospf.dtn.storage.backend import Batch, Record, Store, Unreadable, Written
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.sweeps import NEXT_TURN_S, steps_for
from spaceospf.dtn.wire.blocks import ExtensionBlocks
from spaceospf.dtn.wire.bundle import Bundle
from spaceospf.model.errors import Malformed
from spaceospf.model.extents import Extent
from spaceospf.model.timers import Timer

MAX_BUNDLES = 1_000_000
HEADROOM_BYTES = 1 << 16
"""Over the quota, for signals."""

_MAX_UNDELIVERED = 8192
_MAX_EARLY = 65536
_EXPIRIES_A_TURN = 128
_CACHE_BYTES = 16 << 20
_DECODED_BYTES = 2048
"""What a decoded bundle takes beyond its own bytes."""

Contents = tuple[Bundle, ExtensionBlocks]


class StorageManager:
    """Whatever is asked while one batch is being written goes into the next.

    `used` counts the bytes of bundles that are stored or on their way there, and `admitted` all bundles
    that have been held. `on_expiry` must discard the bundle, at once or later.
    """

    def __init__(self, context: Context, store: Store, on_expiry: Callable[[BundleMetadata], None]) -> None:
        self._context, self._store, self._on_expiry = context, store, on_expiry
        self.used = self.count = self.unwritten_bytes = 0
        self.admitted = self._last_number = 0
        self._early: deque[tuple[BundleMetadata, bytes, Contents, Callable[[bool], None]]] | None = None
        self._next = Batch()
        self._after_puts: list[tuple[BundleMetadata, Callable[[bool], None]]] = []
        self._after_rest: list[Callable[[], None]] = []
        self._writing: (
            tuple[Batch, list[tuple[BundleMetadata, Callable[[bool], None]]], list[Callable[[], None]]] | None
        ) = None
        self._rest = Timer(context.timers, lambda: None)
        self._cache: OrderedDict[BundleMetadata, Contents] = OrderedDict()
        self._cached_bytes = 0
        self._unstored: dict[BundleMetadata, Contents] = {}
        self._at_hand: dict[str, tuple[BundleMetadata, Contents]] = {}
        self._expiries: list[tuple[float, int, BundleMetadata]] = []
        self._undelivered: set[str] = set()
        self._serial = count()
        self._expiry_timer = Timer(context.timers, self._expire)

    def restore(self, found: Callable[[BundleMetadata, list[Extent]], None]) -> None:
        """Give `found` what an earlier run left. A record that is damaged is reported, and left where it is.

        Until that is done the quota and the reservations are not known, so what is `put` meanwhile waits.
        """
        self._early = deque()
        self._context.sweeps.run(self._restoring(self._store.numbers(), found))

    def _restoring(
        self,
        numbers: Iterator[tuple[int, list[Extent]]],
        found: Callable[[BundleMetadata, list[Extent]], None],
    ) -> Iterator[None]:
        for number, forwarded in numbers:
            self._last_number = number
            if held := self._restored(number):
                found(held, forwarded)
                yield from steps_for(held.size)
            yield
        while self._early:
            held, data, contents, done = self._early.popleft()
            self.unwritten_bytes -= held.size
            self._put(held, data, contents, done)
            yield
        self._early = None

    def _restored(self, number: int) -> BundleMetadata | None:
        try:
            record = self._store.read(number)
            bundle = Bundle.decode(record.data)
            held = BundleMetadata.of(
                bundle, ExtensionBlocks.of(bundle), len(record.data), record.received, record.sender
            )
        except (Malformed, Unreadable) as error:
            self.report_damage(number, error)
            return None
        held.number = number
        self.used, self.count = self.used + held.size, self.count + 1
        self._watch(held)
        return held

    def has_room(self, size: int) -> bool:
        return self.used + size <= self._context.config.quota and self.count < MAX_BUNDLES

    def put(
        self, held: BundleMetadata, data: bytes, contents: Contents, done: Callable[[bool], None]
    ) -> None:
        """`done` hears whether the bundle is on disk. Room that is reserved is for its transfers alone."""
        if self._early is None:
            self._put(held, data, contents, done)
        elif self.unwritten_bytes + held.size > self._context.config.quota or len(self._early) >= _MAX_EARLY:
            done(False)
        else:
            self.unwritten_bytes += held.size
            self._early.append((held, data, contents, done))

    def _put(
        self, held: BundleMetadata, data: bytes, contents: Contents, done: Callable[[bool], None]
    ) -> None:
        ledger = self._context.ledger
        is_favoured = held.is_signal or held.whole_id in ledger.bookings
        if not self.has_room(held.size + (-HEADROOM_BYTES if is_favoured else int(ledger.kept))):
            done(False)
            return
        held.number = self._last_number = self._last_number + 1
        self.used, self.count = self.used + held.size, self.count + 1
        self.unwritten_bytes += held.size
        self._next.puts.append(Record(held.number, held.received, held.sender, data))
        self._after_puts.append((held, done))
        self._remember(held, contents)

    def keep_in_memory(self, held: BundleMetadata, contents: Contents, most: int) -> BundleMetadata | None:
        """For a bundle that must go even when the store is full, and whose loss does no harm.

        Returns the oldest such, for the caller to discard, if there are now more than `most`.
        """
        self._unstored[held] = contents
        self._watch(held)
        return next(iter(self._unstored)) if len(self._unstored) > most else None

    def read(self, held: BundleMetadata) -> Contents | None:
        """None if the disk fails us."""
        if contents := self._cache.get(held) or self._unstored.get(held):
            return contents
        for other, contents in self._at_hand.values():
            if other is held:
                return contents
        try:
            bundle = Bundle.decode(self._store.read(held.number).data)
        except (Malformed, Unreadable) as error:
            self.report_damage(held.number, error)
            return None
        self._remember(held, contents := (bundle, ExtensionBlocks.of(bundle)))
        return contents

    def keep_at_hand(self, neighbor: str, held: BundleMetadata, contents: Contents) -> None:
        """The one that is being cut for a neighbor. Once out of the cache, all of it would be read for each piece."""
        self._at_hand[neighbor] = (held, contents)

    def note_forwarded(self, held: BundleMetadata, extents: list[Extent]) -> None:
        if held.number:
            self._next.forwarded[held.number] = extents

    def discard(self, held: BundleMetadata, erase: bool = True) -> None:
        """Without `erase` the record stays on disk, for the next start to try."""
        held.is_gone = True
        self._unstored.pop(held, None)
        if self._at_hand:
            self._at_hand = {node: kept for node, kept in self._at_hand.items() if kept[0] is not held}
        if self._cache.pop(held, None):
            self._cached_bytes -= held.size + _DECODED_BYTES
        if held.number:
            self.used, self.count = self.used - held.size, self.count - 1
            if erase:
                self._next.deletes.append(held.number)
                self._next.freed += held.size
            self._next.forwarded.pop(held.number, None)

    def was_delivered(self, whole_id: str) -> bool:
        """Raises `Unreadable`.

        It is asked before a bundle is stored and again after, and for each fragment, so a no is remembered.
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
        """It reaches the disk with the deletions that were asked along with it."""
        self._next.delivered[whole_id] = until
        self._undelivered.discard(whole_id)
        self._after_rest.append(done)

    @property
    def has_batch(self) -> bool:
        """After a write that failed, what was left of it waits a while, or for company."""
        is_resting = self._rest.when < math.inf and not self._next.puts
        return bool(self._next) and not (self._writing or is_resting)

    def next_batch(self) -> Batch | None:
        if not self.has_batch:
            return None
        self._writing = (batch := self._next, self._after_puts, self._after_rest)
        self._next, self._after_puts, self._after_rest = Batch(), [], []
        batch.now = self._context.now
        return batch

    def batch_written(self, written: Written) -> None:
        assert self._writing
        (batch, after_puts, after_rest), self._writing = self._writing, None
        self.unwritten_bytes -= batch.size
        self._context.count("store_commits")
        if written.error:
            self._context.log.drop("store_write", f"a write to the store: {written.error}")
        if written.rest:
            for action in after_rest:
                action()
        else:
            self._next.deletes += batch.deletes
            self._next.freed += batch.freed
            self._next.forwarded = batch.forwarded | self._next.forwarded
            self._next.delivered |= batch.delivered
            self._after_rest += after_rest
            self._rest.start(self._context.now + self._context.retry_s)
        for held, done in after_puts:
            if written.puts:
                self._watch(held)
            else:
                self.discard(held, erase=False)
            done(written.puts)

    def report_damage(self, number: int, error: Exception) -> None:
        self._context.count("store_damaged_records")
        self._context.log.warning(f"record {number} of the store is damaged, and is left there: {error}")

    def _remember(self, held: BundleMetadata, contents: Contents) -> None:
        self._cache[held] = contents
        self._cached_bytes += held.size + _DECODED_BYTES
        while self._cached_bytes > _CACHE_BYTES and len(self._cache) > 1:
            self._cached_bytes -= self._cache.popitem(last=False)[0].size + _DECODED_BYTES

    def _watch(self, held: BundleMetadata) -> None:
        self.admitted += 1
        if len(self._expiries) > 2 * (self.count + len(self._unstored)) + 100:
            self._expiries = [entry for entry in self._expiries if not entry[2].is_gone]
            heapify(self._expiries)
        heappush(self._expiries, (held.expires, next(self._serial), held))
        self._expiry_timer.start_by(held.expires)

    def _expire(self) -> None:
        now = self._context.now
        for _ in range(_EXPIRIES_A_TURN):
            if not self._expiries or self._expiries[0][0] > now:
                break
            if not (held := heappop(self._expiries)[2]).is_gone:
                self._on_expiry(held)
        if self._expiries:
            self._expiry_timer.start_by(max(self._expiries[0][0], now + NEXT_TURN_S))
