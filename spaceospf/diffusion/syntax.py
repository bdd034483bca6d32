"""The parser of the query language. Query text is never executed. docs/reference/queries.md has the grammar."""

import math
import re
from collections.abc import Callable
from typing import Any, get_args

from spaceospf.diffusion.query import (
    COMPARISONS,
    MAX_NUMBER,
    MAX_ROUNDS,
    Aggregate,
    Condition,
    Point,
    Query,
)
from spaceospf.model.errors import InputError, error_context, suggest
from spaceospf.model.time import Duration
from spaceospf.orbit.bodies import BODIES

_MAX_CHARACTERS = 1000
_MAX_TERMS = 8
_DEFAULT_DURATION_S = 86400.0
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_END = r"(?![\w.])"
_CLAUSES = ("within", "near", "where", "every", "for", "by")


def parse_query(text: object) -> Query:
    """Parse the text of a query. Raises `InputError` if it is invalid."""
    with error_context("query"):
        if (
            not isinstance(text, str)
            or len(text) > _MAX_CHARACTERS
            or not " ".join(text.split()).isprintable()
        ):
            raise InputError(f"must be printable text, of {_MAX_CHARACTERS:,} characters at most")
        return _Parser(text).query()


class _Parser:
    def __init__(self, text: str) -> None:
        self._rest = text.strip()

    def query(self) -> Query:
        aggregate = self._accept(rf"({'|'.join(get_args(Aggregate))})\s+")
        fields: dict[str, Any] = {"aggregate": aggregate and aggregate[1]}
        fields["select"] = self._list_of(self._attribute, ",")
        seen: set[str] = set()
        duration_s = _DEFAULT_DURATION_S
        while self._rest:
            word = self._expect(r"[A-Za-z]+\b", f"one of {', '.join(_CLAUSES)}")[0]
            if word not in _CLAUSES:
                raise InputError(f'"{word}" does not begin a clause; {suggest(word, _CLAUSES)}')
            if word in seen or {"within", "near"} <= {word, *seen}:
                raise InputError(f'"{word}" repeats an earlier clause; remove one')
            seen.add(word)
            match word:
                case "within":
                    fields |= {"radius_km": self._radius_km(), "place": self._place()}
                case "near":
                    fields["place"] = self._place()
                case "where":
                    fields["where"] = self._list_of(self._condition, r"and\b")
                case "every":
                    fields["period_s"] = self._duration_s()
                case "for":
                    duration_s = self._duration_s()
                case _:
                    fields["is_greedy"] = self._expect(r"(greedy|flood)\b", "greedy or flood")[1] == "greedy"
        if "every" in seen:
            fields["rounds"] = math.ceil(duration_s / fields["period_s"])
            if fields["rounds"] > MAX_ROUNDS:
                raise InputError(
                    f"would have over {MAX_ROUNDS:,} answers; use a longer period or a shorter duration"
                )
        elif "for" in seen:
            raise InputError('"for" needs a period; add one such as "every 10min"')
        return Query(**fields)

    def _accept(self, pattern: str) -> re.Match[str] | None:
        if match := re.match(pattern, self._rest, re.ASCII):
            self._rest = self._rest[match.end() :].lstrip()
        return match

    def _expect(self, pattern: str, what: str) -> re.Match[str]:
        if match := self._accept(pattern):
            return match
        raise InputError(f"expected {what}, " + (f'not "{self._rest[:20]}"' if self._rest else "at the end"))

    def _list_of(self, parse_item: Callable[[], object], separator: str) -> tuple[object, ...]:
        found = [parse_item()]
        while self._accept(separator):
            found.append(parse_item())
        if len(found) > _MAX_TERMS:
            raise InputError(f"has a list of {len(found)}; write {_MAX_TERMS} at most")
        return tuple(found)

    def _attribute(self) -> str:
        pattern = rf"(?!(?:{'|'.join(_CLAUSES)})\b)[A-Za-z_]\w{{0,31}}\b"
        return self._expect(pattern, "an attribute such as temperature, of 32 characters at most")[0]

    def _condition(self) -> Condition:
        attribute = self._attribute()
        comparison: Any = self._expect("<=|>=|!=|<|>|=", f"one of {' '.join(COMPARISONS)}")[0]
        if text := self._accept(r"""(["'])((?:(?!\1).){0,64})\1"""):
            return Condition(attribute, comparison, text[2])
        number = float(self._expect(_NUMBER + _END, "a number, or up to 64 characters in quotes")[0])
        if abs(number) > MAX_NUMBER:
            raise InputError(f"{attribute}: is compared with too large a number; keep within 1e100")
        return Condition(attribute, comparison, number)

    def _radius_km(self) -> float:
        match = self._expect(rf"({_NUMBER})\s*(km|m)\s+of\b", 'a distance such as "2km of" or "500m of"')
        radius_km = float(match[1]) / (1 if match[2] == "km" else 1000)
        if not 0 < radius_km <= 1e6:
            raise InputError("the distance must be above zero, and a million kilometers at most")
        return radius_km

    def _place(self) -> Point:
        match = self._expect(rf"(\w+):\s*({_NUMBER})\s*,\s*({_NUMBER})", "a place such as mars:-14.57,175.47")
        body: Any = match[1].lower()
        if body not in BODIES:
            raise InputError(f'"{body}" is not a body; {suggest(body, BODIES)}')
        if abs(float(match[2])) > 90 or abs(float(match[3])) > 360:
            raise InputError(
                f'"{match[0]}" is out of range; the limit is 90 for latitude, and 360 for longitude'
            )
        return Point(body, float(match[2]), float(match[3]))

    def _duration_s(self) -> float:
        match = self._expect(
            rf"{_NUMBER}(?:\s*(?:ms|s|min|h|d))?{_END}", "a duration such as 90s, 10min or 2h"
        )
        if (seconds := float(Duration.parse(match[0]))) < 1:
            raise InputError(f'"{match[0]}" is too short; write a second or more')
        return seconds
