"""Whether a route can carry a bundle, given the backlog and the booked volume."""

import math
from itertools import islice

import pytest
from hypothesis import given

from spaceospf.model.contact import Contact
from spaceospf.routing.cgr.candidates import (
    BundleRequirements,
    Conditions,
    Volumes,
    size_within,
    volume_consumption,
)
from spaceospf.routing.cgr.route_lists import yen
from spaceospf.routing.cgr.search import ContactGraph
from tests.routing.cgr.plans import PLANS


def test_evc_is_the_greater_of_three_percent_and_a_hundred_bytes():
    assert (volume_consumption(1000), volume_consumption(100_000)) == (1100, 103_000)
    assert (size_within(1100), size_within(103_001)) == (1000, 100_000)


def test_backlog_eto_pat_and_evl_follow_algorithm_5():
    """At 1,000 bytes a second, the backlog takes 6 s, of which an earlier contact clears 4, and the bundle 2 s."""
    prior, *hops = (
        Contact(a, b, start, end, 1, 8000)
        for a, b, start, end in [("a", "b", 0, 4), ("a", "b", 6, 12), ("b", "c", 10, 30), ("c", "d", 12, 30)]
    )
    conditions = Conditions(ContactGraph([prior, *hops]), Volumes(), lambda *_: 6000, 0)
    candidate = conditions.evaluate(tuple(hops), BundleRequirements(1900, 1900))
    assert (candidate.earliest_transmission, candidate.projected_arrival) == (8, 17)
    assert conditions.effective_volume_limit(tuple(hops), 8, 1) == 4000
    assert conditions.evaluate(tuple(hops), BundleRequirements(1900, 1900, deadline=16.9)) is None
    assert conditions.evaluate(tuple(hops), BundleRequirements(5000, 5000)) is None
    assert volume_consumption(
        conditions.evaluate(tuple(hops), BundleRequirements(5000, 600)).size
    ) == pytest.approx(4000, abs=3)


@given(PLANS)
def test_the_effective_volume_limit_is_the_largest_volume_that_arrives(contacts):
    graph = ContactGraph(contacts)
    conditions = Conditions(graph, Volumes(), lambda *_: 0, 0)
    for route in islice(yen(graph, "1", "5", 0), 3):
        start = route.hops[0].start
        limit = conditions.effective_volume_limit(route.hops, start, 0)
        assert conditions.projected_arrival(route.hops, start, limit * 0.999) < math.inf
        assert conditions.projected_arrival(route.hops, start, limit * 1.001) == math.inf


def test_a_booking_takes_volume_from_its_own_priority_and_lower():
    contact, volumes = Contact("a", "b", 0, 10, 0, 800), Volumes()
    volumes.book((contact,), 1, 600)
    assert [volumes.available(contact, priority) for priority in range(3)] == [400, 400, 1000]
    volumes.carry_over([contact], [longer := Contact("a", "b", 2, 20, 0, 800)])
    assert volumes.available(longer, 0) == 1800 - 400
