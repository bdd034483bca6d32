"""Joins a bundle agent to its store and its sockets."""

import asyncio
import gc
import time

from spaceospf.daemon.sockets.cla import Call, ClaSockets
from spaceospf.daemon.sqlite_store import SqliteStore
from spaceospf.dtn.agent import BundleProtocolAgent

_MAX_UNWRITTEN_BYTES = 32 << 20
_MANY_BUNDLES = 2048
_THAW_S = 86400.0


class BpaDriver:
    def __init__(self, agent: BundleProtocolAgent, store: SqliteStore, call: Call) -> None:
        self._agent, self._store, self._call = agent, store, call
        self.sockets = ClaSockets(agent, call)
        self._has_work = asyncio.Event()
        self._is_closing = False
        self._frozen_at, self._thawed = 0, time.monotonic()

    def serve(self) -> None:
        agent = self._agent
        if agent.context.orders:
            self.sockets.carry_out(agent.take_actions())
        if agent.storage.has_batch:
            self._has_work.set()
        # TCP can be made to wait for the disk.
        self.sockets.set_reading(agent.storage.unwritten_bytes < _MAX_UNWRITTEN_BYTES)
        if agent.storage.count >= _MANY_BUNDLES and agent.storage.admitted >= self._frozen_at + _MANY_BUNDLES:
            self._freeze()

    def _freeze(self) -> None:
        """Python's collector would stop the loop to go through a whole backlog, so it is shown only what is new.

        What is frozen is still freed, unless it dies in a cycle. A daily thaw finds those.
        """
        if time.monotonic() >= self._thawed + _THAW_S:
            self._thawed = time.monotonic()
            gc.unfreeze()
        gc.collect()
        gc.freeze()
        self._frozen_at = self._agent.storage.admitted

    async def write(self) -> None:
        """One batch at a time, until `finish`. Whatever comes during a commit shares the next."""
        while not self._is_closing:
            await self._has_work.wait()
            self._has_work.clear()
            while batch := self._agent.next_batch():
                written = await self._store.write(batch)
                self._call(lambda: self._agent.batch_written(written))  # noqa: B023

    async def finish(self, writer: "asyncio.Task[None]") -> None:
        """Write what is left, so that nothing is sent or delivered twice after an orderly stop."""
        self._call(lambda: self._agent.tcp.drop_sessions("we are stopping"))
        self.sockets.close()
        self._is_closing = True
        self._has_work.set()
        await asyncio.wait([writer])
