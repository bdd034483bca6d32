"""The state of every pending fragment, and its moves between routing, limbo, an egress queue and a CLA.

The procedures in forwarder.py and egress.py both act on this table.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from spaceospf.dtn.background import BackgroundJobs
from spaceospf.dtn.config import DtnConfig
from spaceospf.dtn.contact_plan import ContactPlanManager
from spaceospf.dtn.forwarding.custody import Custody
from spaceospf.dtn.forwarding.egress_queue import EgressQueue
from spaceospf.dtn.forwarding.fragment import PendingFragment, State
from spaceospf.dtn.forwarding.limbo import Limbo
from spaceospf.dtn.forwarding.next_hop import NextHopSelector
from spaceospf.dtn.forwarding.scheduler import WindowScheduler
from spaceospf.dtn.reservation_table import ReservationTable
from spaceospf.dtn.retry import RetryPolicy
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.model.events import EventLog
from spaceospf.model.extents import Extents
from spaceospf.model.multimap import MultiMap
from spaceospf.model.timers import Timer, Timers
from spaceospf.routing.cgr.candidates import Candidate, volume_consumption


@dataclass(slots=True)
class BundleForwardingState:
    """The pending fragments of one bundle, and the parts of its payload that have been forwarded.

    `acknowledged_copies` holds, for each neighbor, the parts that it has acknowledged as extra copies, and the
    lowest confidence in their routes beyond that neighbor.
    """

    forwarded: Extents
    fragments: dict[PendingFragment, None] = field(default_factory=dict)
    acknowledged_copies: dict[str, tuple[Extents, float]] | None = None


class FragmentTable:
    """Holds each pending fragment in the container that matches its state.

    `route` is the action of the timer that runs while fragments are `unrouted`, and `overdue` that of the custody
    timers. `on_window_missed` is called when a fragment loses its reserved window.

    `detours` holds the queued fragments that are waiting for a worse route than one that is excluded for a time. They
    are routed again whenever those in limbo are.
    """

    def __init__(
        self,
        config: DtnConfig,
        timers: Timers,
        log: EventLog,
        retry: RetryPolicy,
        background: BackgroundJobs,
        reservation_table: ReservationTable,
        plan: ContactPlanManager,
        route: Callable[[], None],
        overdue: Callable[[PendingFragment], None],
        on_window_missed: Callable[[BundleMetadata, str], None],
    ) -> None:
        self._timers, self._log, self._retry, self._background = timers, log, retry, background
        self._plan = plan
        self.queues: dict[str, EgressQueue] = {}
        self.selector = NextHopSelector(config, timers, log, retry, plan, self.queues, background.work)
        self.limbo = Limbo(timers, self.retry_limbo)
        self.detours = Limbo(timers, self.retry_limbo)
        self.custody = Custody(timers, retry, overdue)
        self.scheduler = WindowScheduler(timers, reservation_table, self.queues, self.to_routing)
        self._on_window_missed = on_window_missed
        self.bundles: dict[BundleMetadata, BundleForwardingState] = {}
        self.by_whole_id = MultiMap[str, BundleMetadata]()
        self.unrouted: deque[PendingFragment] = deque()
        self.routing_timer = Timer(timers, route)

    def add(self, metadata: BundleMetadata, forwarded: Extents) -> BundleForwardingState:
        self.bundles[metadata] = bundle_state = BundleForwardingState(forwarded)
        self.by_whole_id.add(metadata.whole_id, metadata)
        return bundle_state

    def remove(self, metadata: BundleMetadata) -> None:
        for fragment in list(self.bundles[metadata].fragments):
            self.drop(fragment)
        del self.bundles[metadata]
        self.by_whole_id.remove(metadata.whole_id, metadata)

    def register(self, fragment: PendingFragment) -> PendingFragment:
        self.bundles[fragment.metadata].fragments[fragment] = None
        return fragment

    def cut(self, fragment: PendingFragment, size: int) -> PendingFragment:
        """Split off and register the first `size` bytes of a fragment."""
        self._log.count("bundle_fragments_cut")
        return self.register(fragment.cut(size))

    def enqueue(self, fragment: PendingFragment, candidate: Candidate) -> None:
        """Book volume on the candidate route, and add the fragment to the egress queue of its first hop."""
        fragment.state, fragment.candidate, fragment.volume = (
            State.QUEUED,
            candidate,
            volume_consumption(fragment.size),
        )
        if fragment.original:
            fragment.original.copies[candidate.neighbor] = (
                0.0 if fragment.keeps_original else candidate.confidence
            )
        self.selector.route_table.volumes.book(candidate.hops, fragment.metadata.priority, fragment.volume)
        is_in_contact = candidate.hops[0].start <= self._timers.now
        self.selector.refusals.chosen(fragment.destination, candidate.neighbor, is_in_contact)
        self.queues[candidate.neighbor].add(fragment)

    def reforward(self, fragment: PendingFragment, cause: str) -> None:
        """Send a fragment back to routing, and count that under its `cause`."""
        if fragment.state not in (State.ROUTING, State.DONE):
            self._log.count(f"bundles_reforwarded_{cause}")
            # The previous hop's queues are just as likely to be full, and this node cannot see them.
            if cause == "overbooked":
                fragment.excluded_until[fragment.metadata.sender] = self._timers.now + self._retry.interval_s
            self.to_routing(fragment)

    def reforward_queued(
        self, queue: EgressQueue, cause: str, test: Callable[[PendingFragment], bool] = bool
    ) -> None:
        """Route again the fragments in a queue that pass `test`. The queue may be closed before this has finished."""

        def job() -> Iterator[None]:
            for fragment in list(queue.queued()):
                if fragment.state is State.QUEUED and fragment.neighbor == queue.peer.node and test(fragment):
                    self.reforward(fragment, cause)
                yield

        self._background.run(job())

    def retry_limbo(self, destination: str | None = None) -> None:
        """Route again the fragments in limbo for one destination, or for all, if the destination is now reachable."""

        def job(limbo: Limbo, state: State, cause: str) -> Iterator[None]:
            waiting = limbo.destinations
            for each in list(waiting) if destination is None else [destination]:
                is_reachable = each in waiting and self.selector.goal(each)
                may_return = each in waiting and self._plan.current.closed_links
                for fragment in list(waiting[each].fragments) if is_reachable or may_return else ():
                    if fragment.state is state and (
                        is_reachable or self.selector.graph_for(fragment.metadata.primary.source.node)
                    ):
                        self.reforward(fragment, cause)
                    yield
                yield

        self._background.run(job(self.limbo, State.LIMBO, "limbo"), (self.limbo, destination))
        if self.detours.destinations:
            self._background.run(job(self.detours, State.QUEUED, "replanned"), (self.detours, destination))

    def to_routing(
        self, fragment: PendingFragment, why: str = "a fragment was not taken by the next node"
    ) -> None:
        """Queue a fragment for routing. If it loses a reserved window by this, `why` is sent to its source."""
        self.detach(fragment)
        if fragment.leg:
            fragment.leg = None
            self._on_window_missed(fragment.metadata, why)
        fragment.state = State.ROUTING
        self.unrouted.append(fragment)
        self.routing_timer.start_by(self._timers.now)

    def drop(self, fragment: PendingFragment, keeps_volume: bool = False) -> None:
        """Remove a fragment for good. With `keeps_volume`, its contact volume stays booked because it was used."""
        self.detach(fragment, keeps_volume)
        self.custody.forget(fragment)
        fragment.state = State.DONE
        del self.bundles[fragment.metadata].fragments[fragment]

    def detach(self, fragment: PendingFragment, keeps_volume: bool = False) -> None:
        """Remove a fragment from the container that its state has it in."""
        self.detours.remove(fragment)
        if fragment.state is State.QUEUED:
            if queue := self.queues.get(fragment.neighbor):
                queue.remove(fragment)
        elif fragment.state is State.SENDING and fragment.transfer:
            del self.queues[fragment.neighbor].sending[fragment]
            fragment.transfer.abandon()
        elif fragment.state is State.SCHEDULED:
            self.scheduler.remove(fragment)
        elif fragment.state is State.CUSTODY:
            self.custody.stop_timer(fragment)
        elif fragment.state is State.LIMBO:
            self.limbo.remove(fragment)
        if fragment.candidate and fragment.volume and not keeps_volume:
            self.selector.route_table.volumes.release(
                fragment.candidate.hops, fragment.metadata.priority, fragment.volume
            )
        fragment.transfer, fragment.volume = None, 0.0
