"""The parser for CCSDS Orbit Mean-Elements Messages (OMM), in JSON, CSV, XML or keyword-value notation (KVN)."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from difflib import get_close_matches
from functools import lru_cache, partial
from pathlib import Path

from spaceospf.formats import csv_table
from spaceospf.formats.element_set import ElementSet, check_ephemeris_type
from spaceospf.formats.json_xml import lines_as_list, parse_json, xml_records
from spaceospf.formats.limits import MAX_ELEMENT_SETS, check_count
from spaceospf.formats.locate import json_line
from spaceospf.formats.text import first_content, lines
from spaceospf.formats.toml import convert
from spaceospf.model.dates import is_day_first
from spaceospf.model.errors import InputError, error_context
from spaceospf.model.time import Instant
from spaceospf.orbit.trajectory import Sgp4

_SUPPORTED_VALUES = {
    "MEAN_ELEMENT_THEORY": ("SGP4", "SGP/SGP4", "TLE"),
    "CENTER_NAME": ("EARTH",),
    "REF_FRAME": ("TEME", "TEME OF DATE", "TEMEOFDATE"),
    "TIME_SYSTEM": ("UTC",),
}
_ELEMENTS = {
    "EPOCH": "epoch",
    "MEAN_MOTION": "mean_motion_rev_day",
    "ECCENTRICITY": "eccentricity",
    "INCLINATION": "inclination_deg",
    "RA_OF_ASC_NODE": "raan_deg",
    "ARG_OF_PERICENTER": "arg_periapsis_deg",
    "MEAN_ANOMALY": "mean_anomaly_deg",
    "BSTAR": "bstar",
}
_KNOWN = (
    *_ELEMENTS,
    *_SUPPORTED_VALUES,
    "EPHEMERIS_TYPE",
    "OBJECT_NAME",
    "OBJECT_ID",
    "NORAD_CAT_ID",
    "CCSDS_OMM_VERS",
)
_SPELLINGS = {csv_table.key(key): key for key in _KNOWN}

_Message = tuple[Mapping[str, str], Callable[[str], str]]
"""The fields of one message, and a function that finds the place of a field in the file.

Finding the place is slow, so it is done only for an error.
"""


def read_omms(path: Path, text: str) -> Iterator[ElementSet]:
    messages = list(_messages(path, text))
    check_count(path, len(messages), MAX_ELEMENT_SETS, "element sets")
    day_first = is_day_first(fields.get("EPOCH", "") for fields, _ in messages)
    for fields, place_of in messages:
        try:
            yield _element_set(fields, day_first)
        except InputError as error:
            key = str(error).partition(":")[0]
            raise InputError(f"{path}: {place_of(key if key in fields else '')}: {error}") from None


def _messages(path: Path, text: str) -> Iterator[_Message]:
    if re.match(r"\{|\[[]{[]|\[$", start := first_content(text)):
        yield from _json_messages(path, lines_as_list(path, text))
    elif start.startswith("<"):
        for line, _, fields in xml_records(path, text, {"SEGMENT"}, MAX_ELEMENT_SETS):
            yield fields, partial(_place_in_message, text, line)
    elif re.search(r"(?mi)^[ \t]*+(?:MEAN_MOTION|CCSDS_OMM_VERS)[ \t]*=", text):
        yield from _kvn_messages(path, text)
    elif top := csv_table.find_line(text, lambda cells: "MEAN_MOTION" in map(_key, cells)):
        rows = csv_table.rows(path, text, *top, MAX_ELEMENT_SETS, "element sets")
        header = csv_table.columns(path, next(rows, (top[0], [])), _key, _KNOWN)
        for row in rows:
            yield csv_table.cells_by_name(path, header, row), partial(_place_in_message, "", row[0])


def _json_messages(path: Path, text: str) -> Iterator[_Message]:
    parsed = parse_json(path, text)
    items = parsed if isinstance(parsed, list) else [parsed]
    check_count(path, len(items), MAX_ELEMENT_SETS, "element sets")

    def place(index: int, key: str) -> str:
        steps: list[str | int] = [index, key.lower()] if items is parsed else [key.lower()]
        return f"line {json_line(text, steps)}: object {index + 1}"

    for index, item in enumerate(items):
        pairs = item.items() if isinstance(item, dict) else ()
        fields = {
            _key(key): str(value).strip() for key, value in pairs if isinstance(value, str | int | float)
        }
        yield fields, partial(place, index)


def _kvn_messages(path: Path, text: str) -> list[_Message]:
    """Split KVN text into messages.

    A repeated key starts a new message, because the version line is often omitted.
    """
    messages: list[_Message] = []
    fields: dict[str, str] = {}
    for number, line in lines(text):
        key, equals, value = line.partition("=")
        if equals and not line.startswith(("#", "COMMENT")):
            if (key := _key(key)) in _KNOWN and (key in fields or not messages):
                messages.append((fields := {}, partial(_place_in_message, text, number)))
                check_count(path, len(messages), MAX_ELEMENT_SETS, "element sets")
            fields[key] = (value.partition("[")[0] if key in _ELEMENTS else value).strip()
    return messages


def _place_in_message(text: str, first: int, key: str) -> str:
    """Return the line of `key` in the message that starts on line `first`, or that line if the key is not found."""
    has_key = re.compile(rf"(?i)(?:^|[<:]){re.escape(key)}\b").search
    found = (number for number, line in lines(text if key else "") if number >= first and has_key(line))
    return f"line {next(found, first)}"


@lru_cache(maxsize=256)
def _key(name: str) -> str:
    return _SPELLINGS.get(plain := csv_table.key(name), plain)


def _element_set(fields: Mapping[str, str], day_first: bool | None) -> ElementSet:
    """Build an element set from the fields of a message. The message of an error begins with the invalid key."""
    for key, allowed in _SUPPORTED_VALUES.items():
        if fields.get(key) and fields[key].upper() not in allowed:
            raise InputError(f'{key}: "{fields[key]}" is not supported; give elements in {allowed[0]}')
    with error_context("EPHEMERIS_TYPE"):
        check_ephemeris_type(fields.get("EPHEMERIS_TYPE", "").removesuffix(".0"))
    values = {name: _element(fields, key, day_first) for key, name in _ELEMENTS.items()}
    try:
        orbit = convert("", values, Sgp4)
    except InputError as error:
        _, name, problem = str(error).split(": ", 2)
        key = next(key for key, each in _ELEMENTS.items() if each == name)
        raise InputError(f"{key}: {problem}") from None
    number = fields.get("NORAD_CAT_ID", "").removesuffix(".0").lstrip("0") or fields.get("OBJECT_ID", "")
    with error_context("OBJECT_NAME"):
        if not (name := fields.get("OBJECT_NAME") or number):
            raise InputError("is missing; each object needs a name or a NORAD_CAT_ID")
        return ElementSet(csv_table.parse_name(name), number, orbit)


def _element(fields: Mapping[str, str], key: str, day_first: bool | None) -> float:
    if not (text := fields.get(key)):
        unknown = [other[:100].lower() for other in fields if other not in _KNOWN]
        near = get_close_matches(csv_table.key(key), unknown, 1, 0.88)
        hint = f'is "{near[0]}" a misspelling of it?' if near else "an OMM for SGP4 needs it"
        raise InputError(f"{key}: is missing; {hint}")
    if key == "EPOCH":
        with error_context(key):
            return Instant.parse(text, day_first)
    try:
        # No element is large enough to need a thousands separator, so a comma is always a decimal comma.
        number = float(text.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f'{key}: "{text}" is not a number')
    return number
