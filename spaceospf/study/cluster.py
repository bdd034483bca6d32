"""Runs jobs on the workers of a Dask scheduler. If a worker dies, the scheduler runs its jobs again."""

import logging
import pickle
from collections.abc import Callable, Generator, Sequence
from functools import partial
from importlib.metadata import version
from itertools import islice
from typing import Any, TypeVar

from spaceospf.model.errors import InputError, Unavailable
from spaceospf.study.outcome import Failure, attempt

log = logging.getLogger(__name__)

T = TypeVar("T")

# Each job contains its scenario, so the number of jobs that wait at the scheduler is limited.
_MAX_QUEUED = 64


def connect(address: str) -> Any:
    try:
        from distributed import Client
        from distributed.comm import get_address_host_port
    except ImportError:
        raise Unavailable("--scheduler: needs Dask; pip install 'spaceospf[dask]'") from None
    # An error is reported with the job that it affects, so Dask does not need to log it.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        get_address_host_port(address)
        client = Client(address, set_as_default=False)
    except (ValueError, TypeError):
        raise InputError(f'--scheduler: "{address}" is not an address; write it as tcp://HOST:8786') from None
    except OSError:
        raise Unavailable(f"--scheduler: no answer from {address}; start `dask scheduler` there") from None
    if not client.nthreads():
        log.warning("%s has no workers yet; waiting for `dask worker %s`", address, address)
    return client


def on_cluster(
    jobs: Sequence[Callable[[], T]], client: Any
) -> Generator[tuple[int, T | Failure], None, None]:
    """Yield the index and the outcome of each job when it finishes."""
    from distributed import as_completed

    local_version, waiting = version("spaceospf"), enumerate(jobs)
    max_submitted = _MAX_QUEUED + 2 * sum(client.nthreads().values())
    running: dict[Any, int] = {}
    finished = as_completed(loop=client.loop)
    unsubmitted = len(jobs)
    while unsubmitted or running:
        if client.status != "running":
            for index in (*running.values(), *(index for index, _ in waiting)):
                yield index, Failure("the connection to the scheduler was lost")
            return
        for index, job in islice(waiting, max_submitted - len(running)):
            # The job is sent as bytes. Otherwise Dask would search it for nested tasks and rebuild it.
            future = attempt(partial(client.submit, _run_job, local_version, pickle.dumps(job), pure=False))
            if isinstance(future, Failure):
                yield index, future
            else:
                running[future] = index
                finished.add(future)
            unsubmitted -= 1
        if running:
            future = next(finished)
            yield running.pop(future), _collect(future)


def _collect(future: Any) -> Any:
    try:
        return pickle.loads(future.result())
    except Exception as error:
        return Failure(f"{type(error).__name__}: {error}")


def _run_job(required_version: str, job: bytes) -> bytes:
    if (installed := version("spaceospf")) != required_version:
        return pickle.dumps(
            Failure(f"the worker has spaceospf {installed}; install {required_version} there")
        )
    return pickle.dumps(attempt(pickle.loads(job)))
