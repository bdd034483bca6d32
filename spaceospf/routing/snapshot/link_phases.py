"""The phases of a link, which decide how routing may use it at each time.

A link is stable from a settling time after it comes up until a guard time before it goes down. Just before
and after that it is marginal, and it is used only as a last resort.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from operator import itemgetter
from typing import NamedTuple

from spaceospf.model.schedule import Schedule, Window, overlap
from spaceospf.routing.snapshot.spf import Edge

# The penalty of each phase, which is added to a link's delay in multiples of the sum of all delays.
STABLE, SETTLING, DRAINING, COMING_UP = 0, 1, 16, 256

_MAX_METRIC = 1 << 40  # This keeps sums of metrics within 64 bits.
_END = itemgetter(1)


class Margins(NamedTuple):
    guard_s: float
    settle_s: float

    @property
    def grain_s(self) -> float:
        """Links become and stop being stable at multiples of this time, so that close events share a snapshot."""
        return self.settle_s / 4


@dataclass(slots=True, eq=False, weakref_slot=True)
class TwoWayLink:
    """A link with the schedules that its two ends advertise. It is up when both schedules have it up."""

    a: int
    b: int
    a_to_b: Schedule
    b_to_a: Schedule
    windows: tuple[Window, ...]
    _stable_windows: tuple[Margins, list[Window]] | None = field(default=None, repr=False)
    last_steady_period: "SteadyPeriod | None" = field(default=None, repr=False)

    @classmethod
    def of(cls, a: int, b: int, a_to_b: Schedule, b_to_a: Schedule) -> "TwoWayLink":
        same = a_to_b.windows == b_to_a.windows
        return cls(a, b, a_to_b, b_to_a, a_to_b.windows if same else overlap(a_to_b.windows, b_to_a.windows))

    def edge(self, time: float) -> Edge:
        """Return the link as a graph edge, with its delays at `time` in microseconds."""
        forward = min(round(self.a_to_b.delay_at(time) * 1e6), _MAX_METRIC)
        reverse = min(round(self.b_to_a.delay_at(time) * 1e6), _MAX_METRIC)
        return self.a, self.b, forward, reverse

    def stable_windows(self, margins: Margins) -> list[Window]:
        """Return the stable part of each contact window. If there is none, that part may end before it starts."""
        if self._stable_windows is None or self._stable_windows[0] != margins:
            self._stable_windows = margins, [self._stable_window(window, margins) for window in self.windows]
        return self._stable_windows[1]

    def steady_period(self, margins: Margins, span: "Span") -> "SteadyPeriod | None":
        """Return the period in which the link stays as it is, if it is stable or down during the whole span."""
        index = bisect_left(self.windows, span.first, key=_END)
        up_at = self.windows[index][0] if index < len(self.windows) else math.inf
        if up_at > span.last + margins.guard_s + 1e-3:
            down_at = self.windows[index - 1][1] if index else -math.inf
            return margins, down_at, up_at - margins.guard_s - 1e-3, -math.inf, math.inf, None
        stable_from, stable_until = self.stable_windows(margins)[index]
        if not (stable_from < span.first and span.last <= stable_until):
            return None
        forward, reverse = self.a_to_b.segment_at(span.sampled), self.b_to_a.segment_at(span.sampled)
        assert forward and reverse
        phase = Phase(stable_from, stable_until, STABLE, up_at, False, self.edge(span.sampled))
        return (
            margins,
            stable_from,
            stable_until,
            max(forward[0], reverse[0]),
            min(forward[1], reverse[1]),
            phase,
        )

    def _stable_window(self, window: Window, margins: Margins) -> Window:
        (up_at, down_at), grain_s = window, margins.grain_s
        round_trip_s = self.a_to_b.delay_at(up_at) + self.b_to_a.delay_at(up_at)
        delay_s = max(self.a_to_b.delay_at(down_at - 1e-3), self.b_to_a.delay_at(down_at - 1e-3))
        return (
            math.ceil((up_at + margins.settle_s + round_trip_s) / grain_s) * grain_s,
            max(up_at, (down_at - margins.guard_s - delay_s) // grain_s * grain_s),
        )


class Span(NamedTuple):
    """A sampling interval, from `first` to `last`, in which the metrics are those at the time `sampled`.

    With `defers_new_links`, a link that settles during the interval does not become stable before the next
    one.
    """

    first: float
    last: float
    sampled: float
    defers_new_links: bool = False


class Phase(NamedTuple):
    """A part of one contact window in which the link has the same penalty. The window starts at `up_at`."""

    start: float
    end: float
    penalty: int
    up_at: float
    is_never_stable: bool
    edge: Edge


SteadyPeriod = tuple[Margins, float, float, float, float, Phase | None]
"""The margins, the bounds of the spans and then of their sampling times, and the link's only phase in those spans."""


def phases_in(links: Iterable[TwoWayLink], margins: Margins, span: Span) -> tuple[list[Phase], list[Phase]]:
    """Return the stable phases of all links, and all phases of the links that change during the span.

    This is a fast path for `phases_of`. Nearly every link is as it was in the last span.
    """
    stable: list[Phase] = []
    changing: list[Phase] = []
    first, last, sampled, _ = span
    for link in links:
        period = link.last_steady_period
        if not (
            period
            and period[1] < first
            and last <= period[2]
            and period[3] <= sampled < period[4]
            and period[0] == margins
        ):
            period = link.last_steady_period = link.steady_period(margins, span)
        if period is None:
            changing += (phases := list(phases_of(link, margins, span)))
            stable += [phase for phase in phases if not phase.penalty]
        elif period[5]:
            stable.append(period[5])
    return stable, changing


def phases_of(link: TwoWayLink, margins: Margins, span: Span) -> Iterator[Phase]:
    """Yield the phases of a link that touch a sampling interval."""
    previous_end = -math.inf
    for (up_at, down_at), (stable_from, stable_until) in zip(
        link.windows, link.stable_windows(margins), strict=True
    ):
        if up_at - margins.guard_s >= span.last:
            return
        if down_at >= span.first:
            edge = link.edge(max(up_at, min(span.sampled, down_at - 1e-3)))
            if span.defers_new_links and stable_from > span.first:
                stable_from = max(stable_from, span.last)
            for start, end, penalty in (
                (max(previous_end, up_at - margins.guard_s), up_at, COMING_UP),
                (up_at, min(stable_from, stable_until), SETTLING),
                (stable_from, stable_until, STABLE),
                (stable_until, down_at, DRAINING),
            ):
                if start < end and start < span.last and end >= span.first:
                    yield Phase(start, end, penalty, up_at, stable_until == up_at, edge)
        previous_end = down_at
