"""The clock of a fast `lab run`, which waits for any process that is behind (time dilation).

The pacer moves the clock forward in short segments, and publishes each in shared memory. Every other process is a
participant. It publishes its next deadline, and since when it has been busy, and the pacer wakes it when it is due.
"""

import asyncio
import math
import mmap
import os
import select
import selectors
import struct
import time
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from spaceospf.daemon.clock import Cancelable, Clock

_SEGMENT = struct.Struct("4d")
_SEGMENTS = 256
"""Segments are written to a ring buffer, so that a reader never sees one that is half written."""


class Segment(NamedTuple):
    """The clock reads `instant` when the monotonic clock reads `monotonic`, and stops when it reaches `end`."""

    monotonic: float
    instant: float
    speed: float
    end: float


class SharedTime:
    """The state that the processes share. It is made before they are forked, with a slot for each of `names`.

    deadlines   for each slot, the time at which it must next be woken
    busy_since  the time at which it began its present work, or infinity if it is idle
    is_present  whether the clock waits for it
    epolls      its event loop's epoll instance, which is readable while it has input that it has not read
    wakers      an eventfd in that epoll instance
    finished    an eventfd that a participant signals whenever it becomes idle
    """

    def __init__(self, names: Iterable[Hashable]) -> None:
        self.slots = {name: slot for slot, name in enumerate(names)}
        self.deadlines, self.busy_since = (_shared_times(len(self.slots)) for _ in range(2))
        self.is_present = mmap.mmap(-1, len(self.slots))
        self.epolls = [select.epoll() for _ in self.slots]
        self.wakers = [os.eventfd(0, os.EFD_NONBLOCK) for _ in self.slots]
        for epoll, waker in zip(self.epolls, self.wakers, strict=True):
            epoll.register(waker, select.EPOLLIN | select.EPOLLET)
        self.finished = os.eventfd(0, os.EFD_NONBLOCK)
        self.participants: dict[Hashable, Participant] = {}
        self._segments, self._latest = mmap.mmap(-1, _SEGMENTS * _SEGMENT.size), mmap.mmap(-1, 1)

    def now(self) -> float:
        monotonic, instant, speed, end = _SEGMENT.unpack_from(self._segments, self._latest[0] * _SEGMENT.size)
        return float(min(end, instant + max(0.0, time.monotonic() - monotonic) * speed))

    def publish(self, segment: Segment) -> None:
        index = (self._latest[0] + 1) % _SEGMENTS
        _SEGMENT.pack_into(self._segments, index * _SEGMENT.size, *segment)
        self._latest[0] = index

    def expect(self, name: Hashable) -> list[int]:
        """Make the clock wait for a process that is about to be forked. Return the descriptors that it must keep."""
        slot = self.slots[name]
        self.busy_since[slot], self.deadlines[slot], self.is_present[slot] = self.now(), math.inf, True
        return [self.epolls[slot].fileno(), self.wakers[slot], self.finished]

    def forget(self, name: Hashable) -> None:
        """Stop waiting for a process that has ended."""
        self.is_present[self.slots[name]] = False

    def descriptors(self) -> list[int]:
        return [*(epoll.fileno() for epoll in self.epolls), *self.wakers, self.finished]


def _shared_times(count: int) -> "memoryview[float]":
    times = memoryview(mmap.mmap(-1, 8 * count)).cast("d")
    for slot in range(count):
        times[slot] = math.inf
    return times


@dataclass(slots=True, eq=False)
class _Alarm:
    alarms: list["_Alarm"]
    at: float
    callback: Callable[[], object]

    def cancel(self) -> None:
        if self in self.alarms:
            self.alarms.remove(self)


