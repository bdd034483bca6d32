"""A large payload on its way to the disk, which counts against the quota before its bundle is stored."""

from typing import Protocol

from spaceospf.dtn.storage.backend import Spool
from spaceospf.dtn.wire.stored import StoredBytes


class Quota(Protocol):
    spooled_bytes: int

    def has_capacity(self, size: int) -> bool: ...


class PayloadWriter:
    """Call `write` for each piece, then `finish`, store the bundle, and at last call `close`, also after a failure.

    The first `credit_bytes` are not counted, because the bundle will replace others of that size.
    """

    def __init__(self, quota: Quota, spool: Spool, credit_bytes: int) -> None:
        self._quota, self._spool, self._credit_bytes = quota, spool, credit_bytes
        self.size = self._counted_bytes = 0

    @property
    def is_congested(self) -> bool:
        """Whether the disk is behind, so that the caller should pause."""
        return self._spool.is_congested

    @property
    def error(self) -> str:
        """Why the disk has refused a write, or an empty string."""
        return self._spool.error

    def write(self, data: bytes) -> bool:
        """Append `data`, and return whether the quota and the disk have had space for everything so far."""
        more = max(0, self.size + len(data) - self._credit_bytes) - self._counted_bytes
        if self._spool.error or (more and not self._quota.has_capacity(more)):
            return False
        self._count(more)
        self.size += len(data)
        self._spool.write(data)
        return True

    def finish(self) -> StoredBytes:
        """Return the payload. It no longer counts against the quota, so store it before any other event."""
        self._count(-self._counted_bytes)
        return self._spool.finish()

    def close(self) -> None:
        """Delete the payload, unless its bundle is on disk."""
        self._count(-self._counted_bytes)
        self._spool.close()

    def _count(self, size: int) -> None:
        self._counted_bytes += size
        self._quota.spooled_bytes += size
