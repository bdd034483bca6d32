"""Tests of `spaceospf decode`, with tshark and editcap as the references."""

import gzip
import json
import struct
import subprocess
from collections import defaultdict
from xml.etree import ElementTree

import pytest
from scapy.layers.inet import IP, UDP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment, IPv6ExtHdrHopByHop, fragment6
from scapy.layers.l2 import Dot1Q

from spaceospf.conformance import layers as s
from spaceospf.conformance.decode_files import read_frames
from spaceospf.model.errors import InputError
from tests.conformance import samples
from tests.conformance.samples import ETHERNET, HEADER, HELLO, capture, carried, framed, on_the_wire, records
from tests.support import messages, program, run, shared, tshark

# Our JSON keys for each tshark field. A key in a nested record is prefixed with the key of that record.
FIELDS = {
    "msg": "type",
    "packet_length": "length",
    "srcrouter": "router_id",
    "area_id": "area",
    "checksum": "checksum",
    "instance_id": "instance",
    "hello.interface_id": "interface_id",
    "hello.router_priority": "priority",
    "hello.hello_interval": "hello_interval",
    "hello.router_dead_interval": "dead_interval",
    "hello.designated_router": "designated",
    "hello.backup_designated_router": "backup",
    "hello.active_neighbor": "neighbors",
    "v3.options": "options lsas.options",
    "db.interface_mtu": "mtu",
    "dbd": "flags",
    "db.dd_sequence": "sequence",
    "lsa.age": "lsas.age",
    "v3.lsa.do_not_age": "lsas.do_not_age",
    "v3.lsa": "lsas.type",
    "link_state_id": "lsas.id",
    "advrouter": "lsas.advertising_router",
    "lsa.seqnum": "lsas.sequence",
    "lsa.chksum": "lsas.checksum",
    "lsa.length": "lsas.length",
    "v3.router.lsa.flags": "lsas.flags",
    "v3.lsa.type": "links.type",
    "metric": "lsas.metric links.metric prefixes.metric",
    "v3.lsa.interface_id": "links.interface_id",
    "v3.lsa.neighbor_interface_id": "links.neighbor_interface_id",
    "v3.lsa.neighbor_router_id": "links.neighbor",
    "v3.lsa.attached_router": "lsas.routers",
    "v3.lsa.router_priority": "lsas.priority",
    "v3.lsa.link_local_interface_address.ipv6": "lsas.address",
    "v3.lsa.referenced_ls_type": "lsas.referenced_type",
    "v3.lsa.referenced_link_state_id": "lsas.referenced_id",
    "v3.lsa.referenced_advertising_router": "lsas.referenced_router",
    "v3.prefix.options": "lsas.prefix_options prefixes.prefix_options",
    "v3.address_prefix.ipv6": "lsas.prefix prefixes.prefix",
    "at.auth_type": "trailer.type",
    "at.auth_data_len": "trailer.length",
    "at.sa_id": "trailer.key_id",
    "at.crypto_seq_nbr": "trailer.sequence",
    "at.auth_data": "trailer.digest",
}
NAMES = {key: f"ospf.{name}" for name, keys in FIELDS.items() for key in keys.split()} | {
    "frame": "frame.number",
    "time": "frame.time_relative",
    "source": "ipv6.src",
    "destination": "ipv6.dst",
}


def decode(*arguments, **options):
    return [json.loads(line) for line in run("decode", *arguments, "--json", **options).stdout.splitlines()]


def as_tshark_fields(record, within="", fields=None):
    """Convert a decoded packet to tshark's fields. Raises `KeyError` for a key that has no mapping."""
    fields = defaultdict(list) if fields is None else fields
    for key, value in record.items():
        # Where a Link-LSA's prefix would have its metric, tshark has a reserved field.
        if key == "name" or (key == "metric" and within == "link prefixes."):
            continue
        for item in value if isinstance(value, list) else [value]:
            if isinstance(item, dict):
                is_link = record.get("name") == "Link"
                as_tshark_fields(item, "link " * is_link + f"{key}.", fields)
                continue
            if key == "prefix":
                item, length = item.split("/")
                fields["ospf.prefix_length"].append(int(length))
            fields[NAMES[within.removeprefix("link ") + key]].append(item)
    return fields


