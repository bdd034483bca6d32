"""Keeps what is sent to one neighbor within a share of the link's rate."""

from collections import deque
from collections.abc import Callable

from spaceospf.model.timers import Timer, Timers

SHARE = 0.5
"""Of the link's rate, what OSPF may take while it has a backlog."""

_PACED_BELOW_BPS = 1e6
_IPV6_BYTES = 40
_MAX_WAITING = 4096


class Pacer:
    """`rate_bps` gives the link's rate as it is now, and `areas` is how many share it."""

    def __init__(self, timers: Timers, rate_bps: Callable[[], float], areas: Callable[[], int]) -> None:
        self._timers, self._rate_bps, self._areas = timers, rate_bps, areas
        self._waiting: deque[tuple[Callable[[], None], int]] = deque(maxlen=_MAX_WAITING)
        self._free_at = self._charged_at = timers.now
        self._timer = Timer(timers, self._release)

    @property
    def is_slow(self) -> bool:
        return 0 < self._rate_bps() < _PACED_BELOW_BPS

    @property
    def free_at(self) -> float:
        """When the next packet may go. A clock that has stepped back forgives the debt."""
        return self._free_at if self._charged_at <= self._timers.now else self._timers.now

    def send(self, transmit: Callable[[], None], size: int) -> None:
        self._waiting.append((transmit, size))
        self._release()

    def charge(self, size: int) -> None:
        if self.is_slow:
            busy_s = (size + _IPV6_BYTES) * 8 * self._areas() / (SHARE * max(1.0, self._rate_bps()))
            self._free_at = max(self.free_at, self._timers.now) + busy_s
            self._charged_at = self._timers.now

    def clear(self) -> None:
        self._waiting.clear()

    def _release(self) -> None:
        while self._waiting and self.free_at <= self._timers.now:
            transmit, size = self._waiting.popleft()
            transmit()
            self.charge(size)
        if self._waiting:
            self._timer.start(self.free_at)
