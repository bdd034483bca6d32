"""Dates as people and programs spell them."""

import re
from collections.abc import Iterable
from datetime import date, datetime, timedelta

_MONTHS = "JANUARY FEBRUARY MARCH APRIL MAY JUNE JULY AUGUST SEPTEMBER OCTOBER NOVEMBER DECEMBER"
_MONTH_NUMBERS = {name[:size]: n for n, name in enumerate(_MONTHS.split(), 1) for size in (3, 4, 9)}
_EITHER_WAY = r"(?P<a>\d\d?)[-/.](?P<b>\d\d?)[-/.](?P<year>\d{4})"
_DAYS = (
    r"(?P<year>\d{4})-(?P<ordinal>\d{3})",
    r"(?P<year>\d{4})[-/. ](?P<month>\d\d?|[A-Z]{3,9})[-/. ](?P<day>\d\d?)",
    r"(?P<day>\d\d?)[-/. ]{1,2}(?P<month>[A-Z]{3,9})[-/., ]{1,2}(?P<year>\d{4})",
    r"(?P<month>[A-Z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    _EITHER_WAY,
)
_CLOCK = (
    r"(?:(?:[-T_]|,? +)(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:[.,]\d+)?)?) ?(?P<half>[AP]M)?)?"
    r" ?(?:Z|UTC|GMT)?(?P<zone>[-+]\d\d(?::?\d\d)?)?"
)


class Ambiguous(ValueError):
    """A date whose day and month could be either way round."""


def parse_date(text: str, day_first: bool | None = None) -> datetime:
    """Raises `ValueError`."""
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        match = next(filter(None, (re.fullmatch(day + _CLOCK, text.upper()) for day in _DAYS)), None)
        if not match:
            raise
    parts, hour = match.groupdict(), int(match["hour"] or 0)
    if match["half"]:
        if not 1 <= hour <= 12:
            raise ValueError(text)
        hour = hour % 12 + 12 * (match["half"] == "PM")
    day = _day(parts, is_day_first([text]) if day_first is None else day_first)
    return datetime.fromisoformat(f"{day}T{hour:02}{match['rest'] or ':00'}{match['zone'] or ''}")


def is_day_first(texts: Iterable[str]) -> bool | None:
    """For dates such as 04/05/2026, by the first of them that can be read only one way."""
    for match in filter(None, map(re.compile(_EITHER_WAY).match, texts)):
        if (int(match["a"]) > 12) != (int(match["b"]) > 12):
            return int(match["a"]) > 12
    return None


def _day(parts: dict[str, str], day_first: bool | None) -> date:
    year = int(parts["year"])
    if "ordinal" in parts:
        if not 1 <= int(parts["ordinal"]) <= date(year, 12, 31).timetuple().tm_yday:
            raise ValueError(parts["ordinal"])
        return date(year, 1, 1) + timedelta(int(parts["ordinal"]) - 1)
    if "month" in parts:
        return date(year, _MONTH_NUMBERS.get(parts["month"]) or int(parts["month"]), int(parts["day"]))
    a, b = int(parts["a"]), int(parts["b"])
    day = date(year, b, a) if day_first else date(year, a, b)
    if day_first is None and a != b:
        raise Ambiguous(f"{date(year, b, a)} or {day}")
    return day
