"""Admission control: grants or refuses the link time and the storage that a source requests from this node.

The bundle that carried a granted request stays in the store until its lifetime ends. A grant is therefore on disk
before it is sent, and survives a crash.
"""

import math

from spaceospf.dtn.config import DtnConfig
from spaceospf.dtn.forwarding.forwarder import Forwarder
from spaceospf.dtn.reservation.sender import MessageSender
from spaceospf.dtn.reservation_table import Reservation, ReservationTable
from spaceospf.dtn.storage.manager import StorageManager
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.wire.bundle import from_dtn_time
from spaceospf.dtn.wire.eid import Eid
from spaceospf.dtn.wire.reservation import MAX_ENTRIES, Kind, Message, to_ms
from spaceospf.model.events import EventLog
from spaceospf.model.schedule import Window, merge, overlap
from spaceospf.model.size import format_size
from spaceospf.model.timers import Timers
from spaceospf.routing.tcg.cumulative_flow import BufferReservation, peak_usage

MAX_RESERVATIONS = 1024


class AdmissionControl:
    def __init__(
        self,
        config: DtnConfig,
        timers: Timers,
        log: EventLog,
        reservation_table: ReservationTable,
        storage: StorageManager,
        forwarder: Forwarder,
        sender: MessageSender,
    ) -> None:
        self._config, self._timers, self._log, self._reservation_table = (
            config,
            timers,
            log,
            reservation_table,
        )
        self._storage, self._forwarder, self._sender = storage, forwarder, sender
        self._requests: dict[str, BundleMetadata] = {}

    def admit(self, metadata: BundleMetadata, request: Message, is_restored: bool) -> None:
        """Grant or refuse a stored request. One restored after a restart is granted again without an answer."""
        earlier, source = self._reservation_table.by_transfer.get(request.transfer), metadata.primary.source
        if (earlier and earlier.attempt >= request.attempt) or not _owns(source, request.transfer):
            self._storage.discard(metadata)
            return
        self._release(request.transfer)
        windows = sorted((from_dtn_time(start), from_dtn_time(end)) for start, end in request.windows)
        holds = [
            BufferReservation(from_dtn_time(start), from_dtn_time(end), size)
            for start, end, size in request.holds
        ]
        reservation = Reservation(request.attempt, request.neighbor, windows, holds)
        taken = [] if is_restored else self._busy_windows(request.neighbor)
        others = [*self._reservation_table.holds(), BufferReservation(0.0, math.inf, self._storage.used)]
        if reason := "" if is_restored else self._refusal_reason(reservation, taken, others):
            self._storage.discard(metadata)
        else:
            self._requests[request.transfer] = metadata
            self._reservation_table.set(request.transfer, reservation)
            self._wake(request.neighbor)
        if not is_restored:
            self._log.count("reservations_refused" if reason else "reservations_granted")
            answer = Message(
                Kind.REFUSE if reason else Kind.GRANT,
                request.transfer,
                request.attempt,
                request.time,
                neighbor=request.neighbor,
                # Only a refusal lists what is in use. The source needs no list otherwise, and the links may be
                # busy.
                windows=[(to_ms(start), to_ms(end)) for start, end in taken[:MAX_ENTRIES] if reason],
                holds=[(to_ms(a), to_ms(b), int(size)) for a, b, size in others[-MAX_ENTRIES:] if reason],
                reason=reason,
                quota=min(int(self._config.quota), 2**61),
            )
            self._sender.send(source.node, answer)

    def cancel(self, source: Eid, message: Message) -> None:
        reservation = self._reservation_table.by_transfer.get(message.transfer)
        if reservation and reservation.attempt <= message.attempt and _owns(source, message.transfer):
            self._release(message.transfer)

    def expire(self, metadata: BundleMetadata) -> bool:
        """Release the reservation that an expired bundle requested, and return whether the bundle was a request."""
        transfer = next(
            (transfer for transfer, request in self._requests.items() if request is metadata), None
        )
        if transfer is not None:
            self._release(transfer)
        return transfer is not None

    def completed(self, metadata: BundleMetadata) -> None:
        """If a transfer to this node is now complete, release its reservation and notify its source."""
        if metadata.whole_id in self._requests:
            self._release(metadata.whole_id)
            self._sender.send(
                metadata.primary.source.node,
                Message(Kind.ARRIVED, metadata.whole_id, time=to_ms(self._timers.now)),
            )

    def _busy_windows(self, neighbor: str) -> list[Window]:
        """Return the times when the link is reserved, or is still needed for a bundle that is being sent."""
        self._forwarder.activate()
        now, queue = self._timers.now, self._forwarder.queues.get(neighbor)
        booked = (window for window in self._reservation_table.windows(neighbor) if window[1] > now)
        return list(merge(sorted([(0.0, queue.busy_until() if queue else now), *booked])))

    def _refusal_reason(
        self, reservation: Reservation, taken: list[Window], others: list[BufferReservation]
    ) -> str:
        """Return why a reservation cannot be granted, or an empty string if it can."""
        queue, link = self._forwarder.queues.get(reservation.neighbor), f"its link to {reservation.neighbor}"
        if len(self._requests) >= MAX_RESERVATIONS:
            return f"it has {MAX_RESERVATIONS} reservations already"
        if reservation.windows:
            wanted = merge(reservation.windows)
            if queue is None or queue.peer.is_withdrawn or queue.unreachable_reason:
                return f"{link} is not working"
            if not queue.is_open_during(wanted):
                return f"{link} is not up at that time"
            if overlap(wanted, taken):
                return f"{link} is taken at that time"
        if (needed := peak_usage([*others, *reservation.holds])) > self._config.quota:
            return f"its store would need {format_size(int(needed))}, which is over its quota"
        return ""

    def _release(self, transfer: str) -> None:
        if metadata := self._requests.pop(transfer, None):
            self._wake(self._reservation_table.by_transfer[transfer].neighbor)
            self._reservation_table.set(transfer, None)
            self._storage.discard(metadata)

    def _wake(self, neighbor: str) -> None:
        if queue := self._forwarder.queues.get(neighbor):
            queue.wake()


def _owns(source: Eid, transfer: str) -> bool:
    """Whether a transfer belongs to `source`. A transfer's ID begins with an endpoint of its source."""
    return bool(source.node) and transfer.startswith(str(Eid.of_node(source.node)).removesuffix("0"))
