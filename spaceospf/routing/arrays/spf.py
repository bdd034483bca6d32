"""One router's first hops in each beat, and its loop-free alternates (LFAs, RFC 5286)."""

from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from spaceospf.routing.arrays.beats import Beat, BeatSequence
from spaceospf.routing.arrays.core import CoreSnapshot, Graph
from spaceospf.routing.arrays.fib import NO_ROUTE, Moves
from spaceospf.routing.arrays.leaves import LeafIntervals
from spaceospf.routing.arrays.link_table import Floats, Index
from spaceospf.routing.arrays.phases import HOP_S, PENALTY_UNIT_S


class Tree(NamedTuple):
    """The distance, first hop and hop count of the path to each router of the core."""

    distance: Floats
    first_hop: NDArray[np.int32]
    hops: NDArray[np.int16]


def shortest_path_tree(graph: Graph, source: int) -> Tree:
    distance, parent = dijkstra(graph, indices=source, return_predecessors=True)
    # Each router points at an ancestor, which is twice as far away in each round, until it is a first hop.
    is_top = (parent < 0) | (parent == source)
    ancestor, hops = np.where(is_top, np.arange(parent.size), parent), (~is_top).astype(np.int16)
    while (further := hops[ancestor]).any():
        ancestor, hops = ancestor[ancestor], hops + further
    return Tree(distance, np.where(parent < 0, NO_ROUTE, ancestor).astype(np.int32), hops + (parent >= 0))


class RouterSpf:
    """Calculates the paths of the router at position `source`."""

    def __init__(self, beats: BeatSequence, source: int) -> None:
        self._core, self._table, self._source = beats.core, beats.table, source
        self._is_leaf = not beats.table.transit[source]
        self._last: tuple[object, Tree] | None = None

    def moves(self, beat: Beat, since: float) -> Iterator[Moves]:
        """Yield the first hops from `since` to the end of the beat, in one part for each tree."""
        leaves, starts = beat.leaves, [snapshot.start for snapshot in beat.core]
        if self._is_leaf:
            starts = sorted({*starts, *leaves.start[leaves.leaf == self._source].tolist()})
        for start, end in zip(starts, [*starts[1:], beat.end], strict=True):
            if end > since:
                yield self._moves_between(beat, start, end)

    def alternates(self, beat: Beat, time: float) -> Index:
        """Return the LFA for each destination, or NO_ROUTE. One whose path also avoids the next hop is preferred.

        A path over a marginal link is not an alternate.
        """
        source, graph = self._source, self._graph_with_leaves(beat, time)
        own = slice(*graph.indptr[source : source + 2])
        neighbors, everyone = graph.indices[own], np.arange(graph.shape[0])
        if neighbors.size < 2:
            return np.full(everyone.size, NO_ROUTE)
        onward = dijkstra(graph, indices=neighbors)
        through = graph.data[own, None] + onward
        primary, best, nearly = through.argmin(axis=0), through.min(axis=0), onward + HOP_S / 2
        is_usable = (nearly < onward[:, [source]] + best) & (through < PENALTY_UNIT_S)  # Inequality 1.
        is_usable[primary, everyone] = False
        shares_next_hop = nearly >= onward[:, neighbors[primary]] + onward[primary, everyone]  # Inequality 3.
        rank = np.where(is_usable, through + PENALTY_UNIT_S * shares_next_hop, np.inf)
        return np.where(is_usable.any(axis=0), neighbors[rank.argmin(axis=0)], NO_ROUTE)

    def delays(self, beat: Beat, time: float) -> Floats:
        """Return the delay of the path to each router, or infinity. Unlike its distance, it has no penalties."""
        graph = self._graph_with_leaves(beat, time)
        _, parent = dijkstra(graph, indices=self._source, return_predecessors=True)
        child = np.flatnonzero(parent >= 0)
        link_delays = np.nan_to_num(self._table.delays(parent[child], child, np.full(child.size, time)))
        tree = _with_links(csr_array(graph.shape), parent[child], child, link_delays + HOP_S)
        found: Floats = dijkstra(tree, indices=self._source)
        return found

    def _graph_with_leaves(self, beat: Beat, time: float) -> Graph:
        leaf, neighbor, metric = beat.leaves.links_at(time)
        inward = leaf != self._source
        return _with_links(self._graph_at(beat, time), neighbor[inward], leaf[inward], metric[inward])

    def _moves_between(self, beat: Beat, start: float, end: float) -> Moves:
        snapshot, leaves = _snapshot_at(beat, start), beat.leaves
        if self._last and self._last[0] is snapshot.graph and not self._is_leaf:
            tree, core = self._last[1], self._core[:0]
        else:
            tree, core = shortest_path_tree(self._graph_at(beat, start), self._source), self._core
            self._last = snapshot.graph, tree
        rows = leaves.rows_between(start, end)
        first_hop, hops = self._to_leaves(tree, leaves, rows)
        starts = np.maximum(leaves.start[rows], start)
        within_s = np.where(leaves.start[rows] >= start, leaves.within_s[rows], np.inf)
        within_s = np.where(starts == start, np.minimum(within_s, snapshot.within_s), within_s)
        moves = Moves(
            np.concatenate([core, leaves.leaf[rows]]),
            np.concatenate([tree.first_hop[core], first_hop]),
            np.concatenate([tree.hops[core], hops]),
            np.concatenate([np.full(core.size, start), starts]),
            np.concatenate([np.full(core.size, snapshot.within_s), within_s]),
        )
        # No path crosses a leaf, so it cannot be part of a loop, and it need not wait for other routers.
        return moves._replace(within_s=0 * moves.within_s) if self._is_leaf else moves

    def _to_leaves(self, tree: Tree, leaves: LeafIntervals, rows: Index) -> tuple[Index, NDArray[np.int16]]:
        """Return the first hop and the hop count of the path to a leaf, in each of these intervals."""
        links, leaf = leaves.links[rows], leaves.leaf[rows]
        through = tree.distance[leaves.neighbor] + leaves.metric
        best = links[np.arange(rows.size), through[links].argmin(axis=1)]
        last_router = leaves.neighbor[best]
        first_hop = np.where(last_router == self._source, leaf, tree.first_hop[last_router])
        is_reached = np.isfinite(through[best]) & (leaf != self._source)
        return np.where(is_reached, first_hop, NO_ROUTE), tree.hops[last_router] + 1

    def _graph_at(self, beat: Beat, time: float) -> Graph:
        """Return the graph of the core. If we are a leaf, it also has our own links."""
        graph = _snapshot_at(beat, time).graph
        if not self._is_leaf:
            return graph
        leaf, neighbor, metric = beat.leaves.links_at(time)
        own = leaf == self._source
        return _with_links(graph, leaf[own], neighbor[own], metric[own])


def _with_links(graph: Graph, a: Index, b: Index, metric: Floats) -> Graph:
    return graph + csr_array((metric, (a.astype(np.int32), b.astype(np.int32))), shape=graph.shape)


def _snapshot_at(beat: Beat, time: float) -> CoreSnapshot:
    return beat.core[bisect_right(beat.core, time, key=lambda snapshot: snapshot.start) - 1]
