"""The parser for contact plans in ION's ionrc commands, and in the form of them that pyCGR reads.

Rates are in bytes per second, and ranges in light seconds. pyCGR has no range command. It gives the range in
the sixth field of a contact, where ION has the confidence.
"""

import logging
import math
import re
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

from spaceospf.formats.limits import MAX_CONTACTS, check_count
from spaceospf.formats.text import lines
from spaceospf.model.contact import Contact, ContactPlan
from spaceospf.model.errors import InputError, error_context
from spaceospf.model.schedule import NEVER, Quality, Schedule, Segment
from spaceospf.model.time import MAX_S, Instant, format_instant

log = logging.getLogger(__name__)

COMMAND = re.compile(
    r"^[ \t]*+(?::[ \t]*+)?a(?:dd)?[ \t]+(contact|range)[ \t]+[-+\d]", re.MULTILINE | re.IGNORECASE
)

_MISTYPED = re.compile(r"((?!e )\S{0,9} ?(contact|range)) [-+\d]\S* [-+\d]\S* \d+ \d+ \d")

_RANGE_COMMAND = re.compile(r"(?mi)^[ \t]*+(?::[ \t]*+)?a(?:dd)?[ \t]++range\b")
_SIXTH_FIELD = re.compile(r"(?mi)^[ \t]*+a[ \t]++contact(?:[ \t]++[^\s#]++){5}[ \t]++([^\s#]++)")

_SYNTAX = {
    "contact": "a contact START END FROM TO BYTES_A_SECOND [CONFIDENCE]",
    "range": "a range START END FROM TO LIGHT_SECONDS",
}


class _Time(NamedTuple):
    """A time in seconds: since 1970 if `is_absolute`, and otherwise since the start of the plan."""

    seconds: float
    is_absolute: bool = False


_LAST_TIME = _Time(2**31 - 1, True)
"""What ION reads an end of -1 as. It is in January 2038."""


class _Entry(NamedTuple):
    """One contact or range command. `value` is the rate of a contact or the distance of a range.

    Only a contact in pyCGR's form has its own `delay`.
    """

    line: int
    start: _Time
    end: _Time
    ends: tuple[str, str]
    value: float
    confidence: float
    delay: float | None


def parse_ionrc(path: Path, text: str, loaded_at: float | None = None) -> ContactPlan:
    """Parse ionrc commands. `loaded_at` is the instant that `+0` means if the file also has dates."""
    reader = _Reader(_is_pycgr(text))
    if text.count("\n") > MAX_CONTACTS:
        for kind, count in Counter(map(str.lower, COMMAND.findall(text))).items():
            check_count(path, count, MAX_CONTACTS, f"{kind}s")
    for number, line in lines(text):
        with error_context(f"{path}: line {number}"):
            reader.read(number, line.partition("#")[0].removeprefix(":").lower().split(maxsplit=20))
    if not reader.nodes:
        raise InputError(f"{path}: holds no contact; write each as `{_SYNTAX['contact']}`")
    if reader.unmatched_lines:
        message = "%s: skipped %d commands that change or delete no earlier entry, the first on line %d"
        log.warning(message, path, len(reader.unmatched_lines), reader.unmatched_lines[0])
    if reader.lines_without_end:
        message = "%s: left out %d entries whose end is 0, the first on line %d; write when each ends"
        log.warning(message, path, len(reader.lines_without_end), reader.lines_without_end[0])

    entries = {kind: reader.entries(kind) for kind in _SYNTAX}
    origin = _origin(path, [*entries["contact"], *entries["range"]], reader.instants, loaded_at)
    ranges, without_range = _ranges(_spans(path, entries["range"], origin)), []
    contacts: list[Contact] = []
    for start, end, entry in _spans(path, entries["contact"], origin):
        if entry.delay is None:
            pieces = list(_split_by_range(start, end, ranges.get(entry.ends, NEVER)))
        else:
            pieces = [(start, end, entry.delay)]
        if not pieces or pieces[0][0] > start:
            without_range.append(entry)
        contacts += (Contact(*entry.ends, *p, entry.value * 8, confidence=entry.confidence) for p in pieces)
        check_count(path, len(contacts), MAX_CONTACTS, "contacts, when each is cut where its range changes")
    if without_range:
        first = "from {} to {}, on line {}".format(*without_range[0].ends, without_range[0].line)
        message = "%s: %d contacts have no range, and are left out until they have one; the first is %s"
        log.warning(message, path, len(without_range), first)
    left_out = sorted(reader.links.difference((c.source, c.destination) for c in contacts))
    return ContactPlan(tuple(contacts), origin, tuple(sorted(reader.nodes, key=_by_number)), tuple(left_out))


def _is_pycgr(text: str) -> bool:
    """Whether the sixth field of a contact is its range.

    It is if the file has no range command, unless those fields look like confidences: all are from 0 to 1, and
    some have a decimal point, which pyCGR does not accept.
    """
    if _RANGE_COMMAND.search(text) or not (fields := set(_SIXTH_FIELD.findall(text))):
        return False
    are_fractions = all(re.fullmatch(r"0?\.[0-9]+|0\.?|1(\.0*)?", field) for field in fields)
    return not (are_fractions and any("." in field for field in fields))


