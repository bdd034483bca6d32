"""Installs routes in the kernel's forwarding information base (FIB), under our own protocol number.

Linux identifies an IPv6 route by its prefix and metric, and not by its protocol. It merges two such routes into
one multipath route, and a replacement or a deletion without next hops then affects both. So a route is first
added exclusively, is replaced only while it is known to be ours alone, and is deleted by its next hops. IPv4
routes are not merged, but a replacement ignores the protocol there too, so they are treated in the same way.
"""

import asyncio
import contextlib
import errno
import os
import socket
import struct
from collections.abc import Callable, Iterable, Mapping

from spaceospf.daemon.netlink.connected import ConnectedRoutes
from spaceospf.daemon.netlink.constants import (
    NLM_F_CREATE,
    NLM_F_EXCL,
    NLM_F_REPLACE,
    NLMSG_ERROR,
    RTM_DELROUTE,
    RTM_NEWROUTE,
)
from spaceospf.daemon.netlink.messages import (
    DumpInterrupted,
    Gateways,
    Route,
    dump_routes,
    encode_route,
    open_socket,
)
from spaceospf.daemon.netlink.route_monitor import RouteChange, RouteMonitor
from spaceospf.model.errors import Unavailable
from spaceospf.model.ids import is_ipv4
from spaceospf.node.config import KernelConfig

_BATCH = 100
_MAX_DUMP_ATTEMPTS = 5
_RESTORE_DELAY_S = 0.1
_ERROR = struct.Struct("=4xH2xI4xi")
_DOCUMENTATION_PREFIX = "2001:db8:ffff:ffff::ffff/128"


