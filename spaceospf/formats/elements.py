"""Element sets for SGP4: TLE with or without name lines, and OMM as JSON, CSV, XML or KVN.

The content decides the format, not the file's extension.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from xml.etree import ElementTree

from sgp4.io import compute_checksum

from spaceospf.formats import tables
from spaceospf.formats.settings import convert
from spaceospf.formats.text import parse_json, read_text
from spaceospf.model.errors import InputError
from spaceospf.model.time import Instant
from spaceospf.orbit.trajectory import Sgp4

_OMM_KEYS = {
    "MEAN_MOTION": "mean_motion_rev_day",
    "ECCENTRICITY": "eccentricity",
    "INCLINATION": "inclination_deg",
    "RA_OF_ASC_NODE": "raan_deg",
    "ARG_OF_PERICENTER": "arg_periapsis_deg",
    "MEAN_ANOMALY": "mean_anomaly_deg",
    "BSTAR": "bstar",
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
    return {
        record.name if uses[record.name] == 1 else f"{record.name} {record.number}".strip(): record.orbit
        for record in objects.values()
    }


def parse_tle(first: str, second: str, place: str) -> Sgp4:
    """One pair of lines. `place` names them in errors."""
    for number, line in enumerate((first, second), 1):
        if not line.startswith(f"{number} ") or len(line) not in (68, 69) or not line.isascii():
            raise InputError(f"{place}: TLE line {number} must start with {number} and have 69 columns")
        if line[68:] not in ("", str(compute_checksum(line))):
            raise InputError(f"{place}: TLE line {number} fails its checksum; fetch the element set again")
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
    return convert(place, fields, Sgp4)


def _records(path: Path, text: str) -> Iterator[_Record]:
    if re.search(r"^\s*[12] [ \w]{5}[ A-Z] ?\S*.{50}", text, re.MULTILINE) and "MEAN_MOTION" not in text:
        yield from _tle_records(path, text)
        return
    for place, given in _omm_messages(path, text):
        fields = {
            str(key).strip().upper(): str(value).strip() for key, value in given.items() if value is not None
        }
        yield _omm_record(f"{path}: {place}", fields)


def _tle_records(path: Path, text: str) -> Iterator[_Record]:
    lines = ((number, line.strip()) for number, line in enumerate(text.split("\n"), 1))
    content = iter([(number, line) for number, line in lines if line and not line.startswith("#")])
    name = ""
    for number, line in content:
        if re.match(r"[12] [ \dA-Z][ \d]{3}\d[ A-Z]", line):
            orbit = parse_tle(line, next(content, (0, ""))[1], f"{path}: line {number}")
            catalogue = line[2:7].strip().lstrip("0")
            yield _Record(name or catalogue, catalogue, orbit)
            name = ""
        else:
            name = line.removeprefix("0 ").strip()


def _omm_messages(path: Path, text: str) -> Iterator[tuple[str, Mapping[str, object]]]:
    """The fields of each message, and where it stands in the file."""
    messages: list[Mapping[str, object]] = []
    if text.lstrip().startswith(("[", "{")):
        parsed = parse_json(path, text)
        messages = [
            item if isinstance(item, dict) else {}
            for item in (parsed if isinstance(parsed, list) else [parsed])
        ]
    elif text.lstrip().startswith("<"):
        try:
            segments = ElementTree.fromstring(text.lstrip()).findall(".//{*}segment")
        except ElementTree.ParseError as error:
            raise InputError(f"{path}: is not valid XML: {error}") from None
        messages = [
            {item.tag.rpartition("}")[2]: item.text for item in segment.iter()} for segment in segments
        ]
    elif re.search(r"^\s*MEAN_MOTION\s*=", text, re.MULTILINE | re.IGNORECASE):
        blocks = re.split(r"(?im)^(?=\s*CCSDS_OMM_VERS)", text)
        pairs = (
            re.findall(r"(?m)^\s*(\w+)[ \t]*=[ \t]*(.*?)(?:\[[a-z/*\d]+\])?[ \t]*$", block)
            for block in blocks
        )
        messages = [dict(found) for found in pairs if found]
    else:
        yield from _csv_rows(path, text)
    for number, message in enumerate(messages, 1):
        yield f"object {number}", message


def _csv_rows(path: Path, text: str) -> Iterator[tuple[str, Mapping[str, object]]]:
    lines = text.split("\n")
    top = next((index for index, line in enumerate(lines) if "MEAN_MOTION" in line.upper()), None)
    if top is None:
        return
    rows = tables.rows(path, lines, top)
    _, header = next(rows, ("", []))
    for place, row in rows:
        yield place, tables.named(path, place, header, row)


def _omm_record(place: str, fields: Mapping[str, str]) -> _Record:
    theory = fields.get("MEAN_ELEMENT_THEORY") or "SGP4"
    if theory.upper() not in ("SGP4", "SGP/SGP4", "TLE"):
        raise InputError(f'{place}: MEAN_ELEMENT_THEORY: "{theory}" is not supported; give SGP4 elements')
    values: dict[str, object] = {}
    for key, name in {"EPOCH": "epoch", **_OMM_KEYS}.items():
        if not fields.get(key):
            raise InputError(f"{place}: {key}: is missing; an OMM for SGP4 needs it")
        try:
            # No element is large enough to need a thousands separator, so a comma is a decimal one.
            values[name] = number = (
                parse_epoch(fields[key]) if key == "EPOCH" else float(fields[key].replace(",", "."))
            )
        except InputError as error:
            raise InputError(f"{place}: {key}: {error}") from None
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise InputError(f'{place}: {key}: "{fields[key]}" is not a number')
    catalogue = fields.get("NORAD_CAT_ID", "").lstrip("0")
    label = fields.get("OBJECT_NAME") or catalogue or fields.get("OBJECT_ID")
    if not label:
        raise InputError(f"{place}: OBJECT_NAME: is missing; each object needs a name or a NORAD_CAT_ID")
    return _Record(label, catalogue, convert(place, values, Sgp4))


def parse_epoch(text: str) -> Instant:
    """CCSDS also allows the day of the year, as in 2026-118T00:00:00."""
    if match := re.fullmatch(r"(\d{4})-(\d{3})(T.*)", text):
        return Instant(Instant.parse(f"{match[1]}-01-01{match[3]}") + (int(match[2]) - 1) * 86400)
    return Instant.parse(text)
