"""Returns unused memory to the kernel. Without this a daemon grows for hours, although it leaks nothing.

glibc keeps the pages of freed blocks, so the process grows by a step whenever a calculation needs more temporary
memory than any before it. Python keeps freed tuples for reuse, and leaves garbage in reference cycles, such as that of
each closed connection. Only a full garbage collection frees all of both, and a quiet daemon allocates too little
to start one.
"""

import asyncio
import ctypes
import gc
import sys
import time
from functools import cache

_INTERVAL_S = 10.0
_MAX_SHARE_OF_TIME = 0.001
_MAX_NEW_BLOCKS = 100_000
"""A collection among more objects would delay the timers. A daemon that large is busy enough to start its own."""

_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
"""None if the C library is not glibc."""


@cache
def blocks_at_start() -> int:
    """Return the number of allocated blocks at the first call, which must come before a plan or a store is loaded.

    Those objects have been frozen, so a collection does not visit them.
    """
    return sys.getallocatedblocks()


async def release_regularly() -> None:
    """Release memory until canceled. That takes longer if the heap is large, and is then done less often."""
    took_s = 0.0
    while True:
        await asyncio.sleep(max(_INTERVAL_S, took_s / _MAX_SHARE_OF_TIME))
        started = time.thread_time()
        if sys.getallocatedblocks() <= blocks_at_start() + _MAX_NEW_BLOCKS:
            gc.collect()
        if _malloc_trim:
            _malloc_trim(ctypes.c_size_t(0))
        took_s = time.thread_time() - started
