"""The layout of the frames that cross the channel, and of the probes of IP flows.

A veth offloads checksums and segmentation. So each frame starts with a virtio-net header, which carries the offload
state across the channel. _links.h has the same offsets.
"""

import socket
import struct
from typing import NamedTuple

from spaceospf.dtn.config import PORTS
from spaceospf.ospf.wire.packets import PROTOCOL

ETHERNET = 10
ETHERTYPE = ETHERNET + 12
IPV6 = ETHERNET + 14
NEXT_HEADER = IPV6 + 6
PAYLOAD = IPV6 + 40
ETHERTYPE_IPV6 = 0x86DD
IPV4_PADDING = bytes(20)
"""It comes before a probe in IPv4, whose header is so much shorter. A probe then has one place in every frame."""

_IPV6, _IPV4 = ETHERTYPE_IPV6.to_bytes(2), b"\x08\x00"
_PROTOCOL_AT = {_IPV6: NEXT_HEADER, _IPV4: IPV6 + 9}
_FRAGMENT = 44
_NEIGHBOR_DISCOVERY = range(133, 138)  # RFC 4861 4
_UDP_PAYLOAD = PAYLOAD + 8
_MAGIC = b"\x8fprobe\x00\xd1"
_PROBE = struct.Struct("=8sIIH")
_TIME = struct.Struct("=d")
_PROBE_TIME = _UDP_PAYLOAD + _PROBE.size
_PROBE_END = _PROBE_TIME + _TIME.size + 2


class Probe(NamedTuple):
    """The start of a probe's UDP payload.

    `size` is the length of the IP packet in the scenario, which can be too short to hold these fields. `time`
    starts as the time at which the probe is due, counted from the start of the scenario. Each link adds the delay
    of its model, so the time that the lab itself takes is left out.
    """

    flow: int
    number: int
    size: int
    time: float

    def pack(self) -> bytes:
        fields = _PROBE.pack(_MAGIC, self.flow, self.number, self.size) + _pack_time(self.time)
        return fields.ljust(self.size - (_UDP_PAYLOAD - IPV6), b"\0")

    @classmethod
    def unpack(cls, data: bytes, start: int = 0) -> "Probe":
        _, flow, number, size = _PROBE.unpack_from(data, start)
        return cls(flow, number, size, *_TIME.unpack_from(data, start + _PROBE.size))


def probe_in(frame: bytes) -> Probe | None:
    if frame.startswith(_MAGIC, _UDP_PAYLOAD) and len(frame) >= _PROBE_END:
        at = _PROTOCOL_AT.get(frame[ETHERTYPE:IPV6])
        return Probe.unpack(frame, _UDP_PAYLOAD) if at and frame[at] == socket.IPPROTO_UDP else None
    return None


def with_probe_time(frame: bytes, time: float) -> bytes:
    return frame[:_PROBE_TIME] + _pack_time(time) + frame[_PROBE_END:]


def _pack_time(time: float) -> bytes:
    """Follow the time with a word that makes their one's complement sum zero, so the UDP checksum never changes."""
    packed = _TIME.pack(time)
    return packed + (-int.from_bytes(packed) % 0xFFFF).to_bytes(2)


def is_routing(frame: bytes) -> bool:
    """Return whether a frame holds OSPF or Neighbor Discovery. Those are sent before other frames."""
    if len(frame) <= PAYLOAD or not frame.startswith(_IPV6, ETHERTYPE):
        return False
    protocol, first = frame[NEXT_HEADER], frame[PAYLOAD]
    return (
        protocol == PROTOCOL
        or (protocol == _FRAGMENT and first == PROTOCOL)
        or (protocol == socket.IPPROTO_ICMPV6 and first in _NEIGHBOR_DISCOVERY)
    )


def is_bundle(frame: bytes) -> bool | None:
    """Return True for a frame of a convergence layer, False for an OSPF frame, and None for any other."""
    if not frame.startswith(_IPV6, ETHERTYPE):
        return None
    protocol, start = int.from_bytes(frame[NEXT_HEADER : NEXT_HEADER + 1]), PAYLOAD
    if protocol == _FRAGMENT:  # Only the first fragment has port numbers, so accept every UDP fragment.
        return {PROTOCOL: False, socket.IPPROTO_UDP: True}.get(int.from_bytes(frame[start : start + 1]))
    if protocol in (socket.IPPROTO_TCP, socket.IPPROTO_UDP):
        ports = {int.from_bytes(frame[at : at + 2]) for at in (start, start + 2)}
        return True if ports & set(PORTS.values()) else None
    return False if protocol == PROTOCOL else None
