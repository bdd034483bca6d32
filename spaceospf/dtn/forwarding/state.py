"""Where each parcel is, and its moves between routing, limbo, a queue and a link."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from spaceospf.dtn.context import Context
from spaceospf.dtn.forwarding.contact_plan import ContactPlanManager
from spaceospf.dtn.forwarding.custody import Custody
from spaceospf.dtn.forwarding.egress_queue import EgressQueue
from spaceospf.dtn.forwarding.fragment import PendingFragment, State
from spaceospf.dtn.forwarding.limbo import Limbo
from spaceospf.dtn.forwarding.next_hop import NextHopSelector
from spaceospf.dtn.reservation.scheduler import Departures
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.model.extents import Extents
from spaceospf.model.timers import Timer
from spaceospf.routing.cgr.candidates import Candidate, volume_consumption


@dataclass(slots=True)
class BundleForwardingState:
    """The parcels of one bundle, and the parts of its payload that have gone on.

    `heard` holds, for each neighbor, the parts that it has acknowledged in spares, and the least confidence in their
    way onward.
    """

    forwarded: Extents
    parcels: dict[PendingFragment, None] = field(default_factory=dict)
    heard: dict[str, tuple[Extents, float]] | None = None


class Yard:
    """`route` is run while parcels are `unrouted`. `overdue` is given each whose custody signal does not come."""

    def __init__(
        self,
        context: Context,
        plan: ContactPlanManager,
        route: Callable[[], None],
        overdue: Callable[[PendingFragment], None],
    ) -> None:
        self._context = context
        self.outlets: dict[str, EgressQueue] = {}
        self.router = NextHopSelector(context, plan, self.outlets)
        self.limbo = Limbo(context, self.retry)
        self.custody = Custody(context, overdue)
        self.departures = Departures(context, self.outlets, self.to_routing)
        self.on_broken: Callable[[BundleMetadata, str], None] = lambda *_: None
        self.jobs: dict[BundleMetadata, BundleForwardingState] = {}
        self.unrouted: deque[PendingFragment] = deque()
        self.routing_timer = Timer(context.timers, route)

    def remove(self, held: BundleMetadata) -> None:
        for parcel in list(self.jobs[held].parcels):
            self.drop(parcel)
        del self.jobs[held]

    def adopt(self, parcel: PendingFragment) -> PendingFragment:
        self.jobs[parcel.held].parcels[parcel] = None
        return parcel

    def cut(self, parcel: PendingFragment, size: int) -> PendingFragment:
        self._context.count("bundle_fragments_cut")
        return self.adopt(parcel.cut(size))

    def enqueue(self, parcel: PendingFragment, candidate: Candidate) -> None:
        parcel.state, parcel.candidate, parcel.volume = (
            State.QUEUED,
            candidate,
            volume_consumption(parcel.size),
        )
        if parcel.original:
            parcel.original.copies[candidate.neighbor] = candidate.confidence
        self.router.table.volumes.book(candidate.hops, parcel.held.priority, parcel.volume)
        self.router.refusals.chosen(parcel.destination, candidate.neighbor)
        self.outlets[candidate.neighbor].add(parcel)

    def reforward(self, parcel: PendingFragment, cause: str) -> None:
        if parcel.state not in (State.ROUTING, State.DONE):
            self._context.count(f"bundles_reforwarded_{cause}")
            if cause == "overbooked":  # The sender's queues are as likely to be full, and we cannot see them.
                parcel.shunned[parcel.held.sender] = self._context.now + self._context.retry_s
            self.to_routing(parcel)

    def reforward_queued(
        self, outlet: EgressQueue, cause: str, test: Callable[[PendingFragment], bool] = bool
    ) -> None:
        """Those that pass the test. The outlet may be gone before that is done."""

        def sweep() -> Iterator[None]:
            for parcel in list(outlet.queued()):
                if parcel.state is State.QUEUED and parcel.neighbor == outlet.peer.node and test(parcel):
                    self.reforward(parcel, cause)
                yield

        self._context.sweeps.run(sweep())

    def retry(self, destination: str | None = None) -> None:
        """Route anew what is in limbo for a destination, or for any, if that is in reach."""

        def sweep() -> Iterator[None]:
            waiting = self.limbo.destinations
            for each in list(waiting) if destination is None else [destination]:
                for parcel in (
                    list(waiting[each].parcels) if each in waiting and self.router.goal(each) else ()
                ):
                    if parcel.state is State.LIMBO:
                        self.reforward(parcel, "limbo")
                    yield
                yield

        self._context.sweeps.run(sweep(), (self.limbo, destination))

    def to_routing(
        self, parcel: PendingFragment, why: str = "a fragment was not taken by the next node"
    ) -> None:
        """`why` is for the source of one that had an itinerary, and now gives it up."""
        self.detach(parcel)
        if parcel.leg:
            parcel.leg = None
            self.on_broken(parcel.held, why)
        parcel.state = State.ROUTING
        self.unrouted.append(parcel)
        self.routing_timer.start_by(self._context.now)

    def drop(self, parcel: PendingFragment, keeps_booking: bool = False) -> None:
        self.detach(parcel, keeps_booking)
        self.custody.forget(parcel)
        parcel.state = State.DONE
        del self.jobs[parcel.held].parcels[parcel]

    def detach(self, parcel: PendingFragment, keeps_booking: bool = False) -> None:
        """Take it from wherever its state has it."""
        if parcel.state is State.QUEUED:
            if outlet := self.outlets.get(parcel.neighbor):
                outlet.remove(parcel)
        elif parcel.state is State.SENDING and parcel.transfer:
            del self.outlets[parcel.neighbor].sending[parcel]
            parcel.transfer.abandon()
        elif parcel.state is State.SCHEDULED:
            self.departures.remove(parcel)
        elif parcel.state is State.CUSTODY:
            self.custody.stop_timer(parcel)
        elif parcel.state is State.LIMBO:
            self.limbo.remove(parcel)
        if parcel.candidate and parcel.volume and not keeps_booking:
            self.router.table.volumes.release(parcel.candidate.hops, parcel.held.priority, parcel.volume)
        parcel.transfer, parcel.volume = None, 0.0
