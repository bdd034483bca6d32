"""An interface's socket, opened and closed as its device comes and goes."""

import errno
import socket
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from spaceospf.daemon.sockets.transports import Deliver, RawTransport, UdpTransport
from spaceospf.daemon.sockets.udp import Complain
from spaceospf.model.errors import Unavailable
from spaceospf.model.ids import split_endpoint
from spaceospf.ospf.config import InterfaceConfig
from spaceospf.ospf.wire.packets import PROTOCOL

if TYPE_CHECKING:
    from spaceospf.daemon.netlink.devices import Device

_UDP_MTU = 1280


class Port:
    """While `transport` is open the other attributes describe it; otherwise `trouble` says why not.

    The interfaces of several areas may be `sharing` one device, and so one socket.
    """

    def __init__(self, sharing: Sequence[InterfaceConfig], deliver: Deliver, complain: Complain) -> None:
        self.config = config = sharing[0]
        self._peers = [str(neighbor.address) for interface in sharing for neighbor in interface.neighbor]
        self._deliver, self._complain = deliver, complain
        self.transport: RawTransport | UdpTransport | None = None
        self.trouble: str | None = None
        self.index, self.address, self.mtu = 0, "", _UDP_MTU
        self.prefixes: tuple[str, ...] = ()
        self.addresses: tuple[str, ...] = ()
        if not config.listen:
            try:
                socket.socket(socket.AF_INET6, socket.SOCK_RAW, PROTOCOL).close()
            except OSError as error:
                mend = "run with CAP_NET_RAW, or set `listen` to use UDP"
                raise Unavailable(
                    f"{config.name}: cannot open a raw socket: {error.strerror}; {mend}"
                ) from None

    def gateway(self, address: str) -> tuple[int, str]:
        return self.index, split_endpoint(address)[0] if self.config.listen else address

    def is_stale(self, devices: "Mapping[str, Device] | None") -> str | None:
        """Why the port cannot be, or stay, as it is. Without `devices`, a UDP port needs no device."""
        if devices is None:
            return None
        device = devices.get(self.config.name)
        if device is None or device.trouble:
            return device.trouble if device else "there is no such device"
        if not self.config.listen and not device.link_local:
            return (
                "its link-local address is still tentative"
                if device.is_tentative
                else "it has no link-local address"
            )
        if self.transport and device.index != self.index:
            return "the device was replaced"
        if self.transport and not self.config.listen and self.address not in device.link_local:
            return "its link-local address changed"
        return None

    def follow(self, devices: "Mapping[str, Device] | None") -> None:
        """Open the socket if it is closed and can be opened, and take up the device's MTU and prefixes."""
        self.trouble = self.is_stale(devices)
        if self.trouble:
            return
        device, listen = devices[self.config.name] if devices else None, self.config.listen
        if device:
            self.index, self.mtu = device.index, _UDP_MTU if listen else device.mtu
            self.prefixes = tuple(dict.fromkeys(str(address.network) for address in device.addresses))
            self.addresses = tuple(str(address.ip) for address in device.addresses)
        if self.transport:
            return
        try:
            if listen:
                self.address = str(listen)
                self.transport = UdpTransport(listen, self.index, self._peers, self._deliver, self._complain)
            elif device:
                self.address = device.link_local[0]
                self.transport = RawTransport(
                    self.config.name, self.index, self.address, self._deliver, self._complain
                )
        except OSError as error:
            self.trouble = f"its socket cannot be opened: {error.strerror}"
            # An address that a device does not have yet may still come.
            if listen and (device is None or error.errno != errno.EADDRNOTAVAIL):
                raise Unavailable(f"listen: cannot bind {listen}: {error.strerror}; choose another") from None

    def close(self) -> None:
        if self.transport:
            self.transport.close()
            self.transport = None
