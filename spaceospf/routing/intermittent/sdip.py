"""Shortest Delay Intermittent Pathway: Floyd-Warshall over contacts (Space OSPF, II.I).

One label for each pair is not enough: the best path from k to j now may be gone when the data reaches k.
Each pair therefore keeps a profile, its earliest arrival for every departure time. A profile is a list of
pieces, each a path that is best for some departures. Data ready at `t` takes the first piece with
`t < until`, and arrives at `max(t + delay, earliest)`. Times are whole nanoseconds.
"""

from bisect import bisect_right
from collections import defaultdict
from itertools import pairwise
from operator import itemgetter
from typing import TypeAlias

from spaceospf.model.contact import Contact, ContactPlan, Route, ticks

Path: TypeAlias = "Contact | tuple[Path, Path]"
Piece: TypeAlias = "tuple[int, int, int, Path]"
"""until, delay, earliest, path."""
Profile = list[Piece]

_UNTIL = itemgetter(0)
_FOREVER = 1 << 80


class Sdip:
    """The earliest arrival between every two nodes, for every departure in `[first, last]`.

    Paths that arrive after `deadline` are left out. The narrower the bounds, the less the work.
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
        waiting = set(rows)
        while waiting:
            # Any order is right. Nodes with few paths go first, which keeps the table sparse for longest.
            via = min(waiting, key=lambda node: (sum(map(len, rows[node].values())), node))
            waiting.remove(via)
            for source, row in rows.items():
                if (to_via := row.get(via)) is None:
                    continue
                if source not in waiting:
                    # Nothing passes through `source` from here on, so only its own departures matter.
                    to_via = to_via[: bisect_right(to_via, self._last, key=_UNTIL) + 1]
                    to_via[-1] = (min(to_via[-1][0], self._last + 1), *to_via[-1][1:])
                for destination, onward in rows[via].items():
                    if destination != source and (joined := self._join(to_via, onward)):
                        known = row.get(destination)
                        row[destination] = self._better(known, joined) if known else joined

    def routes(self, source: str, at: float) -> dict[str, Route]:
        """The route that arrives first at each node in reach of data ready at `source` at `at`."""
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
        """The profile of `first` followed by `second`."""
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
                soonest = earliest + next_delay if earliest + next_delay > next_earliest else next_earliest
                if soonest > self._deadline:
                    return joined
                ready = until if until < next_until - delay else next_until - delay
                if joined and joined[-1][2] == soonest >= joined[-1][0] + delay + next_delay:
                    joined.pop()  # Both wait for the same contact, and this path can leave later.
                joined.append((ready, delay + next_delay, soonest, (path, next_path)))
        return joined

    def _better(self, old: Profile, new: Profile) -> Profile:
        """The earlier arrival of two profiles at each departure time. `old` wins ties."""
        best: Profile = []
        ready, i, j, last = self._first, 0, 0, None
        while i < len(old) and j < len(new):
            a, b = old[i], new[j]
            a_until, a_delay, a_earliest, _ = a
            b_until, b_delay, b_earliest, _ = b
            until = a_until if a_until < b_until else b_until
            a_arrival = ready + a_delay if ready + a_delay > a_earliest else a_earliest
            b_arrival = ready + b_delay if ready + b_delay > b_earliest else b_earliest
            # The one ahead stays ahead unless it is slower, and the other is still waiting when it catches up.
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
    """`Sdip` for one departure. The deadline widens until `to`, or else every node, is reached."""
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
    """The contacts in order, less any round trip, which can be no better than waiting."""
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
