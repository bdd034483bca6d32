"""The order of route changes that prevents forwarding loops (ordered FIB, after RFC 6976, using only timers).

The more hops a router is from a destination, the later it moves that destination to a new snapshot. It never
moves back. Its new next hop is one hop closer, and so has already moved. Along the path of a packet, the
snapshot therefore never gets older, and within one snapshot the distance decreases. That makes a loop
impossible.

Unlike a rank that counts only the routers whose routes change, this rank also works when transitions overlap,
and a router needs only its own shortest-path tree.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Generic, TypeVar

Via = TypeVar("Via")


STEPS = 24
"""The time allowed for a change is divided into this many steps. Clocks must agree to within one step."""

_MAX_HOPS_WITH_FULL_STEP = 16
_LAST_STEP = 20


def rank(hops: int) -> float:
    """Return the step at which a router changes its route to a destination that is `hops` away.

    Distant routers share the last few steps, in fractions of a step.
    """
    if hops <= _MAX_HOPS_WITH_FULL_STEP:
        return hops
    beyond, steps_left = hops - _MAX_HOPS_WITH_FULL_STEP, _LAST_STEP - _MAX_HOPS_WITH_FULL_STEP
    return _MAX_HOPS_WITH_FULL_STEP + steps_left * beyond / (beyond + steps_left)


class OrderedFib(Generic[Via]):
    """One router's current next hop to each destination, and its scheduled changes."""

    def __init__(self) -> None:
        self.current: dict[int, Via] = {}
        self.next_change = math.inf
        self._pending: dict[int, list[tuple[float, Via | None]]] = {}

    @property
    def changing(self) -> Collection[int]:
        """The destinations that have a scheduled change."""
        return self._pending.keys()

    def plan(
        self,
        start: float,
        within_s: float,
        steps: Mapping[int, tuple[Via, int]],
        only: Iterable[int] | None = None,
    ) -> bool:
        """Schedule the move to the next snapshot. Return True if any route changes.

        `steps` has the first hop and the hop count for each destination. If `only` is given, the other
        destinations keep the changes that are already scheduled.
        """
        step_s, changed = within_s / STEPS, False
        if only is None:
            current = self.current
            moved = {
                destination for destination, step in steps.items() if current.get(destination) != step[0]
            }
            only = moved | (current.keys() - steps.keys()) | self._pending.keys()
        for destination in only:
            step = steps.get(destination)
            neighbor = step[0] if step else None
            pending = self._pending.get(destination, [])
            if not pending and self.current.get(destination) == neighbor:
                continue
            changed = changed or not pending or pending[-1][1] != neighbor
            # A route is removed last, when no other router can still depend on it.
            when = start + step_s * (rank(step[1]) if step else _LAST_STEP)
            if not pending and destination not in self.current:
                when = start  # No router depends on one that has no route, so add it immediately.
            pending = [change for change in pending if change[0] < when]
            if neighbor != (pending[-1][1] if pending else self.current.get(destination)):
                pending.append((when, neighbor))
                self.next_change = min(self.next_change, when)
            if pending:
                self._pending[destination] = pending
            else:
                del self._pending[destination]
        return changed

    def advance(self, now: float) -> list[int]:
        """Apply the changes that are due, and return their destinations."""
        if now < self.next_change:
            return []
        due = [destination for destination, pending in self._pending.items() if pending[0][0] <= now]
        for destination in due:
            pending = self._pending.pop(destination)
            while pending and pending[0][0] <= now:
                neighbor = pending.pop(0)[1]
            if neighbor is None:
                self.current.pop(destination, None)
            else:
                self.current[destination] = neighbor
            if pending:
                self._pending[destination] = pending
        self.next_change = min([pending[0][0] for pending in self._pending.values()], default=math.inf)
        return due
