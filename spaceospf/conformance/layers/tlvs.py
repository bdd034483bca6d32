"""Layers for the TLVs that docs/protocol/wire.md and docs/protocol/flooding.md specify.

Times are in milliseconds since 1970.
"""

from collections.abc import Iterator
from typing import Any

from scapy.contrib.ospf import OSPFv3_Prefix_Item
from scapy.fields import (
    ByteEnumField,
    ByteField,
    ConditionalField,
    FieldListField,
    FlagsField,
    IEEEDoubleField,
    IEEEFloatField,
    IntField,
    IP6Field,
    IPField,
    LongField,
    ShortField,
    StrField,
    XStrField,
)
from scapy.packet import Packet

from spaceospf.conformance.layers.fields import (
    DigestField,
    ItemsField,
    RouterIdsField,
    TimeField,
    Tlv,
    by_type,
    exactly,
    rows,
    tlv_head,
    tlvs,
)
from spaceospf.model.errors import Malformed

ENTERPRISE = 32473
EARTH = 399
NEVER_MS = 7_258_118_400_000
"""The start of the year 2200."""


def _coordinates() -> list[Any]:
    return [
        ByteEnumField("method", 0, {0: "kepler", 1: "sgp4", 2: "site", 3: "states"}),
        ByteField("reserved", 0),
        ShortField("body", EARTH),
        TimeField("issued", 0),
        FieldListField("parameters", [], IEEEDoubleField("", 0)),
    ]


def _prefixes(data: bytes, item: type[Packet] = OSPFv3_Prefix_Item, bits: int = 128) -> Iterator[Packet]:
    offset = 0
    while offset < len(data):
        end = offset + 4 + (data[offset] + 31) // 32 * 4
        if data[offset] > bits or end > len(data):
            raise Malformed("a prefix is too long or cut short")
        yield exactly(item, data[offset:end])
        offset = end


class Ipv4PrefixItem(Packet):
    """As in RFC 5340 A.4.1. A prefix of length 0 has no address."""

    name = "IPv4 prefix"
    fields_desc = [
        ByteField("prefixlen", 32),
        ByteField("prefixoptions", 0),
        ShortField("metric", 0),
        ConditionalField(IPField("address", "0.0.0.0"), lambda item: item.prefixlen > 0),
    ]


def _ipv4_prefixes(data: bytes) -> Iterator[Packet]:
    return _prefixes(data, Ipv4PrefixItem, 32)


class UnknownTlv(Tlv):
    name = "Unknown"
    fields_desc = [*tlv_head(0), XStrField("value", b"")]


class ValidityTlv(Tlv):
    name = "Validity"
    fields_desc = [*tlv_head(1), TimeField("until", NEVER_MS)]


class FlagsTlv(Tlv):
    name = "Flags"
    fields_desc = [
        *tlv_head(2),
        FlagsField(
            "flags", 0, 32, ["DoNotAdvertise", "Withdrawn", "NoTransit", "HonorsNoTransit", "RoutesIPv4"]
        ),
    ]


class CoordinatesTlv(Tlv):
    name = "Coordinates"
    fields_desc = [*tlv_head(3), *_coordinates()]


class NameTlv(Tlv):
    name = "Name"
    fields_desc = [*tlv_head(4), StrField("text", b"")]


class PrefixesTlv(Tlv):
    name = "Prefixes"
    fields_desc = [*tlv_head(5), ItemsField("prefixlist", _prefixes)]


class Ipv4PrefixesTlv(Tlv):
    name = "IPv4 prefixes"
    fields_desc = [*tlv_head(24), ItemsField("prefixlist", _ipv4_prefixes)]


class AddressTlv(Tlv):
    name = "Address"
    fields_desc = [*tlv_head(6), IP6Field("address", "fe80::")]


class LinkTuple(Packet):
    name = "Tuple"
    fields_desc = [IntField("begin_ms", 0), IntField("period_ms", 0), IEEEFloatField("delay_s", 0)]


