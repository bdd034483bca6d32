"""Makes PDUs with spacepackets alone, as another implementation would send them."""

import crc
from spacepackets.cfdp import ChecksumType, PduConfig, TransmissionMode
from spacepackets.cfdp.pdu import EofPdu, FileDataParams, FileDataPdu, MetadataParams, MetadataPdu
from spacepackets.util import ByteFieldU8, ByteFieldU64

UNIQUE = 1 << 40
CRC_32C = crc.Calculator(
    crc.Configuration(32, 0x1EDC6F41, 0xFFFFFFFF, 0xFFFFFFFF, True, True), optimized=True
)


def config(number=UNIQUE, **flags):
    return PduConfig(
        ByteFieldU8(1), ByteFieldU8(2), ByteFieldU64(number), TransmissionMode.UNACKNOWLEDGED, **flags
    )


def metadata(name, size, number=UNIQUE, options=None, checksum_type=ChecksumType.CRC_32C, **flags):
    parameters = MetadataParams(False, checksum_type, size, None, name)
    return bytes(MetadataPdu(config(number, **flags), parameters, options).pack())


def file_data(offset, data, number=UNIQUE, **flags):
    return bytes(FileDataPdu(config(number, **flags), FileDataParams(data, offset)).pack())


def eof(data, number=UNIQUE, **flags):
    return bytes(EofPdu(config(number, **flags), CRC_32C.checksum(data), len(data)).pack())


def transaction(name, data, number=UNIQUE, segment=100, options=None, **flags):
    return [
        metadata(name, len(data), number, options, **flags),
        *(file_data(at, data[at : at + segment], number, **flags) for at in range(0, len(data), segment)),
        eof(data, number, **flags),
    ]


def tree(folder):
    """Return the data of each file in a folder, and None for each folder, without the receiver's state."""
    return {
        str(path.relative_to(folder)): None if path.is_dir() else path.read_bytes()
        for path in folder.rglob("*")
        if ".spaceospf-files" not in path.parts
    }
