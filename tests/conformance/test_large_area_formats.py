"""Checks the formats of derived links and sparse flooding in the scapy layers against the daemon's codec."""

import math
import random
from contextlib import suppress

import pytest

from spaceospf.conformance import layers as s
from spaceospf.conformance.layers.fields import parts
from spaceospf.model.errors import Malformed
from spaceospf.model.schedule import Quality
from spaceospf.ospf.state.lsdb import LsdbEntry
from spaceospf.ospf.wire import packets
from spaceospf.ospf.wire.causes_tlv import Causes, LinkTerms, NeighborGroup
from spaceospf.ospf.wire.lls import DescriptionLls
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa
from spaceospf.ospf.wire.sparse_flooding import FloodingReply, FloodingStatus
from tests.conformance import samples
from tests.conformance.samples import DIGEST, HEADER, NOON, capture, carried, framed, on_the_wire, records
from tests.conformance.test_layers import NOON_S, contents, decoded_by_daemon, with_computed_fields
from tests.support import run

VALIDITY, COORDINATES, DERIVATION, INTERFACE, *_ = samples.STATION_TLVS


def test_the_daemon_decodes_the_listing_and_the_antenna_plan_that_the_layers_build():
    (router,) = contents(decoded_by_daemon(samples.LISTING))
    terms, quality, runs = LinkTerms(70, 5000, 8.5), Quality(2e6, 0.125, 20), ((2, 256), (512, 512))
    group = NeighborGroup(NOON_S, s.NEVER_MS / 1000, "fe80::7", terms, quality, runs)
    assert router.causes == Causes(200, True, (group,), ((9, NOON_S, NOON_S + 60),))


def test_the_daemon_decodes_the_packets_of_sparse_flooding_that_the_layers_build():
    description, status, offer, reply = (decoded_by_daemon(each).body for each in samples.FOR_LARGE_AREAS[1:])
    assert DescriptionLls.decode(description.lls) == DescriptionLls([DIGEST, 1], 2, 3)
    assert status == FloodingStatus(7, False, True, ((1, (2, 3)), (2, ())))
    assert (offer.sequence, offer.digest, [h.key for h in offer.headers]) == (
        8,
        DIGEST,
        [(0xBFF0, 2, 0x01010101)],
    )
    assert reply == FloodingReply(8, True, (0, 5))


def test_both_implementations_compute_the_same_digests():
    lsas = [s.PrefixLsa(adrouter=f"0.0.1.{n}", tlvs=[VALIDITY]) for n in range(3)]
    lsas.append(s.PrefixLsa(age=s.DO_NOT_AGE | 3600, adrouter="0.0.1.3", tlvs=[VALIDITY]))
    a, b, c, flushed = (
        LsdbEntry.of(x, 0).digest for x in decoded_by_daemon(HEADER / s.Update(lsalist=lsas)).body.lsas
    )
    assert len({a, b, c, 0}) == 4
    assert (s.digests_of(lsas, 2), flushed) == ([a ^ c, b], 0)


def test_decode_gives_the_fields_of_derived_links_and_sparse_flooding(tmp_path):
    listing, description, status, offer, reply = found = records(
        capture(tmp_path, map(framed, samples.FOR_LARGE_AREAS))
    )
    assert [(each["type"], each["problems"]) for each in found] == [(kind, []) for kind in (4, 2, 8, 9, 10)]
    tlvs = {tlv["name"]: tlv for tlv in listing["lsas"][0]["tlvs"]}
    assert (tlvs["Derivation"]["large_area"], tlvs["Interface"]["start"]) == (200, NOON)
    assert tlvs["Neighbors"]["runs"][0] == {"first": "0.0.0.2", "last": "0.0.1.0"}
    assert tlvs["Antenna plan"]["windows"] == [{"router": "0.0.0.9", "begin_ms": 0, "period_ms": 60_000}]
    assert description["lls"]["tlvs"][0]["digests"] == [offer["digest"], "0000000000000001"]
    assert (offer["digest"], offer["lsas"][0]["name"]) == ("fedcba9876543210", "Space-Router")
    assert status["lists"] == [
        {"router": "0.0.0.1", "neighbors": ["0.0.0.2", "0.0.0.3"]},
        {"router": "0.0.0.2", "neighbors": []},
    ]
    assert (reply["flags"], reply["wanted"]) == (1, [0, 5])


