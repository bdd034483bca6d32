"""Timed forwarding: a fragment that has an itinerary waits for its reserved window, and is sent in it."""

from collections.abc import Callable, Mapping
from functools import partial

from spaceospf.dtn.forwarding.egress_queue import EgressQueue
from spaceospf.dtn.forwarding.fragment import PendingFragment, State
from spaceospf.dtn.reservation_table import ReservationTable
from spaceospf.model.timers import DateTimer, Timers


class WindowScheduler:
    """Marks each fragment as due when its window opens. `missed` is called with one that misses it, and the reason."""

    def __init__(
        self,
        timers: Timers,
        reservation_table: ReservationTable,
        queues: Mapping[str, EgressQueue],
        missed: Callable[[PendingFragment, str], None],
    ) -> None:
        self._timers, self._reservation_table = timers, reservation_table
        self._queues, self._missed = queues, missed
        self._timeouts: dict[PendingFragment, DateTimer] = {}

    @property
    def _tolerance_s(self) -> float:
        return self._timers.values.reservation_slack_s / 2

    def add(self, fragment: PendingFragment) -> None:
        assert fragment.leg
        fragment.state = State.SCHEDULED
        self._wait(fragment, fragment.leg.start, partial(self._window_opened, fragment))

    def remove(self, fragment: PendingFragment) -> None:
        self._timeouts.pop(fragment).stop()
        if queue := self._queues.get(fragment.neighbor):
            queue.due.pop(fragment, None)

    def _wait(self, fragment: PendingFragment, until: float, action: Callable[[], None]) -> None:
        self._timeouts[fragment] = timeout = DateTimer(self._timers, action)
        timeout.set(max(until, self._timers.now))

    def _window_opened(self, fragment: PendingFragment) -> None:
        leg, reservation = fragment.leg, self._reservation_table.by_transfer.get(fragment.metadata.whole_id)
        assert leg
        queue = self._queues.get(leg.node)
        if self._timers.now > leg.end + self._tolerance_s:
            self._missed(fragment, "a fragment came too late for its window")
        elif not (
            reservation
            and reservation.neighbor == leg.node
            and any(a <= leg.start and leg.end <= b + 1e-3 for a, b in reservation.windows)
        ):
            self._missed(fragment, "a fragment's window is not reserved")
        elif queue is None or queue.peer.is_withdrawn:
            self._missed(fragment, f"the link to {leg.node} has failed")
        else:
            queue.due[fragment] = None
            queue.wake()
            why = f"the link to {leg.node} did not take a fragment in its window"
            self._wait(fragment, leg.end + self._tolerance_s, partial(self._missed, fragment, why))
