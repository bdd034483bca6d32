"""Sample packets that contain every extension, and functions that write them to captures."""

import struct

from scapy.contrib.ospf import OSPFv3_Prefix_Item
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from spaceospf.conformance import layers as s
from spaceospf.conformance.decode import describe
from spaceospf.conformance.decode_files import read_frames
from spaceospf.conformance.decode_frames import OspfExtractor

NOON_MS = 1_777_377_600_250
NOON = "2026-04-28T12:00:00.250Z"
ETHERNET = Ether(src="02:00:00:00:00:01", dst="33:33:00:00:00:05")
IP = IPv6(src="fe80::1", dst="ff02::5")
HEADER = s.Ospf(src="0.0.0.1", area="1.3.0.0")
SITE = {"method": 2, "body": 499, "issued": NOON_MS, "parameters": [-5.5, 137.75, 0.0, 10.0]}

VALIDITY = s.ValidityTlv(until=NOON_MS)
PREFIXES = s.PrefixesTlv(
    prefixlist=[OSPFv3_Prefix_Item(prefix=p, metric=0) for p in ("fd00:1:2::/48", "::/0", "fd00::1/128")]
)
TUPLES = s.TuplesTlv(
    base=NOON_MS,
    rate_bps=2e6,
    tuples=[s.LinkTuple(begin_ms=begin, period_ms=900, delay_s=0.25) for begin in (0, 2000)],
)
LSAS = [
    s.SpaceRouterLsa(
        tlvs=[
            VALIDITY,
            s.FlagsTlv(flags="DoNotAdvertise"),
            s.CoordinatesTlv(**SITE),
            s.NameTlv(text="gale1"),
            PREFIXES,
            s.BundleNodeTlv(text="ipn:7.0"),
            s.ListenerTlv(protocol="ltp", port=1113, address=bytes([192, 0, 2, 1])),
            s.BufferTlv(size=10**9),
            s.ServedNodesTlv(text="ipn:8.0 ipn:9.0"),
            s.UncertaintyTlv(uncertainty_m=50_250),
            s.ParametersTlv(
                guard_ms=4500, settle_ms=2000, metric="delay", snapshots="merged", weights=[2, 0.5, 8]
            ),
        ]
    ),
    s.SpaceRouterLsa(
        id="0.0.0.2",
        tlvs=[
            VALIDITY,
            s.AddressTlv(address="fe80::1"),
            s.AttributesTlv(error_rate=0.125, power_w=20),
            TUPLES,
            s.OutagesTlv(outages=[s.Outage(start=NOON_MS, end=NOON_MS + 60_000)]),
            s.AcquisitionTlv(acquisition_ms=30_500),
        ],
    ),
    s.SummaryLsa(
        id="0.0.0.3",
        tlvs=[
            VALIDITY,
            s.ReachesTlv(
                base=NOON_MS,
                flags="Outside",
                reaches=[s.Reach(period_ms=700, delay_s=1.5, penalty=17, hops=3, source="outside")],
            ),
        ],
    ),
    s.MembershipLsa(
        tlvs=[
            VALIDITY,
            s.MembershipTlv(
                area="1.3.1.0",
                joins=NOON_MS,
                address="fe80::9",
                peers=[s.Peer(router="0.0.0.4", flags="Directed", max_range_km=5000)],
            ),
        ]
    ),
    s.PrefixLsa(type=s.DOMAIN_PREFIXES, tlvs=[VALIDITY, PREFIXES]),
    s.GraceLsa(tlvs=[s.GracePeriodTlv(period_s=90), s.RestartReasonTlv()]),
]
LLS_BLOCK = s.Lls(
    tlvs=[
        s.LlsFlags(flags="DoNotAdvertise"),
        s.LlsCoordinates(**SITE),
        s.LlsPolled(routers=["0.0.0.2"]),
        s.LlsSleeping(routers=["0.0.0.3", "0.0.0.4"]),
        s.LlsEpoch(epoch=NOON_MS - 250),
        s.LlsClock(sent=NOON_MS),
        s.LlsLeads(leads=[s.Lead(router="0.0.0.2", lead_ms=250)]),
    ]
)
HELLO = HEADER / s.Hello(options="V6+E+R+DC+L", neighbors=["0.0.0.3", "0.0.0.4"]) / LLS_BLOCK
UPDATE = HEADER / s.Update(lsalist=LSAS)
REQUEST = HEADER / s.CoordinateRequest(routers=["0.0.0.5", "0.0.0.6"])
DEFINITION = HEADER / s.CoordinateDefinition(tlvs=[s.DefinitionTlv(router="0.0.0.5", **SITE)])
EVERY_EXTENSION = [HELLO, UPDATE, REQUEST, DEFINITION]

STATION_TLVS = [
    VALIDITY,
    s.CoordinatesTlv(**SITE),
    s.DerivationTlv(large_area=200, flags="InOtherAreas"),
    s.InterfaceTlv(start=NOON_MS, address="fe80::7"),
    s.AttributesTlv(error_rate=0.125, power_w=20),
    s.NeighborsTlv(
        rate_bps=2e6,
        polar_cutoff_deg=70,
        max_range_km=5000,
        acquisition_ms=8500,
        runs=[s.NeighborRun(first="0.0.0.2", last="0.0.1.0"), s.NeighborRun(first="0.0.2.0", last="0.0.2.0")],
    ),
    s.AntennaPlanTlv(base=NOON_MS, windows=[s.AntennaWindow(router="0.0.0.9", period_ms=60_000)]),
]
LISTING = HEADER / s.Update(lsalist=[s.SpaceRouterLsa(tlvs=STATION_TLVS)])
DIGEST = 0xFEDCBA9876543210
DESCRIPTION = (
    HEADER
    / s.Description(options="V6+E+R+DC+L")
    / s.Lls(tlvs=[s.LlsDigests(digests=[DIGEST, 1]), s.LlsPart(part=2, parts=3)])
)
STATUS = HEADER / s.FloodingStatus(
    sequence=7,
    flags="Leaf",
    lists=[s.LinkList(router="0.0.0.1", neighbors=["0.0.0.2", "0.0.0.3"]), s.LinkList(router="0.0.0.2")],
)
OFFER = HEADER / s.Offer(sequence=8, digest=DIGEST, lsaheaders=[s.header_of(LSAS[1])])
REPLY = HEADER / s.FloodingReply(sequence=8, flags="Equal", wanted=[0, 5])
FOR_LARGE_AREAS = [LISTING, DESCRIPTION, STATUS, OFFER, REPLY]


def on_the_wire(packet):
    return bytes(IP / packet)[40:]


def framed(data):
    """Wrap a packet, or its bytes, in an Ethernet frame."""
    return bytes(ETHERNET / IPv6(src=IP.src, dst=IP.dst, nh=89) / data)


def capture(folder, frames, link_type=1):
    path = folder / "made.pcap"
    rows = (
        struct.pack("<4I", NOON_MS // 1000, 1001 * number, len(frame), len(frame)) + frame
        for number, frame in enumerate(map(bytes, frames))
    )
    path.write_bytes(struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 65535, link_type) + b"".join(rows))
    return path


def carried(path):
    return list(OspfExtractor().find(read_frames(path)))


def records(path):
    return [describe(each) for each in carried(path)]
