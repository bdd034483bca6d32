"""Passes queued fragments to the CLAs at the rate of each contact, and handles the outcomes (RFC 9171 5.4)."""

import math
from collections.abc import Callable, Iterator
from functools import partial

from spaceospf.dtn.background import NEXT_TURN_S, BackgroundJobs
from spaceospf.dtn.cla.base import ClaPeer, Outcome, Outduct, Transfer
from spaceospf.dtn.config import MAX_DATAGRAM_BYTES, DtnConfig
from spaceospf.dtn.contact_plan import Peer
from spaceospf.dtn.forwarding.duplicates import DuplicateDetector
from spaceospf.dtn.forwarding.egress_queue import FILL_RATIO, EgressQueue
from spaceospf.dtn.forwarding.fragment import PendingFragment, State
from spaceospf.dtn.forwarding.state import BundleForwardingState, FragmentTable
from spaceospf.dtn.origination import Originator
from spaceospf.dtn.reservation_table import ReservationTable
from spaceospf.dtn.retry import RetryPolicy
from spaceospf.dtn.storage.manager import StorageManager
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.wire.admin import BundleId, CustodySignal, Reason
from spaceospf.dtn.wire.blocks import ExtensionBlocks
from spaceospf.dtn.wire.stored import Unreadable
from spaceospf.model.contact import Contact
from spaceospf.model.events import EventLog
from spaceospf.model.extents import Extents
from spaceospf.model.schedule import window_after
from spaceospf.model.timers import Timer, Timers

_MAX_BURST_BYTES = 1 << 17
"""The most that one queue sends in one turn of the event loop."""
_TCP_BURST_FACTOR = 8
"""TCP has flow control, so large bundles may go in longer bursts. That saves turns of the event loop."""

_HEADER_BYTES = {"tcp": 0, "udp": 48, "ltp": 48}
_LTP_ACKNOWLEDGMENT_BYTES, _SHORT_SEGMENT_BYTES = 64, 900
_PAYLOAD_SHARE = 0.95


def _paced_bytes(size: int, protocol: str) -> float:
    """Return the bytes that a datagram counts for against the rate of a contact.

    That rate leaves room for the IP and UDP headers of full datagrams, but not for those of small ones. A short
    LTP segment usually ends a block, so the acknowledgment of the block's report is counted with it.
    """
    wire_bytes = size + _HEADER_BYTES[protocol]
    if protocol == "ltp" and size < _SHORT_SEGMENT_BYTES:
        wire_bytes += _LTP_ACKNOWLEDGMENT_BYTES
    return max(size, wire_bytes * _PAYLOAD_SHARE)


