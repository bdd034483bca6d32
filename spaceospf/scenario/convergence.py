"""Checks whether routing has converged, and lists the reasons (the "shortfalls") if it has not."""

import math
from collections.abc import Collection, Container, Iterator, Mapping
from functools import cache, partial
from itertools import islice
from typing import Any

from spaceospf.model.schedule import Window, window_after
from spaceospf.routing.snapshot.components import Reachability, components
from spaceospf.scenario.channel_model import ChannelModel, History
from spaceospf.scenario.model import Scenario
from spaceospf.scenario.route_check import RouteCheck, Tables

NextHops = Mapping[int, Mapping[int, int]]
"""The next hop by router and then by destination. All three are router numbers."""

_STABLE_S = 30.0
_SPAN_S = 600.0
_MAX_LISTED = 5000
_MANY_ROUTERS, _MAX_LISTED_OF_MANY = 500, 10
"""In a large network, a check stops at the first few shortfalls, because reading every router takes seconds."""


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
        self._areas: dict[tuple[int, int], dict[int, Window]] = {}
        self._directed = {pair for pair, link in self._links.items() if link.is_directed}
        self._enough = _MAX_LISTED_OF_MANY if len(self._specs) > _MANY_ROUTERS else math.inf
        self._history, self._history_span = History({}, []), (scenario.start, scenario.start)
        self._history_version, self._non_transit = 0, scenario.non_transit

    def shortfalls(
        self, statuses: Mapping[int, Mapping[str, Any]], now: float, may_split: bool = False
    ) -> list[str]:
        """List the reasons why routing has not converged. The list is empty once it has.

        `statuses` holds `views.status` of each router that responds. Each field is read at most once. If
        `may_split` is true and an area is partitioned, a router only needs routes to the routers that it can reach
        within its own areas.
        """
        names, since, stable = self._names, self._since(now), self._stable_links(now)
        if unresponsive := self._unresponsive(statuses, now):
            return unresponsive
        by_area: dict[int, list[tuple[int, int]]] = {}
        for pair in stable:
            if pair not in self._areas:
                self._areas[pair] = self._links[pair].areas
            for area, (start, end) in self._areas[pair].items():
                if start <= since and now < end:
                    by_area.setdefault(area, []).append(pair)
        # Directed links are exempt. Their adjacency takes a round trip to form, and the LSDBs at their two
        # ends always differ by one light time.
        near = {
            area: [pair for pair in pairs if pair not in self._directed] for area, pairs in by_area.items()
        }
        states, digests = (cache(partial(_field, statuses, name)) for name in ("states", "digests"))
        not_full = (
            f"{names[a]} has {names[b]} in state {state}, not Full"
            for area, pairs in near.items()
            for pair in pairs
            for a, b in (pair, pair[::-1])
            if (state := states(a)[area].get(b, "Down")) != "Full"
        )
        busy = (f"{names[n]} is still computing its routes" for n in statuses if statuses[n]["busy"])
        out_of_sync = (
            f"{names[router]} does not yet have the same LSDB as {names[first]}"
            for area, pairs in near.items()
            for router, first in components(pairs).items()
            if digests(router)[area] != digests(first)[area]
        )
        if found := self._list(not_full) or self._list(busy) or self._list(out_of_sync):
            return found
        tables = partial(_field, statuses, "next_hops")
        if may_split and self._has_split(by_area):
            known = cache(tables)
            return [
                each
                for pairs in by_area.values()
                for each in self._missing_routes(statuses, known, pairs, now)
            ]
        return self._missing_routes(statuses, tables, stable, now)

    def route_shortfalls(self, next_hops: NextHops, now: float) -> list[str]:
        """Like `shortfalls`, for routers of which only the routes are known, and whose links all have equal cost."""
        stable = self._stable_links(now)
        indirect = [
            f"{self._names[a]} does not use its link to {self._names[b]}"
            for pair in stable
            for a, b in (pair, pair[::-1])
            if next_hops.get(a, {}).get(b) != b
        ]
        return (
            self._unresponsive(next_hops, now)
            or indirect
            or self._missing_routes(next_hops, next_hops.__getitem__, stable, now)
        )

    def unreached(self, next_hops: NextHops, now: float) -> list[str]:
        """List only the routers that do not respond and the routes that are missing."""
        return self._unresponsive(next_hops, now) or self._missing_routes(
            next_hops, next_hops.__getitem__, self._stable_links(now), now
        )

    def _list(self, shortfalls: Iterator[str], limit: int | None = None) -> list[str]:
        return list(islice(shortfalls, limit if self._enough == math.inf else _MAX_LISTED_OF_MANY))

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
        is_over = now >= self._history_span[1]
        if is_over:
            self._history_span = self._since(now), now + _SPAN_S
        if is_over or self._history_version != self._channel_model.version:
            self._history_version = self._channel_model.version
            self._history = self._channel_model.history(*self._history_span)
        stable = self._history.links_up(self._since(now), now)
        # A ground station's first links cannot be up from the start, because they must be acquired first.
        for pair in self._channel_model.first_links(now):
            is_starting = now < self._scenario.start + self._links[pair].acquisition_s + _STABLE_S
            if is_starting and pair not in stable and window_after(self._history.up[pair], now):
                stable.append(pair)
        return stable

    def _unresponsive(self, answering: Container[int], now: float) -> list[str]:
        silent = (spec for spec in self._scenario.routers.values() if spec.number not in answering)
        is_alive = self._channel_model.scenario.is_alive
        return [f"{spec.name} does not answer" for spec in silent if is_alive(spec, now)]

    def _missing_routes(
        self, running: Collection[int], tables: Tables, stable: list[tuple[int, int]], now: float
    ) -> list[str]:
        check = RouteCheck(self._specs, stable, self._history.links_up(now, now), self._non_transit)
        missing = check.missing(running, tables, self._enough)
        return self._list(
            (f"{self._names[a]} has no working route to {self._names[b]}" for a, b in missing), _MAX_LISTED
        )


def _field(statuses: Mapping[int, Mapping[str, Any]], name: str, router: int) -> Any:
    return statuses[router][name]