class Fib:
    """The routes that this daemon owns in the kernel.

    `refused` holds the prefixes that must be installed again, because the kernel rejected them or another
    program changed them. `on_connected_change` is called when `connected` must be read again.
    """

    def __init__(
        self,
        config: KernelConfig,
        warn: Callable[[str, str], None],
        on_connected_change: Callable[[], None] = lambda: None,
    ) -> None:
        self._config, self._warn, self._on_connected_change = config, warn, on_connected_change
        self.connected = ConnectedRoutes(config)
        self._monitor: RouteMonitor | None = None
        self._restore_timer: asyncio.TimerHandle | None = None
        self._wanted: dict[str, Gateways] = {}
        self._installed: dict[str, Gateways] = {}
        """The routes that are in the kernel as we put them there."""
        self._uncertain: dict[str, Gateways] = {}
        """Next hops of ours that may be gone, or may have been merged with another program's."""
        self._overwritten: set[str] = set()
        self._blocked: set[str] = set()
        """The prefixes for which another program has a route with our metric."""
        self._stale: dict[tuple[str, int], Gateways] = {}
        self._needs_resync = False
        self._ipv4_source: str | None = None
        self.refused: set[str] = set()
        self._socket = open_socket()
        # This socket is a lock on the routes. Its abstract name belongs to the network namespace, as the
        # routes do, and it is released when the process exits.
        self._lock_socket = socket.socket(socket.AF_UNIX)

    @property
    def stale(self) -> set[tuple[str, int]]:
        """The prefix and metric of each route that an earlier run left behind."""
        return set(self._stale)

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
        if errno.EPERM in self._send([self._deletion(_DOCUMENTATION_PREFIX, 1, ())]).values():
            raise Unavailable(
                "installing routes needs CAP_NET_ADMIN; run as root, or set kernel.install = false"
            )
        self._monitor = RouteMonitor(config, self._socket.getsockname()[0], self._route_changed)
        for _ in range(_MAX_DUMP_ATTEMPTS):
            with contextlib.suppress(DumpInterrupted):  # A route changed during the dump.
                await self._find_stale()
                break

    async def _find_stale(self) -> None:
        routes = dump_routes(self._config.table, self._config.protocol)
        self._stale = {(route.prefix, route.metric): route.gateways for route in routes}
        self._compare(routes)

    def apply(self, changes: Mapping[str, Gateways | None]) -> None:
        """Install each route, or delete it if its value is None.

        A replacement is atomic, so no packet finds the route missing.
        """
        if self._monitor:
            self._monitor.read()
        requests: list[bytes] = []
        additions: dict[int, str] = {}
        # On-link routes go first, because the kernel needs them to accept a global address as a next hop.
        for prefix, gateways in sorted(changes.items(), key=lambda item: bool(item[1] and item[1][0][1])):
            requests += self._deletions(prefix, gateways)
            self.refused.discard(prefix)
            if gateways is None:
                self._wanted.pop(prefix, None)
                self._blocked.discard(prefix)
            else:
                self._wanted[prefix] = gateways
                if self._installed.get(prefix) != gateways:
                    additions[len(requests)] = prefix
                    requests.append(self._addition(prefix, gateways))
            self._overwritten.discard(prefix)
        errors = self._send(requests)
        for number, prefix in additions.items():
            self._record(prefix, errors.get(number))

    def set_ipv4_source(self, address: str | None) -> None:
        """Set the preferred source address of our IPv4 routes, and rewrite those that are installed.

        The kernel deletes a route, without a notification, when its preferred source is removed from the host.
        """
        if address != self._ipv4_source:
            self._ipv4_source = address
            self.resync()
            routes = [route for route in self._installed.items() if is_ipv4(route[0])]
            self._send(self._addition(*route) for route in routes)

    def resync(self) -> None:
        """Compare our routes with the kernel's, and add to `refused` those that are missing or different."""
        self._needs_resync = True
        with contextlib.suppress(OSError, DumpInterrupted):
            self._compare(dump_routes(self._config.table, self._config.protocol))
            self._needs_resync = False

    def _compare(self, routes: Iterable[Route]) -> None:
        config = self._config
        found = {route.prefix: route.gateways for route in routes if route.metric == config.metric}
        for prefix, gateways in list(self._installed.items()):
            if set(found.get(prefix, ())) != set(gateways):
                self._distrust(prefix)
        for prefix in found.keys() - self._installed.keys():
            if prefix not in self._wanted:
                self._stale[prefix, config.metric] = found[prefix]
            # A dump does not show the protocol of each next hop, so a multipath route may not be ours alone.
            if len(found[prefix]) == 1 and prefix not in self._uncertain:
                self._installed[prefix] = found[prefix]
            else:
                self._uncertain[prefix] = tuple({*self._uncertain.get(prefix, ()), *found[prefix]})
        self.refused.update(p for p, gateways in self._wanted.items() if self._installed.get(p) != gateways)

    def retry(self) -> None:
        """Catch up with the changes that others have made, and install the routes in `refused` again."""
        if self._restore_timer:
            self._restore_timer.cancel()
            self._restore_timer = None
        if self._needs_resync:
            self.resync()
        if not self.connected.is_current:
            self._on_connected_change()
        self.apply({prefix: self._wanted[prefix] for prefix in self.refused})

    def remove_stale(self, is_chosen: Callable[[str], bool] = lambda prefix: True) -> None:
        """Delete the routes of an earlier run, or only those for the chosen prefixes."""
        chosen = {key: gateways for key, gateways in self._stale.items() if is_chosen(key[0])}
        self._send(self._deletion(*key, gateways) for key, gateways in chosen.items())
        for prefix, metric in chosen:
            del self._stale[prefix, metric]
            if metric == self._config.metric:
                self._installed.pop(prefix, None)
                self._uncertain.pop(prefix, None)

    def withdraw(self) -> None:
        self.apply(dict.fromkeys(self._wanted))
        self.remove_stale()

    def close(self) -> None:
        if self._restore_timer:
            self._restore_timer.cancel()
        if self._monitor:
            self._monitor.close()
        self._socket.close()
        self._lock_socket.close()

    def _deletions(self, prefix: str, gateways: Gateways | None) -> list[bytes]:
        """Return the requests that remove those next hops of ours which the new route cannot safely replace."""
        metric = self._config.metric
        was_stale = self._stale.pop((prefix, metric), None)
        old = self._uncertain.pop(prefix, None)
        if gateways is None:
            old = old or self._installed.pop(prefix, None)
        elif was_stale and old and set(old) == set(gateways):
            self._installed[prefix] = gateways
            return []
        return [self._deletion(prefix, metric, (hop,)) for hop in old or ()]

    def _deletion(self, prefix: str, metric: int, gateways: Gateways) -> bytes:
        route = Route(prefix, self._config.table, self._config.protocol, metric, gateways)
        return encode_route(RTM_DELROUTE, 0, route)

    def _addition(self, prefix: str, gateways: Gateways) -> bytes:
        config, is_ours = self._config, prefix in self._installed or prefix in self._overwritten
        route = Route(prefix, config.table, config.protocol, config.metric, gateways)
        flags = NLM_F_CREATE | (NLM_F_REPLACE if is_ours else NLM_F_EXCL)
        return encode_route(RTM_NEWROUTE, flags, route, self._ipv4_source if is_ipv4(prefix) else None)

    def _record(self, prefix: str, error: int | None) -> None:
        """Note the kernel's answer to the addition of a route."""
        gateways, was_blocked = self._wanted[prefix], prefix in self._blocked
        self._blocked.discard(prefix)
        if not error:
            self._installed[prefix] = gateways
            return
        self._distrust(prefix)
        if error != errno.EEXIST:
            self.refused.add(prefix)
            way = f"via {gateways[0][1]}" if gateways[0][1] else "on its link"
            self._warn("dropped_route_refused", f"dropped the route to {prefix} {way}: {os.strerror(error)}")
            return
        self._blocked.add(prefix)
        if not was_blocked:
            self._needs_resync = True  # The route may be one of ours that an earlier dump missed.
            self._warn(
                "routes_blocked",
                f"the route to {prefix} is not installed, because another program has one with metric "
                f"{self._config.metric}; remove that route, or change kernel.metric",
            )

    def _distrust(self, prefix: str) -> None:
        if gateways := self._installed.pop(prefix, None):
            self._uncertain[prefix] = gateways

    def _route_changed(self, change: RouteChange | None) -> None:
        """Schedule the response to a change that we did not make. `change` is None if notifications were lost.

        The short delay limits the rate of a conflict with another program. If the cause is a failed device, the
        delay also lets the link notification arrive first.
        """
        if change is None:
            self._warn("netlink_resyncs", "netlink route notifications were lost; checking all routes again")
            # This waits for the periodic `retry`, because a long burst overflows the socket many times.
            self._needs_resync, self.connected.is_current = True, False
            return
        route = change.route
        if (route.table, route.metric) == (self._config.table, self._config.metric):
            self._own_metric_changed(change)
        if (self.connected.route_changed(route) or route.prefix in self.refused) and not self._restore_timer:
            self._restore_timer = asyncio.get_running_loop().call_later(_RESTORE_DELAY_S, self.retry)

    def _own_metric_changed(self, change: RouteChange) -> None:
        prefix = change.route.prefix
        was_installed = prefix in self._installed
        self._distrust(prefix)
        if prefix not in self._wanted:
            return
        self.refused.add(prefix)
        if not change.has_replaced:
            self._overwritten.discard(prefix)
        elif was_installed:
            self._overwritten.add(prefix)
        is_lost = change.has_replaced or change.route.protocol == self._config.protocol
        if was_installed and is_lost and change.by_program:
            self._warn("routes_restored", f"the route to {prefix} was removed or replaced externally")

    def _send(self, messages: Iterable[bytes]) -> dict[int, int]:
        """Send messages in batches, and return the error number of each that failed, by its position."""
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
