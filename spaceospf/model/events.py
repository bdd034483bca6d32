"""A router's log and counters, which OSPF, the bundle agent, diffusion and the driver all write to."""

import math
from collections import Counter
from typing import NamedTuple

from spaceospf.model.timers import Timers

_WARNING_INTERVAL_S = 60.0


class NeighborStateChange(NamedTuple):
    """One transition of the neighbor state machine, for programs. The log line is for people."""

    neighbor: str
    interface: str
    before: str
    after: str
    event: str
    reason: str


class LogEntry(NamedTuple):
    time: float
    text: str
    warning: bool
    event: NeighborStateChange | None = None


class EventLog:
    """Collects entries until the driver takes them. The counters are those of `show counters`."""

    __slots__ = ("_timers", "_warned_at", "counters", "entries")

    def __init__(self, timers: Timers) -> None:
        self._timers = timers
        self.entries: list[LogEntry] = []
        self.counters: Counter[str] = Counter()
        self._warned_at: dict[str, float] = {}

    def info(self, text: str) -> None:
        self.entries.append(LogEntry(self._timers.now, text, False))

    def warning(self, text: str) -> None:
        self.entries.append(LogEntry(self._timers.now, text, True))

    def neighbor_changed(self, change: NeighborStateChange) -> None:
        neighbor, interface, before, after, event, reason = change
        text = f"neighbor {neighbor} on {interface}: {before} -> {after} ({event}): {reason}"
        self.entries.append(LogEntry(self._timers.now, text, False, change))

    def count(self, counter: str, amount: int = 1) -> None:
        self.counters[counter] += amount

    def count_and_warn(self, counter: str, text: str, quiet: bool = False) -> None:
        """Count a problem every time, and log it at most once a minute. A `quiet` one is not a warning."""
        self.counters[counter] += 1
        if self.would_log(counter):
            self._warned_at[counter] = now = self._timers.now
            self.entries.append(LogEntry(now, text, not quiet))

    def would_log(self, counter: str) -> bool:
        """Whether the text of the next problem would be logged. If not, a costly text need not be built."""
        return not 0 <= self._timers.now - self._warned_at.get(counter, -math.inf) < _WARNING_INTERVAL_S

    def drop(self, kind: str, what: str, quiet: bool = False) -> None:
        """Report rejected input under the counter `dropped_KIND`."""
        self.count_and_warn(f"dropped_{kind}", f"dropped {what}", quiet)

    def take_entries(self) -> list[LogEntry]:
        taken, self.entries = self.entries, []
        return taken
