"""When metrics are taken afresh and new links taken up: by the minute, at events, or as merging chooses.

Routers must agree on these times whenever they started. Every set ends a span, so merging is done between one set
and the next. Where none has come for a while, a multiple of `_EPOCH_S` stands in for one.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from typing import Literal, NamedTuple

from spaceospf.model.schedule import Window
from spaceospf.routing.snapshot.link_phases import Margins, Span, TwoWayLink
from spaceospf.routing.snapshot.llar import llar_graph
from spaceospf.routing.snapshot.llar_merge import Weights, partition, penalties
from spaceospf.routing.snapshot.spf import Edge, Graph

LinkMetric = Literal["delay", "llar"]
Snapshots = Literal["interval", "events", "merged"]

INTERVAL_S, DIVISION_S = 60.0, 30.0

_EPOCH_S = 300.0
FORESIGHT_S = 3 * _EPOCH_S
"""Nothing further ahead moves the end of a span."""
_MAX_DIVISIONS = 32


class SnapshotPolicy(NamedTuple):
    metric: LinkMetric = "llar"
    snapshots: Snapshots = "events"
    weights: Weights = Weights()

    @property
    def memory_s(self) -> float:
        """How much of the past an SR-LSA must hold, so that renewing it moves no span."""
        return 0.0 if self.snapshots == "interval" else 2 * _EPOCH_S

    def graph(self, links: Sequence[tuple[Edge, float]], time: float) -> Graph:
        """From each link that is solid at `time`, with when it ceases to be."""
        return llar_graph(links, time) if self.metric == "llar" else tuple([edge for edge, _ in links])


DEFAULT_POLICY = SnapshotPolicy()


class SamplingIntervals:
    """Those of one area's links."""

    def __init__(self, links: tuple[TwoWayLink, ...], margins: Margins, policy: SnapshotPolicy) -> None:
        self._links, self._margins, self._policy = links, margins, policy
        self._anchors: dict[int, list[float]] = {}
        self._cuts: dict[Window, list[float]] = {}

    def at(self, time: float) -> Span:
        if self._policy.snapshots == "interval":
            first = time // INTERVAL_S * INTERVAL_S
            return Span(
                first, first + INTERVAL_S, first + INTERVAL_S
            )  # Sampled ahead, which needs no memory.
        if (epoch := int(time // _EPOCH_S)) not in self._anchors:
            self._anchors[epoch] = self._find_anchors(epoch)
        first, last = between = _around(self._anchors[epoch], time)
        if self._policy.snapshots == "merged":
            if between not in self._cuts:
                self._cuts[between] = self._merge(first, last)
            first, last = _around(self._cuts[between], time)
        return Span(first, last, first, defers=True)

    def _solids(self, epoch: int) -> list[tuple[TwoWayLink, Window]]:
        """Those that touch the epoch before, this one, or the next."""
        start, end, margins = (epoch - 1) * _EPOCH_S, (epoch + 2) * _EPOCH_S, self._margins
        return [
            (link, solid)
            for link in self._links
            for solid in link.solids(margins)
            if start <= solid[1] and solid[0] <= end and solid[0] < solid[1]
        ]

    def _find_anchors(self, epoch: int) -> list[float]:
        only_sets = self._policy.snapshots == "merged"
        events = {time for _, solid in self._solids(epoch) for time in solid[only_sets:]}
        busy = {math.ceil(time / _EPOCH_S) for time in events}
        return sorted(
            events | {number * _EPOCH_S for number in range(epoch, epoch + 3) if number not in busy}
        )

    def _merge(self, first: float, last: float) -> list[float]:
        solids, policy = self._solids(int(first // _EPOCH_S)), self._policy
        rises = sorted({start for _, (start, _) in solids if first < start < last})
        divisions = (
            n * DIVISION_S for n in range(int(first // DIVISION_S) + 1, math.ceil(last / DIVISION_S))
        )
        times = [first, *sorted({*divisions, *rises[:: -(-len(rises) // _MAX_DIVISIONS) or 1]}), last]
        if len(times) == 2:
            return times
        graphs = [
            policy.graph(
                [(link.edge(time), end) for link, (start, end) in solids if start <= time < end], time
            )
            for time in times[:-1]
        ]
        kept = partition(len(graphs), penalties(times, graphs, policy.weights))
        return [*(times[index] for index in kept), last]


def _around(times: Sequence[float], time: float) -> Window:
    index = bisect_right(times, time)
    return times[index - 1], times[index]
