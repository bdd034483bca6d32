"""The driver of the bundle protocol agent (BPA), which connects it to its SQLite store and its sockets."""

import asyncio
import gc
import time
from functools import partial

from spaceospf.daemon.sockets.cla import Call, ClaSockets
from spaceospf.daemon.sqlite_store import SqliteStore
from spaceospf.dtn.agent import BundleProtocolAgent

_MAX_UNWRITTEN_BYTES = 32 << 20
_MANY_BUNDLES = 2048
_MAX_GATHER_S, _IDLE_TURNS = 0.004, 4
_HEAP_BLOCK_BYTES = 8 << 20
_THAW_S = 86400.0


class BpaDriver:
    def __init__(self, agent: BundleProtocolAgent, store: SqliteStore, call: Call) -> None:
        self._agent, self._store, self._call = agent, store, call
        self.sockets = ClaSockets(agent, call)
        self._has_work = asyncio.Event()
        self._is_closing = self.is_writing = False
        self._frozen_at, self._thawed = 0, time.monotonic()
        self._events = 0
        store.watch(self._regulate)
        # Once it has freed a block of this size, glibc keeps smaller ones for reuse (M_MMAP_THRESHOLD in mallopt(3)).
        # Otherwise it returns each payload's buffers to the kernel, and the next payload takes page faults for them.
        bytes(_HEAP_BLOCK_BYTES)

    def flush_outputs(self) -> None:
        """Carry out whatever the agent has requested. The daemon calls this after each event."""
        agent, self._events = self._agent, self._events + 1
        if actions := agent.take_actions():
            self.sockets.carry_out(actions)
        self._regulate()
        if (
            agent.stored_bundles >= _MANY_BUNDLES
            and agent.admitted_bundles >= self._frozen_at + _MANY_BUNDLES
        ):
            self._freeze()

    def _regulate(self) -> None:
        agent, store = self._agent, self._store
        if not self._has_work.is_set() and (agent.has_batch or store.wants_space):
            self._has_work.set()
        # TCP flow control makes the peers wait while the disk is behind.
        self.sockets.set_reading(agent.unwritten_bytes < _MAX_UNWRITTEN_BYTES and not store.is_congested)

    def _freeze(self) -> None:
        """Hide all existing objects from Python's garbage collector.

        It would otherwise block the event loop while it scans a whole backlog. A frozen object is still freed,
        unless it is in a reference cycle. Unfreezing once a day finds those cycles.
        """
        if time.monotonic() >= self._thawed + _THAW_S:
            self._thawed = time.monotonic()
            gc.unfreeze()
        gc.collect()
        gc.freeze()
        self._frozen_at = self._agent.admitted_bundles

    async def write_batches(self) -> None:
        """Write one batch at a time until `finish` is called. All changes made during one commit share the next."""
        while not self._is_closing:
            await self._has_work.wait()
            self._has_work.clear()
            while self._store.wants_space or self._agent.has_batch:
                self.is_writing = True
                if self._store.wants_space:
                    await self._store.make_space()
                await self._gather()
                batch = self._agent.next_batch()
                written = await self._store.write(batch) if batch else None
                self.is_writing = False
                if written:
                    self._call(partial(self._agent.batch_written, written))

    async def _gather(self) -> None:
        """Let the batch grow while events keep coming. A commit costs as much processor time as several bundles.

        An idle daemon waits only for a few turns of the event loop, as many as a request needs to reach the agent.
        """
        end, idle_turns = time.monotonic() + _MAX_GATHER_S, 0
        while idle_turns < _IDLE_TURNS and time.monotonic() < end:
            events = self._events
            await asyncio.sleep(0)
            idle_turns = idle_turns + 1 if events == self._events else 0

    async def finish(self, writer: "asyncio.Task[None]") -> None:
        """Close the sockets and write the last changes, so that an orderly stop causes no duplicates."""
        self._call(lambda: self._agent.close_streams("the daemon is stopping"))
        self.sockets.close()
        self._is_closing = True
        self._has_work.set()
        await asyncio.wait([writer])
