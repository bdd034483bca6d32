"""Divides a transfer into fragments, and gives each fragment a send window on each hop.

A relay must store a whole bundle before it forwards it, so a bundle is not a fluid. The path is found on the
time-varying continuous graph (TCG). The fragments are then scheduled along it one by one, and each has
exclusive use of a link during its window.
"""

import math
from itertools import islice, pairwise
from typing import NamedTuple

from spaceospf.model.contact import Contact
from spaceospf.model.schedule import Window
from spaceospf.routing.tcg.cumulative_flow import BufferReservation, peak_usage
from spaceospf.routing.tcg.search import MAX_LABELS, ContinuousGraph

MAX_FRAGMENTS = 64

_DEFAULT_FRAGMENTS, _DEFAULT_BYTES, _MIN_BYTES = 16, 16_384, 512
_WINDOW_UTILIZATION = 0.9
"""The fraction of a window that its fragment uses. The rest is for the convergence layer and for late timers."""


class Fragment(NamedTuple):
    """One scheduled fragment, with a send window for each hop and a buffer reservation for each relay."""

    size: int
    windows: list[Window]
    holds: list[BufferReservation]
    arrival: float


class TransferSchedule(NamedTuple):
    nodes: tuple[str, ...]
    fragments: list[Fragment]

    @property
    def arrival(self) -> float:
        return max(fragment.arrival for fragment in self.fragments)


class Allowances(NamedTuple):
    """The overhead in bytes for each fragment and for each of its hops, and the processing time at each node."""

    overhead: int
    hop_overhead: int
    slack_s: float

    def around(self, hops: int) -> int:
        return self.overhead + hops * self.hop_overhead


def schedule_transfer(
    graph: ContinuousGraph, ends: tuple[str, str], at: float, size: int, allowances: Allowances
) -> TransferSchedule | None:
    """Return the schedule that completes first, among the best few paths. The graph is not modified."""
    paths = (
        path
        for path in graph.transfer_paths(ends[0], at, size + allowances.overhead, ends[1])
        if path.nodes[-1] == ends[1]
    )
    best: TransferSchedule | None = None
    for path in islice(paths, MAX_LABELS):
        if best and path.arrival >= best.arrival:
            break
        fragment_size = max(_DEFAULT_BYTES, math.ceil(size / _DEFAULT_FRAGMENTS))
        found = _schedule_on_path(
            graph, path.nodes, at, size, fragment_size, allowances
        ) or _schedule_on_path(graph, path.nodes, at, size, fragment_size // 4 + 1, allowances)
        if found and (best is None or found.arrival < best.arrival):
            best = found
    return best


def _schedule_on_path(
    graph: ContinuousGraph,
    nodes: tuple[str, ...],
    at: float,
    size: int,
    fragment_size: int,
    allowances: Allowances,
) -> TransferSchedule | None:
    remaining = ContinuousGraph(
        (c for sender, receiver in pairwise(nodes) for c in graph.links[sender][receiver]), graph.buffers
    )
    remaining.holds.update({node: list(graph.holds[node]) for node in nodes})
    fragments: list[Fragment] = []
    while size or not fragments:
        fragment = _schedule_fragment(remaining, nodes, at, min(fragment_size, size), allowances)
        if len(fragments) == MAX_FRAGMENTS or (fragment is None and fragment_size <= _MIN_BYTES):
            return None
        if fragment is None:
            fragment_size = min(fragment_size, size) // 2
            continue
        for (sender, receiver), window in zip(pairwise(nodes), fragment.windows, strict=True):
            remaining.take(sender, receiver, *window)
        for node, reservation in zip(nodes[1:-1], fragment.holds, strict=True):
            remaining.holds[node].append(reservation)
        fragments.append(fragment)
        size -= fragment.size
    return TransferSchedule(nodes, fragments)


def _schedule_fragment(
    graph: ContinuousGraph, nodes: tuple[str, ...], at: float, size: int, allowances: Allowances
) -> Fragment | None:
    """Schedule one fragment as early as possible. If a relay's buffer would be full, the fragment arrives later."""
    bundle_size, earliest = size + allowances.around(len(nodes) - 1), [at] * len(nodes)
    while True:
        windows: list[Window] = []
        holds: list[BufferReservation] = []
        time = at
        for index, (sender, receiver) in enumerate(pairwise(nodes)):
            if not (
                found := _first_window(graph.links[sender][receiver], max(time, earliest[index]), bundle_size)
            ):
                return None
            window, delay_s = found
            if index:
                # The relay stores the fragment until the next node has acknowledged it.
                reservation = BufferReservation(
                    windows[-1][0], window[1] + 2 * (delay_s + allowances.slack_s), bundle_size
                )
                if peak_usage(graph.holds[sender], *reservation[:2]) + bundle_size > graph.buffers.get(
                    sender, math.inf
                ):
                    freed = (other.end for other in graph.holds[sender] if other.end > reservation.start)
                    earliest[index - 1] = min(freed, default=math.inf) + 1e-3
                    break
                holds.append(reservation)
            windows.append(window)
            time = window[1] + delay_s + allowances.slack_s
        else:
            return Fragment(size, windows, holds, time)


def _first_window(contacts: list[Contact], time: float, size: int) -> tuple[Window, float] | None:
    """Return the first send window that fits, and the link's delay. Times are whole milliseconds, as on the wire."""
    for contact in (contact for contact in contacts if contact.end > time):
        start_ms = math.ceil(max(time, contact.start) * 1000 - 1e-3)
        end_ms = start_ms + math.ceil(size * 8000 / contact.rate / _WINDOW_UTILIZATION)
        if end_ms / 1000 <= contact.end + 1e-6:
            return (start_ms / 1000, end_ms / 1000), contact.delay
    return None
