"""Routes into the kernel, under our own protocol number.

pyroute2 encodes each message once. They are then sent in batches on a plain socket: a handover changes
hundreds of routes, and the same ones recur every orbit.
"""

import contextlib
import errno
import os
import socket
import struct
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from ipaddress import IPv6Network

from pyroute2 import AsyncIPRoute
from pyroute2.netlink import NLM_F_CREATE, NLM_F_REPLACE, NLM_F_REQUEST, NLMSG_ERROR
from pyroute2.netlink.rtnl import RTM_DELROUTE, RTM_NEWROUTE, rt_type
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from spaceospf.model.errors import Unavailable
from spaceospf.node.config import KernelConfig

Gateway = tuple[int, str]
"""A device's index, and an address on it."""

_BATCH = 100
_ERROR = struct.Struct("=4xH2xI4xi")
_DOCUMENTATION_PREFIX = "2001:db8:ffff:ffff::ffff/128"


class Kernel:
    """`stale` holds the routes that an earlier run left, each with its metric."""

    def __init__(self, config: KernelConfig, complain: Callable[[str, str], None]) -> None:
        self._config, self._complain = config, complain
        self._installed: dict[str, Gateway] = {}
        self.refused: set[str] = set()
        self.stale: set[tuple[str, int]] = set()
        self._socket = socket.socket(
            socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.NETLINK_ROUTE
        )
        # An abstract name belongs to the network namespace, as the routes do, and goes when we die.
        self._claim = socket.socket(socket.AF_UNIX)

    async def open(self) -> None:
        config = self._config
        try:
            self._claim.bind(f"\0spaceospf-routes-{config.table}-{config.protocol}")
        except OSError:
            owned = f"protocol {config.protocol} in table {config.table}"
            raise Unavailable(
                f"another spaceospf owns the routes of {owned}; stop it, or change [kernel]"
            ) from None
        if errno.EPERM in self._send([_encode(config, _DOCUMENTATION_PREFIX, 1, None)]).values():
            raise Unavailable(
                "installing routes needs CAP_NET_ADMIN; run as root, or set kernel.install = false"
            )
        async with AsyncIPRoute(groups=0) as netlink:
            async for route in await netlink.route("dump", family=socket.AF_INET6):
                if (route["proto"], route.get_attr("RTA_TABLE")) == (config.protocol, config.table):
                    prefix = IPv6Network((route.get_attr("RTA_DST") or "::", route["dst_len"]))
                    self.stale.add((str(prefix), route.get_attr("RTA_PRIORITY")))

    def apply(self, changes: Mapping[str, Gateway | None]) -> None:
        """A replacement is atomic: no packet finds the route missing."""
        prefixes, metric = list(changes), self._config.metric
        errors = self._send(_encode(self._config, prefix, metric, changes[prefix]) for prefix in prefixes)
        for number, prefix in enumerate(prefixes):
            gateway, error = changes[prefix], errors.get(number)
            self.refused.discard(prefix)
            if gateway is None:
                self._installed.pop(prefix, None)
                continue
            self._installed[prefix] = gateway
            self.stale.discard((prefix, metric))
            if error:
                self.refused.add(prefix)
                self._complain(
                    "route_refused", f"the route to {prefix} via {gateway[1]}: {os.strerror(error)}"
                )

    def retry(self) -> None:
        self.apply({prefix: self._installed[prefix] for prefix in self.refused})

    def remove_stale(self) -> None:
        self._send(_encode(self._config, prefix, metric, None) for prefix, metric in self.stale)
        self.stale.clear()

    def withdraw(self) -> None:
        self.apply(dict.fromkeys(self._installed))
        self.remove_stale()

    def close(self) -> None:
        self._socket.close()
        self._claim.close()

    def _send(self, messages: Iterable[bytes]) -> dict[int, int]:
        """The error number of each message that failed. The kernel has answered by the time `send` returns."""
        numbered = [message[:8] + struct.pack("=I", n) + message[12:] for n, message in enumerate(messages)]
        errors = {}
        for first in range(0, len(numbered), _BATCH):
            self._socket.send(b"".join(numbered[first : first + _BATCH]))
            with contextlib.suppress(BlockingIOError):
                while True:
                    kind, number, error = _ERROR.unpack_from(self._socket.recv(4096))
                    if kind == NLMSG_ERROR:
                        errors[number] = -error
        return errors


@lru_cache(maxsize=16384)
def _encode(config: KernelConfig, prefix: str, metric: int, gateway: Gateway | None) -> bytes:
    """Add or replace a route, or without a gateway delete it."""
    address, _, length = prefix.partition("/")
    message = rtmsg()
    message["header"]["type"] = RTM_NEWROUTE if gateway else RTM_DELROUTE
    message["header"]["flags"] = NLM_F_REQUEST | (NLM_F_CREATE | NLM_F_REPLACE if gateway else 0)
    message.update(
        family=socket.AF_INET6, dst_len=int(length), proto=config.protocol, type=rt_type["unicast"]
    )
    message["attrs"] = [("RTA_TABLE", config.table), ("RTA_DST", address), ("RTA_PRIORITY", metric)]
    if gateway:
        message["attrs"] += [("RTA_OIF", gateway[0]), ("RTA_GATEWAY", gateway[1])]
    message.encode()
    return bytes(message.data)
