"""Keeps the fragments of different bundles from filling the store so that none of them can be reassembled.

A fragment is admitted only if its whole ADU fits beside the other incomplete ADUs, as in the banker's algorithm.
Everything else in the store leaves it in time. No storage is set aside, so an ADU whose other fragments were lost
takes only its own bytes.
"""

from dataclasses import dataclass, replace

from spaceospf.dtn.storage.metadata import BundleMetadata

_MIN_PAYLOAD_BYTES, _MAX_HEADER_BYTES, _HEADER_MARGIN_BYTES = 512, 256, 16


@dataclass(slots=True)
class _Usage:
    needed_bytes: int
    held_bytes: int = 0


class ReassemblyBudget:
    """Counts the stored bytes of each incomplete ADU that is addressed to this node."""

    def __init__(self, quota: int) -> None:
        self._quota, self._held_bytes = quota, 0
        self._usage: dict[tuple[str, int], _Usage] = {}

    def admits(self, part: BundleMetadata, limit_bytes: int | None = None) -> bool:
        if part.primary.total is None:
            return True
        usage = self._usage.get((part.whole_id, part.total)) or _Usage(_needed_bytes(part))
        others = self._held_bytes - usage.held_bytes
        return not others or usage.needed_bytes + others <= (limit_bytes or self._quota)

    def hold(self, part: BundleMetadata) -> None:
        if part.primary.total is not None:
            usage = self._usage.setdefault((part.whole_id, part.total), _Usage(_needed_bytes(part)))
            usage.held_bytes += part.size
            self._held_bytes += part.size

    def release(self, part: BundleMetadata) -> None:
        if part.primary.total is not None:
            usage = self._usage[key := (part.whole_id, part.total)]
            usage.held_bytes -= part.size
            self._held_bytes -= part.size
            if not usage.held_bytes:
                del self._usage[key]


def as_whole(part: BundleMetadata) -> BundleMetadata:
    """Return the identity and the extent of the bundle that `part` may be a fragment of."""
    if part.primary.total is None:
        return part
    return replace(
        part,
        id=part.whole_id,
        fingerprint=0,
        length=part.total,
        primary=part.primary._replace(offset=0, total=None),
    )


def _needed_bytes(part: BundleMetadata) -> int:
    """Estimate the storage for a whole ADU, assuming that its other fragments are like this one."""
    header = min(part.size - part.length, _MAX_HEADER_BYTES) + _HEADER_MARGIN_BYTES
    others = -(-(part.total - part.length) // max(part.length, _MIN_PAYLOAD_BYTES))
    return part.size + part.total - part.length + others * header
