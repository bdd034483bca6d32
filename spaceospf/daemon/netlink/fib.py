"""Installs routes in the kernel's forwarding information base (FIB), under our own protocol number.

pyroute2 needs a millisecond to encode one message, and a handover changes hundreds of routes. So pyroute2
encodes only one template for each next hop. Each prefix is written into a copy of its template, and the copies
are sent in batches on a plain netlink socket.
"""

import asyncio
import contextlib
import errno
import os
import socket
import struct
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache

from pyroute2 import AsyncIPRoute, NetlinkDumpInterrupted
from pyroute2.netlink import NLM_F_CREATE, NLM_F_REPLACE, NLM_F_REQUEST, NLMSG_ERROR
from pyroute2.netlink.rtnl import RTM_DELROUTE, RTM_NEWROUTE, rt_type
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from spaceospf.daemon.netlink.route_monitor import RouteMonitor, prefix_of
from spaceospf.model.errors import Unavailable
from spaceospf.node.config import KernelConfig

Gateways = tuple[tuple[int, str], ...]
"""The ECMP next hops of a route. Each is a device index and a neighbor's address on that device."""

_BATCH = 100
_MAX_DUMP_ATTEMPTS = 5
_RESTORE_DELAY_S = 0.1
_ERROR = struct.Struct("=4xH2xI4xi")
_PREFIX_LENGTH_AT, _DESTINATION_AT = 17, 32  # Offsets into rtmsg and into its first attribute.
_DOCUMENTATION_PREFIX = "2001:db8:ffff:ffff::ffff/128"


class Fib:
    """The routes that this daemon owns in the kernel.

    `stale` holds the prefix and metric of each route that an earlier run left behind. `refused` holds the
    prefixes that must be installed again, because the kernel rejected them or another program changed them.
    """

    def __init__(self, config: KernelConfig, warn: Callable[[str, str], None]) -> None:
        self._config, self._warn = config, warn
        self._monitor: RouteMonitor | None = None
        self._restore_timer: asyncio.TimerHandle | None = None
        self._installed: dict[str, Gateways] = {}
        self.refused: set[str] = set()
        self.stale: set[tuple[str, int]] = set()
        self._socket = socket.socket(
            socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.NETLINK_ROUTE
        )
        # This socket is a lock on the routes. Its abstract name belongs to the network namespace, as the
        # routes do, and it is released when the process exits.
        self._lock_socket = socket.socket(socket.AF_UNIX)

    async def open(self) -> None:
        """Take ownership of the routes, check our privileges, and find the routes of an earlier run."""
        config = self._config
        try:
            self._lock_socket.bind(f"\0spaceospf-routes-{config.table}-{config.protocol}")
        except OSError:
            owned = f"protocol {config.protocol} in table {config.table}"
            raise Unavailable(
                f"another spaceospf owns the routes of {owned}; stop it, or change [kernel]"
            ) from None
        if errno.EPERM in self._send([_encode(config, _DOCUMENTATION_PREFIX, 1, None)]).values():
            raise Unavailable(
                "installing routes needs CAP_NET_ADMIN; run as root, or set kernel.install = false"
            )
        for _ in range(_MAX_DUMP_ATTEMPTS):
            with contextlib.suppress(NetlinkDumpInterrupted):  # A route changed during the dump.
                await self._find_stale()
                break
        self._monitor = RouteMonitor(config, self._socket.getsockname()[0], self._route_changed)

    async def _find_stale(self) -> None:
        config = self._config
        async with AsyncIPRoute(groups=0) as netlink:
            async for route in await netlink.route("dump", family=socket.AF_INET6):
                if (route["proto"], route.get_attr("RTA_TABLE")) == (config.protocol, config.table):
                    self.stale.add((prefix_of(route), route.get_attr("RTA_PRIORITY")))

    def apply(self, changes: Mapping[str, Gateways | None]) -> None:
        """Install each route, or delete it if its value is None.

        A replacement is atomic, so no packet finds the route missing.
        """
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
                self._warn(
                    "dropped_route_refused",
                    f"dropped the route to {prefix} via {gateway[0][1]}: {os.strerror(error)}",
                )

    def retry(self) -> None:
        """Install the routes in `refused` again."""
        if self._restore_timer:
            self._restore_timer.cancel()
            self._restore_timer = None
        self.apply({prefix: self._installed[prefix] for prefix in self.refused})

    def remove_stale(self) -> None:
        self._send(_encode(self._config, prefix, metric, None) for prefix, metric in self.stale)
        self.stale.clear()

    def withdraw(self) -> None:
        self.apply(dict.fromkeys(self._installed))
        self.remove_stale()

    def close(self) -> None:
        if self._restore_timer:
            self._restore_timer.cancel()
        if self._monitor:
            self._monitor.close()
        self._socket.close()
        self._lock_socket.close()

    def _route_changed(self, prefix: str | None) -> None:
        """Schedule the reinstallation of a route that another program changed, or of all routes if `prefix` is
        None.

        The short delay limits the rate of a conflict with that program. If the cause is a failed device, the
        delay also lets the link notification arrive first.
        """
        if prefix is None:
            self._warn(
                "netlink_resyncs", "netlink route notifications were lost; installing all routes again"
            )
            self.refused.update(self._installed)
        elif prefix in self._installed and prefix not in self.refused:
            self._warn("routes_restored", f"the route to {prefix} was removed or replaced externally")
            self.refused.add(prefix)
        if self.refused and not self._restore_timer:
            self._restore_timer = asyncio.get_running_loop().call_later(_RESTORE_DELAY_S, self.retry)

    def _send(self, messages: Iterable[bytes]) -> dict[int, int]:
        """Send messages, and return the error number of each that failed, by its position.

        The kernel has already replied when the socket's `send` returns.
        """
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


def _encode(config: KernelConfig, prefix: str, metric: int, gateway: Gateways | None) -> bytes:
    """Encode the message that adds or replaces a route, or that deletes it if there is no gateway."""
    address, _, length = prefix.partition("/")
    message = bytearray(_template(config, metric, gateway))
    message[_PREFIX_LENGTH_AT] = int(length)
    message[_DESTINATION_AT : _DESTINATION_AT + 16] = socket.inet_pton(socket.AF_INET6, address)
    return bytes(message)


@lru_cache(maxsize=1024)
def _template(config: KernelConfig, metric: int, gateway: Gateways | None) -> bytes:
    message = rtmsg()
    message["header"]["type"] = RTM_NEWROUTE if gateway else RTM_DELROUTE
    message["header"]["flags"] = NLM_F_REQUEST | (NLM_F_CREATE | NLM_F_REPLACE if gateway else 0)
    message.update(family=socket.AF_INET6, proto=config.protocol, type=rt_type["unicast"])
    message["attrs"] = [("RTA_DST", "::"), ("RTA_TABLE", config.table), ("RTA_PRIORITY", metric)]
    if gateway and len(gateway) == 1:
        message["attrs"] += [("RTA_OIF", gateway[0][0]), ("RTA_GATEWAY", gateway[0][1])]
    elif gateway:
        hops = [{"oif": index, "attrs": [("RTA_GATEWAY", via)]} for index, via in gateway]
        message["attrs"].append(("RTA_MULTIPATH", hops))
    message.encode()
    return bytes(message.data)
