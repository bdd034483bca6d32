"""Bundles that went over a layer with no acknowledgement, and await a custody signal."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from spaceospf.dtn.context import Context
from spaceospf.dtn.forwarding.contact_plan import Peer
from spaceospf.dtn.forwarding.fragment import PendingFragment
from spaceospf.dtn.wire.admin import CustodySignal, Subject
from spaceospf.model.timers import StrictTimer


class _Awaited(NamedTuple):
    parcel: PendingFragment
    extent: tuple[int, int]
    hop_count: int
    neighbor: str


class Custody:
    """`overdue` is given each parcel whose signal does not come. A signal that is late still counts."""

    def __init__(self, context: Context, overdue: Callable[[PendingFragment], None]) -> None:
        self._context, self._overdue = context, overdue
        self._awaited: dict[Subject, _Awaited] = {}
        self._subjects: dict[PendingFragment, Subject] = {}
        self._alarms: dict[PendingFragment, StrictTimer] = {}

    def expect(self, parcel: PendingFragment, subject: Subject, hop_count: int) -> None:
        self.forget(parcel)
        self._subjects[parcel] = subject
        self._awaited[subject] = _Awaited(parcel, (parcel.start, parcel.end), hop_count, parcel.neighbor)

    def start_timer(self, parcel: PendingFragment, peer: Peer) -> None:
        """Over a one-way link the signal must come by some other way, which may take long."""
        now, margin_s = self._context.now, 2 * self._context.backoff_s(parcel.failures)
        due = (
            peer.answer_due(now, margin_s)
            if peer.can_answer(now)
            else now + margin_s + (parcel.held.expires - now) / 4
        )
        self._alarms[parcel] = alarm = StrictTimer(self._context.timers, partial(self._overdue, parcel))
        alarm.set(due)

    def due(self, parcel: PendingFragment) -> float:
        return self._alarms[parcel].when

    def stop_timer(self, parcel: PendingFragment) -> None:
        self._alarms.pop(parcel).stop()

    def forget(self, parcel: PendingFragment) -> None:
        subject = self._subjects.pop(parcel, None)
        if subject and (awaited := self._awaited.get(subject)) and awaited.parcel is parcel:
            del self._awaited[subject]

    def match(self, signal: CustodySignal) -> tuple[PendingFragment, str] | None:
        """The parcel that a signal answers, and the neighbor that it went to."""
        awaited = self._awaited.get(signal.subject)
        if awaited is None or signal.hop_count < awaited.hop_count:
            return None
        parcel = awaited.parcel
        return (parcel, awaited.neighbor) if awaited.extent == (parcel.start, parcel.end) else None