class Egress:
    """Services the egress queues. A fragment goes through `_service_queue`, `_start_transfer` and `handle_outcome`."""

    def __init__(
        self,
        config: DtnConfig,
        timers: Timers,
        log: EventLog,
        retry: RetryPolicy,
        background: BackgroundJobs,
        reservation_table: ReservationTable,
        storage: StorageManager,
        table: FragmentTable,
        originator: Originator,
        duplicates: DuplicateDetector,
        make_outduct: Callable[[ClaPeer], Outduct],
    ) -> None:
        self._config, self._timers, self._log = config, timers, log
        self._retry, self._background, self._reservation_table = retry, background, reservation_table
        self._storage, self._table = storage, table
        self._originator, self._duplicates, self._make_outduct = originator, duplicates, make_outduct
        self._stall_timer = Timer(timers, self.reconsider_all)

    def open_queue(self, peer: Peer) -> EgressQueue:
        """Create the egress queue and the outduct for a new neighbor."""
        return EgressQueue(
            self._config,
            self._timers,
            peer,
            self._table.selector.route_table.graph,
            self._make_outduct,
            on_send_timer=self._service_queue,
            on_review_timer=self._start_review,
            on_reachability_change=self._reachability_changed,
        )

    def _service_queue(self, queue: EgressQueue) -> None:
        """Send during a contact, or else wait for the next contact."""
        now, was_open = self._timers.now, queue.contact is not None
        contact = next(queue.contacts(), None)
        queue.contact = contact if contact and contact.start <= now else None
        if queue.contact:
            queue.send_timer.start_by(min(self._send(queue, queue.contact), queue.contact.end))
        else:
            if was_open:
                queue.is_idle = True
                queue.outduct.link_closed()
            queue.send_timer.start_by(contact.start if contact else math.inf)

    def _send(self, queue: EgressQueue, contact: Contact) -> float:
        """Send as much as the contact's rate allows now, and return when there may be more to do."""
        now, sent = self._timers.now, 0
        # A timer that runs late may make up for a little of the lost time.
        catch_up_s = 0.0 if queue.is_idle else self._timers.values.egress_catch_up_s
        queue.free_at, queue.is_idle = max(queue.free_at, now - catch_up_s), False
        while queue.free_at <= now and sent < _MAX_BURST_BYTES:
            if size := queue.outduct.emit():
                sent += max(size // _TCP_BURST_FACTOR if queue.peer.protocol == "tcp" else size, 512)
                queue.free_at += _paced_bytes(size, queue.peer.protocol) * 8 / contact.rate
                self._log.count("bundle_bytes_sent", size)
                continue
            start, end = self._reservation_table.next_window(queue.peer.node, now)
            available_bytes = int(min(max(0.0, start - now) * contact.rate / 8 * FILL_RATIO, 2**62))
            # The CLA is also prepared when a reserved window is coming, so that its session is open in time.
            is_ready = (queue.due or queue.has_queued or start < contact.end) and queue.outduct.prepare()
            if not (
                is_ready
                and (fragment := next(iter(queue.due), None) or queue.next_to_send(contact, available_bytes))
            ):
                queue.is_idle = True
                return end
            self._start_transfer(
                fragment,
                queue,
                fragment.size if fragment.leg or fragment.metadata.is_signal else available_bytes,
            )
        return max(queue.free_at, now + NEXT_TURN_S)

    def _start_transfer(self, fragment: PendingFragment, queue: EgressQueue, limit: int) -> None:
        """Read a fragment, or its first `limit` bytes, from the store and pass it to the outduct."""
        metadata, outduct = fragment.metadata, queue.outduct
        if (contents := self._storage.read(metadata)) is None:
            self._finish(metadata, is_forwarded=False)
            return
        # A signal is never reassembled, and a reserved window has no room for the headers of more fragments.
        stays_whole = fragment.leg or metadata.is_signal
        # The size of the stored bundle decides, so that its last part fits wherever the earlier ones did.
        size = metadata.length + fragment.overhead
        limit = min(limit, outduct.largest if stays_whole else outduct.fragment_size(size, fragment.overhead))
        if fragment.size > limit > fragment.overhead and metadata.is_divisible:
            self._storage.pin(queue.peer.node, metadata, contents)
            rest, fragment = fragment, self._table.cut(fragment, limit)
            fragment.volume = min(rest.volume, fragment.end - fragment.start)
            rest.volume -= fragment.volume
            queue.reduce_backlog(metadata.priority, fragment.volume)
        elif fragment.leg:
            self._table.scheduler.remove(fragment)
        else:
            queue.remove(fragment)
        requests_signal = (
            metadata.wants_custody and not fragment.is_flooded_copy and not outduct.is_acknowledged
        )
        arrival = self._timers.now + queue.peer.tx_schedule.delay_at(self._timers.now)
        bundle = fragment.for_sending(*contents, self._config.node, arrival, requests_signal)
        if requests_signal:
            self._table.custody.expect(fragment, BundleId.of(bundle), ExtensionBlocks.of(bundle).hop_count)
        done = partial(self._transferred, fragment, requests_signal)
        damaged = partial(self._set_aside, metadata)
        fragment.transfer = transfer = Transfer(
            bundle.stream(), done, partial(self._reconsider, fragment), damaged
        )
        fragment.state, queue.sending[fragment] = State.SENDING, None
        window = window_after(queue.peer.rx_windows, self._timers.now)
        fragment.expects_answer = window is not None and window[0] <= self._timers.now
        if len(transfer.data) > outduct.largest:
            transfer.finish(Outcome.REJECTED)
            return
        try:
            if len(transfer.data) <= MAX_DATAGRAM_BYTES:
                transfer.data = bytes(transfer.data)
        except Unreadable as error:
            transfer.set_aside(error)
        else:
            outduct.start(transfer)

    def _set_aside(self, metadata: BundleMetadata, error: Unreadable) -> None:
        self._storage.report_damage(metadata.number, error)
        self._finish(metadata, is_forwarded=False)

    def receive_signal(self, signal: CustodySignal) -> None:
        """Complete or fail the fragment that a custody signal answers."""
        if found := self._table.custody.match(signal):
            fragment, neighbor = found
            if not signal.reason:
                self._succeed(fragment, neighbor, is_acknowledged=True)
            elif fragment.state is State.CUSTODY:
                self.handle_outcome(
                    fragment, Outcome.FULL if signal.reason == Reason.DEPLETED_STORAGE else Outcome.REJECTED
                )

    def reconsider_all(self) -> None:
        """Look for a better next hop for every stalled transfer."""
        for queue in self._table.queues.values():
            for fragment in [p for p in queue.sending if p.transfer and p.transfer.is_stalled]:
                self._reconsider(fragment)

    def handle_outcome(self, fragment: PendingFragment, outcome: Outcome) -> None:
        """Complete a fragment that was sent, or route again one that was refused or lost."""
        neighbor = fragment.neighbor
        if outcome in (Outcome.ACKNOWLEDGED, Outcome.SENT):
            self._succeed(fragment, neighbor, is_acknowledged=outcome is Outcome.ACKNOWLEDGED)
            return
        if outcome is Outcome.REJECTED:
            fragment.excluded_until[neighbor] = self._timers.now + 10 * self._retry.backoff_s(
                fragment.failures
            )
            # A neighbor that rejects only this bundle is not full, so the others need not wait for more probes.
            if self._table.selector.refusals.accepted(fragment.destination, neighbor):
                self._table.retry_limbo(fragment.destination)
        elif outcome is not Outcome.LOST:
            is_new = self._table.selector.refusals.refused(
                fragment.destination, neighbor, outcome is Outcome.FULL
            )
            if is_new and (queue := self._table.queues.get(neighbor)):
                self._table.reforward_queued(
                    queue, outcome, lambda other: other.destination == fragment.destination
                )
        if outcome is Outcome.UNANSWERED:
            # An attempt can outlast the exclusion of the last silent neighbor, and the two must not take turns.
            until, excluded = self._timers.now + self._retry.interval_s, fragment.excluded_until
            excluded |= {node: max(until, excluded.get(node, until)) for node in (*excluded, neighbor)}
        fragment.failures += 1
        if fragment.pinned_neighbor:
            self.drop_copy(fragment)
        else:
            self._table.reforward(fragment, outcome)

    def drop_copy(self, copy: PendingFragment) -> None:
        """Drop an extra copy that cannot be sent, so that its original no longer relies on it."""
        self._table.drop(copy)
        # The copy or its original may have been split since, so any fragment that overlaps it may rely on it.
        for other in () if copy.is_flooded_copy else self._table.bundles[copy.metadata].fragments:
            if copy.pinned_neighbor in other.copies and (
                other is copy.original or (other.start < copy.end and copy.start < other.end)
            ):
                del other.copies[copy.pinned_neighbor]
                other.excluded_until |= copy.excluded_until
                other.failures = max(other.failures, copy.failures)
                if other.state is State.LIMBO:
                    self._table.to_routing(other)
        if not self._table.bundles[copy.metadata].fragments:
            self._finish(copy.metadata, is_forwarded=True)

    def _reconsider(self, fragment: PendingFragment) -> None:
        """Route again a transfer that is waiting for the next contact, but only if another neighbor is now better.

        Otherwise the part of it that has been sent would be wasted.
        """
        excluded = self._table.selector.exclusions(fragment)
        candidate = self._table.selector.choose(fragment, excluded, may_divide=True)
        if candidate and candidate.neighbor != fragment.neighbor:
            self._table.reforward(fragment, "missed")
        elif candidate is None or any(exclusion.is_temporary for exclusion in excluded.values()):
            self._stall_timer.start_by(self._table.selector.explain(fragment, excluded).until)

    def _transferred(self, fragment: PendingFragment, requests_signal: bool, outcome: Outcome) -> None:
        if outcome is Outcome.SENT and requests_signal:
            self._table.detach(fragment, keeps_volume=True)
            fragment.state = State.CUSTODY
            self._table.custody.start_timer(fragment, self._table.queues[fragment.neighbor].peer)
        else:
            self.handle_outcome(fragment, outcome)

    def _succeed(self, fragment: PendingFragment, neighbor: str, is_acknowledged: bool) -> None:
        metadata, bundle_state = fragment.metadata, self._table.bundles[fragment.metadata]
        self._table.selector.history.record(fragment, neighbor)
        self._table.drop(fragment, keeps_volume=True)
        completed = [] if fragment.pinned_neighbor else [fragment]
        if (
            is_acknowledged
            and fragment.pinned_neighbor
            and not (metadata.is_critical or fragment.keeps_original)
        ):
            completed = self._release_originals(bundle_state, fragment, neighbor)
        for each in completed:
            bundle_state.forwarded.add(each.start, each.end)
        if not bundle_state.fragments or (
            bundle_state.forwarded.size == metadata.length > 0 and not metadata.is_critical
        ):
            self._finish(metadata, is_forwarded=True)
        elif completed:
            self._storage.note_forwarded(metadata, list(bundle_state.forwarded))
        if self._table.selector.refusals.accepted(fragment.destination, neighbor):
            self._table.retry_limbo(fragment.destination)

    def _release_originals(
        self, bundle_state: BundleForwardingState, copy: PendingFragment, neighbor: str
    ) -> list[PendingFragment]:
        """Raise the confidence in an extra copy, because its first hop has acknowledged it.

        Drop and return the originals whose copies now give enough confidence. The copy or its original may have
        been split, so the test is whether the neighbor has all of a fragment's bytes.
        """
        assert copy.candidate
        bundle_state.acknowledged_copies = bundle_state.acknowledged_copies or {}
        extents, confidence = bundle_state.acknowledged_copies.get(neighbor, (Extents(), 1.0))
        extents.add(copy.start, copy.end)
        confidence = min(confidence, copy.candidate.confidence / copy.candidate.hops[0].confidence)
        bundle_state.acknowledged_copies[neighbor] = (extents, confidence)
        released = []
        for other in list(bundle_state.fragments):
            if (
                not other.pinned_neighbor
                and neighbor in other.copies
                and extents.covers(other.start, other.end)
            ):
                other.copies[neighbor] = confidence
                if 1 - other.loss_probability >= self._config.confidence:
                    self._table.drop(other)
                    released.append(other)
        return released

    def _finish(self, metadata: BundleMetadata, is_forwarded: bool) -> None:
        """Release a bundle that has been forwarded, or that cannot be read from the store."""
        self._table.remove(metadata)
        self._duplicates.release(metadata, is_forwarded)
        self._storage.discard(metadata, erase=is_forwarded)
        if is_forwarded:
            self._log.count("bundles_forwarded")
            self._originator.report(metadata, "forwarding")

    def _reachability_changed(self, queue: EgressQueue) -> None:
        if queue.unreachable_reason:
            self._table.reforward_queued(queue, "unreachable", lambda _: bool(queue.unreachable_reason))
        else:
            self._table.retry_limbo()

    def _start_review(self, queue: EgressQueue) -> None:
        self._background.run(self._review(queue), queue)

    def _review(self, queue: EgressQueue) -> Iterator[None]:
        """Route again the fragments that have missed their contact, or no longer fit in it (CGR tutorial, VI.B)."""
        now, ahead = self._timers.now, float(queue.outduct.unsent_bytes)
        capacities: dict[float, float] = {}
        for fragment in list(queue.queued()):
            yield
            if queue.is_closed:
                return
            if not queue.is_queued(fragment):
                continue
            assert fragment.candidate
            contact = fragment.candidate.hops[0]
            end = contact.end
            if end not in capacities:
                spans = ((min(c.end, end) - max(c.start, now), c.rate) for c in queue.contacts())
                capacities[end] = sum(seconds * rate / 8 for seconds, rate in spans if seconds > 0)
            if ahead + fragment.size > capacities[end] or (
                contact == queue.contact and not queue.fits(fragment, contact)
            ):
                self._table.reforward(fragment, "missed" if end <= now or not ahead else "overbooked")
            else:
                ahead += fragment.size
                queue.review_timer.start_by(end)
        if not queue.is_closed:
            queue.wake()
