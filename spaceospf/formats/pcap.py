"""The writer for packet captures, in the classic pcap format with Ethernet framing."""

import struct
from pathlib import Path
from typing import BinaryIO

from spaceospf.model.errors import InputError

FILE_NAMES = ("ospf.pcap", "bundles.pcap")


class Capture:
    """Writes `ospf.pcap` in a folder, and also `bundles.pcap` if `bundles` is true.

    It creates the folder if needed.
    """

    def __init__(self, folder: Path, bundles: bool = False) -> None:
        self._files: list[BinaryIO] = []
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for name in FILE_NAMES[: 1 + bundles]:
                self._files.append((folder / name).open("wb"))
                self._files[-1].write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 262144, 1))
            self.flush()
        except OSError as error:
            raise InputError(
                f"{folder}: cannot hold a capture: {error.strerror}; name another folder"
            ) from None

    def write(self, time: float, frame: bytes, is_bundle: bool = False) -> None:
        seconds, microseconds = divmod(round(time * 1e6), 1_000_000)
        if is_bundle < len(self._files):
            head = struct.pack("<IIII", seconds & 0xFFFFFFFF, microseconds, len(frame), len(frame))
            self._files[is_bundle].write(head + frame)

    def descriptors(self) -> list[int]:
        return [file.fileno() for file in self._files]

    def flush(self) -> None:
        for file in self._files:
            file.flush()

    def close(self) -> None:
        for file in self._files:
            file.close()