def tshark_fields(packet):
    fields = defaultdict(list)
    for field in packet.iter("field"):
        name, shown = field.get("name"), field.get("show")
        if name == "ospf.at.auth_data":
            fields[name].append(field.get("value"))
        elif name == "frame.time_relative":
            fields[name].append(float(shown))
        elif name in (*NAMES.values(), "ospf.prefix_length"):
            fields[name].append(shown if "." in shown or ":" in shown else int(shown, 0))
    return fields


@pytest.mark.parametrize(
    ("name", "packets"),
    [("OSPFv3_NBMA_adjacencies.pcap", 86), ("OSPFv3_broadcast_adjacency.pcap", 38), ("ospf3_auth.pcapng", 1)],
)
def test_every_field_of_a_real_capture_matches_tshark(name, packets):
    path = shared(f"captures/{name}")
    theirs = [tshark_fields(packet) for packet in ElementTree.fromstring(tshark(path, "-T", "pdml"))]
    assert len(theirs) == packets
    assert [as_tshark_fields(record) for record in decode(path)] == theirs


def test_extensions_are_printed_with_their_names_and_times(tmp_path):
    path = capture(tmp_path, map(framed, samples.EVERY_EXTENSION))
    hello, update, request, definition = found = decode(path)
    assert [(r["type"], r["router_id"], r["area"], r["problems"]) for r in found] == [
        (kind, "0.0.0.1", "1.3.0.0", []) for kind in (1, 4, 6, 7)
    ]
    assert (
        hello["lls"]["tlvs"][-2]["sent"]
        == update["lsas"][1]["tlvs"][-2]["outages"][0]["start"]
        == samples.NOON
    )
    assert update["lsas"][0]["tlvs"][6]["address"] == "192.0.2.1"
    uncertainty, parameters = update["lsas"][0]["tlvs"][-2:]
    assert (uncertainty["uncertainty_m"], update["lsas"][1]["tlvs"][-1]["acquisition_ms"]) == (50_250, 30_500)
    assert parameters == {
        "name": "Routing parameters",
        "type": 19,
        "length": 36,
        "guard_ms": 4500,
        "settle_ms": 2000,
        "metric": "delay",
        "snapshots": "merged",
        "weights": [2, 0.5, 8],
    }
    assert hello["lls"]["tlvs"][-1]["leads"] == [{"router": "0.0.0.2", "lead_ms": 250}]
    assert (request["routers"], definition["tlvs"][0]["method"]) == (["0.0.0.5", "0.0.0.6"], "site")
    lines = run("decode", path).stdout.splitlines()
    assert len(lines) == 4
    assert "2 Space-Router, 1 Summary, 1 Area-Membership, 1 Prefix, 1 Grace" in lines[1]
    assert 'Name: type=4 length=5 text="gale1"' in run("decode", path, "-v").stdout


@pytest.mark.parametrize("kind", ["pcapng", "nsecpcap", "pcap"])
def test_each_file_format_gives_the_same_frames(tmp_path, kind):
    path, other = capture(tmp_path, map(framed, samples.EVERY_EXTENSION)), tmp_path / "other"
    subprocess.run([program("editcap"), "-F", kind, path, other], check=True)
    (tmp_path / "zipped").write_bytes(gzip.compress(other.read_bytes()))
    expected = [frame._replace(time=pytest.approx(frame.time, abs=1e-6)) for frame in read_frames(path)]
    assert list(read_frames(other)) == list(read_frames(tmp_path / "zipped")) == expected


def test_a_big_endian_file_is_read(tmp_path):
    frame, path = framed(HELLO), tmp_path / "big.pcap"
    head = struct.pack(">IHH8xII4I", 0xA1B2C3D4, 2, 4, 65535, 1, 9, 500_000, len(frame), len(frame))
    path.write_bytes(head + frame)
    assert list(read_frames(path)) == [(1, 9.5, 1, frame)]


