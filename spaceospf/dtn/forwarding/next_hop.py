"""The choice of a neighbor for each parcel: CGR, with exclusions, copies and fragments (CGR tutorial, VI)."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from spaceospf.dtn.context import Context
from spaceospf.dtn.forwarding.contact_plan import ContactPlanManager
from spaceospf.dtn.forwarding.egress_queue import EgressQueue
from spaceospf.dtn.forwarding.fragment import PendingFragment
from spaceospf.dtn.forwarding.limbo import Refusals
from spaceospf.dtn.wire.eid import Eid
from spaceospf.routing.cgr.candidates import Candidate
from spaceospf.routing.cgr.route_table import RouteTable

_HOLD_DOWN_RETRIES = 5
_LOOK_AGAIN_S = 60.0


class Exclusion(NamedTuple):
    why: str
    until: float = math.inf


class NextHopSelector:
    def __init__(
        self, context: Context, plan: ContactPlanManager, outlets: Mapping[str, EgressQueue]
    ) -> None:
        self._context, self._plan, self._outlets = context, plan, outlets
        config = context.config
        self.table = RouteTable(context.node, config.method, config.max_routes, config.capacity_search)
        self.table.graph.meter = context.meter
        self.refusals = Refusals(context)

    def goal(self, destination: str) -> str | None:
        """The node to route to, if any is in reach."""
        goals = (goal for goal in self._plan.goals(destination) if goal != self._context.node)
        return next((goal for goal in goals if next(self.table.routes(goal, self._context.now), None)), None)

    def exclusions(self, parcel: PendingFragment) -> dict[str, Exclusion]:
        """The excluded nodes list.

        A bundle may go back to its sender once news of a failure has had time to get there. Until then the two
        could only pass it to and fro.
        """
        context, held = self._context, parcel.held
        found = {str(node): Exclusion("is excluded by the configuration") for node in context.config.exclude}
        if sender := self._outlets.get(held.sender):
            round_trip_s = 2 * sender.peer.sending.delay_at(context.now)
            until = held.received + _HOLD_DOWN_RETRIES * context.retry_s + round_trip_s
            if held.received <= context.now < until and held.sender != parcel.destination:
                found[held.sender] = Exclusion("has just sent it", until)
        for neighbor, until in self.refusals.excluded(parcel.destination).items():
            found[neighbor] = Exclusion("has refused a bundle, or not answered", until)
        for neighbor, until in parcel.shunned.items():
            if until > context.now:
                found[neighbor] = Exclusion("cannot take this bundle", until)
        for neighbor, outlet in self._outlets.items():
            if outlet.trouble:
                found[neighbor] = Exclusion(f"cannot be reached: {outlet.trouble}")
            elif parcel.only not in (None, neighbor) or (neighbor in parcel.copies and not held.is_critical):
                found[neighbor] = Exclusion("has a copy, on a route that is in doubt")
        return found

    def choose(
        self, parcel: PendingFragment, excluded: Mapping[str, Exclusion], may_divide: bool
    ) -> Candidate | None:
        goal = self.goal(parcel.destination)
        for cargo in parcel.cargoes(may_divide) if goal else ():
            if candidate := self.table.choose(str(goal), cargo, self._context.now, self._backlog, excluded):
                return candidate
        return None

    def explain(self, parcel: PendingFragment, excluded: Mapping[str, Exclusion]) -> Exclusion:
        """Why there is no candidate, and when there may be one though the plan stays as it is."""
        now, goal = self._context.now, self.goal(parcel.destination)
        if goal is None:
            return Exclusion(f"no route to {Eid.of_node(parcel.destination)} is known")
        best = next(self.table.routes(goal, now))
        neighbor = best.hops[0].destination
        again = min(
            [now + _LOOK_AGAIN_S * self._context.timers.stretch, *(e.until for e in excluded.values())]
        )
        if neighbor in excluded:
            return Exclusion(
                f"the best route is by {Eid.of_node(neighbor)}, which {excluded[neighbor].why}", again
            )
        if best.arrival > parcel.held.expires:
            return Exclusion("no route arrives within its lifetime", again)
        whole = "" if parcel.held.is_divisible else ", and it must not be fragmented"
        return Exclusion(f"no route has the volume for it in time{whole}", again)

    def _backlog(self, neighbor: str, priority: int) -> float:
        return self._outlets[neighbor].backlog(priority)
