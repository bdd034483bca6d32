"""Long jobs, such as a pass over every stored bundle, run in short slices so that they cannot delay a Hello."""

from collections import OrderedDict
from collections.abc import Iterator

from spaceospf.model.timers import Timer, Timers
from spaceospf.routing.cgr.search import WorkCounter

NEXT_TURN_S = 1e-6
"""A timer that is set this far ahead lets the driver handle all other events first."""

SLICE_LINKS = 10_000
"""A slice ends once route searches have examined this many links, which takes a few milliseconds."""

_SLICE_STEPS = 128
_BYTES_PER_STEP = 1 << 15


def steps_for(size: int) -> list[None]:
    """Return the extra steps that a job should yield after it has read `size` bytes."""
    return [None] * (size // _BYTES_PER_STEP)


class BackgroundJobs:
    """Runs jobs one after another, a slice at a time. `work` counts the links that route searches examine.

    A job is a generator that yields after each small step. Any state may have changed when it resumes.
    """

    def __init__(self, timers: Timers) -> None:
        self._timers, self.work = timers, WorkCounter()
        self._current: Iterator[None] | None = None
        self._waiting: OrderedDict[object, Iterator[None]] = OrderedDict()
        self._timer = Timer(timers, self._advance)

    def run(self, job: Iterator[None], key: object = None) -> None:
        """Start a job at once if none is running. Otherwise queue it, replacing a queued job with the same `key`."""
        if self._current is None:
            self._current = job
            self._advance()
        else:
            self._waiting[job if key is None else key] = job

    def _advance(self) -> None:
        enough = self.work.links + SLICE_LINKS
        try:
            for _ in range(_SLICE_STEPS):
                if self._current is None or self.work.links >= enough:
                    break
                if next(self._current, True):
                    self._current = self._waiting.popitem(last=False)[1] if self._waiting else None
        finally:
            if self._current is not None:
                self._timer.start(self._timers.now + NEXT_TURN_S)
