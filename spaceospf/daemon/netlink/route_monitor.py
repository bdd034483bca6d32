"""Monitors the changes that other programs make to our routes in the kernel."""

import asyncio
import ctypes
import errno
import socket
import struct
from collections.abc import Callable
from ipaddress import IPv6Network

from pyroute2.netlink import NLM_F_REPLACE
from pyroute2.netlink.rtnl import RTM_DELROUTE, RTMGRP_IPV6_ROUTE
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from spaceospf.node.config import KernelConfig

_HEADER = struct.Struct("=4xHH13xB")
_SO_ATTACH_FILTER = 26
_LOAD_WORD, _JUMP_IF_EQUAL, _RETURN = 0x20, 0x15, 0x06
_PORT_OFFSET = 12
_BATCH = 256


def prefix_of(route: rtmsg) -> str:
    return str(IPv6Network((route.get_attr("RTA_DST") or "::", route["dst_len"])))


class RouteMonitor:
    """Calls `on_change` with the prefix of each route that another program has removed or replaced.

    It calls `on_change` with None if notifications were lost. A socket filter discards the notifications of our
    own changes, which come from the netlink port `own_port`. Without that filter, one handover would overflow
    the socket.
    """

    def __init__(self, config: KernelConfig, own_port: int, on_change: Callable[[str | None], None]) -> None:
        self._config, self._on_change = config, on_change
        self._socket = socket.socket(
            socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.NETLINK_ROUTE
        )
        instructions = [
            (_LOAD_WORD, 0, 0, _PORT_OFFSET),
            (_JUMP_IF_EQUAL, 0, 1, socket.htonl(own_port)),
            (_RETURN, 0, 0, 0),
            (_RETURN, 0, 0, 0xFFFFFFFF),
        ]
        program = ctypes.create_string_buffer(
            b"".join(struct.pack("HBBI", *instruction) for instruction in instructions)
        )
        self._socket.setsockopt(
            socket.SOL_SOCKET,
            _SO_ATTACH_FILTER,
            struct.pack("HP", len(instructions), ctypes.addressof(program)),
        )
        self._socket.bind((0, RTMGRP_IPV6_ROUTE))
        asyncio.get_running_loop().add_reader(self._socket, self._read)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()

    def _read(self) -> None:
        config = self._config
        for _ in range(_BATCH):
            try:
                data = self._socket.recv(8192)
            except OSError as error:
                if error.errno == errno.ENOBUFS:
                    self._on_change(None)
                return
            kind, flags, protocol = _HEADER.unpack_from(data)
            if protocol == config.protocol if kind == RTM_DELROUTE else flags & NLM_F_REPLACE:
                route = rtmsg(data)
                route.decode()
                if (route.get_attr("RTA_TABLE"), route.get_attr("RTA_PRIORITY")) == (
                    config.table,
                    config.metric,
                ):
                    self._on_change(prefix_of(route))
