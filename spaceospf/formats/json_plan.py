"""The parser for contact plans in JSON: the HDTN format, and the format that `spaceospf contacts` writes."""

import logging
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any

from msgspec import Meta, Struct, field
from msgspec.structs import asdict

from spaceospf.formats.json_xml import lines_as_list, parse_json
from spaceospf.formats.limits import MAX_CONTACTS, check_count
from spaceospf.formats.locate import key_line, with_line
from spaceospf.formats.plan_rows import plan_from_rows
from spaceospf.formats.toml import convert, normalize_case
from spaceospf.model.contact import UNLIMITED_BPS, Contact, ContactPlan
from spaceospf.model.errors import InputError, printable
from spaceospf.model.ids import check_name
from spaceospf.model.time import MAX_S, Instant

log = logging.getLogger(__name__)

_Seconds = Annotated[float, Meta(ge=0, le=MAX_S)]
_Rate = Annotated[float, Meta(ge=0, le=UNLIMITED_BPS)]


class _HdtnContact(Struct):
    source: str | int
    destination: str | int = field(name="dest")
    start: _Seconds = field(name="startTime")
    end: _Seconds = field(name="endTime")
    rate: _Rate = field(name="rateBitsPerSec")
    delay: _Seconds = field(name="owlt", default=0.0)

    def __post_init__(self) -> None:
        self.rate = self.rate or UNLIMITED_BPS  # To HDTN, a rate of 0 means no limit.


class _NativeContact(Struct):
    source: str | int = field(name="from")
    destination: str | int = field(name="to")
    start: _Seconds
    end: _Seconds
    delay: _Seconds
    rate: _Rate
    error_rate: Annotated[float, Meta(ge=0, le=1)] = 0.0
    power: Annotated[float, Meta(ge=0, le=1e9)] = 1.0
    confidence: Annotated[float, Meta(ge=0, le=1)] = 1.0


class _HdtnPlan(Struct):
    contacts: list[_HdtnContact]
    start: Instant | None = None


class _NativePlan(Struct):
    contacts: list[_NativeContact]
    start: Instant | None = None


def parse_json_plan(path: Path, text: str) -> ContactPlan:
    text = lines_as_list(path, text)
    data = parse_json(path, text)
    data = {"contacts": data} if isinstance(data, list) else data
    data = {key.lower(): value for key, value in data.items()} if isinstance(data, dict) else {}
    if not isinstance(data.get("contacts"), list):
        raise InputError(f'{path}: is JSON with no list of contacts; write it as {{"contacts": [...]}}')
    with with_line(path, text):
        plan = _convert(path, text, data)
        contacts = [Contact(str(c.source), str(c.destination), **_numbers(c)) for c in plan.contacts]
        for name in dict.fromkeys(name for c in contacts for name in (c.source, c.destination)):
            try:
                check_name(name)
            except InputError as error:
                index = next(i for i, c in enumerate(contacts) if name in (c.source, c.destination))
                raise InputError(f"{path}: contacts[{index}]: {error}") from None
    return plan_from_rows(path, contacts, plan.start, lambda index: key_line(f"contacts[{index}]", text) or 1)


def _convert(path: Path, text: str, data: dict[str, Any]) -> _NativePlan | _HdtnPlan:
    check_count(path, len(data["contacts"]), MAX_CONTACTS, "contacts")
    contacts = [contact if isinstance(contact, dict) else {} for contact in data["contacts"]]
    keys = {key for contact in contacts for key in contact}
    is_native = not {"from", "to"}.isdisjoint(map(str.lower, keys))
    if not is_native and "rate" in keys:
        _convert_megabits(path, text, contacts)
    known = (_NativeContact if is_native else _HdtnContact).__struct_encode_fields__
    lowered, unknown = {name.lower(): name for name in known}, keys.difference(known)
    if any(key.lower() in lowered for key in unknown):
        data = normalize_case(data, _NativePlan if is_native else _HdtnPlan)
    for key in sorted(key for key in unknown if key.lower() not in lowered)[:100]:
        if near := get_close_matches(key[:100].lower(), lowered, 1, 0.75):
            meant = lowered[near[0]]
            missing = (i for i, contact in enumerate(contacts) if key in contact and meant not in contact)
            if (index := next(missing, None)) is not None:
                message = '%s: line %d: the key "%s" is ignored; did you mean "%s"?'
                log.warning(message, path, key_line(f"contacts[{index}].{key}", text), printable(key), meant)
    return (
        convert(path, data, _NativePlan, lax=True) if is_native else convert(path, data, _HdtnPlan, lax=True)
    )


def _convert_megabits(path: Path, text: str, contacts: list[dict[str, Any]]) -> None:
    """Read HDTN's older key `rate`, which is in Mbit/s, in each contact that has no `rateBitsPerSec`."""
    converted = []
    for index, contact in enumerate(contacts):
        if type(contact.get("rate")) in (int, float) and "ratebitspersec" not in map(str.lower, contact):
            contact["rateBitsPerSec"] = contact["rate"] * 10**6
            converted.append(index)
    if converted:
        message = '%s: line %d: "rate" is read as Mbit/s, as HDTN reads it; write "rateBitsPerSec" instead'
        log.warning(message, path, key_line(f"contacts[{converted[0]}].rate", text) or 1)


def _numbers(contact: Struct) -> dict[str, float]:
    return {name: value for name, value in asdict(contact).items() if name not in ("source", "destination")}
