"""The reader for sites (ground stations) in CSV, with or without a header, or in GeoJSON."""

import logging
import re
from collections.abc import Collection
from pathlib import Path

from spaceospf.formats import csv_table, geojson
from spaceospf.formats.limits import MAX_ROUTERS, check_count
from spaceospf.formats.site_columns import KNOWN, RANGES, SETTINGS, column, name_column, resembled
from spaceospf.formats.text import read_text
from spaceospf.model.errors import InputError, error_context, printable
from spaceospf.model.ids import check_name

log = logging.getLogger(__name__)

_Table = list[tuple[str, dict[str, str]]]

_MAX_NAME_LENGTH = 64
_UNITS_PER_KM = {"altitude_km": 1, "altitude_m": 1000, "altitude_ft": 1000 / 0.3048}
_ANGLE = re.compile(
    r"(?P<sign>[-+NSEW]?) ?(?P<degrees>\d{1,3}(?:\.\d*)?)"
    r"(?:(?: ?[°º] ?|[: ])(?P<minutes>[0-5]?\d(?:\.\d*)?)"
    r"(?:(?: ?' ?|[: ])(?P<seconds>[0-5]?\d(?:\.\d*)?) ?(?:\"|'')?| ?')?| ?[°º])?"
    r" ?(?P<side>[NSEW]?)"
)
# An angle never has a thousands separator, so a comma is always a decimal comma.
_TO_ASCII = str.maketrans(",\u2212\u2013\u2032\u2019\u2033\u201d", ".--''\"\"")
_FLOAT = re.compile(r"[-+]?\d*\.\d+|[-+]?\d(?:\.\d*)?E[-+]?\d+")
_HEADER_HINT = "begin with the line name,lat_deg,lon_deg"


def read_sites(path: Path, taken: Collection[str | None] = ()) -> list[tuple[str, dict[str, object]]]:
    """Return the place of each site in the file, such as "line 3", and its values under the keys of [[site]].

    The names differ from each other and from those in `taken`.
    """
    text = read_text(path)
    table, marks = (
        (geojson.parse_geojson(path, text), ".") if geojson.is_json(text) else _csv_rows(path, text)
    )
    if without_unit := [place for place, cells in table if cells.get("height", "").strip("0.,")]:
        message = "%s: %s: heights without a unit are ignored; name the column altitude_m or altitude_km"
        log.warning(message, path, without_unit[0])
    sites = []
    for (place, cells), name in zip(table, _unique_names(path, table, taken), strict=True):
        with error_context(f"{path}: {place}"):
            sites.append((place, {"name": check_name(name)} | _site(cells, marks)))
    return sites


def _unique_names(path: Path, table: _Table, taken: Collection[str | None]) -> list[str]:
    """Shorten long names, and add -2, -3 and so on to repeated ones. A name that occurs once is never taken away."""
    given = [csv_table.unescape_name(cells["name"]) for _, cells in table]
    used, reserved, names = set(taken), set(given), []
    numbers: dict[str, int] = {}
    for original in given:
        name = stem = original[:_MAX_NAME_LENGTH].rstrip()
        while name in used or (name != original and name in reserved):
            numbers[stem] = numbers.get(stem, 1) + 1
            name = stem[: _MAX_NAME_LENGTH - len(suffix := f"-{numbers[stem]}")] + suffix
        used.add(name)
        names.append(name)
    changes = [f'"{new}" ({row[0]})' for row, old, new in zip(table, given, names, strict=True) if old != new]
    if changes:
        shown = ", ".join(changes[:10]) + (f" and {len(changes) - 10} more" if len(changes) > 10 else "")
        message = "%s: sites whose names are repeated or over %d characters long are named %s"
        log.warning(message, path, _MAX_NAME_LENGTH, printable(shown))
    return names


def _csv_rows(path: Path, text: str) -> tuple[_Table, str]:
    """Return the rows of a CSV file, and its decimal marks."""
    header_line = csv_table.find_line(text, _is_header) or csv_table.find_line(
        text, _is_header, comments=True
    )
    top = header_line or csv_table.find_line(text, _is_row)
    if top is None or not (rows := list(csv_table.rows(path, text, *top, MAX_ROUTERS, "sites"))):
        raise InputError(f"{path}: holds no site; {_HEADER_HINT}, and add a row for each")
    header = _header(path, rows.pop(0)) if header_line else _infer_columns(path, rows[0])
    if rows and csv_table.key(rows[-1][1][0]) in ("total", "totals", "grandtotal", "sum"):
        log.warning("%s: line %d: is ignored, because it is a row of totals", path, rows.pop()[0])
    if not rows:
        raise InputError(f"{path}: line {top[0]}: is a header with no site below it; add a row for each")
    check_count(path, len(rows), MAX_ROUTERS, "sites")
    table = [(f"line {row[0]}", csv_table.cells_by_name(path, header, row)) for row in rows]
    if not header_line and (
        line := next((n for n, row in rows if any(row[len([*filter(None, header)]) :])), 0)
    ):
        log.warning("%s: line %d: its last columns are ignored; add a header that names them", path, line)
    numbers = (cells.get(name, "") for _, cells in table for name in ("lat_deg", "lon_deg", *RANGES))
    return table, csv_table.decimal_marks(numbers, top[1])


