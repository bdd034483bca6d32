"""The unit of forwarding: a range of a bundle's payload that goes to one neighbor.

A bundle is always stored whole, and each fragment is encoded only when it is sent.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from enum import StrEnum

from spaceospf.dtn.cla.base import Transfer
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.wire import blocks
from spaceospf.dtn.wire.blocks import ExtensionBlocks, ItineraryHop
from spaceospf.dtn.wire.bundle import Bundle
from spaceospf.dtn.wire.eid import NULL, Eid
from spaceospf.routing.cgr.candidates import BundleRequirements, Candidate

_GROWTH_BYTES = 96
"""The most that forwarding adds, apart from this node's ID: three blocks, and a fragment's offset and total length.
"""
_MIN_FRAGMENT_BYTES, _SMALL_FRAGMENT_BYTES, _LARGE_FRAGMENT_BYTES = 256, 8192, 1 << 20


class State(StrEnum):
    """Where a fragment is waiting. `show bundles` prints these values."""

    ROUTING = "routing"
    QUEUED = "queued"
    SCHEDULED = "scheduled"
    SENDING = "sending"
    CUSTODY = "custody"
    LIMBO = "limbo"
    DONE = "done"


@dataclass(slots=True, eq=False)
class PendingFragment:
    """The bytes `[start, end)` of a payload, which may be all of it, on their way to a next hop.

    `overhead` is an upper bound on the size of their headers, and `volume` is the contact volume that is booked for
    them. A fragment follows its reserved `leg` if it has one, and otherwise the `candidate` route that CGR chose.
    `excluded_until` holds the neighbors that rejected this bundle, each with the time when it may be tried again.
    `expects_answer` is True if its last transfer started while the neighbor could send to this node.

    An extra copy is sent for a critical bundle, or on a route of low confidence. It goes only to its
    `pinned_neighbor`, and is dropped if that fails. The `copies` of its `original` hold the confidence in each such
    copy, by neighbor. `needs_flooding` is True until a copy of a critical bundle has been queued for every neighbor
    that has a route. A copy that `keeps_original` is on a detour that it may not be able to come back from, so its
    original stays on this node whatever becomes of it.
    """

    metadata: BundleMetadata
    start: int
    end: int
    overhead: int
    state: State = State.ROUTING
    candidate: Candidate | None = None
    leg: ItineraryHop | None = None
    volume: float = 0.0
    transfer: Transfer | None = None
    failures: int = 0
    needs_flooding: bool = False
    keeps_original: bool = False
    expects_answer: bool = False
    pinned_neighbor: str | None = None
    original: PendingFragment | None = None
    copies: dict[str, float] = field(default_factory=dict)
    excluded_until: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, metadata: BundleMetadata, start: int, end: int, node: str) -> PendingFragment:
        growth = _GROWTH_BYTES + len(node) * (1 + metadata.wants_custody)
        return cls(metadata, start, end, metadata.size - metadata.length + growth)

    @property
    def size(self) -> int:
        return self.overhead + self.end - self.start

    @property
    def destination(self) -> str:
        return self.metadata.primary.destination.node

    @property
    def neighbor(self) -> str:
        if self.leg:
            return self.leg.node
        assert self.candidate
        return self.candidate.neighbor

    @property
    def is_flooded_copy(self) -> bool:
        """Whether this is an extra copy of a critical bundle, which no other copy relies on."""
        return self.metadata.is_critical and bool(self.pinned_neighbor) and not self.keeps_original

    @property
    def loss_probability(self) -> float:
        """The probability that none of its extra copies arrives."""
        return math.prod(1 - confidence for confidence in self.copies.values())

    def requirements(self, may_divide: bool) -> list[BundleRequirements]:
        """Return the requirements to search a route for, in the order to try them.

        A tiny fragment would always arrive sooner than a larger one, so it is allowed only if nothing larger fits.
        """
        worthwhile = min(max((self.end - self.start) // 8, _SMALL_FRAGMENT_BYTES), _LARGE_FRAGMENT_BYTES)
        min_sizes = (
            (worthwhile, _MIN_FRAGMENT_BYTES) if may_divide and self.metadata.is_divisible else (self.size,)
        )
        sizes = dict.fromkeys(min(self.overhead + min_size, self.size) for min_size in min_sizes)
        return [
            BundleRequirements(self.size, min_size, self.metadata.priority, self.metadata.expires)
            for min_size in sizes
        ]

    def copy_for(self, neighbor: str, keeps_original: bool = False) -> PendingFragment:
        """Return an extra copy that goes only to `neighbor`."""
        return PendingFragment(
            self.metadata,
            self.start,
            self.end,
            self.overhead,
            failures=self.failures,
            keeps_original=keeps_original,
            pinned_neighbor=neighbor,
            original=self,
        )

    def cut(self, size: int) -> PendingFragment:
        """Split off and return a first part of `size` bytes, including its overhead. This fragment keeps the rest."""
        self.original, middle = None, self.start + size - self.overhead
        first = replace(
            self, end=middle, volume=0.0, copies=dict(self.copies), excluded_until=dict(self.excluded_until)
        )
        self.start = middle
        return first

    def for_sending(
        self, bundle: Bundle, extensions: ExtensionBlocks, node: str, at: float, requests_signal: bool
    ) -> Bundle:
        """Return the bundle to send, with its blocks updated (RFC 9171 5.4 step 4). `at` is when it will arrive."""
        us, metadata = Eid.of_node(node).encode(), self.metadata
        has_age = extensions.age_ms is not None or not metadata.primary.created_ms
        age_ms = (extensions.age_ms or 0) + max(0, round((at - metadata.received) * 1000))
        values: dict[int, object] = {
            blocks.PREVIOUS_NODE: us if metadata.sender else None,
            blocks.AGE: min(age_ms, 2**64 - 1) if has_age else None,
            # A Hop Count block is added if there is none, because relays use it to recognize a bundle that has come
            # back.
            blocks.HOP_COUNT: [metadata.hop_limit, extensions.hop_count + 1],
        }
        if self.is_flooded_copy:
            values[blocks.SERVICE] = [metadata.priority, blocks.CRITICAL | blocks.SPARE]
        if extensions.itinerary:
            values[blocks.ITINERARY] = [leg.encode() for leg in extensions.itinerary[1:] if self.leg] or None
        if extensions.wants_custody:
            values[blocks.CUSTODY] = us if requests_signal else NULL.encode()
        return blocks.rewrite(bundle, extensions, values).fragment(
            self.start, self.end, blocks.SUPPORTED_TYPES
        )
