"""Limbo, for fragments that have no route, and the exclusion of neighbors that refuse (CGR tutorial, VI.A)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from spaceospf.dtn.forwarding.fragment import PendingFragment
from spaceospf.dtn.retry import RetryPolicy
from spaceospf.model.events import EventLog
from spaceospf.model.timers import Timer, Timers

_MAX_DESTINATIONS = 16384


@dataclass(slots=True)
class Waiting:
    """The fragments in limbo for one destination, each with the reason why it has no route."""

    fragments: dict[PendingFragment, str]
    timer: Timer


class Limbo:
    """Holds fragments by destination. `on_retry` is the action of each destination's timer."""

    def __init__(self, timers: Timers, on_retry: Callable[[str], None]) -> None:
        self._timers = timers
        self._on_retry = on_retry
        self.destinations: dict[str, Waiting] = {}

    def add(self, fragment: PendingFragment, why: str, retry_at: float) -> None:
        destination = fragment.destination
        if destination not in self.destinations:
            self.destinations[destination] = Waiting(
                {}, Timer(self._timers, partial(self._on_retry, destination))
            )
        waiting = self.destinations[destination]
        waiting.fragments[fragment] = why
        # Each retry routes all the fragments for the destination, so a long list is retried less often.
        waiting.timer.start_by(max(retry_at, self._timers.now + len(waiting.fragments) / 1000))

    def remove(self, fragment: PendingFragment) -> None:
        """Remove a fragment if it is here."""
        waiting = self.destinations.get(fragment.destination)
        if waiting and waiting.fragments.pop(fragment, None) is not None and not waiting.fragments:
            self.destinations.pop(fragment.destination).timer.stop()


@dataclass(slots=True)
class _Refusal:
    until: float
    probes: int = 0
    is_full: bool = False


class Refusals:
    """Excludes a neighbor that refused a bundle from routes to that destination, except for occasional probes."""

    def __init__(self, timers: Timers, log: EventLog, retry: RetryPolicy) -> None:
        self._timers, self._log, self._retry = timers, log, retry
        self._by_destination: dict[str, dict[str, _Refusal]] = {}

    def excluded(self, destination: str) -> dict[str, float]:
        """Return each excluded neighbor, with the time of its next probe."""
        refusals = self._by_destination.get(destination, {}).items()
        return {neighbor: each.until for neighbor, each in refusals if each.until > self._timers.now}

    def full(self, destination: str) -> dict[str, float]:
        """Return those of the `excluded` neighbors whose store is full."""
        refusals = self._by_destination.get(destination, {}).items()
        return {node: each.until for node, each in refusals if each.is_full and each.until > self._timers.now}

    def refused(self, destination: str, neighbor: str, is_full: bool = False) -> bool:
        """Record a refusal, and return whether it starts a new exclusion."""
        refusals = self._by_destination.setdefault(destination, {})
        # An exclusion ends only when a bundle is accepted, which may never happen, so their number is limited.
        if len(self._by_destination) > _MAX_DESTINATIONS:
            del self._by_destination[next(iter(self._by_destination))]
        is_new = neighbor not in refusals
        refusal = refusals.setdefault(neighbor, _Refusal(-math.inf))
        refusal.until = self._timers.now + self._retry.backoff_s(refusal.probes)
        refusal.is_full = is_full
        return is_new

    def chosen(self, destination: str, neighbor: str, is_in_contact: bool) -> None:
        """Record that a bundle is routed to the neighbor. If that neighbor has refused one, this bundle is a probe.

        A probe that must wait for a contact tells nothing about the neighbor's store, so routes that reach the
        neighbor through other nodes may be used meanwhile.
        """
        if refusal := self._by_destination.get(destination, {}).get(neighbor):
            refusal.probes += 1
            refusal.is_full &= is_in_contact
            refusal.until = self._timers.now + self._retry.backoff_s(refusal.probes)
            self._log.count("bundle_probes")

    def accepted(self, destination: str, neighbor: str) -> bool:
        """Record that the neighbor accepted a bundle, and return whether that ends an exclusion."""
        refusals = self._by_destination.get(destination, {})
        ended = refusals.pop(neighbor, None) is not None
        if ended and not refusals:
            del self._by_destination[destination]
        return ended

    def clear(self) -> None:
        self._by_destination.clear()
