"""The queues and the transmitter of one direction of a link. The lab's channel behaves in the same way.

The size of a frame is the length of its IPv6 packet, and times are in the scenario's seconds. Routing packets
have a queue of their own, and the next frame is taken from it whenever it is not empty. A frame that is being
sent is never interrupted. A frame that does not fit in its queue is dropped (tail drop). A frame starts to
propagate when its last bit has been sent, and one that is lost to the error rate still takes its time to send.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Generic, TypeVar

from spaceospf.scenario.limits import UNLIMITED as UNLIMITED
from spaceospf.scenario.limits import LinkLimits as LinkLimits

T = TypeVar("T")

MIN_ROUTING_QUEUE_BYTES = 1 << 18
"""The routing queue is as large as the data queue, and at least this large, so that it holds a burst of LSAs."""


@dataclass(slots=True)
class LinkStats:
    """The counters of one direction of a link.

    `bytes_sent` and `busy_s` include the frames that were then lost. `dropped_link_down` counts the frames that
    were waiting or being sent when the link went down, and not those that were offered to a link that was down.
    """

    bytes_sent: int = 0
    busy_s: float = 0.0
    dropped_queue_full: int = 0
    dropped_error: int = 0
    dropped_link_down: int = 0

    def __sub__(self, earlier: "LinkStats") -> "LinkStats":
        return LinkStats(*(a - b for a, b in zip(astuple(self), astuple(earlier), strict=True)))


class Transmitter(Generic[T]):
    """Sends frames one at a time. `random` returns a number from 0 to 1, and decides which frames are lost.

    The driver calls `offer` for each frame. It calls `send_next` whenever `is_waiting` is true and the time has
    reached `free_at`, and it does so before it offers a later frame. If the link is down by then, or its rate is
    zero, it calls `drop_waiting` instead.
    """

    __slots__ = ("_burst_s", "_burst_start", "_queued_bytes", "_queues", "_random", "free_at", "stats")

    def __init__(self, random: Callable[[], float]) -> None:
        self._random = random
        self._queues: tuple[deque[tuple[T, int]], deque[tuple[T, int]]] = (deque(), deque())
        self._queued_bytes = [0, 0]  # Like `_queues`, this is indexed by `is_routing`.
        self.free_at = self._burst_start = -math.inf
        self._burst_s = 0.0
        self.stats = LinkStats()

    @property
    def is_waiting(self) -> bool:
        return bool(self._queues[0] or self._queues[1])

    def offer(self, limits: LinkLimits, frame: T, size: int, is_routing: bool) -> bool:
        """Queue a frame, or return False if it is dropped. An empty queue accepts a frame of any size."""
        room = max(limits.queue_bytes, MIN_ROUTING_QUEUE_BYTES) if is_routing else limits.queue_bytes
        queued = self._queued_bytes[is_routing]
        if not limits.rate_bps or (queued and queued + size > room and limits.rate_bps < math.inf):
            self.stats.dropped_queue_full += 1
            return False
        self._queues[is_routing].append((frame, size))
        self._queued_bytes[is_routing] += size
        return True

    def send_next(self, now: float, limits: LinkLimits) -> tuple[T, bool]:
        """Start to send the next frame, which ends at the new `free_at`. Return it, and whether it is intact."""
        is_routing = bool(self._queues[True])
        frame, size = self._queues[is_routing].popleft()
        self._queued_bytes[is_routing] -= size
        duration_s = size * 8 / limits.rate_bps
        # A time since 1970 is exact only to 0.2 microseconds, so the durations of consecutive frames are added first.
        if now > self.free_at:
            self._burst_start, self._burst_s = now, 0.0
        self._burst_s += duration_s
        self.free_at = self._burst_start + self._burst_s
        self.stats.bytes_sent += size
        self.stats.busy_s += duration_s
        if limits.error_rate and self._random() < limits.error_rate:
            self.stats.dropped_error += 1
            return frame, False
        return frame, True

    def drop_waiting(self) -> list[T]:
        """Empty both queues because the link has gone down, and return their frames."""
        frames = [frame for queue in self._queues for frame, _ in queue]
        for queue in self._queues:
            queue.clear()
        self._queued_bytes = [0, 0]
        self.stats.dropped_link_down += len(frames)
        return frames
