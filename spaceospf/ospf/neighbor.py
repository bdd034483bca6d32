"""A neighbor (RFC 2328 10; Space OSPF II.C), and what each change of state does."""

from __future__ import annotations

import math
from collections import deque
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from spaceospf.model.events import NeighborStateChange
from spaceospf.ospf.config import NeighborConfig
from spaceospf.ospf.db_exchange import Exchange
from spaceospf.ospf.dr_election import DrDeclaration
from spaceospf.ospf.flooding import Flooding
from spaceospf.ospf.fsm import ADJACENT, TRANSITIONS, TWO_WAY, NeighborEvent, NeighborState
from spaceospf.ospf.graceful_restart import Grace
from spaceospf.ospf.hearing import Repeat
from spaceospf.ospf.hello import Greeter
from spaceospf.ospf.pacing import Pacer
from spaceospf.ospf.space.scheduled_link import ScheduledLink
from spaceospf.ospf.wire.packets import ALL_SPF_ROUTERS, Body

if TYPE_CHECKING:
    from spaceospf.ospf.interface import Interface


class Change(NamedTuple):
    time: float
    state: NeighborState
    event: NeighborEvent
    reason: str


class Neighbor:
    """`link` is set on a space interface, and only there."""

    def __init__(self, interface: Interface, config: NeighborConfig) -> None:
        self.interface, self.router, self.config = interface, interface.router, config
        self.id = int(config.router_id)
        self.address: str | None = config.address or config.link_local
        self.epoch: float | None = None
        self.interface_id = 0
        self.vote = DrDeclaration()
        self.clock_offset_s: float | None = None
        self.do_not_advertise = False
        self.state = NeighborState.DOWN
        self.last_heard = self.router.timers.now
        self.last_hello: Repeat = b""
        self._silent_since = -math.inf
        self.history: deque[Change] = deque(maxlen=32)
        self.greeter = Greeter(interface, self) if config.directed else interface.greeter
        self.pacer = Pacer(
            self.router.timers, lambda: self.link.rate_bps if self.link else 0.0, self._areas_shared
        )
        self.grace = Grace(self)
        self.exchange = Exchange(self)
        self.flooding = Flooding(self)
        self.link: ScheduledLink | None = ScheduledLink(self) if interface.config.is_space else None

    def __str__(self) -> str:
        return self.config.name or self.router.name_of(self.id)

    @property
    def is_adjacent(self) -> bool:
        return self.state in ADJACENT

    @property
    def is_full(self) -> bool:
        """As far as routing is concerned."""
        return self.state is NeighborState.FULL or self.grace.is_helped

    @property
    def is_suspect(self) -> bool:
        """Silent for so long that it has probably failed, though the dead interval has yet to pass."""
        return self.last_heard == self._silent_since

    def suspect(self) -> None:
        if self.state is NeighborState.FULL and not self.is_suspect:
            self._silent_since = self.last_heard
            self.router.on_link_failure(self)

    @property
    def retransmit_s(self) -> float:
        round_trip_s = 2 * self.link.delay_s if self.link else 0.0
        return self.interface.config.retransmit_s * self.router.timers.stretch + round_trip_s

    @property
    def is_forgettable(self) -> bool:
        """Down, and learned from a Hello rather than configured."""
        return (
            self.state is NeighborState.DOWN
            and not self.is_full
            and not any(self.config is entry for entry in self.interface.config.neighbor)
        )

    def forget(self) -> None:
        del self.interface.neighbors[self.id]
        if self.link:
            self.link.abandon()

    def send(self, body: Body) -> None:
        """RFC 2328 8.1: on a point-to-point link everything goes to AllSPFRouters."""
        config = self.interface.config
        unicast = config.is_multipoint or config.is_broadcast or config.listen
        destination = self.address if (unicast or self.config.directed) and self.address else ALL_SPF_ROUTERS
        data = self.interface.encode(body, destination)
        self.pacer.send(partial(self.interface.send_encoded, data, destination), len(data))

    def hears_us(self, reason: str) -> None:
        wanted = self.interface.election.wants_adjacency(self)
        self.fire(NeighborEvent.TWO_WAY_RECEIVED if wanted else NeighborEvent.TWO_WAY_ONLY, reason)

    def review_adjacency(self) -> None:
        if self.state in TWO_WAY and self.interface.election.wants_adjacency(self) == (
            self.state is NeighborState.TWO_WAY
        ):
            self.fire(NeighborEvent.ADJ_OK, "the designated routers have changed")

    def help_ended(self, reason: str) -> None:
        """Whatever became of it during its restart now counts."""
        self.interface.election.neighbor_changed()
        if self.link is None:
            self.interface.area.advertise()
        elif self.state not in (*TWO_WAY, NeighborState.SLEEPING):
            self.link.withdraw(reason)

    def resynchronise(self, reason: str) -> None:
        """One of us may lack what the other has no reason to send again."""
        self.fire(NeighborEvent.SEQ_NUMBER_MISMATCH, reason)
        if self.state is NeighborState.SLEEPING:
            self.flooding.new_lsas = None

    def _areas_shared(self) -> int:
        return sum(
            self.id in interface.neighbors for interface in self.router.devices[self.interface.name].values()
        )

    def fire(self, event: NeighborEvent, reason: str) -> None:
        before = self.state
        after = TRANSITIONS.get((before, event))
        if after is None:
            return
        self.state = after
        self.history.append(Change(self.router.timers.now, after, event, reason))
        self.router.log.neighbor_changed(
            NeighborStateChange(str(self), str(self.interface), str(before), str(after), str(event), reason)
        )

        if after not in ADJACENT:
            self.pacer.clear()
            self.exchange.reset()
        if after is NeighborState.SLEEPING:
            self.flooding.sleep()
        elif event is NeighborEvent.WOKE:
            self.flooding.wake()
        elif after not in ADJACENT:
            self.flooding.reset()

        self.interface.neighbor_changed(self)
        if self.link:
            self.link.neighbor_changed(event, reason)
        elif NeighborState.FULL in (before, after) or (before in TWO_WAY) != (after in TWO_WAY):
            self.interface.area.advertise()
            self.interface.election.neighbor_changed()
        if event is NeighborEvent.KILL_NEIGHBOR:
            self.grace.end(reason)
        if after is NeighborState.EXSTART:
            self.exchange.start()
