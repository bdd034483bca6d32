"""The reader for CCSDS Orbit Ephemeris Messages (OEM), in keyword-value notation (KVN) or XML."""

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import cast

import numpy as np

from spaceospf.formats.json_xml import xml_records
from spaceospf.formats.limits import MAX_OEM_STATES, check_count
from spaceospf.formats.text import first_content, lines, read_text
from spaceospf.model.errors import InputError, error_context, suggest
from spaceospf.model.time import Instant
from spaceospf.orbit.bodies import BODIES, BodyName
from spaceospf.orbit.cubic import hermite
from spaceospf.orbit.earth import DAY_S, Array, timescale
from spaceospf.orbit.ephemeris import LAST_INSTANT, body_positions
from spaceospf.orbit.trajectory import MAX_SPEED_KM_S, MAX_STATES, States

TOLERANCE_KM = 1.0
"""A state is dropped if interpolation reproduces it within this distance, because the table is flooded in an
LSA.
"""

_META = ("OBJECT_NAME", "OBJECT_ID", "CENTER_NAME", "REF_FRAME", "TIME_SYSTEM")
_STATE = ("EPOCH", "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
_FRAMES = ("ICRF", "GCRF", "EME2000", "J2000")
# This is the offset of each time system behind Terrestrial Time (TT). TDB is within 2 ms of TT.
_BEHIND_TT_S = {"TT": 0.0, "TDB": 0.0, "TAI": 32.184, "GPS": 51.184}


@dataclass(slots=True)
class _Segment:
    """One segment of an OEM.

    `line` is the line of its META_START, and `key_lines` has the line of each key in `meta`.
    """

    line: int
    meta: dict[str, str] = field(default_factory=dict)
    key_lines: dict[str, int] = field(default_factory=dict)
    rows: list[list[float]] = field(default_factory=list)

    def key_error(self, key: str, problem: str) -> InputError:
        return InputError(f"line {self.key_lines.get(key, self.line)}: {key}: {problem}")

    def choice(self, key: str, known: Collection[str], value: str | None = None) -> str:
        value = self.meta.get(key, "") if value is None else value
        if value not in known:
            problem = f'"{value}" is not supported' if value else "is missing"
            raise self.key_error(key, f"{problem}; {suggest(value, known)}")
        return value


def read_oem(path: Path) -> States:
    """Read all segments, relative to the central body of the first.

    Where two overlap, the later in the file applies.
    """
    if not (segments := _segments(path)):
        raise InputError(f"{path}: is not an OEM, since it has no META_START")
    with error_context(str(path)):
        for segment in segments:
            _check(segment, segments[0])
        body = _central_body(segments[0])
        tables = [_drop_redundant_states(_states_relative_to(body, segment)) for segment in segments]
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
            with error_context(f"{path}: line {number}"):
                rows, state = segments[-1].rows, _state(line)
                if not rows or state[0] > rows[-1][0]:
                    rows.append(state)
                elif state != rows[-1]:
                    raise InputError(
                        "its time is not after that of the previous state; sort the states by time"
                    )
    return segments


def _check(segment: _Segment, first: _Segment) -> None:
    if len(segment.rows) < 2:
        raise InputError(f"line {segment.line}: begins a segment with fewer than two states; add some")
    for key in ("OBJECT_ID", "OBJECT_NAME"):
        value_here, first_value = segment.meta.get(key), first.meta.get(key)
        if value_here and first_value and value_here != first_value:
            raise segment.key_error(
                key, f'"{value_here}" is not "{first_value}", as above; give each spacecraft its own file'
            )


def _kvn_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yield each line in upper case with its number. XML is converted to the equivalent KVN lines."""
    text = read_text(path)
    if not first_content(text).startswith("<"):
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
    # A date may contain spaces, and it ends with the time of day.
    count = next((index for index, word in enumerate(words, 1) if ":" in word), 1)
    epoch = " ".join(words[:count])
    try:
        numbers = [float(word.replace("D", "E")) for word in words[count:]]  # Fortran writes 1.5D+03.
    except ValueError:
        numbers = []
    if len(numbers) not in (6, 9) or not all(abs(number) < 1e12 for number in numbers):
        raise InputError("a state is a time, three numbers of position (km) and three of velocity (km/s)")
    if math.hypot(*numbers[3:6]) > MAX_SPEED_KM_S:
        raise InputError(f"its speed is over {MAX_SPEED_KM_S:,} km/s; write km and km/s, not meters")
    return [Instant.parse(epoch), *numbers[:6]]


def _central_body(segment: _Segment) -> BodyName:
    # A barycenter is treated as its planet, except for the Earth, which is far from the barycenter of its
    # system.
    name = re.sub(r"(?<!earth) barycent(er|re)$", "", segment.meta.get("CENTER_NAME", "").lower())
    return cast(BodyName, segment.choice("CENTER_NAME", BODIES, name))


def _states_relative_to(body: BodyName, segment: _Segment) -> Array:
    """Return the states of a segment with times in UTC and positions relative to `body`."""
    table = np.array(segment.rows)
    segment.choice("REF_FRAME", _FRAMES)
    if (system := segment.choice("TIME_SYSTEM", ["UTC", *_BEHIND_TT_S])) != "UTC":
        days, seconds = np.divmod(table[:, 0] + _BEHIND_TT_S[system], DAY_S)
        moments = timescale().tt(1970, 1, 1 + days.astype(np.int64), 0, 0, seconds).utc_datetime()
        table[:, 0] = [moment.timestamp() for moment in moments]
    if (center := _central_body(segment)) != body:
        if table[-1, 0] + 1 >= LAST_INSTANT:
            raise segment.key_error(
                "CENTER_NAME", "must match the first segment after the planetary ephemeris ends"
            )
        before, now, after = (
            body_positions(BODIES[center], t) - body_positions(BODIES[body], t)
            for t in table[:, 0] + [[-1], [0], [1]]
        )
        table[:, 1:] += np.hstack([now, (after - before) / 2])
    return table


def _drop_redundant_states(table: Array) -> Array:
    """Drop the states that interpolation can reproduce.

    The first and last states are kept. Each span is split at the state with the largest error, until all errors
    are within the tolerance.
    """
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
