"""Detects a peer that keeps its session alive, and does not acknowledge or does not read what it is sent.

TCPCL has no such time limit, and an acknowledgment can be late for good reasons. The limit therefore allows for the
round trip, for one segment on a slow link, and for a slow disk. Time also does not count while TCP is still
delivering the data in question, while the peer's own data arrives ahead of its acknowledgment, or while this node has
stopped reading.
"""

import math
from collections.abc import Callable

from spaceospf.dtn.cla.tcpcl.transfer import OutgoingTransfers
from spaceospf.model.timers import IntervalTimer, Timers

_CHECK_S = 2.0
_SEGMENT_BYTES = 1 << 18
_SLOW_LINK_BPS, _SLOW_DISK_BPS, _SLOWEST_RETURN_BPS = 64e3, 40e6, 1e3
_MAX_AHEAD_BYTES = 16 << 20
"""The most data that the peer's buffers are believed to hold ahead of an acknowledgment."""

TimeoutAndRate = Callable[[], tuple[float, float]]
"""Returns the time that a peer has in any case, in seconds, and the rate of the link to it."""


class ProgressWatch:
    """Calls `expire` with the time waited. Its timer runs only while something is outstanding."""

    def __init__(
        self,
        timers: Timers,
        outgoing: OutgoingTransfers,
        has_acks: bool,
        timeout_and_rate: TimeoutAndRate,
        is_reading: Callable[[], bool],
        expire: Callable[[float], None],
    ) -> None:
        self._timers, self._outgoing, self._has_acks = timers, outgoing, has_acks
        self._timeout_and_rate, self._is_reading, self._expire = timeout_and_rate, is_reading, expire
        self._timer = IntervalTimer(timers, self._check)
        self._is_congested = False
        self._progress: int | None = None
        self._waited_s = self._limit_s = 0.0
        # Offsets in the stream that we send. What the peer must answer next ends at or before `_awaited`.
        self._written = self._delivered = self._awaited = self._ahead_bytes = 0

    def wrote(self, size: int) -> None:
        self._written += size
        self._start()

    def set_congested(self, is_congested: bool) -> None:
        self._is_congested = is_congested
        if not (is_congested or self._awaits_acks):
            self._progress = None
        self._start()

    def set_undelivered(self, size: int) -> None:
        """Note how many of the bytes that were written the peer's TCP has yet to acknowledge."""
        delivered = self._written - size
        if self._delivered < min(delivered, self._awaited):
            self._waited_s = 0.0
        self._delivered = max(self._delivered, delivered)

    def received_data(self, size: int) -> None:
        self._ahead_bytes += size
        if self._ahead_bytes <= _MAX_AHEAD_BYTES:
            self._waited_s = max(0.0, self._waited_s - size * 8 / _SLOWEST_RETURN_BPS)

    def stop(self) -> None:
        self._timer.stop()

    @property
    def _awaits_acks(self) -> bool:
        return self._has_acks and self._outgoing.unacknowledged_bytes > 0

    @property
    def _interval_s(self) -> float:
        return _CHECK_S * self._timers.values.interval_unit_s

    def _start(self) -> None:
        if self._timer.when == math.inf:
            self._timer.set(self._timers.now + self._interval_s)

    def _check(self) -> None:
        """Time is counted in checks, so that a pause of this process is not held against the peer."""
        if not (self._awaits_acks or self._is_congested):
            self._progress = None
            return
        if self._progress == self._outgoing.progress:
            if self._is_reading():
                self._waited_s += self._interval_s
        else:
            self._begin_wait()
        if self._waited_s < self._limit_s:
            self._start()
        else:
            self._expire(self._waited_s)

    def _begin_wait(self) -> None:
        outgoing, (base_s, rate_bps) = self._outgoing, self._timeout_and_rate()
        unacknowledged = outgoing.unacknowledged_bytes if self._has_acks else _SEGMENT_BYTES
        link_s = min(unacknowledged, _SEGMENT_BYTES) * 8 / min(rate_bps, _SLOW_LINK_BPS)
        # A bundle's earlier segments are acknowledged before they are on disk, and its last one waits for them all.
        unsynced = outgoing.unanswered_bytes - outgoing.unsent_bytes - outgoing.unacknowledged_bytes
        self._limit_s = base_s + link_s + unsynced * 8 / _SLOW_DISK_BPS
        self._progress, self._waited_s = outgoing.progress, 0.0
        self._awaited, self._ahead_bytes = self._written, 0
