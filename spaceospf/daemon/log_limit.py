"""Writes the node's log at a limited rate, so that the log cannot fill a disk."""

import logging
from collections.abc import Callable, Iterable

from spaceospf.model.events import LogEntry
from spaceospf.model.time import format_instant

logger = logging.getLogger(__name__)

MAX_LINES, LINES_PER_SECOND = 20_000, 20


class RateLimitedLog:
    """A token bucket for log lines. `warn` is called to count each line that is dropped.

    Warnings may overdraw the bucket by its full size, so that routine lines cannot crowd them out.
    """

    def __init__(self, warn: Callable[[str, str], None]) -> None:
        self._warn = warn
        self._allowance = MAX_LINES

    def write(self, entries: Iterable[LogEntry]) -> None:
        for time, text, warning, _ in entries:
            if self._allowance > (-MAX_LINES if warning else 0):
                self._allowance -= 1
                logger.log(logging.WARNING if warning else logging.INFO, "%s %s", format_instant(time), text)
            else:
                self._warn(
                    "log_lines_dropped", "log lines are being dropped by the rate limit; see `show history`"
                )

    def refill(self) -> None:
        """Add one second's allowance. The daemon calls this once a second."""
        self._allowance = min(self._allowance + LINES_PER_SECOND, MAX_LINES)
