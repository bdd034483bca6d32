"""The OSPF sockets.

A transport sends and receives OSPF packets, either as raw IP protocol 89 or over UDP. An `OspfPort` opens and
closes the transport of one interface as its network device appears, changes and disappears.
"""

import asyncio
import contextlib
import errno
import os
import socket
import struct
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING

from spaceospf.daemon.sockets.udp import Address, CountDrop, DatagramPort
from spaceospf.model.errors import Unavailable
from spaceospf.model.ids import Endpoint, split_endpoint
from spaceospf.ospf.config import InterfaceConfig
from spaceospf.ospf.wire.fields import pack_address, unpack_address
from spaceospf.ospf.wire.packets import ALL_D_ROUTERS, ALL_SPF_ROUTERS, PROTOCOL

if TYPE_CHECKING:
    from spaceospf.daemon.netlink.link_monitor import Device

ReceivedPacket = tuple[str, str, bytes]
"""The source address, the destination address and the packet."""
Deliver = Callable[[list[ReceivedPacket]], None]

_GROUPS = (ALL_SPF_ROUTERS, ALL_D_ROUTERS)  # The node ignores AllDRouters unless it is a designated router.
_UDP_MTU = 1280
_NETWORK_CONTROL = 0xC0
_BUFFER_BYTES = 1 << 20
_BATCH, _BATCH_BYTES = 64, 16_000
_SO_MEMINFO, _DROPS = 55, struct.Struct("32xI")


class OverflowCounter:
    """Counts the packets that the kernel has dropped because a socket's receive buffer was full."""

    def __init__(self, sock: socket.socket) -> None:
        self._socket, self._total = sock, 0

    def take(self) -> int:
        """Return the number of packets that were dropped since the previous call."""
        before = self._total
        with contextlib.suppress(OSError, struct.error):  # SO_MEMINFO needs Linux 4.12 or later.
            (self._total,) = _DROPS.unpack(
                self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _DROPS.size)
            )
        return (self._total - before) % 2**32


class RawTransport:
    """OSPF over a raw socket for IP protocol 89, bound to one device.

    The kernel's checksum calculation stays off. It would include the link-local signaling (LLS) block, which
    the OSPF checksum must not cover.
    """

    def __init__(self, name: str, index: int, address: str, deliver: Deliver, count_drop: CountDrop) -> None:
        self._name, self._index, self._deliver, self._count_drop = name, index, deliver, count_drop
        self._socket = sock = socket.socket(socket.AF_INET6, socket.SOCK_RAW, PROTOCOL)
        try:
            sock.setblocking(False)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name.encode())
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
            for option, value in (
                (socket.IPV6_MULTICAST_LOOP, 0),
                (socket.IPV6_MULTICAST_HOPS, 1),
                (socket.IPV6_UNICAST_HOPS, 1),
                (socket.IPV6_TCLASS, _NETWORK_CONTROL),
                (socket.IPV6_RECVPKTINFO, 1),
            ):
                sock.setsockopt(socket.IPPROTO_IPV6, option, value)
            if socket.if_nametoindex(name) != index:  # The device was renamed a moment ago.
                raise OSError(errno.ENODEV, os.strerror(errno.ENODEV))
            self.join_groups()
        except OSError:
            sock.close()
            raise
        self.overflow = OverflowCounter(sock)
        self._source = [(socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, self._address_and_index(address))]
        asyncio.get_running_loop().add_reader(sock, self._read)

    def join_groups(self, joined: Collection[str] = ()) -> None:
        """Join the OSPF multicast groups that are not among those which the device has `joined`.

        A device forgets its groups if its MTU falls below 1280 or it leaves the namespace, however briefly. The
        socket still counts as a member then, so it must leave before it can join.
        """
        for request in (self._address_and_index(group) for group in _GROUPS if group not in joined):
            with contextlib.suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_LEAVE_GROUP, request)
            self._socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)

    def send(self, destination: str, data: bytes) -> None:
        try:
            self._socket.sendmsg([data], self._source, 0, (destination, 0, 0, self._index))
        except OSError as error:
            self._count_drop("unsent", f"a packet to {destination} on {self._name}: {error.strerror}")

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()

    def _address_and_index(self, address: str) -> bytes:
        return pack_address(address) + struct.pack("I", self._index)

    def _read(self) -> None:
        """Read one batch of limited size, so that timers and other sockets are not starved."""
        batch: list[ReceivedPacket] = []
        size = 0
        with contextlib.suppress(OSError):
            while len(batch) < _BATCH and size < _BATCH_BYTES:
                data, control, _, source = self._socket.recvmsg(65535, 64)
                size += len(data)
                if control and source[3] == self._index:
                    batch.append((source[0].partition("%")[0], unpack_address(control[0][2][:16]), data))
                else:
                    self._count_drop("not_link_local", f"a packet from {source[0]}, which is not link-local")
                    break
        self._deliver(batch)


