"""Grants or refuses what a source asks of this node.

A granted request stays in the store as the bundle that it came in, until its lifetime ends. So a grant is on disk
before it is given, and outlives a crash.
"""

import math
from collections.abc import Callable

from spaceospf.dtn.context import Context
from spaceospf.dtn.forwarding.forwarder import Forwarder
from spaceospf.dtn.reservation.table import Reservation
from spaceospf.dtn.storage.manager import StorageManager
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.wire.bundle import from_dtn_time
from spaceospf.dtn.wire.eid import Eid
from spaceospf.dtn.wire.reservation import MAX_ENTRIES, Kind, Message, to_ms
from spaceospf.model.schedule import Window, merge, overlap
from spaceospf.model.size import format_size
from spaceospf.routing.tcg.cumulative_flow import BufferReservation, peak

MAX_BOOKINGS = 1024

Tell = Callable[[str, Message], None]
"""Sends a message to a node, which may be this one."""


class AdmissionControl:
    def __init__(self, context: Context, storage: StorageManager, forwarder: Forwarder, tell: Tell) -> None:
        self._context, self._storage, self._forwarder, self._tell = context, storage, forwarder, tell
        self._ledger = context.ledger
        self._asks: dict[str, BundleMetadata] = {}

    def ask(self, held: BundleMetadata, ask: Message, is_restored: bool) -> None:
        earlier, source = self._ledger.bookings.get(ask.transfer), held.primary.source
        if (earlier and earlier.attempt >= ask.attempt) or not _owns(source, ask.transfer):
            self._storage.discard(held)
            return
        self._release(ask.transfer)
        windows = sorted((from_dtn_time(start), from_dtn_time(end)) for start, end in ask.windows)
        holds = [
            BufferReservation(from_dtn_time(start), from_dtn_time(end), size)
            for start, end, size in ask.holds
        ]
        booking = Reservation(ask.attempt, ask.neighbor, windows, holds)
        taken = [] if is_restored else self._taken(ask.neighbor)
        others = [*self._ledger.holds(), BufferReservation(0.0, math.inf, self._storage.used)]
        if reason := "" if is_restored else self._objection(booking, taken, others):
            self._storage.discard(held)
        else:
            self._asks[ask.transfer] = held
            self._ledger.set(ask.transfer, booking)
            self._wake(ask.neighbor)
        if not is_restored:
            self._context.count("reservations_refused" if reason else "reservations_granted")
            answer = Message(
                Kind.REFUSE if reason else Kind.GRANT,
                ask.transfer,
                ask.attempt,
                ask.time,
                neighbor=ask.neighbor,
                # Only a refusal needs to teach the source, and the links that it crosses may be full.
                windows=[(to_ms(start), to_ms(end)) for start, end in taken[:MAX_ENTRIES] if reason],
                holds=[(to_ms(a), to_ms(b), int(size)) for a, b, size in others[-MAX_ENTRIES:] if reason],
                reason=reason,
                quota=min(int(self._context.config.quota), 2**61),
            )
            self._tell(source.node, answer)

    def cancel(self, source: Eid, message: Message) -> None:
        booking = self._ledger.bookings.get(message.transfer)
        if booking and booking.attempt <= message.attempt and _owns(source, message.transfer):
            self._release(message.transfer)

    def expire(self, held: BundleMetadata) -> bool:
        """Returns whether it was a request."""
        transfer = next((transfer for transfer, ask in self._asks.items() if ask is held), None)
        if transfer is not None:
            self._release(transfer)
        return transfer is not None

    def completed(self, held: BundleMetadata) -> None:
        """A bundle for this node has become whole."""
        if held.whole_id in self._asks:
            self._release(held.whole_id)
            self._tell(
                held.primary.source.node, Message(Kind.ARRIVED, held.whole_id, time=to_ms(self._context.now))
            )

    def _taken(self, neighbor: str) -> list[Window]:
        """What others have booked, and the time that a bundle under way still needs."""
        self._forwarder.activate()
        now, outlet = self._context.now, self._forwarder.outlets.get(neighbor)
        booked = (window for window in self._ledger.windows(neighbor) if window[1] > now)
        return list(merge(sorted([(0.0, outlet.busy_until() if outlet else now), *booked])))

    def _objection(self, booking: Reservation, taken: list[Window], others: list[BufferReservation]) -> str:
        outlet, link = self._forwarder.outlets.get(booking.neighbor), f"its link to {booking.neighbor}"
        if len(self._asks) >= MAX_BOOKINGS:
            return f"it has {MAX_BOOKINGS} reservations already"
        if booking.windows:
            wanted = merge(booking.windows)
            if outlet is None or outlet.peer.is_withdrawn or outlet.trouble:
                return f"{link} is not working"
            if not outlet.is_open_during(wanted):
                return f"{link} is not up at that time"
            if overlap(wanted, taken):
                return f"{link} is taken at that time"
        if (needed := peak([*others, *booking.holds])) > self._context.config.quota:
            return f"its store would need {format_size(int(needed))}, which is over its quota"
        return ""

    def _release(self, transfer: str) -> None:
        if held := self._asks.pop(transfer, None):
            self._wake(self._ledger.bookings[transfer].neighbor)
            self._ledger.set(transfer, None)
            self._storage.discard(held)

    def _wake(self, neighbor: str) -> None:
        if outlet := self._forwarder.outlets.get(neighbor):
            outlet.wake()


def _owns(source: Eid, transfer: str) -> bool:
    """A transfer is named as its bundle is, and so begins with an endpoint of its source."""
    return bool(source.node) and transfer.startswith(str(Eid.of_node(source.node)).removesuffix("0"))
