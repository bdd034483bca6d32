"""The parser for vector tables of JPL Horizons, in its plain or CSV layout, or wrapped in the JSON of its API."""

import logging
import math
import re
from pathlib import Path

from spaceospf.formats.json_xml import parse_json
from spaceospf.formats.limits import MAX_OEM_STATES, check_count
from spaceospf.formats.state_table import Segment, to_utc
from spaceospf.formats.text import first_content, line_at, lines
from spaceospf.model.arrays import np
from spaceospf.model.errors import InputError, error_context
from spaceospf.model.time import LAST_INSTANT
from spaceospf.orbit.bodies import BODIES, BodyName
from spaceospf.orbit.earth import DAY_S
from spaceospf.orbit.frames import Center
from spaceospf.orbit.interpolation import DEFAULT_METHOD, Method, interpolate
from spaceospf.orbit.trajectory import Site

log = logging.getLogger(__name__)

START = "$$SOE"
_END = "$$EOE"
_AU_KM = 149_597_870.7
_UNIX_EPOCH_JD = 2440587.5
_UNITS = {"KM-S": (1.0, 1.0), "KM-D": (1.0, DAY_S), "AU-D": (_AU_KM, DAY_S)}
_TIME_SYSTEMS = {"JDTDB": "TDB", "JDCT": "TDB", "JDTT": "TT", "JDUT": "UTC", "JDUTC": "UTC"}
_BODIES: dict[int, BodyName] = {body.naif_id: name for name, body in BODIES.items()}
_CENTERS: dict[int, Center] = {
    **{number // 100: name for number, name in _BODIES.items() if number % 100 == 99},
    **_BODIES,
    0: "solar system barycenter",
    3: "earth-moon barycenter",
}
_COMPONENTS = ("X", "Y", "Z", "VX", "VY", "VZ")
_POSITIONS_ONLY = Method(8, is_hermite=False)
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d+)?"
_ASK_FOR_VECTORS = "ask Horizons for a vector table, with EPHEM_TYPE=VECTORS and VEC_TABLE=2"


class _Header:
    """The lines above a table. `columns` are the names from the Julian date on."""

    def __init__(self, text: str, first_line: int) -> None:
        self._fields: dict[str, tuple[int, str]] = {}
        self.columns: list[str] = []
        for number, line in lines(text):
            if re.match(r"JD(TDB|CT|TT|UTC?)\b", line):
                self.columns = [cell.strip() for cell in line.split(",")]
            elif self.columns and not re.search("[*:]", line):
                self.columns += line.split()
            elif ":" in line:
                key, _, value = line.partition(":")
                self._fields[key.strip()] = (first_line + number - 1, value.strip())

    def get(self, key: str) -> str:
        return self._fields.get(key.upper(), (0, ""))[1]

    def error(self, key: str, fix: str) -> InputError:
        if key.upper() not in self._fields:
            return InputError(f'has no line "{key}"; save the whole output of Horizons, with its header')
        line, value = self._fields[key.upper()]
        return InputError(f'line {line}: {key}: "{value}" is not supported; ask Horizons for {fix}')


def parse_horizons(path: Path, text: str) -> list[Segment]:
    """Return a segment for each table. Several outputs for one target may follow each other in a file."""
    if first_content(text).startswith("{"):
        answer = parse_json(path, text)
        text = str(answer.get("result", "")) if isinstance(answer, dict) else ""
    check_count(path, text.count("\n"), 4 * MAX_OEM_STATES, "lines")
    text, segments, targets = text.upper(), [], set()
    offset, line = 0, 1
    with error_context(str(path)):
        while (start := text.find(START, offset)) >= 0:
            header = _Header(text[offset:start], line)
            line += line_at(text[offset:start], start) - 1
            if (offset := text.find(_END, start)) < 0:
                raise InputError(f"line {line}: begins a table that has no {_END}; download the file again")
            targets.add(header.get("Target body name").partition("{")[0].strip())
            if len(targets) > 1:
                raise InputError(f"line {line}: begins a table of another target; give each its own file")
            segments.append(_segment(header, text[start + len(START) : offset], line))
            if not header.get("Output type").startswith("GEOMETRIC") and header.get("Output type"):
                message = (
                    "%s: line %d: the states are as seen after the light time, so positions are late; %s"
                )
                log.warning(message, path, line, "ask Horizons for geometric states, with VEC_CORR=NONE")
            line += text.count("\n", start, offset)
        if not segments:
            raise InputError(f"has no table; {_ASK_FOR_VECTORS}")
    return segments


