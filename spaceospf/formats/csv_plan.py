"""A contact plan from CSV."""

import logging
import re
from dataclasses import replace
from pathlib import Path

from spaceospf.formats import tables
from spaceospf.formats.limits import MOST_CONTACTS
from spaceospf.model.contact import Contact, ContactPlan
from spaceospf.model.dates import is_day_first
from spaceospf.model.errors import InputError, blame
from spaceospf.model.time import LONGEST_S, Instant

log = logging.getLogger(__name__)

COLUMNS = ["from", "to", "start", "end", "delay", "rate"]

_SPELLINGS = {
    **dict.fromkeys(("source", "src", "sender"), "from"),
    **dict.fromkeys(("destination", "dest", "dst", "receiver"), "to"),
    **dict.fromkeys(("starttime", "starts"), "start"),
    **dict.fromkeys(("endtime", "ends"), "end"),
    **dict.fromkeys(("owlt", "owlts", "delays"), "delay"),
    **dict.fromkeys(("ratebitspersec", "ratebps", "ratebits"), "rate"),
    "errorrate": "error_rate",
    "powerw": "power",
}
_MOST = {
    **dict.fromkeys(("start", "end", "delay"), LONGEST_S),
    "rate": 1e18,
    "error_rate": 1.0,
    "power": 1e9,
    "confidence": 1.0,
}
_TIMES = ("start", "end")
_SERIALS = (36526, 73051)  # The years 2000 to 2099, as a spreadsheet counts days.


def header_line(text: str) -> tuple[int, str] | None:
    return tables.find_line(text, lambda cells: {"from", "to"} <= set(map(_column, cells)))


def parse_csv_plan(path: Path, text: str) -> ContactPlan:
    """Times are all seconds, or all dates, of which the earliest is then the plan's start."""
    if (top := header_line(text)) is None:
        raise InputError(f"{path}: has no header of a contact plan; begin with the line {','.join(COLUMNS)}")
    first, *rows = list(tables.rows(path, text, *top, MOST_CONTACTS, "contacts")) or [(top[0], [])]
    header = tables.columns(path, first, _column, ["from", "to", *_MOST])
    if lacking := [name for name in COLUMNS if name not in header and name != "delay"]:
        raise InputError(f'{path}: line {first[0]}: has no column "{lacking[0]}"; write {",".join(COLUMNS)}')
    if not rows:
        raise InputError(f"{path}: line {first[0]}: is a header with no contact below it; add a row for each")

    def cells_of(*names: str) -> list[str]:
        places = [index for index, name in enumerate(header) if name in names]
        return [cells[index] for _, cells in rows for index in places if index < len(cells)]

    dated = _is_date(tables.named(path, header, rows[0])["start"])
    marks = tables.decimal_marks(
        cells_of(*(name for name in _MOST if not (dated and name in _TIMES))), top[1]
    )
    day_first = is_day_first(cells_of(*_TIMES)) if dated else None
    contacts = []
    for row in rows:
        cells = tables.named(path, header, row)
        with blame(f"{path}: line {row[0]}"):
            contacts.append(_contact(cells, marks, dated, day_first))
    # A data frame may save node numbers as floats.
    if all(re.fullmatch(r"[0-9]+\.0", name) for c in contacts for name in (c.source, c.destination)):
        contacts = [replace(c, source=c.source[:-2], destination=c.destination[:-2]) for c in contacts]
    if not dated:
        if all(_SERIALS[0] < c.start < c.end < min(c.start + 1, _SERIALS[1]) for c in contacts):
            message = "%s: line %d: times are read as seconds, but look like a spreadsheet's days; format them as dates"
            log.warning(message, path, rows[0][0])
        return ContactPlan(tuple(contacts))
    origin = min(contact.start for contact in contacts)
    return ContactPlan(
        tuple(replace(c, start=c.start - origin, end=c.end - origin) for c in contacts), origin
    )


def _column(cell: str) -> str:
    return _SPELLINGS.get(name := tables.key(cell), name)


def _is_date(cell: str) -> bool:
    return bool(
        re.match(r"\d{4}-\d\d|\d{1,4}[-/]\d\d?[-/]|\d{1,4}\.\d\d?\.\d|.{0,12}[A-Za-z]{3}.{0,9}\d", cell)
    )


def _contact(cells: dict[str, str], marks: str, dated: bool, day_first: bool | None) -> Contact:
    numbers = {"delay": 0.0}
    for name, most in _MOST.items():
        try:
            if dated and name in _TIMES:
                numbers[name] = float(Instant.parse(cells[name], day_first))
            elif cells.get(name) or (name in COLUMNS and name in cells):
                numbers[name] = tables.number(cells[name], marks, 0, most)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    if not (cells["from"] and cells["to"]):
        raise InputError("does not name both ends; fill in `from` and `to`")
    return Contact(tables.name_in(cells["from"]), tables.name_in(cells["to"]), **numbers)
