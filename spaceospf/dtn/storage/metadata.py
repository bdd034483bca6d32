"""The information about a stored bundle that is kept in memory."""

from dataclasses import dataclass

from spaceospf.dtn.wire import blocks
from spaceospf.dtn.wire.admin import BundleId
from spaceospf.dtn.wire.blocks import ExtensionBlocks, ItineraryHop
from spaceospf.dtn.wire.bundle import (
    IS_ADMINISTRATIVE,
    MUST_NOT_FRAGMENT,
    Block,
    Bundle,
    Primary,
    from_dtn_time,
)
from spaceospf.model.time import MAX_S

SIGNAL_BYTES = 1 << 15


@dataclass(slots=True, eq=False)
class BundleMetadata:
    """What the agent needs to route, deliver or expire a bundle without reading it from the disk.

    All fragments of a bundle have the same `whole_id`. `size` is the length of the encoded bundle, and `length`
    that of its payload. `sender` is the previous hop, or is empty if this node created the bundle. `leg` is the
    next hop of its itinerary, if it has one. `number` identifies its record, and is 0 if it is not stored.

    `generation` is the hop count, which distinguishes a copy that has traveled further from a duplicate. It is None
    for an extra copy of a critical bundle (`is_extra_copy`), and when the Hop Count block must not be changed.
    `hops_left` is the number of hops that `hop_limit` still allows. A bundle that `is_unverified` awaits BPSec
    processing.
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
    is_extra_copy: bool
    wants_custody: bool
    generation: int | None
    hop_limit: int
    hops_left: int
    leg: ItineraryHop | None = None
    number: int = 0
    is_removed: bool = False
    is_unverified: bool = False
    has_bcb: bool = False
    fingerprint: int = 0

    @classmethod
    def of(
        cls, bundle: Bundle, extensions: ExtensionBlocks, size: int, received: float, sender: str
    ) -> "BundleMetadata":
        primary = bundle.primary
        whole_id = str(BundleId(primary.source, primary.created_ms, primary.sequence))
        if content_hash := primary.start_digest():
            # Only an identical anonymous bundle is a duplicate.
            if isinstance(payload := bundle.payload, Block):
                content_hash.update(payload.data)
                digest = content_hash.digest()
            else:
                # A payload without a digest was uploaded here, so it has no other copy yet.
                content_hash.update(f"{received!r} {size}".encode())
                digest = payload.digest or content_hash.digest()
            whole_id += f"/{digest.hex()}"
        is_frozen = (frozen := extensions.frozen) and any(
            block.type == blocks.HOP_COUNT and block.number in frozen for block in bundle.extensions
        )
        hop_limit = extensions.hop_limit or blocks.MAX_HOP_LIMIT
        return cls(
            whole_id if primary.total is None else str(BundleId.of(bundle)),
            whole_id,
            primary,
            size,
            len(bundle.payload.data),
            received,
            _expiry(primary, extensions.age_ms, received),
            sender,
            extensions.priority,
            extensions.is_critical,
            extensions.is_extra_copy,
            extensions.wants_custody and bool(primary.source.node),
            None if is_frozen or extensions.is_extra_copy else extensions.hop_count,
            hop_limit,
            hop_limit - extensions.hop_count,
            extensions.itinerary[0] if extensions.itinerary else None,
            fingerprint=blocks.fingerprint(bundle, extensions) if extensions.sealed else 0,
            has_bcb=bool(extensions.sealed or extensions.unknown)
            and blocks.CONFIDENTIALITY in [block.type for block in bundle.extensions],
        )

    @property
    def subject(self) -> BundleId:
        primary = self.primary
        extent = () if primary.total is None else (primary.offset, self.length)
        return BundleId(primary.source, primary.created_ms, primary.sequence, extent)

    @property
    def total(self) -> int:
        """The length of the whole ADU that this bundle may be a fragment of."""
        return self.length if self.primary.total is None else self.primary.total

    @property
    def share_of_hops_used(self) -> float:
        return 1 - self.hops_left / self.hop_limit

    @property
    def is_signal(self) -> bool:
        """Whether this is a small, expedited administrative record, which may use a full store and a reserved link."""
        is_urgent = blocks.PRIORITY_NAMES[self.priority] == "expedited"
        return is_urgent and bool(self.primary.flags & IS_ADMINISTRATIVE) and self.size < SIGNAL_BYTES

    @property
    def is_divisible(self) -> bool:
        return not self.primary.flags & MUST_NOT_FRAGMENT and bool(self.primary.source.node)


def _expiry(primary: Primary, age_ms: int | None, received: float) -> float:
    """Return when a bundle expires (RFC 9171 5.5).

    The Bundle Age block is preferred, because it does not depend on the source's clock. A bundle that has neither
    an age nor a creation time, like the examples in RFC 9173, starts its lifetime on this node.
    """
    if age_ms is None and primary.created_ms:
        created = from_dtn_time(primary.created_ms)
    else:
        created = received - (age_ms or 0) / 1000
    return min(created + primary.lifetime_ms / 1000, received + MAX_S)
