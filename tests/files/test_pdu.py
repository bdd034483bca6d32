"""The PDUs and checksums agree with spacepackets and with their definitions."""

import random

import pytest
from spacepackets.cfdp import (
    ChecksumType,
    CrcFlag,
    Direction,
    FilestoreActionCode,
    FileStoreRequestTlv,
    LargeFileFlag,
)
from spacepackets.cfdp.pdu import FileDataParams, FileDataPdu, MetadataPdu
from spacepackets.cfdp.pdu.file_data import RecordContinuationState, SegmentMetadata

from spaceospf.files.checksum import CHECKSUMS
from spaceospf.files.pdu import Encoder, Eof, FileData, Metadata, Pdu, decode, split
from spaceospf.model.errors import Malformed
from tests.files import pdus


def decode_all(payload):
    return [decode(each) for each in split(payload)]


@pytest.mark.parametrize("entity", [1, 300, 70_000, 977000 << 32 | 5])
@pytest.mark.parametrize(("size", "is_large"), [(3, False), (2**32 - 1, False), (2**32, True), (2**40, True)])
def test_spacepackets_decodes_our_file_data_and_the_large_file_flag_is_set_from_4_gib(entity, size, is_large):
    encoder = Encoder(entity, 2, 2**62 + 9, size)
    pdu = FileDataPdu.unpack(data := encoder.file_data_header(size - 3, 3) + b"abc")
    assert (pdu.offset, pdu.file_data, pdu.packet_len) == (size - 3, b"abc", len(data))
    metadata = MetadataPdu.unpack(encoder.metadata("é", ChecksumType.MODULAR))
    assert (metadata.file_size, metadata.dest_file_name) == (size, "é")
    for each in (pdu, metadata):
        ids = each.source_entity_id.value, each.dest_entity_id.value, each.transaction_seq_num.value
        assert (*ids, each.file_flag, each.transmission_mode) == (entity, 2, 2**62 + 9, is_large, 1)


@pytest.mark.parametrize("file_flag", LargeFileFlag)
@pytest.mark.parametrize("crc_flag", CrcFlag)
def test_we_decode_the_pdus_of_spacepackets_from_one_bundle(file_flag, crc_flag):
    payload = b"".join(pdus.transaction("a/é", b"123456789", 7, 5, file_flag=file_flag, crc_flag=crc_flag))
    bodies = [Metadata("a/é", 9, 2), FileData(0, b"12345"), FileData(5, b"6789"), Eof(9, 0xE3069283)]
    assert decode_all(payload) == [Pdu(1, 7, body) for body in bodies]


def test_segment_metadata_is_skipped():
    parameters = FileDataParams(b"data", 9, SegmentMetadata(RecordContinuationState.START_AND_END, b"tag"))
    assert decode_all(bytes(FileDataPdu(pdus.config(), parameters).pack()))[0].body == FileData(9, b"data")


def test_ids_of_three_bytes_are_decoded():
    pdu = bytes.fromhex("24 000a 22 010203 040506 070809 04 00 0000002a 00000005")
    assert decode_all(pdu) == [Pdu(0x010203, 0x040506, Eof(5, 42))]


def test_spacepackets_reads_our_request_for_a_folder():
    (option,) = MetadataPdu.unpack(Encoder(1, 2, 3, 0).create_directory("é" * 126)).options
    request = FileStoreRequestTlv.from_tlv(option)
    assert (request.action_code, request.first_file_name) == (FilestoreActionCode.CREATE_DIR_SNN, "é" * 126)


def test_a_name_that_is_not_utf_8_is_kept_as_far_as_it_can_be():
    assert decode_all(pdus.metadata("cafe", 1).replace(b"cafe", b"caf\xe9"))[0].body.name == "caf\ufffd"


DATA = pdus.file_data(0, b"data")


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (b"", "header is cut short"),
        (b"hello", "version field is 3"),
        (DATA[:-1], "it is cut short"),
        (bytes([DATA[0] & ~4]) + DATA[1:], "class 2"),
        (pdus.file_data(0, b"data", crc_flag=CrcFlag.WITH_CRC).replace(b"data", b"date"), "CRC is wrong"),
        (bytes([DATA[0] | Direction.TOWARDS_SENDER << 3]) + DATA[1:], "meant for the sender"),
        (bytes.fromhex("34 0003 00 010102 000000"), "offset is cut short"),
        (bytes.fromhex("24 0000 00 010102"), "empty"),
        (bytes.fromhex("24 0001 00 010102 08"), "directive code is 8"),
        (bytes.fromhex("24 0008 00 010102 07 00 00000000 00 09"), "directive is invalid"),
    ],
)
def test_a_bad_pdu_is_refused_with_its_reason(payload, reason):
    with pytest.raises(Malformed, match=reason):
        decode_all(payload)


@pytest.mark.parametrize("size", [0, 1, 6, 40_003])
def test_checksums_in_blocks_match_their_definitions(size):
    data = random.Random(size).randbytes(size)
    expected = {
        ChecksumType.MODULAR: sum(byte << 8 * (3 - at % 4) for at, byte in enumerate(data)) % 2**32,
        ChecksumType.CRC_32C: pdus.CRC_32C.checksum(data),
    }
    for kind, checksum in expected.items():
        assert CHECKSUMS[kind](data[4:], CHECKSUMS[kind](data[:4], 0)) == checksum
    assert CHECKSUMS[ChecksumType.CRC_32](b"56789", CHECKSUMS[ChecksumType.CRC_32](b"1234", 0)) == 0xCBF43926
