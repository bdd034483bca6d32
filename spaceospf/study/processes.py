"""A process for each job. In `concurrent.futures` one death would fail every job, and none could be stopped."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from itertools import islice
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar

from spaceospf.study.outcome import Failure, attempt

T = TypeVar("T")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def on_processes(
    jobs: Sequence[Callable[[], T]], at_once: int
) -> Generator[tuple[int, T | Failure], None, None]:
    """Each job's index and outcome, as it ends. Closing this ends those that still run."""
    # A fork has the job and the imports already.
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    waiting = enumerate(jobs)
    running: dict[Any, tuple[int, BaseProcess]] = {}
    try:
        while True:
            for index, job in islice(waiting, at_once - len(running)):
                reader, writer = context.Pipe(duplex=False)
                with writer:
                    process = context.Process(target=_work, args=(job, writer), daemon=True)
                    process.start()
                    running[reader] = (index, process)
            if not running:
                return
            for reader in wait(list(running)):
                index, process = running[reader]
                outcome = _collect(reader, process)
                del running[reader]
                yield index, outcome
    finally:
        for reader, (_, process) in running.items():
            process.kill()
            process.join()
            reader.close()


def _collect(reader: Any, process: BaseProcess) -> Any:
    try:
        with reader:
            return reader.recv()
    except (EOFError, OSError):
        process.join()
        code = process.exitcode or 0
        return Failure(
            f"its process ended with signal {-code}" if code < 0 else f"its process exited with {code}"
        )
    finally:
        process.kill()
        process.join()


def _work(job: Callable[[], object], writer: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    writer.send(attempt(job))


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
