"""Follows the routes of every router to every destination, in arrays."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import repeat

import numpy as np
from numpy.typing import NDArray

from spaceospf.routing.snapshot.components import Reachability, components
from spaceospf.scenario.model import RouterSpec

Pairs = Sequence[tuple[int, int]]
Tables = Callable[[int], Mapping[int, int]]
"""Returns a router's next hop by destination. All three are router numbers."""

_BLOCK_CELLS = 200_000


class RouteCheck:
    """The routes that must work: those between routers that `stable` links connect. They may use any link that is `up`.

    A router uses its route to the destination, or else its route to the range of the destination's area.
    """

    def __init__(
        self, specs: Mapping[int, RouterSpec], stable: Pairs, up: Pairs, non_transit: Collection[int]
    ) -> None:
        self._specs, self._ends = specs, list(components(stable))
        self._ranges = [specs[end].range_area or 0 for end in self._ends]
        self._hidden = [
            (column, specs[end]) for column, end in enumerate(self._ends) if specs[end].do_not_advertise
        ]
        self._neighbors: dict[int, list[int]] = defaultdict(list)
        for a, b in up:
            self._neighbors[a].append(b)
            self._neighbors[b].append(a)
        reachability = Reachability(stable, non_transit)
        firsts, self._component = np.unique(
            [reachability.component(end) for end in self._ends], return_inverse=True
        )
        members = firsts.tolist()
        self._has_path = np.array([[reachability.has_path(a, b) for b in members] for a in members], bool)

    def missing(self, running: Collection[int], tables: Tables, enough: float) -> Iterator[tuple[int, int]]:
        """Yield the source and the destination of each route that does not work. Each table is read once.

        Reading them takes most of the time, so it stops once `enough` routes are seen to fail at their first hop.
        """
        ends, count = self._ends, len(self._ends)
        if not count:
            return
        rows = {router: row for row, router in enumerate(dict.fromkeys([*ends, *running]))}
        dropped = len(rows)
        steps = np.full((dropped + 1, count), dropped, np.min_scalar_type(dropped))
        needed, failed = np.empty((count, count), bool), list[tuple[int, int]]()
        for router, row in rows.items():
            if router in running:
                next_hops = self._next_hops(tables(router))
                for neighbor in self._neighbors[router]:
                    if neighbor in running:
                        steps[row, next_hops == neighbor] = rows[neighbor]
            if row < count:
                steps[row, row], needed[row] = row, self._needed(row)
                if enough < count * count:
                    failed += (
                        (router, ends[b]) for b in np.flatnonzero(needed[row] & (steps[row] == dropped))
                    )
                    if len(failed) >= enough:
                        yield from failed
                        return
        for first in range(0, count, size := _BLOCK_CELLS // len(steps) + 1):
            columns = np.arange(first, min(first + size, count))
            arrives = _last_routers(steps[:, columns].T)[:, :count] == columns[:, None]
            destinations, sources = np.nonzero(needed[:, columns].T & ~arrives)
            yield from ((ends[a], ends[first + b]) for a, b in zip(sources, destinations, strict=True))

    def _next_hops(self, table: Mapping[int, int]) -> NDArray[np.int64]:
        found = np.fromiter(map(table.get, self._ends, repeat(0)), np.int64, len(self._ends))
        for column in np.flatnonzero(found == 0).tolist():
            found[column] = table.get(self._ranges[column], 0)
        return found

    def _needed(self, row: int) -> NDArray[np.bool_]:
        needed: NDArray[np.bool_] = self._has_path[self._component[row]][self._component]
        for column, destination in self._hidden:
            needed[column] &= not destination.is_hidden_from(self._specs[self._ends[row]])
        return needed


def _last_routers(steps: NDArray[np.unsignedinteger]) -> NDArray[np.intp]:
    """Return where each packet ends up, or some router of its loop. `steps[i, j]` follows `j` toward destination `i`.

    Each round doubles the number of hops that have been followed.
    """
    offsets = np.arange(len(steps))[:, None] * steps.shape[1]
    reached = (steps + offsets).ravel()
    for _ in range(steps.shape[1].bit_length()):
        before, reached = reached, reached.take(reached)
        if np.array_equal(before, reached):
            break
    last: NDArray[np.intp] = reached.reshape(steps.shape) - offsets
    return last
