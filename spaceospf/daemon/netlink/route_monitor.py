"""Monitors the changes that the kernel and other programs make to the routes that concern us."""

import asyncio
import errno
import socket
from collections.abc import Callable
from typing import NamedTuple

from spaceospf.daemon.netlink import messages, socket_filter
from spaceospf.daemon.netlink.constants import (
    NLM_F_REPLACE,
    RTM_NEWROUTE,
    RTMGRP_IPV4_ROUTE,
    RTMGRP_IPV6_ROUTE,
    RTN_UNICAST,
)
from spaceospf.daemon.netlink.messages import Route
from spaceospf.daemon.netlink.socket_filter import attribute, byte_at, decide, offset_of, word_at
from spaceospf.node.config import KernelConfig

_PORT_AT = 12
_BATCH = 256


class RouteChange(NamedTuple):
    """A route was added, replaced or deleted. `by_program` is False if the kernel did it of its own accord."""

    route: Route
    has_replaced: bool
    by_program: bool


class RouteMonitor:
    """Calls `on_change` for each change of a route that has our metric or is on-link.

    It calls `on_change` with None if notifications were lost. A socket filter discards all other notifications,
    so most bursts of another daemon's routes never reach us. It also discards those of our own changes, which come
    from the netlink port `own_port`. Otherwise one handover would overflow the socket.
    """

    def __init__(
        self, config: KernelConfig, own_port: int, on_change: Callable[[RouteChange | None], None]
    ) -> None:
        self._on_change, self._has_overflowed = on_change, False
        self._socket = messages.open_socket()
        socket_filter.attach(self._socket, _filter(config, own_port))
        self._socket.bind((0, RTMGRP_IPV6_ROUTE | RTMGRP_IPV4_ROUTE))
        asyncio.get_running_loop().add_reader(self._socket, self.read)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()

    def read(self) -> None:
        """Read one batch of limited size, so that timers and other sockets are not starved."""
        for _ in range(_BATCH):
            try:
                data = self._socket.recv(65536)
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    break
                self._has_overflowed = True
                continue
            _, kind, flags, _, port = messages.HEADER.unpack_from(data)
            has_replaced = kind == RTM_NEWROUTE and bool(flags & NLM_F_REPLACE)
            self._on_change(RouteChange(messages.decode_route(data), has_replaced, port != 0))
        # After an overflow, the kernel drops every notification until the socket is empty.
        if self._has_overflowed and self._is_empty():
            self._has_overflowed = False
            self._on_change(None)

    def _is_empty(self) -> bool:
        try:
            return not self._socket.recv(1, socket.MSG_PEEK)
        except OSError:
            return True


def _filter(config: KernelConfig, own_port: int) -> list[bytes]:
    tables = {socket.htonl(config.table), socket.htonl(messages.MAIN_TABLE)}
    return [
        *decide(word_at(_PORT_AT), {socket.htonl(own_port)}, if_among=True, keep=False),
        *decide(attribute(messages.RTA_TABLE), tables, if_among=False, keep=False),
        *decide(attribute(messages.RTA_PRIORITY), {socket.htonl(config.metric)}, if_among=True, keep=True),
        *decide(byte_at(messages.TYPE_AT), {RTN_UNICAST}, if_among=False, keep=False),
        *decide(offset_of(messages.RTA_GATEWAY), {0}, if_among=False, keep=False),
        *decide(offset_of(messages.RTA_VIA), {0}, if_among=False, keep=False),
        *decide(offset_of(messages.RTA_OIF), {0}, if_among=False, keep=True),
        socket_filter.DISCARD,
    ]
