"""When each route changes, so that no packet can loop (after RFC 6976, by timers alone).

A router moves a destination to a new snapshot later the more hops it is from that destination, and never
moves back. Its new next hop is one hop nearer, so it has moved already. Along any packet's path the snapshot
therefore never gets older, and within one snapshot the distance falls: there can be no loop. Unlike a rank
that counts only the routers that change, this holds when snapshots overlap and needs no tree but one's own.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Generic, TypeVar

Via = TypeVar("Via")


STEPS = 24
"""The time allowed for a change is cut into this many steps. Clocks must agree to within one."""

_EVEN_HOPS = 16
_LAST_STEP = 20


def turn(hops: int) -> float:
    """The step at which a router `hops` from a destination changes. Far ones share what steps are left."""
    if hops <= _EVEN_HOPS:
        return hops
    beyond, room = hops - _EVEN_HOPS, _LAST_STEP - _EVEN_HOPS
    return _EVEN_HOPS + room * beyond / (beyond + room)


class OrderedFib(Generic[Via]):
    """One router's next hop to each destination, and the changes that it has lined up."""

    def __init__(self) -> None:
        self.current: dict[int, Via] = {}
        self.next_change = math.inf
        self._pending: dict[int, list[tuple[float, Via | None]]] = {}

    def plan(
        self,
        start: float,
        within_s: float,
        steps: Mapping[int, tuple[Via, int]],
        only: Iterable[int] | None = None,
    ) -> bool:
        """Line up the move to the next snapshot, given each first hop and hop count. True if a route changes.

        With `only`, the other destinations stay as they were planned.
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
            # A lost destination goes last, once no other router can be relying on this one.
            when = start + step_s * (turn(step[1]) if step else _LAST_STEP)
            if not pending and destination not in self.current:
                when = start  # Nor does anyone rely on a router that has no route at all.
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
        """Make the changes that are due, and return their destinations."""
        if now < self.next_change:
            return []
        due = [destination for destination, pending in self._pending.items() if pending[0][0] <= now]
        for destination in due:
            pending = self._pending.pop(destination)
            neighbor = [neighbor for when, neighbor in pending if when <= now][-1]
            if neighbor is None:
                self.current.pop(destination, None)
            else:
                self.current[destination] = neighbor
            if later := [change for change in pending if change[0] > now]:
                self._pending[destination] = later
        self.next_change = min((pending[0][0] for pending in self._pending.values()), default=math.inf)
        return due
