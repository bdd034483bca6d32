"""Timers on a clock that the driver supplies.

The clock tells the date, because contact plans need it, and so it can step. No interval may become longer when it
does. `Timers.step` moves each timer as its class requires:

Timer          It expires at once. Its action checks again what is due, so it is safe to run it early.
IntervalTimer  It keeps the time that it had left.
DateTimer      It keeps its date.
StrictTimer    It keeps whichever of the two is earlier. This suits a timeout that includes a wait for a contact.

An owner that measures an interval from a time that it has stored must move that time too. `on_step` tells it when.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from heapq import heappop, heappush, heapreplace

from spaceospf.model.timer_values import REAL_TIME, TimerValues

_STALE_ENTRY_ALLOWANCE = 32

OnStep = Callable[[float], None]


class Timers:
    """The timer queue of one router. `now` is the latest time that the driver supplied."""

    def __init__(self, now: float, values: TimerValues = REAL_TIME) -> None:
        self.now, self.values = now, values
        self._queue: list[tuple[float, int, Timer]] = []
        self._serial, self._compact_at = 0, _STALE_ENTRY_ALLOWANCE
        self.ready_tasks: deque[SlicedTask] = deque()

    def next(self) -> float:
        """Return the time at which `run` must be called next, or infinity if nothing is scheduled."""
        if self.ready_tasks:
            return self.now
        queue = self._queue
        while queue and queue[0][0] != queue[0][2].when:
            heappop(queue)
        return queue[0][0] if queue else math.inf

    def run(self, now: float) -> None:
        """Run all timers that are due, and then one step of one sliced task."""
        self.now, queue = now, self._queue
        while queue and queue[0][0] <= now:
            when, _, timer = heappop(queue)
            if when == timer.when:
                timer.when = math.inf
                timer.expire()
        if self.ready_tasks:
            self.ready_tasks.popleft().step()

    def first_due(self, now: float) -> "Timer | None":
        """Return the timer that `run` would run first, if there is one."""
        queue = self._queue
        while queue and queue[0][0] <= now:
            when, _, timer = queue[0]
            if when == timer.when:
                return timer
            heappop(queue)
        return None

    def restart_first(self, when: float) -> None:
        """Start the timer that `first_due` returned again, in place of running it."""
        timer = self._queue[0][2]
        timer.when = when
        self._serial += 1
        heapreplace(self._queue, (when, self._serial, timer))

    def step(self, step_s: float) -> None:
        """Adjust the running timers to a clock that has jumped by `step_s`, and now reads `now`."""
        running = dict.fromkeys(timer for when, _, timer in sorted(self._queue) if when == timer.when)
        for timer in running:
            timer.clock_stepped(step_s)

    def add(self, timer: "Timer") -> None:
        self._serial += 1
        heappush(self._queue, (timer.when, self._serial, timer))
        if len(self._queue) > self._compact_at:
            self._compact()

    def _compact(self) -> None:
        """Remove stale entries from the queue.

        A timer that is stopped or restarted leaves its old entry in the queue, and that entry may not be due
        for years.
        """
        running: dict[Timer, tuple[float, int, Timer]] = {}
        for entry in sorted(entry for entry in self._queue if entry[0] == entry[2].when):
            running.setdefault(entry[2], entry)
        self._queue[:] = running.values()
        self._compact_at = 2 * len(running) + _STALE_ENTRY_ALLOWANCE


class Timer:
    """A one-shot timer. `when` is its expiry time, or infinity while it is stopped.

    If the clock steps while the timer is running, `on_step` is called with the size of the step.
    """

    __slots__ = ("_on_step", "_timers", "action", "when")

    def __init__(self, timers: Timers, action: Callable[[], None], on_step: OnStep | None = None) -> None:
        self._timers, self.action, self.when, self._on_step = timers, action, math.inf, on_step

    def start(self, when: float) -> None:
        if when != self.when:
            self.when = when
            if when != math.inf:
                self._timers.add(self)

    def start_by(self, when: float) -> None:
        """Start the timer for `when`, unless it is already due earlier."""
        if when < self.when:
            self.start(when)

    def stop(self) -> None:
        self.when = math.inf

    def expire(self) -> None:
        self.action()

    def clock_stepped(self, step_s: float) -> None:
        if self._on_step:
            self._on_step(step_s)
        self.start_by(self._timers.now)


class SlicedTask(Timer):
    """A timer for a long job. The job yields regularly, so that packets and other timers do not wait for it.

    If the timer expires while the job is running, the job runs once more after it has finished.
    """

    __slots__ = ("_is_pending", "_job", "_steps")

    def __init__(self, timers: Timers, job: Callable[[], Iterator[None] | None]) -> None:
        super().__init__(timers, self._enqueue)
        self._job, self._is_pending = job, False
        self._steps: Iterator[None] | None = None

    @property
    def is_idle(self) -> bool:
        return self.when == math.inf and not self._is_pending and self._steps is None

    def stop(self) -> None:
        self.when, self._is_pending = math.inf, False

    def step(self) -> None:
        if self._steps is None and self._is_pending:
            self._is_pending = False
            self._steps = self._job()
        steps, self._steps = self._steps, None  # If the job raises an exception, it is not resumed.
        if steps is not None and next(steps, True) is None:
            self._steps = steps
        if self._steps or self._is_pending:
            self._timers.ready_tasks.append(self)

    def _enqueue(self) -> None:
        if not self._is_pending and self._steps is None:
            self._timers.ready_tasks.append(self)
        self._is_pending = True


class StrictTimer(Timer):
    """A timer for an action that must not run early.

    It is not part of a reference cycle, so it is freed without the garbage collector.
    """

    __slots__ = ("_due",)

    def __init__(self, timers: Timers, action: Callable[[], None], on_step: OnStep | None = None) -> None:
        super().__init__(timers, action, on_step)
        self._due = math.inf

    def set(self, due: float) -> None:
        self._due = due
        self.start_by(due)

    def stop(self) -> None:
        self._due = self.when = math.inf

    def expire(self) -> None:
        if self._timers.now < self._due:
            self.start(self._due)
        else:
            self._due = math.inf
            self.action()

    def clock_stepped(self, step_s: float) -> None:
        self._due += self._shift_s(step_s)
        super().clock_stepped(step_s)

    def _shift_s(self, step_s: float) -> float:
        return min(step_s, 0.0)


class IntervalTimer(StrictTimer):
    """A strict timer that runs for the same length of time, however the clock steps."""

    __slots__ = ()

    def _shift_s(self, step_s: float) -> float:
        return step_s


class DateTimer(StrictTimer):
    """A strict timer for a time in a schedule, such as the start of a contact."""

    __slots__ = ()

    def _shift_s(self, step_s: float) -> float:
        return 0.0
