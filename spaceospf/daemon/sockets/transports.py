"""OSPF over raw protocol 89, and over UDP."""

import asyncio
import contextlib
import socket
import struct
from collections.abc import Callable, Sequence

from spaceospf.daemon.sockets.udp import Address, Complain, DatagramPort
from spaceospf.model.ids import Endpoint, split_endpoint
from spaceospf.ospf.wire.fields import pack_address, unpack_address
from spaceospf.ospf.wire.packets import ALL_D_ROUTERS, ALL_SPF_ROUTERS, PROTOCOL

Received = tuple[str, str, bytes]
"""Source, destination and packet."""
Deliver = Callable[[list[Received]], None]

_NETWORK_CONTROL = 0xC0
_BUFFER_BYTES = 1 << 20
_BATCH, _BATCH_BYTES = 64, 32_000
_SO_MEMINFO, _DROPS = 55, struct.Struct("32xI")


class Overflow:
    """The packets that the kernel has dropped because a socket's buffer was full."""

    def __init__(self, sock: socket.socket) -> None:
        self._socket, self._taken = sock, 0

    def take(self) -> int:
        """How many since it was last asked."""
        before = self._taken
        with contextlib.suppress(OSError, struct.error):  # Linux tells from 4.12 on.
            (self._taken,) = _DROPS.unpack(
                self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _DROPS.size)
            )
        return (self._taken - before) % 2**32


class RawTransport:
    """The kernel's checksum is left off: it would cover the LLS block, and ours must not."""

    def __init__(self, name: str, index: int, address: str, deliver: Deliver, complain: Complain) -> None:
        self._name, self._index, self._deliver, self._complain = name, index, deliver, complain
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
            for group in (
                ALL_SPF_ROUTERS,
                ALL_D_ROUTERS,
            ):  # The router ignores the second unless it is designated.
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, self._on_link(group))
        except OSError:
            sock.close()
            raise
        self.overflow = Overflow(sock)
        self._source = [(socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, self._on_link(address))]
        asyncio.get_running_loop().add_reader(sock, self._read)

    def send(self, destination: str, data: bytes) -> None:
        try:
            self._socket.sendmsg([data], self._source, 0, (destination, 0, 0, self._index))
        except OSError as error:
            self._complain("unsent", f"a packet to {destination} on {self._name}: {error.strerror}")

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()

    def _on_link(self, address: str) -> bytes:
        return pack_address(address) + struct.pack("I", self._index)

    def _read(self) -> None:
        """A little at a time, so that timers and other sockets have their turn."""
        batch: list[Received] = []
        size = 0
        with contextlib.suppress(OSError):
            while len(batch) < _BATCH and size < _BATCH_BYTES:
                data, control, _, source = self._socket.recvmsg(65535, 64)
                size += len(data)
                if control and source[3] == self._index:
                    batch.append((source[0].partition("%")[0], unpack_address(control[0][2][:16]), data))
                else:
                    self._complain("not_link_local", f"a packet from {source[0]}, which is not link-local")
                    break
        self._deliver(batch)


class UdpTransport:
    """A packet for AllSPFRouters goes to each peer. Only peers are listened to."""

    def __init__(
        self, listen: str, index: int, peers: Sequence[str], deliver: Deliver, complain: Complain
    ) -> None:
        self._deliver, self._complain = deliver, complain
        self._peers = {peer: (*split_endpoint(peer), 0, index) for peer in peers}
        sock = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
        try:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
            sock.bind((*split_endpoint(listen), 0, index))
        except OSError:
            sock.close()
            raise
        self.overflow = Overflow(sock)
        self._port = DatagramPort(sock, self._read, complain)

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
            self._complain("unknown_peer", f"a packet from {source}, which is not a configured neighbor")