def test_what_a_constellation_sends_is_rebuilt_from_its_fields(tmp_path):
    (scenario := tmp_path / "small.toml").write_text("""
        [[constellation]]
        name = "meo"
        walker = { pattern = "delta", planes = 1, per_plane = 6, altitude_km = 8000, inclination_deg = 0 }
        [[site]]
        name = "quito"
        lat_deg = 0
        lon_deg = -78
        antennas = 1
    """)
    run("sim", scenario, "--duration", "10s", "--pcap", tmp_path)
    seen = set()
    for each in carried(tmp_path / "ospf.pcap"):
        assert with_computed_fields(each) == each.data
        seen |= set(map(type, parts(s.dissect(each.data))))
    assert seen >= {s.NeighborRun, s.AntennaWindow, s.LlsDigests, s.LinkList, s.FloodingReply}
    assert not seen & {s.Raw, s.UnknownTlv, s.BadLsa}


def listing(*runs, **fields):
    runs = [s.NeighborRun(first=first, last=last) for first, last in runs or [("0.0.0.2", "0.0.0.2")]]
    return s.NeighborsTlv(runs=runs, **fields)


@pytest.mark.parametrize(
    ("tlvs", "reason"),
    [
        ([listing(), INTERFACE], "before their interface"),
        ([INTERFACE, listing(("0.0.0.3", "0.0.0.2"))], "run of router IDs"),
        ([INTERFACE, listing(("0.0.0.0", "0.0.0.2"))], "run of router IDs"),
        ([INTERFACE, listing(), listing(("0.0.0.1", "0.0.0.2"))], "listed twice"),
        ([INTERFACE, listing(("0.0.0.1", "0.1.0.1"))], "too many"),
        ([INTERFACE, listing(polar_cutoff_deg=90.5)], "cut-off"),
        ([INTERFACE, listing(max_range_km=math.nan)], "range"),
        ([INTERFACE, listing(rate_bps=-1)], "rate"),
        ([INTERFACE, s.AttributesTlv(error_rate=1.5), listing()], "error rate"),
        ([s.AntennaPlanTlv(windows=[s.AntennaWindow(period_ms=0)])], "empty"),
    ],
)
def test_the_daemon_rejects_each_listing_that_is_specified_as_malformed(tlvs, reason):
    with pytest.raises(Malformed, match=reason):
        SpaceRouterLsa.decode(b"".join(map(bytes, [VALIDITY, COORDINATES, DERIVATION, *tlvs])))


@pytest.mark.parametrize("tlv", samples.STATION_TLVS[2:], ids=lambda tlv: tlv.name)
def test_a_tlv_that_ends_before_its_last_fixed_field_is_malformed(tlv):
    fixed_bytes = {20: 8, 21: 32, 9: 16, 22: 28, 23: 8}[tlv.type]
    for size in range(fixed_bytes):
        short = s.UnknownTlv(type=tlv.type, value=bytes(tlv)[4 : 4 + size])
        lsa = bytes(s.SpaceRouterLsa(tlvs=[short if each is tlv else each for each in samples.STATION_TLVS]))
        with pytest.raises(Malformed):
            s.read_lsa(lsa)
        with pytest.raises(Malformed):
            SpaceRouterLsa.decode(lsa[s.HEADER_BYTES :])


@pytest.mark.parametrize("packet", samples.FOR_LARGE_AREAS[2:], ids=lambda packet: packet.payload.name)
def test_both_implementations_accept_the_same_truncated_and_corrupted_bodies(packet):
    body, chance, verdicts = bytes(packet.payload), random.Random(1), set()
    changes = ((chance.randrange(len(body)), chance.choice([0, 1, 3, 255])) for _ in range(100))
    damaged = [body[:at] + bytes([value]) + body[at + 1 :] for at, value in changes]
    for data in damaged + [body[:size] for size in range(len(body))]:
        whole = on_the_wire(s.Ospf(type=packet.type) / s.Raw(data))
        ours = theirs = None
        with suppress(Malformed):
            ours = s.rebuild(s.dissect(whole))
        with suppress(Malformed):
            theirs = packets.Packet.decode(whole, "fe80::1", "ff02::5")
        assert ours == (whole if theirs else None), data.hex()
        verdicts.add(ours is None)
    assert verdicts == {True, False}
