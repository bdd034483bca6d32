"""Checks the bundle codec against the RFCs, against pyd3tn, and against bundles from other implementations."""

import contextlib
import json
from unittest.mock import patch

import cbor2
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyd3tn import bundle7
from pyd3tn import sdnv as their_sdnv

from spaceospf.dtn.inspect import describe
from spaceospf.dtn.wire import cbor, ltp, sdnv, tcpcl
from spaceospf.dtn.wire.admin import BundleId, StatusReport, decode_record
from spaceospf.dtn.wire.bundle import Block, Bundle, Primary, split
from spaceospf.dtn.wire.eid import NULL, Eid
from spaceospf.model.errors import InputError, Malformed
from spaceospf.model.extents import Extents
from tests.dtn.forge import NONE, block, forge, ipn
from tests.support import run, run_json, shared


def samples():
    examples = json.loads(shared("bundles/rfc9173_appendix_a.json").read_text())
    return [
        shared("bundles/ion-4.1.3-bundle.cbor").read_bytes(),
        *(bytes.fromhex(e["bundle_hex"]) for e in examples.values()),
    ]


@pytest.mark.parametrize(
    ("text", "item"),
    [
        ("ipn:1.1", [2, [1, 1]]),
        ("ipn:977000.1.1", [2, [977000, 1, 1]]),
        ("ipn:!.7", [2, [0xFFFFFFFF, 7]]),
        ("dtn://gale/in/box", [1, "//gale/in/box"]),
        ("dtn:none", [1, 0]),
    ],
)
def test_an_endpoint_is_encoded_as_the_rfcs_specify(text, item):
    assert Eid.parse(text).encode() == item
    assert str(Eid.decode(item)) == text


def test_both_encodings_of_an_ipn_endpoint_are_equal():
    assert Eid.decode([2, [0x000EE86800000001, 1]]) == Eid.decode([2, [977000, 1, 1]])
    assert Eid.decode([2, [0, 5, 1]]) == Eid.parse("ipn:5.1") == Eid.parse("ipn:0.5.1")


@pytest.mark.parametrize("item", [[2, [0, 0]], [2, [0, 1]], [2, [0, 0, 9]], NONE])
def test_every_service_of_node_zero_is_the_null_endpoint(item):
    assert Eid.decode(item) == NULL


@pytest.mark.parametrize(
    "text", ["", "ipn:1", "ipn:1.-1", "ipn:1.4294967296.1", "dtn://x", "dtn:///x", "dtn://a b/", "http://x/"]
)
def test_an_invalid_endpoint_is_rejected_with_an_example(text):
    with pytest.raises(InputError, match=r"ipn:2\.1"):
        Eid.parse(text)


@pytest.mark.parametrize("crc", [bundle7.CRCType.CRC16, bundle7.CRCType.CRC32])
def test_a_bundle_of_pyd3tn_is_read_and_its_fragments_pass_pyd3tns_crcs(crc):
    data = bundle7.serialize_bundle7(
        "dtn://a/x",
        "ipn:2.3",
        b"0123456789",
        crc_type_primary=crc,
        crc_type_canonical=crc,
        hop_limit=9,
        bundle_age=1,
    )
    bundle = Bundle.decode(data)
    assert (str(bundle.primary.source), str(bundle.primary.destination)) == ("dtn://a/x", "ipn:2.3")
    assert bundle.encode() == data

    theirs = bundle7.Bundle.parse(bundle.fragment(2, 9).fragment(1, 4).encode())
    primary = theirs.primary_block
    assert (primary.fragment_offset, primary.total_payload_length, theirs.payload_block.data) == (
        3,
        10,
        b"345",
    )
    assert all(each.crc_provided == each.calculate_crc() for each in theirs)


def test_real_bundles_encode_back_to_the_same_bytes():
    found = samples()
    assert [Bundle.decode(data).encode() for data in found] == found
    assert Bundle.decode(found[0]).payload.data == b"ION to pyd3tn"
    assert list(split(b"".join(found))) == found


