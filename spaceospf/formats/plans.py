"""Contact plans in: HDTN's JSON, and the JSON that `spaceospf contacts` writes."""

import logging
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct, field
from msgspec.structs import asdict

from spaceospf.formats.settings import convert
from spaceospf.formats.text import parse_json
from spaceospf.model.contact import Contact, ContactPlan
from spaceospf.model.errors import InputError
from spaceospf.model.time import LONGEST_S, Instant

log = logging.getLogger(__name__)

_Seconds = Annotated[float, Meta(ge=0, le=LONGEST_S)]
_Rate = Annotated[float, Meta(ge=0, le=1e18)]


class _HdtnContact(Struct):
    source: int | str
    destination: int | str = field(name="dest")
    start: _Seconds = field(name="startTime")
    end: _Seconds = field(name="endTime")
    rate: _Rate = field(name="rateBitsPerSec")
    delay: _Seconds = field(name="owlt", default=0.0)


class _OurContact(Struct):
    source: int | str = field(name="from")
    destination: int | str = field(name="to")
    start: _Seconds
    end: _Seconds
    delay: _Seconds
    rate: _Rate
    error_rate: Annotated[float, Meta(ge=0, le=1)] = 0.0
    power: Annotated[float, Meta(ge=0, le=1e9)] = 1.0


class _HdtnPlan(Struct):
    contacts: list[_HdtnContact]
    start: Instant | None = None


class _OurPlan(Struct):
    contacts: list[_OurContact]
    start: Instant | None = None


def is_plan(path: Path, text: str) -> bool:
    return text.lstrip().startswith("{") or (path.suffix.lower() == ".json" and "=" not in text)


def parse_plan(path: Path, text: str) -> ContactPlan:
    data = parse_json(path, text) if is_plan(path, text) else None
    if not isinstance(data, dict):
        raise InputError(f"{path}: is not a contact plan; give HDTN's JSON, or that of `spaceospf contacts`")
    contacts = data.get("contacts")
    first = contacts[0] if isinstance(contacts, list) and contacts else None
    ours = isinstance(first, dict) and ("from" in first or "to" in first)
    plan = convert(path, data, _OurPlan, lax=True) if ours else convert(path, data, _HdtnPlan, lax=True)
    every = [Contact(str(c.source), str(c.destination), **_numbers(c)) for c in plan.contacts]
    # HDTN's own sample plans have such contacts, so they are no reason to refuse a file.
    if empty := [index for index, contact in enumerate(every) if contact.end <= contact.start]:
        message = "%s: left out %d contacts that do not end after they start, the first being contacts[%d]"
        log.warning(message, path, len(empty), empty[0])
    nodes = ContactPlan(tuple(every)).nodes
    return ContactPlan(tuple(contact for contact in every if contact.start < contact.end), plan.start, nodes)


def _numbers(contact: Struct) -> dict[str, float]:
    return {name: value for name, value in asdict(contact).items() if name not in ("source", "destination")}
