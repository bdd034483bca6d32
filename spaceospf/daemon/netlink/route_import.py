"""Follows the connected networks and the kernel routes that `[redistribute]` selects.

The tables are dumped at the start, and notifications then keep the result up to date. They are dumped again only
when notifications cannot tell the result: after some were lost, after a change to a device that a selected route
uses (Linux deletes IPv4 routes silently then), and when one of several next hops is deleted.
"""

import asyncio
import contextlib
import errno
import socket
import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

from spaceospf.daemon.netlink import messages, socket_filter
from spaceospf.daemon.netlink.constants import (
    NLM_F_REPLACE,
    RTM_DELADDR,
    RTM_DELROUTE,
    RTM_NEWROUTE,
    RTMGRP_IPV4_IFADDR,
    RTMGRP_IPV4_ROUTE,
    RTMGRP_IPV6_IFADDR,
    RTMGRP_IPV6_ROUTE,
    RTMGRP_LINK,
    RTN_BLACKHOLE,
    RTN_PROHIBIT,
    RTN_UNICAST,
    RTN_UNREACHABLE,
)
from spaceospf.daemon.netlink.messages import (
    FAMILY_AT,
    PREFIX_LENGTH_AT,
    PROTOCOL_AT,
    TYPE_AT,
    DumpInterrupted,
    Route,
)
from spaceospf.node.config import KernelConfig
from spaceospf.node.redistribute_config import HOST_PROTOCOLS, RedistributeConfig
from spaceospf.node.rib.kernel_routes import Source
from spaceospf.ospf.wire.fields import PrefixEntry

_GROUPS = (
    RTMGRP_LINK
    | RTMGRP_IPV4_IFADDR
    | RTMGRP_IPV6_IFADDR
    | RTMGRP_IPV4_ROUTE
    | RTMGRP_IPV6_ROUTE
    | 1 << 31  # Nexthop objects.
)
_ROUTE_KINDS = (RTM_NEWROUTE, RTM_DELROUTE)
_RTM_NEWNEXTHOP, _RTM_DELNEXTHOP = 104, 105
_TYPES = {RTN_UNICAST, RTN_BLACKHOLE, RTN_UNREACHABLE, RTN_PROHIBIT}
_ROUTE_HEAD = struct.Struct("=18xH4xI")  # The source length with the type of service, and the flags.
_DEVICE_INDEX = struct.Struct("=20xI")
_DEAD, _LINK_DOWN, _CLONED = 0x1, 0x10, 0x200
_UP_WITH_CARRIER = 0x10001
_RECEIVE_BUFFER_BYTES = 4 << 20
_SLICE = 500
_DELAY_S = 0.05
_REST_FACTOR, _MAX_REST_S = 4, 2.0
"""After each pass, we pause for this multiple of the time that it took, up to the limit."""


class _Selected(NamedTuple):
    """The selected routes that have one prefix, table and metric. `source` is None while their links are down."""

    source: Source | None
    protocol: int
    has_several: bool


