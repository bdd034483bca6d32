"""Fuzz targets for `file recv`: its PDUs, the whole receiver on a real folder, and its saved state."""

import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from spacepackets.cfdp import ChecksumType

from spaceospf.files.checksum import CHECKSUMS
from spaceospf.files.inbox import Inbox
from spaceospf.files.names import STATE_FOLDER
from spaceospf.files.pdu import Encoder, decode, split
from spaceospf.model.errors import Malformed, Unavailable
from tools.faults.fuzz import Target

_DATA = b"the data of a file"
_DATABASE = Path(STATE_FOLDER, "state.sqlite")


def _transaction(number: int, name: str, checksum_type: ChecksumType) -> list[bytes]:
    encoder = Encoder(1, 2, number, len(_DATA))
    segments = [encoder.file_data_header(at, 6) + _DATA[at : at + 6] for at in (12, 0, 6)]
    checksum = CHECKSUMS.get(checksum_type, lambda *_: 0)(_DATA, 0)
    return [encoder.metadata(name, checksum_type), *segments, encoder.eof(checksum)]


def _payloads() -> list[bytes]:
    folder, large = Encoder(1, 2, 9, 0), Encoder(1 << 40, 2, 9, 1 << 33)
    return [
        b"".join(_transaction(1 << 40, "a/é.txt", ChecksumType.CRC_32C)),
        b"".join(_transaction(1, "../a", ChecksumType.MODULAR) + _transaction(1, "b", ChecksumType.CRC_32)),
        b"".join(_transaction(2, "link/a", ChecksumType.NULL_CHECKSUM)[::-1]),
        folder.create_directory("link/d") + folder.eof(0),
        large.file_data_header(1 << 32, 1) + b"x" + large.cancel(0, 5),
    ]


def _decode(payload: bytes) -> None:
    with suppress(Malformed):
        for pdu in split(payload):
            with suppress(Malformed):
                decode(pdu)


def _receive(folder: Path, payload: bytes, created: float | None, wanted: int | None = None) -> None:
    with Inbox(folder, lambda _: None, lambda _: None, wanted) as inbox:
        inbox.add("ipn:1.0", created, payload)
        inbox.commit()


def _receive_inside(payload: bytes, state: bytes | None = None) -> None:
    """Receive into a folder that has a file and a link, and check that neither it nor anything outside changes."""
    with TemporaryDirectory(dir="/dev/shm" if os.path.isdir("/dev/shm") else None) as scratch:
        (folder := Path(scratch, "in")).mkdir()
        (folder / "link").symlink_to(scratch)
        (folder / "b").write_bytes(b"kept")
        if state is None:
            _receive(folder, payload, None)
        else:
            _receive(folder, b"".join(_transaction(1, "a", ChecksumType.MODULAR)[:3]), 1.0)
            with closing(sqlite3.connect(folder / _DATABASE)) as database, database:
                database.execute("UPDATE transactions SET state = ?, stage = ?", (state, _stage_of(state)))
            with suppress(Unavailable):
                _receive(folder, payload, 1.0)
        if os.listdir(scratch) != ["in"] or (folder / "b").read_bytes() != b"kept":
            raise AssertionError("the receiver wrote outside its folder, or overwrote a file")


def _stage_of(state: bytes) -> int:
    """Return the stage that an encoded record seems to have, so that the database's column agrees with it."""
    return (state.partition(b"\xa31-1")[2] or b"\0")[0]


def _resume(state: bytes) -> None:
    _receive_inside(b"".join(_transaction(1, "a", ChecksumType.MODULAR)), state)


def _states() -> list[bytes]:
    pdus, states = _transaction(1, "a", ChecksumType.MODULAR), []
    for length, wanted in ((1, 0), (3, 0), (5, 0), (5, 1)):
        with TemporaryDirectory() as scratch:
            _receive(Path(scratch), b"".join(pdus[:length]), 1.0, wanted)
            with closing(sqlite3.connect(scratch / _DATABASE)) as database:
                states += [state for (state,) in database.execute("SELECT state FROM transactions")]
    return states


TARGETS: dict[str, Target] = {
    "cfdp-pdu": (_decode, _payloads),
    "cfdp-receiver": (_receive_inside, _payloads),
    "cfdp-state": (_resume, _states),
}
