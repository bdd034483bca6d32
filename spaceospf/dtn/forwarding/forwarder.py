"""Bundle forwarding (RFC 9171 5.4): routes each fragment, and routes it again when the contact plan changes."""

from collections.abc import Callable, Iterator
from functools import partial

from spaceospf.dtn.background import NEXT_TURN_S, SLICE_LINKS, BackgroundJobs
from spaceospf.dtn.cla.base import ClaPeer, Outcome, Outduct
from spaceospf.dtn.config import DtnConfig
from spaceospf.dtn.contact_plan import ContactPlanManager, ContactPlanState
from spaceospf.dtn.forwarding.duplicates import DuplicateDetector
from spaceospf.dtn.forwarding.egress import Egress
from spaceospf.dtn.forwarding.fragment import PendingFragment, State
from spaceospf.dtn.forwarding.next_hop import COPY_ON_DETOUR, UNCERTAIN_COPY, Exclusion
from spaceospf.dtn.forwarding.review import RouteReview
from spaceospf.dtn.forwarding.state import FragmentTable
from spaceospf.dtn.origination import Originator
from spaceospf.dtn.reservation_table import ReservationTable
from spaceospf.dtn.retry import RetryPolicy
from spaceospf.dtn.storage.manager import StorageManager
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.wire.admin import CustodySignal, Reason
from spaceospf.dtn.wire.blocks import ExtensionBlocks
from spaceospf.dtn.wire.bundle import Bundle
from spaceospf.model.events import EventLog
from spaceospf.model.extents import Extent, Extents
from spaceospf.model.timers import Timer, Timers
from spaceospf.routing.cgr.route_table import Change

_FRAGMENTS_PER_SLICE = 64
_MAX_SIGNALS = 4096
_MAX_CUSTODY_RETRIES = 4


