"""The driver of directed diffusion: its UDP socket, and its requests on the control socket.

Applications send the requests `subscribe`, `filter`, `next`, `end` and `publish`.
"""

import asyncio
import socket
from collections.abc import Callable
from functools import partial
from ipaddress import ip_address
from typing import Any

from spaceospf.daemon.control.server import ClientConnection
from spaceospf.daemon.sockets.cla import Call
from spaceospf.daemon.sockets.udp import Address, CountDrop, DatagramPort
from spaceospf.diffusion.core import Diffusion, Filter, Stop
from spaceospf.diffusion.gateway import MAX_QUERIES, Gateway
from spaceospf.diffusion.query import Attribute, Query, Reading
from spaceospf.diffusion.syntax import parse_query
from spaceospf.formats.toml import Table, convert
from spaceospf.model.errors import InputError, Unavailable
from spaceospf.model.ids import split_endpoint

_MAX_UNREAD = 4096

_Queue = asyncio.Queue[dict[str, Any] | None]


class _Request(Table, frozen=True, kw_only=True):
    command: str
    id: int = 0
    stream: int = 0
    query: str = ""
    attributes: tuple[Attribute, ...] = ()
    synthetic: bool = False
    reading: object = None


def _open_socket(listen: str, receive: Callable[[str, bytes], None], count_drop: CountDrop) -> DatagramPort:
    """Open the UDP socket. `receive` gets each sender's address in the form that `neighbors` uses."""
    host, port = split_endpoint(listen)
    sock = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
    try:
        sock.bind((host, port))
    except OSError as error:
        sock.close()
        raise Unavailable(
            f"diffusion.listen: cannot use {listen}: {error.strerror}; choose another"
        ) from None

    def deliver(data: bytes, address: Address) -> None:
        sender = ip_address(address[0])
        receive(f"[{sender}]:{address[1]}" if sender.version == 6 else f"{sender}:{address[1]}", data)

    return DatagramPort(sock, deliver, count_drop)


class QueryApi:
    """Connects a `Diffusion` instance and its gateway to the network and to applications.

    A stream carries either the answers to a query or the interests that match a filter. The client chooses the
    number of each stream. Its streams end when its connection closes.
    """

    def __init__(
        self, diffusion: Diffusion, gateway: Gateway, call: Call, receive: Callable[[str, bytes], None]
    ) -> None:
        self._diffusion, self._gateway, self._call = diffusion, gateway, call
        self._streams: dict[ClientConnection, dict[int, tuple[_Queue, Stop]]] = {}
        self._log = diffusion.log
        listen = diffusion.listen_address
        self._port = _open_socket(listen, receive, self._log.drop) if listen else None

    def send_datagrams(self) -> None:
        """Send the datagrams that diffusion has queued."""
        if self._port:
            for neighbor, data in self._diffusion.datagrams():
                self._port.send(data, split_endpoint(neighbor))

    def close(self) -> None:
        if self._port:
            self._port.close()

    async def handle(self, fields: dict[str, Any], client: ClientConnection) -> object:
        request = convert(fields["command"], fields, _Request)
        if client not in self._streams:
            self._streams[client] = {}
            client.on_close.append(partial(self._close_streams, client))
        streams = self._streams[client]
        match request.command:
            case "publish":
                self._diffusion.publish(_parse_reading(request.reading), request.synthetic)
            case "subscribe" | "filter":
                if request.stream in streams or len(streams) >= MAX_QUERIES:
                    raise InputError(f"stream: is in use, or {MAX_QUERIES} are open; end one")
                self._call(partial(self._open_stream, request, streams))
            case _ if request.stream not in streams:
                raise InputError("stream: is not one that this connection has open")
            case "next":
                return await streams[request.stream][0].get()
            case _:
                self._call(streams.pop(request.stream)[1])
        return None

    def _open_stream(self, request: _Request, streams: dict[int, tuple[_Queue, Stop]]) -> None:
        queue: _Queue = asyncio.Queue(_MAX_UNREAD)

        def put(item: dict[str, Any] | None) -> None:
            if queue.full():
                queue.get_nowait()
                self._log.drop("diffusion_unread", "an answer that its application has not read")
            queue.put_nowait(item)

        if request.command == "subscribe":
            stop = self._gateway.ask(parse_query(request.query), put)
        else:
            stop = self._diffusion.add_filter(
                Filter(frozenset(request.attributes), lambda query: put(_describe(query)))
            )
        streams[request.stream] = (queue, stop)

    def _close_streams(self, client: ClientConnection) -> None:
        for _, stop in self._streams.pop(client).values():
            self._call(stop)


def _parse_reading(given: object) -> Reading:
    try:
        return convert("reading", given, Reading)
    except InputError:
        hint = "up to 32 names such as light_2, each with a finite number or up to 64 characters"
        raise InputError(f"reading: must be a map of {hint}") from None


def _describe(query: Query) -> dict[str, Any]:
    where = [[c.attribute, c.comparison, c.value] for c in query.where]
    return {"select": list(query.select), "aggregate": query.aggregate, "where": where}
