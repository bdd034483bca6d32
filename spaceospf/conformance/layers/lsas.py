"""Layers for LSAs. The standard ones come from scapy, and those of Space OSPF are defined here.

The length and the checksum of an LSA are computed unless they are set explicitly.
"""

import hashlib
from collections.abc import Iterable, Iterator
from ipaddress import IPv4Address
from typing import Any

from scapy.contrib import ospf
from scapy.fields import IPField, ShortField, XIntField, XShortField, XStrField
from scapy.packet import Packet, Raw

from spaceospf.conformance.layers.fields import ItemsField, by_type, exactly, parts
from spaceospf.conformance.layers.tlvs import grace_tlvs, space_tlvs
from spaceospf.model.errors import Malformed

DO_NOT_AGE = 0x8000
AREA_PREFIXES, DOMAIN_PREFIXES = 0xBFF3, 0xDFF3
HEADER_BYTES = 20
MAX_AGE = 3600


def _head(kind: int, age: int = DO_NOT_AGE) -> list[Any]:
    return [
        ShortField("age", age),
        XShortField("type", kind),
        IPField("id", "0.0.0.0"),
        IPField("adrouter", "1.1.1.1"),
        XIntField("seq", 0x80000001),
        XShortField("chksum", None),
        ShortField("len", None),
    ]


class SpaceRouterLsa(ospf.OSPF_BaseLSA):
    name = "SR-LSA"
    fields_desc = [*_head(0xBFF0), ItemsField("tlvs", space_tlvs)]


class MembershipLsa(ospf.OSPF_BaseLSA):
    name = "AM-LSA"
    fields_desc = [*_head(0xDFF1), ItemsField("tlvs", space_tlvs)]


class SummaryLsa(ospf.OSPF_BaseLSA):
    name = "Summary-LSA"
    fields_desc = [*_head(0xBFF2), ItemsField("tlvs", space_tlvs)]


class PrefixLsa(ospf.OSPF_BaseLSA):
    name = "Prefix-LSA"
    fields_desc = [*_head(AREA_PREFIXES), ItemsField("tlvs", space_tlvs)]


class GraceLsa(ospf.OSPF_BaseLSA):
    name = "Grace-LSA"
    fields_desc = [*_head(0x000B, age=0), ItemsField("tlvs", grace_tlvs)]


class UnknownLsa(ospf.OSPF_BaseLSA):
    name = "Unknown LSA"
    fields_desc = [*_head(0xA0FF, age=0), XStrField("body", b"")]


class BadLsa(UnknownLsa):
    """An LSA of a known type whose body fails to decode. `read_lsa(bytes(lsa))` raises the reason."""

    name = "Malformed LSA"


LSAS: dict[int, type[Packet]] = {
    **by_type(
        ospf.OSPFv3_Router_LSA,
        ospf.OSPFv3_Network_LSA,
        ospf.OSPFv3_Inter_Area_Prefix_LSA,
        ospf.OSPFv3_Inter_Area_Router_LSA,
        ospf.OSPFv3_AS_External_LSA,
        ospf.OSPFv3_Type_7_LSA,
        ospf.OSPFv3_Link_LSA,
        ospf.OSPFv3_Intra_Area_Prefix_LSA,
        *(SpaceRouterLsa, MembershipLsa, SummaryLsa, PrefixLsa, GraceLsa),
    ),
    DOMAIN_PREFIXES: PrefixLsa,
}


def read_lsa(data: bytes) -> Packet:
    """Decode one LSA. Raises `Malformed` if it is invalid."""
    lsa = exactly(LSAS.get(int.from_bytes(data[2:4]), UnknownLsa), data)
    if any(isinstance(part, Raw) for part in parts(lsa)):
        raise Malformed(f"{lsa.name} has a list that ends within an item")
    if "prefixes" in lsa.fields and lsa.prefixes != len(lsa.prefixlist):
        raise Malformed(f"{lsa.name} counts {lsa.prefixes} prefixes and holds {len(lsa.prefixlist)}")
    return lsa


def split_lsas(data: bytes) -> Iterator[Packet]:
    """Yield the LSAs of a Link State Update. An LSA with an invalid body is yielded as a `BadLsa`."""
    offset = 0
    while offset < len(data):
        length = int.from_bytes(data[offset + 18 : offset + HEADER_BYTES])
        if not HEADER_BYTES <= length <= len(data) - offset:
            raise Malformed("an LSA's length is wrong")
        encoded, offset = data[offset : offset + length], offset + length
        try:
            yield read_lsa(encoded)
        except Malformed:
            yield BadLsa(encoded)


def header_of(lsa: Packet) -> Packet:
    """Return the header of an LSA, as a Database Description or a Link State Acknowledgment lists it."""
    return ospf.OSPFv3_LSA_Hdr(bytes(lsa)[:HEADER_BYTES])


def digests_of(lsas: Iterable[Packet], buckets: int = 1) -> list[int]:
    """Return the digest of each bucket of some LSAs or LSA headers (docs/protocol/flooding.md)."""
    digests = [0] * buckets
    for lsa in lsas:
        if lsa.age & ~DO_NOT_AGE < MAX_AGE:
            digest = hashlib.blake2b(bytes(lsa)[2:HEADER_BYTES], digest_size=8).digest()
            digests[int(IPv4Address(lsa.adrouter)) % buckets] ^= int.from_bytes(digest)
    return digests
