"""Reads frames from pcap and pcapng files.

scapy's readers are not used, because they treat a corrupted file as a short one and report no error.
"""

import gzip
import struct
import zlib
from collections.abc import Iterator
from io import BufferedIOBase, BufferedReader
from pathlib import Path
from typing import NamedTuple

from spaceospf.model.errors import InputError, error_context

_TICKS_PER_SECOND = {0xA1B2C3D4: 10**6, 0xA1B23C4D: 10**9}
_SECTION = b"\n\r\r\n"
_BYTE_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_RESOLUTION, _OFFSET = 9, 14
_MAX_BLOCK_BYTES = 1 << 24
_COPY_HINT = "copy it again, as binary"


class Frame(NamedTuple):
    """A captured frame.

    `number` counts from 1, as in Wireshark. `time` is in seconds since 1970, or None if the file has no timestamp
    for the frame.
    """

    number: int
    time: float | None
    link_type: int
    data: bytes


class _Interface(NamedTuple):
    link_type: int
    ticks_per_second: int
    offset_s: int


def read_frames(path: Path) -> Iterator[Frame]:
    """Yield the frames of a capture, which may be compressed with gzip.

    Raises `InputError` when it reaches a corrupted part of the file.
    """
    with error_context(str(path)):
        try:
            with path.open("rb") as file:
                assert isinstance(file, BufferedReader)
                is_compressed = file.peek(2)[:2] == b"\x1f\x8b"
                yield from _Reader(gzip.GzipFile(fileobj=file) if is_compressed else file).frames()
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise InputError(f"its compression is damaged or cut short; {_COPY_HINT}") from None
        except IsADirectoryError:
            raise InputError(f"is a folder; name a capture, such as {path / 'ospf.pcap'}") from None
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}; check the path") from None


class _Reader:
    def __init__(self, file: BufferedIOBase) -> None:
        self._file, self._count = file, 0

    def frames(self) -> Iterator[Frame]:
        magic = self._file.read(4)
        if not magic:
            raise InputError("is empty; name a pcap or pcapng capture")
        if magic == _SECTION:
            return self._pcapng()
        for order in "<>":
            if ticks := _TICKS_PER_SECOND.get(struct.unpack(f"{order}I", magic.ljust(4))[0]):
                return self._pcap(order, ticks)
        raise InputError("is not a pcap or pcapng capture; save it as one in Wireshark, or use editcap")

    @property
    def _position(self) -> str:
        return f"after frame {self._count}" if self._count else "before its first frame"

    def _read_exactly(self, size: int) -> bytes:
        if not 0 <= size <= _MAX_BLOCK_BYTES:
            raise self._damaged()
        if len(data := self._file.read(size)) < size:
            raise InputError(f"is cut short {self._position}; let the capture finish, or {_COPY_HINT}")
        return data

    def _damaged(self) -> InputError:
        return InputError(f"is damaged {self._position}; {_COPY_HINT}")

    def _frame(self, time: float | None, link_type: int, data: bytes) -> Frame:
        self._count += 1
        return Frame(self._count, time, link_type, data)

    def _pcap(self, order: str, ticks_per_second: int) -> Iterator[Frame]:
        version, link_type = struct.unpack(f"{order}H14xI", self._read_exactly(20))
        if version != 2:
            raise self._damaged()
        while first := self._file.read(1):
            seconds, ticks, size = struct.unpack(f"{order}3I4x", first + self._read_exactly(15))
            yield self._frame(
                seconds + ticks / ticks_per_second, link_type & 0xFFFF, self._read_exactly(size)
            )

    def _blocks(self) -> Iterator[tuple[str, bytes, bytes]]:
        """Yield the byte order, the type and the body of each pcapng block."""
        kind, order = _SECTION, ""
        while kind:
            kind += self._read_exactly(4 - len(kind))
            length, start = self._read_exactly(4), b""
            if kind == _SECTION and not (order := _BYTE_ORDERS.get(start := self._read_exactly(4), "")):
                raise self._damaged()
            body = start + self._read_exactly(struct.unpack(f"{order}I", length)[0] - 12 - len(start))
            if self._read_exactly(4) != length:
                raise self._damaged()
            yield order, kind, body
            kind = self._file.read(4)

    def _pcapng(self) -> Iterator[Frame]:
        interfaces: list[_Interface] = []
        try:
            for order, kind, body in self._blocks():
                (code,) = struct.unpack(f"{order}I", kind)
                if kind == _SECTION:
                    interfaces = []
                elif code == _INTERFACE:
                    interfaces.append(_decode_interface(order, body))
                elif code == _SIMPLE_PACKET:
                    (size,) = struct.unpack_from(f"{order}I", body)
                    yield self._frame(None, interfaces[0].link_type, body[4 : 4 + size])
                elif code in (_PACKET, _OLD_PACKET):
                    layout = order + ("I" if code == _PACKET else "H2x") + "III4x"
                    index, high, low, size = struct.unpack_from(layout, body)
                    link_type, ticks_per_second, offset_s = interfaces[index]
                    time = (high << 32 | low) / ticks_per_second + offset_s
                    yield self._frame(time, link_type, body[20 : 20 + size])
        except (struct.error, IndexError):
            raise self._damaged() from None


def _decode_interface(order: str, body: bytes) -> _Interface:
    options, offset = {}, 8
    while offset < len(body):
        code, size = struct.unpack_from(f"{order}HH", body, offset)
        options[code] = body[offset + 4 : offset + 4 + size]
        offset += 4 + size + -size % 4
    resolution = options.get(_RESOLUTION, b"\x06")[0]
    return _Interface(
        struct.unpack_from(f"{order}H", body)[0],
        (2 if resolution & 0x80 else 10) ** (resolution & 0x7F),
        struct.unpack(f"{order}q", options.get(_OFFSET, bytes(8)))[0],
    )
