"""The graphs of the routers that offer transit."""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from spaceospf.routing.arrays.link_table import Floats, Index
from spaceospf.routing.arrays.phases import Phases
from spaceospf.routing.snapshot.link_phases import DRAINING, STABLE

Graph: TypeAlias = csr_array
"""The metric from the router of each row to the router of each column."""


class CoreSnapshot(NamedTuple):
    """The graph that applies from `start` until the next one. Every router must move to it within `within_s`."""

    start: float
    within_s: float
    graph: Graph


def graph_of(links: Phases, size: int) -> Graph:
    """Return the matrix of metrics, with each link in both directions."""
    a, b, metric = (np.concatenate(pair) for pair in (links[:2], links[1::-1], [links.metric] * 2))
    order, offsets = np.argsort(a * size + b), np.zeros(size + 1, np.int32)
    np.cumsum(np.bincount(a, minlength=size), out=offsets[1:])
    return csr_array((metric[order], b[order].astype(np.int32), offsets), shape=(size, size))


def core_snapshots(links: Phases, size: int, start: float, end: float, guard_s: float) -> list[CoreSnapshot]:
    """Return the snapshots of one beat.

    There is only one, unless some routers are connected only by links that are not stable for the whole beat. Those
    links are added phase by phase, so that a router with a single link can use all of its pass.
    """
    is_lasting = (links.penalty == STABLE) & (links.start <= start) & (links.end >= end)
    graph = graph_of(links.select(is_lasting), size)
    if is_lasting.all():
        return [CoreSnapshot(start, guard_s, graph)]
    component = connected_components(graph, connection="strong")[1].astype(np.intp)
    low, high = np.sort([component[links.a], component[links.b]], axis=0)
    is_bridge = low != high
    if not is_bridge.any():
        return [CoreSnapshot(start, guard_s, graph)]
    bridges, pairs = links.select(is_bridge), (low * size + high)[is_bridge]
    edges: Floats = np.concatenate([bridges.start, bridges.end])
    return [
        CoreSnapshot(
            time,
            min(guard_s, _deadline(bridges, pairs, time) - time),
            graph_of(
                links.select(is_lasting | (is_bridge & (links.start <= time) & (time < links.end))), size
            ),
        )
        for time in [start, *np.unique(edges[(start < edges) & (edges < end)]).tolist()]
    ]


def _deadline(bridges: Phases, pairs: Index, time: float) -> float:
    """Return when the first draining link goes down that was the best between two components just before `time`."""
    was_present = (bridges.start < time) & (time <= bridges.end)
    has_better = np.isin(pairs, pairs[was_present & (bridges.penalty < DRAINING)])
    return float(bridges.end[was_present & (bridges.penalty == DRAINING) & ~has_better].min(initial=np.inf))