def test_inspect_reads_bytes_and_hex(tmp_path):
    shown = run_json("bundle", "inspect", shared("bundles/ion-4.1.3-bundle.cbor"))
    assert (shown["to"], shown["lifetime"], shown["crc"]) == ("ipn:9.1", 300, "crc16")
    assert [(b["type"], b["says"]) for b in shown["blocks"]] == [
        (6, "ipn:2.0"),
        (193, None),
        (7, "4 ms"),
        (1, None),
    ]
    (tmp_path / "a3").write_text(samples()[3].hex(" ") + "\r\n")
    assert "7 (age, protected)" in run("bundle", "inspect", tmp_path / "a3").stdout


def test_inspect_reports_why_a_bundle_is_invalid(tmp_path):
    (tmp_path / "b").write_bytes(forge(ipn(1, 1)).replace(b"hello", b"jello"))
    assert "the payload block fails its CRC" in run("bundle", "inspect", tmp_path / "b", status=2).stderr


def test_blocks_that_are_all_numbered_zero_as_in_ions_fragments_are_renumbered():
    bundle = Bundle.decode(forge(ipn(1, 1), b"", block(6, 0, ipn(2, 0)), block(7, 2, 1), block(193, 0, b"x")))
    assert [(each.type, each.number) for each in bundle.extensions] == [(6, 3), (7, 2), (193, 4)]