class TuplesTlv(Tlv):
    name = "Tuples"
    fields_desc = [
        *tlv_head(7),
        TimeField("base", 0),
        IEEEDoubleField("rate_bps", 1_000_000),
        ItemsField("tuples", rows(LinkTuple)),
    ]


class DefinitionTlv(Tlv):
    name = "Definition"
    fields_desc = [*tlv_head(8), IPField("router", "0.0.0.0"), *_coordinates()]


class AttributesTlv(Tlv):
    name = "Attributes"
    fields_desc = [*tlv_head(9), IEEEDoubleField("error_rate", 0), IEEEDoubleField("power_w", 1)]


class Reach(Packet):
    name = "Reach"
    fields_desc = [
        *LinkTuple.fields_desc,
        ShortField("penalty", 0),
        ByteField("hops", 1),
        ByteEnumField("source", 1, {1: "below", 2: "outside"}),
    ]


class ReachesTlv(Tlv):
    name = "Reaches"
    fields_desc = [
        *tlv_head(10),
        TimeField("base", 0),
        FlagsField("flags", 0, 32, ["Outside", "Range"]),
        ItemsField("reaches", rows(Reach)),
    ]


class Peer(Packet):
    name = "Peer"
    fields_desc = [
        IPField("router", "0.0.0.0"),
        FlagsField("flags", 0, 32, ["Directed"]),
        IEEEDoubleField("max_range_km", 0),
    ]


class MembershipTlv(Tlv):
    name = "Membership"
    fields_desc = [
        *tlv_head(11),
        IPField("area", "0.0.0.0"),
        TimeField("joins", 0),
        TimeField("leaves", NEVER_MS),
        IP6Field("address", "::"),
        ItemsField("peers", rows(Peer)),
    ]


class BundleNodeTlv(Tlv):
    name = "Bundle node"
    fields_desc = [*tlv_head(12), StrField("text", b"")]


class ListenerTlv(Tlv):
    name = "Listener"
    fields_desc = [
        *tlv_head(13),
        ByteEnumField("protocol", 1, {1: "tcp", 2: "ltp", 3: "udp"}),
        ByteField("reserved", 0),
        ShortField("port", 4556),
        XStrField("address", b""),
    ]


class BufferTlv(Tlv):
    name = "Buffer"
    fields_desc = [*tlv_head(16), LongField("size", 0)]


class ServedNodesTlv(Tlv):
    name = "Served nodes"
    fields_desc = [*tlv_head(14), StrField("text", b"")]


class Outage(Packet):
    name = "Outage"
    fields_desc = [TimeField("start", 0), TimeField("end", 0)]


class OutagesTlv(Tlv):
    name = "Outages"
    fields_desc = [*tlv_head(15), ItemsField("outages", rows(Outage))]


class UncertaintyTlv(Tlv):
    name = "Uncertainty"
    fields_desc = [*tlv_head(17), IntField("uncertainty_m", 0)]


class AcquisitionTlv(Tlv):
    name = "Acquisition"
    fields_desc = [*tlv_head(18), IntField("acquisition_ms", 0)]


class ParametersTlv(Tlv):
    name = "Routing parameters"
    fields_desc = [
        *tlv_head(19),
        IntField("guard_ms", 3000),
        IntField("settle_ms", 3000),
        ByteEnumField("metric", 2, {1: "delay", 2: "llar"}),
        ByteEnumField("snapshots", 2, {1: "interval", 2: "events", 3: "merged"}),
        ShortField("reserved", 0),
        FieldListField("weights", [], IEEEDoubleField("", 0)),
    ]


class DerivationTlv(Tlv):
    name = "Derivation"
    fields_desc = [*tlv_head(20), IntField("large_area", 150), FlagsField("flags", 0, 32, ["InOtherAreas"])]


class InterfaceTlv(Tlv):
    name = "Interface"
    fields_desc = [
        *tlv_head(21),
        TimeField("start", 0),
        TimeField("end", NEVER_MS),
        IP6Field("address", "::"),
    ]


class NeighborRun(Packet):
    name = "Run"
    fields_desc = [IPField("first", "0.0.0.1"), IPField("last", "0.0.0.1")]


