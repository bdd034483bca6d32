"""Contact plans in: which format a file is in, HDTN's JSON, and the JSON that `spaceospf contacts` writes."""

import logging
from collections.abc import Callable
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct, field
from msgspec.structs import asdict

from spaceospf.formats import csv_plan, ion
from spaceospf.formats.limits import MOST_CONTACTS, check_count
from spaceospf.formats.settings import convert, in_our_case
from spaceospf.formats.text import opening
from spaceospf.formats.trees import parse_json
from spaceospf.model.contact import Contact, ContactPlan
from spaceospf.model.errors import InputError, blame, printable
from spaceospf.model.ids import check_name
from spaceospf.model.time import LONGEST_S, Instant

log = logging.getLogger(__name__)

_FORMATS = "give ION's commands, HDTN's JSON, or the JSON or CSV of `spaceospf contacts`"

_Seconds = Annotated[float, Meta(ge=0, le=LONGEST_S)]
_Rate = Annotated[float, Meta(ge=0, le=1e18)]


class _HdtnContact(Struct):
    source: str | int
    destination: str | int = field(name="dest")
    start: _Seconds = field(name="startTime")
    end: _Seconds = field(name="endTime")
    rate: _Rate = field(name="rateBitsPerSec")
    delay: _Seconds = field(name="owlt", default=0.0)


class _OurContact(Struct):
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


class _OurPlan(Struct):
    contacts: list[_OurContact]
    start: Instant | None = None


def is_plan(path: Path, text: str) -> bool:
    return _parser(path, text) is not None


def parse_plan(path: Path, text: str) -> ContactPlan:
    parser = _parser(path, text)
    if parser is None:
        raise InputError(f"{path}: is not a contact plan; {_FORMATS}")
    plan = parser(path, text)
    check_count(path, len(plan.contacts), MOST_CONTACTS, "contacts")
    with blame(str(path)):
        for name in plan.nodes:
            check_name(name)
    # HDTN's own sample plans have such contacts, so they are no reason to refuse a file.
    if empty := [index for index, contact in enumerate(plan.contacts) if contact.end <= contact.start]:
        message = "%s: left out %d contacts that do not end after they start, the first being contacts[%d]"
        log.warning(message, path, len(empty), empty[0])
    return ContactPlan(tuple(c for c in plan.contacts if c.start < c.end), plan.start, plan.nodes)


def _parser(path: Path, text: str) -> Callable[[Path, str], ContactPlan] | None:
    """By what the file holds. Its name counts only where that says nothing, so that the error fits."""
    if opening(text).startswith(("{", "[{")):
        return _parse_json_plan
    if ion.COMMAND.search(text):
        return ion.parse_ionrc
    if csv_plan.header_line(text) is not None:
        return csv_plan.parse_csv_plan
    by_name = {".json": _parse_json_plan, ".ionrc": ion.parse_ionrc, ".csv": csv_plan.parse_csv_plan}
    return None if "=" in text else by_name.get(path.suffix.lower())


def _parse_json_plan(path: Path, text: str) -> ContactPlan:
    data = parse_json(path, text)
    data = {"contacts": data} if isinstance(data, list) else data
    if not isinstance(data, dict):
        raise InputError(f"{path}: is not a contact plan; {_FORMATS}")
    data = {key.lower(): value for key, value in data.items()}
    contacts = data["contacts"] if isinstance(data.get("contacts"), list) else []
    check_count(path, len(contacts), MOST_CONTACTS, "contacts")
    keys = {key for contact in contacts if isinstance(contact, dict) for key in contact}
    ours = not {"from", "to"}.isdisjoint(map(str.lower, keys))
    known = (_OurContact if ours else _HdtnContact).__struct_encode_fields__
    if any(key.lower() == name.lower() for key in keys.difference(known) for name in known):
        data = in_our_case(data, _OurPlan if ours else _HdtnPlan)
    lacking = [name for name in known if name not in keys]
    for key in sorted(keys.difference(known))[:100]:
        if (near := get_close_matches(key[:100].lower(), lacking, 1, 0.75)) and near[
            0
        ].lower() != key.lower():
            log.warning('%s: the key "%s" is left out; did you mean "%s"?', path, printable(key), near[0])
    plan = convert(path, data, _OurPlan, lax=True) if ours else convert(path, data, _HdtnPlan, lax=True)
    every = (Contact(str(c.source), str(c.destination), **_numbers(c)) for c in plan.contacts)
    return ContactPlan(tuple(every), plan.start)


def _numbers(contact: Struct) -> dict[str, float]:
    return {name: value for name, value in asdict(contact).items() if name not in ("source", "destination")}
