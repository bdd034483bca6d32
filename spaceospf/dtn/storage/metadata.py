"""What is kept in memory of a stored bundle."""

import hashlib
from dataclasses import dataclass

from spaceospf.dtn.wire import blocks
from spaceospf.dtn.wire.admin import Subject
from spaceospf.dtn.wire.blocks import ExtensionBlocks, Leg
from spaceospf.dtn.wire.bundle import IS_ADMINISTRATIVE, MUST_NOT_FRAGMENT, Bundle, Primary, from_dtn_time
from spaceospf.model.time import MAX_S

SIGNAL_BYTES = 1 << 15


@dataclass(slots=True, eq=False)
class BundleMetadata:
    """`whole_id` is shared by the fragments of a bundle. `size` is as stored, and `length` the payload's.

    `generation` is the hop count, which tells a copy that has travelled on from a repeat. It is None for a spare
    copy, and where BPSec keeps hops from being counted. `leg` is the next of its itinerary. `number` is 0 unless the
    bundle is stored.
    """

    id: str
    whole_id: str
    primary: Primary
    size: int
    length: int
    received: float
    expires: float
    sender: str
    priority: int
    is_critical: bool
    is_spare: bool
    wants_custody: bool
    generation: int | None
    leg: Leg | None = None
    number: int = 0
    is_gone: bool = False

    @classmethod
    def of(
        cls, bundle: Bundle, known: ExtensionBlocks, size: int, received: float, sender: str
    ) -> "BundleMetadata":
        primary = bundle.primary
        whole_id = str(Subject(primary.source, primary.created_ms, primary.sequence))
        if not primary.source.node and primary.total is None:
            # Anonymous bundles have no identity (RFC 9171 4.2.3), so only one that is the same is a repeat.
            digest = hashlib.blake2b(primary.encoded, digest_size=12)
            digest.update(bundle.payload.data)
            whole_id += f"/{digest.hexdigest()}"
        is_frozen = known.sealed and any(
            block.type == blocks.HOP_COUNT and block.number in known.sealed for block in bundle.extensions
        )
        return cls(
            whole_id if primary.total is None else str(Subject.of(bundle)),
            whole_id,
            primary,
            size,
            len(bundle.payload.data),
            received,
            _expiry(primary, known.age_ms, received),
            sender,
            known.priority,
            known.is_critical,
            known.is_spare,
            known.wants_custody and bool(primary.source.node),
            None if is_frozen or known.is_spare else known.hop_count,
            known.itinerary[0] if known.itinerary else None,
        )

    @property
    def subject(self) -> Subject:
        primary = self.primary
        extent = () if primary.total is None else (primary.offset, self.length)
        return Subject(primary.source, primary.created_ms, primary.sequence, extent)

    @property
    def total(self) -> int:
        return self.length if self.primary.total is None else self.primary.total

    @property
    def is_signal(self) -> bool:
        """One of agents' small and urgent words to each other, which pass a full store and a reserved link."""
        is_urgent = blocks.PRIORITY_NAMES[self.priority] == "expedited"
        return is_urgent and bool(self.primary.flags & IS_ADMINISTRATIVE) and self.size < SIGNAL_BYTES

    @property
    def is_divisible(self) -> bool:
        return not self.primary.flags & MUST_NOT_FRAGMENT and bool(self.primary.source.node)


def _expiry(primary: Primary, age_ms: int | None, received: float) -> float:
    """By the age block where there is one, since that needs no trust in the source's clock (RFC 9171 5.5).

    A bundle with neither an age nor a time, as RFC 9173's examples are, begins its life here.
    """
    if age_ms is None and primary.created_ms:
        born = from_dtn_time(primary.created_ms)
    else:
        born = received - (age_ms or 0) / 1000
    return min(born + primary.lifetime_ms / 1000, received + MAX_S)
