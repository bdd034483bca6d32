"""Linux system calls for namespaces, mounts and forks."""

import ctypes
import os
import signal
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from itertools import pairwise

NEW_MOUNT, NEW_USER, NEW_PID, NEW_NET = 0x20000, 0x10000000, 0x20000000, 0x40000000
BIND, RECURSIVE, PRIVATE = 0x1000, 0x4000, 0x40000
_SET_PARENT_DEATH_SIGNAL = 1


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None, use_errno=True)


def _check(result: int) -> None:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def unshare(flags: int) -> None:
    _check(_libc().unshare(flags))


def setns(descriptor: int) -> None:
    _check(_libc().setns(descriptor, 0))


def mount(source: str, target: str, kind: str, flags: int = 0) -> None:
    _check(_libc().mount(source.encode(), target.encode(), kind.encode(), ctypes.c_ulong(flags), None))


def die_with_parent() -> None:
    _check(_libc().prctl(_SET_PARENT_DEATH_SIGNAL, ctypes.c_ulong(signal.SIGKILL), 0, 0, 0))


def own_namespace(kind: str) -> int:
    return os.open(f"/proc/self/ns/{kind}", os.O_RDONLY)


@contextmanager
def inside(network_namespace: int | None) -> Iterator[None]:
    """Run the block in a network namespace, or in a new one if it is None.

    Sockets that are opened in the block stay in that namespace.
    """
    original = own_namespace("net")
    try:
        if network_namespace is None:
            unshare(NEW_NET)
        else:
            setns(network_namespace)
        yield
    finally:
        setns(original)
        os.close(original)


def new_mount_namespace(set_up: Callable[[], None]) -> int:
    """Copy the current mount namespace, run `set_up` in the copy, and return the copy's descriptor."""
    original, folder = own_namespace("mnt"), os.open(".", os.O_PATH)
    try:
        unshare(NEW_MOUNT)
        set_up()
        return own_namespace("mnt")
    finally:
        setns(original)
        with suppress(PermissionError):
            os.fchdir(folder)
        os.close(original)
        os.close(folder)


def fork(job: Callable[[], object], keep: Iterable[int], output: str = os.devnull) -> int:
    """Run `job` in a child process, and return its process ID.

    The child keeps only the descriptors in `keep`. Its standard output and standard error go to the file
    `output`.
    """
    sys.stdout.flush()
    sys.stderr.flush()
    if child := os.fork():
        return child
    status = 1
    try:
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(os.open(output, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600), 1)
        os.dup2(1, 2)
        for low, high in pairwise([2, *sorted(keep), os.sysconf("SC_OPEN_MAX")]):
            os.closerange(low + 1, high)
        job()
        status = 0
    except BaseException:
        os.write(2, traceback.format_exc().encode())
    finally:
        os._exit(status)
