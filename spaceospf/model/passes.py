"""Passes: contacts that follow each other without a gap, and differ only in their delay.

A `Contact` has one delay, so a plan lists several for a pass during which the range changes. The link stays up
from one to the next, so a bundle may be sent across them, and their volume is booked as one.
"""

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from operator import attrgetter

from spaceospf.model.contact import Contact, ticks

_START, _END = attrgetter("start"), attrgetter("end")
_ATTRIBUTES = attrgetter("source", "destination", "rate", "error_rate", "power", "confidence")


@dataclass(frozen=True, slots=True)
class Pass(Contact):
    """One contact made of consecutive `parts`. `delay` is the shortest of their delays.

    The methods multiply each delay by `scale`, which allows for a margin.
    """

    parts: tuple[Contact, ...] = field(default=(), hash=False, repr=False)

    def longest_delay(self, first: float, last: float) -> float:
        """Return the longest delay of a byte that is sent between two times."""
        index = bisect_right(self.parts, first, hi=len(self.parts) - 1, key=_END)
        stop = max(index + 1, bisect_right(self.parts, last, key=_START))
        return max(part.delay for part in self.parts[index:stop])

    def arrival(self, departure: int, sent: int, scale: float) -> int:
        """Return when all the data that is sent from the tick `departure` to the tick `sent` has arrived."""
        arrival = sent
        for index in range(self._index_at(departure), len(self.parts)):
            part = self.parts[index]
            arrival = max(arrival, min(sent, end := ticks(part.end)) + ticks(part.delay * scale))
            if sent <= end:
                break
        return arrival

    def best_times(self, departure: int, sent: int, scale: float) -> tuple[int, int]:
        """Return the departure and the arrival of data that could be sent from `departure` to `sent`.

        The data waits for a later part if the shorter delay of that part makes it arrive sooner.
        """
        duration, arrival = sent - departure, self.arrival(departure, sent, scale)
        shortest, end = ticks(self.delay * scale), ticks(self.end)
        for index in range(self._index_at(departure) + 1, len(self.parts)):
            start = ticks(self.parts[index].start)
            if start + duration + shortest >= arrival or start + duration > end:
                break
            if (other := self.arrival(start, start + duration, scale)) < arrival:
                departure, arrival = start, other
        return departure, arrival

    def _index_at(self, tick: int) -> int:
        return bisect_right(self.parts, tick, hi=len(self.parts) - 1, key=lambda part: ticks(part.end))


def join_passes(contacts: Iterable[Contact]) -> tuple[Contact, ...]:
    """Replace each series of consecutive contacts with a `Pass`. Other contacts are returned as they are."""
    ordered = tuple(contacts)
    if set(map(_START, ordered)).isdisjoint(map(_END, ordered)):
        return ordered
    series: list[list[Contact]] = []
    by_end: dict[tuple[object, float], list[Contact]] = {}
    for contact in sorted(ordered, key=_START):
        attributes = _ATTRIBUTES(contact)
        if (parts := by_end.pop((attributes, contact.start), None)) is None:
            series.append(parts := [])
        parts.append(contact)
        by_end[attributes, contact.end] = parts
    return tuple(parts[0] if len(parts) == 1 else _pass_of(parts) for parts in series)


def parts_of(contact: Contact) -> tuple[Contact, ...]:
    return contact.parts if isinstance(contact, Pass) else (contact,)


def with_delay(contact: Contact, delay: float) -> Contact:
    """Return a plain contact that lasts as long as `contact`, with one delay."""
    return replace(parts_of(contact)[0], end=contact.end, delay=delay)


def _pass_of(parts: list[Contact]) -> Pass:
    source, destination, rate, error_rate, power, confidence = _ATTRIBUTES(parts[0])
    times = parts[0].start, parts[-1].end, min(part.delay for part in parts)
    return Pass(source, destination, *times, rate, error_rate, power, confidence, tuple(parts))
