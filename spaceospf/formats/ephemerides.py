"""The reader for the ephemeris of a spacecraft, which is a CCSDS OEM or a vector table of JPL Horizons."""

import re
from pathlib import Path

from spaceospf.formats import horizons
from spaceospf.formats.oem import parse_oem
from spaceospf.formats.state_table import StateTable
from spaceospf.formats.text import read_text


def contains_ephemeris(text: str) -> bool:
    pattern = r"(?mi)CCSDS_OEM_VERS|^[ \t]*+META_START|<(\w{1,20}:)?stateVector\b|\$\$SOE"
    return bool(re.search(pattern, text[: 1 << 16])) and "CCSDS_OMM_VERS" not in text[: 1 << 16].upper()


def read_ephemeris(path: Path) -> StateTable:
    text = read_text(path)
    parse = horizons.parse_horizons if horizons.START in text.upper() else parse_oem
    return StateTable(path, parse(path, text))
