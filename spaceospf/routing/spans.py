"""When metrics are taken afresh and new links taken up: by the minute, at events, or as merging chooses.

Routers must agree on these times whenever they started. Every set ends a span, so merging is done between one set
and the next. Where none has come for a while, a multiple of `_EPOCH_S` stands in for one.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from functools import lru_cache
from typing import Literal, NamedTuple

from spaceospf.model.schedule import Window
from spaceospf.routing.llar import llar_graph
from spaceospf.routing.merging import Weights, partition, penalties
from spaceospf.routing.next_hops import Edge, Graph
from spaceospf.routing.phases import Margins, Span, TwoWayLink

LinkMetric = Literal["delay", "llar"]
Snapshots = Literal["interval", "events", "merged"]

INTERVAL_S, DIVISION_S = 60.0, 30.0

_EPOCH_S = 300.0
_MOST_DIVISIONS = 32


class Policy(NamedTuple):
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


DEFAULT_POLICY = Policy()


def span_at(links: tuple[TwoWayLink, ...], margins: Margins, policy: Policy, time: float) -> Span:
    if policy.snapshots == "interval":
        first = time // INTERVAL_S * INTERVAL_S
        return Span(first, first + INTERVAL_S, first + INTERVAL_S)  # Sampled ahead, which needs no memory.
    first, last = _around(_anchors(links, margins, policy.snapshots, int(time // _EPOCH_S)), time)
    if policy.snapshots == "merged":
        first, last = _around(_merged(links, margins, policy, first, last), time)
    return Span(first, last, first, defers=True)


def _around(times: Sequence[float], time: float) -> Window:
    index = bisect_right(times, time)
    return times[index - 1], times[index]


@lru_cache(maxsize=12)
def _solids(links: tuple[TwoWayLink, ...], margins: Margins, epoch: int) -> list[tuple[TwoWayLink, Window]]:
    """Those that touch the epoch before, this one, or the next."""
    start, end = (epoch - 1) * _EPOCH_S, (epoch + 2) * _EPOCH_S
    near = (
        (link, link.solid(w, margins))
        for link in links
        for w in link.windows
        if w[1] >= start and w[0] <= end
    )
    return [(link, solid) for link, solid in near if solid[0] < solid[1]]


@lru_cache(maxsize=12)
def _anchors(
    links: tuple[TwoWayLink, ...], margins: Margins, snapshots: Snapshots, epoch: int
) -> list[float]:
    events = {time for _, solid in _solids(links, margins, epoch) for time in solid[snapshots == "merged" :]}
    busy = {math.ceil(time / _EPOCH_S) for time in events}
    return sorted(events | {number * _EPOCH_S for number in range(epoch, epoch + 3) if number not in busy})


@lru_cache(maxsize=12)
def _merged(
    links: tuple[TwoWayLink, ...], margins: Margins, policy: Policy, first: float, last: float
) -> list[float]:
    solids = _solids(links, margins, int(first // _EPOCH_S))
    rises = sorted({start for _, (start, _) in solids if first < start < last})
    divisions = (n * DIVISION_S for n in range(int(first // DIVISION_S) + 1, math.ceil(last / DIVISION_S)))
    times = [first, *sorted({*divisions, *rises[:: -(-len(rises) // _MOST_DIVISIONS) or 1]}), last]
    if len(times) == 2:
        return times
    graphs = [
        policy.graph([(link.edge(time), end) for link, (start, end) in solids if start <= time < end], time)
        for time in times[:-1]
    ]
    return [
        *(times[index] for index in partition(len(graphs), penalties(times, graphs, policy.weights))),
        last,
    ]
