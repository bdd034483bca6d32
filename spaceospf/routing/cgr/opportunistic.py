"""Opportunistic Contact Graph Routing (CGR tutorial, VII.B): predicts contacts from those that were discovered."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise
from statistics import fmean, pstdev
from typing import NamedTuple

from spaceospf.model.contact import Contact

# The tutorial gives no base confidence. These values are for pairs with regular contacts, and for other
# pairs.
_REGULAR_CONFIDENCE, _IRREGULAR_CONFIDENCE = 0.2, 0.05
MAX_ENTRIES = 256


class DiscoveredContact(NamedTuple):
    """A discovered contact that has ended. `volume` is the number of bytes that it could have carried."""

    source: str
    destination: str
    start: float
    end: float
    volume: float


class ContactLog:
    """The latest `MAX_ENTRIES` discovered contacts, both our own and those received from neighbors."""

    def __init__(self) -> None:
        self.entries: list[DiscoveredContact] = []

    def add(self, discovered: Iterable[DiscoveredContact]) -> None:
        """Add entries, except duplicates.

        Both ends record a contact, each by its own clock, so overlapping entries for one pair are the same
        contact.
        """
        for new in discovered:
            if not any(
                new[:2] == old[:2] and new.start <= old.end and old.start <= new.end for old in self.entries
            ):
                self.entries.append(new)
        self.entries = sorted(self.entries, key=lambda entry: entry.end)[-MAX_ENTRIES:]

    def predict(self, now: float) -> list[Contact]:
        """Predict one contact for each pair. It extends as far into the future as the log does into the past."""
        pairs: dict[tuple[str, str], list[DiscoveredContact]] = defaultdict(list)
        for entry in self.entries:
            if entry.end <= now:
                pairs[entry.source, entry.destination].append(entry)
        contacts = []
        for pair, entries in pairs.items():
            durations = [entry.end - entry.start for entry in entries]
            gaps = [later.start - entry.end for entry, later in pairwise(entries)]
            is_regular = bool(gaps) and all(pstdev(each) < fmean(each) for each in (durations, gaps))
            confidence = 1 - (1 - (_REGULAR_CONFIDENCE if is_regular else _IRREGULAR_CONFIDENCE)) ** len(
                entries
            )
            span_s = now - entries[0].start
            rate = sum(entry.volume for entry in entries) * 8 / span_s
            contacts.append(Contact(*pair, now, now + span_s, 0.0, rate, confidence=confidence))
        return contacts
