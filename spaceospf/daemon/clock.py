"""The wall clock, or a lab's faster one."""

import time
from dataclasses import dataclass, fields, replace

from spaceospf.model.timer_values import REAL_TIME, TimerValues

_SPF_JITTER_S = 0.6
"""For each unit of stretch above 1."""


@dataclass(frozen=True, slots=True)
class Clock:
    """Reads `instant` when the monotonic clock reads `monotonic`, and runs `speed` times as fast.

    A router on a fast clock makes its protocol's intervals `stretch` times as long, and its guard and
    settling times `margin_scale` times as long. The latter cannot change once it has started.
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
        scaled = {field.name: getattr(REAL_TIME, field.name) * self.stretch for field in fields(REAL_TIME)}
        jitter_s = _SPF_JITTER_S * (self.stretch - 1)
        return replace(TimerValues(**scaled), margin_unit_s=self.margin_scale, spf_jitter_s=jitter_s)

    def now(self) -> float:
        return self.at(time.monotonic())

    def at(self, monotonic: float) -> float:
        return self.instant + (monotonic - self.monotonic) * self.speed

    def to_monotonic(self, instant: float) -> float:
        return self.monotonic + (instant - self.instant) / self.speed
