"""Bundles with no route, and the neighbors that are excluded for refusing (CGR tutorial, VI.A)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from spaceospf.dtn.context import Context
from spaceospf.dtn.forwarding.fragment import PendingFragment
from spaceospf.model.timers import Timer

_MAX_DESTINATIONS = 16384


@dataclass(slots=True)
class Waiting:
    """Those for one destination. Each has the reason that it is here."""

    parcels: dict[PendingFragment, str]
    timer: Timer


class Limbo:
    """`retry` is given a destination whose time has come."""

    def __init__(self, context: Context, retry: Callable[[str], None]) -> None:
        self._context, self._retry = context, retry
        self.destinations: dict[str, Waiting] = {}

    def add(self, parcel: PendingFragment, why: str, retry_at: float) -> None:
        destination = parcel.destination
        if destination not in self.destinations:
            self.destinations[destination] = Waiting(
                {}, Timer(self._context.timers, partial(self._retry, destination))
            )
        waiting = self.destinations[destination]
        waiting.parcels[parcel] = why
        # Each try goes through them all, so a long list is tried less often.
        waiting.timer.start_by(max(retry_at, self._context.now + len(waiting.parcels) / 1000))

    def remove(self, parcel: PendingFragment) -> None:
        waiting = self.destinations[parcel.destination]
        del waiting.parcels[parcel]
        if not waiting.parcels:
            self.destinations.pop(parcel.destination).timer.stop()


@dataclass(slots=True)
class _Refusal:
    until: float
    probes: int = 0


class Refusals:
    """A neighbor that refuses a bundle gets no more for that destination, but for a probe now and then."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._by_destination: dict[str, dict[str, _Refusal]] = {}

    def excluded(self, destination: str) -> dict[str, float]:
        """Each neighbor, with the time of its next probe."""
        refusals = self._by_destination.get(destination, {}).items()
        return {neighbor: each.until for neighbor, each in refusals if each.until > self._context.now}

    def refused(self, destination: str, neighbor: str) -> bool:
        """Returns whether that is news."""
        refusals = self._by_destination.setdefault(destination, {})
        if (
            len(self._by_destination) > _MAX_DESTINATIONS
        ):  # One that no bundle is for again is never accepted.
            del self._by_destination[next(iter(self._by_destination))]
        is_news = neighbor not in refusals
        refusal = refusals.setdefault(neighbor, _Refusal(-math.inf))
        refusal.until = self._context.now + self._context.backoff_s(refusal.probes)
        return is_news

    def chosen(self, destination: str, neighbor: str) -> None:
        if refusal := self._by_destination.get(destination, {}).get(neighbor):
            refusal.probes += 1
            refusal.until = self._context.now + self._context.backoff_s(refusal.probes)
            self._context.count("bundle_probes")

    def accepted(self, destination: str, neighbor: str) -> bool:
        """Returns whether that ends an exclusion."""
        refusals = self._by_destination.get(destination, {})
        ended = refusals.pop(neighbor, None) is not None
        if ended and not refusals:
            del self._by_destination[destination]
        return ended

    def clear(self) -> None:
        self._by_destination.clear()
