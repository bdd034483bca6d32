"""Shortest Delay Intermittent Pathway (SDIP): Floyd-Warshall over contacts (Space OSPF, II.I).

`Sdip` fills the whole table, with one profile for each pair of nodes. `Query` computes only the entries that the
routes of one source depend on. It keeps a profile for each hop count, so that it breaks ties by fewest hops, as
Contact Graph Routing (CGR) does. Routers that forward bundles hop by hop need that: if two paths wait for the same
contact, a router must not choose the one that leads back to the previous router.
"""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable
from heapq import heapify, heappop, heappush
from operator import itemgetter

from spaceospf.model.contact import Contact, ContactPlan, Route, ticks
from spaceospf.routing.intermittent.profiles import Profile, better, hops_of, join, link_profiles

_ByHops = dict[int, Profile]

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
        for (source, destination), profile in link_profiles(
            plan.contacts, self._first, self._deadline
        ).items():
            self._rows[source][destination] = profile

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
                    if destination != source and (
                        joined := join(to_via, onward, self._first, self._deadline)
                    ):
                        known = row.get(destination)
                        row[destination] = better(known, joined, self._first) if known else joined

    def routes(self, source: str, at: float) -> dict[str, Route]:
        """Return the earliest route to each reachable node, for data that is ready at `source` at the time `at`."""
        ready = ticks(at)
        if not self._first <= ready <= self._last:
            raise ValueError(f"departure {at} is outside the span that was solved")
        routes = {source: Route.along(source, (), at)}
        for destination, profile in self._rows.get(source, {}).items():
            index = bisect_right(profile, ready, key=_UNTIL)
            if index < len(profile) and ready + profile[index][1] <= self._deadline:
                routes[destination] = Route.along(destination, hops_of(profile[index][3]), at)
        return routes


class Query:
    """Floyd-Warshall for data that is ready at `source` at the time `at`, and must arrive by `deadline`.

    Once a node has served as the intermediate node, no later step reads its row. With a destination `to`, none reads
    its column either. Both are dropped, which keeps the table of a constellation sparse.

    `work` counts the pieces that have been read. If it exceeds `max_work`, the query stops and `routes` is empty.
    """

    def __init__(
        self,
        contacts: Iterable[Contact],
        source: str,
        at: float,
        deadline: float,
        to: str | None = None,
        max_work: float = math.inf,
    ) -> None:
        self.work = 0
        self.routes: dict[str, Route] = {}
        self._source, self._to, self._max_work = source, to, max_work
        self._ready, self._deadline = ticks(at), ticks(deadline)
        self._rows: dict[str, dict[str, _ByHops]] = defaultdict(dict)
        self._senders: dict[str, dict[str, None]] = defaultdict(dict)
        for (sender, receiver), profile in link_profiles(contacts, self._ready, self._deadline).items():
            self.work += len(profile)
            if receiver != source and sender != to:
                self._add(sender, receiver, 1, profile)

        # Any order gives the right result. Taking the node that joins the fewest pairs first is the fastest.
        remaining = {*self._rows, *self._senders} - {source, to}
        queue = [(self._pairs(node), node) for node in remaining if node is not None]
        heapify(queue)
        while queue and self.work <= max_work:
            pairs, via = heappop(queue)
            if self._pairs(via) > pairs:
                heappush(queue, (self._pairs(via), via))
            else:
                self._route_through(via)
        if self.work <= max_work:
            self.routes[source] = Route.along(source, (), at)
            for destination, by_hops in self._rows[source].items():
                paths = (hops_of(by_hops[count][0][3]) for count in sorted(by_hops))
                best = min((Route.along(destination, hops, at) for hops in paths), key=lambda r: r.arrival)
                self.routes[destination] = best

    def _pairs(self, via: str) -> int:
        return len(self._senders[via]) * len(self._rows[via])

    def _route_through(self, via: str) -> None:
        """Join each path that ends at `via` to each path that starts there."""
        onward = self._rows.pop(via, {})
        for receiver in onward:
            self._senders[receiver].pop(via, None)
        for sender in self._senders.pop(via, ()):
            to_via = self._rows[sender][via] if self._to is None else self._rows[sender].pop(via)
            for receiver, from_via in onward.items() if self.work <= self._max_work else ():
                for hops, first in to_via.items() if receiver != sender else ():
                    for more_hops, second in from_via.items():
                        self.work += len(first) + len(second)
                        if joined := join(first, second, self._ready, self._deadline):
                            self._add(sender, receiver, hops + more_hops, joined)

    def _add(self, sender: str, receiver: str, hops: int, profile: Profile) -> None:
        """Merge a profile into the table, and drop each profile that never beats those with fewer hops."""
        if sender == self._source:  # Only the piece for the one departure time matters.
            _, delay, earliest, path = profile[0]
            if self._ready + delay > self._deadline:
                return
            profile = [(self._ready + 1, delay, earliest, path)]
        by_hops = self._rows[sender].setdefault(receiver, {})
        self._senders[receiver][sender] = None
        by_hops[hops] = better(by_hops[hops], profile, self._ready) if hops in by_hops else profile
        fewest, *others = sorted(by_hops)
        best = by_hops[fewest]
        for count in others:
            self.work += len(best) + len(by_hops[count])
            best, paths = better(best, by_hops[count], self._ready), {id(p[3]) for p in by_hops[count]}
            if paths.isdisjoint(id(piece[3]) for piece in best):
                del by_hops[count]


def earliest_routes(plan: ContactPlan, source: str, at: float, to: str | None = None) -> dict[str, Route]:
    """Return the earliest routes, with the fewest hops. The deadline grows until `to`, or every node, is reached."""
    end = max((contact.end + contact.delay for contact in plan.contacts), default=at)
    span = 1.0
    while True:
        routes = Query(plan.contacts, source, at, at + span).routes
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
