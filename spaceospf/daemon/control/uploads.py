"""The requests that upload a payload in pieces: upload, write and discard. A `send` makes a bundle of the result."""

import asyncio
from functools import partial
from itertools import count
from typing import Any, NamedTuple

from spaceospf.daemon.control.server import ClientConnection
from spaceospf.daemon.sockets.cla import Call
from spaceospf.dtn.agent import BundleProtocolAgent
from spaceospf.dtn.storage.writer import PayloadWriter
from spaceospf.model.errors import InputError, Unavailable
from spaceospf.model.size import format_size

MAX_UPLOADS = 128

_HEADER_BYTES = 200
_CONGESTION_POLL_S = 0.002


class _Upload(NamedTuple):
    writer: PayloadWriter
    size: int | None


class Uploads:
    """An upload belongs to its connection. It is deleted when a request for it fails, or the connection closes."""

    def __init__(self, agent: BundleProtocolAgent, call: Call) -> None:
        self._agent, self._call = agent, call
        self._numbers = count(1)
        self._open: dict[ClientConnection, dict[int, _Upload]] = {}

    def open(self, size: int | None, client: ClientConnection) -> object:
        if size is not None:
            self._check_limit(size)
            if not self._agent.has_capacity(size):
                raise no_space(self._agent, size)
        if sum(map(len, self._open.values())) >= MAX_UPLOADS:
            raise Unavailable(f"{MAX_UPLOADS} uploads are in progress; try again later")
        if client not in self._open:
            self._open[client] = {}
            client.on_close.append(partial(self._connection_closed, client))
        self._open[client][number := next(self._numbers)] = _Upload(self._agent.open_payload(), size)
        return {"upload": number}

    async def write(self, request: dict[str, Any], client: ClientConnection) -> None:
        """Append to an upload, and return once the disk can take more."""
        (writer, declared), data = self._find(request, client), request.get("data")
        try:
            if not isinstance(data, bytes):
                raise InputError("data: is missing; add it, as bytes")
            size = writer.size + len(data)
            if declared is not None and size > declared:
                raise InputError(f"data: goes beyond the {declared:,} bytes that were declared as the size")
            self._check_limit(size)
            is_written = writer.write(data)
        except InputError:
            self.discard(request, client)
            raise
        if not is_written:
            is_disk_full = bool(writer.error)
            self.discard(request, client)
            raise no_space(self._agent, declared or size, is_disk_full)
        while writer.is_congested and request["upload"] in self._open.get(client, ()):
            await asyncio.sleep(_CONGESTION_POLL_S)

    def discard(self, request: dict[str, Any], client: ClientConnection) -> None:
        self._call(self._find(request, client).writer.close)
        del self._open[client][request["upload"]]

    def finish(self, request: dict[str, Any], client: ClientConnection) -> PayloadWriter:
        """End a complete upload, and return its writer, which the caller must close."""
        writer, declared = self._find(request, client)
        if declared not in (None, size := writer.size):
            self.discard(request, client)
            raise InputError(f"upload: has only {size:,} of the {declared:,} bytes that were declared")
        del self._open[client][request["upload"]]
        return writer

    def _find(self, request: dict[str, Any], client: ClientConnection) -> _Upload:
        number = request.get("upload")
        if type(number) is not int or number not in self._open.get(client, {}):
            raise InputError("upload: does not match an upload that this connection has open")
        return self._open[client][number]

    def _check_limit(self, size: int) -> None:
        limit = self._agent.config.largest_bundle
        if limit is not None and size > limit:
            hint = "split it, or raise dtn.largest_bundle"
            raise InputError(f"the payload is over the {limit:,} bytes that a bundle may be; {hint}")

    def _connection_closed(self, client: ClientConnection) -> None:
        for upload in self._open.pop(client).values():
            self._call(upload.writer.close)


def no_space(agent: BundleProtocolAgent, size: int, is_disk_full: bool | None = None) -> Unavailable:
    """Explain why the store has refused a payload. By default, the disk is to blame if the quota is not."""
    used, quota = agent.stored_bytes, agent.config.quota
    if is_disk_full is None:
        is_disk_full = agent.has_capacity(size + _HEADER_BYTES)
    why = (
        "its disk is full"
        if is_disk_full
        else f"it holds {format_size(used)} of a {format_size(quota)} quota"
    )
    if not is_disk_full and used + size + _HEADER_BYTES <= quota:
        why += ", and other payloads are arriving"
    hint = "split it, or raise dtn.quota" if size >= quota else "try again later"
    return Unavailable(f"the store has no space for {format_size(size)}: {why}; {hint}")
