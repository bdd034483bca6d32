"""What a link is good for at each time.

It is solid from a settling time after it rises to a guard time before it sets. At its fringes it is a last resort.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field
from operator import itemgetter
from typing import NamedTuple

from spaceospf.model.schedule import Schedule, Window, overlap
from spaceospf.routing.snapshot.spf import Edge

# What a link costs beyond its delay, in multiples of all delays together.
STABLE, SETTLING, DRAINING, ABOUT_TO_RISE = 0, 1, 16, 256

_LARGEST_METRIC = 1 << 40  # Keeps sums within 64 bits.
_END = itemgetter(1)


class Margins(NamedTuple):
    guard_s: float
    settle_s: float

    @property
    def grain_s(self) -> float:
        """Links become and cease to be solid at multiples of this, so that close events share a snapshot."""
        return self.settle_s / 4


@dataclass(slots=True, eq=False, weakref_slot=True)
class TwoWayLink:
    """A link as both ends advertise it. It is up when both say so."""

    a: int
    b: int
    a_to_b: Schedule
    b_to_a: Schedule
    windows: tuple[Window, ...]
    _solids: tuple[Margins, list[Window]] | None = field(default=None, repr=False)
    _steady: "tuple[Margins, float, float, float, float, Phase] | None" = field(default=None, repr=False)

    @classmethod
    def of(cls, a: int, b: int, a_to_b: Schedule, b_to_a: Schedule) -> "TwoWayLink":
        same = a_to_b.windows == b_to_a.windows
        return cls(a, b, a_to_b, b_to_a, a_to_b.windows if same else overlap(a_to_b.windows, b_to_a.windows))

    def edge(self, time: float) -> Edge:
        """With its delays at that time, in microseconds."""
        forth = min(round(self.a_to_b.delay_at(time) * 1e6), _LARGEST_METRIC)
        back = min(round(self.b_to_a.delay_at(time) * 1e6), _LARGEST_METRIC)
        return self.a, self.b, forth, back

    def solids(self, margins: Margins) -> list[Window]:
        """The part of each window in which it is solid. That may be empty, and then end before it starts."""
        if self._solids is None or self._solids[0] != margins:
            self._solids = margins, [self._solid(window, margins) for window in self.windows]
        return self._solids[1]

    def steady(self, margins: Margins, span: "Span") -> "Phase | None":
        """Its one phase, if it is solid throughout the span. That is nearly always what it was the last time."""
        if self._steady:
            known, settled, setting, start, end, phase = self._steady
            if settled < span[0] and span[1] <= setting and start <= span[2] < end and known == margins:
                return phase
        for window, (settled, setting) in zip(self.windows, self.solids(margins), strict=True):
            if span.last <= setting:
                if settled >= span.first:
                    return None
                forth, back = (way.segment_at(span.sampled) for way in (self.a_to_b, self.b_to_a))
                assert forth and back
                phase = Phase(settled, setting, STABLE, window[0], False, self.edge(span.sampled))
                self._steady = (
                    margins,
                    settled,
                    setting,
                    max(forth[0], back[0]),
                    min(forth[1], back[1]),
                    phase,
                )
                return phase
        return None

    def is_idle(self, start: float, end: float) -> bool:
        """Whether no window touches that time."""
        index = bisect_left(self.windows, start, key=_END)
        return index == len(self.windows) or self.windows[index][0] > end

    def _solid(self, window: Window, margins: Margins) -> Window:
        (rise, fall), grain_s = window, margins.grain_s
        round_trip_s = self.a_to_b.delay_at(rise) + self.b_to_a.delay_at(rise)
        delay_s = max(self.a_to_b.delay_at(fall - 1e-3), self.b_to_a.delay_at(fall - 1e-3))
        return (
            math.ceil((rise + margins.settle_s + round_trip_s) / grain_s) * grain_s,
            max(rise, (fall - margins.guard_s - delay_s) // grain_s * grain_s),
        )


class Span(NamedTuple):
    """A time for which the metrics are those at `sampled`. If it `defers`, a link that settles in it is not solid."""

    first: float
    last: float
    sampled: float
    defers: bool = False


class Phase(NamedTuple):
    start: float
    end: float
    penalty: int
    rise: float
    is_brief: bool
    edge: Edge


def phases_of(link: TwoWayLink, margins: Margins, span: Span) -> Iterator[Phase]:
    previous_end = -math.inf
    for (rise, fall), (settled, setting) in zip(link.windows, link.solids(margins), strict=True):
        if rise - margins.guard_s >= span.last:
            return
        if fall >= span.first:
            edge = link.edge(max(rise, min(span.sampled, fall - 1e-3)))
            if span.defers and settled > span.first:
                settled = max(settled, span.last)
            for start, end, penalty in (
                (max(previous_end, rise - margins.guard_s), rise, ABOUT_TO_RISE),
                (rise, min(settled, setting), SETTLING),
                (settled, setting, STABLE),
                (setting, fall, DRAINING),
            ):
                if start < end and start < span.last and end >= span.first:
                    yield Phase(start, end, penalty, rise, setting == rise, edge)
        previous_end = fall
