"""Routes through the space areas. They are calculated in advance, and changed in order before each handover."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from spaceospf.model.timers import SlicedTask, Timer
from spaceospf.node.rib.ipv4_check import Ipv4Check
from spaceospf.node.rib.prefix_index import PrefixReader
from spaceospf.node.rib.route_schedule import RouteSchedule
from spaceospf.node.rib.topology import Topology
from spaceospf.ospf.fsm import NeighborState
from spaceospf.ospf.state.interfaces import LinkStatus, Neighbor
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa
from spaceospf.routing.arrays.link_table import LinkTable
from spaceospf.routing.snapshot.inter_area import FirstHop
from spaceospf.routing.snapshot.ordered_fib import STEPS

if TYPE_CHECKING:
    from spaceospf.node.rib.array_schedule import ArraySchedule

SPF_DELAY_S = 0.001
"""The wait between an LSDB change and SPF, so that related LSAs can arrive first."""

# After an SPF run, a router pauses for this multiple of the time that the run took, up to `spf_max_rest_s`.
# A router that is short of processor time then spends it on flooding, which is what ends a burst of changes.
_REST_FACTOR = 5

# While many new routers are appearing, as at a cold start, a result would be out of date at once. SPF then waits
# until none has appeared for a time that grows with their number, but no longer than the limit.
_MANY_ROUTERS, _MANY_ROUTERS_FRACTION = 8, 0.1
_QUIET_S_PER_ROUTER, _MIN_QUIET_S, _MAX_QUIET_S = 0.002, 0.1, 1.0
_MAX_LOADING_WAIT_S = 10.0


class NextHop(NamedTuple):
    """The next hop of a route.

    `address` is the address of the router `neighbor` on `interface`. `origin` is the router that advertises
    the prefix. `others` are further equal-cost multipath (ECMP) next hops, which share the traffic.
    """

    interface: str
    address: str
    neighbor: int
    origin: int
    others: tuple["NextHop", ...] = ()


Schedule: TypeAlias = "RouteSchedule | ArraySchedule"
_Adjacency = tuple[str, str, int]
"""The interface, address and neighbor ID of a first hop, which are the first fields of a `NextHop`."""
_MIXED = ("", "", 0)


class SpaceRib:
    """Keeps `routes` up to date, and calls `on_change` with the prefixes whose routes have changed.

    A route changes for one of three reasons: SPF has run after an LSDB change, a scheduled change is due, or
    a link has failed and its traffic moves to a loop-free alternate (LFA). The LFAs do not depend on when
    they are calculated, so only a router that runs `in_real_time` calculates them before a failure.
    """

    def __init__(
        self, topology: Topology, on_change: Callable[[Iterable[str]], None], in_real_time: bool
    ) -> None:
        self._ospf, self._on_change, self._in_real_time = topology.ospf, on_change, in_real_time
        self.routes: dict[str, NextHop] = {}
        self._topology, self._prefix_reader = topology, PrefixReader(topology)
        self._schedule: Schedule = RouteSchedule(topology)
        self._index, self._ipv4_check = self._prefix_reader.index(), Ipv4Check(topology)
        self._adjacencies: dict[FirstHop, _Adjacency | None] = {}
        """What the routes were resolved with. A first hop that was resolved in two ways has `_MIXED`."""
        self._version_at_last_spf = self._version_at_last_check = 0
        self._active_lfas: dict[int, FirstHop] = {}
        self._last_spf_at, self._hold_factor = -math.inf, 1.0
        self._spf_started_at, self._last_spf_duration_s, self._is_invalid = 0.0, 0.0, False
        self._lsdb_changed_at: float | None = None
        timers = topology.ospf.timers
        self._spf_task = SlicedTask(timers, self._run_spf)
        self._planning_task = SlicedTask(timers, self._plan_ahead)
        self._lfa_task = SlicedTask(timers, self._calculate_lfas)
        self._validity_timer = Timer(timers, self.invalidate)
        self._change_timer = Timer(timers, self._apply_due_changes)
        self._lfa_timer = Timer(timers, self._release_lfas)

    @property
    def is_current(self) -> bool:
        return self._spf_task.is_idle

    @property
    def has_other_routers(self) -> bool:
        """Whether any other router is reachable."""
        return bool(self.routes) or any(map(self._schedule.first_hop, self._index.prefixes))

    def costs_us(self) -> dict[int, int]:
        """Calculate the metric of the path to each router, which the routes do not keep."""
        return self._schedule.costs_us()

    def lsdb_changed(self) -> None:
        if self._lsdb_changed_at is None:
            self._lsdb_changed_at = self._ospf.timers.now
        if self._spf_task.is_idle:
            self._start_spf_timer()

    def invalidate(self) -> None:
        """Force a new route schedule, after a clock step or when the current one is about to become invalid."""
        self._is_invalid = True
        self.lsdb_changed()

    def clock_stepped(self, step_s: float) -> None:
        self._last_spf_at += step_s
        self._spf_started_at += step_s
        if self._lsdb_changed_at is not None:
            self._lsdb_changed_at += step_s
        self.invalidate()

    def link_failed(self, neighbor: Neighbor) -> None:
        """Move the routes through this neighbor to their LFAs immediately."""
        ospf, schedule, failed = self._ospf, self._schedule, (neighbor.interface.area.id, neighbor.id)
        affected = [each for each in schedule.destinations_through(failed) if each not in self._active_lfas]
        affected += [destination for destination, via in self._active_lfas.items() if via == failed]
        lfas = schedule.lfas() if affected else {}
        released = [destination for destination in affected if self._active_lfas.pop(destination, None)]
        for destination in affected:
            if (via := lfas.get(destination)) and self._is_usable(via):
                self._active_lfas[destination] = via
                ospf.log.counters["routes_detoured"] += 1
        self._resolve_destinations(
            [*released, *(destination for destination in affected if destination in self._active_lfas)]
        )
        # An LFA stays in use until our other neighbors have had time to learn of the failure (RFC 8333).
        self._lfa_timer.start(ospf.timers.now + ospf.timers.values.lfa_hold_s)

    @property
    def _lookahead_s(self) -> float:
        """How far ahead to plan. It differs between routers, so that they do not all calculate at once."""
        return self._ospf.margins.guard_s * (0.1 + self._ospf.spread / 2)

    @property
    def _hold_s(self) -> float:
        """The shortest time between two SPF runs. It grows while changes keep arriving (as in RFC 8405)."""
        return self._hold_factor * self._ospf.timers.values.spf_min_hold_s

    def _start_spf_timer(self) -> None:
        timers, values = self._ospf.timers, self._ospf.timers.values
        # The jitter prevents routers that share a processor from running SPF at the same time.
        delay_s = SPF_DELAY_S + self._ospf.spread * values.spf_jitter_s
        rest_s = max(self._hold_s, min(_REST_FACTOR * self._last_spf_duration_s, values.spf_max_rest_s))
        self._spf_task.start(max(timers.now + delay_s, min(self._last_spf_at, timers.now) + rest_s))

    def _run_spf(self) -> Iterator[None]:
        """Build a new route schedule. Routes follow the old schedule until the new one is ready.

        If the LSDB changes affect only the distant future, the old schedule is kept for now.
        """
        ospf, timers = self._ospf, self._ospf.timers
        if not ospf.restart.in_progress and (quiet_s := self._wait_for_more_routers_s()):
            self._spf_task.start(timers.now + quiet_s)
            return
        changed_at, self._lsdb_changed_at = self._lsdb_changed_at, None
        if ospf.restart.in_progress:
            return
        if self._link_table() is None:
            yield from self._topology.derive()
        is_same_kind = isinstance(self._schedule, RouteSchedule) == (self._link_table() is None)
        if is_same_kind and not self._is_invalid and (until := self._schedule.valid_until()) > timers.now:
            self._validity_timer.start(until)
            self._resolve_after_spf(set())
            if self._lsdb_changed_at is not None:
                self._start_spf_timer()
            return
        self._is_invalid = False
        self._validity_timer.stop()
        is_busy = changed_at is not None and changed_at < self._last_spf_at + 2 * self._hold_s
        max_factor = timers.values.spf_max_hold_s / timers.values.spf_min_hold_s
        self._hold_factor = min(4 * self._hold_factor, max_factor) if is_busy else 1.0
        self._spf_started_at, schedule = timers.now, self._new_schedule()
        yield
        yield from self._plan(schedule, 0.0)
        yield
        previous, self._schedule = self._schedule, schedule
        self._last_spf_at, self._last_spf_duration_s = timers.now, timers.now - self._spf_started_at
        if self._lsdb_changed_at is not None:
            self._start_spf_timer()
        schedule.updates.clear()
        schedule.advance(timers.now)
        if self._resolve_after_spf(schedule.differences(previous)):
            ospf.log.counters["route_updates"] += 1
        self._start_schedule_timers()
        self._calculate_lfas_after(timers.now)

    def _wait_for_more_routers_s(self) -> float:
        """Return how much longer to wait for the LSAs of new routers, or 0 to run SPF now."""
        timers, known = self._ospf.timers, len(self._index.prefixes)
        version = sum(area.database.versions[SpaceRouterLsa] for area in self._topology.areas)
        is_growing, self._version_at_last_check = version > self._version_at_last_check, version
        new = version - self._version_at_last_spf
        waited_s = timers.now - (timers.now if self._lsdb_changed_at is None else self._lsdb_changed_at)
        if (
            is_growing
            and new > max(_MANY_ROUTERS, _MANY_ROUTERS_FRACTION * known)
            and waited_s < _MAX_LOADING_WAIT_S * timers.values.interval_unit_s
        ):
            quiet_s = min(max(_QUIET_S_PER_ROUTER * max(new, known), _MIN_QUIET_S), _MAX_QUIET_S)
            return quiet_s * timers.values.interval_unit_s
        self._version_at_last_spf = version
        return 0.0

    def _link_table(self) -> LinkTable | None:
        areas = self._topology.areas
        return self._topology.link_table(areas[0]) if len(areas) == 1 else None

    def _new_schedule(self) -> Schedule:
        topology = self._topology
        if (table := self._link_table()) is None:
            return RouteSchedule(topology)
        from spaceospf.node.rib.array_schedule import ArraySchedule  # A small area does not load scipy.

        return ArraySchedule(topology, table)

    def _plan(self, schedule: Schedule, ahead_s: float) -> Iterator[None]:
        """Planning starts one guard time in the past, so the result is as if we had always had these LSDBs.

        A router that has just started had no routes at that time, so it does not look back, unless it kept its
        routes through a graceful restart.
        """
        ospf, now = self._ospf, self._ospf.timers.now
        has_routes_since = -math.inf if ospf.restart.previous else min(ospf.started, now)
        return schedule.plan(max(now - ospf.margins.guard_s, has_routes_since), now + ahead_s)

    def _plan_ahead(self) -> Iterator[None]:
        schedule, now = self._schedule, self._ospf.timers.now
        if schedule.planned_until < now - self._ospf.margins.guard_s:
            # The router was stalled. Start a new schedule, because planning the missed time is useless.
            self._spf_task.start_by(now)
            return
        if schedule.planned_until <= now + self._lookahead_s + 1e-3:
            self._calculate_lfas_after(schedule.planned_until)
            for _ in self._plan(schedule, self._lookahead_s + 1e-3):
                self._change_timer.start_by(schedule.next_change)
                yield
        self._start_schedule_timers()

    def _start_schedule_timers(self) -> None:
        self._change_timer.start(self._schedule.next_change)
        self._planning_task.start(self._schedule.planned_until - self._lookahead_s)

    def _calculate_lfas_after(self, time: float) -> None:
        """Calculate the LFAs a little after `time`, when all routers have finished changing their routes."""
        if self._in_real_time:
            values = self._ospf.timers.values
            self._lfa_task.start(time + (values.lfa_hold_s + self._ospf.spread * values.lfa_jitter_s))

    def _calculate_lfas(self) -> None:
        self._schedule.lfas()

    def _apply_due_changes(self) -> None:
        ospf, schedule, now = self._ospf, self._schedule, self._ospf.timers.now
        if now - schedule.next_change > ospf.margins.guard_s / STEPS:
            ospf.log.counters["late_route_changes"] += 1
        self._resolve_destinations(schedule.advance(now))
        while schedule.updates and schedule.updates[0] <= now:
            schedule.updates.popleft()
            ospf.log.counters["route_updates"] += 1
        self._change_timer.start(schedule.next_change)

    def _release_lfas(self) -> None:
        """Stop using each LFA, unless the primary next hop is still a neighbor that has or may have failed."""
        first_hop, timers = self._schedule.first_hop, self._ospf.timers
        released = [
            destination
            for destination, via in self._active_lfas.items()
            if self._can_release_lfa(first_hop(destination), via)
        ]
        for destination in released:
            del self._active_lfas[destination]
        self._resolve_destinations(released)
        if self._active_lfas:
            self._lfa_timer.start(timers.now + timers.values.lfa_hold_s)

    def _can_release_lfa(self, primary: FirstHop | None, lfa: FirstHop) -> bool:
        if primary is None or not self._is_usable(lfa):
            return True
        neighbor = self._neighbor(primary)
        if neighbor is None or neighbor.link is None:
            return False  # Its interface is down.
        return not (
            neighbor.link.status is LinkStatus.WITHDRAWN or (neighbor.is_suspect and neighbor.is_full)
        )

    def _is_usable(self, via: FirstHop) -> bool:
        neighbor = self._neighbor(via)
        return neighbor is not None and neighbor.state is NeighborState.FULL and not neighbor.is_suspect

    def _resolve_after_spf(self, destinations: Iterable[int] | None) -> bool:
        """Resolve these destinations. Resolve all if that is None, or if a prefix or a next hop address changed."""
        index = self._prefix_reader.index()
        if index.has_ipv4:
            self._ipv4_check.review()
        if (
            destinations is not None
            and index is self._index
            and all(self._adjacency(via) == used for via, used in self._adjacencies.items())
        ):
            return self._resolve_destinations(destinations)
        self._index, self._adjacencies = index, {}
        return self._resolve_prefixes({**self.routes, **index.origins})

    def _resolve_destinations(self, destinations: Iterable[int]) -> bool:
        prefixes = self._index.prefixes
        return self._resolve_prefixes(
            [prefix for destination in destinations for prefix in prefixes.get(destination, ())]
        )

    def _resolve_prefixes(self, prefixes: Iterable[str]) -> bool:
        """Update the routes of these prefixes from the current first hops. Return True if any changed.

        If several routers advertise a prefix, every router uses the reachable one with the lowest ID.
        """
        routes, origins, first_hop = self.routes, self._index.origins, self._schedule.first_hop
        changed, adjacencies = [], dict[FirstHop, _Adjacency | None]()
        for prefix in prefixes:
            hop = None
            for origin in origins.get(prefix, ()):
                if via := first_hop(origin):
                    if (via := self._active_lfas.get(origin, via)) not in adjacencies:
                        adjacencies[via] = self._adjacency(via)
                    hop = (adjacency := adjacencies[via]) and (*adjacency, origin, ())
                    break
            if hop != routes.get(prefix):
                changed.append(prefix)
                if hop is None:
                    del routes[prefix]
                else:
                    routes[prefix] = NextHop._make(hop)
        for via, adjacency in adjacencies.items():
            if self._adjacencies.setdefault(via, adjacency) != adjacency:
                self._adjacencies[via] = _MIXED
        self._on_change(changed)
        return bool(changed)

    def _neighbor(self, via: FirstHop) -> Neighbor | None:
        for interface in self._ospf.areas[via[0]].interfaces:
            if (neighbor := interface.neighbors.get(via[1])) and interface.address:
                return neighbor
        return None

    def _adjacency(self, via: FirstHop) -> _Adjacency | None:
        if (neighbor := self._neighbor(via)) is None:
            return None
        address = self._topology.neighbor_address(neighbor) or neighbor.address
        return (neighbor.interface.name, address, neighbor.id) if address else None
