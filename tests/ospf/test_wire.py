"""Checks the OSPF codec against scapy, against real captures, and against the layouts in docs/protocol/wire.md."""

import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.contrib import ospf
from scapy.layers.inet6 import IPv6
from scapy.utils import checksum, fletcher16_checkbytes, rdpcap

from spaceospf.model.errors import Malformed
from spaceospf.model.schedule import Quality, Schedule
from spaceospf.orbit.trajectory import Site
from spaceospf.ospf.wire import lsa, packets
from spaceospf.ospf.wire.fields import PrefixEntry, internet_checksum
from spaceospf.ospf.wire.lls import LlsBlock
from spaceospf.ospf.wire.lsa import Header, Lsa, compare
from spaceospf.ospf.wire.lsa_ospfv3 import IntraAreaPrefixLsa, LinkLsa, RouterLink, RouterLsa
from spaceospf.ospf.wire.lsa_space import Coordinates, SpaceLinkLsa, SpaceRouterLsa
from spaceospf.ospf.wire.packets import Packet
from tests.support import shared

ADDRESSES = ("fe80::1", "ff02::5")


def by_scapy(body):
    return bytes(
        IPv6(src=ADDRESSES[0], dst=ADDRESSES[1]) / ospf.OSPFv3_Hdr(src="0.0.0.7", area="1.3.0.0") / body
    )[40:]


@given(st.binary(max_size=200).filter(any))
def test_the_internet_checksum_matches_scapy(data):
    assert internet_checksum(data) == checksum(data)


@given(st.binary(max_size=2000), st.integers(lsa.INITIAL_SEQUENCE, lsa.MAX_SEQUENCE))
def test_the_lsa_checksum_matches_scapy_and_detects_a_changed_byte(body, sequence):
    built = Lsa.build((lsa.ROUTER, 0, 7), sequence, body + b"\x01", age=99)
    data = built.encode()
    expected = fletcher16_checkbytes(data[2:16] + b"\0\0" + data[18:], 14)
    assert [byte % 255 for byte in data[16:18]] == [byte % 255 for byte in expected]
    assert built.checksum_holds
    assert not Lsa(built.header, body + b"\x02").checksum_holds


def test_a_hello_matches_scapy_byte_for_byte():
    theirs = by_scapy(
        ospf.OSPFv3_Hello(intid=3, options=0x13, hellointerval=1, deadinterval=4, neighbors=["0.0.0.9"])
    )
    ours = Packet(7, 0x01030000, packets.Hello(3, 0x13, 1, 4, (9,)))
    assert (ours.encode(*ADDRESSES), Packet.decode(theirs, *ADDRESSES)) == (theirs, ours)


def test_scapy_reads_our_standard_lsas():
    prefixes = (PrefixEntry("fd00:1::/48", 0, 10), PrefixEntry("fd00::1/128", 2))
    bodies = {
        lsa.ROUTER: RouterLsa(0x13, (RouterLink(1, 10, 2, 3, 9),)),
        lsa.LINK: LinkLsa(0x13, "fe80::1", ()),
        lsa.INTRA_AREA_PREFIX: IntraAreaPrefixLsa((lsa.ROUTER, 0, 7), prefixes),
    }
    update = packets.LinkStateUpdate(
        tuple(Lsa.build((kind, 0, 7), 1, body.encode()) for kind, body in bodies.items())
    )
    router, link, prefix = ospf.OSPFv3_Hdr(Packet(7, 0, update).encode(*ADDRESSES)).lsalist
    assert [(k.type, k.metric, k.intid, k.neighintid, k.neighbor) for k in router.linklist] == [
        (1, 10, 2, 3, "0.0.0.9")
    ]
    assert link.lladdr == "fe80::1"
    assert [(p.prefix, p.prefixlen, p.metric) for p in prefix.prefixlist] == [
        ("fd00:1::/48", 48, 10),
        ("fd00::1/128", 128, 0),
    ]


def test_real_packets_encode_back_to_the_same_bytes():
    seen = set()
    for frame in rdpcap(str(shared("captures/OSPFv3_broadcast_adjacency.pcap"))):
        ip, data = frame[IPv6], frame.original[54:]
        data = data[(data[1] + 2) * 4 :] if ip.nh == 51 else data
        packet = Packet.decode(data, ip.src, ip.dst)
        assert packet.encode(ip.src, ip.dst) == data
        assert all(item.checksum_holds for item in getattr(packet.body, "lsas", ()))
        seen.add(packet.body.TYPE)
    assert seen == {1, 2, 3, 4, 5}


def test_an_sr_lsa_has_the_documented_layout_and_skips_unknown_tlvs():
    body = struct.pack("!HHQ", 1, 8, 2_000_000) + struct.pack(
        "!HH16s", 6, 16, b"\xfe\x80" + bytes(13) + b"\x01"
    )
    body += struct.pack("!HHQd IIf IIf", 7, 40, 1_000_000, 1e6, 0, 14_400, 15.0, 20_000, 2_000, 20.0)
    segments = ((1000.0, 1014.4, 15.0, Quality(1e6)), (1020.0, 1022.0, 20.0, Quality(1e6)))
    assert SpaceLinkLsa(2000, Schedule.of(segments), "fe80::1").encode() == body
    decoded = SpaceLinkLsa.decode(struct.pack("!HH3sx", 999, 3, b"new") + body)
    assert (decoded.valid_until, decoded.address, decoded.schedule.segments) == (2000, "fe80::1", segments)


def test_a_trajectory_of_an_unknown_method_is_kept_but_not_used():
    coordinates = struct.pack("!BxHQ", 200, 399, 5000) + b"anything"
    decoded = SpaceRouterLsa.decode(struct.pack("!HHQ HH", 1, 8, 0, 3, len(coordinates)) + coordinates)
    assert decoded.coordinates == Coordinates(None, 5.0, coordinates)


def test_a_corrupted_lls_block_is_discarded_and_its_hello_kept():
    signals = LlsBlock(Coordinates.of(Site(1, 2, 0, 8.2), 5), True, (3,), (4,))
    data = Packet(7, 0, packets.Hello(1, 0x213, 1, 4), lls=signals.encode()).encode(*ADDRESSES)
    assert LlsBlock.decode(Packet.decode(data, *ADDRESSES).lls) == signals
    assert Packet.decode(data[:-1] + b"\x55", *ADDRESSES) == Packet(7, 0, packets.Hello(1, 0x213, 1, 4))


@pytest.mark.parametrize("number", [float("nan"), float("inf"), 91.0])
def test_impossible_coordinates_are_malformed(number):
    with pytest.raises(Malformed):
        Coordinates.of(Site(number, 0), 0)


@pytest.mark.parametrize(
    ("newer", "older"),
    [
        ({"sequence": 1}, {"sequence": lsa.INITIAL_SEQUENCE}),
        ({"checksum": 9}, {"checksum": 8}),
        ({"age": 3600}, {"age": 0}),
        ({"age": 10}, {"age": 911}),
    ],
)
def test_the_newer_instance_is_chosen_as_rfc_2328_13_1_specifies(newer, older):
    base = Header(0, lsa.ROUTER, 0, 1, 5, 1, 20)
    assert (
        compare(base._replace(**newer), base._replace(**older))
        > 0
        > compare(base._replace(**older), base._replace(**newer))
    )
    assert compare(base._replace(age=900 | lsa.DO_NOT_AGE), base) == 0
