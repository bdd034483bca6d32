"""The subset of CBOR that bundles use.

This module finds the end of an item before cbor2 decodes it. That gives the exact bytes of each block, which the
CRC check and forwarding need. It also keeps tags and deep nesting, which no bundle contains, away from the decoder.
"""

from typing import Any

import cbor2

from spaceospf.model.errors import Malformed

BREAK = 0xFF
UNSIGNED, BYTES, _TEXT, _ARRAY, _MAP, _TAG = 0, 2, 3, 4, 5, 6
NUMBER_PATTERN = rb"(?:[\x00-\x17]|\x18.|\x19..|\x1a.{4}|\x1b.{8})"
"""Matches any unsigned integer."""
_INDEFINITE = 31
_MAX_ITEMS = 1024
_MAX_DEPTH = 8


def item_end(data: bytes, offset: int = 0) -> int:
    """Return the offset at which the item that starts at `offset` ends."""
    outer: list[int] = []
    remaining = 1  # Unread items in the innermost array. It is negative if the array has indefinite length.
    try:
        for _ in range(_MAX_ITEMS):
            head = data[offset]
            offset += 1
            remaining -= 1
            if head >= 24:
                major, value = head >> 5, head & 31
                if 24 <= value < 28:
                    start, offset = offset, offset + (1 << value - 24)
                    value = int.from_bytes(data[start:offset])
                elif head == BREAK and remaining < 0:
                    remaining = 0
                elif value == _INDEFINITE and major == _ARRAY:
                    value = -1
                elif value >= 24:
                    raise Malformed("it is not CBOR")
                if major in (BYTES, _TEXT):
                    offset += value
                elif major == _ARRAY:
                    outer.append(remaining)
                    remaining = value
                elif major in (_MAP, _TAG):
                    raise Malformed("it has a CBOR map or tag")
            while not remaining and outer:
                remaining = outer.pop()
            if offset > len(data) or len(outer) > _MAX_DEPTH:
                raise Malformed("it is cut short, or nested too deeply")
            if not remaining:
                return offset
    except IndexError:
        raise Malformed("it is cut short") from None
    raise Malformed("a block has too many items")


def read(data: bytes, offset: int = 0) -> tuple[Any, bytes]:
    """Return the decoded item at `offset`, and its encoded bytes."""
    encoded = data[offset : item_end(data, offset)]
    try:
        return cbor2.loads(encoded), encoded
    except (cbor2.CBORDecodeError, ValueError) as error:
        raise Malformed(f"it is not CBOR ({error})") from None


def read_whole(data: bytes) -> Any:
    """Decode `data`, which must be exactly one item."""
    value, encoded = read(data)
    if len(encoded) != len(data):
        raise Malformed("bytes follow its end")
    return value


def head(major: int, value: int) -> bytes:
    """Encode the head of an item in its shortest form, as cbor2 does."""
    if value < 24:
        return (major << 5 | value).to_bytes()
    order = 0 if value < 1 << 8 else 1 if value < 1 << 16 else 2 if value < 1 << 32 else 3
    return ((major << 5 | 24 + order) << (8 << order) | value).to_bytes(1 + (1 << order))


def argument(encoded: bytes) -> int:
    """Return the number that the head of an item encodes."""
    return int.from_bytes(encoded[1:]) if len(encoded) > 1 else encoded[0] & 31


def write(value: object) -> bytes:
    """Encode `value`. The result equals that of `cbor2.dumps`, but is faster for short lists of numbers."""
    if type(value) is int and 0 <= value < 1 << 64:
        return head(UNSIGNED, value)
    if type(value) is list:
        return head(_ARRAY, len(value)) + b"".join(map(write, value))
    return cbor2.dumps(value)


def unsigned(*values: object) -> bool:
    """Return whether every value is an unsigned integer."""
    for value in values:  # noqa: SIM110  A generator would double the cost.
        if type(value) is not int or value < 0:
            return False
    return True
