"""Tests of the Wireshark dissector, tools/spaceospf.lua, which they run in tshark."""

from collections import defaultdict
from xml.etree import ElementTree

import pytest
from scapy.layers.inet import UDP
from scapy.layers.inet6 import IPv6

from spaceospf.conformance import layers as s
from spaceospf.conformance.layers.fields import parts
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa
from tests.conformance import samples
from tests.conformance.samples import HEADER, HELLO, capture, carried, framed, on_the_wire
from tests.support import ROOT, run, shared, tshark

SCRIPT = ROOT / "tools" / "spaceospf.lua"
LUA = ("-X", f"lua_script:{SCRIPT}")
NOON = "Apr 28, 2026 12:00:00.250000000 UTC"


def dissected(path, *options):
    """Return the values of each of our fields, for each frame."""
    frames = []
    for packet in ElementTree.fromstring(tshark(path, *LUA, *options, "-T", "pdml")):
        frames.append(fields := defaultdict(list))
        for field in packet.iter("field"):
            assert field.get("name") != "_ws.lua.error", field.get("showname")
            if field.get("name").startswith("spaceospf."):
                fields[field.get("name").removeprefix("spaceospf.")].append(field.get("show"))
    return frames


def test_every_field_shows_what_was_sent(tmp_path):
    hello, update, request, definition = dissected(capture(tmp_path, map(framed, samples.EVERY_EXTENSION)))
    site = {
        "coordinates.method": ["2"],
        "coordinates.body": ["499"],
        "coordinates.issued": [NOON],
        "coordinates.parameter": ["-5.5", "137.75", "0", "10"],
    }
    assert hello == site | {
        "tlv.type": [str(kind) for kind in range(32768, 32775)],
        "tlv.length": ["8", "48", "8", "12", "12", "12", "12"],
        "enterprise": ["32473"] * 7,
        "do_not_advertise": ["1"],
        "polled": ["0.0.0.2"],
        "sleeping": ["0.0.0.3", "0.0.0.4"],
        "epoch": [NOON.replace(".25", ".00")],
        "sent": [NOON],
        "lead.router": ["0.0.0.2"],
        "lead.time": ["250"],
    }
    tlvs = [tlv for lsa in s.dissect(on_the_wire(samples.UPDATE)).lsalist for tlv in lsa.tlvs]
    assert update == site | {
        "lsa.type": ["0xbff0", "0xbff0", "0xbff2", "0xdff1", "0xdff3", "0x000b"],
        "lsa.id": ["0.0.0.0", "0.0.0.2", "0.0.0.3", *["0.0.0.0"] * 3],
        "lsa.router": ["1.1.1.1"] * 6,
        "tlv.type": [str(tlv.type) for tlv in tlvs],
        "tlv.length": [str(tlv.len) for tlv in tlvs],
        "validity": [NOON] * 5,
        "do_not_advertise": ["1"],
        "withdrawn": ["0"],
        "no_transit": ["0"],
        "honors_no_transit": ["0"],
        "routes_ipv4": ["0"],
        "uncertainty": ["50250"],
        "acquisition": ["30500"],
        "routing.guard": ["4500"],
        "routing.settle": ["2000"],
        "routing.metric": ["1"],
        "routing.snapshots": ["3"],
        "routing.weight": ["2", "0.5", "8"],
        "name": ["gale1"],
        "prefix": ["fd00:1:2::", "::", "fd00::1"] * 2,
        "prefix.length": ["48", "0", "128"] * 2,
        "prefix.options": ["0x00"] * 6,
        "prefix.metric": ["0"] * 6,
        "bundle.node": ["ipn:7.0"],
        "bundle.served": ["ipn:8.0 ipn:9.0"],
        "bundle.buffer": ["1000000000"],
        "listener.protocol": ["2"],
        "listener.port": ["1113"],
        "listener.ipv4": ["192.0.2.1"],
        "address": ["fe80::1", "fe80::9"],
        "error_rate": ["0.125"],
        "power": ["20"],
        "base": [NOON] * 2,
        "rate": ["2000000"],
        "begin": ["0", "2000", "0"],
        "period": ["900", "900", "700"],
        "delay": ["0.25", "0.25", "1.5"],
        "outage.start": [NOON],
        "outage.end": [NOON.replace("12:00", "12:01")],
        "outside": ["1"],
        "range": ["0"],
        "reach.penalty": ["17"],
        "reach.hops": ["3"],
        "reach.source": ["2"],
        "membership.area": ["1.3.1.0"],
        "membership.joins": [NOON],
        "membership.leaves": ["Jan  1, 2200 00:00:00.000000000 UTC"],
        "router": ["0.0.0.4"],
        "directed": ["1"],
        "max_range": ["5000"],
        "grace.period": ["90"],
        "grace.reason": ["1"],
    }
    assert request == {"router": ["0.0.0.5", "0.0.0.6"]}
    assert definition == site | {"tlv.type": ["8"], "tlv.length": ["48"], "router": ["0.0.0.5"]}


