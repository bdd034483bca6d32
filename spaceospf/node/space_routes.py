"""Routes through the space areas, worked out ahead and changed in order before each handover."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

from spaceospf.model.timers import Timer
from spaceospf.node import survey
from spaceospf.ospf.router import Router
from spaceospf.ospf.wire.lsa import SPACE_ROUTER
from spaceospf.ospf.wire.space import PrefixLsa, SpaceLinkLsa
from spaceospf.routing.hierarchy import Outlook, Stage
from spaceospf.routing.ordering import STEPS, OrderedTable

# After a change in the database: a moment for its companions to arrive, and a rest between two
# rebuilds, which doubles while changes keep coming (as in RFC 8405).
REBUILD_DELAY_S = 0.01
_LEAST_HOLD_S, _MOST_HOLD_S = 0.1, 1.0


class NextHop(NamedTuple):
    """`address` is that of router `neighbor` on `interface`. `origin` advertises the prefix.

    `others` are of equal cost, and share the traffic.
    """

    interface: str
    address: str
    neighbor: int
    origin: int
    others: tuple["NextHop", ...] = ()


class SpaceRoutes:
    """Keeps `routes` current, and calls `publish` with the prefixes that may have changed."""

    def __init__(self, router: Router, publish: Callable[[Iterable[str]], None]) -> None:
        self._router, self._publish = router, publish
        self.routes: dict[str, NextHop] = {}
        self._outlook = self._survey()
        self._table: OrderedTable[tuple[int, int]] = OrderedTable()
        self._planned: Stage | None = None
        self._updates: deque[float] = deque()
        self._prefixes: dict[int, list[str]] = {}
        self._origins: dict[str, list[int]] = {}
        self._rebuilt, self._hold_s = -math.inf, _LEAST_HOLD_S
        self._rebuild_timer = Timer(self._router.timers, self._rebuild)
        self._advance_timer = Timer(self._router.timers, self._advance)

    @property
    def is_current(self) -> bool:
        return self._rebuild_timer.when == math.inf

    def database_changed(self) -> None:
        timers = self._router.timers
        # The routers of a fast lab share a few processors. Rebuilding all at once would make them late.
        delay_s = REBUILD_DELAY_S + 0.6 * self._router.spread * (timers.stretch - 1)
        hold_until = min(self._rebuilt, timers.now) + self._hold_s * timers.stretch
        self._rebuild_timer.start_by(max(timers.now + delay_s, hold_until))

    def _survey(self) -> Outlook:
        router = self._router
        maps = [survey.area_map(area) for area in survey.space_areas(router)]
        return Outlook(maps, router.id, router.margins, router.routing.algorithm, router.routing.policy)

    def _rebuild(self) -> None:
        """Replay the last guard time, to land where a router that had always held this database would be."""
        router, now = self._router, self._router.timers.now
        if router.restart.is_under_way:
            return
        is_busy = now < self._rebuilt + 2 * self._hold_s * router.timers.stretch
        self._rebuilt, self._hold_s = now, min(2 * self._hold_s, _MOST_HOLD_S) if is_busy else _LEAST_HOLD_S
        self._outlook, self._table, self._planned = self._survey(), OrderedTable(), None
        self._prefixes = {
            origin: [entry.prefix for entry in about.prefixes if entry.is_routable]
            for origin, about in survey.directory(router).items()
        }
        for database in (router.space_database, *(area.database for area in survey.space_areas(router))):
            for key, exported in database.contents(PrefixLsa):
                self._prefixes.setdefault(key[2], []).extend(
                    e.prefix for e in exported.prefixes if e.is_routable
                )
        self._origins = defaultdict(list)
        for origin in sorted(self._prefixes):
            for prefix in self._prefixes[origin]:
                self._origins[prefix].append(origin)

        planned_until = self._plan(now)
        self._updates.clear()
        self._table.advance(now)
        if self._resolve({**self.routes, **self._origins}):
            router.counters["route_updates"] += 1
        self._advance_timer.start(min(self._table.next_change, planned_until))

    def _advance(self) -> None:
        router, now = self._router, self._router.timers.now
        if self._planned and self._planned.end < now - router.margins.guard_s:
            self._rebuild()  # The clock has leapt; there is no use in planning the time that it skipped.
            return
        # Each router looks a different way ahead, so that those of a lab do not all compute at once.
        lookahead_s = router.margins.guard_s * (0.1 + router.spread / 2)
        if now - self._table.next_change > router.margins.guard_s / STEPS:
            router.counters["late_route_changes"] += 1
        due = self._table.advance(now)
        self._resolve(prefix for destination in due for prefix in self._prefixes.get(destination, ()))
        while self._updates and self._updates[0] <= now:
            self._updates.popleft()
            router.counters["route_updates"] += 1
        planned_until = self._plan(now + lookahead_s + 1e-3)
        self._advance_timer.start(min(self._table.next_change, planned_until - lookahead_s))

    def _plan(self, until: float) -> float:
        """Line up every snapshot that starts by `until`. Returns when the next one starts."""
        router, last = self._router, self._planned
        while last is None or last.end <= until:
            time = last.end if last else router.timers.now - router.margins.guard_s
            stage = self._outlook.at(time)
            differs = last is None or stage.signature != last.signature
            if differs and self._table.plan(stage.start, stage.within_s, self._outlook.steps(stage)):
                self._updates.append(stage.start)
            self._planned = last = stage
        return last.end

    def _resolve(self, prefixes: Iterable[str]) -> bool:
        """A prefix that several routers advertise goes to the lowest of them in reach, for all alike."""
        changed = []
        for prefix in prefixes:
            origin = next(
                (router for router in self._origins.get(prefix, ()) if router in self._table.current), None
            )
            hop = None if origin is None else self._next_hop(origin)
            if hop != self.routes.get(prefix):
                changed.append(prefix)
                if hop is None:
                    del self.routes[prefix]
                else:
                    self.routes[prefix] = hop
        self._publish(changed)
        return bool(changed)

    def _next_hop(self, origin: int) -> NextHop | None:
        area, neighbor_id = self._table.current[origin]
        database = self._router.areas[area].database
        for interface in database.interfaces:
            if (neighbor := interface.neighbors.get(neighbor_id)) and interface.address:
                advertised = database.content((SPACE_ROUTER, self._router.id, neighbor_id), SpaceLinkLsa)
                address = (advertised and advertised.address) or neighbor.address
                return NextHop(interface.name, address, neighbor_id, origin) if address else None
        return None
