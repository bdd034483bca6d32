"""The fuzz target for `spaceospf decode`, which reads capture files."""

import json
import struct
from contextlib import suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from spaceospf.conformance.decode import describe
from spaceospf.conformance.decode_files import read_frames
from spaceospf.conformance.decode_frames import OspfExtractor
from spaceospf.formats.pcap import Capture
from spaceospf.model.errors import InputError
from spaceospf.ospf.wire.fields import pack_address
from spaceospf.ospf.wire.packets import ALL_SPF_ROUTERS, PROTOCOL
from tools.faults.fuzz import Target
from tools.faults.fuzz._nodes import START
from tools.faults.fuzz.ospf import packet_seeds

_folder = cache(TemporaryDirectory)


def _decode(data: bytes) -> None:
    (path := Path(_folder().name, "input")).write_bytes(data)
    with suppress(InputError):
        for packet in OspfExtractor().find(read_frames(path)):
            json.dumps(describe(packet, START), allow_nan=False)


def _pcapng_block(kind: int, body: bytes) -> bytes:
    length = struct.pack("<I", 12 + len(body) + -len(body) % 4)
    return struct.pack("<I", kind) + length + body + bytes(-len(body) % 4) + length


def _seeds() -> list[bytes]:
    """Return one pcap file for each seed packet, and a pcapng file with the last of them."""
    seeds, addresses = [], pack_address("fe80::2") + pack_address(ALL_SPF_ROUTERS)
    for packet in packet_seeds():
        frame = (
            bytes(12) + struct.pack("!HIHBB", 0x86DD, 6 << 28, len(packet), PROTOCOL, 1) + addresses + packet
        )
        capture = Capture(Path(_folder().name))
        capture.write(START, frame)
        capture.close()
        seeds.append(Path(_folder().name, "ospf.pcap").read_bytes())
    section = _pcapng_block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1))
    interface = _pcapng_block(1, struct.pack("<HHIHHI", 1, 0, 0, 9, 1, 9))
    return [
        *seeds,
        section + interface + _pcapng_block(6, struct.pack("<5I", 0, 0, 0, len(frame), len(frame)) + frame),
    ]


TARGETS: dict[str, Target] = {"capture": (_decode, _seeds)}
