"""The links of the routers that offer no transit."""

from dataclasses import dataclass

import numpy as np

from spaceospf.routing.arrays.link_table import Floats, Index
from spaceospf.routing.arrays.phases import Phases
from spaceospf.routing.snapshot.link_phases import DRAINING


@dataclass(frozen=True, slots=True, eq=False)
class LeafIntervals:
    """The intervals of one beat in which no link of a leaf changes its phase, sorted by leaf and then by time.

    leaf, start, end  one element for each interval
    within_s          the time within which every router must move to that interval
    links             a row for each interval, with positions in `neighbor` and `metric`
    neighbor, metric  one element for each phase of a link. The last has an infinite metric, and pads the rows
    """

    leaf: Index
    start: Floats
    end: Floats
    within_s: Floats
    links: Index
    neighbor: Index
    metric: Floats

    def rows_between(self, start: float, end: float) -> Index:
        """Return the intervals that overlap `[start, end)`."""
        return np.flatnonzero((start < self.end) & (self.start < end))

    def links_at(self, time: float) -> tuple[Index, Index, Floats]:
        """Return the leaf, the neighbor and the metric of each link at one time."""
        rows = np.flatnonzero((self.start <= time) & (time < self.end))
        row, column = (self.links[rows] < self.metric.size - 1).nonzero()
        links = self.links[rows[row], column]
        return self.leaf[rows[row]], self.neighbor[links], self.metric[links]


def leaf_intervals(links: Phases, leaves: Index, start: float, end: float, guard_s: float) -> LeafIntervals:
    """Cut a beat into intervals for each leaf. In `links`, `a` is a leaf."""
    count = links.a.size
    # A leaf's own edges are followed by its next one, so it has one more edge than it has intervals.
    owners = np.concatenate([links.a, links.a, leaves, leaves])
    beat_edges = np.repeat([start, end], leaves.size)
    times, time_number = np.unique(
        np.concatenate([links.start, links.end, beat_edges]).clip(start, end), return_inverse=True
    )
    edges, edge_number = np.unique(owners * times.size + time_number, return_inverse=True)
    first, last = edge_number[:count], edge_number[count : 2 * count]
    owner, edge_time = edges // max(1, times.size), times[edges % max(1, times.size)]

    lengths = last - first
    phase = np.repeat(np.arange(count), lengths)
    row = np.arange(phase.size) + np.repeat(first - (np.cumsum(lengths) - lengths), lengths)
    order, widths = np.argsort(row, kind="stable"), np.bincount(row, minlength=edges.size)
    table = np.full((edges.size, widths.max(initial=1)), count)
    table[row[order], np.arange(row.size) - np.repeat(np.cumsum(widths) - widths, widths)] = phase[order]

    deadline = _deadlines(links, first, last, start, edges.size)
    rows = np.flatnonzero(edge_time < end)
    return LeafIntervals(
        owner[rows],
        edge_time[rows],
        edge_time[rows + 1],
        np.minimum(guard_s, deadline[rows] - edge_time[rows]),
        table[rows],
        np.append(links.b, 0),
        np.append(links.metric, np.inf),
    )


def _deadlines(links: Phases, first: Index, last: Index, start: float, size: int) -> Floats:
    """For each edge, return when the leaf's last draining link goes down, if it had no better link just before."""
    # A phase was present just before each of its edges but the first, and before that too if it began earlier.
    since, deadline = first + (links.start >= start), np.full(size, -np.inf)
    is_better = links.penalty < DRAINING
    added, removed = (np.bincount(edge[is_better], minlength=size + 1) for edge in (since, last + 1))
    has_better = np.cumsum(added - removed)[:-1] > 0
    for phase in np.flatnonzero(links.penalty == DRAINING).tolist():
        covered = deadline[since[phase] : last[phase] + 1]
        np.maximum(covered, links.end[phase], out=covered)
    return np.where(has_better | np.isinf(deadline), np.inf, deadline)
