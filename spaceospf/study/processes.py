"""Runs each job in a local process of its own.

A sweep must keep its other runs when one process is killed, for example for lack of memory, and must report
which run it lost and to which signal. It must also stop at once on Ctrl-C, and leave no process behind if it
is killed. The usual process pools do not meet these requirements. When a worker dies,
`concurrent.futures.ProcessPoolExecutor` and loky fail every pending job, and `multiprocessing.Pool` waits
forever for the lost result. Pools also pickle each job with its scenario, whereas a forked process already
has it.
"""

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
    jobs: Sequence[Callable[[], T]], max_processes: int
) -> Generator[tuple[int, T | Failure], None, None]:
    """Yield the index and the outcome of each job when it finishes. Closing the generator kills the running jobs."""
    # A forked process inherits the job and the imported modules.
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    waiting = enumerate(jobs)
    running: dict[Any, tuple[int, BaseProcess]] = {}
    try:
        while True:
            for index, job in islice(waiting, max_processes - len(running)):
                reader, writer = context.Pipe(duplex=False)
                with writer:
                    process = context.Process(target=_run_job, args=(job, writer), daemon=True)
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


def _run_job(job: Callable[[], object], writer: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent handles Ctrl-C.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    writer.send(attempt(job))


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