def _origin(
    path: Path, entries: list[_Entry], instants: list[float], loaded_at: float | None
) -> float | None:
    """Return the instant at which the plan starts, or None if it has only relative times.

    To ION, `+0` is the moment of loading. If the caller gives none, that is the present. The exception is a plan
    whose dates have all passed, which can only be meant for study.
    """
    dates = [time.seconds for entry in entries for time in (entry.start, entry.end) if time.is_absolute]
    if not dates or len(dates) == 2 * len(entries):
        return min(instants, default=None)
    if loaded_at is not None:
        return loaded_at
    if max(dates) > (now := datetime.now(UTC).timestamp() // 1):
        return now
    message = "%s: every date has passed, so +0 is read as the first, %s; add an `@` line to choose another"
    log.warning(message, path, format_instant(min(dates)))
    return min(dates)


class _Reader:
    """Carries out the commands in order. `links` has the ends of every contact, even one that is not kept."""

    def __init__(self, is_pycgr: bool) -> None:
        self.nodes: set[str] = set()
        self.links: set[tuple[str, str]] = set()
        self.instants: list[float] = []
        self.unmatched_lines: list[int] = []
        self.lines_without_end: list[int] = []
        self._entries: dict[tuple[str, tuple[str, str]], dict[_Time, list[_Entry]]] = defaultdict(dict)
        self._is_pycgr, self._reference = is_pycgr, _Time(0.0)

    def entries(self, kind: str) -> list[_Entry]:
        """Return the contacts or the ranges, in the order of the file."""
        links = (by_start for (each, _), by_start in self._entries.items() if each == kind)
        return sorted(entry for by_start in links for entries in by_start.values() for entry in entries)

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
            case ["d" | "delete", "contact" | "range" as kind, start, sender, receiver]:
                self._delete(line, kind, start, (_node(sender), _node(receiver)))
            case ["c" | "change", "contact", start, sender, receiver, *values] if 1 <= len(values) <= 2:
                self._change(line, start, (_node(sender), _node(receiver)), values)
            case ["c" | "change" | "d" | "delete", "contact" | "range", *_]:
                self.unmatched_lines.append(line)
            case ["a", kind, *_] if near := get_close_matches(kind[:20], _SYNTAX, 1, 0.75):
                raise InputError(f'"a {kind}" is not a command; did you mean "a {near[0]}"?')
            case _ if typo := _MISTYPED.match(" ".join(words)):
                raise InputError(f'"{typo[1]}" is not a command; did you mean "a {typo[2]}"?')

    def _add(self, line: int, kind: str, fields: list[str]) -> None:
        if not 5 <= len(fields) <= 5 + (kind == "contact"):
            raise InputError(f"has {len(fields)} fields; write `{_SYNTAX[kind]}`")
        ends = (_node(fields[2]), _node(fields[3]))
        self.nodes.update(ends)
        # A registration contact and a loopback contact only declare their nodes.
        if fields[0] == "-1" or ends[0] == ends[1]:
            return
        if kind == "contact":
            self.links.add(ends)
        if fields[1] == "0":
            if fields[0] != "0":  # A contact from 0 to 0 is hypothetical.
                self.lines_without_end.append(line)
            return
        value = _rate(fields[4]) if kind == "contact" else _number(fields[4], "a distance", MAX_S)
        confidence, delay = 1.0, None
        if fields[5:] and self._is_pycgr:
            delay = _number(fields[5], "a distance", MAX_S)
            fields = [f"+{word}" if word.isdigit() else word for word in fields]
        elif fields[5:]:
            confidence = _number(fields[5], "a confidence", 1)
        start = self._time(fields[0])
        end = _LAST_TIME if (kind, fields[1]) == ("contact", "-1") else self._time(fields[1])
        entry = _Entry(line, start, end, ends, value, confidence, delay)
        self._entries[kind, ends].setdefault(start, []).append(entry)

    def _delete(self, line: int, kind: str, start: str, ends: tuple[str, str]) -> None:
        by_start = self._entries[kind, ends]
        if start == "*":
            by_start.clear()
        elif start not in ("0", "-1") and not by_start.pop(self._time(start), None):
            self.unmatched_lines.append(line)

    def _change(self, line: int, start: str, ends: tuple[str, str], values: list[str]) -> None:
        """Set the rate of a contact, and its confidence if one is given."""
        entries = [] if start in ("0", "-1") else self._entries["contact", ends].get(self._time(start), [])
        if not entries:
            self.unmatched_lines.append(line)
            return
        confidence = _number(values[1], "a confidence", 1) if values[1:] else entries[-1].confidence
        entries[-1] = entries[-1]._replace(value=_rate(values[0]), confidence=confidence)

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


def _rate(word: str) -> float:
    return _number(word, "a rate", 1e17)


def _spans(path: Path, entries: list[_Entry], origin: float | None) -> list[tuple[float, float, _Entry]]:
    """Return each entry after its start and end, in seconds since the start of the plan.

    An entry with one relative time and one date is empty if the file is loaded too late or too early. That is no
    error, because a daemon must still be able to start.
    """
    spans, empty_lines = [], []
    for entry in entries:
        start, end = (time.seconds - (origin or 0.0) * time.is_absolute for time in (entry.start, entry.end))
        if start < end:
            spans.append((start, end, entry))
        elif entry.start.is_absolute == entry.end.is_absolute:
            raise InputError(f"{path}: line {entry.line}: does not end after it starts; write a later end")
        else:
            empty_lines.append(entry.line)
    if empty_lines:
        message = "%s: left out %d entries that do not end after they start if +0 is %s, the first on line %d"
        log.warning(message, path, len(empty_lines), format_instant(origin or 0.0), empty_lines[0])
    return spans


def _ranges(spans: list[tuple[float, float, _Entry]]) -> dict[tuple[str, str], Schedule]:
    """Return the ranges for each ordered pair of nodes.

    A range from a lower node number to a higher one also applies in the reverse direction, at times for which
    the reverse direction has no range of its own.
    """
    stated: dict[tuple[str, str], list[Segment]] = defaultdict(list)
    for start, end, entry in spans:
        stated[entry.ends].append((start, end, entry.value, Quality(0)))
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
