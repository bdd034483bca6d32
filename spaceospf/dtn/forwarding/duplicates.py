"""Duplicate suppression on a relay.

Suppression must never lose a bundle, and a bundle may rightly come back when a route further on has failed. A relay
therefore suppresses a copy only if it has held one of the same or a later generation (hop count). A node then
releases a bundle only because of a copy of a later generation than its own, so two nodes can never each rely on the
other.

One copy of a critical bundle follows that rule. Its extra copies are flooded, and stop at any node that has had the
bundle.
"""

from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.wire.eid import Eid
from spaceospf.model.expiring import ExpiringMap
from spaceospf.model.extents import Extents
from spaceospf.model.timers import Timers

_MAX_REMEMBERED = 50_000

_Key = tuple[str, Eid, int]


def _key(bundle_id: str, metadata: BundleMetadata) -> _Key:
    """A forged bundle may have the ID of a true one. It differs in its destination, or in what BPSec protects."""
    return bundle_id, metadata.primary.destination, metadata.fingerprint


class DuplicateDetector:
    """Remembers the bundles that this relay holds or has forwarded, until they and all their copies expire."""

    def __init__(self, timers: Timers) -> None:
        self._timers = timers
        self._holding: dict[_Key, BundleMetadata] = {}
        self._completed = ExpiringMap[_Key, int | None](_MAX_REMEMBERED)
        self._flooded = ExpiringMap[_Key, Extents](_MAX_REMEMBERED)

    def is_duplicate(self, metadata: BundleMetadata) -> bool:
        if metadata.is_extra_copy:
            return _key(metadata.id, metadata) in self._holding or self._has_flooded(metadata)
        older = self._holding.get(_key(metadata.id, metadata))
        seen = (
            older.generation if older else self._completed.get(_key(metadata.id, metadata), self._timers.now)
        )
        return seen is not None and metadata.generation is not None and metadata.generation <= seen

    def hold(self, metadata: BundleMetadata) -> tuple[BundleMetadata | None, bool]:
        """Register a bundle. Return the older copy that it replaces, if any, and whether it must be flooded."""
        older, self._holding[_key(metadata.id, metadata)] = (
            self._holding.get(_key(metadata.id, metadata)),
            metadata,
        )
        if not metadata.is_critical:
            return older, False
        # The copy that is replaced may not have finished flooding, so its replacement floods again.
        needs_flooding, offset = bool(older) or not self._has_flooded(metadata), metadata.primary.offset
        parts = self._flooded.get(_key(metadata.whole_id, metadata), self._timers.now) or Extents()
        parts.add(offset, offset + metadata.length)
        self._flooded.put(_key(metadata.whole_id, metadata), parts, self._timers.now, metadata.expires)
        return older, needs_flooding

    def release(self, metadata: BundleMetadata, is_forwarded: bool) -> None:
        """Record that the bundle is no longer held. Later copies are suppressed only if it was forwarded."""
        del self._holding[_key(metadata.id, metadata)]
        if is_forwarded:
            self._completed.put(
                _key(metadata.id, metadata), metadata.generation, self._timers.now, metadata.expires
            )

    def _has_flooded(self, metadata: BundleMetadata) -> bool:
        seen, offset = (
            self._flooded.get(_key(metadata.whole_id, metadata), self._timers.now),
            metadata.primary.offset,
        )
        return seen is not None and seen.covers(offset, offset + metadata.length)