@pytest.mark.parametrize(
    ("link_type", "head"),
    [
        (0, "1e000000"),
        (1, bytes(ETHERNET / Dot1Q() / Dot1Q(type=0x86DD)).hex()),
        (9, "ff030057"),
        (101, ""),
        (104, "0f0086dd"),
        (107, "48e1038e"),
        (113, "0000 0001 0006 0200000000010000 86dd"),
        (276, "86dd 0000 00000002 0001 00 06 0200000000010000"),
    ],
)
def test_ospf_is_found_in_each_link_type_in_which_tshark_finds_it(tmp_path, link_type, head):
    path = capture(tmp_path, [bytes.fromhex(head) + bytes(samples.IP / HELLO) + b"padding"], link_type)
    assert tshark(path, "-T", "fields", "-e", "ospf.srcrouter") == "0.0.0.1\n"
    assert [each.data for each in carried(path)] == [on_the_wire(HELLO)]


def test_fragments_are_reassembled_in_any_order(tmp_path):
    data = on_the_wire(samples.UPDATE)
    fragments = fragment6(samples.IP / IPv6ExtHdrHopByHop() / IPv6ExtHdrFragment(nh=89, id=1) / data, 200)
    (whole,) = carried(capture(tmp_path, reversed(fragments), 101))
    assert (whole.frame.number, whole.data) == (len(fragments), data)
    assert (
        "a fragment of an incomplete packet"
        in run("decode", capture(tmp_path, fragments[1:], 101), status=1).stderr
    )


def test_ospf_over_udp_is_distinguished_from_other_datagrams(tmp_path):
    over_ipv4, over_ipv6 = IP(src="127.0.0.1", dst="127.0.0.2"), IPv6(src="::1", dst="::1")
    udp, damaged = UDP(sport=8901, dport=8902), bytes(HELLO)[:7] + b"\x09" + bytes(HELLO)[8:]
    frames = [
        over_ipv6 / udp / bytes(HELLO),
        over_ipv6 / udp / bytes(s.sign(HELLO, "::", b"secret", 1)),
        over_ipv6 / udp / damaged,
        *fragment(over_ipv4 / udp / bytes(samples.UPDATE), 200),
    ]
    path = capture(tmp_path, frames, 101)
    assert [(r["type"], r["problems"]) for r in records(path)] == [(1, []), (1, []), (4, [])]
    assert decode(path, "--udp-port", 8902)[2]["problems"] == ["its checksum is wrong"]


def update(*lsas, **fields):
    return HEADER / s.Update(lsalist=list(lsas), **fields)


MALFORMED = [
    (b"\x03\x01", "too few for an OSPF header"),
    (s.Ospf(version=2) / s.Hello(), "version is 2"),
    (s.Ospf(type=99) / s.Hello(), "type 99 is unknown"),
    (s.Ospf(len=99) / s.Hello(), "length is given as 99"),
    (s.Ospf(chksum=1) / s.Hello(), "its checksum is wrong"),
    (s.Ospf(type=1) / bytes(19), "Hello is cut short"),
    (s.Ospf(type=5) / bytes(21), "cut short"),
    (HEADER / s.Hello(options="L"), "LLS block is missing"),
    (HEADER / s.Hello(options="L") / s.Lls(chksum=1), "checksum of its LLS block"),
    (on_the_wire(HELLO) + b"more", "4 bytes follow"),
    (update(s.GraceLsa(), lsacount=2), "counts 2 LSAs and holds 1"),
    (update(s.GraceLsa(len=8)), "an LSA's length is wrong"),
    (update(s.GraceLsa(), s.GraceLsa(chksum=1)), "LSA 2: its checksum is wrong"),
    (update(s.SpaceRouterLsa(tlvs=[s.NameTlv(len=50)])), "LSA 1: TLV 4 runs past the end"),
    (update(s.SpaceRouterLsa(tlvs=[s.UnknownTlv(type=7, value=bytes(20))])), "LSA 1: Tuple is cut short"),
    (update(s.UnknownLsa(type=0x2001, body=bytes(12))), "LSA 1: OSPFv3 Router LSA"),
]


