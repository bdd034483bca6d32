"""A scenario's contact plan."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields, replace
from itertools import repeat

import numpy as np

from spaceospf.model.collector import collector_paused
from spaceospf.model.contact import Contact, ContactPlan
from spaceospf.orbit.bulk import Sightlines, Spans
from spaceospf.scenario.forecast import sightlines
from spaceospf.scenario.model import Scenario

Predictor = Callable[[list[Sightlines]], Iterable[Spans]]
"""Gives the `segments` of each part, in order, wherever it works them out."""

PART = 4_000_000  # of `Sightlines.work`: about half a second


def contact_plan(scenario: Scenario, predictor: Predictor | None = None) -> ContactPlan:
    """Every contact within the scenario's duration. Faults are left out, since no one can predict them."""
    origin, duration_s = scenario.start, scenario.duration_s
    contacts = [
        c
        if c.start >= 0 and c.end <= duration_s
        else replace(c, start=max(c.start, 0.0), end=min(c.end, duration_s))
        for c in scenario.plan.contacts
        if c.start < duration_s
    ]
    with collector_paused():
        contacts += _predict(scenario, predictor)
        return ContactPlan(tuple(contacts), origin, tuple(scenario.members))


def _predict(scenario: Scenario, predictor: Predictor | None) -> list[Contact]:
    """In order of start, and then of link."""
    groups, one_way = sightlines(scenario.links, scenario.start, scenario.end)
    parts = [part for group in groups for part in group.split(math.ceil(group.work / PART))]
    spans = Spans.join(list(predictor(parts) if predictor else map(Sightlines.segments, parts)))
    mirrored = np.flatnonzero(~np.isin(spans.line // 2, one_way))
    rows = np.concatenate([np.arange(spans.line.size), mirrored])
    ways = np.concatenate([spans.line, spans.line[mirrored] + 1])
    starts, ends = (np.round(times - scenario.start, 3) for times in (spans.start, spans.end))
    order = np.lexsort((ways, starts[rows]))
    rows = rows[order]

    # Columns of objects, so that contacts share their names and numbers.
    seen, link_of = np.unique(ways[order] // 2, return_inverse=True)
    links, way_of = [scenario.links[index] for index in seen.tolist()], 2 * link_of + ways[order] % 2
    names = np.array([end.name for link in links for end in (link.a, link.b)], object)
    qualities = [quality for link in links for quality in link.qualities]
    return _contacts(
        names[way_of].tolist(),
        names[way_of ^ 1].tolist(),
        *(column.astype(object)[rows].tolist() for column in (starts, ends, np.round(spans.delay, 6))),
        *(np.array([quality[i] for quality in qualities], object)[way_of].tolist() for i in range(3)),
        [1.0] * rows.size,
    )


def _contacts(*columns: Sequence[object]) -> list[Contact]:
    """`map(Contact, *columns)`, but a slot at a time, since a frozen class's `__init__` is slow."""
    contacts: list[Contact] = list(map(object.__new__, repeat(Contact, len(columns[0]))))
    for field, column in zip(fields(Contact), columns, strict=True):
        deque(map(getattr(Contact, field.name).__set__, contacts, column), maxlen=0)
    return contacts