def contains_sites(text: str) -> bool:
    return geojson.contains_geojson(text) or csv_table.find_line(text, _is_header) is not None


def _is_header(cells: list[str]) -> bool:
    return len(cells) > 1 and not {"lat_deg", "lon_deg"}.isdisjoint(map(column, cells))


def _is_row(cells: list[str]) -> bool:
    """Return True if a line is a data row and not a title, which has fewer than three cells.

    A line with an unclosed quotation mark also counts, because its row continues on the next line.
    """
    return sum(bool(cell.strip()) for cell in cells) >= 3 or "".join(cells).count('"') % 2 == 1


def _header(path: Path, row: csv_table.Row) -> list[str]:
    line, cells = row
    label = name_column(names := [column(cell) for cell in cells])
    header = ["name" if name == label else name for name in names]
    if twice := [name for name in KNOWN if header.count(name) > 1]:
        raise InputError(f'{path}: line {line}: has the column "{twice[0]}" twice; remove one')
    for cell, name in zip(cells[:1000], header, strict=False):
        if (
            name not in (*KNOWN, "height")
            and (near := resembled(cell))
            and not (near in KNOWN[:3] and near in header)
        ):
            message = '%s: line %d: the column "%s" is ignored; did you mean "%s"?'
            log.warning(message, path, line, printable(cell), near)
    if missing := [name for name in KNOWN[:3] if name not in header]:
        raise InputError(f'{path}: line {row[0]}: has no column "{missing[0]}"; {_HEADER_HINT}')
    return header


def _infer_columns(path: Path, row: csv_table.Row) -> list[str]:
    """Infer the columns of a file without a header.

    A row has a name, a latitude and a longitude. In Hypatia's layout, it also has an ID before them and an
    altitude in meters after them.
    """
    line, cells = row
    is_angle = [_is_angle(cell) for cell in cells[:4]]
    if re.match(r"-?\d+,\d+,-?\d+,\d+(,|$)", ",".join(cells[1:5])) and "," not in "".join(cells[1:5]):
        raise InputError(f"{path}: line {line}: may have decimal commas between commas; write decimal points")
    if is_angle[1:3] == [True, True] and not (is_angle[0] and is_angle[3:] == [True]):
        names = ["name", "lat_deg", "lon_deg", "height"]
    elif re.fullmatch(r"\d+(\.0)?", cells[0]) and is_angle[1:] == [False, True, True]:
        names = ["id", "name", "lat_deg", "lon_deg", "altitude_m"]
    else:
        raise InputError(
            f"{path}: line {line}: is neither a header nor a name, a latitude and a longitude; {_HEADER_HINT}"
        )
    filled = max(index for index, cell in enumerate(cells) if cell) + 1
    return names[:filled] + [""] * (len(cells) - min(filled, len(names)))


def _is_angle(cell: str) -> bool:
    """Return True if a cell is an angle. Text that could also be a name, such as S1, does not count."""
    return not re.fullmatch(r"[NSEW] ?\d+", text := _normalize(cell)) and bool(
        _ANGLE.fullmatch(text) or _FLOAT.fullmatch(text)
    )


def _site(cells: dict[str, str], marks: str) -> dict[str, object]:
    site: dict[str, object] = {}
    for name, sides, max_deg in (("lat_deg", "NS", 90), ("lon_deg", "EW", 360)):
        with error_context(name):
            site[name] = _degrees(cells[name], sides, max_deg)
    for name, span in RANGES.items():
        if cells.get(name):
            with error_context(name):
                value = csv_table.number(cells[name], marks, *span)
            site |= {"altitude_km": value / _UNITS_PER_KM[name]} if name in _UNITS_PER_KM else {name: value}
    return site | {name: _setting(cells[name]) for name in SETTINGS if cells.get(name)}


def _setting(cell: str) -> object:
    if re.fullmatch(r"[0-9]{1,9}(\.0*)?", cell):
        return int(float(cell))
    return {"true": True, "false": False}.get(cell.lower(), cell)


def _normalize(cell: str) -> str:
    return cell.upper().translate(_TO_ASCII)


def _degrees(cell: str, sides: str, max_deg: float) -> float:
    match = _ANGLE.fullmatch(_normalize(cell))
    if not match or (side := match["sign"] + match["side"]) not in ("", "+", "-", *sides):
        return csv_table.number(
            _normalize(cell) if _FLOAT.fullmatch(_normalize(cell)) else cell, ".", -max_deg, max_deg
        )
    degrees = (
        float(match["degrees"]) + float(match["minutes"] or 0) / 60 + float(match["seconds"] or 0) / 3600
    )
    if degrees > max_deg:
        raise InputError(f'"{cell}" is over {max_deg} degrees; check the order of the columns')
    return -degrees if side in ("-", sides[1]) else degrees
