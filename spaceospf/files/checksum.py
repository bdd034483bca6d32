"""The file checksums of CFDP, which are calculated over a file's blocks in order."""

import struct
import zlib
from collections.abc import Callable

from fastcrc import crc32
from spacepackets.cfdp.defs import ChecksumType

_MIN_NUMPY_BYTES = 1 << 14


def _modular(block: bytes, checksum: int) -> int:
    """Add the block's big-endian words of 32 bits. The last word is padded with zeros."""
    block += bytes(-len(block) % 4)
    if len(block) < _MIN_NUMPY_BYTES:
        total = sum(struct.unpack(f">{len(block) // 4}I", block))
    else:
        import numpy as np

        total = int(np.frombuffer(block, ">u4").sum(dtype=np.uint32))
    return (checksum + total) & 0xFFFFFFFF


CHECKSUMS: dict[int, Callable[[bytes, int], int]] = {
    ChecksumType.MODULAR: _modular,
    ChecksumType.CRC_32C: crc32.iscsi,
    ChecksumType.CRC_32: zlib.crc32,
}
"""By type, a function of a block and the checksum so far, which starts at 0.

The length of every block except the last must be a multiple of four.
"""
