"""How long the snapshots of one set of links stay those of another. A renewal changes only the far future."""

import math
from itertools import zip_longest

from spaceospf.model.schedule import NEVER, Schedule, overlap
from spaceospf.routing.snapshot.link_phases import Margins, TwoWayLink
from spaceospf.routing.snapshot.llar import LASTING_S
from spaceospf.routing.snapshot.sampling import FORESIGHT_S, SnapshotPolicy


def same_until(
    old: tuple[TwoWayLink, ...],
    new: tuple[TwoWayLink, ...],
    now: float,
    margins: Margins,
    policy: SnapshotPolicy,
) -> float:
    """Up to when both give the same snapshots, from a guard time before `now` on."""
    gone, come = (
        {(link.a, link.b): link for link in set(one) - set(other)} for one, other in ((old, new), (new, old))
    )
    since, until = now - policy.memory_s - margins.guard_s, math.inf
    for pair in gone.keys() | come.keys():
        one, other = (some.get(pair) or TwoWayLink.of(*pair, NEVER, NEVER) for some in (gone, come))
        # A long link settles a round trip after its rise, and is left a light time before its set.
        if any(
            way.delay_at(now) > margins.guard_s for link in (one, other) for way in (link.a_to_b, link.b_to_a)
        ):
            return -math.inf
        lately = [(since - margins.settle_s, now)]
        if overlap(one.windows, lately) != overlap(other.windows, lately):
            return -math.inf
        time = min(_parting(one.a_to_b, other.a_to_b, since), _parting(one.b_to_a, other.b_to_a, since))
        # LLAR tells a link by when it will end.
        is_up = policy.metric == "llar" and any(a < time <= b for a, b in (*one.windows, *other.windows))
        until = min(until, time - LASTING_S * is_up - FORESIGHT_S - 3 * margins.guard_s)
    return until


def _parting(one: Schedule, other: Schedule, since: float) -> float:
    """When two schedules first differ."""
    if one is other:
        return math.inf
    later = (
        [(max(a, since), b, delay) for a, b, delay, _ in each.segments if b > since] for each in (one, other)
    )
    for ours, theirs in zip_longest(*later, fillvalue=(math.inf, math.inf, 0.0)):
        if ours != theirs:
            is_cut_short = (ours[0], ours[2]) == (theirs[0], theirs[2])
            return min(ours[is_cut_short], theirs[is_cut_short])
    return math.inf
