"""Runs a blocking call that cannot be canceled, without holding up the event loop or the program's exit."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")


async def in_thread(action: Callable[[], T]) -> T:
    """Like `asyncio.to_thread`, but the program can exit while `action` still waits, as it may on a pipe or for DNS."""
    future: Future[T] = Future()

    def run() -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(action())
            except Exception as error:
                future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(future)
