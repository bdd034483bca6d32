"""Route lists stay correct when the contact plan changes."""

from hypothesis import given
from hypothesis import strategies as st

from spaceospf.model.contact import Contact
from spaceospf.model.passes import parts_of
from spaceospf.routing.cgr.candidates import (
    BundleRequirements,
)
from spaceospf.routing.cgr.route_table import RouteTable
from tests.routing.cgr.plans import PLANS, every_route


def links(contacts):
    return {
        pair: tuple(c for c in contacts if (c.source, c.destination) == pair)
        for pair in {(c.source, c.destination) for c in contacts}
    }


def test_a_change_drops_only_the_routes_that_it_can_affect():
    plan = [Contact("1", "2", 0, 99, 1, 8), Contact("2", "3", 0, 99, 1, 8), Contact("1", "4", 50, 99, 1, 8)]
    table = RouteTable("1")

    def searches_after(contacts):
        table.update(links(contacts), {}, 0)
        before = table.searches
        return [
            round(next(table.routes(destination, 0)).arrival) for destination in "34"
        ], table.searches - before

    assert searches_after(plan) == ([2, 51], 2)
    assert searches_after([*plan, Contact("2", "4", 60, 99, 1, 8), Contact("8", "9", 0, 9, 1, 8)]) == (
        [2, 51],
        0,
    )
    assert searches_after([*plan, Contact("2", "4", 10, 99, 1, 8)]) == ([2, 11], 1)
    assert searches_after(plan) == ([2, 51], 1)


@given(st.lists(st.tuples(PLANS, st.integers(0, 3)), min_size=2, max_size=3), st.data())
def test_a_table_that_is_kept_across_changes_and_time_agrees_with_a_fresh_search(steps, data):
    table, plan, now = RouteTable("1"), [], 0
    table.graph.margin = 0
    for fresh, wait in steps:
        plan, now = (
            [c for c in plan if data.draw(st.integers(0, 9))] + fresh[: 2 if plan else None],
            now + wait,
        )
        table.update(links(plan), {}, now)
        expected = min((arrival for arrival, _ in every_route(plan, "1", "5", now)), default=None)
        kept = [
            arrival
            for route in table.routes("5", now)
            for arrival, hops in every_route(sum(map(parts_of, route.hops), ()), "1", "5", now)
        ]
        assert min(kept, default=None) == expected


def test_a_preferred_passageway_is_used_even_if_another_is_faster():
    near = [Contact("1", abr, 0, 99, 0, 1e6) for abr in "23"]
    table = RouteTable("1")
    table.update(
        links(near), {"9": ((Contact("2", "9", 0, 99, 5, 1e9),), (Contact("3", "9", 0, 99, 1, 1e9),))}, 0
    )
    assert table.choose("9", BundleRequirements(100, 100), 0, lambda *_: 0, ()).neighbor == "2"
