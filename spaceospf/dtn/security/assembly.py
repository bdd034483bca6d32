"""The stored parts of one bundle that awaits BPSec processing, and the ways in which they can be joined.

No single fragment can be verified, so any of them may be forged. Fragments that overlap are therefore all kept, and
if one selection of them fails, others are tried.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, combinations, islice
from typing import NamedTuple

from spaceospf.dtn.security.contexts import SecurityError
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.wire.bundle import IS_FRAGMENT
from spaceospf.model.extents import Extent, Extents
from spaceospf.model.steps import Steps

PARTS_PER_STEP = 128
_MAX_ORDERS = 512
_PROGRESS_SHARE = 1 / 16


class Piece(NamedTuple):
    """The bytes `[start, end)` of the whole payload, as one part has them."""

    start: int
    end: int
    part: BundleMetadata


def identity(part: BundleMetadata) -> tuple[object, ...]:
    """Return what all the fragments of one bundle have in common."""
    primary = part.primary
    flags = primary.flags & ~IS_FRAGMENT
    return part.whole_id, part.total, flags, primary.destination, primary.report_to, primary.lifetime_ms


@dataclass(slots=True, eq=False)
class Assembly:
    """`parts` are in the order of their arrival, and `tried` identifies the selections that have failed.

    `blocking_since` is when the parts first kept out another bundle, since they last made progress. `version` changes
    when a job that is reading the parts must start again. `obstacle` is why the last job could not finish.
    """

    key: tuple[object, ...]
    blocking_since: float = math.inf
    parts: dict[BundleMetadata, None] = field(default_factory=dict)
    by_extent: dict[Extent, list[BundleMetadata]] = field(default_factory=dict)
    tried: set[int] = field(default_factory=set)
    failure: SecurityError | None = None
    obstacle: str = ""
    retries: int = 0
    version: int = 0
    is_queued: bool = False
    has_changed: bool = False
    _covered: Extents | None = None
    _bytes_since_progress: int = 0

    @property
    def first(self) -> BundleMetadata:
        return next(iter(self.parts))

    @property
    def covered(self) -> Extents:
        if self._covered is None:
            self._covered = Extents(sorted(self.by_extent))
        return self._covered

    @property
    def is_complete(self) -> bool:
        return bool(self.parts) and self.covered.covers(0, self.first.total)

    @property
    def status(self) -> str:
        """Say what the bundle is waiting for."""
        total = self.first.total
        if not self.is_complete:
            return f"{total - self.covered.size:,} of its {total:,} bytes have not arrived"
        if self.is_queued:
            return "BPSec is processing it"
        return self.obstacle or f"{self.failure}; it waits for another fragment or key"

    def add(self, part: BundleMetadata) -> bool:
        """Add a part, and return whether it makes progress, which is to complete another sixteenth of the payload."""
        self._bytes_since_progress += sum(end - start for start, end in self.covered.missing(*extent(part)))
        self.parts[part] = None
        self.by_extent.setdefault(extent(part), []).append(part)
        self.covered.add(*extent(part))
        if is_progress := self._bytes_since_progress > part.total * _PROGRESS_SHARE:
            self._bytes_since_progress = 0
        return is_progress

    def remove(self, part: BundleMetadata) -> None:
        del self.parts[part]
        self.by_extent[extent(part)].remove(part)
        if not self.by_extent[extent(part)]:
            del self.by_extent[extent(part)]
            self._covered = None
        self.version += 1


def extent(part: BundleMetadata) -> Extent:
    return part.primary.offset, part.primary.offset + part.length


def orders(parts: list[BundleMetadata]) -> Iterator[list[BundleMetadata]]:
    """Yield orders of preference for the parts, the likeliest first.

    These are: the earliest first, the latest first, those from one neighbor first, and then ever larger sets of the
    overlapping parts first.
    """
    yield parts
    disputed = _overlapping(parts)[::-1]
    if disputed:
        senders = dict.fromkeys(part.sender for part in disputed)
        by_sender = ([part for part in disputed if part.sender == sender] for sender in senders)
        subsets = chain.from_iterable(combinations(disputed, size) for size in range(1, len(disputed)))
        for preferred in islice(chain([disputed], islice(by_sender, 8), subsets), _MAX_ORDERS):
            yield [*preferred, *parts]


def select(order: Sequence[BundleMetadata]) -> Steps[list[Piece]]:
    """Take each byte from the first part that has it. The first piece is that of the part whose blocks are used."""
    pieces, filled = list[Piece](), Extents()
    for index, part in enumerate(order, 1):
        pieces += (Piece(*gap, part) for gap in filled.missing(*extent(part)))
        filled.add(*extent(part))
        if not index % PARTS_PER_STEP:
            yield
    return sorted(pieces, key=lambda piece: piece.start) or [Piece(0, 0, order[0])]


def _overlapping(parts: list[BundleMetadata]) -> list[BundleMetadata]:
    """Return the parts that an earlier one overlaps. Only to prefer one of these can change the selection."""
    found, filled = [], Extents()
    for index, part in enumerate(parts):
        if filled.within(*extent(part)) or (index and not part.total):
            found.append(part)
        filled.add(*extent(part))
    return found
