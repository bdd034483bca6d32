"""Opens and closes the OSPF sockets as network devices change, and reports each change to the node."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from spaceospf.daemon.clock import Clock
from spaceospf.daemon.sockets.ospf import OspfPort
from spaceospf.node.node import Node
from spaceospf.node.rib.space import NextHop

if TYPE_CHECKING:
    from spaceospf.daemon.netlink.link_monitor import Device
    from spaceospf.daemon.netlink.messages import Gateways


class InterfaceTable:
    """The OSPF port of each configured interface, by interface name.

    A port over UDP needs a network device only if the daemon installs routes in the kernel.
    """

    def __init__(self, node: Node, installs_routes: bool) -> None:
        self._node, self._installs_routes = node, installs_routes
        self.ports: dict[str, OspfPort] = {}

    @property
    def needs_devices(self) -> bool:
        return any(map(self._needs_device, self.ports.values()))

    @property
    def has_socket_errors(self) -> bool:
        return any(port.has_socket_error for port in self.ports.values())

    def take_overflows(self) -> Iterator[tuple[str, int]]:
        """Yield the name of each interface whose socket has overflowed, with the number of packets lost."""
        for name, port in self.ports.items():
            if port.transport and port.transport.overflow and (lost := port.transport.overflow.take()):
                yield name, lost

    def _needs_device(self, port: OspfPort) -> bool:
        return self._installs_routes or not port.config.listen

    def open_on_device(self, index: int) -> Iterator[tuple[str, OspfPort]]:
        """Yield the name and port of each open interface that depends on the device with this index."""
        for name, port in self.ports.items():
            if port.transport and port.index == index and self._needs_device(port):
                yield name, port

    def close_unusable(self, clock: Clock, devices: "Mapping[str, Device]") -> bool:
        """Take down each interface whose device has failed or changed. Return whether there was any."""
        any_closed = False
        for name, port in self.ports.items():
            if port.transport and self._needs_device(port) and (reason := port.why_unusable(devices)):
                port.close()
                port.down_reason, any_closed = reason, True
                self._node.interface_down(clock.now(), name, reason)
        return any_closed

    def open_usable(
        self, clock: Clock, devices: "Mapping[str, Device] | None"
    ) -> Iterator[tuple[str, str | None]]:
        """Bring up each interface that can be used. Yield the name and reason of each that is down for a new reason."""
        node = self._node
        for name, port in self.ports.items():
            previous_reason, was_open = port.down_reason, bool(port.transport)
            port.update(devices if self._needs_device(port) else None)
            if port.transport and not node.has_stopped:
                node.interface_up(clock.now(), name, port.address, port.mtu, port.prefixes, port.addresses)
            elif was_open and port.down_reason:
                node.interface_down(clock.now(), name, port.down_reason)
            elif port.down_reason != previous_reason:
                yield name, port.down_reason

    def gateways(self, first: NextHop) -> "Gateways":
        """Convert a route's ECMP next hops to the form that the kernel needs."""
        return tuple(self.ports[hop.interface].gateway(hop.address) for hop in (first, *first.others))
