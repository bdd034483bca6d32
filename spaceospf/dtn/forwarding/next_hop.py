"""Next-hop selection by contact graph routing (CGR), with its excluded nodes list (CGR tutorial, VI)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from spaceospf.dtn.config import DtnConfig
from spaceospf.dtn.contact_plan import ContactPlanManager
from spaceospf.dtn.forwarding.egress_queue import EgressQueue
from spaceospf.dtn.forwarding.fragment import PendingFragment
from spaceospf.dtn.forwarding.history import ForwardingHistory, next_attempt
from spaceospf.dtn.forwarding.limbo import Refusals
from spaceospf.dtn.retry import RetryPolicy
from spaceospf.dtn.wire.eid import Eid
from spaceospf.model.contact import Contact, Route
from spaceospf.model.events import EventLog
from spaceospf.model.schedule import window_after
from spaceospf.model.timers import Timers
from spaceospf.routing.cgr.candidates import BundleRequirements, Candidate, Conditions
from spaceospf.routing.cgr.route_table import Change, RouteTable
from spaceospf.routing.cgr.search import ContactGraph, WorkCounter

_HOLD_DOWN_RETRIES = 5
_SHARE_OF_HOPS_FOR_RETURNS = 1 / 2
"""The share of its hop limit after which only a copy of a bundle takes a detour, or a route that has failed it."""


class Exclusion(NamedTuple):
    """Why a neighbor must not be used, and until when. One that `is_temporary` may end at any time."""

    why: str
    until: float = math.inf
    is_temporary: bool = True


_JUST_SENT = "has just sent it"
UNCERTAIN_COPY = Exclusion("has a copy, on a route of low confidence", is_temporary=False)
COPY_ON_DETOUR = Exclusion("has a copy, on a detour", is_temporary=False)
_CONFIGURED = Exclusion("is excluded by the configuration", is_temporary=False)
_NO_TRANSIT = Exclusion("may not have it, because this node has `transit = false`", is_temporary=False)


def _has_failure(excluded: Mapping[str, Exclusion]) -> bool:
    return any(each.is_temporary and each.why != _JUST_SENT for each in excluded.values())


@dataclass(frozen=True, slots=True)
class _LaterContacts:
    """Admits a contact with a full node only if it starts after that node's exclusion ends."""

    full_until: tuple[tuple[str, float], ...]

    def __call__(self, contact: Contact) -> bool:
        return all(node != contact.destination or contact.start > until for node, until in self.full_until)