def _segment(header: _Header, text: str, line: int) -> Segment:
    if not {"X", "Y", "Z"} <= set(header.columns) or header.columns[0] not in _TIME_SYSTEMS:
        problem = "begins a table with no columns X, Y and Z in a header above it"
        raise InputError(f"line {line}: {problem}; {_ASK_FOR_VECTORS}")
    if (units := re.split("[ ,]", header.get("Output units"))[0]) not in _UNITS:
        raise header.error("Output units", "OUT_UNITS=KM-S")
    has_velocities = set(_COMPONENTS) <= set(header.columns)
    rows = _rows(header.columns, _COMPONENTS[: 6 if has_velocities else 3], text, line)
    if len(rows) < 2:
        raise InputError(f"line {line}: begins a table with fewer than two states; ask for a longer period")
    table, (length_km, time_s) = np.zeros((len(rows), 7)), _UNITS[units]
    table[:, : len(rows[0])] = rows
    table[:, 0] = to_utc(_TIME_SYSTEMS[header.columns[0]], table[:, 0])
    table[:, 1:4] *= length_km
    table[:, 4:] *= length_km / time_s
    method = DEFAULT_METHOD if has_velocities else _POSITIONS_ONLY
    segment = Segment(line, table, _frame(header), _center(header), method, (table[0, 0], table[-1, 0]))
    if not has_velocities:
        # Uneven steps fall back on a cubic, which needs some velocities before the better ones are known.
        table[:, 4:] = np.gradient(table[:, 1:4], table[:, 0], axis=0)
        table[:, 4:] = interpolate(table, method, table[:, 0])[:, 3:]
    return segment


def _rows(columns: list[str], wanted: tuple[str, ...], text: str, first_line: int) -> list[list[float]]:
    """Return the time and the wanted components of each record.

    A record of the plain layout is a line with the date, and then lines of numbers that may have labels.
    """
    records: list[tuple[int, list[str]]] = []
    for number, line in lines(text):
        if "," in line:
            records.append((number, line.split(",")))
        elif ":" in line or not records:
            records.append((number, line.split()[:1]))
        else:
            records[-1][1].extend(re.sub(r"[A-Z_]{1,9} {0,9}=", " ", line).split())
    places = [0, *map(columns.index, wanted)]
    rows: list[list[float]] = []
    for number, cells in records:
        with error_context(f"line {first_line + number - 1}"):
            row = _row(cells, places)
            if not rows or row[0] > rows[-1][0]:
                rows.append(row)
            elif row != rows[-1]:
                raise InputError("its time is not after that of the previous state; sort the states by time")
    return rows


def _row(cells: list[str], places: list[int]) -> list[float]:
    try:
        day, *numbers = (float(cells[place]) for place in places)
    except (ValueError, IndexError):
        day, numbers = math.nan, [math.nan]
    if not all(abs(number) < 1e12 for number in numbers):
        raise InputError("a state is a Julian date and a number for each column; download the file again")
    if not 0 <= (time := (day - _UNIX_EPOCH_JD) * DAY_S) < LAST_INSTANT:
        raise InputError("its Julian date is out of range; ask Horizons for times from 1970 to 2199")
    return [round(time, 3), *numbers]


def _frame(header: _Header) -> str:
    """Older versions of Horizons give the reference plane on a line of its own."""
    system = header.get("Reference frame")
    key = next((key for key in ("Coordinate systm", "Coordinate system") if header.get(key)), "")
    plane = header.get(key) if key else system
    if not re.search("ICRF|J2000|FK4|B1950", system) or re.search("OF.DATE|BODY|NODE", plane):
        raise header.error(key or "Reference frame", "REF_SYSTEM=ICRF and REF_PLANE=FRAME")
    if re.search("FK4|B1950", system):
        return "ECLIPB1950" if "ECLIPTIC" in plane else "FK4"
    return "ECLIPJ2000" if "ECLIPTIC" in plane else "ICRF"


def _center(header: _Header) -> Center:
    number = re.search(r"\((-?\d{1,9})\)\s*(\{|$)", header.get("Center body name"))
    if not number or int(number[1]) not in _CENTERS:
        raise header.error("Center body name", "the Sun, the Moon or a planet, such as CENTER=500@399")
    if header.get("Center-site name") in ("", "BODY CENTER", "GEOCENTRIC"):
        return _CENTERS[int(number[1])]
    place = re.match(rf"({_NUMBER}), *({_NUMBER}), *({_NUMBER}) *(\{{W-LON)?", header.get("Center geodetic"))
    if not place or int(number[1]) not in _BODIES or not all(abs(float(place[i])) <= 360 for i in (1, 2, 3)):
        raise header.error("Center-site name", f"the center of the body, with CENTER=500@{number[1]}")
    lon_deg, lat_deg, altitude_km = map(float, place.groups()[:3])
    return Site(lat_deg, -lon_deg if place[4] else lon_deg, altitude_km, body=_BODIES[int(number[1])])
