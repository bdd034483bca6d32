"""Decodes the start of a bundle whose payload has not arrived yet, and checks its end once the payload has passed."""

import hashlib
import re
from contextlib import suppress
from typing import NamedTuple

from spaceospf.dtn.wire import cbor
from spaceospf.dtn.wire.bundle import MAX_BLOCKS, PAYLOAD, Block, Bundle
from spaceospf.dtn.wire.crc import RunningCrc
from spaceospf.model.errors import Malformed

MAX_TAIL_BYTES = 7
"""The most that follows a payload: a CRC field, and the ends of two arrays."""

_BLOCK_HEAD = re.compile(
    rb"([\x85\x86\x9f])(%b)(%b)(%b)([\x00-\x02])([\x40-\x57]|\x58.|\x59..|\x5a.{4}|\x5b.{8})"
    % ((cbor.NUMBER_PATTERN,) * 3),
    re.DOTALL,
)


class BundleHead(NamedTuple):
    """All of a bundle that comes before its payload's bytes. `size` is its length, and `length` that of the payload.

    `bundle` has an empty payload. The caller passes the payload's bytes to `add`.
    """

    bundle: Bundle
    size: int
    length: int
    crc: RunningCrc
    closing: bytes
    content_hash: "hashlib.blake2b | None"

    @property
    def digest(self) -> bytes:
        return self.content_hash.digest() if self.content_hash else b""

    def add(self, piece: bytes) -> None:
        self.crc.add(piece)
        if self.content_hash:
            self.content_hash.update(piece)

    def check_tail(self, tail: bytes) -> None:
        """Check what follows the payload. Raises `Malformed`."""
        expected = self.crc.field(self.closing) + self.closing + b"\xff"
        if len(tail) != len(expected):
            raise Malformed("it is cut short" if len(tail) < len(expected) else "bytes follow its end")
        if tail != expected:
            raise Malformed("the payload block fails its CRC, or is not the last")


def read_head(data: bytes) -> BundleHead | None:
    """Decode the head of the bundle that `data` starts with, or return None if its payload block is not in sight.

    Raises `Malformed`.
    """
    if (found := _find_payload_block(data)) is None:
        return None
    number, flags, crc_type, length = map(cbor.argument, found.group(3, 4, 5, 6))
    if found[1] == (b"\x85" if crc_type else b"\x86"):
        raise Malformed("the payload block has the wrong number of fields")
    bundle = Bundle.decode(
        data[: found.start()] + Block.of(PAYLOAD, number, flags, crc_type, b"").encoded + b"\xff"
    )
    bundle.primary.check_length(length)
    closing = b"\xff" if found[1] == b"\x9f" else b""
    return BundleHead(
        bundle, found.end(), length, RunningCrc(crc_type, found[0]), closing, bundle.primary.start_digest()
    )


def _find_payload_block(data: bytes) -> re.Match[bytes] | None:
    offset = 1
    with suppress(Malformed):
        for _ in range(MAX_BLOCKS):
            offset = cbor.item_end(data, offset)
            if (found := _BLOCK_HEAD.match(data, offset)) and cbor.argument(found[2]) == PAYLOAD:
                return found
    return None
