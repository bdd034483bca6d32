"""Puts a parcel on a link, and acts on what becomes of it there (RFC 9171 5.4)."""

from collections.abc import Callable
from functools import partial

from spaceospf.dtn.cla.base import Outcome, Transfer
from spaceospf.dtn.context import Context
from spaceospf.dtn.forwarding.egress_queue import EgressQueue
from spaceospf.dtn.forwarding.fragment import PendingFragment, State
from spaceospf.dtn.forwarding.state import BundleForwardingState, Yard
from spaceospf.dtn.storage.manager import StorageManager
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.wire.admin import CustodySignal, Reason, Subject
from spaceospf.dtn.wire.blocks import ExtensionBlocks
from spaceospf.model.extents import Extents
from spaceospf.model.timers import Timer


class Transmission:
    """The outlets' dispatcher. `finished` is given each bundle that has left, or with False one that cannot be read."""

    def __init__(
        self,
        context: Context,
        storage: StorageManager,
        yard: Yard,
        finished: Callable[[BundleMetadata, bool], None],
    ) -> None:
        self._context, self._storage, self._yard, self._finished = context, storage, yard, finished
        self._stall_timer = Timer(context.timers, self.reconsider_all)

    def reforward(self, parcel: PendingFragment, cause: str) -> None:
        self._yard.reforward(parcel, cause)

    def outlet_changed(self, outlet: EgressQueue) -> None:
        if outlet.trouble:
            self._yard.reforward_queued(outlet, "unreachable", lambda _: bool(outlet.trouble))
        else:
            self._yard.retry()

    def transmit(self, parcel: PendingFragment, outlet: EgressQueue, most: int) -> None:
        held, duct, context = parcel.held, outlet.duct, self._context
        if (contents := self._storage.read(held)) is None:
            self._yard.remove(held)
            self._finished(held, False)
            return
        if parcel.size > (most := min(most, duct.largest)) > parcel.overhead and held.is_divisible:
            self._storage.keep_at_hand(outlet.peer.node, held, contents)
            rest, parcel = parcel, self._yard.cut(parcel, most)
            parcel.volume = min(rest.volume, parcel.end - parcel.start)
            rest.volume -= parcel.volume
            outlet.lighten(held.priority, parcel.volume)
        elif parcel.leg:
            self._yard.departures.remove(parcel)
        else:
            outlet.remove(parcel)
        asks_signal = (
            held.wants_custody and not (parcel.only and held.is_critical) and not duct.is_acknowledged
        )
        lands = context.now + outlet.peer.sending.delay_at(context.now)
        bundle = parcel.for_sending(*contents, context.node, lands, asks_signal)
        if asks_signal:
            self._yard.custody.expect(parcel, Subject.of(bundle), ExtensionBlocks.of(bundle).hop_count)
        done = partial(self._transferred, parcel, asks_signal)
        parcel.transfer = Transfer(bundle.encode(), done, partial(self._reconsider, parcel))
        parcel.state, outlet.sending[parcel] = State.SENDING, None
        if len(parcel.transfer.data) > duct.largest:
            parcel.transfer.finish(Outcome.REJECTED)
        else:
            duct.start(parcel.transfer)

    def receive_signal(self, signal: CustodySignal) -> None:
        if found := self._yard.custody.match(signal):
            parcel, neighbor = found
            if not signal.reason:
                self._succeed(parcel, neighbor, is_heard=True)
            elif parcel.state is State.CUSTODY:
                self.settle(
                    parcel, Outcome.FULL if signal.reason == Reason.DEPLETED_STORAGE else Outcome.REJECTED
                )

    def reconsider_all(self) -> None:
        for outlet in self._yard.outlets.values():
            for parcel in [p for p in outlet.sending if p.transfer and p.transfer.is_stalled]:
                self._reconsider(parcel)

    def settle(self, parcel: PendingFragment, outcome: Outcome) -> None:
        neighbor, context = parcel.neighbor, self._context
        if outcome in (Outcome.ACKNOWLEDGED, Outcome.SENT):
            self._succeed(parcel, neighbor, is_heard=outcome is Outcome.ACKNOWLEDGED)
            return
        if outcome is Outcome.REJECTED:
            parcel.shunned[neighbor] = context.now + 10 * context.backoff_s(parcel.failures)
        elif outcome is not Outcome.LOST:
            is_news = self._yard.router.refusals.refused(parcel.destination, neighbor)
            if is_news and (outlet := self._yard.outlets.get(neighbor)):
                self._yard.reforward_queued(
                    outlet, outcome, lambda other: other.destination == parcel.destination
                )
        parcel.failures += 1
        if parcel.only:
            self.give_up(parcel)
        else:
            self._yard.reforward(parcel, outcome)

    def give_up(self, spare: PendingFragment) -> None:
        self._yard.drop(spare)
        # Either may have been cut since, so every parcel that has some of its bytes may be counting on it.
        for other in () if spare.held.is_critical else self._yard.jobs[spare.held].parcels:
            if spare.only in other.copies and (
                other is spare.original or (other.start < spare.end and spare.start < other.end)
            ):
                del other.copies[spare.only]
                other.shunned |= spare.shunned
                other.failures = max(other.failures, spare.failures)
                if other.state is State.LIMBO:
                    self._yard.to_routing(other)
        if not self._yard.jobs[spare.held].parcels:
            self._yard.remove(spare.held)
            self._finished(spare.held, True)

    def _reconsider(self, parcel: PendingFragment) -> None:
        """A transfer waits for the next contact. What has been sent of it is given up only for another neighbor."""
        excluded = self._yard.router.exclusions(parcel)
        candidate = self._yard.router.choose(parcel, excluded, may_divide=True)
        if candidate is None:
            self._stall_timer.start_by(self._yard.router.explain(parcel, excluded).until)
        elif candidate.neighbor != parcel.neighbor:
            self._yard.reforward(parcel, "missed")

    def _transferred(self, parcel: PendingFragment, asks_signal: bool, outcome: Outcome) -> None:
        if outcome is Outcome.SENT and asks_signal:
            self._yard.detach(parcel, keeps_booking=True)
            parcel.state = State.CUSTODY
            self._yard.custody.start_timer(parcel, self._yard.outlets[parcel.neighbor].peer)
        else:
            self.settle(parcel, outcome)

    def _succeed(self, parcel: PendingFragment, neighbor: str, is_heard: bool) -> None:
        held, job = parcel.held, self._yard.jobs[parcel.held]
        self._yard.drop(parcel, keeps_booking=True)
        gone = [] if parcel.only else [parcel]
        if is_heard and parcel.only and not held.is_critical:
            gone = self._relieve(job, parcel, neighbor)
        for each in gone:
            job.forwarded.add(each.start, each.end)
        if not job.parcels or (job.forwarded.size == held.length > 0 and not held.is_critical):
            self._yard.remove(held)
            self._finished(held, True)
        elif gone:
            self._storage.note_forwarded(held, list(job.forwarded))
        if self._yard.router.refusals.accepted(parcel.destination, neighbor):
            self._yard.retry(parcel.destination)

    def _relieve(
        self, job: BundleForwardingState, spare: PendingFragment, neighbor: str
    ) -> list[PendingFragment]:
        """A spare's first hop is in doubt no longer. Drops and returns the parcels that now have enough copies out.

        Either may have been cut, so what counts is that the neighbor has all of a parcel's bytes.
        """
        assert spare.candidate
        job.heard = job.heard or {}
        extents, confidence = job.heard.get(neighbor, (Extents(), 1.0))
        extents.add(spare.start, spare.end)
        confidence = min(confidence, spare.candidate.confidence / spare.candidate.hops[0].confidence)
        job.heard[neighbor] = (extents, confidence)
        relieved = []
        for other in list(job.parcels):
            if not other.only and neighbor in other.copies and extents.covers(other.start, other.end):
                other.copies[neighbor] = confidence
                if 1 - other.doubt >= self._context.config.confidence:
                    self._yard.drop(other)
                    relieved.append(other)
        return relieved
