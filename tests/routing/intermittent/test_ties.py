"""PLS, SDIP and CGR choose the earliest arrival and then the fewest hops, also over passes whose range changes."""

import random
from itertools import pairwise

import pytest

from spaceospf import Contact, ContactPlan
from spaceospf.model.contact import ticks
from spaceospf.model.passes import join_passes
from spaceospf.routing.cgr import route_lists, sdip_route
from spaceospf.routing.cgr.indexed_search import IndexedContactGraph
from spaceospf.routing.cgr.search import Constraints, ContactGraph
from spaceospf.routing.intermittent import pls, sdip
from tests.routing.intermittent.test_sdip_and_pls import COSTS, all_paths, arrivals


def random_plan(seed):
    """Times are whole seconds, so that many routes tie. Some passes change their range."""
    rng, contacts = random.Random(seed), []
    for _ in range(rng.randint(8, 20)):
        ends, rate = rng.sample("abcdefg", 2), rng.choice([8, 16])
        for start, end in pairwise(sorted(rng.sample(range(30), rng.choice([2, 2, 3])))):
            contacts.append(Contact(*ends, start, end, rng.choice([0, 1, 1, 2, 7]), rate))
    return ContactPlan(tuple(contacts))


def brute_force(plan, source, at, cost=COSTS["latency"]):
    best = {}
    for node, arrival, hops in all_paths(plan, source, at):
        best[node] = min(best.get(node, label := (cost(hops), arrival, len(hops))), label)
    return {node: label[1:] for node, label in best.items()}


def labels(routes):
    return {node: (route.arrival, len(route.hops)) for node, route in routes.items() if route}


def test_every_algorithm_takes_the_fewest_hops_among_the_earliest_routes():
    for seed in range(300):
        plan, at = random_plan(seed), seed % 5
        graph, indexed = ContactGraph(passes := join_passes(plan.contacts)), IndexedContactGraph(passes)
        for source in plan.nodes[:3]:
            expected = brute_force(plan, source, at)
            for routes in (pls.earliest_routes(plan, source, at), sdip.earliest_routes(plan, source, at)):
                assert arrivals(routes, source, at) and labels(routes) == expected, seed
            assert labels(graph.best_routes(source, at)) == expected, seed
            del expected[source]
            others = [node for node in plan.nodes if node != source]
            assert labels({to: route_lists.best_route(indexed, source, to, at) for to in others}) == expected
            assert labels({to: sdip_route.sdip_route(graph, source, to, at) for to in others}) == expected


@pytest.mark.parametrize("metric", ["bandwidth", "energy"])
def test_the_other_metrics_of_pls_break_ties_by_arrival_and_then_by_hops(metric):
    for plan in map(random_plan, range(150)):
        source = plan.nodes[0]
        assert labels(pls.best_routes(plan, source, 0, metric)) == brute_force(plan, source, 0, COSTS[metric])


def test_data_of_any_size_arrives_over_a_pass_when_its_slowest_byte_does():
    rng = random.Random(0)
    for _ in range(200):
        delays, size, at = [rng.randint(0, 9) for _ in range(5)], rng.randint(1, 12), rng.randint(0, 8)
        passes = join_passes(Contact("a", "b", 3 * n, 3 * n + 3, d, 8) for n, d in enumerate(delays))
        # One byte is sent each second.
        starts = range(at, 15 - size + 1)
        times = (max(t + 1 + delays[t // 3] for t in range(start, start + size)) for start in starts)
        expected = min(times, default=None)
        for graph in (ContactGraph(passes), IndexedContactGraph(passes)):
            hops = graph.search("a", "b", ticks(at), Constraints(size))
            assert (hops and graph.route("b", hops, at, Constraints(size)).arrival) == expected


def test_cgr_finds_the_routes_of_a_plan_that_is_too_large_for_sdip(monkeypatch):
    graph = ContactGraph(Contact(str(n), str(n + 1), 0, 99, 1, 8) for n in range(9))
    monkeypatch.setattr(sdip_route, "MAX_WORK", 20)
    assert sdip_route.sdip_route(graph, "0", "9", 0) is None
    assert [route.arrival for route in route_lists.sdip(graph, "0", "9", 0)] == [9]
