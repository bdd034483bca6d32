"""A contact plan from CSV."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from spaceospf.formats import tables
from spaceospf.model.contact import Contact, ContactPlan
from spaceospf.model.errors import InputError, blame
from spaceospf.model.time import LONGEST_S, Instant

COLUMNS = ["from", "to", "start", "end", "delay", "rate"]

_SPELLINGS = {
    **dict.fromkeys(("source", "src", "sender"), "from"),
    **dict.fromkeys(("destination", "dest", "dst", "receiver"), "to"),
    **dict.fromkeys(("owlt", "delay_s"), "delay"),
    **dict.fromkeys(("ratebitspersec", "rate_bps"), "rate"),
    "starttime": "start",
    "endtime": "end",
}
_MOST = {"delay": LONGEST_S, "rate": 1e18, "error_rate": 1.0, "power": 1e9, "confidence": 1.0}
_TITLE_LINES = 50
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")


def header_line(text: str) -> int | None:
    for index, line in enumerate(text.split("\n", _TITLE_LINES)[:_TITLE_LINES]):
        names = {_column(cell) for cell in line.split(tables.delimiter_of(line))}
        if {"from", "to"} <= names and not line.lstrip().startswith("#"):
            return index
    return None


def parse_csv_plan(path: Path, text: str) -> ContactPlan:
    """Times are all seconds, or all dates, of which the earliest is then the plan's start."""
    lines, top = text.split("\n"), header_line(text)
    if top is None:
        raise InputError(f"{path}: has no header of a contact plan; begin with the line {','.join(COLUMNS)}")
    (place, first), *rows = tables.rows(path, lines, top)
    header = [_column(cell) for cell in first]
    for name in {*COLUMNS, *_MOST}:
        if header.count(name) > 1:
            raise InputError(f'{path}: {place}: has the column "{name}" twice; remove one')
    if lacking := [name for name in COLUMNS if name not in header and name != "delay"]:
        raise InputError(f'{path}: {place}: has no column "{lacking[0]}"; write {",".join(COLUMNS)}')

    table = {
        place: {name: cell.strip() for name, cell in tables.named(path, place, header, row).items()}
        for place, row in rows
    }
    marks = _decimal_marks(table.values(), tables.delimiter_of(lines[top]))
    dated = bool(rows) and _is_date(table[rows[0][0]]["start"])
    contacts = []
    for place, cells in table.items():
        with blame(f"{path}: {place}"):
            contacts.append(_contact(cells, marks, dated))
    # A data frame may save node numbers as floats.
    if all(re.fullmatch(r"[0-9]+\.0", name) for c in contacts for name in (c.source, c.destination)):
        contacts = [replace(c, source=c.source[:-2], destination=c.destination[:-2]) for c in contacts]
    if not dated:
        return ContactPlan(tuple(contacts))
    origin = min(contact.start for contact in contacts)
    return ContactPlan(
        tuple(replace(c, start=c.start - origin, end=c.end - origin) for c in contacts), origin
    )


def _column(cell: str) -> str:
    name = cell.strip().strip('"').strip().lower()
    return _SPELLINGS.get(name, name)


def _is_date(cell: str) -> bool:
    return bool(re.match(r"\s*\d{4}-\d\d-", cell))


def _decimal_marks(table: Iterable[dict[str, str]], delimiter: str) -> str:
    """Those of the numbers that leave no doubt, or else those that go with the delimiter."""
    if delimiter == ",":
        return "."
    numbers = (cells.get(name, "") for cells in table for name in ("start", "end", *_MOST))
    plain = "".join(cell for cell in numbers if not (_GROUPED.fullmatch(cell) or _is_date(cell)))
    return "".join(mark for mark in ".," if mark in plain) or ("," if delimiter == ";" else ".,")


def _contact(cells: dict[str, str], marks: str, dated: bool) -> Contact:
    numbers = {"delay": 0.0}
    for name, most in {"start": LONGEST_S, "end": LONGEST_S, **_MOST}.items():
        with blame(name):
            if dated and name in ("start", "end"):
                numbers[name] = float(Instant.parse(cells[name]))
            elif cells.get(name) or (name in COLUMNS and name in cells):
                numbers[name] = _number(cells[name], marks, most)
    if not (cells["from"] and cells["to"]):
        raise InputError("does not name both ends; fill in `from` and `to`")
    return Contact(cells["from"], cells["to"], **numbers)


def _number(cell: str, marks: str, most: float) -> float:
    if (match := _GROUPED.fullmatch(cell)) and match[1] not in marks:
        whole, part = cell.split(match[1])
        raise InputError(
            f'"{cell}" may have its thousands grouped; write {whole}{part}, or {whole}{marks}{part}'
        )
    try:
        number = float(cell.replace(",", ".") if "," in marks else cell)
    except ValueError:
        number = math.nan
    if not 0 <= number <= most:
        raise InputError(f'"{cell}" is not a number from 0 to {most:g}; write it with no unit or grouping')
    return number