def test_malformed_packets_are_reported_and_the_rest_still_read(tmp_path):
    path = capture(tmp_path, [*(framed(packet) for packet, _ in MALFORMED), framed(HELLO)])
    *bad, good = decode(path)
    for record, (_, expected) in zip(bad, MALFORMED, strict=True):
        assert expected in "; ".join(record["problems"])
    assert good["problems"] == []
    done = run("decode", path, "--verbose")
    assert done.stdout.count("MALFORMED") == len(MALFORMED)
    assert messages(done) == f"malformed: {len(MALFORMED)} of {len(MALFORMED) + 1} packets\n"


def test_a_short_snapshot_length_is_reported_as_a_truncated_capture(tmp_path):
    (record,) = records(capture(tmp_path, [framed(HELLO)[:-10]]))
    assert (record["router_id"], record["problems"]) == (
        "0.0.0.1",
        ["the capture left out its last 10 bytes"],
    )


@pytest.mark.parametrize("kind", ["pcap", "pcapng"])
def test_a_truncated_file_gives_its_complete_frames_and_then_an_error(tmp_path, kind):
    whole, cut = tmp_path / "whole", tmp_path / "cut"
    subprocess.run(
        [program("editcap"), "-F", kind, capture(tmp_path, [framed(HELLO)] * 2), whole], check=True
    )
    clean_ends = 0
    for size in range(4, whole.stat().st_size):
        cut.write_bytes(whole.read_bytes()[:size])
        try:
            list(read_frames(cut))
            clean_ends += 1
        except InputError as error:
            assert "is cut short" in str(error)
    assert clean_ends == {"pcap": 2, "pcapng": 3}[kind]  # After each header, and after the first frame.
    done = run("decode", cut, status=2)
    assert (done.stdout.count("Hello"), "is cut short after frame 1" in done.stderr) == (1, True)


@pytest.mark.parametrize("kind", ["pcap", "pcapng"])
def test_any_changed_byte_of_a_file_gives_packets_or_a_message(tmp_path, kind):
    path = tmp_path / "changed"
    subprocess.run([program("editcap"), "-F", kind, capture(tmp_path, [framed(HELLO)]), path], check=True)
    whole, outcomes = path.read_bytes(), set()
    for at in range(len(whole)):
        for byte in (b"\x00", b"\x2c", b"\xff"):
            path.write_bytes(whole[:at] + byte + whole[at + 1 :])
            try:
                outcomes.add(len(json.loads(json.dumps(records(path), allow_nan=False))))
            except InputError:
                outcomes.add("refused")
    assert outcomes == {0, 1, "refused"}


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (None, "cannot be read"),
        (b"", "is empty"),
        (b"router_id = 1\n", "is not a pcap or pcapng capture"),
        (b"\x1f\x8b\x08 and no more", "its compression is damaged"),
        (b"\n\r\r\n" + bytes(40), "is damaged before its first frame"),
        (struct.pack("<IHH16x4I", 0xA1B2C3D4, 2, 4, 0, 0, 1 << 31, 0), "is damaged before its first frame"),
    ],
)
def test_the_error_for_an_invalid_file_gives_its_name_and_the_reason(tmp_path, content, expected):
    path = tmp_path / "bad.pcap"
    if content is not None:
        path.write_bytes(content)
    assert f"{path}: {expected}" in run("decode", path, status=2).stderr


def test_a_capture_without_ospfv3_reports_the_frames_that_were_skipped(tmp_path):
    version_2 = IP(src="192.0.2.1", dst="224.0.0.5", proto=89) / bytes(24)
    assert "1 frame of OSPF over IPv4" in run("decode", capture(tmp_path, [version_2], 101), status=1).stderr
    assert "link type 105" in run("decode", capture(tmp_path, [bytes(60)], 105), status=1).stderr
