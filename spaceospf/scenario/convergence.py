"""What stands between the routers and convergence."""

from collections.abc import Container, Mapping
from typing import Any

from spaceospf.routing.snapshot.components import components
from spaceospf.scenario.channel_model import ChannelModel, History
from spaceospf.scenario.model import Scenario

NextHops = Mapping[int, Mapping[int, int]]
"""By router and then by destination, all as numbers."""

_STEADY_S = 30.0
_SPAN_S = 600.0
_MAX_LISTED = 5000


class Convergence:
    """Routers that links have steadily joined must be Full, hold one database, and reach each other."""

    def __init__(self, scenario: Scenario, channel_model: ChannelModel) -> None:
        self._scenario, self._channel_model = scenario, channel_model
        self._names = {member.number: name for name, member in scenario.members.items()}
        self._members = {member.number: member for member in scenario.members.values()}
        self._links = {(link.a.number, link.b.number): link for link in scenario.links}
        self._history, self._history_until = History({}, []), scenario.start

    def shortfalls(
        self, statuses: Mapping[int, Mapping[str, Any]], now: float, may_split: bool = False
    ) -> list[str]:
        """Nothing, once converged. `statuses` holds `views.status` of each router that answers.

        If an area `may_split` and has, routers need only reach those that their own areas join them to.
        """
        names, since, steady = self._names, self._since(now), self._steady(now)
        if silent := self._silent(statuses, now):
            return silent
        by_area: dict[int, list[tuple[int, int]]] = {}
        for pair in steady:
            for area, (start, end) in self._links[pair].areas.items():
                if start <= since and now < end:
                    by_area.setdefault(area, []).append(pair)
        # A directed link takes a round trip to wake, and its ends are always a light time behind each other.
        near = {area: [p for p in pairs if not self._links[p].is_directed] for area, pairs in by_area.items()}
        if stuck := [
            f"{names[a]} has {names[b]} in state {state}, not Full"
            for area, pairs in near.items()
            for pair in pairs
            for a, b in (pair, pair[::-1])
            if (state := statuses[a]["states"][area].get(b, "Down")) != "Full"
        ]:
            return stuck
        if busy := [f"{names[n]} is still working out its routes" for n in statuses if statuses[n]["busy"]]:
            return busy
        if behind := [
            f"{names[router]} does not yet agree with {names[first]} on the database"
            for area, pairs in near.items()
            for router, first in components(pairs).items()
            if statuses[router]["digests"][area] != statuses[first]["digests"][area]
        ]:
            return behind
        next_hops = {number: status["next_hops"] for number, status in statuses.items()}
        if may_split and self._has_split(by_area):
            return [each for pairs in by_area.values() for each in self._unreached(next_hops, pairs, now)]
        return self._unreached(next_hops, steady, now)

    def route_shortfalls(self, next_hops: NextHops, now: float) -> list[str]:
        """The same for routers of which only the routes are known, and to which all links cost alike."""
        steady = self._steady(now)
        indirect = [
            f"{self._names[a]} does not use its link to {self._names[b]}"
            for pair in steady
            for a, b in (pair, pair[::-1])
            if next_hops.get(a, {}).get(b) != b
        ]
        return self._silent(next_hops, now) or indirect or self._unreached(next_hops, steady, now)

    def unreached(self, next_hops: NextHops, now: float) -> list[str]:
        return self._silent(next_hops, now) or self._unreached(next_hops, self._steady(now), now)

    def _has_split(self, by_area: Mapping[int, list[tuple[int, int]]]) -> bool:
        groups = {area: components(pairs) for area, pairs in by_area.items()}
        parts = {
            (area, groups.get(area, {}).get(n, n))
            for n, member in self._members.items()
            for area in member.areas
        }
        return len(parts) > len({area for area, _ in parts})

    def _since(self, now: float) -> float:
        return max(self._scenario.start, now - _STEADY_S)

    def _steady(self, now: float) -> list[tuple[int, int]]:
        if now >= self._history_until:
            self._history_until = now + _SPAN_S
            self._history = self._channel_model.history(self._since(now), self._history_until)
        return self._history.links_up(self._since(now), now)

    def _silent(self, answering: Container[int], now: float) -> list[str]:
        living = (m for m in self._scenario.members.values() if self._scenario.is_alive(m, now))
        return [f"{member.name} does not answer" for member in living if member.number not in answering]

    def _unreached(self, next_hops: NextHops, steady: list[tuple[int, int]], now: float) -> list[str]:
        group = components(steady)
        up = {way for pair in self._history.links_up(now, now) for way in (pair, pair[::-1])}
        missing: list[str] = []
        for b, goal in ((number, self._members[number]) for number in group):
            reaches = _reaching(next_hops, up, b, goal.range_area)
            missing += [
                f"{self._names[a]} has no working route to {goal.name}"
                for a in group
                if not reaches.get(a) and group[a] == group[b] and not goal.is_hidden_from(self._members[a])
            ]
            if len(missing) > _MAX_LISTED:
                break
        return missing


def _reaching(next_hops: NextHops, up: set[tuple[int, int]], goal: int, whole: int | None) -> dict[int, bool]:
    """Whether each router's packets get to the goal, by its own route or else by that to the `whole` of its area."""
    reaches = {goal: True}
    for here in next_hops:
        path = []
        while here not in reaches:
            reaches[here] = False  # Which ends a loop too.
            path.append(here)
            table = next_hops[here]
            following = table.get(goal) or table.get(whole or 0, 0)
            if (here, following) in up and following in next_hops:
                here = following
        if path and reaches[here]:
            reaches |= dict.fromkeys(path, True)
    return reaches
