"""Routes through the space areas, worked out ahead and changed in order before each handover."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from spaceospf.model.timers import SlicedTask, Timer
from spaceospf.node.rib.route_schedule import RouteSchedule
from spaceospf.ospf.fsm import NeighborState
from spaceospf.ospf.instance import OspfInstance
from spaceospf.ospf.neighbor import Neighbor
from spaceospf.ospf.space.scheduled_link import Status
from spaceospf.ospf.wire.lsa import SPACE_ROUTER
from spaceospf.ospf.wire.lsa_space import SpaceLinkLsa
from spaceospf.routing.snapshot.inter_area import FirstHop
from spaceospf.routing.snapshot.ordered_fib import STEPS

# After a change in the database: a moment for its companions to arrive, and a rest between two
# rebuilds, which grows while changes keep coming (as in RFC 8405).
REBUILD_DELAY_S = 0.001
_MIN_HOLD_S, _MAX_HOLD_S = 0.05, 1.0
# A router that is short of processor time rests for so many times as long as a rebuild took, up to so long.
# That leaves the time to flooding, which is what ends the changes.
_REST, _MAX_REST_S = 5, 2.5

# How long a backup stays, so that its neighbors have heard of the failure before we send to them (RFC 8333).
_DETOUR_S = 0.2


class NextHop(NamedTuple):
    """`address` is that of router `neighbor` on `interface`. `origin` advertises the prefix.

    `others` are of equal cost, and share the traffic.
    """

    interface: str
    address: str
    neighbor: int
    origin: int
    others: tuple["NextHop", ...] = ()


class SpaceRib:
    """Keeps `routes` current, and calls `publish` with the prefixes that may have changed.

    Backups are the same whenever they are worked out, so only a router that is `in_real_time` does that ahead.
    """

    def __init__(
        self, router: OspfInstance, publish: Callable[[Iterable[str]], None], in_real_time: bool
    ) -> None:
        self._router, self._publish, self._in_real_time = router, publish, in_real_time
        self.routes: dict[str, NextHop] = {}
        self._forecast = RouteSchedule(router)
        self._detours: dict[int, FirstHop] = {}
        self._rebuilt, self._hold_s = -math.inf, _MIN_HOLD_S
        self._taken_s, self._has_lapsed = 0.0, False
        self._changed: float | None = None
        timers = router.timers
        self._rebuilding, self._planning = SlicedTask(timers, self._rebuild), SlicedTask(timers, self._plan)
        self._protecting, self._lapse_timer = (
            SlicedTask(timers, self._protect),
            Timer(timers, self.start_afresh),
        )
        self._advance_timer, self._detour_timer = (
            Timer(timers, self._advance),
            Timer(timers, self._end_detours),
        )

    @property
    def is_current(self) -> bool:
        return self._rebuilding.is_idle

    def database_changed(self) -> None:
        if self._changed is None:
            self._changed = self._router.timers.now
        if self._rebuilding.is_idle:
            self._rebuild_soon()

    def start_afresh(self) -> None:
        """The clock has stepped, or the future that news changed is drawing near."""
        self._has_lapsed = True
        self.database_changed()

    def link_failed(self, neighbor: Neighbor) -> None:
        """Move its routes to their backups at once."""
        router, forecast, failed = self._router, self._forecast, (neighbor.interface.area.id, neighbor.id)
        moved = [goal for goal, via in (forecast.table.current | self._detours).items() if via == failed]
        spare = forecast.backups() if moved else {}
        ended = [goal for goal in moved if self._detours.pop(goal, None)]
        for goal in moved:
            if (via := spare.get(goal)) and self._is_sound(via):
                self._detours[goal] = via
                router.log.counters["routes_detoured"] += 1
        self._resolve_for([*ended, *(goal for goal in moved if goal in self._detours)])
        self._detour_timer.start(router.timers.now + _DETOUR_S * router.timers.stretch)

    @property
    def _lookahead_s(self) -> float:
        """Each router looks a different way ahead, so that those of a lab do not all compute at once."""
        return self._router.margins.guard_s * (0.1 + self._router.spread / 2)

    def _rebuild_soon(self) -> None:
        timers = self._router.timers
        # The routers of a fast lab share a few processors. Rebuilding all at once would make them late.
        delay_s = REBUILD_DELAY_S + 0.6 * self._router.spread * (timers.stretch - 1)
        rest_s = max(self._hold_s * timers.stretch, min(_REST * self._taken_s, _MAX_REST_S * timers.stretch))
        self._rebuilding.start(max(timers.now + delay_s, min(self._rebuilt, timers.now) + rest_s))

    def _rebuild(self) -> Iterator[None]:
        """Routes follow the old forecast until the new one is ready. News of the far future needs none yet."""
        router, timers = self._router, self._router.timers
        changed, self._changed = self._changed, None
        if router.restart.is_under_way:
            return
        if not self._has_lapsed and (until := self._forecast.holds_until()) > timers.now:
            self._lapse_timer.start(until)
            self._resolve({**self.routes, **self._forecast.origins})  # A neighbor may have a new address.
            return
        self._has_lapsed = False
        self._lapse_timer.stop()
        is_busy = changed is not None and changed < self._rebuilt + 2 * self._hold_s * timers.stretch
        self._hold_s = min(4 * self._hold_s, _MAX_HOLD_S) if is_busy else _MIN_HOLD_S
        began, forecast = timers.now, RouteSchedule(router, self._forecast)
        yield
        yield from forecast.plan(0.0)
        yield
        self._forecast, self._rebuilt, self._taken_s = forecast, timers.now, timers.now - began
        if self._changed is not None:
            self._rebuild_soon()
        forecast.updates.clear()
        forecast.table.advance(timers.now)
        if self._resolve({**self.routes, **forecast.origins}):
            router.log.counters["route_updates"] += 1
        self._wait()
        self._protect_soon(timers.now)

    def _plan(self) -> Iterator[None]:
        forecast, now = self._forecast, self._router.timers.now
        if forecast.planned_until < now - self._router.margins.guard_s:
            self._rebuilding.start_by(now)  # We were stalled, through time that there is no use in planning.
            return
        if forecast.planned_until <= now + self._lookahead_s + 1e-3:
            self._protect_soon(forecast.planned_until)
            for _ in forecast.plan(self._lookahead_s + 1e-3):
                self._advance_timer.start_by(forecast.table.next_change)
                yield
        self._wait()

    def _wait(self) -> None:
        self._advance_timer.start(self._forecast.table.next_change)
        self._planning.start(self._forecast.planned_until - self._lookahead_s)

    def _protect_soon(self, time: float) -> None:
        """Once the rush of routers that change their routes at `time` is over."""
        if self._in_real_time:
            self._protecting.start(time + (_DETOUR_S + self._router.spread) * self._router.timers.stretch)

    def _protect(self) -> None:
        self._forecast.backups()

    def _advance(self) -> None:
        router, forecast, now = self._router, self._forecast, self._router.timers.now
        if now - forecast.table.next_change > router.margins.guard_s / STEPS:
            router.log.counters["late_route_changes"] += 1
        self._resolve_for(forecast.table.advance(now))
        while forecast.updates and forecast.updates[0] <= now:
            forecast.updates.popleft()
            router.log.counters["route_updates"] += 1
        self._advance_timer.start(forecast.table.next_change)

    def _end_detours(self) -> None:
        """Not while the table still leads to a neighbor that has failed, or is suspected to have."""
        current, timers = self._forecast.table.current, self._router.timers
        ended = [goal for goal, via in self._detours.items() if self._may_end(current.get(goal), via)]
        for goal in ended:
            del self._detours[goal]
        self._resolve_for(ended)
        if self._detours:
            self._detour_timer.start(timers.now + _DETOUR_S * timers.stretch)

    def _may_end(self, usual: FirstHop | None, backup: FirstHop) -> bool:
        if usual is None or not self._is_sound(backup):
            return True
        neighbor = self._neighbor(usual)
        if neighbor is None or neighbor.link is None:
            return False  # Its interface is down.
        return not (neighbor.link.status is Status.WITHDRAWN or (neighbor.is_suspect and neighbor.is_full))

    def _is_sound(self, via: FirstHop) -> bool:
        neighbor = self._neighbor(via)
        return neighbor is not None and neighbor.state is NeighborState.FULL and not neighbor.is_suspect

    def _resolve_for(self, destinations: Iterable[int]) -> None:
        prefixes = self._forecast.prefixes
        self._resolve([prefix for destination in destinations for prefix in prefixes.get(destination, ())])

    def _resolve(self, prefixes: Iterable[str]) -> bool:
        """A prefix that several routers advertise goes to the lowest of them in reach, for all alike."""
        routes, origins, current = self.routes, self._forecast.origins, self._forecast.table.current
        changed, gateways = [], dict[FirstHop, tuple[str, str, int] | None]()
        for prefix in prefixes:
            hop = None
            for origin in origins.get(prefix, ()):
                if via := current.get(origin):
                    if (via := self._detours.get(origin, via)) not in gateways:
                        gateways[via] = self._gateway(via)
                    hop = (gateway := gateways[via]) and (*gateway, origin, ())
                    break
            if hop != routes.get(prefix):
                changed.append(prefix)
                if hop is None:
                    del routes[prefix]
                else:
                    routes[prefix] = NextHop._make(hop)
        self._publish(changed)
        return bool(changed)

    def _neighbor(self, via: FirstHop) -> Neighbor | None:
        for interface in self._router.areas[via[0]].database.interfaces:
            if (neighbor := interface.neighbors.get(via[1])) and interface.address:
                return neighbor
        return None

    def _gateway(self, via: FirstHop) -> tuple[str, str, int] | None:
        """The first three fields of a `NextHop`."""
        if (neighbor := self._neighbor(via)) is None:
            return None
        database = neighbor.interface.area.database
        advertised = database.content((SPACE_ROUTER, self._router.id, neighbor.id), SpaceLinkLsa)
        address = (advertised and advertised.address) or neighbor.address
        return (neighbor.interface.name, address, neighbor.id) if address else None
