"""Contact plans out: our JSON, CSV, ION and HDTN."""

import csv
import io
import json
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from spaceospf.formats.csv_plan import COLUMNS
from spaceospf.model.contact import Contact, ContactPlan, Route
from spaceospf.model.time import format_instant


def contact_fields(contact: Contact) -> dict[str, str | float]:
    """`error_rate`, `power` and `confidence` appear only where they were given."""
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
    return _document({"start": start}, [contact_fields(contact) for contact in plan.contacts])


def as_csv(plan: ContactPlan) -> str:
    text = io.StringIO()
    rows = [contact_fields(contact) for contact in plan.contacts]
    columns = dict.fromkeys(chain(COLUMNS, *rows))
    writer = csv.DictWriter(text, list(columns), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def as_ion(plan: ContactPlan) -> str:
    """ionrc commands. ION counts rates in bytes a second."""
    numbers = node_numbers(plan)
    lines = [
        f"# node {number} is {json.dumps(name)}" for name, number in numbers.items() if name != str(number)
    ]
    for contact in _whole_seconds(plan):
        span = f"+{contact.start} +{contact.end} {numbers[contact.source]} {numbers[contact.destination]}"
        doubt = f" {contact.confidence:g}" if contact.confidence != 1 else ""
        lines += [f"a contact {span} {round(contact.rate / 8)}{doubt}", f"a range {span} {contact.delay}"]
    return "\n".join(lines) + "\n"


def as_hdtn(plan: ContactPlan) -> str:
    numbers = node_numbers(plan)
    contacts: list[dict[str, str | float]] = [
        {
            "contact": index,
            "source": numbers[contact.source],
            "dest": numbers[contact.destination],
            "startTime": contact.start,
            "endTime": contact.end,
            "rateBitsPerSec": round(contact.rate),
            "owlt": contact.delay,
        }
        for index, contact in enumerate(_whole_seconds(plan))
    ]
    renamed = {str(number): name for name, number in numbers.items() if name != str(number)}
    return _document({"names": renamed} if renamed else {}, contacts)


def node_numbers(plan: ContactPlan) -> dict[str, int]:
    """Nodes that are all numbered keep their numbers. Otherwise they count from 1, in the plan's order."""
    if all(name.isdecimal() and len(name) < 20 and name == str(int(name)) for name in plan.nodes):
        return {name: int(name) for name in plan.nodes}
    return {name: number for number, name in enumerate(plan.nodes, 1)}


def _whole_seconds(plan: ContactPlan) -> Iterator[Contact]:
    """ION and HDTN count in seconds. Contacts that then differ in nothing but time are joined."""
    joined: list[Contact] = []
    for contact in sorted(plan.contacts, key=lambda c: (c.source, c.destination, c.start)):
        contact = replace(contact, delay=round(contact.delay))
        last = joined[-1] if joined else None
        if (
            last
            and last.end == contact.start
            and replace(last, start=contact.start, end=contact.end) == contact
        ):
            joined[-1] = replace(last, end=contact.end)
        else:
            joined.append(contact)
    for contact in sorted(joined, key=lambda c: c.start):
        if math.ceil(contact.start) < math.floor(contact.end):
            yield replace(contact, start=math.ceil(contact.start), end=math.floor(contact.end))


def _document(head: dict[str, object], contacts: list[dict[str, str | float]]) -> str:
    """JSON with one contact to a line."""
    fields = "".join(f"{json.dumps(key)}: {json.dumps(value)}, " for key, value in head.items())
    return "{" + fields + '"contacts": [\n' + ",\n".join(map(json.dumps, contacts)) + "\n]}\n"
