"""Fields and base classes. Where scapy would keep bad bytes as `Raw` and say nothing, these raise `Malformed`."""

import struct
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from scapy.config import conf
from scapy.fields import FieldListField, IPField, LongField, PacketListField, ShortField
from scapy.packet import Packet

from spaceospf.model.errors import Malformed

Splitter = Callable[[bytes], Iterator[Packet]]

# scapy gives up on a list after 100 items, and a packet has room for this many router IDs.
conf.max_list_count = max(conf.max_list_count, 16384)


def parts(packet: Packet) -> Iterator[Packet]:
    """Each layer, and each packet within the fields of one."""
    for layer in packet.iterpayloads():
        yield layer
        for value in layer.fields.values():
            for item in value if isinstance(value, list) else [value]:
                if isinstance(item, Packet):
                    yield from parts(item)


def rebuild(packet: Packet) -> bytes:
    """From the fields alone. `bytes()` of a dissected packet only repeats what scapy was given."""
    fresh = packet.copy()
    for part in parts(fresh):
        part.raw_packet_cache = None
    return bytes(fresh)


def exactly(layer: type[Packet], data: bytes, **options: Any) -> Packet:
    """`data` as one `layer`, with nothing missing and nothing over."""
    name = layer._name
    if not data:
        raise Malformed(f"{name} is cut short")
    try:
        packet = layer(data, **options)
    except Malformed:
        raise
    except (struct.error, ValueError, IndexError, OSError):
        raise Malformed(f"{name} is cut short or holds an impossible value") from None
    if packet.payload:
        raise Malformed(f"{name} has {len(packet.payload)} bytes too many")
    return packet


class TimeField(LongField):
    """Milliseconds since 1970."""


class RouterIdsField(FieldListField):
    def __init__(self, name: str) -> None:
        super().__init__(name, [], IPField("", "0.0.0.0"))


class ItemsField(PacketListField):
    """The packets that `split` makes of all that is left."""

    __slots__ = ["split"]

    def __init__(self, name: str, split: Splitter) -> None:
        super().__init__(name, [], Packet)
        self.split = split

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, list[Any]]:
        return b"", list(self.split(s))


def rows(layer: type[Packet]) -> Splitter:
    """For items of one size."""
    size = len(layer())
    return lambda data: (exactly(layer, data[at : at + size]) for at in range(0, len(data), size))


class Tlv(Packet):
    """`len` is worked out unless it is given, and the padding is added."""

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        if self.len is None:
            pkt = pkt[:2] + (len(pkt) - 4).to_bytes(2) + pkt[4:]
        return pkt + bytes(-len(pkt) % 4) + pay


def tlv_head(kind: int) -> list[Any]:
    return [ShortField("type", kind), ShortField("len", None)]


def by_type(*layers: type[Packet]) -> Mapping[int, type[Packet]]:
    return {layer().type: layer for layer in layers}


def tlvs(choose: Callable[[int, bytes], type[Packet]]) -> Splitter:
    """`choose` is given each type and value."""

    def split(data: bytes) -> Iterator[Packet]:
        at = 0
        while at < len(data):
            kind, length = int.from_bytes(data[at : at + 2]), int.from_bytes(data[at + 2 : at + 4])
            end = at + 4 + length
            if end > len(data):
                raise Malformed(f"TLV {kind} runs past the end")
            yield exactly(choose(kind, data[at + 4 : end]), data[at:end])
            at = end + -length % 4

    return split
