"""Moves the shared clock forward, as fast as was asked but never far ahead of work that is still to be done.

Work is a timer that is due, input that a process has not read, a process that is busy, or a frame that must be
delivered. The pacer runs in the channel's process, so the clock also waits for the channel.
"""

import contextlib
import math
import os
import select
import time
from itertools import compress
from typing import NamedTuple

from spaceospf.daemon.clock import Clock
from spaceospf.lab.options import has_many_routers
from spaceospf.lab.shared_clock import Segment, SharedTime
from spaceospf.routing.snapshot.ordered_fib import STEPS
from spaceospf.scenario.model import Scenario

_STEP_FRACTION = 0.9
_BUNDLE_TOLERANCE_S = 0.0002
_MAX_SEGMENT_S = 0.002
"""In real time. It bounds how late the pacer notices a timer that has just been set."""
_MAX_BUSY_SPEED = 1000.0
"""While there is work, the clock is slow enough for the channel to move a frame over several hops in a segment."""
_HANG_TIMEOUT_S, _HANG_TIMEOUT_SLOTS = 10.0, 50
"""The real time after which the clock goes on without a process that has hung. It grows above that many slots."""


class Pacing(NamedTuple):
    """The clock waits for work that is `tolerance_s` old. It then regains the time, at `catch_up` times its speed.

    At a speed of 1 or less it waits only during the cold start, and only if `waits_at_start` is true.
    """

    shared: SharedTime
    tolerance_s: float
    catch_up: float
    waits_at_start: bool = False


def plan_pacing(scenario: Scenario) -> Pacing:
    """Routes must change within one step of the ordered FIB. A bundle's delay includes each wait, so it needs less.

    A colony's router keeps real time, and its Hellos must not seem too far apart while the clock catches up.
    """
    nodes = (*scenario.nodes.values(), *(mote.spec for mote in scenario.surface_nodes.values()))
    tolerance_s = max(_BUNDLE_TOLERANCE_S, _STEP_FRACTION * scenario.routing.guard / STEPS)
    if any(flow.kind == "bundle" for flow in scenario.flows):
        tolerance_s = _BUNDLE_TOLERANCE_S
    shared = SharedTime(["supervisor", "ip", "bundle", *(node.number for node in nodes)])
    return Pacing(
        shared,
        tolerance_s,
        catch_up=2.0 if scenario.colonies else 8.0,
        waits_at_start=has_many_routers(scenario),
    )


class Pacer:
    """`waited_s` is the real time for which the clock has stood still."""

    def __init__(self, pacing: Pacing, supervisor: int) -> None:
        self._shared, self._tolerance_s, self._catch_up, self._waits_at_start = pacing
        self._first_target: Clock | None = None
        self._supervisor = supervisor
        self._slots = {epoll.fileno(): slot for slot, epoll in enumerate(self._shared.epolls)}
        self._inputs = select.epoll()
        for descriptor in self._slots:
            self._inputs.register(descriptor, select.EPOLLIN)
        self._changes = select.poll()
        for descriptor in (self._shared.finished, supervisor):
            self._changes.register(descriptor, select.POLLIN)
        self._unread_since: dict[int, float] = {}
        self._woken_for = [math.inf] * len(self._slots)
        self._segment = Segment(0.0, -math.inf, 1.0, -math.inf)
        self._moved_at = time.monotonic()
        self._previous_frame_at = math.inf
        self.waited_s = 0.0

    def next_segment(self, target: Clock, next_frame_at: float) -> Segment | None:
        """Wait until the clock may move, and publish its next segment. The previous one must have ended.

        Return None instead if the supervisor has sent a message.
        """
        now = max(self._segment.end, target.instant)
        self._first_target = self._first_target or target
        is_starting = target is self._first_target
        if target.speed <= 1 and not (is_starting and self._waits_at_start):
            next_deadline, monotonic = self._wake(now), time.monotonic()
            end = min(target.at(monotonic + _MAX_SEGMENT_S), max(next_deadline, target.at(monotonic)))
            return self._publish(Segment(target.to_monotonic(now), now, target.speed, max(now, end)))
        tolerance_s = self._tolerance_s
        while True:
            next_deadline = self._wake(now)
            oldest = self._oldest_work(now)
            if (limit := oldest + tolerance_s) > now:
                break
            if self._wait(now):
                return None
        monotonic = time.monotonic()
        # Catching up during the cold start would only use up the scenario.
        speed = target.speed * (self._catch_up if now < target.at(monotonic) and not is_starting else 1.0)
        # A kernel may have answered a frame that was delivered in the previous segment.
        next_work = max(now, min(next_deadline, next_frame_at, self._previous_frame_at))
        self._previous_frame_at = next_frame_at
        if oldest < math.inf or next_work < now + tolerance_s:
            speed = min(speed, _MAX_BUSY_SPEED)
        # Timers and frames that are close together share a segment, which saves processor time.
        end = min(limit, max(next_work, now + tolerance_s / 2), now + speed * _MAX_SEGMENT_S)
        if end > (on_schedule := target.at(monotonic + (end - now) / speed)):
            speed = (
                (end - now) / (target.to_monotonic(end) - monotonic) if on_schedule > now else target.speed
            )
        return self._publish(Segment(monotonic, now, speed, end))

    def _publish(self, segment: Segment) -> Segment:
        self._segment, self._moved_at = segment, time.monotonic()
        self._shared.publish(segment)
        return segment

    def _wake(self, now: float) -> float:
        """Wake each participant whose deadline has come, and return the earliest deadline that has not."""
        deadlines = list(self._shared.deadlines)
        if (earliest := min(deadlines)) <= now:
            for slot in [slot for slot, deadline in enumerate(deadlines) if deadline <= now]:
                if deadlines[slot] != self._woken_for[slot]:
                    self._woken_for[slot] = deadlines[slot]
                    os.eventfd_write(self._shared.wakers[slot], 1)
                deadlines[slot] = math.inf
            earliest = min(deadlines)
        return earliest

    def _oldest_work(self, now: float) -> float:
        """Return the time of the oldest work that a participant has not finished, or infinity.

        Work moves from unread input, to a busy process, to frames that it has sent, and is looked for in that order.
        """
        shared, since = self._shared, self._unread_since
        unread = (self._slots[descriptor] for descriptor, _ in self._inputs.poll(0, len(self._slots)))
        self._unread_since = {slot: since.get(slot, now) for slot in unread if shared.is_present[slot]}
        is_present = shared.is_present[:]
        deadline = min(compress(shared.deadlines, is_present), default=math.inf)
        oldest = min(
            deadline if deadline <= now else math.inf,
            min(compress(shared.busy_since, is_present), default=math.inf),
            *self._unread_since.values(),
        )
        with contextlib.suppress(BlockingIOError):
            os.eventfd_read(shared.finished)
            return min(oldest, now)
        return oldest

    def _wait(self, now: float) -> bool:
        """Wait for a participant to become idle. Return whether the supervisor has sent a message."""
        shared, started = self._shared, time.monotonic()
        if started > self._moved_at + _HANG_TIMEOUT_S * max(1, len(self._slots) / _HANG_TIMEOUT_SLOTS):
            for slot in self._slots.values():
                since = min(
                    self._unread_since.get(slot, now), shared.deadlines[slot], shared.busy_since[slot]
                )
                if since + self._tolerance_s <= now:
                    shared.is_present[slot] = False
        ready = self._changes.poll(_MAX_SEGMENT_S * 1000)
        self.waited_s += time.monotonic() - started
        return any(descriptor == self._supervisor for descriptor, _ in ready)