class UdpTransport:
    """OSPF over UDP.

    A packet for AllSPFRouters is sent to every configured peer. Packets from any other source are dropped.
    """

    def __init__(
        self, listen: str, index: int, peers: Sequence[str], deliver: Deliver, count_drop: CountDrop
    ) -> None:
        self._deliver, self._count_drop = deliver, count_drop
        self._peers = {peer: (*split_endpoint(peer), 0, index) for peer in peers}
        sock = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
        try:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
            sock.bind((*split_endpoint(listen), 0, index))
        except OSError:
            sock.close()
            raise
        self.overflow = OverflowCounter(sock)
        self._port = DatagramPort(sock, self._read, count_drop)

    def send(self, destination: str, data: bytes) -> None:
        for peer in self._peers if destination == ALL_SPF_ROUTERS else (destination,):
            self._port.send(data, self._peers[peer])

    def close(self) -> None:
        self._port.close()

    def _read(self, data: bytes, address: Address) -> None:
        source = Endpoint.parse(f"[{address[0].partition('%')[0]}]:{address[1] or 1}")
        if source in self._peers:
            self._deliver([(str(source), ALL_SPF_ROUTERS, data)])
        else:
            self._count_drop("unknown_peer", f"a packet from {source}, which is not a configured neighbor")


class PassiveTransport:
    """The transport of a passive interface, which needs neither a socket nor a link-local address."""

    overflow = None

    def send(self, destination: str, data: bytes) -> None:
        pass

    def close(self) -> None:
        pass


class OspfPort:
    """The socket of one interface, and what is known about its device.

    While `transport` is open, the other attributes describe it. While it is None, `down_reason` gives the
    cause. Interfaces in several areas can be configured on one device, and they then share one port.
    """

    def __init__(
        self, interfaces: Sequence[InterfaceConfig], deliver: Deliver, count_drop: CountDrop
    ) -> None:
        self.config = config = interfaces[0]
        self._peers = [str(neighbor.address) for interface in interfaces for neighbor in interface.neighbor]
        self._deliver, self._count_drop = deliver, count_drop
        self.transport: RawTransport | UdpTransport | PassiveTransport | None = None
        self._is_passive = all(interface.passive for interface in interfaces)
        self._has_been_open = False
        self.has_socket_error = False
        self.down_reason: str | None = None
        self.index, self.address, self.mtu = 0, "", _UDP_MTU
        self.prefixes: tuple[str, ...] = ()
        self.addresses: tuple[str, ...] = ()
        self._is_raw = not (config.listen or self._is_passive)
        if self._is_raw:
            try:
                socket.socket(socket.AF_INET6, socket.SOCK_RAW, PROTOCOL).close()
            except OSError as error:
                hint = "run with CAP_NET_RAW, or set `listen` to use UDP"
                raise Unavailable(
                    f"{config.name}: cannot open a raw socket: {error.strerror}; {hint}"
                ) from None

    def gateway(self, address: str) -> tuple[int, str]:
        """Return the device index and the IP address with which the kernel reaches a neighbor."""
        return self.index, split_endpoint(address)[0] if address.startswith("[") else address

    def why_unusable(self, devices: "Mapping[str, Device] | None") -> str | None:
        """Return the reason why the port cannot be opened or cannot stay open, or None if it is usable.

        `devices` is None for a UDP port that needs no device.
        """
        if devices is None:
            return None
        device = devices.get(self.config.name)
        if device is None or device.down_reason:
            return device.down_reason if device else "there is no such device"
        if self._is_raw and device.master:
            return f"it is a port of {device.master}; run OSPF on {device.master} instead"
        if self._is_raw and not device.source and not (self.transport and self.address in device.link_local):
            return device.no_source_reason
        if self.transport and device.index != self.index:
            return "the device was replaced"
        if self.transport and self._is_raw and self.address not in device.link_local:
            return "its link-local address changed"
        return None

    def update(self, devices: "Mapping[str, Device] | None") -> None:
        """Copy the device's MTU and prefixes, and open the socket if it is closed and can be opened."""
        self.down_reason, self.has_socket_error = self.why_unusable(devices), False
        if self.down_reason:
            return
        device, listen = devices[self.config.name] if devices else None, self.config.listen
        if device:
            self.index, self.mtu = device.index, _UDP_MTU if listen else device.mtu
            self.prefixes = tuple(dict.fromkeys(str(address.network) for address in device.addresses))
            self.addresses = tuple(str(address.ip) for address in device.addresses)
        try:
            if not self.transport:
                self.transport, self._has_been_open = self._open(device), True
            elif device and isinstance(self.transport, RawTransport):
                self.transport.join_groups(device.groups)
        except OSError as error:
            self.close()
            self.down_reason = f"its socket cannot be opened: {error.strerror or error}"
            self.has_socket_error = True
            # The device may get the address later, so a missing address is not fatal.
            may_pass = self._has_been_open or (device and error.errno in (errno.EADDRNOTAVAIL, errno.ENODEV))
            if listen and not may_pass:
                raise Unavailable(f"listen: cannot bind {listen}: {error.strerror}; choose another") from None

    def _open(self, device: "Device | None") -> RawTransport | UdpTransport | PassiveTransport:
        if listen := self.config.listen:
            self.address = str(listen)
            return UdpTransport(listen, self.index, self._peers, self._deliver, self._count_drop)
        assert device
        self.address = device.source or "::"
        if self._is_passive:
            return PassiveTransport()
        return RawTransport(self.config.name, self.index, self.address, self._deliver, self._count_drop)

    def close(self) -> None:
        if self.transport:
            self.transport.close()
            self.transport = None
