"""Decides which of the kernel's routes to advertise, so that redistribution cannot form a loop.

A kernel route has no tag that tells where it came from. Another daemon may have learned it from a second gateway,
which learned it from OSPF. So a route of another daemon waits while OSPF has the same prefix. In the other
direction, we install no route to a prefix that the kernel has, because another daemon could export that route.
Both rules last for a hold-down time, while the other routers learn of a withdrawal.
"""

import math
import random
from collections.abc import Callable, Iterable, Mapping
from enum import Enum

from spaceospf.model.timers import Timer
from spaceospf.node.redistribute_config import RedistributeConfig
from spaceospf.node.rib.table import Rib
from spaceospf.ospf.instance import OspfInstance
from spaceospf.ospf.wire.lsa_ospfv3 import ExternalLsa
from spaceospf.ospf.wire.lsa_space import PrefixLsa


class Source(Enum):
    """A route of the HOST is connected or configured. A DAEMON has learned its route from another router."""

    HOST = 0
    DAEMON = 1


class KernelRoutes:
    """Calls `on_change` when `advertised` or `withdrawn` may have changed.

    `withdrawn` maps each prefix that has left the kernel to the end of its hold-down time.
    """

    def __init__(
        self, ospf: OspfInstance, config: RedistributeConfig, rib: Rib, on_change: Callable[[], None]
    ) -> None:
        self._ospf, self._config, self._rib, self._on_change = ospf, config, rib, on_change
        self.advertised: set[str] = set()
        self.withdrawn: dict[str, float] = {}
        self._sources: dict[str, Source] = {}
        self._waiting: set[str] = set()
        self._left_ospf: dict[str, float] = {}
        """The end of the hold-down time of each prefix that has lost its OSPF route."""
        self._is_attached, self._is_resuming = False, bool(ospf.restart.previous)
        self._random = random.Random(ospf.id)
        self._timer = Timer(ospf.timers, self._expire, self._clock_stepped)

    def reconfigure(self, config: RedistributeConfig) -> None:
        self._config = config
        if not config.hold:
            self._left_ospf.clear()
        self._admit(list(self._waiting))

    def update(self, changes: Mapping[str, Source | None]) -> None:
        """Record the source of the kernel's route to each prefix, or None if it no longer has one."""
        now, daemon_hold_s = self._ospf.timers.now, self._jittered_hold_s()
        for prefix, source in changes.items():
            if source is not None:
                self._sources[prefix] = source
                self.withdrawn.pop(prefix, None)
                self._rib.in_kernel.add(prefix)
                if prefix not in self.advertised:
                    self._waiting.add(prefix)
            elif (old := self._sources.pop(prefix, None)) is not None:
                self.advertised.discard(prefix)
                self._waiting.discard(prefix)
                hold_s = self._ospf.timers.values.redistribution_wait_s
                self.withdrawn[prefix] = now + max(hold_s, daemon_hold_s if old is Source.DAEMON else 0.0)
                self._timer.start_by(self.withdrawn[prefix])
        self._admit(changes)
        self._rib.select(changes)
        self._on_change()

    def ospf_routes_changed(self, prefixes: Iterable[str]) -> None:
        if not self._rib.in_kernel.isdisjoint(prefixes):
            self._on_change()
        if not (self._config.protocol or self._config.default):
            return
        if lost := [prefix for prefix in prefixes if not self._is_in_ospf(prefix)]:
            until = self._ospf.timers.now + self._jittered_hold_s()
            self._left_ospf.update(dict.fromkeys(lost, until))
            self._timer.start_by(until)
        was_attached, space = self._is_attached, self._rib.space
        self._is_attached = self._rib.colony.table.has_other_routers or bool(
            space and space.has_other_routers
        )
        if self._is_attached and not was_attached:
            self._admit(list(self._waiting))

    def resume(self) -> None:
        """After a graceful restart, go on advertising what the previous run did."""
        if self._is_resuming:
            self._is_resuming, ospf = False, self._ospf
            own = {
                entry.prefix
                for database in ospf.databases()
                for key, lsa in database.contents(PrefixLsa)
                if key.adv_router == ospf.id
                for entry in lsa.prefixes
            }
            externals = ospf.external_database.contents(ExternalLsa)
            own |= {lsa.entry.prefix for key, lsa in externals if key.adv_router == ospf.id and not lsa.tag}
            self.advertised |= own & self._waiting
            self._waiting -= own

    def _admit(self, prefixes: Iterable[str]) -> None:
        if admitted := [each for each in prefixes if each in self._waiting and self._may_advertise(each)]:
            self._waiting.difference_update(admitted)
            self.advertised.update(admitted)
            self._on_change()

    def _may_advertise(self, prefix: str) -> bool:
        """A router that reaches no other cannot tell yet whether OSPF has the prefix."""
        if self._sources[prefix] is Source.HOST or not self._config.hold:
            return True
        return self._is_attached and not self._is_in_ospf(prefix) and prefix not in self._left_ospf

    def _is_in_ospf(self, prefix: str) -> bool:
        space = self._rib.space
        return prefix in self._rib.colony.table.prefixes or bool(space and prefix in space.routes)

    def _jittered_hold_s(self) -> float:
        """Two gateways that wait for the same event must not both act when the wait is over."""
        return self._config.hold * self._ospf.timers.values.interval_unit_s * self._random.uniform(1, 1.5)

    def _expire(self) -> None:
        now = self._ospf.timers.now
        released, forgotten = (_pop_expired(each, now) for each in (self.withdrawn, self._left_ospf))
        self._timer.start(min((*self.withdrawn.values(), *self._left_ospf.values()), default=math.inf))
        self._rib.in_kernel.difference_update(released)
        self._rib.select(released)
        self._admit(forgotten)
        if released:
            self._on_change()

    def _clock_stepped(self, step_s: float) -> None:
        for ends in (self.withdrawn, self._left_ospf):
            for prefix in ends:
                ends[prefix] += step_s


def _pop_expired(ends: dict[str, float], now: float) -> list[str]:
    expired = [prefix for prefix, end in ends.items() if end <= now]
    for prefix in expired:
        del ends[prefix]
    return expired
