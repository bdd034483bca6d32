"""Parcels with an itinerary, each of which waits for its window and leaves in it."""

from collections.abc import Callable, Mapping
from functools import partial

from spaceospf.dtn.context import Context
from spaceospf.dtn.forwarding.egress_queue import EgressQueue
from spaceospf.dtn.forwarding.fragment import PendingFragment, State
from spaceospf.dtn.reservation.table import SLACK_S
from spaceospf.model.timers import StrictTimer


class Departures:
    """`missed` is given each that cannot keep its window, and why."""

    def __init__(
        self,
        context: Context,
        outlets: Mapping[str, EgressQueue],
        missed: Callable[[PendingFragment, str], None],
    ) -> None:
        self._context, self._outlets, self._missed = context, outlets, missed
        self._alarms: dict[PendingFragment, StrictTimer] = {}

    @property
    def _leeway_s(self) -> float:
        return SLACK_S * self._context.timers.stretch / 2

    def add(self, parcel: PendingFragment) -> None:
        assert parcel.leg
        parcel.state = State.SCHEDULED
        self._wait(parcel, parcel.leg.start, partial(self._leave, parcel))

    def remove(self, parcel: PendingFragment) -> None:
        self._alarms.pop(parcel).stop()
        if outlet := self._outlets.get(parcel.neighbor):
            outlet.due.pop(parcel, None)

    def _wait(self, parcel: PendingFragment, until: float, action: Callable[[], None]) -> None:
        self._alarms[parcel] = alarm = StrictTimer(self._context.timers, action)
        alarm.set(max(until, self._context.now))

    def _leave(self, parcel: PendingFragment) -> None:
        leg, booking = parcel.leg, self._context.ledger.bookings.get(parcel.held.whole_id)
        assert leg
        outlet = self._outlets.get(leg.node)
        if self._context.now > leg.end + self._leeway_s:
            self._missed(parcel, "a fragment came too late for its window")
        elif not (
            booking
            and booking.neighbor == leg.node
            and any(a <= leg.start and leg.end <= b + 1e-3 for a, b in booking.windows)
        ):
            self._missed(parcel, "a fragment's window is not reserved")
        elif outlet is None or outlet.peer.is_withdrawn:
            self._missed(parcel, f"the link to {leg.node} has failed")
        else:
            outlet.due[parcel] = None
            outlet.wake()
            why = f"the link to {leg.node} did not take a fragment in its window"
            self._wait(parcel, leg.end + self._leeway_s, partial(self._missed, parcel, why))
