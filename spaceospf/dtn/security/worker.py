"""Runs long BPSec jobs a slice at a time, so that a large payload cannot delay a Hello."""

from collections import deque
from collections.abc import Callable, Iterator

from spaceospf.dtn.background import NEXT_TURN_S
from spaceospf.dtn.security.contexts import chunks_of
from spaceospf.dtn.storage.manager import StorageManager
from spaceospf.dtn.storage.writer import PayloadWriter
from spaceospf.dtn.wire.stored import Data, StoredBytes
from spaceospf.model.steps import Steps
from spaceospf.model.timers import Timer, Timers

_STEPS_PER_SLICE = 8
"""A step handles one chunk, which takes less than a millisecond."""
_CONGESTION_PAUSE_S = 0.002
_LONG_JOB_BYTES = 16 << 20


class NoSpace(Exception):
    """The quota or the disk has no room for a new payload."""


class _Output:
    """A new payload on its way to the disk. `data` is set once it is finished."""

    def __init__(self, writer: PayloadWriter) -> None:
        self.writer, self.close = writer, writer.close
        self.data: StoredBytes | None = None

    def write(self, data: bytes) -> None:
        if not self.writer.write(data):
            raise NoSpace(self.writer.error or "the store is full")

    def finish(self) -> StoredBytes:
        self.data = self.writer.finish()
        return self.data


class Outputs:
    """The payloads that one job writes. Each replaces one of `size` bytes, so the quota does not count it again."""

    def __init__(self, storage: StorageManager, size: int) -> None:
        self._storage, self.size = storage, size
        self._opened: list[_Output] = []
        self.is_being_stored = False

    @property
    def is_congested(self) -> bool:
        return bool(self._opened) and self._opened[-1].data is None and self._opened[-1].writer.is_congested

    def open(self) -> _Output:
        self._opened.append(_Output(self._storage.open_payload(self.size)))
        return self._opened[-1]

    def storable(self, data: Data) -> Steps[Data]:
        """Return `data` in a form that can be stored. It is copied, unless it is in memory or this job wrote it."""
        if isinstance(data, bytes) or any(output.data is data for output in self._opened):
            return data
        self.close()
        output = self.open()
        for chunk in chunks_of(data):
            output.write(chunk)
            yield
        return output.finish()

    def close(self) -> None:
        """Delete every payload, except one whose bundle is on disk."""
        while self._opened:
            self._opened.pop().close()


Job = Callable[[Outputs], Iterator[None]]


class _JobQueue:
    """Runs jobs one after another."""

    def __init__(self, timers: Timers) -> None:
        self._timers, self._timer = timers, Timer(timers, self._advance)
        self._jobs: deque[tuple[Iterator[None], Outputs]] = deque()

    def add(self, steps: Iterator[None], outputs: Outputs) -> None:
        self._jobs.append((steps, outputs))
        self._timer.start_by(self._timers.now + NEXT_TURN_S)

    def _advance(self) -> None:
        pause_s = NEXT_TURN_S
        try:
            for _ in range(_STEPS_PER_SLICE):
                if not self._jobs:
                    break
                steps, outputs = self._jobs[0]
                if outputs.is_congested:
                    pause_s = _CONGESTION_PAUSE_S
                    break
                if next(steps, True):
                    self._jobs.popleft()
        finally:
            if self._jobs:
                self._timer.start(self._timers.now + pause_s)


class SecurityWorker:
    """Runs one short job and one long job at a time. That bounds the space that their outputs take on the disk."""

    def __init__(self, timers: Timers, storage: StorageManager) -> None:
        self._storage, self._short, self._long = storage, _JobQueue(timers), _JobQueue(timers)

    def submit(self, size: int, job: Job) -> None:
        """Queue a job for a payload of `size` bytes. The job must close its outputs."""
        outputs = Outputs(self._storage, size)
        (self._long if size > _LONG_JOB_BYTES else self._short).add(job(outputs), outputs)
