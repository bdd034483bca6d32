"""Takes the bundles of CFDP from the daemon, and confirms each once the inbox has it on disk.

The inbox works in a thread. The bundles that arrive meanwhile make the next batch, and share its syncs.
"""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

from spaceospf.daemon.control.client.bundle_values import Damaged, Taken
from spaceospf.daemon.control.client.bundles import BundleClient
from spaceospf.dtn.wire.eid import Eid
from spaceospf.files.endpoints import MAX_BUNDLE_BYTES, endpoint
from spaceospf.files.inbox import Inbox
from spaceospf.model.errors import InputError
from spaceospf.model.size import format_size

_BATCH_BUNDLES, _BATCH_BYTES = 2000, 24 << 20
_MIN_WAIT_S = 0.2

_Batch = list[tuple[Taken, bytes | None]]


class Receiver:
    """`on_batch` is called after each batch has been confirmed."""

    def __init__(
        self, client: BundleClient, inbox: Inbox, on_batch: Callable[[], None], warn: Callable[[str], None]
    ) -> None:
        self._client, self._inbox, self._on_batch, self._warn = client, inbox, on_batch, warn
        self._batch: _Batch = []
        self._batch_bytes = 0
        self._has_room, self._has_news = asyncio.Event(), asyncio.Event()
        self._is_stopping = False

    def stop(self) -> None:
        """Make `run` return after the batch that is being written."""
        self._is_stopping = True
        self._has_news.set()

    async def run(self, timeout_s: float | None) -> None:
        """Receive until the inbox has enough files, or the time is up. With no time, receive what is waiting."""
        end = None if timeout_s is None else time.monotonic() + timeout_s
        await self._write([])  # An earlier run may have left complete files.
        node = Eid.parse(self._client.node).node
        endpoints = endpoint(node, "cfdp"), endpoint(node, "cfdp-packed")
        readers = [asyncio.create_task(self._read(each)) for each in endpoints]
        for reader in readers:
            reader.add_done_callback(lambda _: self._has_news.set())
        try:
            while not (self._inbox.has_enough or self._is_stopping):
                if not await self._wait(end):
                    return
                batch, self._batch, self._batch_bytes = self._batch, [], 0
                self._has_news.clear()
                self._has_room.set()
                for reader in readers:
                    if reader.done():
                        reader.result()
                await self._write(batch)
                if end and timeout_s and time.monotonic() > end + _MIN_WAIT_S:
                    return
        finally:
            for reader in readers:
                reader.cancel()
            await asyncio.gather(*readers, return_exceptions=True)

    async def _wait(self, end: float | None) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(end and max(end - time.monotonic(), _MIN_WAIT_S)):
                await self._has_news.wait()
        return self._has_news.is_set()

    async def _read(self, own_endpoint: str) -> None:
        while True:
            for bundle in await self._client.take_several(own_endpoint):
                payload = bundle.payload
                if payload is None and bundle.size <= MAX_BUNDLE_BYTES:
                    try:
                        payload = b"".join([chunk async for chunk in self._client.chunks(bundle)])
                    except Damaged as error:
                        self._warn(str(error))
                        continue
                self._batch.append((bundle, payload))
                self._batch_bytes += len(payload or b"")
                self._has_news.set()
                while len(self._batch) >= _BATCH_BUNDLES or self._batch_bytes >= _BATCH_BYTES:
                    self._has_room.clear()
                    await self._has_room.wait()

    async def _write(self, batch: _Batch) -> None:
        await asyncio.to_thread(self._add_and_commit, batch)
        await asyncio.gather(*(self._client.confirm(bundle) for bundle, _ in batch))
        self._on_batch()

    def _add_and_commit(self, batch: _Batch) -> None:
        for bundle, payload in batch:
            if payload is None:
                sizes = f"it has {format_size(bundle.size)}, and the limit is {format_size(MAX_BUNDLE_BYTES)}"
                self._warn(f"ignored the bundle {bundle.id}: {sizes}")
            else:
                self._inbox.add(_node_id(bundle.source), bundle.created, payload)
        self._inbox.commit()


@lru_cache(maxsize=256)
def _node_id(source: str) -> str:
    try:
        return str(Eid.of_node(Eid.parse(source).node))
    except InputError:  # The source is in a scheme that we do not know.
        return source
