"""Shortest Delay Intermittent Pathway (SDIP): Floyd-Warshall over contacts (Space OSPF, II.I).

One label for each pair of nodes is not enough, because the path from k to j that is best now may be gone when
the data reaches k. Each pair therefore has a profile, which gives its earliest arrival for every departure
time. A profile is a list of pieces, and each piece is a path that is best for some departure times. Data that
is ready at `t` takes the first piece with `t < until`, and arrives at `max(t + delay, earliest)`. Times are
whole nanoseconds.
"""

from bisect import bisect_right
from collections import defaultdict
from itertools import pairwise
from operator import itemgetter
from typing import TypeAlias

from spaceospf.model.contact import Contact, ContactPlan, Route, ticks

Path: TypeAlias = "Contact | tuple[Path, Path]"
Piece: TypeAlias = "tuple[int, int, int, Path]"
"""The fields are until, delay, earliest and path."""
Profile = list[Piece]

_UNTIL = itemgetter(0)
_FOREVER = 1 << 80


class Sdip:
    """The earliest arrival between all pairs of nodes, for every departure time in `[first, last]`.

    Paths that arrive after `deadline` are omitted. Narrower bounds need less work.
    """

    def __init__(
        self, plan: ContactPlan, first: float = 0.0, last: float | None = None, deadline: float | None = None
    ) -> None:
        self._first = ticks(first)
        self._deadline = _FOREVER if deadline is None else ticks(deadline)
        self._last = _FOREVER if last is None else ticks(last)
        self._rows: dict[str, dict[str, Profile]] = {node: {} for node in plan.nodes}
        self._add_contacts(plan)

        rows = self._rows
        remaining = set(rows)
        while remaining:
            # Any order gives the right result. Taking the nodes with few paths first keeps the table sparse
            # for longer.
            via = min(remaining, key=lambda node: (sum(map(len, rows[node].values())), node))
            remaining.remove(via)
            for source, row in rows.items():
                if (to_via := row.get(via)) is None:
                    continue
                if source not in remaining:
                    # No later path passes through `source`, so only its own departure times matter.
                    to_via = to_via[: bisect_right(to_via, self._last, key=_UNTIL) + 1]
                    to_via[-1] = (min(to_via[-1][0], self._last + 1), *to_via[-1][1:])
                for destination, onward in rows[via].items():
                    if destination != source and (joined := self._join(to_via, onward)):
                        known = row.get(destination)
                        row[destination] = self._better(known, joined) if known else joined

    def routes(self, source: str, at: float) -> dict[str, Route]:
        """Return the earliest route to each reachable node, for data that is ready at `source` at the time `at`."""
        ready = ticks(at)
        if not self._first <= ready <= self._last:
            raise ValueError(f"departure {at} is outside the span that was solved")
        routes = {source: Route.along(source, (), at)}
        for destination, profile in self._rows.get(source, {}).items():
            index = bisect_right(profile, ready, key=_UNTIL)
            if index < len(profile) and ready + profile[index][1] <= self._deadline:
                routes[destination] = Route.along(destination, _hops(profile[index][3]), at)
        return routes

    def _add_contacts(self, plan: ContactPlan) -> None:
        by_pair: dict[tuple[str, str], list[Profile]] = defaultdict(list)
        for contact in plan.contacts:
            start, end, delay = (
                max(ticks(contact.start), self._first),
                ticks(contact.end),
                ticks(contact.delay),
            )
            if start < end and start + delay <= self._deadline and contact.source != contact.destination:
                by_pair[contact.source, contact.destination].append([(end, delay, start + delay, contact)])
        for (source, destination), profiles in by_pair.items():
            while len(profiles) > 1:
                odd = profiles[-1:] if len(profiles) % 2 else []
                profiles = [self._better(a, b) for a, b in list(pairwise(profiles))[::2]] + odd
            self._rows[source][destination] = profiles[0]

    def _join(self, first: Profile, second: Profile) -> Profile:
        """Return the profile of `first` followed by `second`."""
        joined: Profile = []
        ready, index, count = self._first, 0, len(second)
        for until, delay, earliest, path in first:
            while ready < until:
                arrival = ready + delay if ready + delay > earliest else earliest
                while index < count and second[index][0] <= arrival:
                    index += 1
                if index == count:
                    return joined
                next_until, next_delay, next_earliest, next_path = second[index]
                joined_earliest = (
                    earliest + next_delay if earliest + next_delay > next_earliest else next_earliest
                )
                if joined_earliest > self._deadline:
                    return joined
                ready = until if until < next_until - delay else next_until - delay
                if joined and joined[-1][2] == joined_earliest >= joined[-1][0] + delay + next_delay:
                    joined.pop()  # Both paths wait for the same contact, and this one can leave later.
                joined.append((ready, delay + next_delay, joined_earliest, (path, next_path)))
        return joined

    def _better(self, old: Profile, new: Profile) -> Profile:
        """Merge two profiles, keeping the earlier arrival at each departure time. `old` wins ties."""
        best: Profile = []
        ready, i, j, last = self._first, 0, 0, None
        while i < len(old) and j < len(new):
            a, b = old[i], new[j]
            a_until, a_delay, a_earliest, _ = a
            b_until, b_delay, b_earliest, _ = b
            until = a_until if a_until < b_until else b_until
            a_arrival = ready + a_delay if ready + a_delay > a_earliest else a_earliest
            b_arrival = ready + b_delay if ready + b_delay > b_earliest else b_earliest
            # The path that arrives first stays the best, unless it has more delay and its arrival time
            # reaches that of the other path while the other is still waiting.
            if a_arrival <= b_arrival:
                winner = a
                if a_delay > b_delay and b_arrival - a_delay + 1 < until:
                    until = b_arrival - a_delay + 1
            else:
                winner = b
                if b_delay >= a_delay and a_arrival - b_delay < until:
                    until = a_arrival - b_delay
            if winner is last:
                best.pop()
            best.append(winner if until == winner[0] else (until, winner[1], winner[2], winner[3]))
            ready, last = until, winner
            i += a_until == until
            j += b_until == until
        rest = old[i:] or new[j:]
        if rest and rest[0] is last:
            best.pop()
        return best + rest


def earliest_routes(plan: ContactPlan, source: str, at: float, to: str | None = None) -> dict[str, Route]:
    """Run `Sdip` for one departure time. The deadline is extended until `to`, or else every node, is reached."""
    end = max((contact.end + contact.delay for contact in plan.contacts), default=at)
    span = 1.0
    while True:
        routes = Sdip(plan, at, at, at + span).routes(source, at)
        if to in routes or len(routes) == len(plan.nodes) or at + span >= end:
            return routes
        # Nothing more can be reached before a contact leaves the nodes reached so far.
        onward = [
            max(contact.start, routes[contact.source].arrival) + contact.delay
            for contact in plan.contacts
            if contact.source in routes
            and contact.destination not in routes
            and contact.end >= routes[contact.source].arrival
        ]
        if not onward:
            return routes
        span = max(2 * span, min(onward) - at + 1)


def _hops(path: Path) -> tuple[Contact, ...]:
    """Return the contacts of a path in order. Loops are removed, because waiting is never worse than a loop."""
    hops: list[Contact] = []
    stack = [path]
    while stack:
        item = stack.pop()
        if not isinstance(item, Contact):
            stack += reversed(item)
            continue
        hops.append(item)
        for index, hop in enumerate(hops):
            if hop.source == item.destination:
                del hops[index:]
                break
    return tuple(hops)
