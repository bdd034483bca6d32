"""The node's log lines, at a rate that cannot fill a disk."""

import logging
from collections.abc import Callable, Iterable

from spaceospf.model.events import LogEntry
from spaceospf.model.time import format_instant

log = logging.getLogger(__name__)

MAX_LINES, LINES_A_SECOND = 20_000, 20


class RateLimitedLog:
    """`warn` counts each line that is left out. Warnings have as much again, so that news cannot hide them."""

    def __init__(self, warn: Callable[[str, str], None]) -> None:
        self._warn = warn
        self._allowance = MAX_LINES

    def write(self, entries: Iterable[LogEntry]) -> None:
        for time, text, warning, _ in entries:
            if self._allowance > (-MAX_LINES if warning else 0):
                self._allowance -= 1
                log.log(logging.WARNING if warning else logging.INFO, "%s %s", format_instant(time), text)
            else:
                self._warn("log_lines_dropped", "too much is happening to log it all; see `show history`")

    def second_passed(self) -> None:
        self._allowance = min(self._allowance + LINES_A_SECOND, MAX_LINES)
