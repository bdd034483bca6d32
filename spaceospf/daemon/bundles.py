"""Joins a bundle agent to its store and its sockets."""

import asyncio

from spaceospf.daemon.convergence import Call, Sockets
from spaceospf.daemon.store import SqliteStore
from spaceospf.dtn.agent import Agent

_MOST_UNWRITTEN_BYTES = 32 << 20


class BundleShell:
    def __init__(self, agent: Agent, store: SqliteStore, call: Call) -> None:
        self._agent, self._store, self._call = agent, store, call
        self.sockets = Sockets(agent, call)
        self._has_work = asyncio.Event()
        self._is_reading = True
        self._is_closing = False

    def serve(self) -> None:
        agent = self._agent
        if agent.context.orders:
            self.sockets.carry_out(agent.orders())
        if agent.depot.has_batch:
            self._has_work.set()
        # TCP can be made to wait for the disk.
        if self._is_reading != (agent.depot.unwritten_bytes < _MOST_UNWRITTEN_BYTES):
            self._is_reading = not self._is_reading
            self.sockets.set_reading(self._is_reading)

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
