"""The parser for two-line element sets (TLE), with or without name lines."""

import re
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from sgp4.io import compute_checksum

from spaceospf.formats import csv_table
from spaceospf.formats.element_set import ElementSet, check_ephemeris_type
from spaceospf.formats.limits import MAX_ELEMENT_SETS, check_count
from spaceospf.formats.text import lines
from spaceospf.formats.toml import convert
from spaceospf.model.errors import InputError, error_context
from spaceospf.model.time import Instant
from spaceospf.orbit.trajectory import Sgp4

LINE = r"[12] [ \dA-Za-z][ \d]{3}\d\d?[ A-Za-z]"
"""A pattern for the start of either line of a TLE."""

_EPOCH_AND_DRAG = re.compile(r"\d{5}\.\d{8}\s+[-+0]?\.\d{8}")
_IN_COLUMNS = {
    1: re.compile(r"1 .{15} .{14} .{10} .{8} .{8} .{6,7}", re.ASCII),
    2: re.compile(r"2 .{5} .{8} .{8} .{7} .{8} .{8} .{16,17}", re.ASCII),
}
# A web page collapses each run of spaces to one. For each TLE line, this has a pattern for the fields of such a
# line and a template that puts them back in their columns.
_COLLAPSED = {
    1: (
        re.compile(r"1 (\w{6,7}) (\S{0,8}?) ?(\d{5}\.\d{8}) (\S{9,10}) (\S{7,8}) (\S{7,8}) (\d) (\d{1,5})"),
        "1 {} {:8} {} {:>10} {:>8} {:>8} {} {:>5}",
    ),
    2: (
        re.compile(r"2 (\w{5,6}) (\S{6,8}) (\S{6,8}) (\d{7}) (\S{6,8}) (\S{6,8}) (\d\d?\.\d{8}) ?(\d{1,6})"),
        "2 {} {:>8} {:>8} {} {:>8} {:>8} {:>11}{:>6}",
    ),
}


def read_tles(path: Path, text: str) -> list[ElementSet]:
    check_count(path, text.count("\n1 "), MAX_ELEMENT_SETS, "element sets")
    content = ((number, line) for number, line in lines(text) if not line.startswith("#"))
    sets, name, name_line, is_tle = [], "", 0, re.compile(LINE).match
    for number, line in content:
        place = f"{path}: line {number}"
        if not is_tle(line) and not _EPOCH_AND_DRAG.search(line):
            name, name_line = line.removeprefix("0 ").strip(), number
            continue
        following, second = next(content, (number, ""))
        first = _in_columns(line, 1, place)
        orbit = _orbit(first, _in_columns(second, 2, f"{path}: line {following}"), place)
        catalog_number = line[2 : 8 if line[7].isdigit() else 7].strip().lstrip("0").upper() or "0"
        with error_context(f"{path}: line {name_line}"):
            sets.append(
                ElementSet(csv_table.parse_name(name) if name else catalog_number, catalog_number, orbit)
            )
        check_count(path, len(sets), MAX_ELEMENT_SETS, "element sets")
        name = ""
    # If only the first of several objects has a name, that line is the title of the file and not a name.
    if len(sets) > 2 and all(each.name == each.number for each in sets[1:]):
        sets[0] = replace(sets[0], name=sets[0].number)
    return sets


def parse_tle(first: str, second: str, place: str) -> Sgp4:
    """Parse one pair of TLE lines. `place` identifies them in error messages."""
    return _orbit(_in_columns(first, 1, place), _in_columns(second, 2, place), place)


def _in_columns(line: str, number: int, place: str) -> str:
    """Validate a line and return it in the standard columns.

    A six-digit catalog number or collapsed spaces may have moved the fields.
    """
    line = line.replace("\u2212", "-").replace("\u2013", "-")
    wide = bool(re.match(r"[12] \d{6}", line))
    narrow = line[:2] + line[2 + wide :]
    if not _IN_COLUMNS[number].fullmatch(narrow):
        fields, columns = _COLLAPSED[number]
        spaced = (
            columns.format(*match.groups()) if (match := fields.fullmatch(" ".join(line.split()))) else ""
        )
        narrow = spaced[:2] + spaced[2 + wide :]
    if not (_IN_COLUMNS[number].fullmatch(narrow) and line.isascii()):
        problem = f"must start with {number} and have 69 columns, with each field in its own"
        raise InputError(f"{place}: TLE line {number} {problem}")
    if narrow[68:] not in ("", str((compute_checksum(narrow) + (int(line[2]) if wide else 0)) % 10)):
        raise InputError(f"{place}: TLE line {number} fails its checksum; fetch the element set again")
    return narrow.upper()


def _orbit(first: str, second: str, place: str) -> Sgp4:
    if first[2:7].replace(" ", "0") != second[2:7].replace(" ", "0"):
        raise InputError(f"{place}: the two TLE lines are of different objects; a line is missing")
    if first[62] != "0":
        with error_context(place):
            check_ephemeris_type(first[62])
    try:
        year = int(first[18:20])
        new_year = datetime(year + (2000 if year < 57 else 1900), 1, 1, tzinfo=UTC).timestamp()
        fields = {
            "epoch": Instant(new_year + (float(first[20:32]) - 1) * 86400),
            "bstar": _drag(first[53:61]),
            "inclination_deg": float(second[8:16]),
            "raan_deg": float(second[17:25]),
            "eccentricity": float("." + second[26:33].replace(" ", "0")),
            "arg_periapsis_deg": float(second[34:42]),
            "mean_anomaly_deg": float(second[43:51]),
            "mean_motion_rev_day": float(second[52:63]),
        }
    except ValueError:
        raise InputError(f"{place}: a TLE field is not a number; its columns may have shifted") from None
    if not 0 <= fields["epoch"] - new_year < 367 * 86400:
        raise InputError(f"{place}: the TLE's epoch is not a day of the year")
    if fields["epoch"] < 0:
        raise InputError(f"{place}: the TLE's epoch is before 1970; give a later one")
    return convert(place, fields, Sgp4)


def _drag(field: str) -> float:
    """Parse the B* drag term, which has a sign, five decimal digits and a power of ten.

    If the power has two digits, the other digits move left into the column of the sign.
    """
    if not field.strip():
        return 0.0
    field = f" {field}" if field[5] == "-" else field
    return float(f"{field[0]}.{field[1:6]}e{field[6:].replace(' ', '+')}")