class Forwarder:
    """Takes the bundles that are addressed to other nodes, and puts their fragments into egress queues.

    The contact plan is not built until it is first needed, so a router that sees no bundles does no work for it.
    `on_plan_updated` is called after each update of the plan, and `on_window_missed` when a fragment loses its
    reserved window.
    """

    def __init__(
        self,
        config: DtnConfig,
        local_nodes: tuple[str, ...],
        timers: Timers,
        log: EventLog,
        retry: RetryPolicy,
        background: BackgroundJobs,
        reservation_table: ReservationTable,
        plan: ContactPlanManager,
        storage: StorageManager,
        originator: Originator,
        *,
        make_outduct: Callable[[ClaPeer], Outduct],
        on_plan_updated: Callable[[], None],
        on_window_missed: Callable[[BundleMetadata, str], None],
    ) -> None:
        self._config, self._local_nodes, self._timers = config, local_nodes, timers
        self._log, self._background = log, background
        self._plan, self._storage, self._originator = plan, storage, originator
        self._duplicates = DuplicateDetector(timers)
        self.table = FragmentTable(
            config,
            timers,
            log,
            retry,
            background,
            reservation_table,
            plan,
            self._route_some,
            self._custody_timed_out,
            on_window_missed,
        )
        self.queues, self.selector = self.table.queues, self.table.selector
        self._egress = Egress(
            config,
            timers,
            log,
            retry,
            background,
            reservation_table,
            storage,
            self.table,
            originator,
            self._duplicates,
            make_outduct,
        )
        self._review = RouteReview(config.node, timers, background, self.table)
        self._on_plan_updated = on_plan_updated
        self._is_active = False
        self._refresh_timer = Timer(timers, self.update_plan)

    def fragments(self) -> Iterator[PendingFragment]:
        return (
            fragment for bundle_state in self.table.bundles.values() for fragment in bundle_state.fragments
        )

    def activate(self) -> None:
        """Build the contact plan, if that has not been done yet."""
        if not self._is_active:
            self.update_plan()

    def plan_changed(self) -> None:
        """Update the plan after a short delay, so that a burst of changes causes one update."""
        if self._is_active:
            self._refresh_timer.start_by(self._timers.now + self._timers.values.contact_plan_delay_s)

    def is_duplicate(self, metadata: BundleMetadata) -> bool:
        return self._duplicates.is_duplicate(metadata)

    def receive_custody_signal(self, signal: CustodySignal, may_answer_for: Callable[[str], bool]) -> None:
        """`may_answer_for` tells whether the signal's source is believed about a fragment sent to a neighbor."""
        found = self.table.custody.match(signal)
        if found and may_answer_for(found[1]):
            self._egress.receive_signal(signal)

    def delete(self, metadata: BundleMetadata, reason: Reason) -> None:
        """Stop forwarding a bundle, and delete it (RFC 9171 5.10)."""
        self._duplicates.release(metadata, is_forwarded=False)
        self.table.remove(metadata)
        self._storage.discard(metadata)
        self._originator.report_deletion(metadata, reason)

    def cancel(self, whole_id: str) -> bool:
        """Delete every stored part of a bundle, and return whether there was one (RFC 9171 5.12)."""
        parts = self.table.by_whole_id.get(whole_id)
        for metadata in parts:
            self.delete(metadata, Reason.TRANSMISSION_CANCELED)
        return bool(parts)

    def forward_signal(self, bundle: Bundle) -> None:
        """Forward a signal of this node without storing it. One that is addressed to this node is ignored."""
        if bundle.primary.destination.node in self._local_nodes:
            return
        extensions = ExtensionBlocks.of(bundle)
        metadata = BundleMetadata.of(bundle, extensions, bundle.size, self._timers.now, "")
        if oldest := self._storage.keep_in_memory(metadata, (bundle, extensions), _MAX_SIGNALS):
            self.delete(oldest, Reason.DEPLETED_STORAGE)
        self.forward(metadata, [])

    def forward(self, metadata: BundleMetadata, forwarded: list[Extent]) -> None:
        """Start to forward a bundle, except for the parts of its payload that are already `forwarded`."""
        # Reception has checked this too, but two copies can be written in one batch.
        if self._duplicates.is_duplicate(metadata):
            self._log.count("bundles_duplicate")
            self._storage.discard(metadata)
            return
        older, needs_flooding = self._duplicates.hold(metadata)
        if older:
            self.table.remove(older)
            self._storage.discard(older)
        bundle_state = self.table.add(metadata, Extents(forwarded))
        self._review.schedule()
        remaining = forwarded and bundle_state.forwarded.missing(0, metadata.length)
        for extent in remaining or [(0, metadata.length)]:
            fragment = PendingFragment.of(metadata, *extent, self._config.node)
            fragment.needs_flooding, fragment.leg = needs_flooding, metadata.leg
            self.selector.history.arrived(fragment)
            if metadata.leg and self.selector.may_reach(fragment, metadata.leg.node):
                self.activate()
                self.table.scheduler.add(self.table.register(fragment))
            else:
                self.table.to_routing(self.table.register(fragment))

    def update_plan(self) -> None:
        """Rebuild the plan and the set of egress queues, and route again the fragments that may be affected."""
        self._is_active = True
        before, plan_state = self._plan.current, self._plan.refresh()
        change = self.selector.update_routes(bool(self.table.bundles))
        self._refresh_timer.start(self._plan.valid_until)
        if before.links and (change.removed or change.soonest):
            self.selector.plan_changed_at = self._timers.now
        for node, queue in list(self.queues.items()):
            peer = plan_state.peers.get(node)
            is_gone = peer is None or peer.protocol != queue.peer.protocol
            if is_gone or (peer and peer.is_withdrawn):
                for fragment in list(queue.sending):
                    self.table.reforward(fragment, "withdrawn")
                self.table.reforward_queued(queue, "withdrawn")
            elif change.removed or change.soonest:
                self.table.reforward_queued(queue, "replanned", partial(_is_affected, change))
            if is_gone:
                self.queues.pop(node).close()
        for node, peer in plan_state.peers.items():
            if node not in self.queues:
                self.queues[node] = self._egress.open_queue(peer)
            self.queues[node].peer = peer
            self.queues[node].wake()
        if change.soonest or _other_paths(before) != _other_paths(plan_state):
            self.table.retry_limbo()
            self._egress.reconsider_all()
        elif change.removed:
            self._egress.reconsider_all()
        self._on_plan_updated()

    def end_waits(self) -> None:
        """End every exclusion and pacing delay, which a step of the clock could lengthen."""
        self.selector.refusals.clear()
        self.selector.history.clear()
        for queue in self.queues.values():
            queue.reset_pacing()
        for fragment in self.fragments():
            fragment.excluded_until.clear()

    def reroute_all(self) -> None:
        """Route every fragment again, because the clock has stepped back and all computed times are wrong."""
        self.selector.route_table.forget_routes()
        for fragment in list(self.fragments()):
            self.table.reforward(fragment, "replanned")

    def _custody_timed_out(self, fragment: PendingFragment) -> None:
        """Send a fragment again. A neighbor that keeps failing to signal is excluded, so other routes are tried."""
        is_silent = fragment.failures >= _MAX_CUSTODY_RETRIES
        self._egress.handle_outcome(fragment, Outcome.UNANSWERED if is_silent else Outcome.LOST)

    def _route_some(self) -> None:
        """Route a limited number of fragments, so that a long queue cannot delay a Hello."""
        self.activate()
        unrouted, work = self.table.unrouted, self._background.work
        enough = work.links + SLICE_LINKS
        for _ in range(_FRAGMENTS_PER_SLICE):
            if not unrouted or work.links >= enough:
                break
            if (fragment := unrouted.popleft()).state is State.ROUTING:
                self._route(fragment)
        if unrouted:
            self.table.routing_timer.start(self._timers.now + NEXT_TURN_S)

    def _route(self, fragment: PendingFragment) -> None:
        """Choose a next hop for a fragment and queue it there, or put the fragment in limbo.

        It is split if the route cannot carry all of it. While the routes' combined confidence is below
        `dtn.confidence`, extra copies go by further routes. A critical bundle is also copied to every other
        neighbor that has a route. A detour that could strand the fragment gets only a copy of it.
        """
        selector, excluded = self.selector, self.selector.exclusions(fragment)
        enough = 1 - self._config.confidence + 1e-9
        while candidate := selector.choose(fragment, excluded, may_divide=not fragment.pinned_neighbor):
            if candidate.size < fragment.size:
                self.table.unrouted.appendleft(rest := fragment)
                fragment = self.table.cut(rest, candidate.size)
            if fragment.pinned_neighbor:
                self.table.enqueue(fragment, candidate)
                break
            blocked = selector.blocked_route(fragment, excluded, candidate)
            may_strand = selector.may_strand(fragment, candidate, blocked)
            excluded[candidate.neighbor] = COPY_ON_DETOUR if may_strand else UNCERTAIN_COPY
            is_enough = not may_strand and fragment.loss_probability * (1 - candidate.confidence) <= enough
            if is_enough and not (
                selector.is_absent(candidate) and selector.choose(fragment, excluded, True)
            ):
                self.table.enqueue(fragment, candidate)
                must_wait = candidate.earliest_transmission > self._timers.now
                if blocked and must_wait and (until := selector.review_time(fragment, excluded)):
                    self.table.detours.add(fragment, "a better route is excluded", until)
                break
            copy = fragment.copy_for(candidate.neighbor, keeps_original=may_strand)
            self.table.enqueue(self.table.register(copy), candidate)
        else:
            if fragment.pinned_neighbor:
                self._egress.drop_copy(fragment)
            else:
                fragment.state = State.LIMBO
                why, until, _ = selector.explain(fragment, excluded)
                self.table.limbo.add(fragment, why, until)
            return
        if fragment.needs_flooding:
            fragment.needs_flooding = False
            excluded |= dict.fromkeys(fragment.copies, Exclusion("has a copy"))
            while candidate := selector.choose(fragment, excluded, may_divide=False):
                excluded[candidate.neighbor] = Exclusion("has a copy")
                self.table.enqueue(self.table.register(fragment.copy_for(candidate.neighbor)), candidate)


def _other_paths(plan: ContactPlanState) -> tuple[object, ...]:
    """Return what can give a bundle a route, apart from the contacts in the route table."""
    return plan.aliases, plan.gateways, plan.closed_links


def _is_affected(change: Change, fragment: PendingFragment) -> bool:
    assert fragment.candidate
    return change.affects(fragment.candidate.hops, fragment.candidate.projected_arrival)
