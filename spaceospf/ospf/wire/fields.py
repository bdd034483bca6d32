"""The fields that packets and LSAs share: checksums, TLVs, addresses and prefixes."""

import struct
from collections.abc import Iterator
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Address, IPv6Network, ip_network
from typing import Any, NamedTuple

from spaceospf.model.errors import Malformed

_TLV = struct.Struct("!HH")
_PREFIX = struct.Struct("!BBH")

_LOW_5760_BITS, _LOW_2880_BITS, _LOW_1440_BITS = ((1 << bits) - 1 for bits in (5760, 2880, 1440))

PREFIX_NO_UNICAST = 0x01
PREFIX_LOCAL_ADDRESS = 0x02


def unpack(layout: struct.Struct, data: bytes, offset: int = 0) -> tuple[Any, ...]:
    if len(data) < offset + layout.size:
        raise Malformed("cut short")
    return layout.unpack_from(data, offset)


def unpack_all(layout: struct.Struct, data: bytes) -> Iterator[tuple[Any, ...]]:
    if len(data) % layout.size:
        raise Malformed("a list ends in the middle of an item")
    return layout.iter_unpack(data)


def pack_ids(ids: tuple[int, ...]) -> bytes:
    return struct.pack(f"!{len(ids)}I", *ids)


def unpack_ids(data: bytes) -> tuple[int, ...]:
    if len(data) % 4:
        raise Malformed("a list ends in the middle of a router ID")
    return struct.unpack(f"!{len(data) // 4}I", data)


def internet_checksum(data: bytes) -> int:
    """Return the checksum of RFC 1071.

    2**16 is 1 modulo 65535, so the sum of the 16-bit words equals the whole data, read as one integer, modulo
    65535. Adding the halves of a long packet first leaves less to divide.
    """
    if (size := len(data)) % 2:
        data += b"\0"
    total = int.from_bytes(data)
    if size > 512:
        total = (total >> 5760) + (total & _LOW_5760_BITS)
        total = (total >> 2880) + (total & _LOW_2880_BITS)
        total = (total >> 1440) + (total & _LOW_1440_BITS)
    return -total % 0xFFFF


def fletcher_sums(data: bytes) -> tuple[int, int]:
    """Return the two running sums of the Fletcher checksum (RFC 905 annex B).

    Modulo 255**2, the weight 256**k of a byte equals 1 + 255k, so the second sum needs no loop.
    """
    total = sum(data)
    return total % 255, ((int.from_bytes(data) % 65025 - total) // 255 + total) % 255


def tlv(kind: int, value: bytes) -> bytes:
    """Encode one TLV, padded to a multiple of 4 bytes."""
    return _TLV.pack(kind, len(value)) + value + b"\0" * (-len(value) % 4)


def tlvs(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the type and the value of each TLV in `data`."""
    offset = 0
    while offset < len(data):
        kind, length = unpack(_TLV, data, offset)
        offset += _TLV.size
        if offset + length > len(data):
            raise Malformed("a TLV runs past the end")
        yield kind, data[offset : offset + length]
        offset += length + -length % 4


@lru_cache(maxsize=4096)
def pack_address(address: str) -> bytes:
    return IPv6Address(address).packed


@lru_cache(maxsize=4096)
def unpack_address(packed: bytes) -> str:
    return str(IPv6Address(packed))


class PrefixEntry(NamedTuple):
    """A prefix with its options and its metric (RFC 5340 A.4.1). Only the LSAs of space areas hold IPv4."""

    prefix: str
    options: int = 0
    metric: int = 0

    def encode(self) -> bytes:
        network = ip_network(self.prefix)
        head = _PREFIX.pack(network.prefixlen, self.options, self.metric)
        return head + network.network_address.packed[: (network.prefixlen + 31) // 32 * 4]

    @property
    def is_routable(self) -> bool:
        return not self.options & PREFIX_NO_UNICAST and _is_unicast(self.prefix)


@lru_cache(maxsize=4096)
def _is_unicast(prefix: str) -> bool:
    network = ip_network(prefix)
    return not (network.is_link_local or network.is_multicast or network.is_loopback)


def unpack_prefix(data: bytes, offset: int, ipv4: bool = False) -> tuple[PrefixEntry, int]:
    """Return the prefix entry at `offset`, and the offset at which it ends."""
    length, options, metric = unpack(_PREFIX, data, offset)
    start, end = offset + _PREFIX.size, offset + _PREFIX.size + (length + 31) // 32 * 4
    family, size = (IPv4Network, 4) if ipv4 else (IPv6Network, 16)
    if length > 8 * size or end > len(data):
        raise Malformed("a prefix is too long or cut short")
    network = family((data[start:end].ljust(size, b"\0"), length), strict=False)
    return PrefixEntry(str(network), options, metric), end


def unpack_prefixes(data: bytes, ipv4: bool = False) -> tuple[PrefixEntry, ...]:
    entries, offset = [], 0
    while offset < len(data):
        entry, offset = unpack_prefix(data, offset, ipv4)
        entries.append(entry)
    return tuple(entries)
