"""The parser for contact plans in ION's ionrc commands.

Rates are in bytes per second, and ranges in light seconds.
"""

import logging
import math
import re
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

from spaceospf.formats.limits import MAX_CONTACTS, check_count
from spaceospf.formats.text import lines
from spaceospf.model.contact import Contact, ContactPlan
from spaceospf.model.errors import InputError, error_context
from spaceospf.model.schedule import NEVER, Quality, Schedule, Segment
from spaceospf.model.time import MAX_S, Instant

log = logging.getLogger(__name__)

COMMAND = re.compile(
    r"^[ \t]*+(?::[ \t]*+)?a(?:dd)?[ \t]+(contact|range)[ \t]+[-+\d]", re.MULTILINE | re.IGNORECASE
)

_MISTYPED = re.compile(r"((?!e )\S{0,9} ?(contact|range)) [-+\d]\S* [-+\d]\S* \d+ \d+ \d")

_SYNTAX = {
    "contact": "a contact START END FROM TO BYTES_A_SECOND [CONFIDENCE]",
    "range": "a range START END FROM TO LIGHT_SECONDS",
}


class _Time(NamedTuple):
    """A time in seconds: since 1970 if `is_absolute`, and otherwise since the start of the plan."""

    seconds: float
    is_absolute: bool = False


class _Entry(NamedTuple):
    """One contact or range command. `value` is the rate of a contact or the distance of a range."""

    line: int
    start: _Time
    end: _Time
    ends: tuple[str, str]
    value: float
    confidence: float


def parse_ionrc(path: Path, text: str) -> ContactPlan:
    """Parse ionrc commands. The plan starts at the earliest absolute time, if there is one."""
    reader = _Reader()
    if text.count("\n") > MAX_CONTACTS:
        for kind, count in Counter(map(str.lower, COMMAND.findall(text))).items():
            check_count(path, count, MAX_CONTACTS, f"{kind}s")
    for number, line in lines(text):
        with error_context(f"{path}: line {number}"):
            reader.read(number, line.partition("#")[0].removeprefix(":").lower().split(maxsplit=20))
    if not reader.nodes:
        raise InputError(f"{path}: holds no contact; write each as `{_SYNTAX['contact']}`")
    if reader.edit_lines:
        message = "%s: skipped %d commands that change or delete an entry, the first on line %d"
        log.warning(message, path, len(reader.edit_lines), reader.edit_lines[0])

    if reader.lines_without_end:
        message = "%s: left out %d entries whose end is 0, the first on line %d; write when each ends"
        log.warning(message, path, len(reader.lines_without_end), reader.lines_without_end[0])

    origin = min(reader.instants, default=None)
    ranges, without_range = _ranges(path, reader.entries["range"], origin), []
    contacts: list[Contact] = []
    for entry in reader.entries["contact"]:
        start, end = _span(path, entry, origin)
        pieces = list(_split_by_range(start, end, ranges.get(entry.ends, NEVER)))
        if not pieces or pieces[0][0] > start:
            without_range.append(entry)
        contacts += (Contact(*entry.ends, *p, entry.value * 8, confidence=entry.confidence) for p in pieces)
        check_count(path, len(contacts), MAX_CONTACTS, "contacts, when each is cut where its range changes")
    if without_range:
        first = "from {} to {}, on line {}".format(*without_range[0].ends, without_range[0].line)
        message = "%s: %d contacts have no range, and are left out until they have one; the first is %s"
        log.warning(message, path, len(without_range), first)
    return ContactPlan(tuple(contacts), origin, tuple(sorted(reader.nodes, key=_by_number)))


