"""The parser for CCSDS Orbit Ephemeris Messages (OEM), in keyword-value notation (KVN) or XML."""

import logging
import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from spaceospf.formats.json_xml import xml_records
from spaceospf.formats.limits import MAX_OEM_SEGMENTS, MAX_OEM_STATES, check_count
from spaceospf.formats.state_table import TIME_SYSTEMS, Segment, to_utc
from spaceospf.formats.text import first_content, lines
from spaceospf.model.arrays import np
from spaceospf.model.errors import InputError, error_context, printable
from spaceospf.model.time import Instant
from spaceospf.orbit.bodies import BODIES
from spaceospf.orbit.frames import FRAMES, OF_DATE, Center, frame_named, to_icrf
from spaceospf.orbit.interpolation import DEFAULT_METHOD, Method
from spaceospf.orbit.trajectory import MAX_SPEED_KM_S

log = logging.getLogger(__name__)

_USEABLE = ("USEABLE_START_TIME", "USEABLE_STOP_TIME")
_META = ("OBJECT_NAME", "OBJECT_ID", "CENTER_NAME", "REF_FRAME", "REF_FRAME_EPOCH", "TIME_SYSTEM")
_META_KEYS = (*_META, *_USEABLE, "INTERPOLATION", "INTERPOLATION_DEGREE")
_STATE = ("EPOCH", "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
_MAX_DEGREE = 31
# A barycenter is treated as its planet, except for the Earth, which is far from the barycenter of its system.
_CENTERS: dict[str, Center] = {
    **{name + suffix: name for name in BODIES for suffix in ("", " barycenter")},
    **dict.fromkeys(("solar system barycenter", "ssb"), "solar system barycenter"),
    **dict.fromkeys(("earth barycenter", "earth moon barycenter", "emb"), "earth-moon barycenter"),
}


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

    def unsupported(self, key: str, known: Collection[str]) -> InputError:
        """The message never suggests a similar name, because the numbers would be wrong under another name."""
        if not (value := self.meta.get(key)):
            return self.key_error(key, "is missing; export the file again, with all of its metadata")
        fix = f"have the tool that wrote the file convert the states to one of {', '.join(known)}"
        return self.key_error(key, f'"{value}" is not supported; {fix}')


def parse_oem(path: Path, text: str) -> list[Segment]:
    if not (segments := _segments(path, text)):
        raise InputError(
            f"{path}: is not an OEM, since it has no META_START, nor a Horizons table with $$SOE"
        )
    with error_context(str(path)):
        for segment in segments:
            _check(segment, segments[0])
        parsed = [_interpret(path, segment) for segment in segments]
        if not (usable := [segment for segment in parsed if segment.usable[0] < segment.usable[1]]):
            raise segments[0].key_error(_USEABLE[0], "no state is within the useable times; correct them")
    return usable


def _segments(path: Path, text: str) -> list[_Segment]:
    segments: list[_Segment] = []
    in_covariance = False
    for number, line in _kvn_lines(path, text):
        if line.startswith("COVARIANCE_"):
            in_covariance = line == "COVARIANCE_START"
        elif line == "META_START":
            segments.append(_Segment(number))
            in_covariance = False
            check_count(path, len(segments), MAX_OEM_SEGMENTS, "segments")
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


def _kvn_lines(path: Path, text: str) -> Iterator[tuple[int, str]]:
    """Yield each line in upper case with its number. XML is converted to the equivalent KVN lines."""
    if not first_content(text).startswith("<"):
        check_count(path, text.count("\n"), MAX_OEM_STATES, "lines")
        yield from lines(text.upper())
        return
    for number, tag, fields in xml_records(path, text, {"METADATA", "STATEVECTOR"}, MAX_OEM_STATES):
        if tag == "METADATA":
            yield number, "META_START"
            yield from ((number, f"{key} = {fields.get(key, '')}".upper()) for key in _META_KEYS)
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


def _interpret(path: Path, segment: _Segment) -> Segment:
    meta, table = segment.meta, np.array(segment.rows)
    name = re.sub(r"[\s_-]+", " ", meta.get("CENTER_NAME", "").lower()).replace("centre", "center")
    if name not in _CENTERS:
        raise segment.unsupported(
            "CENTER_NAME", [name.upper() for name in (*BODIES, "solar system barycenter")]
        )
    if (frame := frame_named(meta.get("REF_FRAME", ""))) is None:
        raise segment.unsupported("REF_FRAME", FRAMES)
    if (system := meta.get("TIME_SYSTEM", "")) not in TIME_SYSTEMS:
        raise segment.unsupported("TIME_SYSTEM", TIME_SYSTEMS)
    if frame in OF_DATE and meta.get("REF_FRAME_EPOCH"):
        epoch = np.full(len(table), _time(segment, "REF_FRAME_EPOCH", 0))
        table[:, 1:], frame = to_icrf(frame, epoch, table[:, 1:]), "ICRF"
    first, last = table[0, 0], table[-1, 0]
    usable = max(first, _time(segment, _USEABLE[0], first)), min(last, _time(segment, _USEABLE[1], last))
    start, end, *table[:, 0] = to_utc(system, np.array([*usable, *table[:, 0]])).tolist()
    return Segment(segment.line, table, frame, _CENTERS[name], _method(path, segment), (start, end))


def _time(segment: _Segment, key: str, default: float) -> float:
    try:
        return Instant.parse(segment.meta[key].replace(",", ".")) if segment.meta.get(key) else default
    except InputError as error:
        raise segment.key_error(key, str(error)) from None


def _method(path: Path, segment: _Segment) -> Method:
    name = segment.meta.get("INTERPOLATION") or "HERMITE"
    if name == "LINEAR":
        return Method(2, is_hermite=False)
    if not name.startswith(("HERMIT", "LAGRANG")):
        message = '%s: line %d: INTERPOLATION: "%s" is not supported, so %s is used'
        log.warning(message, path, segment.key_lines["INTERPOLATION"], printable(name), DEFAULT_METHOD)
        return DEFAULT_METHOD
    text = segment.meta.get("INTERPOLATION_DEGREE") or str(DEFAULT_METHOD.degree)
    if not (match := re.fullmatch(r"\+?([0-9]{1,3})(?:[.,]0*)?", text)) or int(match[1]) > _MAX_DEGREE:
        raise segment.key_error("INTERPOLATION_DEGREE", f'"{text}" is not a whole number up to {_MAX_DEGREE}')
    is_hermite = name.startswith("HERMIT")
    return Method(max(2, int(match[1]) // (1 + is_hermite) + 1), is_hermite)
