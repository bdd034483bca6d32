"""Parsing of the date formats that people and programs write.

python-dateutil is not used, because it rejects the day-of-year dates of CCSDS, guesses at ambiguous dates,
reverses the sign of "UTC+2", and is 3 to 30 times slower.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, datetime, timedelta

_MONTHS = "JANUARY FEBRUARY MARCH APRIL MAY JUNE JULY AUGUST SEPTEMBER OCTOBER NOVEMBER DECEMBER"
_MONTH_NUMBERS = {name[:size]: n for n, name in enumerate(_MONTHS.split(), 1) for size in (3, 4, 9)}
_DAY_AND_MONTH_IN_ANY_ORDER = r"(?P<a>\d\d?)[-/.](?P<b>\d\d?)[-/.](?P<year>\d{4})"
_DATE_FORMATS = (
    r"(?P<year>\d{4})[-/:](?P<ordinal>\d{3})",
    r"(?P<year>\d{4})年(?P<month>\d\d?)月(?P<day>\d\d?)日",
    r"(?P<year>\d{4})[-/. ](?P<month>\d\d?|[A-Z]{3,9})[-/. ](?P<day>\d\d?)",
    r"(?P<day>\d\d?)(?:ST|ND|RD|TH)?[-/. ]{1,2}(?P<month>[A-Z]{3,9})[-/., ]{1,2}(?P<year>\d{4})",
    r"(?P<month>[A-Z]{3,9})\.? (?P<day>\d\d?)(?:ST|ND|RD|TH)?,? (?P<year>\d{4})",
    _DAY_AND_MONTH_IN_ANY_ORDER,
)
_TIME_OF_DAY = (
    r"(?:(?:[-T_:]|,? +|,? AT )(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:[.,]\d+)?)?) ?(?P<half>[AP]M)?)?"
    r" ?(?:Z|UTCG?|GMT)?(?P<zone>[-+]\d\d?(?::?\d\d)?)?"
)
_WEEKDAY = r"(?:(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]{0,6},? )?"
# `fromisoformat` alone accepts any character in place of the T, and reads 13.05 as a moment just after 13:00.
_ISO = re.compile(r"\d{4}-?(?:\d\d-?\d\d|W\d\d-?\d)(?:[Tt _](?!\d\d(?::?\d\d)?[.,]).+)?")


class Ambiguous(ValueError):
    """The day and the month of a date could be in either order. The message gives both readings."""


def parse_date(text: str, day_first: bool | None = None) -> datetime:
    """Parse a date with an optional time of day and time zone, or raise `ValueError`.

    `day_first` gives the order in a date such as 04/05/2026. If it is None, such a date raises `Ambiguous`.
    """
    if _ISO.fullmatch(text):
        with suppress(ValueError):
            return datetime.fromisoformat(text)
    match = next(
        filter(None, (re.fullmatch(_WEEKDAY + day + _TIME_OF_DAY, text.upper()) for day in _DATE_FORMATS)),
        None,
    )
    if not match:
        raise ValueError(text)
    parts, hour = match.groupdict(), int(match["hour"] or 0)
    if match["half"]:
        if not 1 <= hour <= 12:
            raise ValueError(text)
        hour = hour % 12 + (12 if match["half"] == "PM" else 0)
    day = _date_from_parts(parts, is_day_first([text]) if day_first is None else day_first)
    zone = re.sub(r"^([-+])(?=\d(:?\d\d)?$)", r"\g<1>0", match["zone"] or "")
    return datetime.fromisoformat(f"{day}T{hour:02}{match['rest'] or ':00'}{zone}")


def is_day_first(texts: Iterable[str]) -> bool | None:
    """Find out whether dates such as 04/05/2026 have the day first.

    The first date that has only one valid reading decides. The result is None if there is no such date.
    """
    for match in filter(
        None, map(re.compile(_WEEKDAY + _DAY_AND_MONTH_IN_ANY_ORDER, re.IGNORECASE).match, texts)
    ):
        if (int(match["a"]) > 12) != (int(match["b"]) > 12):
            return int(match["a"]) > 12
    return None


def _date_from_parts(parts: dict[str, str], day_first: bool | None) -> date:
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
