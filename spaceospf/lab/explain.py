"""Traces a path hop by hop, and compares each kernel's route with the state of the physical links."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

from spaceospf.model.ids import dotted
from spaceospf.model.schedule import window_after
from spaceospf.model.time import format_duration
from spaceospf.scenario.channel_model import ChannelModel, History
from spaceospf.scenario.model import Fault, RouterSpec, Scenario

Show = Callable[[RouterSpec, str], list[dict[str, Any]] | None]
"""Returns the rows of a daemon's `show`, or None if it does not answer. For a stock router the list is empty."""

NextHop = Callable[[RouterSpec, str], str | None]
"""Returns the gateway of a kernel's route to an address."""

_LOOKAHEAD_S = 4 * 3600.0


def follow_routes(
    scenario: Scenario, source: RouterSpec, destination: RouterSpec, next_hop: NextHop
) -> list[RouterSpec]:
    """Return the routers up to the destination, a router without a route, or the first repeated router.

    All the kernels are read without a pause, because their routes keep changing.
    """
    by_address, path = {router.link_local: router for router in scenario.routers.values()}, [source]
    while path[-1] != destination and path[-1] not in path[:-1]:
        if (following := by_address.get(next_hop(path[-1], destination.address) or "")) is None:
            break
        path.append(following)
    return path


