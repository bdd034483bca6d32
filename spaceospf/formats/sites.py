"""The reader for sites (ground stations) in CSV, with or without a header."""

import logging
import re
from pathlib import Path

from spaceospf.formats import csv_table
from spaceospf.formats.limits import MAX_ROUTERS, check_count
from spaceospf.formats.text import read_text
from spaceospf.model.errors import InputError, error_context

log = logging.getLogger(__name__)

_RANGES = {
    "altitude_km": (-12.0, 100.0),
    "altitude_m": (-12e3, 100e3),
    "min_elevation_deg": (-10.0, 90.0),
    "max_range_km": (1e-9, 1e12),
    "rate_bps": (0.0, 1e18),
    "error_rate": (0.0, 1.0),
    "power_w": (0.0, 1e9),
}
_KNOWN = ("name", "lat_deg", "lon_deg", "body", *_RANGES)
_HEIGHTS = ("altitude", "alt", "elevation", "elev", "height")
_DEGREES = ("", "deg", "degrees", "dd")
_SPELLINGS = {
    **{csv_table.key(name): name for name in _KNOWN},
    **{word + unit: "lat_deg" for word in ("lat", "latitude") for unit in (*_DEGREES, "n", "degn")},
    **{
        word + unit: "lon_deg"
        for word in ("lon", "lng", "long", "longitude")
        for unit in (*_DEGREES, "e", "dege")
    },
    **{word + unit: f"altitude_{unit}" for word in _HEIGHTS for unit in ("m", "km")},
    **dict.fromkeys(_HEIGHTS, "height"),
    **{
        word + unit: "min_elevation_deg"
        for word in ("minelevation", "minimumelevation", "minel", "elevationmask", "mask")
        for unit in _DEGREES
    },
}
_OTHER_NAMES = ("sitename", "stationname", "cityname", "site", "station", "city", "id")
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


def read_sites(path: Path) -> list[tuple[int, dict[str, object]]]:
    """Return the line number of each site, and its values under the keys of a [[site]] table."""
    text = read_text(path)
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
    table = [(row[0], csv_table.cells_by_name(path, header, row)) for row in rows]
    if lines_without_unit := [line for line, cells in table if cells.get("height", "").strip("0.,")]:
        message = "%s: line %d: heights without a unit are ignored; name the column altitude_m or altitude_km"
        log.warning(message, path, lines_without_unit[0])
    numbers = (cells.get(name, "") for _, cells in table for name in ("lat_deg", "lon_deg", *_RANGES))
    marks, sites = csv_table.decimal_marks(numbers, top[1]), []
    for line, cells in table:
        with error_context(f"{path}: line {line}"):
            sites.append((line, _site(cells, marks)))
    return sites


def contains_sites(text: str) -> bool:
    return csv_table.find_line(text, _is_header) is not None


def _column(cell: str) -> str:
    return _SPELLINGS.get(name := csv_table.key(cell), name)


def _is_header(cells: list[str]) -> bool:
    return len(cells) > 1 and not {"lat_deg", "lon_deg"}.isdisjoint(map(_column, cells))


def _is_row(cells: list[str]) -> bool:
    """Return True if a line is a data row and not a title, which has fewer than three cells.

    A line with an unclosed quotation mark also counts, because its row continues on the next line.
    """
    return sum(bool(cell.strip()) for cell in cells) >= 3 or "".join(cells).count('"') % 2 == 1


def _header(path: Path, row: csv_table.Row) -> list[str]:
    names = [_column(cell) for cell in row[1]]
    label = next((name for name in ("name", *_OTHER_NAMES) if name in names), "name")
    header = csv_table.columns(
        path, row, lambda cell: "name" if _column(cell) == label else _column(cell), _KNOWN
    )
    if missing := [name for name in _KNOWN[:3] if name not in header]:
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
    site: dict[str, object] = {"name": csv_table.parse_name(cells["name"])}
    for name, sides, max_deg in (("lat_deg", "NS", 90), ("lon_deg", "EW", 360)):
        with error_context(name):
            site[name] = _degrees(cells[name], sides, max_deg)
    for name, span in _RANGES.items():
        if cells.get(name):
            with error_context(name):
                value = csv_table.number(cells[name], marks, *span)
            site |= {"altitude_km": value / 1000} if name == "altitude_m" else {name: value}
    return site | ({"body": cells["body"]} if cells.get("body") else {})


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