class Participant(selectors.EpollSelector):
    """The selector of a process for which the clock waits. It is busy except while it is blocked in `select`.

    `has_thread_work` says whether it is busy even then.
    """

    def __init__(self, shared: SharedTime, name: Hashable) -> None:
        super().__init__()
        self._shared, self._slot = shared, shared.slots[name]
        os.dup2(shared.epolls[self._slot].fileno(), self.fileno())
        self._alarms: list[_Alarm] = []
        self.has_thread_work: Callable[[], bool] = lambda: False
        shared.participants[name] = self

    def set_alarm(self, at: float, callback: Callable[[], object]) -> Cancelable:
        """Call `callback` from within `select`, and return from it, once the clock has reached `at`."""
        self._alarms.append(alarm := _Alarm(self._alarms, at, callback))
        return alarm

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        shared, slot = self._shared, self._slot
        shared.deadlines[slot] = deadline = min([alarm.at for alarm in self._alarms], default=math.inf)
        if deadline <= shared.now():
            timeout = 0
        elif (timeout is None or timeout > 0) and not self.has_thread_work():
            shared.busy_since[slot], shared.is_present[slot] = math.inf, True
            os.eventfd_write(shared.finished, 1)
        events, now = super().select(timeout), shared.now()
        shared.busy_since[slot] = min(shared.busy_since[slot], now, deadline)
        if deadline <= now:
            for alarm in [alarm for alarm in self._alarms if alarm.at <= now]:
                alarm.cancel()
                alarm.callback()
        return events


@dataclass(frozen=True, slots=True)
class SharedClock(Clock):
    """One participant's view of the shared time. The inherited line is the one that the pacer tries to follow."""

    shared: SharedTime = field(kw_only=True)
    name: Hashable = field(kw_only=True)
    offset_s: float = 0.0

    def now(self) -> float:
        return self.shared.now() + self.offset_s

    def shifted(self, offset_s: float) -> "SharedClock":
        return replace(self, instant=self.instant + offset_s, offset_s=self.offset_s + offset_s)

    def call_at(self, instant: float, callback: Callable[[], object]) -> Cancelable:
        return _Call(self.shared.participants[self.name], instant - self.offset_s, callback)


class _Call:
    """An alarm that hands its callback to the event loop. It can be canceled until the callback has run."""

    def __init__(self, participant: Participant, at: float, callback: Callable[[], object]) -> None:
        self._callback: Callable[[], object] | None = callback
        self._alarm = participant.set_alarm(at, lambda: asyncio.get_running_loop().call_soon(self._run))

    def _run(self) -> None:
        if self._callback:
            self._callback()

    def cancel(self) -> None:
        self._alarm.cancel()
        self._callback = None


def clock_for(clock: Clock, name: Hashable) -> tuple[Clock, list[int]]:
    """Return the clock of a process that is about to be forked, and the descriptors that the process must keep."""
    if isinstance(clock, SharedClock):
        return replace(clock, name=name), clock.shared.expect(name)
    return clock, []


def forget(clock: Clock, name: Hashable) -> None:
    if isinstance(clock, SharedClock):
        clock.shared.forget(name)


def open_selector(clock: Clock) -> selectors.BaseSelector:
    """Return the selector on which this process must do all of its waiting."""
    return (
        Participant(clock.shared, clock.name) if isinstance(clock, SharedClock) else selectors.EpollSelector()
    )


def select_until(
    selector: selectors.BaseSelector, clock: Clock, instant: float, timeout_s: float = math.inf
) -> list[tuple[selectors.SelectorKey, int]]:
    """Wait for input, but no longer than until the clock reads `instant`, or than `timeout_s` of real time."""
    if not isinstance(selector, Participant):
        timeout_s = min(timeout_s, clock.to_monotonic(instant) - time.monotonic())
        return selector.select(timeout_s if timeout_s < math.inf else None)
    alarm = selector.set_alarm(instant, lambda: None)
    try:
        return selector.select(timeout_s if timeout_s < math.inf else None)
    finally:
        alarm.cancel()


def run_async(selector: selectors.BaseSelector, job: Any) -> None:
    with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(selector)) as runner:
        runner.run(job)
