"""A table of states, from a CCSDS Orbit Ephemeris Message in KVN or XML."""

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import cast

import numpy as np

from spaceospf.formats.json_xml import xml_records
from spaceospf.formats.limits import MAX_OEM_STATES, check_count
from spaceospf.formats.text import lines, opening, read_text
from spaceospf.model.errors import InputError, blame, suggest
from spaceospf.model.time import Instant
from spaceospf.orbit.bodies import BODIES, BodyName
from spaceospf.orbit.cubic import hermite
from spaceospf.orbit.earth import DAY_S, Array, timescale
from spaceospf.orbit.ephemeris import LAST_INSTANT, centres
from spaceospf.orbit.trajectory import FASTEST_KM_S, MAX_STATES, States

TOLERANCE_KM = 1.0
"""States that a cubic through their neighbors gives this closely are left out, since the table is flooded."""

_META = ("OBJECT_NAME", "OBJECT_ID", "CENTER_NAME", "REF_FRAME", "TIME_SYSTEM")
_STATE = ("EPOCH", "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
_FRAMES = ("ICRF", "GCRF", "EME2000", "J2000")
# How far each time system is behind TT. TDB is within 2 ms of it.
_BEHIND_TT_S = {"TT": 0.0, "TDB": 0.0, "TAI": 32.184, "GPS": 51.184}


@dataclass(slots=True)
class _Segment:
    """`line` is that of its META_START, and `key_lines` those of its `meta`."""

    line: int
    meta: dict[str, str] = field(default_factory=dict)
    key_lines: dict[str, int] = field(default_factory=dict)
    rows: list[list[float]] = field(default_factory=list)

    def fault(self, key: str, problem: str) -> InputError:
        return InputError(f"line {self.key_lines.get(key, self.line)}: {key}: {problem}")

    def choice(self, key: str, known: Collection[str], value: str | None = None) -> str:
        value = self.meta.get(key, "") if value is None else value
        if value not in known:
            problem = f'"{value}" is not supported' if value else "is missing"
            raise self.fault(key, f"{problem}; {suggest(value, known)}")
        return value


def read_oem(path: Path) -> States:
    """All segments, about the first one's centre. Where two overlap, the later in the file holds."""
    if not (segments := _segments(path)):
        raise InputError(f"{path}: is not an OEM, since it has no META_START")
    with blame(str(path)):
        for segment in segments:
            _check(segment, segments[0])
        body = _centre(segments[0])
        tables = [_thinned(_about(body, segment)) for segment in segments]
    if sum(map(len, tables)) > MAX_STATES:
        raise InputError(
            f"{path}: needs over {MAX_STATES} states to stay within {TOLERANCE_KM:g} km; shorten it"
        )
    try:
        return States(tuple(tuple(map(tuple, table.tolist())) for table in tables), body)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _segments(path: Path) -> list[_Segment]:
    segments: list[_Segment] = []
    in_covariance = False
    for number, line in _kvn_lines(path):
        if line.startswith("COVARIANCE_"):
            in_covariance = line == "COVARIANCE_START"
        elif line == "META_START":
            segments.append(_Segment(number))
            in_covariance = False
            check_count(path, len(segments), MAX_STATES // 2, "segments")
        elif not segments or in_covariance or line in ("", "META_STOP") or line.startswith(("COMMENT", "#")):
            continue
        elif match := re.fullmatch(r"(\w+)\s*=\s*(.*)", line):
            segments[-1].meta[match[1]], segments[-1].key_lines[match[1]] = match[2], number
        else:
            with blame(f"{path}: line {number}"):
                rows, state = segments[-1].rows, _state(line)
                if not rows or state[0] > rows[-1][0]:
                    rows.append(state)
                elif state != rows[-1]:
                    raise InputError("its time is not after that of the state before it; put them in order")
    return segments


def _check(segment: _Segment, first: _Segment) -> None:
    if len(segment.rows) < 2:
        raise InputError(f"line {segment.line}: begins a segment with fewer than two states; add some")
    for key in ("OBJECT_ID", "OBJECT_NAME"):
        ours, theirs = segment.meta.get(key), first.meta.get(key)
        if ours and theirs and ours != theirs:
            raise segment.fault(key, f'"{ours}" is not "{theirs}", as above; give each craft its own file')


def _kvn_lines(path: Path) -> Iterator[tuple[int, str]]:
    """In capitals, each with its number. XML is put into the same words."""
    text = read_text(path)
    if not opening(text).startswith("<"):
        check_count(path, text.count("\n"), MAX_OEM_STATES, "lines")
        yield from lines(text.upper())
        return
    for number, tag, fields in xml_records(path, text, {"METADATA", "STATEVECTOR"}, MAX_OEM_STATES):
        if tag == "METADATA":
            yield number, "META_START"
            yield from ((number, f"{key} = {fields.get(key, '')}".upper()) for key in _META)
        else:
            yield number, " ".join(fields.get(key, "") for key in _STATE).upper()


def _state(line: str) -> list[float]:
    words = line.replace(",", ".").split(maxsplit=20)
    # A date may have spaces in it, and ends with the time of day.
    count = next((index for index, word in enumerate(words, 1) if ":" in word), 1)
    epoch = " ".join(words[:count])
    try:
        numbers = [float(word.replace("D", "E")) for word in words[count:]]  # Fortran writes 1.5D+03.
    except ValueError:
        numbers = []
    if len(numbers) not in (6, 9) or not all(abs(number) < 1e12 for number in numbers):
        raise InputError("a state is a time, three numbers of position (km) and three of velocity (km/s)")
    if math.hypot(*numbers[3:6]) > FASTEST_KM_S:
        raise InputError(f"its speed is over {FASTEST_KM_S:,} km/s; write km and km/s, not metres")
    return [Instant.parse(epoch), *numbers[:6]]


def _centre(segment: _Segment) -> BodyName:
    # Only the Earth is far from the barycentre of its system.
    name = re.sub(r"(?<!earth) barycent(er|re)$", "", segment.meta.get("CENTER_NAME", "").lower())
    return cast(BodyName, segment.choice("CENTER_NAME", BODIES, name))


def _about(body: BodyName, segment: _Segment) -> Array:
    """Its states in UTC, and about `body`."""
    table = np.array(segment.rows)
    segment.choice("REF_FRAME", _FRAMES)
    if (system := segment.choice("TIME_SYSTEM", ["UTC", *_BEHIND_TT_S])) != "UTC":
        days, seconds = np.divmod(table[:, 0] + _BEHIND_TT_S[system], DAY_S)
        moments = timescale().tt(1970, 1, 1 + days.astype(np.int64), 0, 0, seconds).utc_datetime()
        table[:, 0] = [moment.timestamp() for moment in moments]
    if (centre := _centre(segment)) != body:
        if table[-1, 0] + 1 >= LAST_INSTANT:
            raise segment.fault("CENTER_NAME", "must be the first segment's, past the planets' ephemeris")
        before, now, after = (
            centres(BODIES[centre], t) - centres(BODIES[body], t) for t in table[:, 0] + [[-1], [0], [1]]
        )
        table[:, 1:] += np.hstack([now, (after - before) / 2])
    return table


def _thinned(table: Array) -> Array:
    """Keep the ends, and split each span at its worst state until none is too far off."""
    kept, spans = {0, len(table) - 1}, [(0, len(table) - 1)]
    while spans and len(kept) <= MAX_STATES:
        first, last = spans.pop()
        inner, span_s = table[first + 1 : last], table[last, 0] - table[first, 0]
        fractions = (inner[:, 0] - table[first, 0]) / span_s
        errors = np.linalg.norm(
            hermite(table[[first], 1:], table[[last], 1:], fractions, span_s) - inner[:, 1:4], axis=1
        )
        if errors.size and errors.max() > TOLERANCE_KM:
            kept.add(worst := first + 1 + int(errors.argmax()))
            spans += [(first, worst), (worst, last)]
    return table[sorted(kept)]
