"""The stage in front of dispatch, for fragments and large bundles that need BPSec processing.

RFC 9172 5.2 applies security to whole bundles only. Their parts are stored and acknowledged like any bundle, and wait
here until they are complete. A job then streams the payload through the MAC or the cipher, and stores the result in
their place. If a crash leaves both, the parts are processed again and the second result is a duplicate.

Parts that fail are kept, because the true ones among them exist nowhere else. They are tried again when a part or a
key arrives. They may fill only a share of the quota, and may keep other bundles out only for `dtn.security_hold`.
"""

import math
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

from spaceospf.dtn.bpa.dispatch import Dispatcher
from spaceospf.dtn.bpa.reassembly import as_whole
from spaceospf.dtn.config import DtnConfig
from spaceospf.dtn.origination import Originator
from spaceospf.dtn.reservation.manager import ReservationManager
from spaceospf.dtn.retry import RetryPolicy
from spaceospf.dtn.security.assembly import PARTS_PER_STEP, Assembly, Piece, extent, identity, orders, select
from spaceospf.dtn.security.contexts import SecurityError
from spaceospf.dtn.security.operations import SECURITY_TYPES, original_primaries
from spaceospf.dtn.security.policy import AT_ONCE_BYTES, SecurityPolicy, Treatment
from spaceospf.dtn.security.worker import NoSpace, Outputs, SecurityWorker
from spaceospf.dtn.storage.manager import MAX_BUNDLES, StorageManager
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.wire import blocks
from spaceospf.dtn.wire.admin import Reason
from spaceospf.dtn.wire.blocks import ExtensionBlocks
from spaceospf.dtn.wire.bundle import Bundle
from spaceospf.dtn.wire.stored import Part, StoredBytes, Unreadable
from spaceospf.model.errors import Malformed
from spaceospf.model.events import EventLog
from spaceospf.model.extents import Extent
from spaceospf.model.multimap import MultiMap
from spaceospf.model.steps import Steps
from spaceospf.model.timers import Timer, Timers

QUOTA_SHARE = 0.9
_MIN_SELECTIONS, _MAX_SELECTIONS, _SELECTION_BYTES = 4, 64, 1 << 30
_MAX_TRIED, _MAX_COMPARED = 4096, 4


