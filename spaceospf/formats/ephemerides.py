"""The reader for the ephemeris of a spacecraft, which is a CCSDS OEM or a vector table of JPL Horizons."""

import re
from pathlib import Path

from spaceospf.formats import horizons
from spaceospf.formats.oem import parse_oem
from spaceospf.formats.state_table import StateTable
from spaceospf.formats.text import read_text

_MARK = re.compile(r"(?mi)^[^#\n]*?CCSDS_OEM_VERS|^[ \t]*+META_START|(^[ \t]*+|\\n)\$\$SOE")


def contains_ephemeris(text: str) -> bool:
    top = text[: 1 << 16]
    return bool(_MARK.search(top)) and "CCSDS_OMM_VERS" not in top.upper()


def read_ephemeris(path: Path) -> StateTable:
    text = read_text(path)
    parse = horizons.parse_horizons if horizons.START in text.upper() else parse_oem
    return StateTable(path, parse(path, text))
