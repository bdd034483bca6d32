"""The parser for contact plans in CSV."""

import logging
import re
from dataclasses import replace
from pathlib import Path

from spaceospf.formats import csv_table
from spaceospf.formats.limits import MAX_CONTACTS, check_count
from spaceospf.formats.plan_rows import plan_from_rows
from spaceospf.model.contact import Contact, ContactPlan
from spaceospf.model.dates import is_day_first
from spaceospf.model.errors import InputError, error_context, printable
from spaceospf.model.time import MAX_S, Instant

log = logging.getLogger(__name__)

COLUMNS = ["from", "to", "start", "end", "delay", "rate"]

_HEADINGS = {
    "from": ("from", "source", "src", "sender", "fromnode", "sourcenode"),
    "to": ("to", "destination", "dest", "dst", "receiver", "tonode", "destinationnode"),
    "start": ("start", "starttime"),
    "end": ("end", "endtime", "stop", "stoptime"),
    "delay": ("delay", "owlt", "lighttime"),
    "rate": ("rate", "datarate"),
    "error_rate": ("errorrate",),
    "power": ("power", "powerw"),
}
_SECONDS = dict.fromkeys(("", "s", "sec", "seconds"), 0)
_UNITS = {
    **dict.fromkeys(("start", "end"), _SECONDS | {"utc": 0, "utcg": 0}),
    "delay": _SECONDS | {"ms": -3},
    "rate": {"": 0}
    | {
        prefix + unit: power
        for prefix, power in {"": 0, "k": 3, "m": 6, "g": 9}.items()
        for unit in ("bps", "bs", "bits", "bitss", "bitspersec")
    },
}
_SPELLINGS = {
    word + unit: (name, power)
    for name, words in _HEADINGS.items()
    for word in words
    for unit, power in _UNITS.get(name, {"": 0}).items()
}
"""Maps each accepted heading to its column and to the power of ten of its unit."""
_BYTES = re.compile(r"(?<!_)Bps|B/[sS]")
_LIKE_A_DELAY = re.compile("delay|owlt|light|latency|range|distance|rtt")
_MAX_BY_COLUMN = {
    **dict.fromkeys(("start", "end", "delay"), MAX_S),
    "rate": 1e18,
    "error_rate": 1.0,
    "power": 1e9,
    "confidence": 1.0,
}
_TIMES = ("start", "end")
_SPREADSHEET_DAYS = (36526, 73051)  # These are the years 2000 to 2099 as spreadsheet day numbers.


def header_line(text: str) -> tuple[int, str] | None:
    """Return the line number and the delimiter of the header, or None if the text has no contact plan header."""
    return csv_table.find_line(text, lambda cells: {"from", "to"} <= set(map(_column, cells)))


def parse_csv_plan(path: Path, text: str) -> ContactPlan:
    """Parse a plan whose times are either all seconds or all dates.

    With dates, the earliest is the plan's start.
    """
    if (top := header_line(text)) is None:
        raise InputError(f"{path}: has no contact plan header; begin with the line {','.join(COLUMNS)}")
    first, *rows = list(csv_table.rows(path, text, *top, MAX_CONTACTS, "contacts")) or [(top[0], [])]
    check_count(path, len(rows), MAX_CONTACTS, "contacts")
    header, powers = _header(path, first)
    if not rows:
        raise InputError(f"{path}: line {first[0]}: is a header with no contact below it; add a row for each")

    def cells_of(*names: str) -> list[str]:
        indexes = [index for index, name in enumerate(header) if name in names]
        return [cells[index] for _, cells in rows for index in indexes if index < len(cells)]

    dated = _is_date(csv_table.cells_by_name(path, header, rows[0])["start"])
    marks = csv_table.decimal_marks(
        cells_of(*(name for name in _MAX_BY_COLUMN if not (dated and name in _TIMES))), top[1]
    )
    day_first = is_day_first(cells_of(*_TIMES)) if dated else None
    contacts = []
    for row in rows:
        cells = csv_table.cells_by_name(path, header, row)
        with error_context(f"{path}: line {row[0]}"):
            contacts.append(_contact(cells, powers, marks, dated, day_first))
    # A data frame library may have saved the node numbers as floats, such as 1.0.
    if all(re.fullmatch(r"[0-9]+\.0", name) for c in contacts for name in (c.source, c.destination)):
        contacts = [replace(c, source=c.source[:-2], destination=c.destination[:-2]) for c in contacts]
    if not dated and all(
        _SPREADSHEET_DAYS[0] < c.start < c.end < min(c.start + 1, _SPREADSHEET_DAYS[1]) for c in contacts
    ):
        message = (
            "%s: line %d: times are read as seconds, but look like a spreadsheet's days; format them as dates"
        )
        log.warning(message, path, rows[0][0])
    return plan_from_rows(path, contacts, None, lambda index: rows[index][0], dated)


def _header(path: Path, row: csv_table.Row) -> tuple[list[str], dict[str, int]]:
    """Return the name of each column, and the power of ten for each column that is not in the base unit."""
    line, cells = row
    header = csv_table.columns(path, row, _column, ["from", "to", *_MAX_BY_COLUMN])
    if missing := [name for name in COLUMNS if name not in header and name != "delay"]:
        raise InputError(f'{path}: line {line}: has no column "{missing[0]}"; write {",".join(COLUMNS)}')
    if _BYTES.search(rate := cells[header.index("rate")]):
        raise InputError(
            f'{path}: line {line}: "{rate}" may be in bytes; use bits per second and name it "rate"'
        )
    if "delay" not in header and (
        similar := [cell for cell in cells if _LIKE_A_DELAY.search(csv_table.key(cell))]
    ):
        message = '%s: line %d: every delay is 0, since "%s" is ignored; add a "delay" column in seconds'
        log.warning(message, path, line, printable(similar[0]))
    known = filter(None, map(_SPELLINGS.get, map(csv_table.key, cells)))
    return header, {name: power for name, power in known if power}


def _column(cell: str) -> str:
    return _SPELLINGS.get(name := csv_table.key(cell), (name,))[0]


def _is_date(cell: str) -> bool:
    return bool(
        re.match(r"\d{4}[-/:年]\d|\d{1,4}[-/]\d\d?[-/]|\d{1,4}\.\d\d?\.\d|.{0,12}[A-Za-z]{3}.{0,9}\d", cell)
    )


def _contact(
    cells: dict[str, str], powers: dict[str, int], marks: str, dated: bool, day_first: bool | None
) -> Contact:
    numbers = {"delay": 0.0}
    for name, maximum in _MAX_BY_COLUMN.items():
        try:
            if dated and name in _TIMES:
                numbers[name] = float(Instant.parse(cells[name], day_first))
            elif cells.get(name) or (name in COLUMNS and name in cells):
                up, down = 10 ** max(power := powers.get(name, 0), 0), 10 ** max(-power, 0)
                numbers[name] = csv_table.number(cells[name], marks, 0, maximum * down / up) * up / down
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    if not (cells["from"] and cells["to"]):
        raise InputError("does not name both ends; fill in `from` and `to`")
    return Contact(csv_table.parse_name(cells["from"]), csv_table.parse_name(cells["to"]), **numbers)