class Explainer:
    def __init__(
        self,
        scenario: Scenario,
        channel_model: ChannelModel,
        now: float,
        next_hop: NextHop,
        show: Show,
    ) -> None:
        self._scenario, self._channel_model, self._now = scenario, channel_model, now
        self._next_hop, self._show = next_hop, show

    def explain(self, source: RouterSpec, destination: RouterSpec) -> dict[str, Any]:
        """Return the `hops` that work, and the `problems`. There are no problems if the hops reach the
        destination.
        """
        path = follow_routes(self._scenario, source, destination, self._next_hop)
        hops: list[dict[str, Any]] = []
        for here, there in pairwise(path):
            direction = self._channel_model.link_directions[here.number].get(there.number)
            arrival = direction and direction.arrival(self._now)
            rows = self._show(here, "neighbors")
            seen = next((row for row in rows or () if row["name"] == there.name), {})
            if not direction or not arrival:
                problem = f"{here.name} forwards to {there.name}, but {self._why_down(here, there)}"
                why = [f"{here.name} has it in state {seen['state']}: {seen['reason']}"] if seen else []
                return {
                    "hops": hops,
                    "problems": [problem, *([self._why_no_answer(here)] if rows is None else why)],
                }
            window = direction.in_view(self._now, self._now + _LOOKAHEAD_S)
            sets_in = window[0][1] - self._now if window and window[0][1] < self._now + _LOOKAHEAD_S else None
            state = seen.get("state", "no daemon" if rows is None else None)
            hops.append(
                {
                    "from": here.name,
                    "to": there.name,
                    "delay": arrival - self._now,
                    "sets_in": sets_in,
                    "state": state,
                }
            )

        if path[-1] == destination:
            return {"hops": hops, "problems": []}
        if path[-1] in path[:-1]:
            return {"hops": hops, "problems": [f"the path loops back to {path[-1].name}"]}
        return {"hops": hops, "problems": self._why_no_route(path[-1], destination)}

    def _why_no_answer(self, router: RouterSpec) -> str:
        if fault := self._fault(router):
            if fault not in self._scenario.faults:
                return f"{router.name} was stopped by `spaceospf lab stop`"
            return f"{router.name} is dead, by a fault in the scenario"
        return f"the daemon of {router.name} does not answer; see `spaceospf lab logs {router.name}`"

    def _fault(self, *routers: RouterSpec) -> Fault | None:
        """Return a current fault of these routers or their link. One that a command made is not in `_scenario`."""
        numbers, faults = {router.number for router in routers}, self._channel_model.scenario.faults
        return next((f for f in faults if f.routers <= numbers and f.at <= self._now < f.until), None)

    def _why_down(self, a: RouterSpec, b: RouterSpec) -> str:
        if fault := self._fault(a, b):
            dead = [router.name for router in (a, b) if fault.routers == {router.number}]
            if fault in self._scenario.faults:
                return f"a fault in the scenario has {f'killed {dead[0]}' if dead else 'cut that link'}"
            return (
                self._why_no_answer(a if dead == [a.name] else b)
                if dead
                else "`spaceospf lab link` has cut that link"
            )
        for link in self._channel_model.links:
            if {link.a.number, link.b.number} == {a.number, b.number}:
                if link.planned:
                    return "the plan has no contact between them now"
                line, _, _ = next(link.sightlines(self._now, self._now + 1, link.a.number != a.number))
                if obstacle := line.obstacle(self._now):
                    return f"it is {obstacle}"
                satellite = link.b if link.station is link.a else link.a
                if link.station and not self._channel_model.is_pointed(
                    link.station.number, satellite.number, self._now
                ):
                    return f"no antenna of {link.station.name} points at {satellite.name}"
                return "it is being acquired" if link.acquisition_s else "it is just setting"
        return "the scenario has no link between them"

    def _why_no_route(self, here: RouterSpec, destination: RouterSpec) -> list[str]:
        problems = [f"{here.name} has no route to {destination.name} ({destination.address})"]
        problems += [
            self._why_no_answer(end) for end in (here, destination) if self._show(end, "areas") is None
        ]
        if destination.is_hidden_from(here):
            return [
                *problems,
                f"{destination.name} is not advertised outside its areas, and {here.name} is in none of them",
            ]
        history = self._channel_model.history(self._now, self._now + _LOOKAHEAD_S)
        path_at = history.next_path(here.number, destination.number, self._now)
        if path_at == self._now:
            is_flat = len({area for router in self._scenario.routers.values() for area in router.areas}) == 1
            partitioned = "" if is_flat else ", or an area on the path is partitioned"
            problems.append(f"a physical path exists, so routing has not converged on it{partitioned}")
        else:
            later = (
                f"the next is in {format_duration(path_at - self._now)}"
                if path_at
                else "there is none within 4 h"
            )
            problems.append(f"no physical path exists now; {later}")
            if History(history.up, []).has_path(here.number, destination.number, self._now, self._now):
                problems.append("every path that is up passes through a site with `transit = false`")

        for end in (here, destination):
            own = {pair: window_after(up, self._now) for pair, up in history.up.items() if end.number in pair}
            rises = [window[0] for window in own.values() if window]
            problems += [
                f"the link from {end.name} to {far.name} is in view, but {self._why_down(end, far)}"
                for far in self._scenario.routers.values()
                if (direction := self._channel_model.link_directions[end.number].get(far.number))
                and self._fault(end, far) not in (None, self._fault(end), *self._scenario.faults)
                and direction.in_view(self._now, self._now + 1)
            ]
            if not own:
                problems.append(f"the scenario gives {end.name} no links")
            elif not rises or min(rises) > self._now:
                first = (
                    f"the first rises in {format_duration(min(rises) - self._now)}"
                    if rises
                    else "none rises within 4 h"
                )
                problems.append(f"{end.name} has no link up; {first}")
            for row in self._show(end, "neighbors") or ():
                if row["sets_in"] and not row["rises_in"] and row["state"] != "Full":
                    why = f"{row['state']}: {row['reason']}"
                    problems.append(f"{end.name} expects {row['name']} in view, but has it in state {why}")

        for route in self._show(here, "paths") or ():
            if route["to"] in (destination.name, dotted(destination.number)):
                stops = " -> ".join(hop["to"] for hop in route["hops"])
                problems.append(
                    f"data that could wait would arrive in {format_duration(route['arrival'])}, by {stops}"
                )
        return problems
