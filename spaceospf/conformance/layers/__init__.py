"""scapy layers for OSPFv3 with Space OSPF's extensions, LLS (RFC 5613) and the trailer of RFC 7166.

    hello = IPv6(src="fe80::1") / Ospf(src="0.0.0.1") / Hello(options="V6+E+R+L") / Lls(tlvs=[LlsFlags()])
    dissect(bytes(hello.payload))[Lls].tlvs

Importing this leaves scapy's own bindings alone; `bind()` changes them.
"""

import hashlib
import hmac
from ipaddress import IPv6Address
from typing import Any

from scapy.contrib import ospf
from scapy.fields import DestIP6Field, FieldLenField, LongField, ShortField, XShortField, XStrField
from scapy.layers.inet6 import IPv6, in6_chksum
from scapy.packet import Packet, Raw, bind_bottom_up, bind_top_down, split_bottom_up
from scapy.utils import checksum

from spaceospf.conformance.layers.fields import ItemsField, RouterIdsField, exactly, rows
from spaceospf.conformance.layers.fields import rebuild as rebuild
from spaceospf.conformance.layers.lsas import *  # noqa: F403
from spaceospf.conformance.layers.lsas import split_lsas
from spaceospf.conformance.layers.tlvs import *  # noqa: F403
from spaceospf.conformance.layers.tlvs import lls_tlvs, space_tlvs
from spaceospf.model.errors import Malformed

PROTOCOL = 89
OPTION_L, OPTION_AT = 0x200, 0x400
OPTIONS = ["V6", "E", "MC", "N", "R", "DC", "0x40", "0x80", "AF", "L", "AT"]
"""From the lowest bit. scapy's own names put AF and L two bits too low."""

_HEADER_BYTES = _TRAILER_HEAD_BYTES = 16


def _with_options(layer: type[Packet]) -> list[Any]:
    """The fields of one of scapy's bodies up to its closing list."""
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


BODIES: dict[int, type[Packet]] = dict(
    enumerate(
        (Hello, Description, Request, Update, Acknowledgment, CoordinateRequest, CoordinateDefinition), 1
    )
)


class Lls(Packet):
    """`len` counts 32-bit words. Under a trailer the checksum is zero."""

    name = "LLS"
    fields_desc = [XShortField("chksum", None), ShortField("len", None), ItemsField("tlvs", lls_tlvs)]

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        if self.len is None:
            pkt = pkt[:2] + (len(pkt) // 4).to_bytes(2) + pkt[4:]
        if self.chksum is None and AuthTrailer not in self:
            pkt = checksum(pkt).to_bytes(2) + pkt[2:]
        return pkt + pay


class AuthTrailer(Packet):
    """`sign` fills one in."""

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
    """The header. Its length and checksum leave out the `Lls` and `AuthTrailer` layers that follow the body.

    With no IPv6 layer right below, the addresses count as zero in the checksum, as they do over UDP.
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
        """Raises `Malformed`. What follows the packet, and is no LLS block or trailer, is kept as `Raw`."""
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
    """From the OSPF header on. Raises `Malformed`, and checks no checksum."""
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
    """A copy of `packet`, which holds an `Ospf` layer, with a trailer. The AT option is the caller's to set."""
    name = "sha" + algorithm.rpartition("-")[2]
    size = hashlib.new(name).digest_size
    key = secret + (1).to_bytes(2, "little" if dialect == "frr" else "big")
    if len(key) > size and dialect != "bird":
        key = hashlib.new(name, key).digest()
    # RFC 7166 4.5: the digest is taken with Apad in its own place.
    apad = (IPv6Address(source).packed + bytes.fromhex("878fe1f3") * 12)[:size]
    signed = packet / AuthTrailer(key_id=key_id, sequence=sequence, digest=apad)
    signed[AuthTrailer].digest = hmac.digest(key, bytes(signed[Ospf]), name)
    return signed


def bind() -> None:
    """Have `sniff` and `rdpcap` give these layers for IP protocol 89."""
    split_bottom_up(IPv6, ospf.OSPFv3_Hdr, nh=PROTOCOL)
    bind_bottom_up(IPv6, Ospf, nh=PROTOCOL)
