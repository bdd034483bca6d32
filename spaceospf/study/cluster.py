"""Jobs on the workers of a Dask scheduler, which runs again those of a worker that dies."""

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

# Each holds its scenario, so the scheduler gets only so many more than it can run.
_AHEAD = 64


def connect(address: str) -> Any:
    try:
        from distributed import Client
        from distributed.comm import get_address_host_port
    except ImportError:
        raise Unavailable("--scheduler: needs Dask; pip install 'spaceospf[dask]'") from None
    for name in ("distributed", "distributed.client"):  # What fails is told with the job that it cost.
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
    """Each job's index and outcome, as it ends."""
    from distributed import as_completed

    ours, waiting = version("spaceospf"), enumerate(jobs)
    most = _AHEAD + 2 * sum(client.nthreads().values())
    running: dict[Any, int] = {}
    finished = as_completed(loop=client.loop)
    left = len(jobs)
    while left or running:
        if client.status != "running":
            for index in (*running.values(), *(index for index, _ in waiting)):
                yield index, Failure("the scheduler has gone")
            return
        for index, job in islice(waiting, most - len(running)):
            # As bytes, since Dask would take a job apart to look for tasks, and rebuild it.
            future = attempt(partial(client.submit, _work, ours, pickle.dumps(job), pure=False))
            if isinstance(future, Failure):
                yield index, future
            else:
                running[future] = index
                finished.add(future)
            left -= 1
        if running:
            future = next(finished)
            yield running.pop(future), _collect(future)


def _collect(future: Any) -> Any:
    try:
        return pickle.loads(future.result())
    except Exception as error:
        return Failure(f"{type(error).__name__}: {error}")


def _work(wanted: str, job: bytes) -> bytes:
    if (installed := version("spaceospf")) != wanted:
        return pickle.dumps(Failure(f"the worker has spaceospf {installed}; install {wanted} there"))
    return pickle.dumps(attempt(pickle.loads(job)))
