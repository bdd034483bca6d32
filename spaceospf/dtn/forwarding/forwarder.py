"""Routes each parcel, and routes it anew when the plan changes (RFC 9171 5.4)."""

from collections.abc import Callable, Iterator
from functools import partial

from spaceospf.dtn.cla.base import ClaPeer, Outcome, Outduct
from spaceospf.dtn.context import Context
from spaceospf.dtn.forwarding.contact_plan import ContactPlanManager
from spaceospf.dtn.forwarding.egress import Transmission
from spaceospf.dtn.forwarding.egress_queue import EgressQueue
from spaceospf.dtn.forwarding.fragment import PendingFragment, State
from spaceospf.dtn.forwarding.next_hop import Exclusion
from spaceospf.dtn.forwarding.state import BundleForwardingState, Yard
from spaceospf.dtn.storage.manager import StorageManager
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.sweeps import NEXT_TURN_S, SLICE_LINKS
from spaceospf.model.extents import Extent, Extents
from spaceospf.model.timers import Timer
from spaceospf.routing.cgr.route_table import Change

_SLICE = 64
_REFRESH_DELAY_S = 0.02


class Forwarder:
    """`finished` is given each bundle that has left, or with False one that cannot be read.

    The plan is not worked out until it is first needed, so a router that sees no bundle pays nothing.
    """

    def __init__(
        self,
        context: Context,
        plan: ContactPlanManager,
        storage: StorageManager,
        make_duct: Callable[[ClaPeer], Outduct],
        finished: Callable[[BundleMetadata, bool], None],
    ) -> None:
        self._context, self._plan, self._make_duct = context, plan, make_duct
        self.yard = Yard(context, plan, self._route_some, self._overdue)
        self.outlets, self.router = self.yard.outlets, self.yard.router
        self.transmission = Transmission(context, storage, self.yard, finished)
        self.on_refresh: Callable[[], None] = lambda: None
        self._is_active = False
        self._refresh_timer = Timer(context.timers, self.refresh)

    def parcels(self) -> Iterator[PendingFragment]:
        return (parcel for job in self.yard.jobs.values() for parcel in job.parcels)

    def activate(self) -> None:
        if not self._is_active:
            self.refresh()

    def plan_changed(self) -> None:
        if self._is_active:
            self._refresh_timer.start_by(self._context.now + _REFRESH_DELAY_S * self._context.timers.stretch)

    def add(self, held: BundleMetadata, forwarded: list[Extent], floods: bool) -> None:
        self.yard.jobs[held] = job = BundleForwardingState(Extents(forwarded))
        for extent in (forwarded and job.forwarded.missing(0, held.length)) or [(0, held.length)]:
            parcel = PendingFragment.of(held, *extent, self._context.node)
            parcel.floods, parcel.leg = floods, held.leg
            if held.leg:
                self.activate()
                self.yard.departures.add(self.yard.adopt(parcel))
            else:
                self.yard.to_routing(self.yard.adopt(parcel))

    def refresh(self) -> None:
        """Take up the plan as it now stands, and route anew only the parcels that it can affect."""
        self._is_active = True
        before, survey = self._plan.current, self._plan.refresh()
        change = self.router.table.update(survey.links, survey.passageways, self._context.now)
        self._refresh_timer.start(self._plan.predicted_until)
        for node, outlet in list(self.outlets.items()):
            peer = survey.peers.get(node)
            is_gone = peer is None or peer.protocol != outlet.peer.protocol
            if is_gone or (peer and peer.is_withdrawn):
                for parcel in list(outlet.sending):
                    self.yard.reforward(parcel, "withdrawn")
                self.yard.reforward_queued(outlet, "withdrawn")
            elif change.removed or change.soonest:
                self.yard.reforward_queued(outlet, "replanned", partial(_is_affected, change))
            if is_gone:
                self.outlets.pop(node).close()
        for node, peer in survey.peers.items():
            if node not in self.outlets:
                self.outlets[node] = EgressQueue(
                    self._context, peer, self.router.table.graph, self.transmission, self._make_duct
                )
            self.outlets[node].peer = peer
            self.outlets[node].wake()
        if change.soonest or (before.aliases, before.gateways) != (survey.aliases, survey.gateways):
            self.yard.retry()
            self.transmission.reconsider_all()
        self.on_refresh()

    def start_over(self) -> None:
        """The clock has stepped back, so every time that was worked out is wrong."""
        self.router.refusals.clear()
        self.router.table.forget_routes()
        for outlet in self.outlets.values():
            outlet.forgive()
        for parcel in list(self.parcels()):
            parcel.shunned.clear()
            self.yard.reforward(parcel, "replanned")

    def _overdue(self, parcel: PendingFragment) -> None:
        self.transmission.settle(parcel, Outcome.LOST)

    def _route_some(self) -> None:
        """A slice at a time, so that a long queue cannot hold up a Hello."""
        self.activate()
        unrouted, meter = self.yard.unrouted, self._context.meter
        enough = meter.links + SLICE_LINKS
        for _ in range(_SLICE):
            if not unrouted or meter.links >= enough:
                break
            if (parcel := unrouted.popleft()).state is State.ROUTING:
                self._route(parcel)
        if unrouted:
            self.yard.routing_timer.start(self._context.now + NEXT_TURN_S)

    def _route(self, parcel: PendingFragment) -> None:
        router, excluded = self.router, self.router.exclusions(parcel)
        enough = 1 - self._context.config.confidence + 1e-9
        while candidate := router.choose(parcel, excluded, may_divide=not parcel.only):
            if candidate.size < parcel.size:
                self.yard.unrouted.appendleft(rest := parcel)
                parcel = self.yard.cut(rest, candidate.size)
            excluded[candidate.neighbor] = Exclusion("has a copy, on a route that is in doubt")
            if parcel.only or parcel.doubt * (1 - candidate.confidence) <= enough:
                self.yard.enqueue(parcel, candidate)
                break
            self.yard.enqueue(self.yard.adopt(parcel.spare(candidate.neighbor)), candidate)
        else:
            if parcel.only:
                self.transmission.give_up(parcel)
            else:
                parcel.state = State.LIMBO
                self.yard.limbo.add(parcel, *router.explain(parcel, excluded))
            return
        if parcel.floods:
            parcel.floods = False
            excluded |= dict.fromkeys(parcel.copies, Exclusion("has a copy"))
            while candidate := router.choose(parcel, excluded, may_divide=False):
                excluded[candidate.neighbor] = Exclusion("has a copy")
                self.yard.enqueue(self.yard.adopt(parcel.spare(candidate.neighbor)), candidate)


def _is_affected(change: Change, parcel: PendingFragment) -> bool:
    assert parcel.candidate
    return change.affects(parcel.candidate.hops, parcel.candidate.projected_arrival)
