"""The bundle requests that applications make on the control socket: send, fate, take, confirm, release and node."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import count
from typing import Any, TypeVar

from spaceospf.daemon.control.server import ClientConnection
from spaceospf.daemon.sockets.cla import Call
from spaceospf.dtn.agent import BundleProtocolAgent
from spaceospf.dtn.bpa.admin import ECHO_SERVICES
from spaceospf.dtn.bpa.delivery import Adu, PendingDelivery
from spaceospf.dtn.origination import Request
from spaceospf.dtn.reservation.requester import DeadlineTransfer
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.wire import bundle as bp
from spaceospf.dtn.wire.admin import decode_record
from spaceospf.dtn.wire.eid import Eid
from spaceospf.formats.toml import convert
from spaceospf.model.errors import InputError, Malformed, Unavailable, error_context
from spaceospf.model.size import format_size

T = TypeVar("T")

COMMANDS = ("send", "fate", "take", "confirm", "release", "node")


class BundleApi:
    """Serves the bundle requests. What a client has taken and not confirmed is released when its connection closes."""

    def __init__(self, agent: BundleProtocolAgent, call: Call) -> None:
        self._agent, self._call = agent, call
        self._receipts = count(1)
        self._taken: dict[ClientConnection, dict[int, Adu]] = {}

    async def handle(self, request: dict[str, Any], client: ClientConnection) -> object:
        match request["command"]:
            case "send":
                return await self._send(request)
            case "fate":
                return await self._fate(request.get("transfer"))
            case "take":
                return await self._take(request, client)
            case "confirm":
                adu = self._pop_adu(request, client)
                return await self._until(lambda done: self._agent.confirm(adu, partial(done, None)))
            case "release":
                return self._call(partial(self._agent.release, self._pop_adu(request, client)))
        config = self._agent.config
        return {"node": str(Eid.of_node(config.node)), "largest_bundle": int(config.max_memory_bytes)}

    async def _until(self, begin: Callable[[Callable[[T], None]], None]) -> T:
        """Start an operation on the agent, and wait for the result that it passes to its completion callback."""
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._call(partial(begin, lambda result: None if future.done() else future.set_result(result)))
        return await future

    async def _send(self, request: dict[str, Any]) -> object:
        payload = request.get("payload")
        if not isinstance(payload, bytes):
            raise InputError("payload: is missing; add it, as bytes")
        options = {key: value for key, value in request.items() if key not in ("command", "payload", "id")}
        wanted = convert("send", options, Request)
        if wanted.deadline is not None:
            transfer: DeadlineTransfer = await self._until(
                partial(self._agent.send_with_deadline, wanted, payload)
            )
            refusal = transfer.why if transfer.state == "refused" else None
            return {
                "id": transfer.id,
                "created": transfer.deadline - wanted.deadline,
                "arrival": transfer.arrival,
                "refusal": refusal,
            }
        metadata: BundleMetadata | None = await self._until(partial(self._agent.send, wanted, payload))
        if metadata is None:
            used, quota = self._agent.stored_bytes, self._agent.config.quota
            is_disk_full = self._agent.has_capacity(len(payload) + 200)
            why = (
                "its disk is full"
                if is_disk_full
                else f"it holds {format_size(used)} of a {format_size(quota)} quota"
            )
            hint = "split it, or raise dtn.quota" if len(payload) >= quota else "try again later"
            raise Unavailable(f"the store has no space for {format_size(len(payload))}: {why}; {hint}")
        return {"id": metadata.id, "created": metadata.received}

    async def _fate(self, name: object) -> object:
        transfer = self._agent.find_transfer(str(name))
        if transfer is None:
            raise InputError(
                "transfer: is unknown; the daemon remembers only recent transfers, since it started"
            )
        while transfer.state in ("asking", "promised"):
            await self._until(transfer.watchers.append)
        return {"state": transfer.state, "why": transfer.why, "arrived": transfer.arrived}

    async def _take(self, request: dict[str, Any], client: ClientConnection) -> object:
        agent = self._agent
        with error_context("endpoint"):
            endpoint = Eid.parse(request.get("endpoint"))
            if not agent.is_local(endpoint.node):
                raise InputError(
                    f'"{endpoint}" is not of this node, {Eid.of_node(agent.config.node)}; use a local endpoint'
                )
            if endpoint.service in ECHO_SERVICES and agent.config.echo:
                raise InputError(f'"{endpoint}" answers pings; choose another, or set `dtn.echo = false`')
        if client not in self._taken:
            self._taken[client] = {}
            client.on_close.append(partial(self._connection_closed, client))
        future: asyncio.Future[PendingDelivery] = asyncio.get_running_loop().create_future()
        receipt = next(self._receipts)

        def handler(taken: PendingDelivery) -> None:
            self._taken[client][receipt] = taken.adu
            if not future.done():
                future.set_result(taken)

        stop_waiting = partial(agent.stop_waiting, endpoint, handler)
        client.on_close.insert(0, stop_waiting)
        try:
            self._call(partial(agent.take, endpoint, handler))
            return _describe(await future, receipt)
        except asyncio.CancelledError:
            stop_waiting()
            if adu := self._taken.get(client, {}).pop(receipt, None):
                self._call(partial(agent.release, adu))
            raise
        finally:
            with suppress(ValueError):
                client.on_close.remove(stop_waiting)

    def _pop_adu(self, request: dict[str, Any], client: ClientConnection) -> Adu:
        receipt = request.get("receipt")
        if type(receipt) is not int or receipt not in self._taken.get(client, {}):
            raise InputError("receipt: does not match a bundle that this connection has taken")
        return self._taken[client].pop(receipt)

    def _connection_closed(self, client: ClientConnection) -> None:
        for adu in reversed(self._taken.pop(client).values()):
            self._call(partial(self._agent.release, adu))


def _describe(taken: PendingDelivery, receipt: int) -> dict[str, object]:
    metadata, record = taken.adu.first, None
    if metadata.primary.flags & bp.IS_ADMINISTRATIVE:
        with suppress(Malformed):
            record = str(decode_record(bytes(taken.payload)))
    return {
        "receipt": receipt,
        "id": metadata.whole_id,
        "source": str(metadata.primary.source),
        "destination": str(metadata.primary.destination),
        "created": bp.from_dtn_time(metadata.primary.created_ms) if metadata.primary.created_ms else None,
        "arrived": taken.adu.arrived,
        "report": record,
        "payload": bytes(taken.payload),
    }