class SecurityStage:
    """`held_bytes` counts the parts that are here, or are being written.

    The assemblies are kept in the order in which they last made progress.
    """

    def __init__(
        self,
        config: DtnConfig,
        timers: Timers,
        log: EventLog,
        retry: RetryPolicy,
        policy: SecurityPolicy,
        worker: SecurityWorker,
        storage: StorageManager,
        originator: Originator,
        reservations: ReservationManager,
        dispatcher: Dispatcher,
    ) -> None:
        self._config, self._timers, self._log, self._retry = config, timers, log, retry
        self._policy, self._worker, self._storage = policy, worker, storage
        self._originator, self._reservations, self._dispatcher = originator, reservations, dispatcher
        self.limit_bytes, self.held_bytes = int(config.quota * QUOTA_SHARE), 0
        self._assemblies: OrderedDict[object, Assembly] = OrderedDict()
        self._by_whole_id = MultiMap[str, Assembly]()
        self._failed: dict[Assembly, None] = {}

    def __iter__(self) -> Iterator[Assembly]:
        return iter(self._assemblies.values())

    # Admission.

    def is_duplicate(self, part: BundleMetadata, bundle: Bundle) -> bool:
        """Whether the whole bundle has passed already, or an identical part is here. Raises `Unreadable`."""
        if self._dispatcher.is_duplicate(as_whole(part)):
            return True
        if part.length > AT_ONCE_BYTES or not (assembly := self._assemblies.get(identity(part))):
            return False
        others = (
            self._storage.read(other) for other in assembly.by_extent.get(extent(part), [])[-_MAX_COMPARED:]
        )
        return any(other and _content(other[0]) == _content(bundle) for other in others)

    def admits(self, part: BundleMetadata, may_postpone: bool) -> bool:
        """Whether a part, verified or not, leaves room for it and for the other bundles to become complete."""
        budget, limit = self._dispatcher.reassembly_budget, self.limit_bytes if part.is_unverified else None
        while (limit and self.held_bytes + self._charge(part) > limit) or (
            may_postpone and not budget.admits(part, limit)
        ):
            if not self.evict(is_for_verified=False):
                return False
        return True

    def hold(self, part: BundleMetadata) -> None:
        self.held_bytes += self._charge(part)
        self._dispatcher.reassembly_budget.hold(part)

    def release(self, part: BundleMetadata) -> None:
        self.held_bytes -= self._charge(part)
        self._dispatcher.reassembly_budget.release(part)

    @property
    def has_failures(self) -> bool:
        return bool(self._failed)

    def make_room(self, size: int, is_for_verified: bool) -> None:
        """Delete parts that would keep out a bundle of `size` bytes even if everything else left the store."""
        quota = self._config.quota
        while size <= quota < self.held_bytes + size and self.evict(is_for_verified):
            pass

    def evict(self, is_for_verified: bool) -> bool:
        """Delete the parts of one bundle, if any may be evicted, and return whether that was done.

        Parts that have failed are evicted at once for a bundle that is known to be good, but not for unverified
        ones. With a wrong key, each of those would be acknowledged, and then lost in its turn.
        """
        now = self._timers.now
        for assembly in reversed(self._assemblies.values()):
            if assembly.blocking_since <= now:
                break
            assembly.blocking_since = now
        oldest = next((assembly for assembly in self if not assembly.is_queued), None)
        if not oldest or now - oldest.blocking_since < self._config.security_hold:
            failed = (each for each in self._failed if not each.is_queued)
            oldest = next(failed, None) if is_for_verified else None
        if oldest:
            self._delete(oldest, Reason.DEPLETED_STORAGE)
        return oldest is not None

    def _charge(self, part: BundleMetadata) -> int:
        """Tiny parts count for more, so that they cannot use up the number of bundles that the store can hold."""
        return max(part.size, min(self._config.quota // MAX_BUNDLES, 1000))

    # Stored parts.

    def dispatch(self, part: BundleMetadata, forwarded: list[Extent], is_restored: bool = False) -> None:
        """Keep a stored bundle here if it needs processing, and otherwise pass it to the dispatcher."""
        if part.is_unverified or (is_restored and part.has_bcb):
            part.is_unverified = self._is_held_back(part)
        if not part.is_unverified:
            self._dispatcher.dispatch(part, forwarded, is_restored)
            return
        with suppress(Unreadable):  # The dispatcher checks the result again.
            if self._dispatcher.is_duplicate(as_whole(part)):
                self._log.count("bundles_duplicate")
                self._storage.discard(part)
                return
        key = identity(part)
        if (assembly := self._assemblies.get(key)) is None:
            assembly = self._assemblies[key] = Assembly(key)
            self._by_whole_id.add(part.whole_id, assembly)
        self.hold(part)
        if assembly.add(part):
            assembly.blocking_since = math.inf
            self._assemblies.move_to_end(key)
        self._submit(assembly)

    def _is_held_back(self, part: BundleMetadata) -> bool:
        """The rules may have changed since a part was stored, and an earlier release stored ciphertext as data."""
        if part.is_unverified and self._policy.applies_to(part.primary):
            return True
        contents = self._storage.read(part) if part.has_bcb and self._dispatcher.is_local(part) else None
        return contents is not None and self._policy.for_received(contents[0]) is not None

    def rules_changed(self) -> None:
        """Try every bundle again with the new keys, and let go of those that no rule matches any more."""
        for assembly in list(self):
            assembly.tried.clear()
            assembly.version += 1
            if not self._policy.applies_to(assembly.first.primary):
                for part in [part for part in assembly.parts if not self._is_held_back(part)]:
                    self._remove(assembly, part)
                    part.is_unverified = False
                    self._dispatcher.dispatch(part, [])
            self._submit(assembly)

    def expire(self, part: BundleMetadata) -> None:
        """Delete one part. Its age may be forged, so it says nothing about the others."""
        assembly = self._assemblies[identity(part)]
        self._remove(assembly, part)
        self._storage.discard(part)
        self._originator.report_deletion(part, Reason.LIFETIME_EXPIRED)

    def cancel(self, whole_id: str) -> bool:
        found = self._by_whole_id.get(whole_id)
        for assembly in found:
            self._delete(assembly, Reason.TRANSMISSION_CANCELED)
        return bool(found)

    def _delete(self, assembly: Assembly, reason: Reason) -> None:
        first = assembly.first
        self._discard(assembly)
        self._originator.report_deletion(as_whole(first), reason)

    def _discard(self, assembly: Assembly) -> None:
        for part in list(assembly.parts):
            self._remove(assembly, part)
            if not part.is_removed:
                self._storage.discard(part)

    def _remove(self, assembly: Assembly, part: BundleMetadata) -> None:
        assembly.remove(part)
        self.release(part)
        if not assembly.parts:
            del self._assemblies[assembly.key]
            self._by_whole_id.remove(part.whole_id, assembly)
            self._failed.pop(assembly, None)

    # Processing.

    def _submit(self, assembly: Assembly) -> None:
        if assembly.is_queued:
            assembly.has_changed = True
        elif assembly.is_complete:
            assembly.is_queued = True
            self._worker.submit(assembly.first.total, partial(self._job, assembly))

    def _job(self, assembly: Assembly, outputs: Outputs) -> Iterator[None]:
        version, assembly.has_changed, assembly.obstacle = assembly.version, False, ""
        try:
            for _ in self._processing(assembly, outputs) if assembly.is_complete else ():
                yield
                if assembly.version != version:
                    assembly.has_changed = True
                    break
        except (NoSpace, Unreadable) as error:
            self._postpone(assembly, str(error))
        if not outputs.is_being_stored:
            self._end_job(assembly, outputs)

    def _end_job(self, assembly: Assembly, outputs: Outputs) -> None:
        outputs.close()
        assembly.is_queued = False
        if assembly.has_changed:
            self._submit(assembly)

    def _postpone(self, assembly: Assembly, why: str) -> None:
        self._log.count_and_warn(
            "security_postponed", f"bundle {assembly.key[0]} cannot pass security processing yet: {why}"
        )
        assembly.obstacle, assembly.retries = why, assembly.retries + 1
        again = self._timers.now + self._retry.backoff_s(assembly.retries)
        Timer(self._timers, partial(self._submit, assembly)).start(again)

    def _processing(self, assembly: Assembly, outputs: Outputs) -> Steps[None]:
        """Try a limited number of new selections of the parts, and store the result of the first that passes."""
        budget = min(max(_SELECTION_BYTES // (outputs.size + 1), _MIN_SELECTIONS), _MAX_SELECTIONS)
        failure = None
        if len(assembly.tried) > _MAX_TRIED:
            assembly.tried.clear()
        for order in orders(list(assembly.parts)):
            pieces = yield from select(order)
            yield
            selection = hash(tuple([(start, part.number) for start, _, part in pieces]))
            if selection in assembly.tried:
                continue
            try:
                result, treatment = yield from self._secure(pieces, outputs)
                self._store(assembly, pieces, result, treatment, outputs)
                return
            except SecurityError as error:
                failure = failure or error.with_traceback(None)
            except Malformed as error:
                failure = failure or SecurityError(Reason.BLOCK_UNINTELLIGIBLE, str(error))
            assembly.tried.add(selection)
            outputs.close()
            budget -= 1
            if not budget:
                break
        if failure:
            self._fail(assembly, failure)

    def _fail(self, assembly: Assembly, failure: SecurityError) -> None:
        first = as_whole(assembly.first)
        self._log.drop(
            failure.counter, f"bundle {first.id} from {first.sender}: {failure}; its parts are kept"
        )
        if assembly.failure is None:
            self._originator.report(first, "reception", failure.reason)
        assembly.failure, self._failed[assembly] = failure, None

    def _secure(self, pieces: list[Piece], outputs: Outputs) -> Steps[tuple[Bundle, Treatment | None]]:
        """Join the pieces, and apply the rules to the whole bundle. Raises `SecurityError`."""
        if (contents := self._storage.read(pieces[0].part)) is None:
            raise Unreadable("its first part is damaged")
        sources, gathered = list[Part](), bytearray()
        is_small = pieces[-1].end <= AT_ONCE_BYTES
        for index, (start, end, part) in enumerate(pieces, 1):
            offset = part.primary.offset
            for source in self._storage.payload(part).parts_within(start - offset, end - offset):
                sources.append(source)
                gathered += source.read() if is_small else b""
            if not index % (PARTS_PER_STEP // 16 if is_small else PARTS_PER_STEP):
                yield
        whole = contents[0].with_payload(bytes(gathered) if is_small else StoredBytes(sources))
        if (treatment := self._policy.for_received(whole)) is None:
            bundle = replace(whole, primary=original_primaries(whole)[0])
        else:
            bundle = yield from (treatment.apply(whole) if is_small else treatment.apply(whole, outputs.open))
        return bundle.with_payload((yield from outputs.storable(bundle.payload.data))), treatment

    def _store(
        self,
        assembly: Assembly,
        pieces: list[Piece],
        bundle: Bundle,
        treatment: Treatment | None,
        outputs: Outputs,
    ) -> None:
        """Replace the parts with the result. Raises `Malformed` if its decrypted blocks are not valid."""
        head, extensions = pieces[0].part, ExtensionBlocks.of(bundle)
        loses_itinerary = head.leg is not None and len(pieces) > 1 and not self._dispatcher.is_local(head)
        if loses_itinerary:
            bundle = blocks.rewrite(bundle, extensions, {blocks.ITINERARY: None})
            extensions = ExtensionBlocks.of(bundle)
        # The Bundle Age block holds the age at which the first fragment was received.
        has_age = extensions.age_ms is not None or not bundle.primary.created_ms
        received = head.received if has_age else max([piece.part.received for piece in pieces])
        metadata = BundleMetadata.of(bundle, extensions, bundle.size, received, head.sender)
        metadata.fingerprint = 0  # Later copies of its parts must count as duplicates.

        def stored(is_stored: bool) -> None:
            if is_stored and not assembly.parts:  # It was canceled or has expired meanwhile.
                self._storage.discard(metadata)
            elif is_stored:
                self._discard(assembly)
                if treatment is not None:
                    treatment.count(self._log)
                self._log.count("bundles_reassembled", len(pieces) > 1)
                if loses_itinerary:
                    self._reservations.window_missed(metadata, "it was reassembled for a BPSec rule")
                self._dispatcher.dispatch(metadata, [])
            else:
                self._postpone(assembly, "the store is full")
            self._end_job(assembly, outputs)

        outputs.is_being_stored = True
        self._storage.put(metadata, (bundle, extensions), stored, replaces=list(assembly.parts))


def _content(bundle: Bundle) -> object:
    """Return all that can decide whether a part is verified. Blocks that change at each hop are left out."""
    sealed = ExtensionBlocks.of(bundle).sealed
    kept = [
        block[:5]
        for block in bundle.extensions
        if block.type in SECURITY_TYPES or block.number in sealed or block.type not in blocks.HOP_BY_HOP_TYPES
    ]
    return bundle.primary.encoded, kept, bundle.payload.flags, bytes(bundle.payload.data)
