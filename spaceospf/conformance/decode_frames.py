"""Extracts OSPFv3 packets from frames. It handles link layers, IPv6 extension headers, IP fragments and UDP."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from ipaddress import ip_address
from typing import NamedTuple

from scapy.utils import checksum

from spaceospf.conformance.decode_files import Frame

_OSPF, _UDP, _FRAGMENT, _ESP, _AH = 89, 17, 44, 50, 51
_EXTENSIONS = (0, 43, 60, _AH)
_ETHERNET, _FRAME_RELAY, _PPP = 1, 107, (9, 50)
_IP_ETHERTYPES = (b"\x86\xdd", b"\x08\x00")
_VLAN_ETHERTYPES = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
# The offsets of the EtherType and of the payload, by link type. 104 is Cisco HDLC, and 113 and 276 are the Linux
# cooked formats of `tcpdump -i any`.
_ETHERTYPE_OFFSETS = {_ETHERNET: (12, 14), 104: (2, 4), _FRAME_RELAY: (2, 4), 113: (14, 16), 276: (0, 20)}
# The offset of the IP header, for the loopback and raw link types.
_IP_OFFSETS = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0}
_MAX_REASSEMBLIES = 1024
_INCOMPLETE = "with a fragment of an incomplete packet"


class CapturedPacket(NamedTuple):
    """An OSPF packet that was found in a frame.

    `data` starts at the OSPF header. `missing` is the number of its bytes that were not captured.
    """

    frame: Frame
    source: str
    destination: str
    data: bytes
    is_udp: bool = False
    missing: int = 0


class _Payload(NamedTuple):
    source: bytes
    destination: bytes
    protocol: int
    data: bytes
    missing: int


def checksum_holds(data: bytes, source: str = "::", destination: str = "::") -> bool:
    """Return whether the OSPF checksum is correct, either over the OSPF packet length or over all of `data`."""
    addresses = ip_address(source).packed + ip_address(destination).packed
    return any(
        not checksum(addresses + len(covered).to_bytes(4) + _OSPF.to_bytes(4) + covered)
        for covered in (data[: int.from_bytes(data[2:4])], data)
    )


def _looks_like_ospf(data: bytes) -> bool:
    """Return whether a UDP payload is an OSPF packet.

    No port is assigned to OSPF, so the test relies on the checksum, which is zero if the packet has an
    authentication trailer.
    """
    length = int.from_bytes(data[2:4])
    if not (16 <= length <= len(data) and data[0] == 3 and 1 <= data[1] <= 7):
        return False
    return checksum_holds(data) or (data[12:14] == bytes(2) and len(data) >= length + 36)


class OspfExtractor:
    """Finds the OSPF packets in a sequence of frames.

    `skipped_frames` counts the frames that may have held OSPF but could not be read. Each key is a phrase that gives
    the reason.
    """

    def __init__(self, udp_ports: Collection[int] = ()) -> None:
        self._udp_ports = udp_ports
        self._reassemblies: dict[tuple[bytes, bytes, bytes], dict[int, tuple[bytes, bool]]] = {}
        self.skipped_frames: Counter[str] = Counter()

    def find(self, frames: Iterable[Frame]) -> Iterator[CapturedPacket]:
        for frame in frames:
            packet = self._network_layer(frame)
            version = packet[0] >> 4 if packet else None
            payload = self._ipv6(packet) if version == 6 else self._ipv4(packet) if version == 4 else None
            if payload and (ospf_packet := self._extract_ospf(frame, payload)):
                yield ospf_packet
        if left := sum(map(len, self._reassemblies.values())):
            self.skipped_frames[_INCOMPLETE] += left

    def _extract_ospf(self, frame: Frame, payload: _Payload) -> CapturedPacket | None:
        data, is_udp = payload.data, payload.protocol == _UDP
        if is_udp:
            ports, data = (int.from_bytes(data[:2]), int.from_bytes(data[2:4])), data[8:]
            if not (any(port in self._udp_ports for port in ports) or _looks_like_ospf(data)):
                return None
        elif payload.protocol == _ESP:
            self.skipped_frames["under IPsec ESP"] += 1
            return None
        elif payload.protocol != _OSPF:
            return None
        elif len(payload.source) == 4:
            self.skipped_frames["of OSPF over IPv4"] += 1
            return None
        source, destination = str(ip_address(payload.source)), str(ip_address(payload.destination))
        return CapturedPacket(frame, source, destination, data, is_udp, payload.missing)

    def _network_layer(self, frame: Frame) -> bytes:
        kind, data = frame.link_type, frame.data
        if kind in _IP_OFFSETS:
            return data[_IP_OFFSETS[kind] :]
        if kind in _PPP:
            data = data.removeprefix(b"\xff\x03")
            return data[2:] if data[:2] in (b"\x00\x57", b"\x00\x21") else b""
        # The encapsulation of RFC 2427. Cisco's encapsulation has an EtherType, and is handled below.
        if kind == _FRAME_RELAY and data[2:4] in (b"\x03\x8e", b"\x03\xcc"):
            return data[4:]
        if kind not in _ETHERTYPE_OFFSETS:
            self.skipped_frames[f"of link type {kind}, which is not supported"] += 1
            return b""
        at, start = _ETHERTYPE_OFFSETS[kind]
        while data[at : at + 2] in _VLAN_ETHERTYPES:
            at, start = start + 2, start + 4
        return data[start:] if data[at : at + 2] in _IP_ETHERTYPES else b""

    def _ipv4(self, packet: bytes) -> _Payload | None:
        if len(packet) < 20:
            return None
        length, flags_and_offset = int.from_bytes(packet[2:4]), int.from_bytes(packet[6:8])
        data, missing = packet[4 * (packet[0] & 15) : length], max(0, length - len(packet))
        payload = _Payload(packet[12:16], packet[16:20], packet[9], data, missing)
        return self._reassemble(
            payload, packet[4:6], 8 * (flags_and_offset & 0x1FFF), bool(flags_and_offset & 0x2000)
        )

    def _ipv6(self, packet: bytes) -> _Payload | None:
        if len(packet) < 40:
            return None
        end = 40 + int.from_bytes(packet[4:6])
        payload: _Payload | None
        payload = _Payload(packet[8:24], packet[24:40], packet[6], packet[40:end], max(0, end - len(packet)))
        while payload and payload.protocol in (*_EXTENSIONS, _FRAGMENT) and len(data := payload.data) >= 8:
            if payload.protocol == _FRAGMENT:
                fragment, word = payload._replace(protocol=data[0], data=data[8:]), int.from_bytes(data[2:4])
                payload = self._reassemble(fragment, data[4:8], word & 0xFFF8, bool(word & 1))
            else:
                size = 4 * (data[1] + 2) if payload.protocol == _AH else 8 * (data[1] + 1)
                payload = payload._replace(protocol=data[0], data=data[size:])
        return payload

    def _reassemble(
        self, fragment: _Payload, identification: bytes, offset: int, has_more: bool
    ) -> _Payload | None:
        """Store a fragment. Return the whole payload if it is now complete, and None otherwise."""
        if not (offset or has_more):
            return fragment
        if fragment.protocol not in (_OSPF, _UDP, *_EXTENSIONS):
            return None
        key = (fragment.source, fragment.destination, identification)
        fragments = self._reassemblies.setdefault(key, {})
        fragments[offset] = (fragment.data, has_more)
        reassembled = b""
        while len(reassembled) in fragments:
            data, more_follow = fragments[len(reassembled)]
            reassembled += data
            if not (more_follow and data):
                del self._reassemblies[key]
                return fragment._replace(data=reassembled)
        if len(self._reassemblies) > _MAX_REASSEMBLIES:
            oldest = self._reassemblies.pop(next(iter(self._reassemblies)))
            self.skipped_frames[_INCOMPLETE] += len(oldest)
        return None
