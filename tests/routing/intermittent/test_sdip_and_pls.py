"""SDIP and PLS agree with brute force. Times are quarters of a second, which add exactly and often tie."""

import math
from dataclasses import replace
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spaceospf import Contact, ContactPlan, best_route, load_plan
from spaceospf.routing.intermittent import pls, sdip
from tests.support import shared


def quarters(low, high):
    return st.integers(4 * low, 4 * high).map(lambda count: count / 4)


nodes = st.sampled_from("abcdef")
contacts = st.builds(
    lambda a, b, start, length, delay: Contact(a, b, start, start + length + 0.25, delay, 1e6),
    nodes, nodes, quarters(0, 30), quarters(0, 15), quarters(0, 8),
)  # fmt: skip
plans = st.lists(contacts, min_size=5, max_size=30).map(lambda items: ContactPlan(tuple(items)))


def brute_force(plan, source, at):
    """Return the earliest arrival at each node, over every path that visits no node twice."""
    best = {}
    for node, arrival, _ in all_paths(plan, source, at):
        best[node] = min(arrival, best.get(node, arrival))
    return best


def arrivals(routes, source, at):
    for destination, route in routes.items():
        stops = [source, *(hop.destination for hop in route.hops)]
        assert [(hop.source, hop.destination) for hop in route.hops] == list(pairwise(stops))
        assert stops[-1] == destination and len(set(stops)) == len(stops)
        time = at
        for hop in route.hops:
            assert max(time, hop.start) < hop.end
            time = max(time, hop.start) + hop.delay
        assert time == route.arrival
    return {destination: route.arrival for destination, route in routes.items()}


@settings(max_examples=400)
@given(plans, st.lists(quarters(0, 45), min_size=1, max_size=4))
def test_sdip_and_pls_arrive_when_brute_force_does(plan, departures):
    table, bounded = sdip.Sdip(plan), sdip.Sdip(plan, min(departures), max(departures))
    for at in departures:
        for source in plan.nodes:
            expected = brute_force(plan, source, at)
            assert arrivals(table.routes(source, at), source, at) == expected
            assert arrivals(bounded.routes(source, at), source, at) == expected
            assert arrivals(pls.earliest_routes(plan, source, at), source, at) == expected
        assert arrivals(sdip.earliest_routes(plan, source, at), source, at) == expected


def all_paths(plan, here, time, path=()):
    yield here, time, path
    for contact in plan.contacts:
        leaves, visited = max(time, contact.start), {here, *(hop.source for hop in path)}
        if contact.source == here and leaves < contact.end and contact.destination not in visited:
            yield from all_paths(plan, contact.destination, leaves + contact.delay, (*path, contact))


COSTS = {
    "latency": lambda hops: 0,
    "bandwidth": lambda hops: -min((hop.rate for hop in hops), default=math.inf),
    "reliability": lambda hops: -math.prod(1 - hop.error_rate for hop in hops),
    "energy": lambda hops: sum(hop.power / hop.rate for hop in hops),
}
attributes = st.tuples(
    st.sampled_from([1, 2, 4, 8]), st.sampled_from([0, 0.25, 0.5, 1]), st.sampled_from([0, 1, 3])
)


@pytest.mark.parametrize("metric", COSTS)
@given(st.lists(st.tuples(contacts, attributes), min_size=8, max_size=25), quarters(0, 20))
def test_each_pls_metric_gives_the_best_path_and_breaks_ties_by_arrival(metric, items, at):
    plan = ContactPlan(
        tuple(replace(c, rate=rate, error_rate=error, power=power) for c, (rate, error, power) in items)
    )
    for source in plan.nodes:
        best = {}
        for node, arrival, hops in all_paths(plan, source, at):
            best[node] = min((COSTS[metric](hops), arrival), best.get(node, (math.inf,)))
        routes = pls.best_routes(plan, source, at, metric)
        found = arrivals(routes, source, at)
        assert {node: (COSTS[metric](routes[node].hops), found[node]) for node in found} == best


def test_a_slow_path_is_kept_when_the_fast_one_arrives_too_late_for_the_next_link():
    wide, narrow = Contact("a", "b", 50, 60, 1, 9e6), Contact("a", "b", 0, 10, 1, 1e3)
    routes = pls.best_routes(
        ContactPlan((wide, narrow, Contact("b", "c", 0, 20, 1, 9e6))), "a", 0, "bandwidth"
    )
    assert (routes["b"].hops[0], routes["c"].hops[0]) == (wide, narrow)


def plan_of(*rows):
    return ContactPlan(tuple(Contact(*row, 1e6) for row in rows))


@pytest.mark.parametrize("search", [sdip.earliest_routes, pls.earliest_routes])
class TestBoth:
    def test_the_best_onward_path_may_be_gone_when_the_data_gets_there(self, search):
        plan = plan_of(("i", "k", 10, 20, 1), ("k", "j", 0, 5, 1), ("k", "j", 30, 40, 1))
        assert search(plan, "i", 0)["j"].arrival == 31

    def test_a_later_contact_with_less_delay_can_arrive_sooner(self, search):
        assert search(plan_of(("a", "b", 0, 2, 10), ("a", "b", 2, 4, 1)), "a", 0)["b"].arrival == 3

    def test_arriving_just_as_a_contact_ends_misses_it(self, search):
        plan = plan_of(("a", "b", 0, 1, 0.1), ("b", "c", 0, 1, 0.7), ("c", "d", 0, 0.8, 1))
        assert "d" not in search(plan, "a", 0)


def test_sdip_refuses_a_departure_that_it_did_not_solve():
    with pytest.raises(ValueError, match="outside"):
        sdip.Sdip(plan_of(("a", "b", 0, 9, 1)), 2, 4).routes("a", 5)


def test_the_best_route_of_the_cgr_tutorial_arrives_after_three_seconds():
    route = best_route(load_plan(shared("plans/cgrTutorial.json")), "1", "5")
    assert (route.arrival, [hop.destination for hop in route.hops], route.volume) == (
        3,
        ["3", "4", "5"],
        8e6 / 8,
    )


def test_sdip_and_pls_agree_on_a_real_plan():
    plan = load_plan(shared("plans/10nodes.json"))
    table = sdip.Sdip(plan)
    for source in plan.nodes:
        for at in range(0, 86400, 7919):
            assert arrivals(table.routes(source, at), source, at) == arrivals(
                pls.earliest_routes(plan, source, at), source, at
            )
