"""scapy layers for OSPFv3 with Space OSPF's extensions, LLS (RFC 5613) and the trailer of RFC 7166.

Import every layer from this package. Layers are stacked with `/` as usual, and `dissect` decodes a packet:

    hello = IPv6(src="fe80::1") / Ospf(src="0.0.0.1") / Hello(options="V6+E+R+L") / Lls(tlvs=[LlsFlags()])
    dissect(bytes(hello.payload))[Lls].tlvs

Lengths and checksums are computed unless they are set explicitly, so a test can also build invalid packets.
Importing the package does not change how scapy dissects IP protocol 89. Call `bind()` for that.

__init__.py  the packet header and bodies, the LLS block and the authentication trailer
lsas.py      LSAs, and their digests
tlvs.py      the TLVs of LSAs, Coordinate Definitions and LLS blocks
fields.py    the field types and base classes that those use
"""

import hashlib
import hmac
from collections.abc import Iterator
from ipaddress import IPv6Address
from typing import Any

from scapy.contrib import ospf
from scapy.fields import (
    DestIP6Field,
    FieldLenField,
    FieldListField,
    FlagsField,
    IntField,
    IPField,
    LongField,
    ShortField,
    XShortField,
    XStrField,
)
from scapy.layers.inet6 import IPv6, in6_chksum
from scapy.packet import Packet, Raw, bind_bottom_up, bind_top_down, split_bottom_up
from scapy.utils import checksum

from spaceospf.conformance.layers.fields import DigestField, ItemsField, RouterIdsField, exactly, rows
from spaceospf.conformance.layers.fields import rebuild as rebuild
from spaceospf.conformance.layers.lsas import *  # noqa: F403
from spaceospf.conformance.layers.lsas import split_lsas
from spaceospf.conformance.layers.tlvs import *  # noqa: F403
from spaceospf.conformance.layers.tlvs import lls_tlvs, space_tlvs
from spaceospf.model.errors import Malformed

PROTOCOL = 89
OPTION_L, OPTION_AT = 0x200, 0x400
OPTIONS = ["V6", "E", "MC", "N", "R", "DC", "0x40", "0x80", "AF", "L", "AT"]
"""The names of the option bits, from the lowest. scapy's own list has AF and L two bits too low."""

_HEADER_BYTES = _TRAILER_HEAD_BYTES = 16


def _with_options(layer: type[Packet]) -> list[Any]:
    """Return all but the last field of a scapy packet body, with the option names corrected."""
    options = ospf.OSPFv3OptionsField(names=OPTIONS)
    return [options if field.name == "options" else field for field in layer.fields_desc[:-1]]


class Hello(ospf.OSPFv3_Hello):
    name = "Hello"
    fields_desc = [*_with_options(ospf.OSPFv3_Hello), RouterIdsField("neighbors")]


class Description(ospf.OSPFv3_DBDesc):
    name = "Database Description"
    fields_desc = [*_with_options(ospf.OSPFv3_DBDesc), ItemsField("lsaheaders", rows(ospf.OSPFv3_LSA_Hdr))]


class Request(ospf.OSPFv3_LSReq):
    name = "Link State Request"
    fields_desc = [ItemsField("requests", rows(ospf.OSPFv3_LSReq_Item))]


class Update(ospf.OSPFv3_LSUpd):
    name = "Link State Update"
    fields_desc = [
        FieldLenField("lsacount", None, fmt="!I", count_of="lsalist"),
        ItemsField("lsalist", split_lsas),
    ]


class Acknowledgment(ospf.OSPFv3_LSAck):
    name = "Link State Acknowledgment"
    fields_desc = [ItemsField("lsaheaders", rows(ospf.OSPFv3_LSA_Hdr))]


class CoordinateRequest(Packet):
    name = "Coordinate Request"
    fields_desc = [RouterIdsField("routers")]


class CoordinateDefinition(Packet):
    name = "Coordinate Definition"
    fields_desc = [ItemsField("tlvs", space_tlvs)]


class LinkList(Packet):
    """The neighbors to which a router has permanent links."""

    name = "Link list"
    fields_desc = [
        IPField("router", "0.0.0.0"),
        FieldLenField("count", None, fmt="!I", count_of="neighbors"),
        RouterIdsField("neighbors"),
    ]


def _link_lists(data: bytes) -> Iterator[Packet]:
    offset = 0
    while offset < len(data):
        end = offset + 8 + 4 * int.from_bytes(data[offset + 4 : offset + 8])
        if end > len(data):
            raise Malformed("a list of links is cut short")
        yield exactly(LinkList, data[offset:end])
        offset = end


class FloodingStatus(Packet):
    name = "Flooding Status"
    fields_desc = [
        IntField("sequence", 0),
        FlagsField("flags", 1, 32, ["FloodingRequest", "Leaf"]),
        ItemsField("lists", _link_lists),
    ]


class Offer(Packet):
    name = "Link State Offer"
    fields_desc = [
        IntField("sequence", 0),
        DigestField("digest", 0),
        ItemsField("lsaheaders", rows(ospf.OSPFv3_LSA_Hdr)),
    ]


class FloodingReply(Packet):
    name = "Flooding Reply"
    fields_desc = [
        IntField("sequence", 0),
        FlagsField("flags", 0, 32, ["Equal"]),
        FieldListField("wanted", [], IntField("", 0)),
    ]


