"""Computes the contact windows of many links at once.

The directions of links are numbered: `2 * i` is link `i` from a to b, and `2 * i + 1` is the reverse.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from spaceospf.model.schedule import Window, merge, overlap
from spaceospf.orbit.bulk.sightlines import Sightlines
from spaceospf.orbit.bulk.spans import Index, Spans
from spaceospf.orbit.bulk.usable import near_bodies
from spaceospf.orbit.rays import LinkRule
from spaceospf.orbit.trajectory import Trajectory
from spaceospf.scenario.model import Link

MANY_LINKS = 3000
"""With more links than this, a run leaves out those that are never in view and computes the others together."""


def link_windows(links: Sequence[Link], start: float, end: float) -> list[tuple[Window, ...]]:
    """Return, for each link, the windows in which both directions are in view or are planned."""
    return [
        forward if forward is back else overlap(forward, back)
        for forward, back in both_ways(links, start, end)
    ]


def direction_windows(
    links: Sequence[Link], start: float, end: float
) -> dict[tuple[int, int], tuple[Window, ...]]:
    """Return the windows of each direction, by the numbers of its sender and its receiver."""
    windows = {}
    for link, (forward, back) in zip(links, both_ways(links, start, end), strict=True):
        windows[link.a.number, link.b.number], windows[link.b.number, link.a.number] = forward, back
    return windows


def both_ways(
    links: Sequence[Link], start: float, end: float
) -> list[tuple[tuple[Window, ...], tuple[Window, ...]]]:
    """Return, for each link, its windows from a to b and from b to a. They are one object if it is symmetric."""
    groups, asymmetric = sightlines(links, start, end)
    spans, directions = Spans.join([group.windows() for group in groups]), defaultdict(list)
    for direction, rise_time, set_time in zip(
        spans.line.tolist(), spans.start.tolist(), spans.end.tolist(), strict=True
    ):
        directions[direction].append((rise_time, set_time))
    windows: list[tuple[tuple[Window, ...], tuple[Window, ...]]] = [((), ())] * len(links)
    for index in {direction // 2 for direction in directions}:
        forward = merge(sorted(directions[2 * index]))
        windows[index] = forward, forward
    for index in asymmetric.tolist():
        if planned := links[index].planned:
            forward, back = (overlap(schedule.windows, [(start, end)]) for schedule in planned)
            windows[index] = forward, back
        else:
            windows[index] = windows[index][0], merge(sorted(directions[2 * index + 1]))
    return windows


def sightlines(links: Sequence[Link], start: float, end: float) -> tuple[list[Sightlines], Index]:
    """Return the lines of sight to compute, and the indexes of the links whose two directions differ.

    Maneuvers split the interval, and there is one group of lines for each part. A planned link has no lines.
    """
    routers = {link.a.number: link.a for link in links} | {link.b.number: link.b for link in links}
    unmaneuvered = [spec for spec in routers.values() if len(spec.trajectories) == 1]
    ends = [spec.trajectories[0][1] for spec in unmaneuvered]
    places = np.full(max(routers, default=0) + 1, -1)
    places[[spec.number for spec in unmaneuvered]] = range(len(unmaneuvered))
    a, b = places[[link.a.number for link in links]], places[[link.b.number for link in links]]
    # Hashing a rule is slow, and the links share only a few rule objects.
    shared = {id(link.rule): link.rule for link in links}
    rules = {rule: number for number, rule in enumerate(dict.fromkeys(shared.values()))}
    numbers = {key: rules[rule] for key, rule in shared.items()}
    rule = np.array([-1 if link.planned else numbers[id(link.rule)] for link in links], np.intp)

    bodies = np.append(near_bodies(ends), -1)
    is_simple = (bodies[a] == bodies[b]) & (bodies[a] >= 0) & (rule >= 0)
    lines = np.column_stack([2 * np.arange(len(links)), a, b, rule])[is_simple]
    rest = np.flatnonzero(~is_simple).tolist()
    groups = [Sightlines(ends, list(rules), lines, start, end), *_piecewise(links, rest, rules, start, end)]
    asymmetric = np.array([index for index in rest if not links[index].is_symmetric], np.intp)
    return [group for group in groups if group.lines.size and start < end], asymmetric


def _piecewise(
    links: Sequence[Link], which: list[int], rules: dict[LinkRule, int], start: float, end: float
) -> list[Sightlines]:
    pieces: dict[Window, tuple[dict[Trajectory, int], list[list[int]]]] = defaultdict(lambda: ({}, []))
    for index in which:
        link = links[index]
        for backward in range(0 if link.planned else 1 if link.is_symmetric else 2):
            for line, first, last in link.sightlines(start, end, bool(backward)):
                ends, lines = pieces[first, last]
                a, b = (ends.setdefault(each, len(ends)) for each in (line.a, line.b))
                lines.append([2 * index + backward, a, b, rules[line.rule]])
    return [
        Sightlines(list(ends), list(rules), np.array(lines), *span) for span, (ends, lines) in pieces.items()
    ]
