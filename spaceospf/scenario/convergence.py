"""What stands between the routers and convergence."""

from collections.abc import Mapping
from typing import Any

from spaceospf.routing.components import components
from spaceospf.scenario.model import Scenario
from spaceospf.scenario.truth import History, Truth

_STEADY_S = 30.0
_SPAN_S = 600.0


class Convergence:
    """Routers that links have steadily joined must be Full, hold one database, and reach each other."""

    def __init__(self, scenario: Scenario, truth: Truth) -> None:
        self._scenario, self._truth = scenario, truth
        self._names = {member.number: name for name, member in scenario.members.items()}
        self._history, self._history_until = History({}, []), scenario.start

    def shortfalls(self, statuses: Mapping[int, Mapping[str, Any]], now: float) -> list[str]:
        """Nothing, once converged. `statuses` holds `views.status` of each router that answers."""
        names, since = self._names, max(self._scenario.start, now - _STEADY_S)
        if now >= self._history_until:
            self._history_until = now + _SPAN_S
            self._history = self._truth.history(since, self._history_until)

        living = (m for m in self._scenario.members.values() if self._scenario.is_alive(m, now))
        if silent := [f"{member.name} does not answer" for member in living if member.number not in statuses]:
            return silent
        steady = self._history.links_up(since, now)
        if stuck := [
            f"{names[a]} has {names[b]} in state {state}, not Full"
            for pair in steady
            for a, b in (pair, pair[::-1])
            if (state := statuses[a]["states"].get(b, "Down")) != "Full"
        ]:
            return stuck

        group = components(steady)
        if behind := [
            f"{names[router]} does not yet agree with {names[first]} on the database"
            for router, first in group.items()
            if statuses[router]["busy"] or statuses[router]["digest"] != statuses[first]["digest"]
        ]:
            return behind
        up = {way for pair in self._history.links_up(now, now) for way in (pair, pair[::-1])}
        return [
            f"{names[a]} has no working route to {names[b]}"
            for a in group
            for b in group
            if group[a] == group[b] and not _reaches(statuses, up, a, b)
        ]


def _reaches(
    statuses: Mapping[int, Mapping[str, Any]], up: set[tuple[int, int]], here: int, goal: int
) -> bool:
    for _ in statuses:
        if here == goal:
            return True
        following = statuses[here]["next_hops"].get(goal)
        if (here, following) not in up:
            return False
        here = following
    return False
