"""Captures out, in the classic pcap format with Ethernet framing."""

import struct
from pathlib import Path

from spaceospf.model.errors import InputError

FILE_NAME = "ospf.pcap"


class Capture:
    """Writes `ospf.pcap` in a folder, which it makes if need be."""

    def __init__(self, folder: Path) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._file = (folder / FILE_NAME).open("wb")
            self._file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 262144, 1))
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"{folder}: cannot hold a capture: {error.strerror}; name another folder"
            ) from None

    def write(self, time: float, frame: bytes) -> None:
        seconds, microseconds = divmod(round(time * 1e6), 1_000_000)
        self._file.write(
            struct.pack("<IIII", seconds & 0xFFFFFFFF, microseconds, len(frame), len(frame)) + frame
        )

    def fileno(self) -> int:
        return self._file.fileno()

    def flush(self) -> None:
        self._file.flush()

    def close(self) -> None:
        self._file.close()
