"""A scenario's contact plan."""

from dataclasses import replace

from spaceospf.model.contact import Contact, ContactPlan
from spaceospf.scenario.model import Scenario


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
        Contact(a, b, round(start - origin, 3), round(end - origin, 3), round(delay, 6), rate)
        for link in scenario.links
        if link.planned is None
        for sightline, first, last in link.sightlines(origin, scenario.end)
        for start, end, delay, rate in sightline.segments(first, last, link.rate_bps)
        for a, b in ((link.a.name, link.b.name), (link.b.name, link.a.name))
    ]
    contacts += sorted(predicted, key=lambda contact: contact.start)
    return ContactPlan(tuple(contacts), origin, tuple(scenario.members))
