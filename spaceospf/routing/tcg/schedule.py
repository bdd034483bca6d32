"""A transfer's fragments, each with a send window on each hop.

A bundle is no fluid: a relay has all of it on disk before any goes on. So the path is found on the continuous graph,
and fragments are then fitted along it one by one, each with the link to itself.
"""

import math
from itertools import islice, pairwise
from typing import NamedTuple

from spaceospf.model.contact import Contact
from spaceospf.model.schedule import Window
from spaceospf.routing.tcg.cumulative_flow import BufferReservation, peak
from spaceospf.routing.tcg.search import MAX_LABELS, ContinuousGraph

MAX_FRAGMENTS = 64

_USUAL_FRAGMENTS, _USUAL_BYTES, _MIN_BYTES = 16, 16_384, 512
_FILL = 0.9
"""Of a window, what its fragment takes. The rest is for the convergence layer, and for late timers."""


class Fragment(NamedTuple):
    """`windows` has one for each hop, and `holds` one for each relay."""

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
    """The bytes around each fragment's payload, and the time that a node may take over it."""

    overhead: int
    hop_overhead: int
    slack_s: float

    def around(self, hops: int) -> int:
        return self.overhead + hops * self.hop_overhead


def timetable(
    graph: ContinuousGraph, ends: tuple[str, str], at: float, size: int, allow: Allowances
) -> TransferSchedule | None:
    """The earliest along the best few paths. The graph is left as it is."""
    ways = (
        way for way in graph.passages(ends[0], at, size + allow.overhead, ends[1]) if way.nodes[-1] == ends[1]
    )
    best: TransferSchedule | None = None
    for way in islice(ways, MAX_LABELS):
        if best and way.arrival >= best.arrival:
            break
        unit = max(_USUAL_BYTES, math.ceil(size / _USUAL_FRAGMENTS))
        found = _along(graph, way.nodes, at, size, unit, allow) or _along(
            graph, way.nodes, at, size, unit // 4 + 1, allow
        )
        if found and (best is None or found.arrival < best.arrival):
            best = found
    return best


def _along(
    graph: ContinuousGraph, nodes: tuple[str, ...], at: float, size: int, unit: int, allow: Allowances
) -> TransferSchedule | None:
    left = ContinuousGraph(
        (c for near, far in pairwise(nodes) for c in graph.links[near][far]), graph.buffers
    )
    left.holds.update({node: list(graph.holds[node]) for node in nodes})
    fragments: list[Fragment] = []
    while size or not fragments:
        fragment = _fit(left, nodes, at, min(unit, size), allow)
        if len(fragments) == MAX_FRAGMENTS or (fragment is None and unit <= _MIN_BYTES):
            return None
        if fragment is None:
            unit = min(unit, size) // 2
            continue
        for (near, far), window in zip(pairwise(nodes), fragment.windows, strict=True):
            left.take(near, far, *window)
        for node, hold in zip(nodes[1:-1], fragment.holds, strict=True):
            left.holds[node].append(hold)
        fragments.append(fragment)
        size -= fragment.size
    return TransferSchedule(nodes, fragments)


def _fit(
    graph: ContinuousGraph, nodes: tuple[str, ...], at: float, size: int, allow: Allowances
) -> Fragment | None:
    """As soon as it can go. If a relay would have no room for it, it comes there later."""
    whole, earliest = size + allow.around(len(nodes) - 1), [at] * len(nodes)
    while True:
        windows: list[Window] = []
        holds: list[BufferReservation] = []
        time = at
        for index, (near, far) in enumerate(pairwise(nodes)):
            if not (found := _window(graph.links[near][far], max(time, earliest[index]), whole)):
                return None
            window, delay_s = found
            if index:
                # It is kept until it has been acknowledged.
                hold = BufferReservation(windows[-1][0], window[1] + 2 * (delay_s + allow.slack_s), whole)
                if peak(graph.holds[near], *hold[:2]) + whole > graph.buffers.get(near, math.inf):
                    freed = (other.end for other in graph.holds[near] if other.end > hold.start)
                    earliest[index - 1] = min(freed, default=math.inf) + 1e-3
                    break
                holds.append(hold)
            windows.append(window)
            time = window[1] + delay_s + allow.slack_s
        else:
            return Fragment(size, windows, holds, time)


def _window(contacts: list[Contact], time: float, size: int) -> tuple[Window, float] | None:
    """In whole milliseconds, as the wire has them, and with the delay."""
    for contact in (contact for contact in contacts if contact.end > time):
        start_ms = math.ceil(max(time, contact.start) * 1000 - 1e-3)
        end_ms = start_ms + math.ceil(size * 8000 / contact.rate / _FILL)
        if end_ms / 1000 <= contact.end + 1e-6:
            return (start_ms / 1000, end_ms / 1000), contact.delay
    return None
