"""Checks whether routing has converged, and lists the reasons (the "shortfalls") if it has not."""

from collections.abc import Container, Mapping
from typing import Any

from spaceospf.model.schedule import window_after
from spaceospf.routing.snapshot.components import Reachability, components
from spaceospf.scenario.channel_model import ChannelModel, History
from spaceospf.scenario.model import Scenario

NextHops = Mapping[int, Mapping[int, int]]
"""The next hop by router and then by destination. All three are router numbers."""

_STABLE_S = 30.0
_SPAN_S = 600.0
_MAX_LISTED = 5000


class Convergence:
    """Compares the state of the routers with the channel model.

    Routing has converged when the routers that are connected by stable links have Full adjacencies, have the
    same LSDB, and have working routes to each other. LSAs are flooded through a non-transit router, but no route
    may pass through one.
    """

    def __init__(self, scenario: Scenario, channel_model: ChannelModel) -> None:
        self._scenario, self._channel_model = scenario, channel_model
        self._names = {spec.number: name for name, spec in scenario.routers.items()}
        self._specs = {spec.number: spec for spec in scenario.routers.values()}
        self._links = {(link.a.number, link.b.number): link for link in scenario.links}
        self._history, self._history_until = History({}, []), scenario.start
        self._history_version, self._non_transit = 0, scenario.non_transit

    def shortfalls(
        self, statuses: Mapping[int, Mapping[str, Any]], now: float, may_split: bool = False
    ) -> list[str]:
        """List the reasons why routing has not converged. The list is empty once it has.

        `statuses` holds `views.status` of each router that responds. If `may_split` is true and an area is
        partitioned, a router only needs routes to the routers that it can reach within its own areas.
        """
        names, since, stable = self._names, self._since(now), self._stable_links(now)
        if unresponsive := self._unresponsive(statuses, now):
            return unresponsive
        by_area: dict[int, list[tuple[int, int]]] = {}
        for pair in stable:
            for area, (start, end) in self._links[pair].areas.items():
                if start <= since and now < end:
                    by_area.setdefault(area, []).append(pair)
        # Directed links are exempt. Their adjacency takes a round trip to form, and the LSDBs at their two
        # ends always differ by one light time.
        near = {area: [p for p in pairs if not self._links[p].is_directed] for area, pairs in by_area.items()}
        if not_full := [
            f"{names[a]} has {names[b]} in state {state}, not Full"
            for area, pairs in near.items()
            for pair in pairs
            for a, b in (pair, pair[::-1])
            if (state := statuses[a]["states"][area].get(b, "Down")) != "Full"
        ]:
            return not_full
        if busy := [f"{names[n]} is still computing its routes" for n in statuses if statuses[n]["busy"]]:
            return busy
        if out_of_sync := [
            f"{names[router]} does not yet have the same LSDB as {names[first]}"
            for area, pairs in near.items()
            for router, first in components(pairs).items()
            if statuses[router]["digests"][area] != statuses[first]["digests"][area]
        ]:
            return out_of_sync
        next_hops = {number: status["next_hops"] for number, status in statuses.items()}
        if may_split and self._has_split(by_area):
            return [
                each for pairs in by_area.values() for each in self._missing_routes(next_hops, pairs, now)
            ]
        return self._missing_routes(next_hops, stable, now)

    def route_shortfalls(self, next_hops: NextHops, now: float) -> list[str]:
        """Like `shortfalls`, for routers of which only the routes are known, and whose links all have equal cost."""
        stable = self._stable_links(now)
        indirect = [
            f"{self._names[a]} does not use its link to {self._names[b]}"
            for pair in stable
            for a, b in (pair, pair[::-1])
            if next_hops.get(a, {}).get(b) != b
        ]
        return self._unresponsive(next_hops, now) or indirect or self._missing_routes(next_hops, stable, now)

    def unreached(self, next_hops: NextHops, now: float) -> list[str]:
        """List only the routers that do not respond and the routes that are missing."""
        return self._unresponsive(next_hops, now) or self._missing_routes(
            next_hops, self._stable_links(now), now
        )

    def _has_split(self, by_area: Mapping[int, list[tuple[int, int]]]) -> bool:
        return not all(
            Reachability(by_area.get(area, ()), self._non_transit).connects_all(
                number for number, spec in self._specs.items() if area in spec.areas
            )
            for area in {area for spec in self._specs.values() for area in spec.areas}
        )

    def _since(self, now: float) -> float:
        return max(self._scenario.start, now - _STABLE_S)

    def _stable_links(self, now: float) -> list[tuple[int, int]]:
        """Return the links that have been up for the last `_STABLE_S` seconds, or since the start."""
        if now >= self._history_until or self._history_version != self._channel_model.version:
            self._history_until, self._history_version = now + _SPAN_S, self._channel_model.version
            self._history = self._channel_model.history(self._since(now), self._history_until)
        stable = self._history.links_up(self._since(now), now)
        # A ground station's first links cannot be up from the start, because they must be acquired first.
        for pair in self._channel_model.first_links(now):
            is_starting = now < self._scenario.start + self._links[pair].acquisition_s + _STABLE_S
            if is_starting and pair not in stable and window_after(self._history.up[pair], now):
                stable.append(pair)
        return stable

    def _unresponsive(self, answering: Container[int], now: float) -> list[str]:
        living = (m for m in self._scenario.routers.values() if self._scenario.is_alive(m, now))
        return [f"{spec.name} does not answer" for spec in living if spec.number not in answering]

    def _missing_routes(self, next_hops: NextHops, stable: list[tuple[int, int]], now: float) -> list[str]:
        group, reachability = components(stable), Reachability(stable, self._non_transit)
        up = {direction for pair in self._history.links_up(now, now) for direction in (pair, pair[::-1])}
        missing: list[str] = []
        for b, destination in ((number, self._specs[number]) for number in group):
            reaches = _reaching(next_hops, up, b, destination.range_area)
            missing += [
                f"{self._names[a]} has no working route to {destination.name}"
                for a in group
                if not reaches.get(a)
                and reachability.has_path(a, b)
                and not destination.is_hidden_from(self._specs[a])
            ]
            if len(missing) > _MAX_LISTED:
                break
        return missing


def _reaching(
    next_hops: NextHops, up: set[tuple[int, int]], destination: int, range_area: int | None
) -> dict[int, bool]:
    """Return, for each router, whether its packets reach the destination.

    A router uses its route to the destination, or else its route to the range of `range_area`.
    """
    reaches = {destination: True}
    for router in next_hops:
        path = []
        while router not in reaches:
            reaches[router] = False  # This also stops the walk if the routes form a loop.
            path.append(router)
            table = next_hops[router]
            next_hop = table.get(destination) or table.get(range_area or 0, 0)
            if (router, next_hop) in up and next_hop in next_hops:
                router = next_hop
        if path and reaches[router]:
            reaches |= dict.fromkeys(path, True)
    return reaches
