"""Ethernet frames for packet captures. They are the same as the frames that the lab carries."""

import struct

from spaceospf.ospf.wire.fields import internet_checksum, pack_address
from spaceospf.ospf.wire.packets import PROTOCOL
from spaceospf.scenario.model import RouterSpec

_UDP = 17


def ospf_frame(sender: RouterSpec, receiver: RouterSpec | None, destination: str, data: bytes) -> bytes:
    """Build the frame of an OSPF packet. It is a multicast frame if `receiver` is None."""
    packed = pack_address(destination)
    header = struct.pack("!HIHBB", 0x86DD, 0x6C000000, len(data), PROTOCOL, 1)
    mac = receiver.mac if receiver else b"\x33\x33" + packed[-4:]
    return mac + sender.mac + header + pack_address(sender.link_local) + packed + data


def udp_frame(sender: RouterSpec, receiver: RouterSpec, port: int, data: bytes) -> bytes:
    addresses, length = pack_address(sender.link_local) + pack_address(receiver.link_local), 8 + len(data)
    head = struct.pack("!HHH", port, port, length)
    checksum = internet_checksum(addresses + struct.pack("!II", length, _UDP) + head + data) or 0xFFFF
    header = struct.pack("!HIHBB", 0x86DD, 0x60000000, length, _UDP, 64)
    return receiver.mac + sender.mac + header + addresses + head + checksum.to_bytes(2) + data