def test_a_primary_block_that_is_not_in_shortest_form_is_kept_as_it_is():
    data = forge(ipn(1, 1), crc_type=0).replace(b"\x88\x07\x00", b"\x88\x07\x19\x00\x00")
    assert Bundle.decode(data).encode() == data


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (forge(ipn(1, 1))[:-3], "cut short"),
        (forge(ipn(1, 1)) + b"x", "follow"),
        (forge(ipn(1, 1), b"", block(200, 1, b"")), "the same number"),
        (forge(ipn(1, 1), b"", block(1, 2, b"")), "one payload"),
        (forge(ipn(1, 1), b"hello", extent=(8, 10)), "past the end"),
        (forge([2, [1]]), "endpoint"),
        (b"\x06\x81\x10", "version 6"),
        (b"\x9f" + b"\x81" * 100000, "nested"),
        (b"\x9f\x88\xc2\x41\x01", "tag"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_malformed_bundle_is_rejected_with_the_reason(data, reason):
    with pytest.raises(Malformed, match=reason):
        Bundle.decode(data)


def test_pyd3tn_reads_our_status_report():
    report = StatusReport({"deletion": 5000}, 1, BundleId(Eid.parse("ipn:3.4"), 77, 8, (10, 20)))
    assert cbor2.loads(report.encode()) == [
        1,
        [[[False], [False], [False], [True, 5000]], 1, [2, [3, 4]], [77, 8], 10, 20],
    ]
    theirs = bundle7.BundleStatusReport.from_cbor(cbor2.loads(report.encode()))
    assert theirs.is_deleted and theirs.subject_fragment_offset == 10
    assert decode_record(report.encode()) == report


@given(st.integers(0, 2**64 - 1))
def test_sdnvs_match_pyd3tn(number):
    assert sdnv.encode(number) == bytes(their_sdnv.sdnv_encode(number))
    assert sdnv.Cursor(sdnv.encode(number)).sdnv() == number


VALID_BUNDLES = [
    forge(
        ipn(1, 1),
        b"x",
        block(6, 2, ipn(3, 0)),
        block(7, 3, 5),
        block(10, 4, [9, 1]),
        block(11, 5, [3]),
        crc_type=0,
    ),
    forge(
        [1, "//a/"],
        cbor2.dumps([1, [[[True, 1]] * 4, 0, ipn(1, 1), [1, 1]]]),
        flags=2,
        crc_type=0,
        extent=(0, 99),
    ),
    ltp.encode((1, 2), ltp.Report(1, 2, 0, 300, ((0, 100), (200, 300)))),
    ltp.encode((1, 2), ltp.Data(3, 0, b"abc", 4)),
    tcpcl.encode_v4(tcpcl.Init(1, "ipn:1.0", contact_log=b"abc")),
    tcpcl.encode_v4(tcpcl.Segment(2, 1, 5, 10)),
]


@given(
    st.sampled_from(VALID_BUNDLES),
    st.lists(st.tuples(st.integers(0, 99), st.binary(max_size=3)), min_size=1, max_size=3),
)
def test_a_corrupted_bundle_raises_only_malformed(data, edits):
    for at, new in edits:
        data = data[: at % len(data)] + new + data[at % len(data) + 1 :] or b"x"
    for decode in (
        describe,
        ltp.decode,
        lambda d: tcpcl.read_v4(sdnv.Cursor(d)),
        lambda d: tcpcl.read_v3(sdnv.Cursor(d)),
    ):
        with contextlib.suppress(Malformed):
            decode(data)
    assert b"".join(split(data)) == data


SPANS = st.tuples(st.integers(0, 30), st.integers(0, 30))


@given(st.lists(SPANS, max_size=6), SPANS)
def test_extents_behave_as_a_set_of_offsets(added, asked):
    def offsets(spans):
        return [offset for span in spans for offset in range(*span)]

    extents, channel_model, wanted = Extents(added), set(offsets(added)), set(range(*asked))
    assert offsets(extents) == sorted(channel_model)
    assert offsets(extents.within(*asked)) == sorted(wanted & channel_model)
    assert offsets(extents.missing(*asked)) == sorted(wanted - channel_model)
    assert extents.covers(*asked) == (wanted <= channel_model)


NUMBERS = st.sampled_from([0, 1, 23, 24, 255, 256, 65535, 65536, 2**32 - 1, 2**32, 2**64 - 1])


@given(st.recursive(NUMBERS | st.integers() | st.booleans() | st.text() | st.binary(), st.lists))
def test_our_cbor_encoder_matches_cbor2(value):
    assert cbor.write(value) == cbor2.dumps(value)


@given(NUMBERS, NUMBERS, st.sampled_from([0, 23, 24, 300, 5000]), st.integers(0, 2))
def test_blocks_are_encoded_as_the_rfc_specifies(number, other, size, crc_type):
    primary = Primary.of(4, crc_type, (Eid("2", number), Eid("9", 1), NULL), (number, other), other)
    ours = Bundle(primary, (), Block.of(1, 1, 0, crc_type, b"x" * size)).encode()
    keys = {"created": number, "sequence": other, "lifetime": other, "crc_type": crc_type}
    assert ours == forge(ipn(2, number), b"x" * size, flags=4, **keys)


@pytest.mark.parametrize("crc_type", range(3))
@pytest.mark.parametrize("size", [0, 30, 300])
def test_the_fast_decoder_agrees_with_the_general_one_whatever_byte_is_changed(crc_type, size):
    def decoded(data):
        try:
            return Bundle.decode(data)
        except Malformed as error:
            return str(error)

    valid = forge(ipn(2, 300), bytes(size), block(10, 2, [9, 1], crc_type=crc_type), crc_type=crc_type)
    cases = [valid[:end] for end in range(len(valid) + 1)] + [
        valid[:index] + bytes([valid[index] ^ bits]) + valid[index + 1 :]
        for index in range(len(valid))
        for bits in (1, 2, 3, 6, 0x20, 0x80)
    ]
    with patch.multiple(
        "spaceospf.dtn.wire.bundle", _fast_decode_primary=lambda _: None, _fast_decode_block=lambda *_: None
    ):
        expected = list(map(decoded, cases))
    assert list(map(decoded, cases)) == expected and isinstance(expected[len(valid)], Bundle)
