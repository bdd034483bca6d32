"""Describes an OSPF packet as plain data, using the field names of docs/reference/captures.md instead of scapy's."""

import math
from collections.abc import Iterator
from ipaddress import ip_address
from typing import Any

from scapy.contrib.ospf import OSPF_BaseLSA, OSPFv3_LSA_Hdr, OSPFv3_LSReq_Item
from scapy.fields import ByteEnumField, FlagValue, IEEEFloatField
from scapy.packet import Packet, Raw
from scapy.utils import checksum, fletcher16_checksum

from spaceospf.conformance.decode_frames import CapturedPacket, checksum_holds
from spaceospf.conformance.layers import BODIES, AuthTrailer, Lls, dissect
from spaceospf.conformance.layers.fields import DigestField, TimeField, Tlv
from spaceospf.conformance.layers.lsas import DO_NOT_AGE, BadLsa, read_lsa
from spaceospf.conformance.layers.tlvs import ListenerTlv
from spaceospf.model.errors import Malformed
from spaceospf.model.time import LAST_INSTANT, format_instant

Record = dict[str, Any]

LSA_NAMES = {
    0x2001: "Router",
    0x2002: "Network",
    0x2003: "Inter-Area-Prefix",
    0x2004: "Inter-Area-Router",
    0x4005: "AS-External",
    0x2007: "NSSA",
    0x0008: "Link",
    0x2009: "Intra-Area-Prefix",
    0x000B: "Grace",
    0xBFF0: "Space-Router",
    0xDFF1: "Area-Membership",
    0xBFF2: "Summary",
    0xBFF3: "Prefix",
    0xDFF3: "Prefix",
}

_JSON_KEYS = {
    "adrouter": "advertising_router",
    "chksum": "checksum",
    "dbdescr": "flags",
    "ddseq": "sequence",
    "deadinterval": "dead_interval",
    "fwaddr": "forwarding_address",
    "hellointerval": "hello_interval",
    "intid": "interface_id",
    "len": "length",
    "linklist": "links",
    "lladdr": "address",
    "lsaheaders": "lsas",
    "lsalist": "lsas",
    "neighintid": "neighbor_interface_id",
    "prefixlist": "prefixes",
    "prefixoptions": "prefix_options",
    "prio": "priority",
    "refadrouter": "referenced_router",
    "reflsid": "referenced_id",
    "reflstype": "referenced_type",
    "requests": "lsas",
    "routerlist": "routers",
    "seq": "sequence",
}
_OMITTED_FIELDS = ("reserved", "reserved2", "prefixlen", "prefixes", "lsacount", "count")


def describe(carried: CapturedPacket, start: float | None = None) -> Record:
    """Return the fields of a packet. The key `problems` lists its errors, and `time` is relative to `start`."""
    frame, data = carried.frame, carried.data
    record: Record = {
        "frame": frame.number,
        "time": None if frame.time is None or start is None else round(frame.time - start, 6),
        "source": carried.source,
        "destination": carried.destination,
        **_header(data),
    }
    try:
        packet = dissect(data)
    except Malformed as error:
        truncated = f"the capture left out its last {carried.missing} bytes"
        return record | {"problems": [truncated if carried.missing else str(error)]}
    record |= _fields(packet.payload)
    if "backup" in record:
        record["designated"], record["backup"] = record.pop("router"), record.pop("backup")
    for key, layer in (("lls", Lls), ("trailer", AuthTrailer)):
        if layer in packet:
            record[key] = _fields(packet[layer])
    return record | {"problems": list(_problems(carried, packet))}


def _header(data: bytes) -> Record:
    """Return the header fields. This also works for a packet that fails to decode."""
    if len(data) < 16:
        return dict.fromkeys(("type", "name", "router_id", "area", "instance", "length", "checksum"))
    return {
        "type": data[1],
        "name": BODIES[data[1]]._name if data[1] in BODIES else None,
        "router_id": str(ip_address(data[4:8])),
        "area": str(ip_address(data[8:12])),
        "instance": data[14],
        "length": int.from_bytes(data[2:4]),
        "checksum": int.from_bytes(data[12:14]),
    }


def _problems(carried: CapturedPacket, packet: Packet) -> Iterator[str]:
    if carried.missing:
        yield f"the capture left out its last {carried.missing} bytes"
    elif AuthTrailer not in packet:  # RFC 7166 4.2: with a trailer, the checksums are not verified.
        addresses = () if carried.is_udp else (carried.source, carried.destination)
        if not checksum_holds(carried.data, *addresses):
            yield "its checksum is wrong"
        if Lls in packet and checksum(packet[Lls].original):
            yield "the checksum of its LLS block is wrong"
        if isinstance(last := packet.lastlayer(), Raw):
            yield f"{len(last)} bytes follow it that are no LLS block or trailer"
    for number, lsa in enumerate(packet.payload.fields.get("lsalist", ()), 1):
        if not lsa.chksum or fletcher16_checksum(lsa.original[2:]):
            yield f"LSA {number}: its checksum is wrong"
        if isinstance(lsa, BadLsa):
            try:
                read_lsa(lsa.original)
            except Malformed as error:
                yield f"LSA {number}: {error}"


def _fields(layer: Packet) -> Record:
    record: Record = {}
    if isinstance(layer, Tlv):
        record["name"] = layer.name
    elif isinstance(layer, OSPF_BaseLSA | OSPFv3_LSA_Hdr | OSPFv3_LSReq_Item):
        record["name"] = LSA_NAMES.get(layer.type, "Unknown")
    for field in layer.fields_desc:
        value = layer.getfieldval(field.name)
        if field.name == "age":
            record |= {"age": value & ~DO_NOT_AGE, "do_not_age": bool(value & DO_NOT_AGE)}
        elif field.name == "address" and isinstance(layer, ListenerTlv) and len(value) in (0, 4, 16):
            record["address"] = str(ip_address(value)) if value else None
        elif field.name == "address" and "prefixlen" in layer.fields:
            record["prefix"] = f"{value or '0.0.0.0'}/{layer.prefixlen}"
        elif field.name == "prefix":
            record["prefix"] = field.i2h(layer, value)
        elif field.name not in _OMITTED_FIELDS and value is not None:
            record[_JSON_KEYS.get(field.name, field.name)] = _json_value(field, value)
    return record


def _json_value(field: Any, value: Any) -> Any:
    match value:
        case list():
            return [_json_value(getattr(field, "field", None), item) for item in value]
        case Packet():
            return _fields(value)
        case FlagValue():
            return int(value)
        case bytes():
            return value.decode(errors="replace") if field.name == "text" else value.hex()
        case float() if not math.isfinite(value):
            return str(value)  # JSON cannot represent infinity or NaN.
        case float() if isinstance(field, IEEEFloatField):
            return float(f"{value:.8g}")
        case int() if isinstance(field, DigestField):
            return f"{value:016x}"  # Many JSON readers would round a number of 64 bits.
        case int() if isinstance(field, TimeField) and value <= 2000 * LAST_INSTANT:
            return format_instant(value / 1000)
        case int() if isinstance(field, ByteEnumField) and field.name != "type":
            return field.i2s.get(value, value) if field.i2s else value
    return value
