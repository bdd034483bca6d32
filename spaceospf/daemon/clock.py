"""The wall clock, or a lab's faster one."""

import time
from dataclasses import dataclass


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

    def now(self) -> float:
        return self.at(time.monotonic())

    def at(self, monotonic: float) -> float:
        return self.instant + (monotonic - self.monotonic) * self.speed

    def to_monotonic(self, instant: float) -> float:
        return self.monotonic + (instant - self.instant) / self.speed