class NextHopSelector:
    def __init__(
        self,
        config: DtnConfig,
        timers: Timers,
        log: EventLog,
        retry: RetryPolicy,
        plan: ContactPlanManager,
        queues: Mapping[str, EgressQueue],
        work: WorkCounter,
    ) -> None:
        self._config, self._timers, self._retry = config, timers, retry
        self._plan, self._queues = plan, queues
        self.route_table = RouteTable(config.node, config.method, config.max_routes, config.capacity_search)
        self.route_table.graph.work_counter = work
        self.refusals = Refusals(timers, log, retry)
        self.history = ForwardingHistory(timers, self.route_table.volumes)
        self.plan_changed_at = -math.inf
        self._graphs_by_source: dict[str, ContactGraph] = {}

    def update_routes(self, has_bundles: bool) -> Change:
        """Apply the current plan to the route table."""
        self._graphs_by_source.clear()
        plan = self._plan.current
        return self.route_table.update(plan.links, plan.passageways, self._timers.now, has_bundles)

    def graph_for(self, source: str) -> ContactGraph | None:
        """Return the contacts that bundles from `source` may use, if a non-transit router adds to the usual ones."""
        if source not in self._graphs_by_source and (contacts := self._plan.current.links_only_for(source)):
            self._graphs_by_source[source] = self.route_table.graph.extended(contacts)
        return self._graphs_by_source.get(source)

    def goal(self, destination: str) -> str | None:
        """Return the node to route to for a destination, or None if none is reachable."""
        goals = self._goals(destination)
        return next(
            (goal for goal in goals if next(self.route_table.routes(goal, self._timers.now), None)), None
        )

    def exclusions(self, fragment: PendingFragment) -> dict[str, Exclusion]:
        """Return the excluded nodes list for a fragment.

        A bundle may go back to its previous hop only once an LSA update about a failure has had time to get there.
        Until then, the two nodes would pass it back and forth.
        """
        metadata, found = fragment.metadata, dict[str, Exclusion]()
        if metadata.sender in self._queues:
            until = metadata.received + self._hold_down_s(metadata.sender)
            if metadata.received <= self._timers.now < until and metadata.sender != fragment.destination:
                found[metadata.sender] = Exclusion(_JUST_SENT, until)
        for neighbor, attempt in self.history.failed_attempts(fragment).items():
            if (until := next_attempt(fragment, attempt, 2 * self._hold_down_s(neighbor))) > self._timers.now:
                found[neighbor] = Exclusion("has had it, and it came back", until)
        for neighbor, until in self.refusals.excluded(fragment.destination).items():
            found[neighbor] = Exclusion("has refused a bundle, or not answered", until)
        for neighbor, until in fragment.excluded_until.items():
            if until > self._timers.now:
                found[neighbor] = Exclusion("cannot take this bundle", until)
        for neighbor, queue in self._queues.items():
            if queue.unreachable_reason:
                found[neighbor] = Exclusion(f"cannot be reached: {queue.unreachable_reason}")
            elif fragment.copies.get(neighbor) == 0 and not fragment.pinned_neighbor:
                found[neighbor] = COPY_ON_DETOUR
            elif fragment.pinned_neighbor not in (None, neighbor) or (
                neighbor in fragment.copies and not metadata.is_critical
            ):
                found[neighbor] = UNCERTAIN_COPY
        plan = self._plan
        if plan.refuses_transit(
            metadata.primary.source.node, fragment.destination
        ) and plan.is_space_neighbor(metadata.sender):
            # It may still go back to its previous hop, which can find another route.
            others = filter(plan.is_space_neighbor, self._queues.keys() - {metadata.sender})
            found |= dict.fromkeys(sorted(others), _NO_TRANSIT)
        return found | dict.fromkeys(self._config.exclude, _CONFIGURED)

    def choose(
        self, fragment: PendingFragment, excluded: Mapping[str, Exclusion], may_divide: bool
    ) -> Candidate | None:
        """Return the best candidate route. With `may_divide`, it may carry only a part of the fragment.

        A gateway is used if neither the destination nor a preferred gateway has a candidate.
        """
        # A full node is full for all its neighbors, so only a later contact with it is worth a detour.
        full = self.refusals.full(fragment.destination)
        admits = _LaterContacts(tuple(full.items())) if full else None
        for goal in self._goals(fragment.destination):
            for requirements in fragment.requirements(may_divide):
                limited = requirements._replace(max_hops=self._max_hops(fragment, goal), admits=admits)
                if candidate := self._best(fragment, goal, limited, excluded):
                    is_full = goal in full and self._is_destination(fragment, goal)
                    return None if is_full and self._outlasts_own_contact(candidate, goal) else candidate
            if goal in full and self._is_destination(fragment, goal):
                break
        return None

    def _best(
        self,
        fragment: PendingFragment,
        goal: str,
        bundle: BundleRequirements,
        excluded: Mapping[str, Exclusion],
    ) -> Candidate | None:
        """After a failure, the best route may lead back through the non-transit router that the bundle came from."""
        table, now = self.route_table, self._timers.now
        best = table.choose(goal, bundle, now, self._backlog, excluded)
        if (best is None or _has_failure(excluded)) and (
            graph := self.graph_for(fragment.metadata.primary.source.node)
        ):
            conditions = Conditions(graph, table.volumes, self._backlog, now)
            best = table.improve(graph, goal, bundle, conditions, excluded, best)
        return best

    def _outlasts_own_contact(self, candidate: Candidate, neighbor: str) -> bool:
        """Whether a route can still be taken after our present contact with a neighbor has ended.

        While that neighbor is the destination and is full, the bundle then loses nothing by waiting for it here.
        """
        now, queue = self._timers.now, self._queues.get(neighbor)
        window = window_after(queue.peer.tx_schedule.windows, now) if queue else None
        if window is None or window[0] > now:
            return False
        needed_until = (
            window[1] + 2 * self._timers.values.route_retry_s + sum(hop.delay for hop in candidate.hops)
        )
        return all(hop.end > needed_until for hop in candidate.hops)

    def is_absent(self, candidate: Candidate) -> bool:
        """Whether the first hop counts on a neighbor that must have a session with us by now, and has none."""
        is_due = candidate.hops[0].start <= self._timers.now
        return is_due and self._plan.is_absent(candidate.neighbor)

    def may_reach(self, fragment: PendingFragment, neighbor: str) -> bool:
        """Whether the hop limit lets a neighbor accept the fragment."""
        return self._max_hops(fragment, neighbor) > 0

    def blocked_route(
        self, fragment: PendingFragment, excluded: Mapping[str, Exclusion], candidate: Candidate
    ) -> Route | None:
        """Return a better route that only a temporary exclusion rules out. If there is one, `candidate` is a detour."""
        if not any(exclusion.is_temporary for exclusion in excluded.values()):
            return None
        for goal in self._goals(fragment.destination):
            for route in self.route_table.routes(goal, self._timers.now):
                if (neighbor := route.hops[0].destination) == candidate.neighbor:
                    if goal == candidate.hops[-1].destination:
                        return None
                elif (
                    neighbor in excluded
                    and excluded[neighbor].is_temporary
                    and route.arrival <= fragment.metadata.expires
                    and len(route.hops) <= self._max_hops(fragment, goal)
                ):
                    return route
            if goal == candidate.hops[-1].destination:
                break
        return None

    def may_strand(self, fragment: PendingFragment, candidate: Candidate, blocked: Route | None) -> bool:
        """Whether a route could leave the fragment on a node from which it cannot get to its destination."""
        metadata, goal = fragment.metadata, candidate.hops[-1].destination
        relays = len(candidate.hops) - self._is_destination(fragment, goal)
        if not relays or metadata.is_extra_copy:
            return False
        # A default gateway may have no route, and then it never sends the fragment back.
        if blocked and blocked.destination != goal and self._plan.is_only_default(goal, fragment.destination):
            return True
        # After a return from the last relay, there must be hops left for the blocked route or another such detour.
        if blocked and 2 * relays + max(len(blocked.hops), relays + 1) > self._max_hops(
            fragment, blocked.destination
        ):
            return True
        if metadata.share_of_hops_used < _SHARE_OF_HOPS_FOR_RETURNS:
            return False
        return bool(blocked) or candidate.neighbor in self.history.failed_attempts(fragment)

    def explain(self, fragment: PendingFragment, excluded: Mapping[str, Exclusion]) -> Exclusion:
        """Return why there is no candidate route, and when there may be one even if the plan does not change."""
        now, goal = self._timers.now, self.goal(fragment.destination)
        if goal is None:
            may_return = self.graph_for(fragment.metadata.primary.source.node)
            again = min((e.until for e in excluded.values() if may_return), default=math.inf)
            return Exclusion(f"no route to {Eid.of_node(fragment.destination)} is known", again)
        best = next(self.route_table.routes(goal, now))
        neighbor = best.hops[0].destination
        again = min([now + self._timers.values.route_retry_s, *(e.until for e in excluded.values())])
        if neighbor in excluded:
            return Exclusion(
                f"the best route is by {Eid.of_node(neighbor)}, which {excluded[neighbor].why}", again
            )
        if best.arrival > fragment.metadata.expires:
            return Exclusion("no route arrives within its lifetime", again)
        if len(best.hops) > self._max_hops(fragment, goal):
            return Exclusion("the best route has more hops than its hop limit allows", again)
        whole = "" if fragment.metadata.is_divisible else ", and it must not be fragmented"
        return Exclusion(f"no route has the volume for it in time{whole}", again)

    def review_time(self, fragment: PendingFragment, excluded: Mapping[str, Exclusion]) -> float | None:
        """Return when to route a fragment on a detour again, or None if the detour is final.

        A neighbor that passed the fragment to us knows its own routes better than we do. The fragment therefore gives
        up a route to go back only after a failure, or a change of the plan that the neighbor may not have seen.
        """
        metadata, temporary = fragment.metadata, {n: e for n, e in excluded.items() if e.is_temporary}
        if _has_failure(excluded) or self.plan_changed_at > metadata.received - self._hold_down_s(
            metadata.sender
        ):
            return min(exclusion.until for exclusion in temporary.values())
        return None

    def _hold_down_s(self, neighbor: str) -> float:
        queue = self._queues.get(neighbor)
        round_trip_s = 2 * queue.peer.tx_schedule.delay_at(self._timers.now) if queue else 0.0
        return _HOLD_DOWN_RETRIES * self._retry.interval_s + round_trip_s

    def _goals(self, destination: str) -> list[str]:
        return [goal for goal in dict.fromkeys(self._plan.goals(destination)) if goal != self._config.node]

    def _is_destination(self, fragment: PendingFragment, node: str) -> bool:
        return node == self._plan.current.aliases.get(fragment.destination, fragment.destination)

    def _max_hops(self, fragment: PendingFragment, goal: str) -> int:
        """Return the most hops that a route to `goal` may have. A gateway needs at least one more."""
        return fragment.metadata.hops_left - (not self._is_destination(fragment, goal))

    def _backlog(self, neighbor: str, priority: int) -> float:
        return self._queues[neighbor].backlog(priority)
