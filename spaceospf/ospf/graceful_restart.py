"""Restarting without dropping forwarding, and helping a neighbor to (RFC 3623, RFC 5187), on every kind of link."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

from spaceospf.model.schedule import Window
from spaceospf.model.time import format_duration
from spaceospf.model.timers import StrictTimer, Timer
from spaceospf.ospf.fsm import NeighborState
from spaceospf.ospf.wire.lsa import DO_NOT_AGE, GRACE
from spaceospf.ospf.wire.lsa_ospfv3 import GraceLsa

if TYPE_CHECKING:
    from spaceospf.ospf.instance import OspfInstance
    from spaceospf.ospf.lsdb import LsdbEntry
    from spaceospf.ospf.neighbor import Neighbor

MAX_GRACE_S = 1800

_CHECK_S, _NOTICE_S, _COMPUTE_S = 0.05, 2.0, 0.5


class CryptoSequence(NamedTuple):
    """The last cryptographic sequence number of one router's packets of one type."""

    device: str
    area: int
    router_id: int
    packet_type: int
    sequence: int


class RestartState(NamedTuple):
    """What one run leaves to the next: until when it is helped, and by whom, as device, area and router ID.

    `outages` are those that are planned, for each neighbor.
    """

    until: float
    neighbors: list[tuple[str, int, int]]
    outages: dict[int, tuple[Window, ...]]
    heard: tuple[CryptoSequence, ...] = ()


class Restart:
    """While it `is_under_way` the router changes no route. `left` is set as it stops.

    It `is_silent` for a moment longer, so that the LSAs that follow from its routes are renewed and not flushed.
    """

    def __init__(self, router: OspfInstance, handover: RestartState | None) -> None:
        self.has_handover = handover is not None
        self._router, self._timers = router, router.timers
        self._handover = handover if handover and self._timers.now < handover.until else None
        self.outages = handover.outages if handover else {}
        self.heard = handover.heard if handover else ()
        self.is_silent = self.is_under_way
        self._silence = StrictTimer(self._timers, self._speak)
        self.left: RestartState | None = None
        self._leaving: tuple[RestartState, float] | None = None
        self._timer = Timer(self._timers, self._check)
        self._timer.start(self._timers.now if self._handover else math.inf)

    @property
    def is_under_way(self) -> bool:
        return self._handover is not None

    def prepare(self, period_s: int) -> None:
        """Ask each neighbor for help, and stop once they have heard."""
        router, now = self._router, self._timers.now
        if self._leaving or router.closing_at < math.inf:
            return
        self.abandon("another restart is wanted")
        full = [neighbor for neighbor in router.neighbors() if neighbor.state is NeighborState.FULL]
        for interface in dict.fromkeys(neighbor.interface for neighbor in full):
            interface.link_database.own.say(GRACE, interface.id, GraceLsa(period_s).encode())
        helpers = [(neighbor.interface.name, neighbor.interface.area.id, neighbor.id) for neighbor in full]
        stretch = self._timers.stretch
        outages = {link.neighbor.id: link.outages for link in router.links() if link.outages}
        self._leaving = (RestartState(now + period_s * stretch, helpers, outages), now + _NOTICE_S * stretch)
        router.log.info(f"restarting: {len(full)} neighbors are asked to keep our links for {period_s} s")
        self._timer.start(now + _CHECK_S)

    def _check(self) -> None:
        router, now = self._router, self._timers.now
        if self._leaving:
            if now >= self._leaving[1] or all(map(self._has_heard, router.neighbors())):
                heard = tuple(each for i in router.interfaces for each in i.authenticator.heard())
                self.left, router.has_stopped = self._leaving[0]._replace(heard=heard), True
                for interface in router.interfaces:
                    interface.address = None
                return
        elif self._handover:
            if not any(map(self._is_awaited, self._handover.neighbors)):
                self.finish("every neighbor is Full again")
            elif now >= self._handover.until:
                self.finish("the grace period has ended")
        if self._leaving or self._handover:
            self._timer.start(now + _CHECK_S * self._timers.stretch)

    def _has_heard(self, neighbor: Neighbor) -> bool:
        key = (GRACE, neighbor.interface.id, self._router.id)
        return not (neighbor.flooding.owes(key) or neighbor.interface.link_database.own.is_holding_back(key))

    def _is_awaited(self, helper: tuple[str, int, int]) -> bool:
        name, area, router_id = helper
        interface = self._router.devices.get(name, {}).get(area)
        neighbor = interface.neighbors.get(router_id) if interface else None
        if interface is None or (neighbor and neighbor.state is NeighborState.FULL):
            return False
        if neighbor and neighbor.link and neighbor.link.sending.segments and not neighbor.link.is_expected:
            return False
        # One that has been silent for a dead interval has gone, and must not hold up the rest.
        greeter = neighbor.greeter if neighbor else interface.greeter
        heard = neighbor.last_heard if neighbor else self._router.started
        return self._timers.now < heard + greeter.dead_s + (
            2 * neighbor.link.delay_s if neighbor and neighbor.link else 0
        )

    def finish(self, why: str) -> None:
        if self._handover:
            self._handover = None
            self._router.log.info(f"the restart is over: {why}")
            for database in self._router.databases():
                database.on_change()
            self._silence.set(self._timers.now + _COMPUTE_S * self._timers.stretch)

    def _speak(self) -> None:
        self.is_silent = False
        for database in self._router.databases():
            database.own.review_all()

    def abandon(self, why: str) -> None:
        self.finish(why)
        if self.is_silent:
            self._speak()


class Grace:
    """A neighbor that `is_helped` counts as Full, whatever its state. A change elsewhere does not end that."""

    def __init__(self, neighbor: Neighbor) -> None:
        self._neighbor = neighbor
        self.is_helped = False
        self._alarm = StrictTimer(neighbor.router.timers, lambda: self.end("its grace period has ended"))

    def receive(self, entry: LsdbEntry) -> None:
        """Its Grace-LSA."""
        neighbor, timers = self._neighbor, self._neighbor.router.timers
        if not isinstance(entry.content, GraceLsa):
            self.end("it has restarted")
        elif neighbor.state is NeighborState.FULL or self.is_helped:
            left_s = min(entry.content.period_s, MAX_GRACE_S) - (entry.lsa.header.age & ~DO_NOT_AGE)
            if left_s > 0:
                if not self.is_helped:
                    neighbor.router.log.info(
                        f"neighbor {neighbor} is restarting, and has {format_duration(left_s)}"
                    )
                self.is_helped = True
                self._alarm.set(timers.now + left_s * timers.stretch)

    def end(self, why: str) -> None:
        if self.is_helped:
            self.is_helped = False
            self._alarm.stop()
            self._neighbor.router.log.info(f"neighbor {self._neighbor} is helped no longer: {why}")
            self._neighbor.help_ended(why)
