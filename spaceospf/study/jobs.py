"""Runs jobs on the cores of this machine or on a cluster."""

from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import TypeVar

from spaceospf.model.errors import InputError
from spaceospf.study.cluster import connect, on_cluster
from spaceospf.study.outcome import Failure
from spaceospf.study.processes import cores, on_processes

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Workers:
    """Where jobs run: in local `processes` (by default one for each core), or on the workers of a Dask scheduler."""

    processes: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.scheduler is not None and not self.scheduler.strip():
            raise InputError("--scheduler: is empty; write it as tcp://HOST:8786")
        if self.scheduler and self.processes:
            raise InputError(
                "--jobs: cannot be used with --scheduler, which uses all its workers; remove one"
            )

    def run(self, jobs: Sequence[Callable[[], T]]) -> Generator[tuple[int, T | Failure], None, None]:
        """Yield the index and the outcome of each job when it finishes. Close the generator to stop early."""
        with ExitStack() as stack:
            outcomes = (
                on_cluster(jobs, stack.enter_context(connect(self.scheduler)))
                if self.scheduler
                else on_processes(jobs, self.processes or cores())
            )
            yield from stack.enter_context(closing(outcomes))
