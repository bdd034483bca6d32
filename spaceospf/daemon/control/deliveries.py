"""The requests that deliver bundles to applications: take, read and release."""

import asyncio
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import count
from typing import Any

from spaceospf.daemon.control.server import ClientConnection
from spaceospf.daemon.control.write_buffer import LargeResult
from spaceospf.daemon.sockets.cla import Call
from spaceospf.dtn.agent import BundleProtocolAgent
from spaceospf.dtn.bpa.admin import ECHO_SERVICES
from spaceospf.dtn.bpa.delivery import PendingDelivery
from spaceospf.dtn.wire import bundle as bp
from spaceospf.dtn.wire.admin import decode_record
from spaceospf.dtn.wire.eid import Eid
from spaceospf.dtn.wire.stored import Unreadable
from spaceospf.model.errors import InputError, Malformed, error_context
from spaceospf.model.size import format_size

PIECE_BYTES = 1 << 20
MAX_TAKEN_AT_ONCE = 256

_MAX_INLINE_BYTES = 2_000_000_000
"""msgpack's decoders take no message of 2 GiB or more."""


class Deliveries:
    """What a client has taken and not confirmed is released when its connection closes."""

    def __init__(self, agent: BundleProtocolAgent, call: Call) -> None:
        self._agent, self._call = agent, call
        self._receipts = count(1)
        self._taken: dict[ClientConnection, dict[int, PendingDelivery]] = {}

    async def take(self, request: dict[str, Any], client: ClientConnection) -> object:
        endpoint = self._parse_endpoint(request.get("endpoint"))
        wanted = integer(request, "count", 1, MAX_TAKEN_AT_ONCE)
        if client not in self._taken:
            self._taken[client] = {}
            client.on_close.append(partial(self._connection_closed, client))
        if wanted is None:
            return await self._take_whole(endpoint, client)
        return await self._take_several(endpoint, wanted, client)

    def read(self, request: dict[str, Any], client: ClientConnection) -> object:
        payload = self._find(request.get("receipt"), client).payload
        offset = integer(request, "offset", 0, len(payload)) or 0
        size = integer(request, "size", 1, PIECE_BYTES) or PIECE_BYTES
        try:
            return {"data": payload[offset : min(offset + size, len(payload))]}
        except Unreadable as error:
            self._set_aside(request["receipt"], client, error)
            return {"damage": str(error)}

    def release(self, receipt: object, client: ClientConnection) -> None:
        self._call(partial(self._agent.release, self.pop(receipt, client).adu))

    def pop(self, receipt: Any, client: ClientConnection) -> PendingDelivery:
        """Return a taken bundle, which the caller must confirm or release."""
        self._find(receipt, client)
        return self._taken[client].pop(receipt)

    async def _take_whole(self, endpoint: Eid, client: ClientConnection) -> object:
        """Return one bundle with its whole payload, however large."""
        while True:
            receipt, taken = await self._take_next(endpoint, client)
            fields, size = _describe(receipt, taken), len(taken.payload)
            if isinstance(taken.payload, bytes):
                return fields | {"payload": taken.payload}
            try:
                if size > _MAX_INLINE_BYTES:
                    raise InputError(
                        f"bundle {fields['id']} is {format_size(size)}, which is too large for one response; "
                        "use a client that reads it in pieces"
                    )
                # A response cannot be withdrawn once it has begun, so any damage has to be found first.
                for _ in self._pieces(receipt, client):
                    await asyncio.sleep(0)
            except (InputError, asyncio.CancelledError):
                with suppress(InputError):
                    self.release(receipt, client)
                raise
            if receipt in self._taken.get(client, ()):
                return LargeResult(fields, size, self._pieces(receipt, client))

    async def _take_several(self, endpoint: Eid, wanted: int, client: ClientConnection) -> object:
        """Wait for one bundle, and add those that are ready too. Only small payloads are included."""
        found = [await self._take_next(endpoint, client)]
        size = len(found[0][1].payload)

        def handler(taken: PendingDelivery) -> None:
            found.append((self._keep(taken, client), taken))

        def take_ready() -> None:
            nonlocal size
            while (before := len(found)) < wanted and size < PIECE_BYTES:
                self._agent.take(endpoint, handler)
                if len(found) == before:
                    self._agent.stop_waiting(endpoint, handler)
                    return
                size += len(found[-1][1].payload)

        if wanted > 1:
            self._call(take_ready)
        return {
            "bundles": [
                _describe(receipt, taken)
                | {"payload": taken.payload if isinstance(taken.payload, bytes) else None}
                for receipt, taken in found
            ]
        }

    async def _take_next(self, endpoint: Eid, client: ClientConnection) -> tuple[int, PendingDelivery]:
        future: asyncio.Future[PendingDelivery] = asyncio.get_running_loop().create_future()
        receipt = 0

        def handler(taken: PendingDelivery) -> None:
            nonlocal receipt
            receipt = self._keep(taken, client)
            if not future.done():
                future.set_result(taken)

        stop_waiting = partial(self._agent.stop_waiting, endpoint, handler)
        client.on_close.insert(0, stop_waiting)
        try:
            self._call(partial(self._agent.take, endpoint, handler))
            taken = await future
            return receipt, taken
        except asyncio.CancelledError:
            stop_waiting()
            with suppress(InputError):
                self.release(receipt, client)
            raise
        finally:
            with suppress(ValueError):
                client.on_close.remove(stop_waiting)

    def _pieces(self, receipt: int, client: ClientConnection) -> Iterator[bytes]:
        """Yield a payload. Stop early if it is damaged, or if the client no longer has the bundle."""
        with suppress(InputError):
            for offset in range(0, len(self._find(receipt, client).payload), PIECE_BYTES):
                result: Any = self.read({"receipt": receipt, "offset": offset}, client)
                if "data" in result:
                    yield result["data"]

    def _parse_endpoint(self, text: object) -> Eid:
        config = self._agent.config
        with error_context("endpoint"):
            endpoint = Eid.parse(text)
            if not self._agent.is_local(endpoint.node):
                raise InputError(
                    f'"{endpoint}" is not of this node, {Eid.of_node(config.node)}; use a local endpoint'
                )
            if endpoint.service in ECHO_SERVICES and config.echo:
                raise InputError(f'"{endpoint}" answers pings; choose another, or set `dtn.echo = false`')
        return endpoint

    def _keep(self, taken: PendingDelivery, client: ClientConnection) -> int:
        self._taken[client][receipt := next(self._receipts)] = taken
        return receipt

    def _find(self, receipt: object, client: ClientConnection) -> PendingDelivery:
        if type(receipt) is not int or receipt not in self._taken.get(client, {}):
            raise InputError("receipt: does not match a bundle that this connection has taken")
        return self._taken[client][receipt]

    def _set_aside(self, receipt: int, client: ClientConnection, error: Unreadable) -> None:
        self._call(partial(self._agent.set_aside, self.pop(receipt, client).adu, error))

    def _connection_closed(self, client: ClientConnection) -> None:
        for taken in reversed(self._taken.pop(client).values()):
            self._call(partial(self._agent.release, taken.adu))


def integer(request: dict[str, Any], key: str, least: int, most: int) -> int | None:
    """Return an optional field of a request."""
    value = request.get(key)
    if value is not None and (type(value) is not int or not least <= value <= most):
        raise InputError(f"{key}: is not a whole number from {least:,} to {most:,}")
    return value


def _describe(receipt: int, taken: PendingDelivery) -> dict[str, object]:
    metadata, record = taken.adu.first, None
    if metadata.primary.flags & bp.IS_ADMINISTRATIVE and isinstance(taken.payload, bytes):
        with suppress(Malformed):
            record = str(decode_record(taken.payload))
    return {
        "receipt": receipt,
        "id": metadata.whole_id,
        "source": str(metadata.primary.source),
        "destination": str(metadata.primary.destination),
        "created": bp.from_dtn_time(metadata.primary.created_ms) if metadata.primary.created_ms else None,
        "arrived": taken.adu.arrived,
        "report": record,
        "size": len(taken.payload),
    }