_STANDARD = (Hello, Description, Request, Update, Acknowledgment)
BODIES: dict[int, type[Packet]] = dict(
    enumerate((*_STANDARD, CoordinateRequest, CoordinateDefinition, FloodingStatus, Offer, FloodingReply), 1)
)


class Lls(Packet):
    """The link-local signaling block. `len` counts 32-bit words. The checksum is zero if a trailer follows."""

    name = "LLS"
    fields_desc = [XShortField("chksum", None), ShortField("len", None), ItemsField("tlvs", lls_tlvs)]

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        if self.len is None:
            pkt = pkt[:2] + (len(pkt) // 4).to_bytes(2) + pkt[4:]
        if self.chksum is None and AuthTrailer not in self:
            pkt = checksum(pkt).to_bytes(2) + pkt[2:]
        return pkt + pay


class AuthTrailer(Packet):
    """The authentication trailer (RFC 7166). Use `sign` to append one with a correct digest."""

    name = "Authentication Trailer"
    fields_desc = [
        ShortField("type", 1),
        FieldLenField("len", None, length_of="digest", adjust=lambda _, size: size + _TRAILER_HEAD_BYTES),
        ShortField("reserved", 0),
        ShortField("key_id", 1),
        LongField("sequence", 0),
        XStrField("digest", bytes(32)),
    ]


class Ospf(ospf.OSPFv3_Hdr):
    """The OSPFv3 header. Its length and checksum exclude the `Lls` and `AuthTrailer` layers after the body.

    If the layer directly below is not IPv6, the checksum is computed with zero addresses, as it is over UDP.
    """

    name = "OSPFv3"

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        after = next((layer for layer in self.iterpayloads() if isinstance(layer, Lls | AuthTrailer)), b"")
        length = len(pkt) + len(pay) - len(after)
        if self.len is None:
            pkt = pkt[:2] + length.to_bytes(2) + pkt[4:]
        if self.chksum is None and AuthTrailer not in self:
            below = self.underlayer if isinstance(self.underlayer, IPv6) else IPv6(src="::", dst="::")
            pkt = pkt[:12] + in6_chksum(PROTOCOL, below, (pkt + pay)[:length]).to_bytes(2) + pkt[14:]
        return pkt + pay

    def do_dissect_payload(self, s: bytes) -> None:
        """Decode the body, the LLS block and the trailer. Raises `Malformed` if they are invalid.

        Any other bytes after the packet are kept as a `Raw` layer.
        """
        if self.version != 3:
            raise Malformed(f"the OSPF version is {self.version}")
        size = self.len - _HEADER_BYTES
        if not 0 <= size <= len(s):
            raise Malformed(f"its length is given as {self.len}, and it has {len(s) + _HEADER_BYTES} bytes")
        if self.type not in BODIES:
            raise Malformed(f"packet type {self.type} is unknown")
        layer, rest = BODIES[self.type], s[size:]
        body = layer() if not size and len(layer.fields_desc) == 1 else exactly(layer, s[:size])
        if isinstance(body, Update) and body.lsacount != len(body.lsalist):
            raise Malformed(f"it counts {body.lsacount} LSAs and holds {len(body.lsalist)}")
        self.add_payload(body)
        if isinstance(body, Hello | Description) and int(body.options) & OPTION_L:
            size = 4 * int.from_bytes(rest[2:4])
            if not 0 < size <= len(rest):
                raise Malformed("the L option is set, and the LLS block is missing or cut short")
            self.add_payload(exactly(Lls, rest[:size]))
            rest = rest[size:]
        if rest:
            is_trailer = _TRAILER_HEAD_BYTES <= len(rest) == int.from_bytes(rest[2:4])
            self.add_payload(AuthTrailer(rest) if is_trailer else Raw(rest))


for _type, _body in BODIES.items():
    bind_top_down(Ospf, _body, type=_type)
DestIP6Field.bind_addr(Ospf, "ff02::5")


def dissect(data: bytes) -> Ospf:
    """Decode a packet that starts at the OSPF header. Raises `Malformed`, but does not verify checksums."""
    if len(data) < _HEADER_BYTES:
        raise Malformed(f"it has {len(data)} bytes, too few for an OSPF header")
    return Ospf(data)


def sign(
    packet: Packet,
    source: str,
    secret: bytes,
    sequence: int,
    key_id: int = 1,
    algorithm: str = "hmac-sha-256",
    dialect: str = "rfc",
) -> Packet:
    """Return a copy of `packet`, which must have an `Ospf` layer, with an authentication trailer.

    This function does not set the AT option.
    """
    name = "sha" + algorithm.rpartition("-")[2]
    size = hashlib.new(name).digest_size
    key = secret + (1).to_bytes(2, "little" if dialect == "frr" else "big")
    if len(key) > size and dialect != "bird":
        key = hashlib.new(name, key).digest()
    # RFC 7166 4.5: while the digest is computed, its field holds Apad.
    apad = (IPv6Address(source).packed + bytes.fromhex("878fe1f3") * 12)[:size]
    signed = packet / AuthTrailer(key_id=key_id, sequence=sequence, digest=apad)
    signed[AuthTrailer].digest = hmac.digest(key, bytes(signed[Ospf]), name)
    return signed


def bind() -> None:
    """Make scapy's `sniff` and `rdpcap` use these layers for IP protocol 89."""
    split_bottom_up(IPv6, ospf.OSPFv3_Hdr, nh=PROTOCOL)
    bind_bottom_up(IPv6, Ospf, nh=PROTOCOL)
