"""The bundle requests that applications make on the control socket.

docs/reference/control.md lists their fields.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import count, islice
from typing import Any, TypeVar
from weakref import WeakKeyDictionary, WeakSet

from spaceospf.daemon.control.deliveries import PIECE_BYTES, Deliveries, integer
from spaceospf.daemon.control.server import ClientConnection
from spaceospf.daemon.control.uploads import Uploads, no_space
from spaceospf.daemon.sockets.cla import Call
from spaceospf.dtn import listing
from spaceospf.dtn.agent import BundleProtocolAgent
from spaceospf.dtn.origination import Request
from spaceospf.dtn.reservation.requester import DeadlineTransfer
from spaceospf.dtn.security_rules import Pattern
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.wire.eid import Eid
from spaceospf.dtn.wire.stored import Data
from spaceospf.formats.toml import convert
from spaceospf.model.errors import InputError, Unavailable, error_context

T = TypeVar("T")

_NOT_OPTIONS = ("command", "id", "payload", "upload", "chained")
_STEPS_PER_PAGE = 1000
_MAX_LISTINGS = 8


class BundleApi:
    """Serves the bundle requests."""

    def __init__(self, agent: BundleProtocolAgent, call: Call) -> None:
        self._agent, self._call = agent, call
        self._uploads, self._deliveries = Uploads(agent, call), Deliveries(agent, call)
        self._broken_chains: WeakSet[ClientConnection] = WeakSet()
        self._cursors = count(1)
        self._listings: WeakKeyDictionary[ClientConnection, dict[int, Iterator[listing.Row | None]]] = (
            WeakKeyDictionary()
        )

    async def handle(self, request: dict[str, Any], client: ClientConnection) -> object:
        match request["command"]:
            case "send":
                return await self._send_in_chain(request, client)
            case "take":
                return await self._deliveries.take(request, client)
            case "confirm":
                adu = self._deliveries.pop(request.get("receipt"), client).adu
                await self._until_done(partial(self._agent.confirm, adu))
            case "release":
                self._deliveries.release(request.get("receipt"), client)
            case "read":
                return self._deliveries.read(request, client)
            case "upload":
                if options := {k: v for k, v in request.items() if k not in (*_NOT_OPTIONS, "size")}:
                    self._agent.check(convert("send", options, Request))
                return self._uploads.open(integer(request, "size", 0, 2**63), client)
            case "write":
                await self._uploads.write(request, client)
            case "discard":
                self._uploads.discard(request, client)
            case "fate":
                return await self._fate(request.get("transfer"))
            case "list":
                return self._list(request, client)
            case "delete":
                await self._delete(request.get("bundle"))
            case _:
                return self._describe_node()
        return None

    def _describe_node(self) -> object:
        config = self._agent.config
        return {
            "node": str(Eid.of_node(config.node)),
            "largest_bundle": config.max_memory_bytes,
            "largest_upload": config.max_bundle_bytes,
            "quota": int(config.quota),
            "piece": min(PIECE_BYTES, config.max_memory_bytes),
        }

    async def _until(self, begin: Callable[[Callable[[T], None]], None]) -> T:
        """Start an operation on the agent, and wait for the result that it passes to its completion callback."""
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._call(partial(begin, lambda result: None if future.done() else future.set_result(result)))
        return await future

    def _until_done(self, begin: Callable[[Callable[[], None]], None]) -> Awaitable[None]:
        return self._until(lambda done: begin(partial(done, None)))

    async def _send_in_chain(self, request: dict[str, Any], client: ClientConnection) -> object:
        """Once a `chained` send has failed, refuse the later ones, which the client sent before it could know."""
        is_chained = request.get("chained")
        try:
            if is_chained and client in self._broken_chains:
                with suppress(InputError):
                    self._uploads.discard(request, client)
                raise Unavailable("an earlier chained send on this connection has failed")
            return await self._send(request, client)
        except (InputError, Unavailable):
            if is_chained:
                self._broken_chains.add(client)
            raise

    async def _send(self, request: dict[str, Any], client: ClientConnection) -> object:
        writer = None if request.get("upload") is None else self._uploads.finish(request, client)
        payload: Data

        def begin(done: Callable[[BundleMetadata | None], None]) -> None:
            def stored(metadata: BundleMetadata | None) -> None:
                if writer:
                    writer.close()
                done(metadata)

            self._agent.send(wanted, payload, stored)

        try:
            if writer and request.get("payload") is not None:
                raise InputError("payload: cannot be used with `upload`; remove one")
            if not writer and not isinstance(request.get("payload"), bytes):
                raise InputError("payload: is missing; add it, as bytes")
            wanted = convert("send", {k: v for k, v in request.items() if k not in _NOT_OPTIONS}, Request)
            payload = writer.finish() if writer else request["payload"]
            if wanted.deadline is not None:
                if writer:
                    raise InputError("deadline: needs an inline `payload`, and must come before a large one")
                return await self._send_with_deadline(wanted, wanted.deadline, request["payload"])
            metadata = await self._until(begin)
        except InputError:
            if writer:
                self._call(writer.close)
            raise
        if metadata is None:
            raise no_space(self._agent, len(payload))
        return {"id": metadata.id, "created": metadata.received}

    async def _send_with_deadline(self, wanted: Request, within_s: float, payload: bytes) -> object:
        transfer: DeadlineTransfer = await self._until(
            partial(self._agent.send_with_deadline, wanted, payload)
        )
        return {
            "id": transfer.id,
            "created": transfer.deadline - within_s,
            "arrival": transfer.arrival,
            "refusal": transfer.why if transfer.state == "refused" else None,
        }

    async def _fate(self, name: object) -> object:
        transfer = self._agent.find_transfer(str(name))
        if transfer is None:
            raise InputError(
                "transfer: is unknown; the daemon remembers only recent transfers, since it started"
            )
        while transfer.state in ("asking", "promised"):
            await self._until(transfer.watchers.append)
        return {"state": transfer.state, "why": transfer.why, "arrived": transfer.arrived}

    def _list(self, request: dict[str, Any], client: ClientConnection) -> object:
        """Return one page of a listing. A page is a limited amount of work, so it may be empty and not the last."""
        listings, cursor = self._listings.setdefault(client, {}), request.get("cursor")
        if cursor is None:
            filters = []
            for key in ("source", "destination"):
                with error_context(key):
                    filters.append(Pattern.parse("*" if request.get(key) is None else request[key]))
            rows = listing.stored_bundles(self._agent, *filters)
        elif type(cursor) is int and cursor in listings:
            rows = listings.pop(cursor)
        else:
            raise InputError("cursor: does not match a listing that this connection has in progress")
        page: list[listing.Row | None] = []
        self._call(lambda: page.extend(islice(rows, _STEPS_PER_PAGE)))
        if cursor := next(self._cursors) if len(page) == _STEPS_PER_PAGE else None:
            listings[cursor] = rows
            if len(listings) > _MAX_LISTINGS:
                del listings[next(iter(listings))]
        return {"bundles": list(filter(None, page)), "cursor": cursor}

    async def _delete(self, name: object) -> None:
        if not isinstance(name, str):
            raise InputError("bundle: is missing; add the ID of a stored bundle")
        was_stored: bool = await self._until(lambda done: done(self._agent.cancel(name)))
        if not was_stored:
            raise InputError(f'no stored bundle has the ID "{name}"; `spaceospf bundle list` shows the IDs')
        await self._until_done(self._agent.when_written)
