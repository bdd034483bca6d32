"""Durations and instants. Both are in seconds, and an instant counts from 1970 UTC, as POSIX time does."""

import re
from datetime import UTC, date, datetime
from typing import Self

from spaceospf.model.dates import Ambiguous, parse_date
from spaceospf.model.errors import InputError

_UNIT_S = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_DURATION = re.compile(
    r"(\d+(?:\.\d*)?(?:e[+-]?\d+)?|\.\d+)\s*(?:(ms)|(s)(?:ecs?|econds?)?|(min)(?:s|utes?)?|(h)(?:rs?|ours?)?|(d)(?:ays?)?)?"
)
MAX_S = 100 * 365.25 * 86400
LAST_INSTANT = datetime(2200, 1, 1, tzinfo=UTC).timestamp()


class Duration(float):
    """A number of seconds that is zero or more."""

    @classmethod
    def parse(cls, value: object) -> Self:
        match = _DURATION.fullmatch(str(value).strip().lower())
        if not match:
            raise InputError(f'"{value}" is not a duration; write 90, "90s", "100min", "2h" or "3d"')
        seconds = float(match[1]) * _UNIT_S[next(filter(None, match.groups()[1:]), "s")]
        if seconds > MAX_S:
            raise InputError(f'"{value}" is too long; write a duration of 100 years or less')
        return cls(seconds)


class Instant(float):
    """A point in time. A time that is written without a time zone is in UTC."""

    @classmethod
    def parse(cls, value: object, day_first: bool | None = None) -> Self:
        """Parse a date and time. An ambiguous date such as 04/05/2026 is rejected unless `day_first` is given."""
        try:
            moment = parse_date(
                value.isoformat() if isinstance(value, date) else str(value).strip(), day_first
            )
        except Ambiguous as error:
            raise InputError(f'"{value}" is ambiguous; write the date as {error}') from None
        except ValueError:
            raise InputError(f'"{value}" is not a time; write it as 2026-04-28T00:00:00Z') from None
        seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        if not 0 <= seconds < LAST_INSTANT:
            raise InputError(f'"{value}" is out of range; write a time from 1970 to 2199')
        return cls(seconds)


def format_instant(instant: float) -> str:
    moment = datetime.fromtimestamp(round(instant, 3), UTC).replace(tzinfo=None)
    return moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds") + "Z"


def format_duration(seconds: float) -> str:
    """Format a duration for people to read, with about three digits and a suitable unit."""
    size = abs(seconds)
    for limit, unit in ((1, "ms"), (180, "s"), (3 * 3600, "min"), (3 * 86400, "h")):
        if 0 < size < limit:
            return f"{seconds / _UNIT_S[unit]:.1f}".removesuffix(".0") + f" {unit}"
    return f"{seconds / 86400:.1f} d" if size else "0 s"
