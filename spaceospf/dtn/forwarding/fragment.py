"""The part of a bundle that goes to one neighbor.

A bundle is stored whole, however it is fragmented, and each fragment is cut only as it is sent.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from enum import StrEnum

from spaceospf.dtn.cla.base import Transfer
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.wire import blocks
from spaceospf.dtn.wire.blocks import ExtensionBlocks, Leg
from spaceospf.dtn.wire.bundle import Bundle
from spaceospf.dtn.wire.eid import NULL, Eid
from spaceospf.routing.cgr.candidates import BundleRequirements, Candidate

_GROWTH_BYTES = 96
"""The most that forwarding adds, our node's ID aside: three blocks, and a fragment's two numbers."""
_WIDEST_HOP_LIMIT = 255
_MIN_FRAGMENT_BYTES, _SLIVER_BYTES, _AMPLE_BYTES = 256, 8192, 1 << 20


class State(StrEnum):
    ROUTING = "routing"
    QUEUED = "queued"
    SCHEDULED = "scheduled"
    SENDING = "sending"
    CUSTODY = "custody"
    LIMBO = "limbo"
    DONE = "done"


@dataclass(slots=True, eq=False)
class PendingFragment:
    """Bytes `[start, end)` of the payload. `overhead` is the most that they need around them, and `volume` is
    what has been booked for them. One with a `leg` goes by that, and not by a `candidate`.

    A spare is an extra copy, of a critical bundle or for a doubtful route. It goes `only` to one neighbor, and is
    dropped if that fails. `copies` holds the confidence in each spare that an `original` has out, by neighbor.
    One that `floods` has yet to give every neighbor a spare.
    `shunned` holds neighbors that would not take this bundle, each with the time to try again.
    """

    held: BundleMetadata
    start: int
    end: int
    overhead: int
    state: State = State.ROUTING
    candidate: Candidate | None = None
    leg: Leg | None = None
    volume: float = 0.0
    transfer: Transfer | None = None
    failures: int = 0
    floods: bool = False
    only: str | None = None
    original: PendingFragment | None = None
    copies: dict[str, float] = field(default_factory=dict)
    shunned: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, held: BundleMetadata, start: int, end: int, node: str) -> PendingFragment:
        growth = _GROWTH_BYTES + len(node) * (1 + held.wants_custody)
        return cls(held, start, end, held.size - held.length + growth)

    @property
    def size(self) -> int:
        return self.overhead + self.end - self.start

    @property
    def destination(self) -> str:
        return self.held.primary.destination.node

    @property
    def neighbor(self) -> str:
        if self.leg:
            return self.leg.node
        assert self.candidate
        return self.candidate.neighbor

    @property
    def doubt(self) -> float:
        """The chance that none of its spares arrives."""
        return math.prod(1 - confidence for confidence in self.copies.values())

    def cargoes(self, may_divide: bool) -> list[BundleRequirements]:
        """To try in turn. A sliver arrives before anything larger, so it is cut only where nothing else can go."""
        worthwhile = min(max((self.end - self.start) // 8, _SLIVER_BYTES), _AMPLE_BYTES)
        leasts = (worthwhile, _MIN_FRAGMENT_BYTES) if may_divide and self.held.is_divisible else (self.size,)
        sizes = dict.fromkeys(min(self.overhead + least, self.size) for least in leasts)
        return [
            BundleRequirements(self.size, least, self.held.priority, self.held.expires) for least in sizes
        ]

    def spare(self, neighbor: str) -> PendingFragment:
        return PendingFragment(
            self.held,
            self.start,
            self.end,
            self.overhead,
            failures=self.failures,
            only=neighbor,
            original=self,
        )

    def cut(self, size: int) -> PendingFragment:
        """Its first part, of `size` bytes in all. This one becomes the rest."""
        self.original, middle = None, self.start + size - self.overhead
        first = replace(self, end=middle, volume=0.0, copies=dict(self.copies), shunned=dict(self.shunned))
        self.start = middle
        return first

    def for_sending(
        self, bundle: Bundle, known: ExtensionBlocks, node: str, at: float, asks_signal: bool
    ) -> Bundle:
        """RFC 9171 5.4 step 4. `at` is when it will land."""
        us, held = Eid.of_node(node).encode(), self.held
        has_age = known.age_ms is not None or not held.primary.created_ms
        age_ms = (known.age_ms or 0) + max(0, round((at - held.received) * 1000))
        values: dict[int, object] = {
            blocks.PREVIOUS_NODE: us if held.sender else None,
            blocks.AGE: min(age_ms, 2**64 - 1) if has_age else None,
            # One is added where there is none, since it is how a relay tells a return from a repeat.
            blocks.HOP_COUNT: [known.hop_limit or _WIDEST_HOP_LIMIT, known.hop_count + 1],
        }
        if held.is_critical and self.only:
            values[blocks.SERVICE] = [held.priority, blocks.CRITICAL | blocks.SPARE]
        if known.itinerary:
            values[blocks.ITINERARY] = [leg.encode() for leg in known.itinerary[1:] if self.leg] or None
        if known.wants_custody:
            values[blocks.CUSTODY] = us if asks_signal else NULL.encode()
        return blocks.rewrite(bundle, known, values).fragment(self.start, self.end, blocks.UNDERSTOOD)
