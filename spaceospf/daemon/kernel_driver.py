"""Keeps a node and the kernel in step: the network devices, the routes that we install, and those that we import."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Protocol

from spaceospf.daemon.clock import Clock
from spaceospf.daemon.host_checks import host_warnings, ipv4_source, ipv4_warnings
from spaceospf.daemon.interfaces import InterfaceTable
from spaceospf.daemon.route_writer import RouteWriter
from spaceospf.model.ids import is_ipv4
from spaceospf.node.config import RouterConfig
from spaceospf.node.node import Node
from spaceospf.node.rib.space import NextHop

if TYPE_CHECKING:
    from spaceospf.daemon.netlink.fib import Fib
    from spaceospf.daemon.netlink.link_monitor import Device
    from spaceospf.daemon.netlink.route_import import RouteImporter


class DaemonServices(Protocol):
    """What the driver needs of `Daemon`, whose configuration and clock may be replaced while it runs."""

    config: RouterConfig
    clock: Clock

    def call(self, action: Callable[[], object]) -> None: ...
    def flush_outputs(self) -> None: ...
    def log(self, text: str, level: int = ...) -> None: ...
    def count_and_warn(self, counter: str, text: str) -> None: ...


class KernelDriver:
    """The netlink modules are imported on first use, because a daemon that runs only over UDP needs none."""

    def __init__(self, daemon: DaemonServices, node: Node, interfaces: InterfaceTable) -> None:
        self._daemon, self._node, self._interfaces = daemon, node, interfaces
        self._fib: Fib | None = None
        self._routes: RouteWriter | None = None
        self._importer: RouteImporter | None = None
        self._redistributes = asyncio.Event()
        self._devices: Mapping[str, Device] | None = None
        self._has_checked_ipv4 = False

    def reconfigure(self, old: RouterConfig, config: RouterConfig) -> None:
        self._choose_ipv4_source()
        if config.redistribute != old.redistribute:
            self._redistributes.set()
            if self._importer:
                self._importer.reconfigure(config.redistribute)
        if self._routes and config.kernel.filter != old.kernel.filter:
            self._routes.filter = config.kernel.filter
            self.install_routes(self._node.routes)

    def retry_sockets(self) -> None:
        if self._interfaces.has_socket_errors:
            self._update_interfaces(self._devices)

    def maintain_fib(self, stale_for_s: float) -> None:
        """Retry the routes that the kernel refused, and remove those of an earlier run once their time is over."""
        if fib := self._fib:
            fib.retry()
            if fib.stale and stale_for_s >= self._daemon.config.kernel.keep_stale:
                self._daemon.log(f"removing {len(fib.stale)} stale routes")
                fib.remove_stale()

    async def monitor_interfaces(self, on_ready: Callable[[], None]) -> None:
        """Keep the node's interfaces in step with the host's network devices, until canceled.

        `on_ready` is called just before the first sockets are opened.
        """
        if not self._interfaces.needs_devices:
            on_ready()
            self._update_interfaces(None)
            await asyncio.Event().wait()
        from spaceospf.daemon.netlink.link_monitor import watch_devices

        is_first = True
        async with contextlib.aclosing(watch_devices(self._device_down)) as updates:
            async for devices in updates:
                if is_first:
                    for warning in host_warnings(self._daemon.config, devices):
                        self._daemon.log(warning, logging.WARNING)
                    on_ready()
                is_first = False
                if self._interfaces.close_unusable(self._daemon.clock, devices):
                    # A closed UDP socket holds its address until the loop's next iteration.
                    await asyncio.sleep(0)
                self._update_interfaces(devices)

    def _device_down(self, index: int, reason: str) -> None:
        """Reroute around a failed device at once, without waiting for all devices to be read again."""
        for name, port in self._interfaces.open_on_device(index):
            self._node.interface_down(self._daemon.clock.now(), name, reason)
            self._node.handle_timer(self._daemon.clock.now())
            self._daemon.flush_outputs()
            port.close()
            port.down_reason = reason

    def _update_interfaces(self, devices: "Mapping[str, Device] | None") -> None:
        self._devices = devices
        self._choose_ipv4_source()
        self._read_connected_routes()
        for name, reason in self._interfaces.open_usable(self._daemon.clock, devices):
            self._daemon.log(f"interface {name} is waiting: {reason}", logging.WARNING)
        self._daemon.flush_outputs()
        if self._fib:
            # The kernel deletes a device's routes when it goes down, however briefly, and may not report it.
            self._fib.resync()
            ports, routes = self._interfaces.ports, self._node.routes
            self.install_routes({p: hop for p, hop in routes.items() if ports[hop.interface].transport})

    async def open_fib(self, stack: contextlib.AsyncExitStack, keeps_routes: Callable[[], bool]) -> None:
        """Open the FIB. When the stack closes, our routes are removed from it unless `keeps_routes` returns true."""
        from spaceospf.daemon.netlink.fib import Fib

        fib = Fib(self._daemon.config.kernel, self._daemon.count_and_warn, self._read_connected_routes)
        stack.callback(fib.close)
        await fib.open()
        stack.callback(lambda: None if keeps_routes() else fib.withdraw())
        self._fib, self._routes = fib, RouteWriter(fib, self._interfaces.gateways)
        self._routes.filter = self._daemon.config.kernel.filter
        stack.callback(self._routes.finish)
        if fib.stale:
            keep_s = self._daemon.config.kernel.keep_stale
            self._daemon.log(
                f"found {len(fib.stale)} routes from an earlier run; "
                f"those that are not confirmed will be removed in {keep_s:g} s"
            )

    def install_routes(self, routes: Mapping[str, NextHop | None]) -> None:
        if self._routes:
            self._routes.write(routes)
            if not self._has_checked_ipv4 and self._devices and any(map(is_ipv4, routes)):
                self._has_checked_ipv4 = True
                for warning in ipv4_warnings(self._daemon.config, self._devices):
                    self._daemon.log(warning, logging.WARNING)

    def _choose_ipv4_source(self) -> None:
        if self._fib and self._devices:
            self._fib.set_ipv4_source(ipv4_source(self._daemon.config, self._devices))

    def _read_connected_routes(self) -> None:
        if self._fib and self._devices and (host := self._fib.connected.read(self._devices)):
            self._fib.remove_stale(host.is_local)
            self._node.set_host_prefixes(self._daemon.clock.now(), host)
            self._daemon.flush_outputs()

    async def import_routes(self) -> None:
        """Report the kernel routes that `[redistribute]` selects, from when it first selects any, until canceled."""
        if not self._daemon.config.redistribute.is_enabled:
            await self._redistributes.wait()
        from spaceospf.daemon.netlink.route_import import RouteImporter

        self._importer = RouteImporter(
            self._daemon.config.redistribute,
            self._daemon.config.kernel,
            lambda changes: self._daemon.call(
                lambda: self._node.update_kernel_routes(self._node.now, changes)
            ),
        )
        with contextlib.closing(self._importer):
            await self._importer.run()
