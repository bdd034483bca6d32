"""Checks the scapy layers and the daemon's codec against each other."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from spaceospf.conformance import layers as s
from spaceospf.conformance.decode import describe
from spaceospf.conformance.decode_files import Frame
from spaceospf.conformance.decode_frames import CapturedPacket
from spaceospf.conformance.layers.fields import parts
from spaceospf.model.ids import dotted
from spaceospf.model.schedule import Quality
from spaceospf.ospf.state.lsdb import LsdbEntry
from spaceospf.ospf.wire import packets
from spaceospf.ospf.wire.auth_trailer import Signer, Trailer
from spaceospf.ospf.wire.lls import DescriptionLls, LlsBlock
from spaceospf.ospf.wire.lsa_area import MembershipLsa, Peer, SummaryLsa
from spaceospf.ospf.wire.lsa_space import SpaceLinkLsa, SpaceRouterLsa, decode_definitions
from spaceospf.ospf.wire.parameters_tlv import RoutingParameters
from tests.conformance import samples
from tests.conformance.samples import EVERY_EXTENSION, NOON_MS, carried, on_the_wire
from tests.support import run, shared

CAPTURES = ["OSPFv3_NBMA_adjacencies.pcap", "OSPFv3_broadcast_adjacency.pcap", "ospf3_auth.pcapng"]
NOON_S = NOON_MS / 1000


def decoded_by_daemon(packet):
    return packets.Packet.decode(on_the_wire(packet), "fe80::1", "ff02::5")


def contents(packet):
    """Return the decoded bodies of a packet's LSAs, and check that each encodes back to the same bytes.

    Each age is set to zero first, because the daemon does not decode the body of a flushed LSA.
    """
    found = [
        (lsa, LsdbEntry.of(lsa._replace(header=lsa.header._replace(age=0)), 0).content)
        for lsa in packet.body.lsas
    ]
    assert all(lsa.checksum_holds and content.encode() == lsa.body for lsa, content in found)
    return [content for _, content in found]


def with_computed_fields(each):
    """Rebuild a packet with every length, count and checksum computed, and not copied from the original."""
    packet = s.dissect(each.data)
    for part in parts(packet):
        if not isinstance(part, s.ospf.OSPFv3_LSA_Hdr):
            for name in {"len", "chksum", "lsacount", "prefixes", "prefixlen"} & part.fields.keys():
                part.fields[name] = None
    return s.rebuild(s.IPv6(src=each.source, dst=each.destination) / packet)[40:]


def test_rebuilding_uses_the_fields_and_not_the_bytes_that_were_read():
    packet = s.dissect(on_the_wire(samples.UPDATE))
    packet.lsalist[0].tlvs[3].fields["text"] = b"jezer"
    assert s.rebuild(packet) == on_the_wire(samples.UPDATE).replace(b"gale1", b"jezer")


@pytest.mark.parametrize("name", CAPTURES[:2])
def test_real_packets_encode_back_to_the_same_bytes(name):
    found = carried(shared(f"captures/{name}"))
    assert {each.data[1] for each in found} == {1, 2, 3, 4, 5}
    for each in found:
        assert s.rebuild(s.dissect(each.data)) == with_computed_fields(each) == each.data
        packet = packets.Packet.decode(each.data, each.source, each.destination)
        assert packet.encode(each.source, each.destination) == each.data
        if isinstance(packet.body, packets.LinkStateUpdate):
            assert len(contents(packet)) == len(s.dissect(each.data).lsalist)


def test_a_real_authenticated_hello_encodes_back_to_the_same_bytes():
    (each,) = carried(shared(f"captures/{CAPTURES[2]}"))
    assert s.rebuild(s.dissect(each.data)) == each.data
    end = packets.end_of_lls(each.data)
    trailer = Trailer.decode(each.data[end:])
    bare = packets.Packet.decode(each.data[:end], None, each.destination).encode(None, each.destination)
    # Its sender filled in the checksum, which the daemon neither reads nor writes when there is a trailer.
    assert bare + trailer.head + trailer.digest == each.data[:12] + bytes(2) + each.data[14:]


def test_the_daemon_decodes_every_lsa_that_the_layers_build():
    router, link, summary, member, prefixes, grace = contents(decoded_by_daemon(samples.UPDATE))
    assert (router.valid_until, router.name, router.do_not_advertise) == (NOON_S, "gale1", True)
    assert (router.uncertainty_km, link.acquisition_s) == (50.25, 30.5)
    assert router.parameters == RoutingParameters.of(4.5, 2, "delay", "merged", (2, 0.5, 8))
    site = router.coordinates.trajectory
    assert (site.body, site.lat_deg, site.lon_deg, site.min_elevation_deg) == ("mars", -5.5, 137.75, 10)
    assert router.bundle_agent == (
        "ipn:7.0",
        (("ltp", 1113, bytes([192, 0, 2, 1])),),
        ("ipn:8.0", "ipn:9.0"),
        10**9,
    )
    assert [e.prefix for e in prefixes.prefixes] == ["fd00:1:2::/48", "::/0", "fd00::1/128"]
    spans = [((NOON_MS + begin) / 1000, (NOON_MS + begin + 900) / 1000) for begin in (0, 2000)]
    assert link.schedule.segments == tuple((*span, 0.25, Quality(2e6, 0.125, 20)) for span in spans)
    assert (link.address, link.outages) == ("fe80::1", ((NOON_S, NOON_S + 60),))
    (reach,) = summary.reaches
    assert (summary.is_outside, reach.delay_s, reach.penalty, reach.hops, reach.source) == (
        True,
        1.5,
        17,
        3,
        2,
    )
    assert member.memberships == ((0x01030100, NOON_S, s.NEVER_MS / 1000, "fe80::9", (Peer(4, True, 5000),)),)
    assert grace.period_s == 90


def test_the_daemon_decodes_the_lls_block_and_coordinate_packets_that_the_layers_build():
    signals = LlsBlock.decode(decoded_by_daemon(samples.HELLO).lls)
    assert signals == LlsBlock(signals.coordinates, True, (2,), (3, 4), NOON_S - 0.25, NOON_S, ((2, 0.25),))
    assert decoded_by_daemon(samples.REQUEST).body.routers == (5, 6)
    assert decode_definitions(decoded_by_daemon(samples.DEFINITION).body.tlvs) == {5: signals.coordinates}


@pytest.mark.parametrize("dialect", ["rfc", "bird", "frr"])
@pytest.mark.parametrize("algorithm", ["hmac-sha-1", "hmac-sha-256", "hmac-sha-384", "hmac-sha-512"])
@pytest.mark.parametrize("secret", [b"short", b"long" * 10, b"longer" * 30])
def test_both_implementations_compute_the_same_trailer(secret, algorithm, dialect):
    data = on_the_wire(s.sign(samples.HELLO, "fe80::1", secret, 1 << 40, 7, algorithm, dialect))
    signer = Signer(secret, algorithm, dialect)
    head = (
        decoded_by_daemon(samples.HELLO).encode(None, "ff02::5")
        + Trailer(7, 1 << 40, bytes(signer.length)).head
    )
    assert data == head + signer.digest(head, "fe80::1")


def test_a_list_may_fill_a_packet():
    routers = [dotted(number) for number in range(1, 2000)]
    assert s.dissect(on_the_wire(samples.HEADER / s.Hello(neighbors=routers))).neighbors == routers


def test_a_simulation_with_areas_decodes_the_same_in_both_implementations(tmp_path):
    run("sim", "earth-moon", "--duration", "20s", "--pcap", tmp_path)
    kinds = set()
    for each in carried(tmp_path / "ospf.pcap"):
        ours, theirs = s.dissect(each.data), packets.Packet.decode(each.data, each.source, each.destination)
        assert not any(isinstance(part, s.Raw | s.UnknownTlv | s.UnknownLsa) for part in parts(ours))
        assert with_computed_fields(each) == each.data == theirs.encode(each.source, each.destination)
        assert (ours.type, ours.src, ours.area) == (
            theirs.body.TYPE,
            dotted(theirs.router_id),
            dotted(theirs.area),
        )
        if s.LlsDigests in ours:
            assert ours[s.LlsDigests].digests == DescriptionLls.decode(theirs.body.lls).digests
        elif s.LlsFlags in ours:
            signals = LlsBlock.decode(theirs.lls)
            assert ours.neighbors == list(map(dotted, theirs.body.neighbors))
            assert signals.sent == (ours[s.LlsClock].sent / 1000 if s.LlsClock in ours else None)
        elif s.Update in ours:
            for lsa, content in zip(ours.lsalist, contents(theirs), strict=True):
                kinds.add(type(content))
                assert_same_content(lsa, content)
    assert kinds == {SpaceRouterLsa, SpaceLinkLsa, SummaryLsa, MembershipLsa}


def assert_same_content(lsa, content):
    def spans(kind, name):
        rows = (
            (tlv.base + r.begin_ms, r)
            for tlv in lsa.tlvs
            if isinstance(tlv, kind)
            for r in getattr(tlv, name)
        )
        return [(start / 1000, (start + row.period_ms) / 1000, row.delay_s) for start, row in rows]

    assert lsa[s.ValidityTlv].until / 1000 == content.valid_until
    if isinstance(content, SpaceLinkLsa):
        assert spans(s.TuplesTlv, "tuples") == [segment[:3] for segment in content.schedule.segments]
    elif isinstance(content, SummaryLsa):
        assert spans(s.ReachesTlv, "reaches") == [(r.start, r.end, r.delay_s) for r in content.reaches]
    elif isinstance(content, MembershipLsa):
        areas = [tlv.area for tlv in lsa.tlvs if isinstance(tlv, s.MembershipTlv)]
        assert areas == [dotted(membership.area) for membership in content.memberships]
    else:
        assert lsa[s.NameTlv].text.decode() == content.name
        assert lsa[s.CoordinatesTlv].parameters[1] == content.coordinates.trajectory.semi_major_axis_km


STANDARD_LSAS = samples.HEADER / s.Update(
    lsalist=[layer() for kind, layer in s.LSAS.items() if kind < 0x8000]
)


@given(
    st.sampled_from(
        [on_the_wire(packet) for packet in (*EVERY_EXTENSION, *samples.FOR_LARGE_AREAS, STANDARD_LSAS)]
    ),
    st.data(),
)
def test_any_changed_byte_is_reported_and_raises_nothing(whole, data):
    at = data.draw(st.integers(0, len(whole) - 1))
    changed = whole[:at] + bytes([whole[at] ^ data.draw(st.integers(1, 255))]) + whole[at + 1 :]
    for damaged in (changed, whole[:at]):
        assert describe(CapturedPacket(Frame(1, 0, 1, b""), "fe80::1", "ff02::5", damaged))["problems"]
