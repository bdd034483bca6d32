"""Which bundles a relay holds or has held, and so which copies it may suppress.

Suppressing a repeat must never lose a bundle, and one may come back by right, when a route beyond us has failed.
A relay therefore suppresses a copy only if it has held one of the same generation or a later. Every node that lets
go of a bundle then does so for a copy of a later generation than its own, so no two can each rely on the other.

One copy of a critical bundle travels by that rule. Its spares are a flood, and stop wherever it has been.
"""

from spaceospf.dtn.context import Context
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.model.expiring import Recent
from spaceospf.model.extents import Extents

_MAX_REMEMBERED = 50_000


class Repeats:
    """A bundle is forgotten when it expires, since a copy would then be deleted anyway."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._holding: dict[str, BundleMetadata] = {}
        self._gone = Recent[str, int | None](_MAX_REMEMBERED)
        self._flooded = Recent[str, Extents](_MAX_REMEMBERED)

    def is_repeat(self, held: BundleMetadata) -> bool:
        if held.is_spare:
            return held.id in self._holding or self._has_flooded(held)
        older = self._holding.get(held.id)
        seen = older.generation if older else self._gone.get(held.id, self._context.now)
        return seen is not None and held.generation is not None and held.generation <= seen

    def hold(self, held: BundleMetadata) -> tuple[BundleMetadata | None, bool]:
        """Returns the copy that it replaces, if any, and whether it is to be flooded."""
        older, self._holding[held.id] = self._holding.get(held.id), held
        if not held.is_critical:
            return older, False
        # What a copy replaces may have had spares still to send.
        floods, offset = bool(older) or not self._has_flooded(held), held.primary.offset
        parts = self._flooded.get(held.whole_id, self._context.now) or Extents()
        parts.add(offset, offset + held.length)
        self._flooded.put(held.whole_id, parts, self._context.now, held.expires)
        return older, floods

    def let_go(self, held: BundleMetadata, has_left: bool) -> None:
        del self._holding[held.id]
        if has_left:
            self._gone.put(held.id, held.generation, self._context.now, held.expires)

    def _has_flooded(self, held: BundleMetadata) -> bool:
        seen, offset = self._flooded.get(held.whole_id, self._context.now), held.primary.offset
        return seen is not None and seen.covers(offset, offset + held.length)