class RouteImporter:
    """Calls `on_change` with the source of each new prefix, and with None for each that has gone."""

    def __init__(
        self,
        config: RedistributeConfig,
        kernel: KernelConfig,
        on_change: Callable[[dict[str, Source | None]], None],
    ) -> None:
        self._kernel, self._on_change = kernel, on_change
        self._tables = {messages.MAIN_TABLE, kernel.table}
        self._routes: dict[str, dict[tuple[int, int], _Selected]] = {}
        self._devices: set[int] = set()
        self._connected: set[str] = set()
        self._reported: dict[str, Source] = {}
        self._changed: set[str] = set()
        self._socket = messages.open_socket()
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
        self._wake = asyncio.Event()
        self.reconfigure(config)
        self._socket.bind((0, _GROUPS))

    def reconfigure(self, config: RedistributeConfig) -> None:
        self._config, self._filters = config, config.route_filters
        self._needs_dump = self._needs_addresses = True
        socket_filter.attach(self._socket, self._socket_filter())
        self._wake.set()

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            loop.add_reader(self._socket, self._read_notifications)
            await self._wake.wait()
            await asyncio.sleep(
                _DELAY_S
            )  # The kernel reports a change of a device before it changes the routes.
            self._wake.clear()
            started = loop.time()
            try:
                if self._needs_addresses:
                    self._read_addresses()
                if self._needs_dump:
                    loop.remove_reader(self._socket)  # The notifications apply to the result of the dump.
                    await self._dump()
                    loop.add_reader(self._socket, self._read_notifications)
            except (OSError, DumpInterrupted):
                self._needs_dump = self._needs_addresses = True
                self._wake.set()
                continue
            self._report()
            await asyncio.sleep(min(_REST_FACTOR * (loop.time() - started), _MAX_REST_S))

    def _report(self) -> None:
        changes: dict[str, Source | None] = {}
        for prefix in self._changed:
            sources = {each.source for each in self._routes.get(prefix, {}).values()}
            if prefix in self._connected:
                sources.add(Source.HOST)
            source = next((each for each in Source if each in sources), None)
            if source is not self._reported.pop(prefix, None):
                changes[prefix] = source
            if source:
                self._reported[prefix] = source
        self._changed = set()
        if changes:
            self._on_change(changes)

    def _read_addresses(self) -> None:
        self._needs_addresses = False
        if permitted := self._config.connected:
            links = messages.dump_links().items()
            up = {index for index, link in links if link.flags & _UP_WITH_CARRIER == _UP_WITH_CARRIER}
            networks = {prefix for index, prefix in messages.dump_networks() if index in up}
        else:
            networks = set()
        connected = {each for each in networks if permitted.permits(each) and PrefixEntry(each).is_routable}
        self._changed |= connected ^ self._connected
        self._connected = connected

    async def _dump(self) -> None:
        while self._read_notifications():  # The dump will have the result of these.
            await asyncio.sleep(0)
        self._needs_dump = False
        self._changed.update(self._routes)
        self._routes, self._devices = {}, set()
        for count, message in enumerate(self._dumped_messages(), 1):
            if route := self._select(message):
                self._add(route, message)
            if count % _SLICE == 0:
                await asyncio.sleep(0)

    def _dumped_messages(self) -> Iterator[bytes]:
        for table in self._tables:
            for protocol in [0] if self._config.default else list(self._filters):
                yield from messages.dump_route_messages(table, protocol)

    def _read_notifications(self) -> bool:
        """Read one slice, and return whether more may be waiting."""
        with contextlib.suppress(BlockingIOError):
            for _ in range(_SLICE):
                self._receive()
            return True
        return False

    def _receive(self) -> None:
        try:
            message = self._socket.recv(65536)
        except OSError as error:
            if error.errno != errno.ENOBUFS:
                raise
            self._needs_dump = self._needs_addresses = True
        else:
            _, kind, flags, _, _ = messages.HEADER.unpack_from(message)
            if kind in _ROUTE_KINDS:
                self._route_changed(message, kind == RTM_NEWROUTE, bool(flags & NLM_F_REPLACE))
            elif kind in (_RTM_NEWNEXTHOP, _RTM_DELNEXTHOP):
                self._needs_dump |= kind == _RTM_DELNEXTHOP and bool(self._routes)
            else:
                self._needs_addresses |= bool(self._config.connected)
                # A route is also deleted with its preferred source address, which any device may have had.
                is_used = _DEVICE_INDEX.unpack_from(message)[0] in self._devices
                self._needs_dump |= is_used or (kind == RTM_DELADDR and bool(self._routes))
        if self._changed or self._needs_dump or self._needs_addresses:
            self._wake.set()

    def _route_changed(self, message: bytes, is_new: bool, replaces: bool) -> None:
        selected = self._select(message)
        if (replaces and self._routes) or (selected and not is_new):
            route = selected or messages.decode_route(message)
            routes, key = self._routes.get(route.prefix, {}), (route.table, route.metric)
            if (old := routes.get(key)) and old.has_several:
                self._needs_dump = True
            elif old and (replaces or old.protocol == route.protocol):
                self._changed.add(route.prefix)
                del routes[key]
                if not routes:
                    del self._routes[route.prefix]
        if selected and is_new:
            self._add(selected, message)

    def _select(self, message: bytes) -> Route | None:
        """Decode a route if the configuration selects it. Most others are rejected without being decoded."""
        protocol, kind = message[PROTOCOL_AT], message[TYPE_AT]
        permitted, is_default = (
            self._filters.get(protocol),
            kind == RTN_UNICAST and not message[PREFIX_LENGTH_AT],
        )
        if protocol == self._kernel.protocol or kind not in _TYPES or (permitted is None and not is_default):
            return None
        restrictions, flags = _ROUTE_HEAD.unpack_from(message)
        if (
            restrictions
            or flags & _CLONED
            or (route := messages.decode_route(message)).table not in self._tables
        ):
            return None
        address = socket.inet_pton(message[FAMILY_AT], route.prefix.partition("/")[0])
        is_permitted = (
            permitted is not None and permitted.permits_packed(address, message[PREFIX_LENGTH_AT])
        ) or (is_default and self._config.default.permits(route.prefix))
        return route if is_permitted and PrefixEntry(route.prefix).is_routable else None

    def _add(self, route: Route, message: bytes) -> None:
        routes, key = self._routes.setdefault(route.prefix, {}), (route.table, route.metric)
        source: Source | None = Source.HOST if route.protocol in HOST_PROTOCOLS else Source.DAEMON
        if _ROUTE_HEAD.unpack_from(message)[1] & (_DEAD | _LINK_DOWN):
            source = None
        old = routes.get(key)
        routes[key] = _Selected(
            (old and old.source) or source, route.protocol, old is not None or len(route.gateways) > 1
        )
        self._devices.update(index for index, _ in route.gateways)
        self._changed.add(route.prefix)

    def _socket_filter(self) -> list[bytes]:
        """Keep the routes that may be selected, those that replace another, and all that is not about routes."""
        decide, byte_at, short_at = socket_filter.decide, socket_filter.byte_at, socket_filter.short_at
        tables = set(map(socket.htonl, self._tables))
        return [
            *decide(short_at(4), set(map(socket.htons, _ROUTE_KINDS)), if_among=False, keep=True),
            *decide(byte_at(PROTOCOL_AT), {self._kernel.protocol}, if_among=True, keep=False),
            *decide(socket_filter.attribute(messages.RTA_TABLE), tables, if_among=False, keep=False),
            *decide(byte_at(PREFIX_LENGTH_AT), {0}, if_among=True, keep=True),
            *decide(short_at(6, socket.htons(NLM_F_REPLACE)), {0}, if_among=False, keep=True),
            *decide(byte_at(PROTOCOL_AT), set(self._filters), if_among=True, keep=True),
            socket_filter.DISCARD,
        ]
