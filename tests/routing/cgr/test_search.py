"""Route searches and route lists agree with the CGR tutorial, brute force and another implementation."""

import math
import random
from collections import defaultdict, namedtuple
from types import SimpleNamespace

import pytest
from aiodtnsim.simulation.cgr.tvdijkstra import tvdijkstra
from hypothesis import given
from hypothesis import strategies as st

import spaceospf
from spaceospf.model.contact import Contact, ContactPlan, ticks
from spaceospf.routing.cgr.indexed_search import IndexedContactGraph
from spaceospf.routing.cgr.route_lists import best_route, yen
from spaceospf.routing.cgr.search import Constraints, ContactGraph
from spaceospf.routing.intermittent.pls import earliest_routes
from tests.routing.cgr.plans import PLANS, every_route
from tests.support import plan_file, run, run_json, shared


def tutorial(*arguments):
    plan = shared("plans/cgrTutorial.json")
    return run_json("route", plan, "--from", 1, "--to", 5, "--algorithm", "cgr", *arguments)["routes"]


def test_the_tutorial_plan_gives_the_routes_of_table_v():
    routes = tutorial("-k", 10)
    assert [route["arrival"] for route in routes] == [3, 4, 11, 31, 31, 51, 51]
    assert [route["volume"] * 8 / 1e6 for route in routes] == [8, 7, 10, 10, 10, 10, 10]
    assert [len(route["hops"]) for route in routes] == [3, 4, 1, 3, 4, 3, 4]


@pytest.mark.parametrize(
    ("method", "arrivals"), [("first-ended", [3, 11, 31]), ("first-depleted", [3, 11, 31, 51])]
)
def test_first_ended_and_first_depleted_find_the_routes_marked_in_table_v(method, arrivals):
    assert [route["arrival"] for route in tutorial("-k", 10, "--method", method)] == arrivals


def test_with_a_size_the_arrival_is_of_the_last_byte_and_small_contacts_are_skipped():
    assert tutorial("--size", "125kB")[0]["arrival"] == 6
    assert tutorial("--size", 1_250_000)[0]["arrival"] == 21
    assert tutorial("--margin")[0]["arrival"] == pytest.approx(3 * (1 + 125 / 186282))
    done = run("route", shared("plans/cgrTutorial.json"), "--from", 1, "--to", 5, "--size", "2MB", status=1)
    assert "as one bundle" in done.stderr


@pytest.mark.parametrize("graph", [ContactGraph, IndexedContactGraph])
@given(PLANS, st.integers(0, 6), st.sampled_from([0, 0, 2]))
def test_yen_finds_the_same_routes_as_brute_force_in_order(graph, contacts, at, size):
    expected = list(every_route(contacts, "1", "5", at, size))
    found = [(r.arrival, r.hops) for r in yen(graph(contacts), "1", "5", at, Constraints(size))]
    assert len(found) == len(expected) and set(found) == set(expected)
    assert [(arrival, len(hops)) for arrival, hops in found] == sorted((a, len(hops)) for a, hops in expected)


@pytest.mark.parametrize("seed", range(12))
def test_the_indexed_search_agrees_with_the_plain_search_and_pls(seed):
    """With few nodes the sweep falls back to the plain search, and long contacts span many slices."""
    rng = random.Random(seed)
    names = list(map(str, range(rng.choice([3, 6, 25]))))
    contacts = []
    for _ in range(400):
        start, length = rng.randrange(300), rng.choice([1, 2, 5, 5, 5 + 200 * (seed % 2)])
        delay, rate = rng.randrange(seed % 3, 6), rng.choice([0, 8, 8, 16])
        contacts.append(Contact(*rng.sample(names, 2), start, start + length, delay, rate))
    plan, plain, fast = ContactPlan(tuple(contacts)), ContactGraph(contacts), IndexedContactGraph(contacts)
    for _ in range(100):
        (source, destination, avoided), at = rng.sample(names, 3), rng.randrange(300)
        constraints = Constraints(rng.choice([0, 2, 9])).without(
            set(rng.sample(contacts, rng.choice([0, 380])))
        )
        found = [
            graph.search(source, destination, ticks(at), constraints, [avoided]) for graph in (plain, fast)
        ]
        ranks = [
            hops and (plain.route(destination, hops, at, constraints).arrival, len(hops)) for hops in found
        ]
        assert ranks[0] == ranks[1]
        routes = (
            spaceospf.best_route(plan, source, destination, at),
            earliest_routes(plan, source, at).get(destination),
        )
        assert len({route and route.arrival for route in routes}) == 1


@pytest.mark.parametrize("graph", [ContactGraph, IndexedContactGraph])
@given(PLANS)
def test_the_best_route_obeys_all_four_tie_breaks(graph, contacts):
    def rank(arrival, hops):
        return arrival, len(hops), -min(hop.end for hop in hops), int(hops[0].destination)

    best = best_route(graph(contacts), "1", "5", 0)
    expected = min((rank(*route) for route in every_route(contacts, "1", "5", 0)), default=None)
    assert (best and rank(best.arrival, best.hops)) == expected


@pytest.mark.parametrize("name", ["cgrTutorial", "10nodes", "50nodes"])
def test_the_best_arrival_equals_that_of_tvdijkstra(name):
    plan = spaceospf.load_plan(shared(f"plans/{name}.json"))
    theirs, edges = namedtuple("Theirs", "start_time end_time bit_rate delay"), defaultdict(list)
    for c in sorted(plan.contacts, key=lambda c: c.start):
        edges[c.source, c.destination].append(theirs(c.start, c.end, c.rate, c.delay))
    their_graph = SimpleNamespace(
        vertices={a: [b for near, b in edges if near == a] for a in plan.nodes}, edges=edges
    )
    graph, compared = ContactGraph(plan.contacts), 0
    for source in plan.nodes[::4]:
        for at in (0, 15, 40000):
            metrics = tvdijkstra(their_graph, source, None, at, [], []).metrics
            for destination in plan.nodes:
                route = next(yen(graph, source, destination, at), None)
                assert (route.arrival if route else math.inf) == metrics[destination].eat
                compared += bool(route and route.hops)
    assert compared >= 8


def test_arrival_exactly_at_a_contacts_end_misses_it(tmp_path):
    plan = plan_file(tmp_path, [("a", "b", 0, 5, 10), ("b", "c", 0, 10, 1), ("b", "c", 20, 30, 1)])
    assert (
        run_json("route", plan, "--from", "a", "--to", "c", "--algorithm", "cgr")["routes"][0]["arrival"]
        == 21
    )


def test_fewer_hops_win_a_tie_even_if_they_reach_the_last_relay_later(tmp_path):
    spans = [("a", "b", 0, 9, 1), ("b", "c", 0, 9, 1), ("a", "c", 5, 9, 1), ("c", "d", 20, 30, 1)]
    routes = run_json("route", plan_file(tmp_path, spans), "--from", "a", "--to", "d", "-k", 5)["routes"]
    assert [(route["arrival"], len(route["hops"])) for route in routes] == [(21, 2), (21, 3)]