class _Reader:
    def __init__(self) -> None:
        self.entries: dict[str, list[_Entry]] = {kind: [] for kind in _SYNTAX}
        self.nodes: set[str] = set()
        self.instants: list[float] = []
        self.edit_lines: list[int] = []
        self.lines_without_end: list[int] = []
        self._reference = _Time(0.0)

    def read(self, line: int, words: list[str]) -> None:
        """Process one command.

        `words` excludes the prompt, which is present in text copied from an ionadmin session.
        """
        match words:
            case [first, *rest] if first.startswith("@"):
                time = " ".join([first[1:], *rest]).strip()
                self._reference = _Time(0.0) if time == "0" else self._time(time)
            case ["a" | "add", "contact" | "range" as kind, *fields]:
                self._add(line, kind, fields)
            case ["c" | "change" | "d" | "delete", "contact" | "range", *_]:
                self.edit_lines.append(line)
            case ["a", kind, *_] if near := get_close_matches(kind[:20], _SYNTAX, 1, 0.75):
                raise InputError(f'"a {kind}" is not a command; did you mean "a {near[0]}"?')
            case _ if typo := _MISTYPED.match(" ".join(words)):
                raise InputError(f'"{typo[1]}" is not a command; did you mean "a {typo[2]}"?')

    def _add(self, line: int, kind: str, fields: list[str]) -> None:
        if not 5 <= len(fields) <= 5 + (kind == "contact"):
            raise InputError(f"has {len(fields)} fields; write `{_SYNTAX[kind]}`")
        ends = (_node(fields[2]), _node(fields[3]))
        self.nodes.update(ends)
        if fields[1] == "0" and fields[0] not in ("0", "-1") and ends[0] != ends[1]:
            self.lines_without_end.append(line)
        # A registration contact, a hypothetical contact and a loopback contact only declare their nodes.
        if fields[0] == "-1" or fields[1] == "0" or ends[0] == ends[1]:
            return
        value = _number(fields[4], *(("a rate", 1e17) if kind == "contact" else ("a distance", MAX_S)))
        confidence = _number(fields[5], "a confidence", 1) if fields[5:] else 1.0
        entry = _Entry(line, self._time(fields[0]), self._time(fields[1]), ends, value, confidence)
        self.entries[kind].append(entry)

    def _time(self, word: str) -> _Time:
        if word.startswith("+"):
            offset = _number(word[1:], "a time", MAX_S)
            return self._reference._replace(seconds=self._reference.seconds + offset)
        if ":" not in word:
            raise InputError(f'"{word}" is not a time; write +60 or 2026/04/28-00:00:00')
        instant = Instant.parse(word)
        self.instants.append(float(instant))
        return _Time(instant, True)


def _node(word: str) -> str:
    if not re.fullmatch(r"([0-9]{1,10}\.)?[0-9]{1,20}", word):
        raise InputError(f'"{word}" is not a node number; write one as 5')
    return ".".join(str(int(part)) for part in word.split("."))


def _by_number(node: str) -> tuple[int, list[int]]:
    return node.count("."), [int(part) for part in node.split(".")]


def _number(word: str, what: str, maximum: float) -> float:
    try:
        number = float(word)
    except ValueError:
        number = math.nan
    if not 0 <= number <= maximum:
        raise InputError(f'"{word}" is not {what}; write a number from 0 to {maximum:g}')
    return number


def _span(path: Path, entry: _Entry, origin: float | None) -> tuple[float, float]:
    start, end = (time.seconds - (origin or 0.0) * time.is_absolute for time in (entry.start, entry.end))
    if end <= start:
        raise InputError(f"{path}: line {entry.line}: does not end after it starts; write a later end")
    return start, end


def _ranges(path: Path, entries: list[_Entry], origin: float | None) -> dict[tuple[str, str], Schedule]:
    """Return the ranges for each ordered pair of nodes.

    A range from a lower node number to a higher one also applies in the reverse direction, at times for which
    the reverse direction has no range of its own.
    """
    stated: dict[tuple[str, str], list[Segment]] = defaultdict(list)
    for entry in entries:
        stated[entry.ends].append((*_span(path, entry, origin), entry.value, Quality(0)))
    ranges = {ends: Schedule.flatten(segments) for ends, segments in stated.items()}
    for low, high in stated:
        if _by_number(low) < _by_number(high):
            ranges[high, low] = ranges.get((high, low), NEVER).over(ranges[low, high])
    return ranges


def _split_by_range(start: float, end: float, ranges: Schedule) -> Iterator[tuple[float, float, float]]:
    """Yield the start, end and delay of a contact for each range that it overlaps.

    As in ION, a range continues to apply to the contact after it ends, until the next range starts.
    """
    changes: list[tuple[float, float]] = []
    segments = ranges.segments
    for index in range(bisect_right(segments, start, key=lambda segment: segment[1]), len(segments)):
        first, _, delay, _ = segments[index]
        if first >= end:
            break
        if not changes or changes[-1][1] != delay:
            changes.append((max(first, start), delay))
    for (first, delay), (last, _) in zip(changes, [*changes[1:], (end, 0.0)], strict=False):
        yield first, last, delay
