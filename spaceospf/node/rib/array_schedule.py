"""The current and future first hops of one router in a large area. Importing this module loads scipy."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from spaceospf.node.rib.topology import Topology
from spaceospf.routing.arrays.beats import Beat, BeatSequence
from spaceospf.routing.arrays.fib import NO_ROUTE, ArrayFib
from spaceospf.routing.arrays.link_table import LinkTable
from spaceospf.routing.arrays.spf import RouterSpf
from spaceospf.routing.snapshot.inter_area import FirstHop


class ArraySchedule:
    """Has the methods of `RouteSchedule`, and plans beat by beat."""

    def __init__(self, topology: Topology, table: LinkTable) -> None:
        self._topology, self._ospf, (self._area,) = topology, topology.ospf, topology.areas
        self._beats = BeatSequence.of(table, self._ospf.margins, self._ospf.cache)
        self._ids, self._positions = self._beats.router_ids, self._beats.positions
        source = self._positions.get(self._ospf.id)  # It is missing once we have flushed our SR-LSA.
        self._spf = None if source is None else RouterSpf(self._beats, source)
        self._fib = ArrayFib(len(self._ids))
        self._planned: deque[Beat] = deque(maxlen=2)
        self.updates: deque[float] = deque()

    def valid_until(self) -> float:
        is_on_time = self.planned_until >= self._ospf.timers.now - self._ospf.margins.guard_s
        return (
            math.inf
            if is_on_time and self._topology.link_table(self._area) is self._beats.table
            else -math.inf
        )

    @property
    def planned_until(self) -> float:
        return self._planned[-1].end if self._planned else -math.inf

    @property
    def next_change(self) -> float:
        return self._fib.next_change

    def advance(self, now: float) -> list[int]:
        return [self._ids[position] for position in self._fib.advance(now).tolist()]

    def first_hop(self, destination: int) -> FirstHop | None:
        position = self._positions.get(destination)
        if position is None or (neighbor := self._fib.current.item(position)) == NO_ROUTE:
            return None
        return self._area.id, self._ids[neighbor]

    def destinations_through(self, via: FirstHop) -> list[int]:
        if via[1] not in self._positions:
            return []
        found: list[int] = self._beats.table.routers[self._fib.current == self._positions[via[1]]].tolist()
        return found

    def differences(self, other: object) -> set[int] | None:
        if not isinstance(other, ArraySchedule) or other._ids != self._ids:
            return None
        return set(self._beats.table.routers[self._fib.current != other._fib.current].tolist())

    def plan(self, since: float, until: float) -> Iterator[None]:
        while self.planned_until <= until:
            is_continued = self.planned_until >= since
            number = self._planned[-1].number + 1 if is_continued else self._beats.number_at(since)
            beat = yield from self._beats.beat(number)
            has_changes = False
            for count, moves in enumerate(self._spf.moves(beat, since) if self._spf else ()):
                has_changes |= self._fib.plan(moves)
                if count:
                    yield
            self._planned.append(beat)
            if has_changes:
                self.updates.append(beat.start)

    def costs_us(self) -> dict[int, int]:
        now = self._ospf.timers.now
        if (beat := self._beat_at(now)) is None or self._spf is None:
            return {}
        delays = zip(self._ids, self._spf.delays(beat, now).tolist(), strict=True)
        return {router: round(delay_s * 1e6) for router, delay_s in delays if delay_s < math.inf}

    def _beat_at(self, time: float) -> Beat | None:
        return next((each for each in self._planned if each.start <= time < each.end), None)

    def lfas(self) -> dict[int, FirstHop]:
        now = self._ospf.timers.now
        beat = self._beat_at(now)
        if beat is None or self._spf is None:
            return {}
        alternates = self._spf.alternates(beat, now)
        protected = np.flatnonzero(alternates != NO_ROUTE)
        pairs = zip(protected.tolist(), alternates[protected].tolist(), strict=True)
        return {self._ids[destination]: (self._area.id, self._ids[via]) for destination, via in pairs}
