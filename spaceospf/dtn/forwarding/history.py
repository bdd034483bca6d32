"""The neighbors that each bundle was forwarded to, and the hold-down of those neighbors if the bundle comes back.

Only its neighbors know that a node is down or full, so every other node still plans a route through it. A bundle that
comes back is the only evidence that such a route has failed. It goes at once to a neighbor that has not had it. The
others get it again at doubling intervals, because nothing tells this node when their routes have recovered.
"""

from typing import NamedTuple

from spaceospf.dtn.forwarding.fragment import PendingFragment
from spaceospf.model.expiring import ExpiringMap
from spaceospf.model.timers import Timers
from spaceospf.routing.cgr.candidates import Volumes, volume_consumption
from spaceospf.routing.cgr.search import Hops, termination

_MAX_REMEMBERED = 50_000
_SHARE_OF_HOPS_FOR_CONTACTS = 1 / 4
"""The share of the hop limit that a bundle may spend on attempts that a contact's start or end brings forward."""


class Attempt(NamedTuple):
    """When a neighbor first and last took a bundle. `number` is the record that it was last sent from.

    `volume` is what is still booked for it on the `hops` of its route. `returned` is when the bundle first came
    back after that, if it has.
    """

    first: float
    last: float
    number: int
    hops: Hops
    volume: float
    kept_original: bool
    returned: float | None = None


class ForwardingHistory:
    """Remembers attempts by bundle and offset, so that a bundle is also recognized if it comes back as a fragment."""

    def __init__(self, timers: Timers, volumes: Volumes) -> None:
        self._timers, self._volumes = timers, volumes
        self._attempts = ExpiringMap[str, dict[str, Attempt]](_MAX_REMEMBERED)

    def record(self, fragment: PendingFragment, neighbor: str) -> None:
        """Record that the neighbor has taken a fragment. A flooded copy never comes back, so it is left out."""
        metadata, now = fragment.metadata, self._timers.now
        if metadata.is_extra_copy or fragment.is_flooded_copy or neighbor == fragment.destination:
            return
        attempts = self._attempts.get(key := _key(fragment), now) or {}
        first = attempts[neighbor].first if neighbor in attempts else now
        hops = fragment.candidate.hops if fragment.candidate else ()
        volume = volume_consumption(fragment.size)
        attempts[neighbor] = Attempt(first, now, metadata.number, hops, volume, fragment.keeps_original)
        self._attempts.put(key, attempts, now, metadata.expires)

    def failed_attempts(self, fragment: PendingFragment) -> dict[str, Attempt]:
        """Return, by neighbor, the attempts after which the fragment came back to this node."""
        attempts = self._attempts.get(_key(fragment), self._timers.now) or {}
        return {node: each for node, each in attempts.items() if each.number != fragment.metadata.number}

    def arrived(self, fragment: PendingFragment) -> None:
        """Record that a fragment has come back, if it has been here before.

        What it had booked beyond this node is freed, so that it does not block itself.
        """
        attempts = self._attempts.get(_key(fragment), self._timers.now) or {}
        for neighbor, attempt in attempts.items():
            self._volumes.release(attempt.hops[1:], fragment.metadata.priority, attempt.volume)
            attempts[neighbor] = attempt._replace(
                volume=0.0, returned=attempt.returned or fragment.metadata.received
            )

    def clear(self) -> None:
        self._attempts = ExpiringMap(_MAX_REMEMBERED)


def next_attempt(fragment: PendingFragment, attempt: Attempt, min_wait_s: float) -> float:
    """Return when a fragment that has come back may go to the neighbor of `attempt` again."""
    metadata = fragment.metadata
    due = attempt.last + (attempt.last - attempt.first)
    if not attempt.kept_original:
        due = min(due, (attempt.last + metadata.expires) / 2)
    if attempt.hops and metadata.share_of_hops_used < _SHARE_OF_HOPS_FOR_CONTACTS:
        # The wait must not make it miss a contact of the route, or the route that follows this one.
        end = termination(attempt.hops)
        times = (*(hop.start for hop in attempt.hops), end - min_wait_s, end)
        due = min([due, *(time for time in times if time > attempt.last)])
    # If each return started this wait again, a neighbor with a shorter wait would always get the bundle first.
    return max(due, (attempt.returned or metadata.received) + min_wait_s)


def _key(fragment: PendingFragment) -> str:
    return f"{fragment.metadata.whole_id}@{fragment.metadata.primary.offset + fragment.start}"
