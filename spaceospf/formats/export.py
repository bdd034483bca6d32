"""Writers for contact plans: spaceospf JSON, CSV, ION commands and HDTN JSON."""

import csv
import io
import json
import math
from collections.abc import Iterable, Iterator
from itertools import chain
from operator import attrgetter, itemgetter

from spaceospf.formats.csv_plan import COLUMNS
from spaceospf.formats.csv_table import escape_name
from spaceospf.model.contact import UNLIMITED_BPS, Contact, ContactPlan, Route
from spaceospf.model.passes import join_passes, parts_of
from spaceospf.model.time import format_instant

_ATTRIBUTES = attrgetter("rate", "error_rate", "power", "confidence")
_FIRST_SHARED_FIELD = COLUMNS.index("rate")
_MAX_ION_RATE = 2**32 - 1


def contact_fields(contact: Contact) -> dict[str, str | float]:
    """Return the JSON fields of a contact.

    `error_rate`, `power` and `confidence` are omitted if they have defaults.
    """
    fields: dict[str, str | float] = {
        "from": contact.source,
        "to": contact.destination,
        "start": contact.start,
        "end": contact.end,
        "delay": contact.delay,
        "rate": contact.rate,
    }
    if contact.error_rate or contact.power != 1:
        fields |= {"error_rate": contact.error_rate, "power": contact.power}
    if contact.confidence != 1:
        fields["confidence"] = contact.confidence
    return fields


def route_fields(route: Route) -> dict[str, object]:
    return {
        "to": route.destination,
        "arrival": route.arrival,
        "volume": round(route.volume),
        "hops": [contact_fields(hop) for hop in route.hops],
        "departures": list(route.departures),
        "bandwidth": route.bandwidth if route.hops else None,
        "reliability": route.reliability,
        "confidence": route.confidence,
        "energy": route.energy if route.energy < math.inf else None,
    }


def as_json(plan: ContactPlan) -> str:
    start = None if plan.start is None else format_instant(plan.start)
    names = {name: json.dumps(name) for name in plan.nodes}
    tails = {key: json.dumps(fields)[1:] for key, fields in _attributes(plan).items()}
    lines = (
        f'{{"from": {names[c.source]}, "to": {names[c.destination]}, "start": {c.start}, "end": {c.end}, '
        f'"delay": {c.delay}, {tails[_ATTRIBUTES(c)]}'
        for c in plan.contacts
    )
    return _document({"start": start}, lines)


def as_csv(plan: ContactPlan) -> str:
    attributes = _attributes(plan)
    columns = list(dict.fromkeys(chain(COLUMNS, *attributes.values())))
    names = {name: _csv_cell(escape_name(name)) for name in plan.nodes}
    tails = {
        key: ",".join(str(fields.get(column, "")) for column in columns[_FIRST_SHARED_FIELD:])
        for key, fields in attributes.items()
    }
    lines = (
        f"{names[c.source]},{names[c.destination]},{c.start},{c.end},{c.delay},{tails[_ATTRIBUTES(c)]}\n"
        for c in plan.contacts
    )
    return ",".join(columns) + "\n" + "".join(lines)


def _attributes(plan: ContactPlan) -> dict[tuple[float, ...], dict[str, str | float]]:
    """Return each distinct set of the fields from `rate` on.

    Many contacts share a set, so it is formatted only once.
    """
    examples = dict(zip(map(_ATTRIBUTES, plan.contacts), plan.contacts, strict=True))
    return {key: dict(list(contact_fields(c).items())[_FIRST_SHARED_FIELD:]) for key, c in examples.items()}


def _csv_cell(value: str) -> str:
    text = io.StringIO()
    csv.writer(text).writerow([value])
    return text.getvalue().removesuffix("\r\n")


def as_ion(plan: ContactPlan) -> str:
    """Format a plan as ionrc commands. ION rates are in bytes per second."""
    numbers = node_numbers(plan)
    lines = [
        f"# node {number} is {json.dumps(name)}" for name, number in numbers.items() if name != str(number)
    ]
    for ranges, contact in _whole_seconds(plan):
        ends = f"{numbers[contact.source]} {numbers[contact.destination]}"
        rate = round(contact.rate / 8) if contact.rate < UNLIMITED_BPS else _MAX_ION_RATE
        confidence_field = f" {contact.confidence:g}" if contact.confidence != 1 else ""
        lines.append(f"a contact +{ranges[0][0]} +{ranges[-1][1]} {ends} {rate}{confidence_field}")
        lines += (f"a range +{start} +{end} {ends} {delay}" for start, end, delay in ranges)
    return "\n".join(lines) + "\n"


def as_hdtn(plan: ContactPlan) -> str:
    """Format a plan for HDTN. A rate of 0 means no limit there, so a contact that carries nothing is omitted."""
    numbers = node_numbers(plan)
    usable = ((*span, c) for ranges, c in _whole_seconds(plan) if round(c.rate) for span in ranges)
    contacts = (
        f'{{"contact": {index}, "source": {numbers[c.source]}, "dest": {numbers[c.destination]}, '
        f'"startTime": {start}, "endTime": {end}, '
        f'"rateBitsPerSec": {round(c.rate) if c.rate < UNLIMITED_BPS else 0}, "owlt": {delay}}}'
        for index, (start, end, delay, c) in enumerate(sorted(usable, key=itemgetter(0)))
    )
    renamed = {str(number): name for name, number in numbers.items() if name != str(number)}
    return _document({"names": renamed} if renamed else {}, contacts)


def node_numbers(plan: ContactPlan) -> dict[str, int]:
    """Assign a number to each node.

    If all node names are numbers, they are kept. Otherwise the nodes are numbered from 1 in the order of the
    plan.
    """
    if all(name.isdecimal() and len(name) < 20 and name == str(int(name)) for name in plan.nodes):
        return {name: int(name) for name in plan.nodes}
    return {name: number for number, name in enumerate(plan.nodes, 1)}


def _whole_seconds(plan: ContactPlan) -> Iterator[tuple[list[tuple[int, int, int]], Contact]]:
    """Yield each pass after its ranges: a start, an end and a delay in whole seconds, which ION and HDTN require.

    The ranges of a pass have no gaps, and consecutive ones that have the same delay after rounding are joined.
    """
    for contact in sorted(join_passes(plan.contacts), key=attrgetter("start", "source", "destination")):
        ranges: list[tuple[int, int, int]] = []
        for part in parts_of(contact):
            start, end = math.ceil(part.start), min(math.ceil(part.end), math.floor(contact.end))
            if start < end:
                delay = round(part.delay)
                ranges.append((ranges.pop()[0] if ranges and ranges[-1][2] == delay else start, end, delay))
        if ranges:
            yield ranges, contact


def _document(head: dict[str, object], contacts: Iterable[str]) -> str:
    """Format a JSON document with one contact on each line."""
    fields = "".join(f"{json.dumps(key)}: {json.dumps(value)}, " for key, value in head.items())
    return "".join(["{", fields, '"contacts": [\n', ",\n".join(contacts), "\n]}\n"])
