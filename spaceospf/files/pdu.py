"""The protocol data units (PDUs) of CFDP class 1 (CCSDS 727.0-B-5 section 5).

spacepackets encodes and decodes the Metadata and EOF PDUs. The fixed header and File Data PDUs are handled here,
without copying the data. The header may have IDs of any length from 1 to 8 bytes, which ION uses and spacepackets
refuses.
"""

import struct
from binascii import crc_hqx
from collections.abc import Iterator
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct
from spacepackets.cfdp import (
    CfdpLv,
    CfdpTlv,
    ChecksumType,
    ConditionCode,
    DirectiveType,
    EntityIdTlv,
    FaultHandlerCode,
    FaultHandlerOverrideTlv,
    FilestoreActionCode,
    LargeFileFlag,
    PduConfig,
    TlvType,
    TransmissionMode,
)
from spacepackets.cfdp.pdu import EofPdu, MetadataParams, MetadataPdu
from spacepackets.util import UnsignedByteField

from spaceospf.model.errors import Malformed

MAX_NAME_BYTES = 255
MAX_FOLDER_NAME_BYTES = 252  # A filestore request has three more bytes, and must fit in a TLV.
MAX_FILESTORE_REQUESTS = 64

_VERSION = 1
_FILE_DATA, _TOWARD_SENDER, _UNACKNOWLEDGED, _HAS_CRC, _LARGE_FILE = 0x10, 0x08, 0x04, 0x02, 0x01
_HAS_SEGMENT_METADATA = 0x08
_FIXED_HEADER = struct.Struct(">BHB")
# Without this, ION ignores a wrong checksum and reports the file as complete.
_CANCEL_IF_DAMAGED = FaultHandlerOverrideTlv(
    ConditionCode.FILE_CHECKSUM_FAILURE, FaultHandlerCode.NOTICE_OF_CANCELLATION
)

Unsigned = Annotated[int, Meta(ge=0)]


class Metadata(Struct, frozen=True, array_like=True):
    """`name` is empty if the transaction has no file. `folders` are those that it asks to create.

    `other_requests` counts the other filestore requests, which are never carried out.
    """

    name: str
    size: Unsigned
    checksum_type: int
    folders: tuple[str, ...] = ()
    other_requests: int = 0


class FileData(NamedTuple):
    offset: int
    data: memoryview


class Eof(Struct, frozen=True, array_like=True):
    """A `condition` other than 0 cancels the transaction."""

    size: Unsigned
    checksum: int
    condition: int = 0


class Pdu(NamedTuple):
    """`entity` is the source entity ID, and `number` is the transaction sequence number."""

    entity: int
    number: int
    body: Metadata | FileData | Eof


class Encoder:
    """Encodes the PDUs of one transaction, for a file of `size` bytes."""

    def __init__(self, source: int, destination: int, number: int, size: int) -> None:
        id_bytes = next(length for length in (1, 2, 4, 8) if max(source, destination) < 256**length)
        is_large = size >= 1 << 32
        self._size, self._offset_bytes = size, 8 if is_large else 4
        self._config = PduConfig(
            source_entity_id=UnsignedByteField(source, id_bytes),
            dest_entity_id=UnsignedByteField(destination, id_bytes),
            transaction_seq_num=UnsignedByteField(number, 8),
            trans_mode=TransmissionMode.UNACKNOWLEDGED,
            file_flag=LargeFileFlag(is_large),
        )
        self._flags = _VERSION << 5 | _FILE_DATA | _UNACKNOWLEDGED | (_LARGE_FILE if is_large else 0)
        self._lengths = (id_bytes - 1) << 4 | 7
        self._ids = source.to_bytes(id_bytes) + number.to_bytes(8) + destination.to_bytes(id_bytes)

    def metadata(self, name: str, checksum_type: ChecksumType) -> bytes:
        parameters = MetadataParams(False, checksum_type, self._size, name, name)
        return bytes(MetadataPdu(self._config, parameters, [_CANCEL_IF_DAMAGED]).pack())

    def create_directory(self, name: str) -> bytes:
        """Return the Metadata PDU of a transaction that has no file, and asks for a folder."""
        # ION ignores a request that lacks the second name, even if the action has no use for one.
        action = bytes([FilestoreActionCode.CREATE_DIR_SNN << 4])
        request = CfdpTlv(TlvType.FILESTORE_REQUEST, action + CfdpLv(name.encode()).pack() + b"\0")
        parameters = MetadataParams(False, ChecksumType.MODULAR, 0, None, None)
        return bytes(MetadataPdu(self._config, parameters, [request]).pack())

    def file_data_header(self, offset: int, size: int) -> bytes:
        """Return what precedes `size` bytes of the file in a File Data PDU."""
        fixed = _FIXED_HEADER.pack(self._flags, self._offset_bytes + size, self._lengths)
        return fixed + self._ids + offset.to_bytes(self._offset_bytes)

    def eof(self, checksum: int) -> bytes:
        return bytes(EofPdu(self._config, checksum, self._size).pack())

    def cancel(self, checksum: int, sent_bytes: int) -> bytes:
        location = EntityIdTlv(self._config.source_entity_id.as_bytes)
        condition = ConditionCode.CANCEL_REQUEST_RECEIVED
        return bytes(EofPdu(self._config, checksum, sent_bytes, location, condition).pack())


