"""The daemon's clock: the wall clock, or the faster clock of a lab."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Protocol

from spaceospf.model.timer_values import REAL_TIME, TimerValues

_SPF_JITTER_S = 0.6
"""The SPF jitter that is added for each unit of stretch above 1."""
_WITHIN_MARGINS = ("spf_", "summary_")
"""These timers must be short beside the guard time, so they grow no more than it does."""


class Cancelable(Protocol):
    def cancel(self) -> None: ...


@dataclass(frozen=True, slots=True)
class Clock:
    """A linear mapping from the host's monotonic clock to the node's time.

    It reads `instant` when the monotonic clock reads `monotonic`, and it runs `speed` times as fast.

    On a fast clock, a router multiplies its protocol intervals by `stretch`, and its guard and settling times
    by `margin_scale`. The margin scale cannot change after the router has started.
    """

    monotonic: float
    instant: float
    speed: float = 1.0
    stretch: float = 1.0
    margin_scale: float = 1.0

    @classmethod
    def wall(cls) -> "Clock":
        return cls(time.monotonic(), time.time())

    def timer_values(self) -> TimerValues:
        """Return the timer values for a node that runs on this clock."""
        routing_stretch = min(self.stretch, self.margin_scale)
        scaled = {
            name: getattr(REAL_TIME, name)
            * (routing_stretch if name.startswith(_WITHIN_MARGINS) else self.stretch)
            for name in (field.name for field in fields(REAL_TIME))
        }
        jitter_s = _SPF_JITTER_S * (routing_stretch - 1)
        return replace(TimerValues(**scaled), margin_unit_s=self.margin_scale, spf_jitter_s=jitter_s)

    def now(self) -> float:
        return self.at(time.monotonic())

    def shifted(self, offset_s: float) -> "Clock":
        return replace(self, instant=self.instant + offset_s)

    def call_at(self, instant: float, callback: Callable[[], object]) -> Cancelable:
        """Have the running event loop call `callback` when this clock reads `instant`."""
        return asyncio.get_running_loop().call_at(self.to_monotonic(instant), callback)

    def at(self, monotonic: float) -> float:
        return self.instant + (monotonic - self.monotonic) * self.speed

    def to_monotonic(self, instant: float) -> float:
        return self.monotonic + (instant - self.instant) / self.speed
