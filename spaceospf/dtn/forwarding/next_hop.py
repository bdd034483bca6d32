"""Next-hop selection by contact graph routing (CGR), with its excluded nodes list (CGR tutorial, VI)."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from spaceospf.dtn.config import DtnConfig
from spaceospf.dtn.contact_plan import ContactPlanManager
from spaceospf.dtn.forwarding.egress_queue import EgressQueue
from spaceospf.dtn.forwarding.fragment import PendingFragment
from spaceospf.dtn.forwarding.limbo import Refusals
from spaceospf.dtn.retry import RetryPolicy
from spaceospf.dtn.wire.eid import Eid
from spaceospf.model.events import EventLog
from spaceospf.model.timers import Timers
from spaceospf.routing.cgr.candidates import Candidate
from spaceospf.routing.cgr.route_table import RouteTable
from spaceospf.routing.cgr.search import WorkCounter

_HOLD_DOWN_RETRIES = 5


class Exclusion(NamedTuple):
    """Why a neighbor must not be used, and until when."""

    why: str
    until: float = math.inf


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

    def goal(self, destination: str) -> str | None:
        """Return the node to route to for a destination, or None if none is reachable."""
        goals = (goal for goal in self._plan.goals(destination) if goal != self._config.node)
        return next(
            (goal for goal in goals if next(self.route_table.routes(goal, self._timers.now), None)), None
        )

    def exclusions(self, fragment: PendingFragment) -> dict[str, Exclusion]:
        """Return the excluded nodes list for a fragment.

        A bundle may go back to its previous hop only once an LSA update about a failure has had time to get there.
        Until then, the two nodes would pass it back and forth.
        """
        metadata = fragment.metadata
        found = {str(node): Exclusion("is excluded by the configuration") for node in self._config.exclude}
        if sender := self._queues.get(metadata.sender):
            round_trip_s = 2 * sender.peer.tx_schedule.delay_at(self._timers.now)
            until = metadata.received + _HOLD_DOWN_RETRIES * self._retry.interval_s + round_trip_s
            if metadata.received <= self._timers.now < until and metadata.sender != fragment.destination:
                found[metadata.sender] = Exclusion("has just sent it", until)
        for neighbor, until in self.refusals.excluded(fragment.destination).items():
            found[neighbor] = Exclusion("has refused a bundle, or not answered", until)
        for neighbor, until in fragment.excluded_until.items():
            if until > self._timers.now:
                found[neighbor] = Exclusion("cannot take this bundle", until)
        for neighbor, queue in self._queues.items():
            if queue.unreachable_reason:
                found[neighbor] = Exclusion(f"cannot be reached: {queue.unreachable_reason}")
            elif fragment.pinned_neighbor not in (None, neighbor) or (
                neighbor in fragment.copies and not metadata.is_critical
            ):
                found[neighbor] = Exclusion("has a copy, on a route of low confidence")
        return found

    def choose(
        self, fragment: PendingFragment, excluded: Mapping[str, Exclusion], may_divide: bool
    ) -> Candidate | None:
        """Return the best candidate route. With `may_divide`, it may carry only a part of the fragment."""
        goal = self.goal(fragment.destination)
        for requirements in fragment.requirements(may_divide) if goal else ():
            if candidate := self.route_table.choose(
                str(goal), requirements, self._timers.now, self._backlog, excluded
            ):
                return candidate
        return None

    def explain(self, fragment: PendingFragment, excluded: Mapping[str, Exclusion]) -> Exclusion:
        """Return why there is no candidate route, and when there may be one even if the plan does not change."""
        now, goal = self._timers.now, self.goal(fragment.destination)
        if goal is None:
            return Exclusion(f"no route to {Eid.of_node(fragment.destination)} is known")
        best = next(self.route_table.routes(goal, now))
        neighbor = best.hops[0].destination
        again = min([now + self._timers.values.route_retry_s, *(e.until for e in excluded.values())])
        if neighbor in excluded:
            return Exclusion(
                f"the best route is by {Eid.of_node(neighbor)}, which {excluded[neighbor].why}", again
            )
        if best.arrival > fragment.metadata.expires:
            return Exclusion("no route arrives within its lifetime", again)
        whole = "" if fragment.metadata.is_divisible else ", and it must not be fragmented"
        return Exclusion(f"no route has the volume for it in time{whole}", again)

    def _backlog(self, neighbor: str, priority: int) -> float:
        return self._queues[neighbor].backlog(priority)
