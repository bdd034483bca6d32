"""Our own LSAs in one scope: pacing, refresh and sequence wrap (RFC 2328 12.1.6, 12.4, 13.4)."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import TYPE_CHECKING

from spaceospf.model.timers import Timer
from spaceospf.ospf.wire.lsa import (
    DO_NOT_AGE,
    GRACE,
    INITIAL_SEQUENCE,
    MAX_SEQUENCE,
    SPACE_TYPES,
    Lsa,
    LsaKey,
)
from spaceospf.ospf.wire.lsa_ospfv3 import ExternalLsa, InterAreaPrefixLsa, InterAreaRouterLsa

if TYPE_CHECKING:
    from spaceospf.ospf.lsdb import Lsdb, LsdbEntry

LS_REFRESH_TIME_S = 1800.0
_MIN_LS_ARRIVAL_S = 1.1


@dataclass(slots=True)
class _Own:
    timer: Timer
    wanted: bytes | None = None
    issued: Lsa | None = None
    sequence: int = INITIAL_SEQUENCE - 1
    issued_at: float = -math.inf
    flushed_at: float = -math.inf


class Originator:
    """Keeps the database's copy of each of our LSAs equal to what the router wants to say."""

    def __init__(self, database: Lsdb, min_interval_s: float) -> None:
        self._database, self._min_interval_s = database, min_interval_s
        self._router = database.router
        self._own: dict[LsaKey, _Own] = {}

    @property
    def is_waiting(self) -> bool:
        """Whether MinLSInterval is holding back something new."""
        return any(
            own.wanted and (not own.issued or own.issued.body != own.wanted) for own in self._own.values()
        )

    def say(self, kind: int, link_state_id: int, body: bytes | None) -> None:
        """A body of None withdraws the LSA."""
        key = (kind, link_state_id, self._router.id)
        if body is not None or key in self._own:
            own = self._lookup(key)
            if body != own.wanted:
                own.wanted = body
                own.timer.start_by(self._router.timers.now)

    def says(self, key: LsaKey) -> bool:
        return key in self._own and self._own[key].wanted is not None

    def is_holding_back(self, key: LsaKey) -> bool:
        own = self._own.get(key)
        return bool(own and own.wanted and not own.issued)

    def received(self, lsa: Lsa) -> None:
        """A newer instance of ours came back, from before a restart: outbid it or flush it (13.4)."""
        own = self._lookup(lsa.header.key)
        own.sequence = lsa.header.sequence
        own.timer.start_by(self._router.timers.now)

    def removed(self, key: LsaKey) -> None:
        """It has left the database. Nothing is kept of one that was only ever said in our name."""
        if (own := self._own.get(key)) and own.wanted is None and own.issued is None:
            self._own.pop(key).timer.stop()

    def review_all(self) -> None:
        for key in self._own:
            self._review(key)

    def held(self, kind: int) -> Iterator[tuple[int, LsdbEntry]]:
        """Our LSAs of one type that are in the database, by Link State ID, an earlier run's included."""
        found = ((key[1], self._database.entries.get(key)) for key in self._own if key[0] == kind)
        return ((number, entry) for number, entry in found if entry and not entry.is_flushed)

    def _flush_when_it_will_be_taken(self, own: _Own, live: LsdbEntry) -> float:
        """A stock router ignores an instance that follows another within MinLSArrival. Returns when to try again."""
        timers = self._router.timers
        due = own.issued_at + _MIN_LS_ARRIVAL_S * timers.stretch
        if timers.now < due and live.lsa.header.type not in SPACE_TYPES and not self._router.is_leaving:
            return due
        self._database.flush(live)
        own.flushed_at = timers.now
        return math.inf

    def _lookup(self, key: LsaKey) -> _Own:
        if key not in self._own:
            self._own[key] = _Own(Timer(self._router.timers, partial(self._review, key)))
        return self._own[key]

    def _review(self, key: LsaKey) -> None:
        own, held, timers = self._own[key], self._database.entries.get(key), self._router.timers
        live = held if held and not held.is_flushed else None
        if self._router.restart.is_silent:
            return
        if own.wanted is None or self._router.is_leaving:
            if live:
                own.timer.start(self._flush_when_it_will_be_taken(own, live))
            return

        own.issued_at = min(own.issued_at, timers.now)
        due = own.issued_at + self._min_interval_s * timers.stretch
        if key[0] == GRACE and own.flushed_at <= timers.now:  # There is no time to retransmit an ignored one.
            due = max(due, own.flushed_at + _MIN_LS_ARRIVAL_S * timers.stretch)
        if live and live.lsa is own.issued and live.lsa.body == own.wanted:
            due = math.inf if key[0] in SPACE_TYPES else live.installed + LS_REFRESH_TIME_S * timers.stretch
        if timers.now < due:
            own.timer.start(due)
        elif own.sequence == MAX_SEQUENCE and held:
            # The old instance must be gone from every neighbor before the sequence starts again.
            if live:
                self._database.flush(live)
            own.timer.start(timers.now + timers.stretch)
        else:
            own.sequence = INITIAL_SEQUENCE if own.sequence == MAX_SEQUENCE else own.sequence + 1
            own.issued = Lsa.build(key, own.sequence, own.wanted, DO_NOT_AGE if key[0] in SPACE_TYPES else 0)
            own.issued_at = timers.now
            self._router.log.counters["lsas_originated"] += 1
            self._database.add_own(own.issued)
            own.timer.start(
                math.inf if key[0] in SPACE_TYPES else timers.now + LS_REFRESH_TIME_S * timers.stretch
            )


class Numbered:
    """Our LSAs of a type whose Link State IDs mean nothing. Each keeps its number while it is wanted.

    After a restart, one that is already in the database keeps its number too (RFC 5187 3.1). It is known by
    its key where that is the prefix or the router that it is about, and otherwise by its body.
    """

    def __init__(self, originator: Originator, kind: int) -> None:
        self._originator, self._kind = originator, kind
        self._numbers: dict[object, int] = {}

    def say(self, bodies: Mapping[object, bytes]) -> None:
        for key in self._numbers.keys() - bodies.keys():
            self._originator.say(self._kind, self._numbers.pop(key), None)
        if new := [key for key in bodies if key not in self._numbers]:
            taken, held = set(self._numbers.values()), dict(self._originator.held(self._kind))
            earlier = {_subject(entry): number for number, entry in held.items() if number not in taken}
            free = (number for number in count() if number not in taken and number not in held)
            for key in new:
                subject = key if key in earlier else bodies[key]
                self._numbers[key] = earlier.pop(subject) if subject in earlier else next(free)
        for key, body in bodies.items():
            self._originator.say(self._kind, self._numbers[key], body)


def _subject(entry: LsdbEntry) -> object:
    if isinstance(entry.content, ExternalLsa | InterAreaPrefixLsa):
        return entry.content.entry.prefix
    return entry.content.router if isinstance(entry.content, InterAreaRouterLsa) else entry.lsa.body
