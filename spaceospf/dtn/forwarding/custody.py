"""Fragments that were sent over a CLA without acknowledgments, and are waiting for a custody signal."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from spaceospf.dtn.contact_plan import Peer
from spaceospf.dtn.forwarding.fragment import PendingFragment
from spaceospf.dtn.retry import RetryPolicy
from spaceospf.dtn.wire.admin import BundleId, CustodySignal
from spaceospf.model.timers import StrictTimer, Timers


class _Awaited(NamedTuple):
    fragment: PendingFragment
    extent: tuple[int, int]
    hop_count: int
    neighbor: str


class Custody:
    """Matches custody signals with fragments.

    `overdue` is called for a fragment whose signal does not arrive in time. A late signal still counts.
    """

    def __init__(
        self, timers: Timers, retry: RetryPolicy, overdue: Callable[[PendingFragment], None]
    ) -> None:
        self._timers, self._retry = timers, retry
        self._overdue = overdue
        self._awaited: dict[BundleId, _Awaited] = {}
        self._subjects: dict[PendingFragment, BundleId] = {}
        self._timeouts: dict[PendingFragment, StrictTimer] = {}

    def expect(self, fragment: PendingFragment, subject: BundleId, hop_count: int) -> None:
        self.forget(fragment)
        self._subjects[fragment] = subject
        self._awaited[subject] = _Awaited(
            fragment, (fragment.start, fragment.end), hop_count, fragment.neighbor
        )

    def start_timer(self, fragment: PendingFragment, peer: Peer) -> None:
        """Start the retransmission timer. Over a one-way link the signal must take another path, which may be slow."""
        now, margin_s = self._timers.now, 2 * self._retry.backoff_s(fragment.failures)
        due = (
            peer.answer_due(now, margin_s)
            if peer.can_answer(now)
            else now + margin_s + (fragment.metadata.expires - now) / 4
        )
        self._timeouts[fragment] = timeout = StrictTimer(self._timers, partial(self._overdue, fragment))
        timeout.set(due)

    def due(self, fragment: PendingFragment) -> float:
        return self._timeouts[fragment].when

    def stop_timer(self, fragment: PendingFragment) -> None:
        self._timeouts.pop(fragment).stop()

    def forget(self, fragment: PendingFragment) -> None:
        subject = self._subjects.pop(fragment, None)
        if subject and (awaited := self._awaited.get(subject)) and awaited.fragment is fragment:
            del self._awaited[subject]

    def match(self, signal: CustodySignal) -> tuple[PendingFragment, str] | None:
        """Return the fragment that a signal answers, and the neighbor that the fragment was sent to."""
        awaited = self._awaited.get(signal.subject)
        if awaited is None or signal.hop_count < awaited.hop_count:
            return None
        fragment = awaited.fragment
        return (fragment, awaited.neighbor) if awaited.extent == (fragment.start, fragment.end) else None
