"""Opportunistic CGR (CGR tutorial, VII.B): contacts predicted from a log of those that were discovered."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise
from statistics import fmean, pstdev
from typing import NamedTuple

from spaceospf.model.contact import Contact

# The tutorial gives no base confidence. These are for pairs that meet regularly, and for the rest.
_REGULAR, _IRREGULAR = 0.2, 0.05
MAX_ENTRIES = 256


class DiscoveredContact(NamedTuple):
    """A discovered contact that has ended. `volume` is the bytes that it could have carried."""

    source: str
    destination: str
    start: float
    end: float
    volume: float


class ContactLog:
    """Holds the latest `MAX_ENTRIES`, our own and those that neighbors have passed on."""

    def __init__(self) -> None:
        self.entries: list[DiscoveredContact] = []

    def add(self, encounters: Iterable[DiscoveredContact]) -> None:
        """Both ends log a meeting, by their own clocks, so an entry that overlaps another is the same one."""
        for new in encounters:
            if not any(
                new[:2] == old[:2] and new.start <= old.end and old.start <= new.end for old in self.entries
            ):
                self.entries.append(new)
        self.entries = sorted(self.entries, key=lambda entry: entry.end)[-MAX_ENTRIES:]

    def predict(self, now: float) -> list[Contact]:
        """For each pair, one contact that reaches as far ahead as its log reaches back."""
        pairs: dict[tuple[str, str], list[DiscoveredContact]] = defaultdict(list)
        for entry in self.entries:
            if entry.end <= now:
                pairs[entry.source, entry.destination].append(entry)
        contacts = []
        for pair, entries in pairs.items():
            durations = [entry.end - entry.start for entry in entries]
            gaps = [later.start - entry.end for entry, later in pairwise(entries)]
            is_regular = bool(gaps) and all(pstdev(each) < fmean(each) for each in (durations, gaps))
            confidence = 1 - (1 - (_REGULAR if is_regular else _IRREGULAR)) ** len(entries)
            span_s = now - entries[0].start
            rate = sum(entry.volume for entry in entries) * 8 / span_s
            contacts.append(Contact(*pair, now, now + span_s, 0.0, rate, confidence=confidence))
        return contacts
