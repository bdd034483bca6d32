"""Field types and base classes for the layers.

scapy silently keeps invalid bytes as a `Raw` layer. These raise `Malformed` instead.
"""

import struct
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from scapy.config import conf
from scapy.fields import (
    ConditionalField,
    FieldListField,
    IPField,
    LongField,
    PacketListField,
    ShortField,
    StrField,
    XLongField,
)
from scapy.packet import Packet

from spaceospf.model.errors import Malformed

Splitter = Callable[[bytes], Iterator[Packet]]

# By default scapy stops reading a list after 100 items, but a packet can hold this many router IDs.
conf.max_list_count = max(conf.max_list_count, 16384)


def parts(packet: Packet) -> Iterator[Packet]:
    """Yield each layer of a packet, and each packet that is nested in the fields of a layer."""
    for layer in packet.iterpayloads():
        yield layer
        for value in layer.fields.values():
            for item in value if isinstance(value, list) else [value]:
                if isinstance(item, Packet):
                    yield from parts(item)


def rebuild(packet: Packet) -> bytes:
    """Encode a packet from its fields. By contrast, `bytes()` of a dissected packet returns the original input."""
    copied = packet.copy()
    for part in parts(copied):
        part.raw_packet_cache = None
    return bytes(copied)


def exactly(layer: type[Packet], data: bytes, **options: Any) -> Packet:
    """Decode `data` as one `layer`. Raises `Malformed` if bytes are missing or left over."""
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
    # If the data ends between two fields, scapy gives the remaining ones their defaults.
    if any(field.name not in packet.fields and not _may_be_empty(field) for field in layer.fields_desc):
        raise Malformed(f"{name} is cut short")
    return packet


def _may_be_empty(field: Any) -> bool:
    return bool(field.islist) or isinstance(field, StrField | ConditionalField)


class TimeField(LongField):
    """A time in milliseconds since 1970."""


class DigestField(XLongField):
    """The digest of a set of LSAs."""


class RouterIdsField(FieldListField):
    def __init__(self, name: str) -> None:
        super().__init__(name, [], IPField("", "0.0.0.0"))


class ItemsField(PacketListField):
    """A list of packets that fills the rest of a layer. `split` decodes it."""

    __slots__ = ["split"]

    def __init__(self, name: str, split: Splitter) -> None:
        super().__init__(name, [], Packet)
        self.split = split

    def getfield(self, pkt: Packet, s: bytes) -> tuple[bytes, list[Any]]:
        return b"", list(self.split(s))


def rows(layer: type[Packet]) -> Splitter:
    """Return a splitter for a list of fixed-size items."""
    size = len(layer())
    return lambda data: (exactly(layer, data[offset : offset + size]) for offset in range(0, len(data), size))


class Tlv(Packet):
    """The base class of TLVs. It adds the padding, and computes `len` unless that is set explicitly."""

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        if self.len is None:
            pkt = pkt[:2] + (len(pkt) - 4).to_bytes(2) + pkt[4:]
        return pkt + bytes(-len(pkt) % 4) + pay


def tlv_head(kind: int) -> list[Any]:
    return [ShortField("type", kind), ShortField("len", None)]


def by_type(*layers: type[Packet]) -> Mapping[int, type[Packet]]:
    return {layer().type: layer for layer in layers}


def tlvs(choose: Callable[[int, bytes], type[Packet]]) -> Splitter:
    """Return a splitter for a list of TLVs. `choose` selects the layer of each from its type and value."""

    def split(data: bytes) -> Iterator[Packet]:
        offset = 0
        while offset < len(data):
            kind, length = (
                int.from_bytes(data[offset : offset + 2]),
                int.from_bytes(data[offset + 2 : offset + 4]),
            )
            end = offset + 4 + length
            if end > len(data):
                raise Malformed(f"TLV {kind} runs past the end")
            yield exactly(choose(kind, data[offset + 4 : end]), data[offset:end])
            offset = end + -length % 4

    return split
