"""The CRCs of blocks (RFC 9171 4.2.1, 4.2.2). A CRC covers its whole block, with its own value set to zero."""

from fastcrc import crc16, crc32

from spaceospf.dtn.wire.stored import Data, chunks, view

NO_CRC, CRC_16, CRC_32C = range(3)

CRCS = {CRC_16: crc16.ibm_sdlc, CRC_32C: crc32.iscsi}
ZERO_FIELDS = (b"", b"\x42" + bytes(2), b"\x44" + bytes(4))
"""The encoded CRC field of each type, with the value zero."""


class RunningCrc:
    """The CRC of a block that is seen a piece at a time. `head` is all that comes before the block's data."""

    def __init__(self, crc_type: int, head: bytes) -> None:
        self._crc, self._zero_field = CRCS.get(crc_type), ZERO_FIELDS[crc_type]
        self._value = self._crc(head) if self._crc else 0

    def add(self, data: bytes) -> None:
        if self._crc:
            self._value = self._crc(data, self._value)

    def field(self, closing: bytes = b"") -> bytes:
        """Return the encoded CRC field. `closing` follows it in a block that is an array of indefinite length."""
        if not self._crc:
            return b""
        zero = self._zero_field
        return zero[:1] + self._crc(zero + closing, self._value).to_bytes(len(zero) - 1)


class DataWithCrc:
    """A source of a block's data and then its CRC field. The CRC is computed as the data is read in order."""

    def __init__(self, crc_type: int, head: bytes, data: Data) -> None:
        self._crc, self._data, self._covered = RunningCrc(crc_type, head), data, 0

    def read(self, offset: int, size: int) -> bytes:
        for skipped in chunks(view(self._data, self._covered, offset)) if offset > self._covered else ():
            self._add(skipped)
        piece, length = self._data[offset : offset + size], len(self._data)
        if offset + len(piece) > self._covered:
            self._add(piece[max(0, self._covered - offset) :])
        if offset + size <= length:
            return piece
        return piece + self._crc.field()[max(0, offset - length) : offset + size - length]

    def _add(self, piece: bytes) -> None:
        self._crc.add(piece)
        self._covered += len(piece)
