"""Work that grows with the store, done a slice at a time, so that it cannot hold up a Hello."""

from collections import OrderedDict
from collections.abc import Iterator

from spaceospf.model.timers import Timer, Timers
from spaceospf.routing.cgr.search import WorkCounter

NEXT_TURN_S = 1e-6
"""A timer that is set this far ahead lets the shell serve everything else first."""

SLICE_LINKS = 10_000
"""A slice ends once route searches have tried this many links in it, which takes a few milliseconds."""

_SLICE_STEPS = 128
_BYTES_A_STEP = 1 << 15


def steps_for(size: int) -> list[None]:
    """What a sweep yields, beyond its one step, for having read that many bytes."""
    return [None] * (size // _BYTES_A_STEP)


class Sweeps:
    """A sweep is a generator that yields after each small step. Anything may have changed when it resumes.

    Sweeps run in turn. One that finds no other under way has its first slice at once.
    """

    def __init__(self, timers: Timers, meter: WorkCounter) -> None:
        self._timers, self._meter = timers, meter
        self._current: Iterator[None] | None = None
        self._waiting: OrderedDict[object, Iterator[None]] = OrderedDict()
        self._timer = Timer(timers, self._advance)

    def run(self, sweep: Iterator[None], key: object = None) -> None:
        """It takes the place of one with the same `key` that has not begun."""
        if self._current is None:
            self._current = sweep
            self._advance()
        else:
            self._waiting[sweep if key is None else key] = sweep

    def _advance(self) -> None:
        enough = self._meter.links + SLICE_LINKS
        try:
            for _ in range(_SLICE_STEPS):
                if self._current is None or self._meter.links >= enough:
                    break
                if next(self._current, True):
                    self._current = self._waiting.popitem(last=False)[1] if self._waiting else None
        finally:
            if self._current is not None:
                self._timer.start(self._timers.now + NEXT_TURN_S)