def test_every_field_of_derived_links_and_sparse_flooding_shows_what_was_sent(tmp_path):
    path = capture(tmp_path, map(framed, samples.FOR_LARGE_AREAS))
    listing, description, status, offer, reply = dissected(path)
    assert {
        name: value for name, value in listing.items() if not name.startswith(("tlv", "lsa", "coord"))
    } == {
        "validity": [NOON],
        "large_area": ["200"],
        "in_other_areas": ["1"],
        "interface.start": [NOON],
        "interface.end": ["Jan  1, 2200 00:00:00.000000000 UTC"],
        "address": ["fe80::7"],
        "error_rate": ["0.125"],
        "power": ["20"],
        "rate": ["2000000"],
        "polar_cutoff": ["70"],
        "max_range": ["5000"],
        "acquisition": ["8500"],
        "run.first": ["0.0.0.2", "0.0.2.0"],
        "run.last": ["0.0.1.0", "0.0.2.0"],
        "base": [NOON],
        "antenna.satellite": ["0.0.0.9"],
        "begin": ["0"],
        "period": ["60000"],
    }
    assert description == {
        "tlv.type": ["32784", "32785"],
        "tlv.length": ["20", "8"],
        "enterprise": ["32473"] * 2,
        "digest": ["0xfedcba9876543210", "0x0000000000000001"],
        "part": ["2"],
        "parts": ["3"],
    }
    assert status == {
        "sequence": ["7"],
        "flooding_request": ["0"],
        "leaf": ["1"],
        "list.router": ["0.0.0.1", "0.0.0.2"],
        "list.count": ["2", "0"],
        "list.neighbor": ["0.0.0.2", "0.0.0.3"],
    }
    assert offer == {
        "sequence": ["8"],
        "digest": ["0xfedcba9876543210"],
        "lsa.type": ["0xbff0"],
        "lsa.id": ["0.0.0.2"],
        "lsa.router": ["1.1.1.1"],
    }
    assert reply == {"sequence": ["8"], "equal": ["1"], "wanted": ["0", "5"]}
    assert tshark(path, *LUA, "-Y", "_ws.malformed") == tshark(path, "-Y", "_ws.malformed") == ""


def test_the_packets_of_sparse_flooding_are_recognized_and_named_over_udp(tmp_path):
    udp = IPv6(src="::1", dst="::1") / UDP(sport=8901, dport=8902)
    path = capture(tmp_path, [udp / bytes(packet) for packet in samples.FOR_LARGE_AREAS[2:]], 101)
    names = tshark(path, *LUA, "-T", "fields", "-e", "_ws.col.Info").splitlines()
    assert names == ["Flooding Status", "Link State Offer", "Flooding Reply"]


@pytest.mark.parametrize(("name", "bit"), [("NoTransit", 0x4), ("HonorsNoTransit", 0x8)])
def test_each_transit_flag_has_its_own_bit(tmp_path, name, bit):
    lsa = s.SpaceRouterLsa(tlvs=[samples.VALIDITY, s.FlagsTlv(flags=name)])
    path = capture(tmp_path, [framed(HEADER / s.Update(lsalist=[lsa]))])
    (fields,), (record,) = dissected(path), samples.records(path)
    assert record["lsas"][0]["tlvs"][1]["flags"] == bit
    assert fields["no_transit"] + fields["honors_no_transit"] == (["1", "0"] if bit == 0x4 else ["0", "1"])


