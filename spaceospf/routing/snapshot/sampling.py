"""When link metrics are sampled and new links are added: every minute, at link events, or as merging decides.

Routers must agree on these times, no matter when they started. A sampling interval always ends when a link
stops being stable, so merging works between one such event and the next. If there has been no event for a
while, a multiple of `_EPOCH_S` is used instead.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from typing import Literal, NamedTuple

from spaceospf.model.schedule import Window
from spaceospf.routing.snapshot.link_phases import Margins, Span, TwoWayLink
from spaceospf.routing.snapshot.llar import llar_graph
from spaceospf.routing.snapshot.llar_merge import Weights, partition, penalties
from spaceospf.routing.snapshot.spf import ALL_TRANSIT, Edge, Graph, NonTransit

LinkMetric = Literal["delay", "llar"]
Snapshots = Literal["interval", "events", "merged"]

INTERVAL_S, DIVISION_S = 60.0, 30.0

_EPOCH_S = 300.0
FORESIGHT_S = 3 * _EPOCH_S
"""No event that is further ahead than this can move the end of a sampling interval."""
_MAX_DIVISIONS = 32


class SnapshotPolicy(NamedTuple):
    metric: LinkMetric = "llar"
    snapshots: Snapshots = "events"
    weights: Weights = Weights()

    @property
    def memory_s(self) -> float:
        """How much of the past an SR-LSA must contain, so that refreshing it moves no sampling interval."""
        return 0.0 if self.snapshots == "interval" else 2 * _EPOCH_S

    def graph(
        self, links: Sequence[tuple[Edge, float]], time: float, non_transit: NonTransit = ALL_TRANSIT
    ) -> Graph:
        """Build the graph from the links that are stable at `time`, each given with the time when that ends."""
        if self.metric != "llar":
            return tuple([edge for edge, _ in links])
        if not non_transit:
            return llar_graph(links, time)
        # No path crosses a non-transit router, so its links are not crosslinks and must not change their metric.
        through = [link for link in links if non_transit.isdisjoint(link[0][:2])]
        stubs = [edge for edge, _ in links if not non_transit.isdisjoint(edge[:2])]
        return (*llar_graph(through, time), *stubs)


DEFAULT_POLICY = SnapshotPolicy()


class SamplingIntervals:
    """Finds the sampling interval that contains a given time, for the links of one area."""

    def __init__(
        self, links: tuple[TwoWayLink, ...], margins: Margins, policy: SnapshotPolicy, non_transit: NonTransit
    ) -> None:
        self._links, self._margins, self._policy, self._non_transit = links, margins, policy, non_transit
        self._boundaries: dict[int, list[float]] = {}
        self._merged_boundaries: dict[Window, list[float]] = {}

    def at(self, time: float) -> Span:
        if self._policy.snapshots == "interval":
            first = time // INTERVAL_S * INTERVAL_S
            # The metrics are sampled at the end of the interval, so an SR-LSA need not contain the past.
            return Span(first, first + INTERVAL_S, first + INTERVAL_S)
        if (epoch := int(time // _EPOCH_S)) not in self._boundaries:
            self._boundaries[epoch] = self._find_boundaries(epoch)
        first, last = between = _enclosing(self._boundaries[epoch], time)
        if self._policy.snapshots == "merged":
            if between not in self._merged_boundaries:
                self._merged_boundaries[between] = self._merge(first, last)
            first, last = _enclosing(self._merged_boundaries[between], time)
        return Span(first, last, first, defers_new_links=True)

    def _stable_windows(self, epoch: int) -> list[tuple[TwoWayLink, Window]]:
        """Return the stable windows that touch the previous epoch, this one or the next."""
        start, end, margins = (epoch - 1) * _EPOCH_S, (epoch + 2) * _EPOCH_S, self._margins
        return [
            (link, stable)
            for link in self._links
            for stable in link.stable_windows(margins)
            if start <= stable[1] and stable[0] <= end and stable[0] < stable[1]
        ]

    def _find_boundaries(self, epoch: int) -> list[float]:
        only_ends = self._policy.snapshots == "merged"
        events = {time for _, stable in self._stable_windows(epoch) for time in stable[only_ends:]}
        epochs_with_events = {math.ceil(time / _EPOCH_S) for time in events}
        return sorted(
            events
            | {number * _EPOCH_S for number in range(epoch, epoch + 3) if number not in epochs_with_events}
        )

    def _merge(self, first: float, last: float) -> list[float]:
        stable_windows, policy = self._stable_windows(int(first // _EPOCH_S)), self._policy
        starts = sorted({start for _, (start, _) in stable_windows if first < start < last})
        divisions = (
            n * DIVISION_S for n in range(int(first // DIVISION_S) + 1, math.ceil(last / DIVISION_S))
        )
        times = [first, *sorted({*divisions, *starts[:: -(-len(starts) // _MAX_DIVISIONS) or 1]}), last]
        if len(times) == 2:
            return times
        graphs = [
            policy.graph(
                [(link.edge(time), end) for link, (start, end) in stable_windows if start <= time < end],
                time,
                self._non_transit,
            )
            for time in times[:-1]
        ]
        kept = partition(len(graphs), penalties(times, graphs, policy.weights, self._non_transit))
        return [*(times[index] for index in kept), last]


def _enclosing(times: Sequence[float], time: float) -> Window:
    index = bisect_right(times, time)
    return times[index - 1], times[index]
