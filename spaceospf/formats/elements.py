"""Element sets for SGP4: TLE with or without name lines, and OMM as JSON, CSV, XML or KVN.

The content decides the format, not the file's extension.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path

from sgp4.io import compute_checksum

from spaceospf.formats import tables
from spaceospf.formats.limits import MOST_ELEMENT_SETS, check_count
from spaceospf.formats.settings import convert
from spaceospf.formats.text import lines, opening, read_text
from spaceospf.formats.trees import parse_json, xml_records
from spaceospf.model.dates import is_day_first
from spaceospf.model.errors import InputError, blame
from spaceospf.model.time import Instant
from spaceospf.orbit.trajectory import Sgp4

_TLE_LINE = r"[12] [ \dA-Za-z][ \d]{3}\d\d?[ A-Za-z]"
_FIXED = {
    "MEAN_ELEMENT_THEORY": ("SGP4", "SGP/SGP4", "TLE"),
    "CENTER_NAME": ("EARTH",),
    "TIME_SYSTEM": ("UTC",),
}
_OMM_KEYS = {
    "MEAN_MOTION": "mean_motion_rev_day",
    "ECCENTRICITY": "eccentricity",
    "INCLINATION": "inclination_deg",
    "RA_OF_ASC_NODE": "raan_deg",
    "ARG_OF_PERICENTER": "arg_periapsis_deg",
    "MEAN_ANOMALY": "mean_anomaly_deg",
    "BSTAR": "bstar",
}
_SPELLINGS = {
    tables.key(key): key for key in (*_OMM_KEYS, *_FIXED, "EPOCH", "OBJECT_NAME", "OBJECT_ID", "NORAD_CAT_ID")
}


@dataclass(frozen=True, slots=True)
class _Record:
    name: str
    number: str
    orbit: Sgp4


def read_elements(path: Path, near: float | None = None) -> dict[str, Sgp4]:
    """Each object's elements by its name.

    Of several epochs of one object, the one nearest the instant `near` is kept, or else the latest.
    Objects that share a name get their catalogue number added to it.
    """
    objects: dict[str, _Record] = {}
    for record in _records(path, read_text(path)):
        kept = objects.setdefault(record.number or record.name, record)
        epochs = (record.orbit.epoch, kept.orbit.epoch)
        if epochs[0] > epochs[1] if near is None else abs(epochs[0] - near) < abs(epochs[1] - near):
            objects[record.number or record.name] = record
    if not objects:
        raise InputError(f"{path}: holds no element set; give a TLE file, or an OMM as JSON, CSV, XML or KVN")
    uses = Counter(record.name for record in objects.values())
    named = {}
    for record in objects.values():
        name = record.name if uses[record.name] == 1 else f"{record.name} {record.number}".strip()
        if name in named:
            raise InputError(f'{path}: two objects would both be named "{name}"; rename one')
        named[name] = record.orbit
    return named


def holds_elements(text: str) -> bool:
    return bool(re.search(rf"(?mi)^[ \t]*+{_TLE_LINE}.{{50}}|MEAN.MOTION\b", text[: 1 << 16]))


def parse_tle(first: str, second: str, place: str) -> Sgp4:
    """One pair of lines. `place` names them in errors."""
    first, second = _columns(first, 1, place), _columns(second, 2, place)
    if first[2:7] != second[2:7]:
        raise InputError(f"{place}: the two TLE lines are of different objects; a line is missing")
    try:
        year = int(first[18:20])
        new_year = datetime(year + (2000 if year < 57 else 1900), 1, 1, tzinfo=UTC).timestamp()
        drag = first[53:61]
        fields = {
            "epoch": Instant(new_year + (float(first[20:32]) - 1) * 86400),
            "bstar": float(f"{drag[0]}.{drag[1:6]}e{drag[6:].replace(' ', '+')}") if drag.strip() else 0.0,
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


def _columns(line: str, number: int, place: str) -> str:
    """The line, checked, and in the standard columns if a catalogue number of six digits has moved them."""
    wide = bool(re.match(r"[12] \d{6}", line))
    if not line.startswith(f"{number} ") or len(line) - wide not in (68, 69) or not line.isascii():
        raise InputError(f"{place}: TLE line {number} must start with {number} and have 69 columns")
    narrow = line[:2] + line[2 + wide :]
    if narrow[68:] not in ("", str((compute_checksum(narrow) + (int(line[2]) if wide else 0)) % 10)):
        raise InputError(f"{place}: TLE line {number} fails its checksum; fetch the element set again")
    return narrow.upper()


def _records(path: Path, text: str) -> Iterator[_Record]:
    if re.search(rf"(?m)^[ \t]*+{_TLE_LINE}", text) and not re.search(r"(?mi)^[^#\n]*MEAN_MOTION", text):
        yield from _tle_records(path, text)
        return
    messages = list(_omm_messages(path, text))
    day_first = is_day_first(fields.get("EPOCH", "") for _, fields in messages)
    for place, fields in messages:
        yield _omm_record(f"{path}: {place}", fields, day_first)


def _tle_records(path: Path, text: str) -> list[_Record]:
    check_count(path, text.count("\n1 "), MOST_ELEMENT_SETS, "element sets")
    content = ((number, line) for number, line in lines(text) if not line.startswith("#"))
    records, name, is_tle = [], "", re.compile(_TLE_LINE).match
    for number, line in content:
        if not is_tle(line):
            name, name_line = line.removeprefix("0 ").strip(), number
            continue
        following, second = next(content, (number, ""))
        _columns(line, 1, f"{path}: line {number}")
        _columns(second, 2, f"{path}: line {following}")
        catalogue = line[2 : 8 if line[7].isdigit() else 7].strip().lstrip("0").upper() or "0"
        if name:
            with blame(f"{path}: line {name_line}"):
                name = tables.name_in(name)
        records.append(
            _Record(name or catalogue, catalogue, parse_tle(line, second, f"{path}: line {number}"))
        )
        check_count(path, len(records), MOST_ELEMENT_SETS, "element sets")
        name = ""
    # What stands above the first of several objects that have no names is a title.
    if len(records) > 2 and all(record.name == record.number for record in records[1:]):
        records[0] = replace(records[0], name=records[0].number)
    return records


def _omm_messages(path: Path, text: str) -> Iterator[tuple[str, Mapping[str, str]]]:
    """The fields of each message, and where it stands in the file."""
    if re.match(r"\{|\[[]{[]|\[$", start := opening(text)):
        parsed = parse_json(path, text)
        items = parsed if isinstance(parsed, list) else [parsed]
        check_count(path, len(items), MOST_ELEMENT_SETS, "element sets")
        for number, item in enumerate(items, 1):
            pairs = item.items() if isinstance(item, dict) else ()
            yield (
                f"object {number}",
                {_key(k): str(v).strip() for k, v in pairs if isinstance(v, str | int | float)},
            )
    elif start.startswith("<"):
        for line, _, fields in xml_records(path, text, {"SEGMENT"}, MOST_ELEMENT_SETS):
            yield f"line {line}", fields
    elif re.search(r"(?mi)^[ \t]*+MEAN_MOTION[ \t]*=", text):
        yield from _kvn_messages(path, text)
    elif top := tables.find_line(text, lambda cells: "MEAN_MOTION" in map(_key, cells)):
        rows = tables.rows(path, text, *top, MOST_ELEMENT_SETS, "element sets")
        header = tables.columns(path, next(rows, (top[0], [])), _key, _SPELLINGS.values())
        for row in rows:
            yield f"line {row[0]}", tables.named(path, header, row)


def _kvn_messages(path: Path, text: str) -> list[tuple[str, Mapping[str, str]]]:
    """A key that comes again begins the next message, since the version line is often left out."""
    messages: list[tuple[str, Mapping[str, str]]] = []
    fields: dict[str, str] = {}
    for number, line in lines(text):
        key, equals, value = line.partition("=")
        if equals and not line.startswith("#") and (key := _key(key)) in _SPELLINGS.values():
            if key in fields or not messages:
                messages.append((f"the message from line {number}", fields := {}))
                check_count(path, len(messages), MOST_ELEMENT_SETS, "element sets")
            fields[key] = (value.partition("[")[0] if key in _OMM_KEYS else value).strip()
    return messages


@lru_cache(maxsize=256)
def _key(name: str) -> str:
    return _SPELLINGS.get(plain := tables.key(name), plain)


def _omm_record(place: str, fields: Mapping[str, str], day_first: bool | None) -> _Record:
    for key, allowed in _FIXED.items():
        if fields.get(key) and fields[key].upper() not in allowed:
            raise InputError(
                f'{place}: {key}: "{fields[key]}" is not supported; give elements in {allowed[0]}'
            )
    values: dict[str, object] = {}
    for key, name in {"EPOCH": "epoch", **_OMM_KEYS}.items():
        if not fields.get(key):
            raise InputError(f"{place}: {key}: is missing; an OMM for SGP4 needs it")
        try:
            # No element is large enough to need a thousands separator, so a comma is a decimal one.
            values[name] = number = (
                Instant.parse(fields[key], day_first)
                if key == "EPOCH"
                else float(fields[key].replace(",", ".").replace("\u2212", "-"))
            )
        except InputError as error:
            raise InputError(f"{place}: {key}: {error}") from None
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise InputError(f'{place}: {key}: "{fields[key]}" is not a number')
    catalogue = fields.get("NORAD_CAT_ID", "").removesuffix(".0").lstrip("0")
    label = fields.get("OBJECT_NAME") or catalogue or fields.get("OBJECT_ID")
    if not label:
        raise InputError(f"{place}: OBJECT_NAME: is missing; each object needs a name or a NORAD_CAT_ID")
    with blame(f"{place}: OBJECT_NAME"):
        label = tables.name_in(label)
    return _Record(label, catalogue, convert(place, values, Sgp4))
