"""Applications' requests on the control socket: send, fate, take, confirm and release."""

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
from spaceospf.dtn.bpa.origination import Request
from spaceospf.dtn.reservation.requester import Promise
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.wire import bundle as bp
from spaceospf.dtn.wire.admin import decode_record
from spaceospf.dtn.wire.eid import Eid
from spaceospf.formats.toml import convert
from spaceospf.model.errors import InputError, Malformed, Unavailable, blame
from spaceospf.model.size import format_size

T = TypeVar("T")

COMMANDS = ("send", "fate", "take", "confirm", "release", "node")


class BundleApi:
    """What a caller has taken and not confirmed goes back when it hangs up."""

    def __init__(self, agent: BundleProtocolAgent, call: Call) -> None:
        self._agent, self._call = agent, call
        self._receipts = count(1)
        self._taken: dict[ClientConnection, dict[int, Adu]] = {}

    async def handle(self, request: dict[str, Any], caller: ClientConnection) -> object:
        match request["command"]:
            case "send":
                return await self._send(request)
            case "fate":
                return await self._fate(request.get("transfer"))
            case "take":
                return await self._take(request, caller)
            case "confirm":
                unit = self._unit(request, caller)
                return await self._until(lambda done: self._agent.delivery.confirm(unit, partial(done, None)))
            case "release":
                return self._call(partial(self._agent.delivery.release, self._unit(request, caller)))
        context = self._agent.context
        return {"node": str(Eid.of_node(context.node)), "largest_bundle": int(context.config.largest_bundle)}

    async def _until(self, begin: Callable[[Callable[[T], None]], None]) -> T:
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
            promise: Promise = await self._until(partial(self._agent.reception.promise, wanted, payload))
            refusal = promise.why if promise.state == "refused" else None
            return {
                "id": promise.id,
                "created": promise.deadline - wanted.deadline,
                "arrival": promise.arrival,
                "refusal": refusal,
            }
        held: BundleMetadata | None = await self._until(partial(self._agent.reception.send, wanted, payload))
        if held is None:
            storage, quota = self._agent.storage, self._agent.context.config.quota
            is_disk = storage.has_room(len(payload) + 200)
            why = (
                "its disk is full"
                if is_disk
                else f"it holds {format_size(storage.used)} of a {format_size(quota)} quota"
            )
            mend = "split it, or raise dtn.quota" if len(payload) >= quota else "try again later"
            raise Unavailable(f"the store has no room for {format_size(len(payload))}: {why}; {mend}")
        return {"id": held.id, "created": held.received}

    async def _fate(self, name: object) -> object:
        promise = self._agent.reception.transfers.promises.known.get(str(name))
        if promise is None:
            raise InputError("transfer: is not one that this run of the daemon remembers")
        while promise.state in ("asking", "promised"):
            await self._until(promise.watchers.append)
        return {"state": promise.state, "why": promise.why, "arrived": promise.arrived}

    async def _take(self, request: dict[str, Any], caller: ClientConnection) -> object:
        context, delivery = self._agent.context, self._agent.delivery
        with blame("endpoint"):
            endpoint = Eid.parse(request.get("endpoint"))
            if not context.is_ours(endpoint.node):
                raise InputError(
                    f'"{endpoint}" is not of this node, {Eid.of_node(context.node)}; write one that is'
                )
            if endpoint.service in ECHO_SERVICES and context.config.echo:
                raise InputError(f'"{endpoint}" answers pings; choose another, or set `dtn.echo = false`')
        if caller not in self._taken:
            self._taken[caller] = {}
            caller.on_close.append(partial(self._hang_up, caller))
        future: asyncio.Future[PendingDelivery] = asyncio.get_running_loop().create_future()
        receipt = next(self._receipts)

        def taker(taken: PendingDelivery) -> None:
            self._taken[caller][receipt] = taken.unit
            if not future.done():
                future.set_result(taken)

        stop_waiting = partial(delivery.stop_waiting, endpoint, taker)
        caller.on_close.insert(0, stop_waiting)
        try:
            self._call(partial(delivery.take, endpoint, taker))
            return _describe(await future, receipt)
        except asyncio.CancelledError:
            stop_waiting()
            if unit := self._taken.get(caller, {}).pop(receipt, None):
                self._call(partial(delivery.release, unit))
            raise
        finally:
            with suppress(ValueError):
                caller.on_close.remove(stop_waiting)

    def _unit(self, request: dict[str, Any], caller: ClientConnection) -> Adu:
        receipt = request.get("receipt")
        if type(receipt) is not int or receipt not in self._taken.get(caller, {}):
            raise InputError("receipt: is not that of a bundle which this connection has in hand")
        return self._taken[caller].pop(receipt)

    def _hang_up(self, caller: ClientConnection) -> None:
        for unit in reversed(self._taken.pop(caller).values()):
            self._call(partial(self._agent.delivery.release, unit))


def _describe(taken: PendingDelivery, receipt: int) -> dict[str, object]:
    held, record = taken.unit.first, None
    if held.primary.flags & bp.IS_ADMINISTRATIVE:
        with suppress(Malformed):
            record = str(decode_record(taken.payload))
    return {
        "receipt": receipt,
        "id": held.whole_id,
        "source": str(held.primary.source),
        "destination": str(held.primary.destination),
        "created": bp.from_dtn_time(held.primary.created_ms) if held.primary.created_ms else None,
        "arrived": taken.unit.arrived,
        "report": record,
        "payload": taken.payload,
    }
