"""The ordered FIB of `routing/snapshot/ordered_fib.py`, on arrays. Destinations and next hops are positions."""

import math
from bisect import bisect_right
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spaceospf.routing.arrays.link_table import Floats, Index

NO_ROUTE = -1

_MAX_HOPS_WITH_FULL_STEP = 56
_STEPS, _LAST_STEP = 72, 60


class Moves(NamedTuple):
    """For each element, a destination's first hop and hop count in the snapshot that begins at `start`.

    The elements of one destination are in time order.
    """

    destination: Index
    first_hop: Index
    hops: NDArray[np.int16]
    start: Floats
    within_s: Floats


def delay_fractions(hops: NDArray[np.int16]) -> Floats:
    """Return the part of the time allowed after which a router changes a route of this many hops.

    Paths are long in a large area, so there are more and shorter steps than in a small one.
    """
    beyond, steps_left = np.maximum(hops - _MAX_HOPS_WITH_FULL_STEP, 0), _LAST_STEP - _MAX_HOPS_WITH_FULL_STEP
    fractions: Floats = (hops - beyond + steps_left * (beyond / (beyond + steps_left))) / _STEPS
    return fractions


class ArrayFib:
    """One router's current first hop to each destination, and its scheduled changes."""

    def __init__(self, size: int) -> None:
        self.current = np.full(size, NO_ROUTE, np.int32)
        self.next_change = math.inf
        self._when: Floats = np.empty(0)
        self._destination: Index = np.empty(0, np.intp)
        self._first_hop: Index = np.empty(0, np.intp)

    def plan(self, moves: Moves) -> bool:
        """Schedule moves, which come after all those that were planned before. Return True if a route changes."""
        if not moves.destination.size:
            return False
        # A route is removed last, when no other router can still depend on it.
        fraction = np.where(moves.first_hop == NO_ROUTE, _LAST_STEP / _STEPS, delay_fractions(moves.hops))
        destination = np.concatenate([self._destination, moves.destination])
        order = np.argsort(destination, kind="stable")
        destination = destination[order]
        first_hop = np.concatenate([self._first_hop, moves.first_hop])[order]
        start = np.concatenate([self._when, moves.start])[order]
        when = np.concatenate([self._when, moves.start + fraction * moves.within_s])[order]

        # No router depends on one that has no route, so it adds the route at once.
        is_first, previous = self._previous_hops(destination, first_hop)
        has_none = (previous == NO_ROUTE) & (is_first | (np.concatenate([when[:1], when[:-1]]) <= start))
        when = np.where(has_none, start, when)
        # A router never moves back, so a move is dropped if one to a later snapshot is due as soon.
        elapsed = when - when.min()
        key = destination * (elapsed.max() + 1) + elapsed
        kept = np.flatnonzero(key < np.append(np.minimum.accumulate(key[:0:-1])[::-1], np.inf))
        kept = kept[first_hop[kept] != self._previous_hops(destination[kept], first_hop[kept])[1]]
        is_new = bool((order[kept] >= self._when.size).any())
        kept = kept[np.argsort(when[kept], kind="stable")]
        self._keep(when[kept], destination[kept], first_hop[kept])
        return is_new

    def advance(self, now: float) -> Index:
        """Apply the changes that are due, and return their destinations."""
        count = bisect_right(self._when, now)
        due = self._destination[:count]
        self.current[due] = self._first_hop[:count]  # If a destination occurs twice, the later change wins.
        self._keep(self._when[count:], self._destination[count:], self._first_hop[count:])
        return due

    def _keep(self, when: Floats, destination: Index, first_hop: Index) -> None:
        self._when, self._destination, self._first_hop = when, destination, first_hop
        self.next_change = when.item(0) if when.size else math.inf

    def _previous_hops(self, destination: Index, first_hop: Index) -> tuple[NDArray[np.bool_], Index]:
        """For sorted moves, return which is the first of its destination, and the first hop that each replaces."""
        is_first = destination != np.concatenate([[-1], destination[:-1]])
        earlier = np.concatenate([first_hop[:1], first_hop[:-1]])
        return is_first, np.where(is_first, self.current[destination], earlier)
