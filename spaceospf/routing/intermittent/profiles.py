"""The labels of Shortest Delay Intermittent Pathway (SDIP) routing, and the operations on them.

One arrival time for each pair of nodes is not enough, because the path from k to j that is best now may be gone
when the data reaches k. Each pair therefore has a profile, which gives its earliest arrival for every departure
time. A profile is a list of pieces, and each piece is a path that is best for some departure times. Data that
is ready at `t` takes the first piece with `t < until`, and arrives at `max(t + delay, earliest)`.

Times are whole nanoseconds. No data departs before `since`, and paths that arrive after `deadline` are omitted.
"""

from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise
from typing import TypeAlias

from spaceospf.model.contact import Contact, ticks

Path: TypeAlias = "Contact | tuple[Path, Path]"
Piece: TypeAlias = "tuple[int, int, int, Path]"
"""The fields are until, delay, earliest and path."""
Profile = list[Piece]


def link_profiles(contacts: Iterable[Contact], since: int, deadline: int) -> dict[tuple[str, str], Profile]:
    """Return the profile of each link, by sender and receiver."""
    by_pair: dict[tuple[str, str], list[Profile]] = defaultdict(list)
    for contact in contacts:
        start, end, delay = max(ticks(contact.start), since), ticks(contact.end), ticks(contact.delay)
        if start < end and start + delay <= deadline and contact.source != contact.destination:
            by_pair[contact.source, contact.destination].append([(end, delay, start + delay, contact)])
    links = {}
    for pair, profiles in by_pair.items():
        while len(profiles) > 1:
            odd = profiles[-1:] if len(profiles) % 2 else []
            profiles = [better(a, b, since) for a, b in list(pairwise(profiles))[::2]] + odd
        links[pair] = profiles[0]
    return links


def join(first: Profile, second: Profile, since: int, deadline: int) -> Profile:
    """Return the profile of `first` followed by `second`."""
    joined: Profile = []
    ready, index, count = since, 0, len(second)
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
            if joined_earliest > deadline:
                return joined
            ready = until if until < next_until - delay else next_until - delay
            if joined and joined[-1][2] == joined_earliest >= joined[-1][0] + delay + next_delay:
                joined.pop()  # Both paths wait for the same contact, and this one can leave later.
            joined.append((ready, delay + next_delay, joined_earliest, (path, next_path)))
    return joined


def better(old: Profile, new: Profile, since: int) -> Profile:
    """Merge two profiles, keeping the earlier arrival at each departure time. `old` wins ties."""
    best: Profile = []
    ready, i, j, last = since, 0, 0, None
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


def hops_of(path: Path) -> tuple[Contact, ...]:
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
