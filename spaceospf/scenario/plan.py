"""A scenario's contact plan."""

from collections.abc import Iterator
from dataclasses import replace

from spaceospf.model.contact import Contact, ContactPlan
from spaceospf.scenario.model import Link, Scenario


def contact_plan(scenario: Scenario) -> ContactPlan:
    """Every contact within the scenario's duration. Faults are left out, since no one can predict them."""
    origin, duration_s = scenario.start, scenario.duration_s
    contacts = [
        c
        if c.start >= 0 and c.end <= duration_s
        else replace(c, start=max(c.start, 0.0), end=min(c.end, duration_s))
        for c in scenario.plan.contacts
        if c.start < duration_s
    ]
    predicted = [
        contact for link in scenario.links if not link.planned for contact in _predict(link, scenario)
    ]
    contacts += sorted(predicted, key=lambda contact: contact.start)
    return ContactPlan(tuple(contacts), origin, tuple(scenario.members))


def _predict(link: Link, scenario: Scenario) -> Iterator[Contact]:
    origin, segments = scenario.start, []
    for backward, (a, b) in enumerate(((link.a, link.b), (link.b, link.a))):
        quality = link.qualities[backward]
        if not (backward and link.is_symmetric):
            lines = link.sightlines(origin, scenario.end, bool(backward))
            segments = [
                segment for line, first, last in lines for segment in line.segments(first, last, quality)
            ]
        for start, end, delay, _ in segments:
            yield Contact(
                a.name, b.name, round(start - origin, 3), round(end - origin, 3), round(delay, 6), *quality
            )