class NeighborsTlv(Tlv):
    name = "Neighbors"
    fields_desc = [
        *tlv_head(22),
        IEEEDoubleField("rate_bps", 1_000_000),
        IEEEDoubleField("polar_cutoff_deg", 0),
        IEEEDoubleField("max_range_km", 0),
        IntField("acquisition_ms", 0),
        ItemsField("runs", rows(NeighborRun)),
    ]


class AntennaWindow(Packet):
    name = "Window"
    fields_desc = [IPField("router", "0.0.0.1"), IntField("begin_ms", 0), IntField("period_ms", 0)]


class AntennaPlanTlv(Tlv):
    name = "Antenna plan"
    fields_desc = [*tlv_head(23), TimeField("base", 0), ItemsField("windows", rows(AntennaWindow))]


class GracePeriodTlv(Tlv):
    name = "Grace period"
    fields_desc = [*tlv_head(1), IntField("period_s", 120)]


class RestartReasonTlv(Tlv):
    name = "Restart reason"
    fields_desc = [
        *tlv_head(2),
        ByteEnumField("reason", 1, {0: "unknown", 1: "restart", 2: "upgrade", 3: "switchover"}),
    ]


def _private(kind: int) -> list[Any]:
    return [*tlv_head(kind), IntField("enterprise", ENTERPRISE)]


class LlsFlags(Tlv):
    name = "Flags"
    fields_desc = [*_private(32768), FlagsField("flags", 0, 32, ["DoNotAdvertise"])]


class LlsCoordinates(Tlv):
    name = "Coordinates"
    fields_desc = [*_private(32769), *_coordinates()]


class LlsPolled(Tlv):
    name = "Polled"
    fields_desc = [*_private(32770), RouterIdsField("routers")]


class LlsSleeping(Tlv):
    name = "Sleeping"
    fields_desc = [*_private(32771), RouterIdsField("routers")]


class LlsEpoch(Tlv):
    name = "Epoch"
    fields_desc = [*_private(32772), TimeField("epoch", 0)]


class LlsClock(Tlv):
    name = "Clock"
    fields_desc = [*_private(32773), TimeField("sent", 0)]


class Lead(Packet):
    name = "Lead"
    fields_desc = [IPField("router", "0.0.0.0"), IntField("lead_ms", 0)]


class LlsLeads(Tlv):
    name = "Clock leads"
    fields_desc = [*_private(32774), ItemsField("leads", rows(Lead))]


class LlsDigests(Tlv):
    name = "Digests"
    fields_desc = [*_private(32784), FieldListField("digests", [], DigestField("", 0))]


class LlsPart(Tlv):
    name = "Part"
    fields_desc = [*_private(32785), ShortField("part", 0), ShortField("parts", 1)]


_SPACE = by_type(
    *(ValidityTlv, FlagsTlv, CoordinatesTlv, NameTlv, PrefixesTlv, AddressTlv, TuplesTlv, DefinitionTlv),
    *(AttributesTlv, ReachesTlv, MembershipTlv, BundleNodeTlv, ListenerTlv, ServedNodesTlv, OutagesTlv),
    *(BufferTlv, UncertaintyTlv, AcquisitionTlv, ParametersTlv),
    *(DerivationTlv, InterfaceTlv, NeighborsTlv, AntennaPlanTlv, Ipv4PrefixesTlv),
)
_GRACE = by_type(GracePeriodTlv, RestartReasonTlv)
_LLS = by_type(
    LlsFlags, LlsCoordinates, LlsPolled, LlsSleeping, LlsEpoch, LlsClock, LlsLeads, LlsDigests, LlsPart
)

space_tlvs = tlvs(lambda kind, _: _SPACE.get(kind, UnknownTlv))
grace_tlvs = tlvs(lambda kind, _: _GRACE.get(kind, UnknownTlv))
lls_tlvs = tlvs(
    lambda kind, value: _LLS.get(kind, UnknownTlv) if value[:4] == ENTERPRISE.to_bytes(4) else UnknownTlv
)
