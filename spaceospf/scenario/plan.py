"""Computes the contact plan of a scenario."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields, replace
from itertools import repeat
from operator import attrgetter

import numpy as np

from spaceospf.model.contact import Contact, ContactPlan
from spaceospf.model.gc_pause import gc_paused
from spaceospf.model.schedule import Quality, overlap
from spaceospf.orbit.bulk.sightlines import Sightlines
from spaceospf.orbit.bulk.spans import Spans, expand_ranges
from spaceospf.scenario.margins import usable_windows
from spaceospf.scenario.model import Scenario
from spaceospf.scenario.visibility import sightlines

Predictor = Callable[[list[Sightlines]], Iterable[Spans]]
"""Returns the `segments` of each part, in order. It may compute them in other processes."""

WORK_PER_PART = 4_000_000  # In units of `Sightlines.work`. This takes about half a second.
_BLOCK = 1024  # The contacts of this many spans stay in the processor's cache while they are filled in.


def contact_plan(scenario: Scenario, predictor: Predictor | None = None) -> ContactPlan:
    """Return every contact within the scenario's duration. Faults are ignored, because they cannot be predicted."""
    origin, duration_s = scenario.start, scenario.duration_s
    contacts = [
        c
        if c.start >= 0 and c.end <= duration_s
        else replace(c, start=max(c.start, 0.0), end=min(c.end, duration_s))
        for c in scenario.plan.contacts
        if c.start < duration_s
    ]
    with gc_paused():
        contacts += _usable_parts(scenario, _predict(scenario, predictor))
        non_transit = frozenset(name for name, spec in scenario.routers.items() if not spec.transit)
        return ContactPlan(tuple(contacts), origin, tuple(scenario.routers), non_transit=non_transit)


def _usable_parts(scenario: Scenario, contacts: list[Contact]) -> list[Contact]:
    """Cut contacts to the windows that the routers plan to use, given acquisition, uncertainty and antennas."""
    if not (usable := usable_windows(scenario, scenario.start, scenario.end)):
        return contacts
    routers, origin, parts = scenario.routers, scenario.start, []
    relative = {
        pair: [(round(start - origin, 3), round(end - origin, 3)) for start, end in windows]
        for pair, windows in usable.items()
    }
    for c in contacts:
        windows = relative.get((routers[c.source].number, routers[c.destination].number))
        if windows is None:
            parts.append(c)
        else:
            parts += (replace(c, start=start, end=end) for start, end in overlap([(c.start, c.end)], windows))
    return sorted(parts, key=attrgetter("start"))


def _predict(scenario: Scenario, predictor: Predictor | None) -> list[Contact]:
    """Return the contacts that follow from geometry, sorted by start time and then by link."""
    groups, asymmetric = sightlines(scenario.links, scenario.start, scenario.end)
    parts = [part for group in groups for part in group.split(math.ceil(group.work / WORK_PER_PART))]
    spans = Spans.join(list(predictor(parts) if predictor else map(Sightlines.segments, parts)))
    starts, ends = (np.round(times - scenario.start, 3) for times in (spans.start, spans.end))
    order, numbers = np.argsort(starts, kind="stable"), (starts, ends, np.round(spans.delay, 6))
    seen, link_of = np.unique(spans.line // 2, return_inverse=True)
    links, directions = [scenario.links[index] for index in seen.tolist()], 2 * link_of + spans.line % 2
    copies = 2 - np.isin(seen, asymmetric)[link_of]

    # These are arrays of Python objects, so that the contacts share their strings and numbers.
    names = np.array([end.name for link in links for end in (link.a, link.b)], object)
    qualities = [quality for link in links for quality in link.qualities]
    attributes = [
        np.array([quality[i] for quality in qualities], object) for i in range(len(Quality._fields))
    ]
    contacts = []
    for rows in np.split(order, range(_BLOCK, order.size, _BLOCK)):
        each, direction = expand_ranges(directions[rows], copies[rows])
        contacts += _contacts(
            names[direction].tolist(),
            names[direction ^ 1].tolist(),
            *(column[rows].astype(object)[each].tolist() for column in numbers),
            *(column[direction].tolist() for column in attributes),
            [1.0] * direction.size,
        )
    return contacts


def _contacts(*columns: Sequence[object]) -> list[Contact]:
    """Equivalent to `map(Contact, *columns)`. It fills one slot at a time, because a frozen `__init__` is slow."""
    contacts: list[Contact] = list(map(object.__new__, repeat(Contact, len(columns[0]))))
    for field, column in zip(fields(Contact), columns, strict=True):
        deque(map(getattr(Contact, field.name).__set__, contacts, column), maxlen=0)
    return contacts