def split(payload: bytes) -> Iterator[memoryview]:
    """Yield each PDU of a bundle. Raise `Malformed` at one whose length is unknown or exceeds the bundle."""
    view, start = memoryview(payload), 0
    while start < len(view) or not start:
        if len(view) - start < _FIXED_HEADER.size:
            raise Malformed("its header is cut short")
        flags, data_bytes, lengths = _FIXED_HEADER.unpack_from(view, start)
        if flags >> 5 != _VERSION:
            raise Malformed(f"its version field is {flags >> 5}, and CCSDS 727.0-B-5 has {_VERSION}")
        end = start + _FIXED_HEADER.size + 2 * ((lengths >> 4 & 7) + 1) + (lengths & 7) + 1 + data_bytes
        if end > len(view):
            raise Malformed("it is cut short")
        yield view[start:end]
        start = end


def decode(pdu: memoryview) -> Pdu:
    """Decode a PDU that `split` has yielded."""
    flags, data_bytes, lengths = _FIXED_HEADER.unpack_from(pdu)
    number_at = _FIXED_HEADER.size + (lengths >> 4 & 7) + 1
    entity = int.from_bytes(pdu[_FIXED_HEADER.size : number_at])
    number = int.from_bytes(pdu[number_at : number_at + (lengths & 7) + 1])
    field = pdu[len(pdu) - data_bytes :]
    if flags & _HAS_CRC:
        if crc_hqx(pdu, 0xFFFF):
            raise Malformed("its CRC is wrong")
        field = field[:-2]
    if flags & _TOWARD_SENDER:
        raise Malformed("it is meant for the sender of a file")
    if not flags & _UNACKNOWLEDGED:
        raise Malformed("it asks for acknowledged mode (class 2), which is not supported")
    if not field:
        raise Malformed("its data field is empty")
    if not flags & _FILE_DATA:
        return Pdu(entity, number, _decode_directive(flags & ~_HAS_CRC, field))
    offset_at = 1 + (field[0] & 0x3F) if lengths & _HAS_SEGMENT_METADATA else 0
    data_at = offset_at + (8 if flags & _LARGE_FILE else 4)
    if data_at > len(field):
        raise Malformed("its offset is cut short")
    return Pdu(entity, number, FileData(int.from_bytes(field[offset_at:data_at]), field[data_at:]))


def _decode_directive(flags: int, field: memoryview) -> Metadata | Eof:
    if field[0] not in (DirectiveType.METADATA_PDU, DirectiveType.EOF_PDU):
        raise Malformed(f"its directive code is {field[0]}, which class 1 does not use")
    with_short_ids = _FIXED_HEADER.pack(flags, len(field), 0) + bytes(3) + field
    try:
        if field[0] == DirectiveType.METADATA_PDU:
            return _decode_metadata(MetadataPdu.unpack(with_short_ids))
        eof = EofPdu.unpack(with_short_ids)
        return Eof(eof.file_size, int.from_bytes(eof.file_checksum), field[1] >> 4)
    except Exception as error:  # spacepackets raises several classes that have no other base in common.
        raise Malformed(f"its file directive is invalid: {error}") from None


def _decode_metadata(pdu: MetadataPdu) -> Metadata:
    try:
        name = pdu.dest_file_name or pdu.source_file_name or ""
    except UnicodeDecodeError as error:
        name = error.object.decode(errors="replace")
    requests = [tlv.value for tlv in pdu.options or () if tlv.tlv_type == TlvType.FILESTORE_REQUEST]
    folders = tuple(
        CfdpLv.unpack(request[1:]).value.decode(errors="replace")
        for request in requests[:MAX_FILESTORE_REQUESTS]
        if request[0] >> 4 == FilestoreActionCode.CREATE_DIR_SNN
    )
    return Metadata(name, pdu.file_size, int(pdu.checksum_type), folders, len(requests) - len(folders))
