"""Finds the prefixes that the host reaches without us: its own addresses and its connected networks."""

import contextlib
from collections.abc import Mapping
from ipaddress import IPv4Address, IPv4Interface, IPv6Address, IPv6Interface

from spaceospf.daemon.netlink.constants import RTPROT_KERNEL, RTPROT_RA
from spaceospf.daemon.netlink.link_monitor import Device
from spaceospf.daemon.netlink.messages import MAIN_TABLE, DumpInterrupted, Route, dump_routes, route_on_device
from spaceospf.model.ids import host_prefix
from spaceospf.node.config import KernelConfig
from spaceospf.node.rib.host import HostPrefixes

# The kernel adds the connected routes, unless a network manager handles Router Advertisements in its place.
_PROTOCOLS = (RTPROT_KERNEL, RTPROT_RA)


class ConnectedRoutes:
    """`is_current` is False from a change of a connected route until the next `read`."""

    def __init__(self, config: KernelConfig) -> None:
        self._config = config
        self._networks: set[str] = set()
        self.is_current = True

    def route_changed(self, route: Route) -> bool:
        """Note a change of any route, and return whether it may be a connected route."""
        if (route.protocol in _PROTOCOLS or route.prefix in self._networks) and route.is_on_link:
            self.is_current = False
            return True
        return False

    def read(self, devices: Mapping[str, Device]) -> HostPrefixes | None:
        """Return the host's prefixes, or None if the kernel's answer was incomplete."""
        self.is_current = False
        with contextlib.suppress(OSError, DumpInterrupted):
            host, self.is_current = self._read(devices), True
            return host
        return None

    def _read(self, devices: Mapping[str, Device]) -> HostPrefixes:
        config = self._config
        # A network on a device without a carrier is not connected, although the kernel keeps its route.
        down = {device.index for device in devices.values() if device.down_reason}
        connected = {
            route.prefix
            for table in {MAIN_TABLE, config.table}
            for protocol in set(_PROTOCOLS) - {config.protocol}
            for route in dump_routes(table, protocol)
            if route.is_on_link and route.gateways[0][0] not in down
        }
        addresses = [
            (device.index, address) for device in devices.values() for address in device.all_addresses
        ]
        own = {host_prefix(str(address.ip)) for _, address in addresses}
        self._networks = set()
        for index, address in addresses:
            if index in down or (prefix := str(address.network)) in own:
                continue
            self._networks.add(prefix)
            # An address with `noprefixroute` may have an on-link route of any protocol.
            route = None if prefix in connected else route_on_device(_other_host(address), index)
            if route and route.prefix == prefix and route.is_on_link and route.protocol != config.protocol:
                connected.add(prefix)
        return HostPrefixes(frozenset(own), frozenset(connected), frozenset(self._networks - connected))


def _other_host(address: IPv4Interface | IPv6Interface) -> IPv4Address | IPv6Address:
    """Return the last address of a network that is neither this one nor the IPv4 broadcast address."""
    network = address.network
    last = network[-2 if network.version == 4 and network.num_addresses > 2 else -1]
    return last - 1 if last == address.ip else last
