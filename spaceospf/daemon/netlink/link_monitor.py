"""Keeps a daemon's ports, and its node's interfaces, in step with the host's devices."""

import asyncio
import contextlib
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from spaceospf.daemon.daemon import Daemon
    from spaceospf.daemon.netlink.devices import Device
    from spaceospf.daemon.sockets.ospf import Port


class InterfaceMonitor:
    """Unless the daemon `installs` routes, a port over UDP needs no device."""

    def __init__(self, daemon: "Daemon", installs: bool) -> None:
        self._daemon, self._node, self._ports, self._installs = daemon, daemon.node, daemon.ports, installs

    async def run(self) -> None:
        """Until it is cancelled."""
        if not self._installs and not any(map(self._needs_device, self._ports.values())):
            self._daemon.start_timing()
            self._update(None)
            await asyncio.Event().wait()
        from spaceospf.daemon.netlink.devices import watch_devices

        is_first = True
        async with contextlib.aclosing(watch_devices(self._device_fell)) as updates:
            async for devices in updates:
                if is_first:
                    self._check_host(devices)
                    self._daemon.start_timing()
                is_first = False
                if self._close_stale(devices):
                    await asyncio.sleep(0)  # Until the loop has turned, a UDP socket keeps its address.
                self._update(devices)

    def _needs_device(self, port: "Port") -> bool:
        return self._installs or not port.config.listen

    def _device_fell(self, index: int, trouble: str) -> None:
        clock = self._daemon.clock
        for name, port in self._ports.items():
            if port.transport and port.index == index and self._needs_device(port):
                self._node.interface_down(clock.now(), name, trouble)
                self._node.handle_timer(clock.now())
                self._daemon.serve()
                port.close()
                port.trouble = trouble

    def _close_stale(self, devices: "Mapping[str, Device]") -> bool:
        """Returns whether any port was."""
        any_closed = False
        for name, port in self._ports.items():
            if port.transport and self._needs_device(port) and (trouble := port.is_stale(devices)):
                port.close()
                port.trouble, any_closed = trouble, True
                self._node.interface_down(self._daemon.clock.now(), name, trouble)
        return any_closed

    def _update(self, devices: "Mapping[str, Device] | None") -> None:
        daemon, node, clock = self._daemon, self._node, self._daemon.clock
        for name, port in self._ports.items():
            trouble = port.trouble
            port.follow(devices if self._needs_device(port) else None)
            if port.transport and not node.has_stopped:
                node.interface_up(clock.now(), name, port.address, port.mtu, port.prefixes, port.addresses)
            elif port.trouble != trouble:
                daemon.say(f"interface {name} is waiting: {port.trouble}", logging.WARNING)
        daemon.serve()
        # The kernel drops a device's routes when it goes down, however briefly.
        daemon.install({p: hop for p, hop in node.routes.items() if self._ports[hop.interface].transport})

    def _check_host(self, devices: "Mapping[str, Device]") -> None:
        address, say = self._daemon.config.address, self._daemon.say
        if address and not any(str(a.ip) == address for device in devices.values() for a in device.addresses):
            mend = f"`ip address add {address} dev lo`"
            say(f"{address} is advertised, but no device has it: {mend}", logging.WARNING)
        with contextlib.suppress(OSError):
            if Path("/proc/sys/net/ipv6/conf/all/forwarding").read_text().strip() == "0":
                say("IPv6 forwarding is off: `sysctl net.ipv6.conf.all.forwarding=1`", logging.WARNING)
