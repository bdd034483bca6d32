"""Self-delimiting numeric values (SDNVs, RFC 6256), and a cursor for reading a message that may be incomplete."""

from spaceospf.model.errors import Malformed

_MAX_BYTES = 10


class Truncated(Malformed):
    """The input ends before the message does. On a stream, more bytes may still arrive."""

    def __init__(self) -> None:
        super().__init__("it is cut short")


def encode(*numbers: int) -> bytes:
    data = bytearray()
    for number in numbers:
        if number > 0x7F:
            data.extend(
                [0x80 | number >> shift & 0x7F for shift in range((number.bit_length() - 1) // 7 * 7, 0, -7)]
            )
        data.append(number & 0x7F)
    return bytes(data)


class Cursor:
    """Reads fields from a buffer in order. Each method raises `Truncated` at the end of the buffer."""

    __slots__ = ("_data", "offset")

    def __init__(self, data: bytes, offset: int = 0) -> None:
        self._data, self.offset = data, offset

    def take(self, length: int) -> bytes:
        start, self.offset = self.offset, self.offset + length
        if self.offset > len(self._data):
            raise Truncated
        return self._data[start : self.offset]

    def fixed(self, length: int) -> int:
        """Read a big-endian integer of `length` bytes."""
        return int.from_bytes(self.take(length))

    def sdnv(self) -> int:
        number = 0
        for length, byte in enumerate(self._data[self.offset : self.offset + _MAX_BYTES + 1], 1):
            number = number << 7 | byte & 0x7F
            if length > _MAX_BYTES or number >> 64:
                raise Malformed("a number is longer than 64 bits")
            if byte < 0x80:
                self.offset += length
                return number
        raise Truncated
