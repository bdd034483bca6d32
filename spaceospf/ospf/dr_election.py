"""An interface's state, and on a broadcast network the election of its designated routers (RFC 2328 9.3, 9.4)."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from spaceospf.model.ids import dotted
from spaceospf.model.timers import StrictTimer, Timer
from spaceospf.ospf.fsm import INTERFACE_TRANSITIONS, TWO_WAY, InterfaceEvent, InterfaceState

if TYPE_CHECKING:
    from spaceospf.ospf.interface import Interface
    from spaceospf.ospf.neighbor import Neighbor


class DrDeclaration(NamedTuple):
    """What a router's Hellos say."""

    priority: int = 0
    designated: int = 0
    backup: int = 0


def elect(votes: dict[int, DrDeclaration]) -> tuple[int, int]:
    """Steps 2 and 3: the designated router and its backup, or 0 for none."""

    def best(routers: Iterable[int]) -> int:
        return max(routers, key=lambda router: (votes[router].priority, router), default=0)

    eligible = [router for router, vote in votes.items() if vote.priority]
    others = [router for router in eligible if votes[router].designated != router]
    backup = best(router for router in others if votes[router].backup == router) or best(others)
    return best(router for router in eligible if votes[router].designated == router) or backup, backup


class Election:
    """`vote` is ours, and so names the designated router and its backup."""

    def __init__(self, interface: Interface) -> None:
        self._interface, self._router = interface, interface.router
        self.state, self.vote = InterfaceState.DOWN, DrDeclaration(interface.config.priority)
        self._wait = StrictTimer(self._router.timers, lambda: self.fire(InterfaceEvent.WAIT_TIMER))
        self._change = Timer(self._router.timers, lambda: self.fire(InterfaceEvent.NEIGHBOR_CHANGE))

    @property
    def is_designated(self) -> bool:
        """As the designated router or its backup."""
        return self.state in (InterfaceState.DR, InterfaceState.BACKUP)

    def wants_adjacency(self, neighbor: Neighbor) -> bool:
        """RFC 2328 10.4."""
        return not self._interface.config.is_broadcast or self.is_designated or neighbor.id in self.vote[1:]

    def up(self) -> None:
        config = self._interface.config
        if not config.is_broadcast:
            self.fire(InterfaceEvent.UP_POINT_TO_POINT)
        elif not config.priority:
            self.fire(InterfaceEvent.UP_INELIGIBLE)
        else:
            self.fire(InterfaceEvent.UP_ELIGIBLE)
            self._wait.set(self._router.timers.now + self._interface.greeter.dead_s)

    def heard(self, neighbor: Neighbor, vote: DrDeclaration) -> None:
        """A Hello from a two-way neighbor (RFC 2328 10.5)."""
        if not self._interface.config.is_broadcast or neighbor.grace.is_helped:
            return
        before, neighbor.vote, us = neighbor.vote, vote, self._router.id
        if self.state is InterfaceState.WAITING:
            # RFC 3623 2. A backup that had not yet heard the designated router would elect itself in its place.
            had_role = vote.designated == us or vote[1:] == (neighbor.id, us)
            if self._router.restart.is_under_way and had_role:
                self.vote = self.vote._replace(designated=vote.designated, backup=vote.backup)
                self.fire(InterfaceEvent.BACKUP_SEEN)
            elif vote.backup == neighbor.id or (vote.designated == neighbor.id and not vote.backup):
                self.fire(InterfaceEvent.BACKUP_SEEN)
        elif vote != before:
            self.neighbor_changed()

    def neighbor_changed(self) -> None:
        if self._interface.config.is_broadcast:
            self._change.start_by(self._router.timers.now)

    def fire(self, event: InterfaceEvent) -> None:
        if (self.state, event) not in INTERFACE_TRANSITIONS:
            return
        before = (self.state, self.vote)
        self.state = INTERFACE_TRANSITIONS[self.state, event] or self._elect()
        if self.state is InterfaceState.DOWN:
            self.vote = DrDeclaration(self.vote.priority)
        if self._interface.config.is_broadcast and before != (self.state, self.vote):
            roles = "the designated router is {}, and its backup {}".format(*map(dotted, self.vote[1:]))
            self._router.log.info(
                f"interface {self._interface}: {before[0]} -> {self.state} ({event}): {roles}"
            )
            self._interface.roles_changed()

    def _elect(self) -> InterfaceState:
        us = self._router.id
        votes = {
            n.id: n.vote
            for n in self._interface.neighbors.values()
            if n.state in TWO_WAY or n.grace.is_helped
        }
        for _ in range(2):  # Step 4: again if our own role has changed.
            was = [role == us for role in self.vote[1:]]
            self.vote = DrDeclaration(self.vote.priority, *elect(votes | {us: self.vote}))
            if was == [role == us for role in self.vote[1:]]:
                break
        if self.vote.designated == us:
            return InterfaceState.DR
        return InterfaceState.BACKUP if self.vote.backup == us else InterfaceState.DR_OTHER