def test_ipv4_prefixes_read_the_same_in_the_daemon_decode_and_wireshark(tmp_path):
    items = [s.Ipv4PrefixItem(prefixlen=0), s.Ipv4PrefixItem(prefixlen=24, address="192.0.2.0", metric=7)]
    tlvs = [samples.VALIDITY, s.FlagsTlv(flags="RoutesIPv4"), s.Ipv4PrefixesTlv(prefixlist=items)]
    path = capture(tmp_path, [framed(HEADER / s.Update(lsalist=[s.SpaceRouterLsa(tlvs=tlvs)]))])
    (fields,), (record,) = dissected(path), samples.records(path)
    expected = [("0.0.0.0/0", 0), ("192.0.2.0/24", 7)]
    ours = SpaceRouterLsa.decode(b"".join(map(bytes, tlvs)))
    assert ours.routes_ipv4 and [(each.prefix, each.metric) for each in ours.prefixes] == expected
    assert [(each["prefix"], each["metric"]) for each in record["lsas"][0]["tlvs"][2]["prefixes"]] == expected
    shown = [fields[name] for name in ("routes_ipv4", "prefix.ipv4", "prefix.length", "prefix.metric")]
    assert shown == [["1"], ["0.0.0.0", "192.0.2.0"], ["0", "24"], ["0", "7"]]


def test_our_packet_types_are_named_in_the_packet_list(tmp_path):
    path = capture(tmp_path, map(framed, samples.EVERY_EXTENSION))
    names = tshark(path, *LUA, "-T", "fields", "-e", "_ws.col.Info").splitlines()
    assert names == ["Hello Packet", "LS Update", "Coordinate Request", "Coordinate Definition"]


def test_a_simulation_reads_as_the_scapy_layers_read_it(tmp_path):
    run("sim", "earth-moon", "--duration", "20s", "--pcap", tmp_path)
    frames = dissected(tmp_path / "ospf.pcap")
    for fields, each in zip(frames, carried(tmp_path / "ospf.pcap"), strict=True):
        inner = list(parts(s.dissect(each.data)))
        assert "malformed" not in fields
        assert "tlv.value" not in fields
        assert fields["run.last"] == [part.last for part in inner if isinstance(part, s.NeighborRun)]
        assert fields["lsa.router"] == [part.adrouter for part in inner if "adrouter" in part.fields]
        assert fields["period"] == [str(part.period_ms) for part in inner if "period_ms" in part.fields]
    assert {kind for fields in frames for kind in fields["lsa.type"]} == {"0xbff0", "0xdff1", "0xbff2"}


@pytest.mark.parametrize("name", ["OSPFv3_NBMA_adjacencies.pcap", "ospf3_auth.pcapng"])
def test_plain_ospf_is_shown_as_it_is_without_the_script(name):
    path = shared(f"captures/{name}")
    assert tshark(path, *LUA, "-V", "-O", "ospf") == tshark(path, "-V", "-O", "ospf")


def test_ospf_over_udp_is_distinguished_from_other_datagrams(tmp_path):
    signed, damaged = s.sign(HELLO, "::", b"secret", 1), bytes(HELLO)[:7] + b"\x09" + bytes(HELLO)[8:]
    udp = IPv6(src="::1", dst="::1") / UDP(sport=8901, dport=8902)
    path = capture(tmp_path, [udp / bytes(packet) for packet in (HELLO, signed, damaged)], 101)
    assert [fields["sent"] for fields in dissected(path)] == [[NOON], [NOON], []]
    assert dissected(path, "-d", "udp.port==8902,spaceospf")[2]["sent"] == [NOON]


def test_an_invalid_tlv_is_marked_and_the_next_lsa_still_read(tmp_path):
    bad = s.SpaceRouterLsa(tlvs=[s.UnknownTlv(type=999, value=b"new"), s.NameTlv(len=50)])
    (fields,) = dissected(capture(tmp_path, [framed(HEADER / s.Update(lsalist=[bad, samples.LSAS[0]]))]))
    assert (len(fields["malformed"]), fields["tlv.value"], fields["name"]) == (1, ["6e:65:77"], ["gale1"])


def test_no_corrupted_packet_makes_the_script_fail(tmp_path):
    frames = [
        framed(damaged)
        for data in map(on_the_wire, samples.EVERY_EXTENSION + samples.FOR_LARGE_AREAS)
        for at in range(1, len(data))
        for damaged in (data[:at], *(data[:at] + byte + data[at + 1 :] for byte in (b"\x00", b"\xff")))
    ]
    path = capture(tmp_path, frames)
    assert tshark(path, *LUA, "-Y", "_ws.lua.error") == ""
    assert len(tshark(path, *LUA, "-Y", "spaceospf.malformed").splitlines()) > len(frames) / 4
