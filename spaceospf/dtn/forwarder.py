"""Moves each parcel from routing to a queue, onto a link, and away or back (RFC 9171 5.4)."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

from spaceospf.dtn.context import Context
from spaceospf.dtn.custody import Custody
from spaceospf.dtn.departures import Departures
from spaceospf.dtn.depot import Depot
from spaceospf.dtn.held import Held
from spaceospf.dtn.layers.duct import Duct, Link, Outcome, Transfer
from spaceospf.dtn.limbo import Limbo
from spaceospf.dtn.outlet import Outlet
from spaceospf.dtn.parcel import Parcel, State
from spaceospf.dtn.plan import Plan
from spaceospf.dtn.router import Exclusion, Router
from spaceospf.dtn.wire.admin import CustodySignal, Reason, Subject
from spaceospf.dtn.wire.blocks import Extensions
from spaceospf.model.extents import Extent, Extents
from spaceospf.model.timers import Timer
from spaceospf.routing.candidates import Candidate, volume_consumption

_SLICE = 64
_REFRESH_DELAY_S = 0.02


@dataclass(slots=True)
class _Job:
    """The parcels of one bundle, and the parts of its payload that have gone on."""

    forwarded: Extents
    parcels: dict[Parcel, None] = field(default_factory=dict)


class Forwarder:
    """`finished` is given each bundle that has left, or with False one that cannot be read.

    The plan is not worked out until it is first needed, so a router that sees no bundle pays nothing.
    """

    def __init__(
        self,
        context: Context,
        plan: Plan,
        depot: Depot,
        make_duct: Callable[[Link], Duct],
        finished: Callable[[Held, bool], None],
    ) -> None:
        self._context, self._plan, self._depot = context, plan, depot
        self._make_duct, self._finished = make_duct, finished
        self.outlets: dict[str, Outlet] = {}
        self.router = Router(context, plan, self.outlets)
        self.limbo = Limbo(context, self._retry)
        self.custody = Custody(context, partial(self._settle, outcome=Outcome.LOST))
        self._departures = Departures(context, self.outlets, self._to_routing)
        self.on_refresh: Callable[[], None] = lambda: None
        self.on_broken: Callable[[Held, str], None] = lambda *_: None
        self._jobs: dict[Held, _Job] = {}
        self._unrouted: deque[Parcel] = deque()
        self._is_active = False
        self._routing_timer = Timer(context.timers, self._route_some)
        self._refresh_timer = Timer(context.timers, self.refresh)
        self._stall_timer = Timer(context.timers, self._reconsider_all)

    def parcels(self) -> Iterator[Parcel]:
        return (parcel for job in self._jobs.values() for parcel in job.parcels)

    def activate(self) -> None:
        if not self._is_active:
            self.refresh()

    def plan_changed(self) -> None:
        if self._is_active:
            self._refresh_timer.start_by(self._context.now + _REFRESH_DELAY_S * self._context.timers.stretch)

    def add(self, held: Held, forwarded: list[Extent], floods: bool) -> None:
        self._jobs[held] = job = _Job(Extents(forwarded))
        for extent in job.forwarded.missing(0, held.length) or [(0, held.length)]:
            parcel = Parcel.of(held, *extent, self._context.node)
            parcel.floods, parcel.leg = floods, held.leg
            if held.leg:
                self.activate()
                self._departures.add(self._adopt(parcel))
            else:
                self._to_routing(self._adopt(parcel))

    def remove(self, held: Held) -> None:
        for parcel in list(self._jobs[held].parcels):
            self._drop(parcel)
        del self._jobs[held]

    def refresh(self) -> None:
        """Take up the plan as it now stands, and route anew only the parcels that it can affect."""
        self._is_active = True
        before, survey = self._plan.current, self._plan.refresh()
        change = self.router.table.update(survey.links, survey.passageways, self._context.now)
        self._refresh_timer.start(self._plan.predicted_until)
        for node, outlet in list(self.outlets.items()):
            peer = survey.peers.get(node)
            is_gone = peer is None or peer.protocol != outlet.peer.protocol
            for parcel in [*outlet.sending, *outlet.queued()]:
                if is_gone or (peer and peer.is_withdrawn):
                    self.reforward(parcel, "withdrawn")
                elif (
                    parcel.state is State.QUEUED
                    and parcel.candidate
                    and change.affects(parcel.candidate.hops, parcel.candidate.projected_arrival)
                ):
                    self.reforward(parcel, "replanned")
            if is_gone:
                self.outlets.pop(node).close()
        for node, peer in survey.peers.items():
            if node not in self.outlets:
                self.outlets[node] = Outlet(
                    self._context, peer, self.router.table.graph, self, self._make_duct
                )
            self.outlets[node].peer = peer
            self.outlets[node].wake()
        if change.soonest or (before.aliases, before.gateways) != (survey.aliases, survey.gateways):
            self._retry_all()
            self._reconsider_all()
        self.on_refresh()

    def start_over(self) -> None:
        """The clock has stepped back, so every time that was worked out is wrong."""
        self.router.refusals.clear()
        self.router.table.forget_routes()
        for outlet in self.outlets.values():
            outlet.forgive()
        for parcel in list(self.parcels()):
            parcel.shunned.clear()
            self.reforward(parcel, "replanned")

    def receive_signal(self, signal: CustodySignal) -> None:
        if found := self.custody.match(signal):
            parcel, neighbor = found
            if not signal.reason:
                self._succeed(parcel, neighbor, is_heard=True)
            elif parcel.state is State.CUSTODY:
                self._settle(
                    parcel, Outcome.FULL if signal.reason == Reason.DEPLETED_STORAGE else Outcome.REJECTED
                )

    def reforward(self, parcel: Parcel, cause: str) -> None:
        if parcel.state not in (State.ROUTING, State.DONE):
            self._context.count(f"bundles_reforwarded_{cause}")
            if cause == "overbooked":  # The sender's queues are as likely to be full, and we cannot see them.
                parcel.shunned[parcel.held.sender] = self._context.now + self._context.retry_s
            self._to_routing(parcel)

    def outlet_changed(self, outlet: Outlet) -> None:
        for parcel in list(outlet.queued()) if outlet.trouble else ():
            self.reforward(parcel, "unreachable")
        if not outlet.trouble:
            self._retry_all()

    def transmit(self, parcel: Parcel, outlet: Outlet, most: int) -> None:
        held, duct, context = parcel.held, outlet.duct, self._context
        if (contents := self._depot.read(held)) is None:
            self.remove(held)
            self._finished(held, False)
            return
        if parcel.size > (most := min(most, duct.largest)) > parcel.overhead and held.is_divisible:
            rest, parcel = parcel, self._cut(parcel, most)
            parcel.volume = min(rest.volume, parcel.end - parcel.start)
            rest.volume -= parcel.volume
            outlet.lighten(held.priority, parcel.volume)
        elif parcel.leg:
            self._departures.remove(parcel)
        else:
            outlet.remove(parcel)
        asks_signal = (
            held.wants_custody and not (parcel.only and held.is_critical) and not duct.is_acknowledged
        )
        lands = context.now + outlet.peer.sending.delay_at(context.now)
        bundle = parcel.for_sending(*contents, context.node, lands, asks_signal)
        if asks_signal:
            self.custody.expect(parcel, Subject.of(bundle), Extensions.of(bundle).hop_count)
        done = partial(self._transferred, parcel, asks_signal)
        parcel.transfer = Transfer(bundle.encode(), done, partial(self._reconsider, parcel))
        parcel.state, outlet.sending[parcel] = State.SENDING, None
        if len(parcel.transfer.data) > duct.largest:
            parcel.transfer.finish(Outcome.REJECTED)
        else:
            duct.start(parcel.transfer)

    def _route_some(self) -> None:
        """A slice at a time, so that a long queue cannot hold up a Hello."""
        self.activate()
        for _ in range(_SLICE):
            if self._unrouted and (parcel := self._unrouted.popleft()).state is State.ROUTING:
                self._route(parcel)
        if self._unrouted:
            self._routing_timer.start(self._context.now + 1e-6)

    def _route(self, parcel: Parcel) -> None:
        router, excluded = self.router, self.router.exclusions(parcel)
        enough = 1 - self._context.config.confidence + 1e-9
        while candidate := router.choose(parcel, excluded, may_divide=not parcel.only):
            if candidate.size < parcel.size:
                self._unrouted.appendleft(rest := parcel)
                parcel = self._cut(rest, candidate.size)
            excluded[candidate.neighbor] = Exclusion("has a copy, on a route that is in doubt")
            if parcel.only or parcel.doubt * (1 - candidate.confidence) <= enough:
                self._enqueue(parcel, candidate)
                break
            self._enqueue(self._adopt(parcel.spare(candidate.neighbor)), candidate)
        else:
            if parcel.only:
                self._give_up(parcel)
            else:
                parcel.state = State.LIMBO
                self.limbo.add(parcel, *router.explain(parcel, excluded))
            return
        if parcel.floods:
            parcel.floods = False
            excluded |= dict.fromkeys(parcel.copies, Exclusion("has a copy"))
            while candidate := router.choose(parcel, excluded, may_divide=False):
                excluded[candidate.neighbor] = Exclusion("has a copy")
                self._enqueue(self._adopt(parcel.spare(candidate.neighbor)), candidate)

    def _enqueue(self, parcel: Parcel, candidate: Candidate) -> None:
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

    def _reconsider(self, parcel: Parcel) -> None:
        """A transfer waits for the next contact. What has been sent of it is given up only for another neighbour."""
        excluded = self.router.exclusions(parcel)
        candidate = self.router.choose(parcel, excluded, may_divide=True)
        if candidate is None:
            self._stall_timer.start_by(self.router.explain(parcel, excluded).until)
        elif candidate.neighbor != parcel.neighbor:
            self.reforward(parcel, "missed")

    def _reconsider_all(self) -> None:
        for outlet in self.outlets.values():
            for parcel in [p for p in outlet.sending if p.transfer and p.transfer.is_stalled]:
                self._reconsider(parcel)

    def _transferred(self, parcel: Parcel, asks_signal: bool, outcome: Outcome) -> None:
        if outcome is Outcome.SENT and asks_signal:
            self._detach(parcel, keeps_booking=True)
            parcel.state = State.CUSTODY
            self.custody.start_timer(parcel, self.outlets[parcel.neighbor].peer)
        else:
            self._settle(parcel, outcome)

    def _settle(self, parcel: Parcel, outcome: Outcome) -> None:
        neighbor, context = parcel.neighbor, self._context
        if outcome in (Outcome.ACKNOWLEDGED, Outcome.SENT):
            self._succeed(parcel, neighbor, is_heard=outcome is Outcome.ACKNOWLEDGED)
            return
        if outcome is Outcome.REJECTED:
            parcel.shunned[neighbor] = context.now + 10 * context.backoff_s(parcel.failures)
        elif outcome is not Outcome.LOST and self.router.refusals.refused(parcel.destination, neighbor):
            for other in list(self.outlets[neighbor].queued()) if neighbor in self.outlets else ():
                if other.destination == parcel.destination:
                    self.reforward(other, outcome)
        parcel.failures += 1
        if parcel.only:
            self._give_up(parcel)
        else:
            self.reforward(parcel, outcome)

    def _succeed(self, parcel: Parcel, neighbor: str, is_heard: bool) -> None:
        held, original = parcel.held, parcel.original
        job = self._jobs[held]
        self._drop(parcel, keeps_booking=True)
        if is_heard and original and parcel.candidate and not held.is_critical:
            # The first hop is in doubt no longer.
            original.copies[neighbor] = parcel.candidate.confidence / parcel.candidate.hops[0].confidence
            is_same = original.state is not State.DONE and (original.start, original.end) == (
                parcel.start,
                parcel.end,
            )
            if is_same and 1 - original.doubt >= self._context.config.confidence:
                self._drop(parcel := original)
        if not parcel.only:
            job.forwarded.add(parcel.start, parcel.end)
        if not job.parcels or (job.forwarded.size == held.length > 0 and not held.is_critical):
            self.remove(held)
            self._finished(held, True)
        elif not parcel.only:
            self._depot.note_forwarded(held, list(job.forwarded))
        if self.router.refusals.accepted(parcel.destination, neighbor):
            self._retry(parcel.destination)

    def _give_up(self, spare: Parcel) -> None:
        self._drop(spare)
        # Either may have been cut since, so every parcel that has some of its bytes may be counting on it.
        for other in () if spare.held.is_critical else self._jobs[spare.held].parcels:
            if spare.only in other.copies and (
                other is spare.original or (other.start < spare.end and spare.start < other.end)
            ):
                del other.copies[spare.only]
                other.shunned |= spare.shunned
                other.failures = max(other.failures, spare.failures)
                if other.state is State.LIMBO:
                    self._to_routing(other)
        if not self._jobs[spare.held].parcels:
            self.remove(spare.held)
            self._finished(spare.held, True)

    def _retry_all(self) -> None:
        for destination in list(self.limbo.destinations):
            self._retry(destination)

    def _retry(self, destination: str) -> None:
        if destination in self.limbo.destinations and self.router.goal(destination):
            for parcel in list(self.limbo.destinations[destination].parcels):
                self.reforward(parcel, "limbo")

    def _adopt(self, parcel: Parcel) -> Parcel:
        self._jobs[parcel.held].parcels[parcel] = None
        return parcel

    def _cut(self, parcel: Parcel, size: int) -> Parcel:
        self._context.count("bundle_fragments_cut")
        return self._adopt(parcel.cut(size))

    def _to_routing(self, parcel: Parcel, why: str = "a fragment was not taken by the next node") -> None:
        """`why` is for the source of one that had an itinerary, and now gives it up."""
        self._detach(parcel)
        if parcel.leg:
            parcel.leg = None
            self.on_broken(parcel.held, why)
        parcel.state = State.ROUTING
        self._unrouted.append(parcel)
        self._routing_timer.start_by(self._context.now)

    def _drop(self, parcel: Parcel, keeps_booking: bool = False) -> None:
        self._detach(parcel, keeps_booking)
        self.custody.forget(parcel)
        parcel.state = State.DONE
        del self._jobs[parcel.held].parcels[parcel]

    def _detach(self, parcel: Parcel, keeps_booking: bool = False) -> None:
        """Take it from wherever its state has it."""
        if parcel.state is State.QUEUED:
            self.outlets[parcel.neighbor].remove(parcel)
        elif parcel.state is State.SENDING and parcel.transfer:
            del self.outlets[parcel.neighbor].sending[parcel]
            parcel.transfer.abandon()
        elif parcel.state is State.SCHEDULED:
            self._departures.remove(parcel)
        elif parcel.state is State.CUSTODY:
            self.custody.stop_timer(parcel)
        elif parcel.state is State.LIMBO:
            self.limbo.remove(parcel)
        if parcel.candidate and parcel.volume and not keeps_booking:
            self.router.table.volumes.release(parcel.candidate.hops, parcel.held.priority, parcel.volume)
        parcel.transfer, parcel.volume = None, 0.0
