"""Sends and receives frames on one Ethernet interface.

The tester's addresses are not configured in the kernel, so this module answers neighbor discovery for them.
"""

import errno
import fcntl
import select
import socket
import struct
import time
from collections.abc import Sequence
from pathlib import Path

from scapy.layers.inet6 import ICMPv6ND_NA, ICMPv6ND_NS, ICMPv6NDOptDstLLAddr, IPv6
from scapy.layers.l2 import Ether
from scapy.packet import Packet
from scapy.utils import PcapWriter

from spaceospf.conformance.layers import PROTOCOL
from spaceospf.conformance.suite.profiles import Identity
from spaceospf.model.errors import InputError, Unavailable, suggest

_ETH_P_IPV6, _ARPHRD_ETHER, _ICMPV6 = 0x86DD, 1, 58
_SOL_PACKET, _PACKET_ADD_MEMBERSHIP, _PACKET_MR_PROMISC = 263, 1, 1
_SIOCGIFFLAGS, _SIOCSIFFLAGS, _IFF_UP = 0x8913, 0x8914, 1
_FLAGS_REQUEST = struct.Struct("16sH22x")
_NEXT_HEADER_OFFSET, _PAYLOAD_OFFSET = 20, 54


class EthernetPort:
    """A raw socket that answers neighbor discovery for `identities`, and writes each OSPF frame to `capture`."""

    def __init__(self, interface: str, identities: Sequence[Identity], capture: Path) -> None:
        self._interface, self._identities = interface, {each.address: each for each in identities}
        self._socket = _open_socket(interface)
        try:
            if not self._flags() & _IFF_UP:
                raise Unavailable(f"{interface} is down; run `ip link set {interface} up`")
            self._capture = _open_capture(capture)
        except (InputError, Unavailable):
            self._socket.close()
            raise

    def close(self) -> None:
        self._socket.close()
        self._capture.close()

    def send(self, frame: Packet) -> None:
        data = bytes(frame)
        if self._transmit(data):
            self._record(data)

    def receive(self, within_s: float) -> tuple[Packet, bytes] | None:
        """Return the Ethernet and IPv6 headers of an OSPF frame, and its payload.

        Returns None on a timeout, and also as soon as any other frame arrives.
        """
        if not select.select([self._socket], [], [], max(within_s, 0))[0]:
            return None
        try:
            data = self._socket.recv(65535)
        except OSError as error:
            if error.errno != errno.ENETDOWN:  # The socket reports this once after each flap.
                raise
            return None
        if len(data) <= _PAYLOAD_OFFSET:
            return None
        if data[_NEXT_HEADER_OFFSET] == _ICMPV6:
            self._answer_solicitation(Ether(data))
        if data[_NEXT_HEADER_OFFSET] != PROTOCOL:
            return None
        self._record(data)
        headers = Ether(data[:_PAYLOAD_OFFSET])
        return headers, data[_PAYLOAD_OFFSET : _PAYLOAD_OFFSET + headers[IPv6].plen]

    def flap(self, down_s: float) -> None:
        """Take the interface down for `down_s`, so that the other end of the cable or veth pair loses its carrier."""
        flags = self._flags()
        self._set_flags(flags & ~_IFF_UP)
        try:
            time.sleep(down_s)
        finally:
            self._set_flags(flags)

    def _flags(self) -> int:
        request = _FLAGS_REQUEST.pack(self._interface.encode(), 0)
        return int(_FLAGS_REQUEST.unpack(fcntl.ioctl(self._socket, _SIOCGIFFLAGS, request))[1])

    def _set_flags(self, flags: int) -> None:
        try:
            fcntl.ioctl(self._socket, _SIOCSIFFLAGS, _FLAGS_REQUEST.pack(self._interface.encode(), flags))
        except PermissionError:
            raise Unavailable(f"taking {self._interface} down needs CAP_NET_ADMIN") from None

    def _transmit(self, data: bytes) -> bool:
        try:
            self._socket.send(data)
        except OSError as error:
            if error.errno not in (errno.ENETDOWN, errno.ENOBUFS):  # The carrier has not returned yet.
                raise Unavailable(f"cannot send on {self._interface}: {error.strerror}") from None
            return False
        return True

    def _record(self, data: bytes) -> None:
        seconds, microseconds = divmod(time.time_ns() // 1000, 1_000_000)
        self._capture.write_packet(data, sec=seconds, usec=microseconds)

    def _answer_solicitation(self, frame: Packet) -> None:
        if ICMPv6ND_NS in frame and (owner := self._identities.get(frame[ICMPv6ND_NS].tgt)):
            headers = Ether(src=owner.mac, dst=frame.src) / IPv6(src=owner.address, dst=frame[IPv6].src)
            answer = ICMPv6ND_NA(tgt=owner.address, S=1) / ICMPv6NDOptDstLLAddr(lladdr=owner.mac)
            self._transmit(bytes(headers / answer))


def _open_socket(interface: str) -> socket.socket:
    indexes = {name: index for index, name in socket.if_nameindex()}
    if interface not in indexes:
        raise InputError(f'--interface: there is no "{interface}"; {suggest(interface, indexes)}')
    try:
        raw = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    except PermissionError:
        raise Unavailable("the suite needs CAP_NET_RAW; run it as root, or in a namespace") from None
    raw.bind((interface, _ETH_P_IPV6))
    if raw.getsockname()[3] != _ARPHRD_ETHER:
        raw.close()
        raise InputError(f"--interface: {interface} is not Ethernet; name the one that leads to the router")
    promiscuous = struct.pack("iHH8x", indexes[interface], _PACKET_MR_PROMISC, 0)
    raw.setsockopt(_SOL_PACKET, _PACKET_ADD_MEMBERSHIP, promiscuous)
    return raw


def _open_capture(path: Path) -> PcapWriter:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        writer = PcapWriter(str(path), linktype=1)
    except OSError as error:
        raise InputError(f"--captures: cannot write {path}: {error.strerror}; name another folder") from None
    writer.write_header(None)
    return writer
