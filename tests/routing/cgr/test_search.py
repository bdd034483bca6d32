"""Route searches and route lists agree with the CGR tutorial, brute force and another implementation."""

import math
import random
from collections import defaultdict, namedtuple
from itertools import permutations
from types import SimpleNamespace

import pytest
from aiodtnsim.simulation.cgr.tvdijkstra import tvdijkstra
from hypothesis import given
from hypothesis import strategies as st

import spaceospf
from spaceospf.model.contact import Contact, ContactPlan, ticks
from spaceospf.routing.cgr.indexed_search import IndexedContactGraph
from spaceospf.routing.cgr.route_lists import best_route, yen
from spaceospf.routing.cgr.search import Constraints, ContactGraph, preference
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
        limits = {"max_hops": rng.choice([math.inf, math.inf, 0, 1, 2, 3])}
        limits |= {"last_tick": ticks(at + rng.randrange(30))} if rng.random() < 0.3 else {}
        constraints = Constraints(rng.choice([0, 2, 9]), **limits).without(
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
@given(PLANS, st.integers(0, 4), st.integers(0, 12))
def test_a_search_finds_the_best_route_within_its_hop_limit_and_its_last_tick(
    graph, contacts, max_hops, last
):
    routes = ((arrival, len(hops)) for arrival, hops in every_route(contacts, "1", "5", 0))
    expected = min((rank for rank in routes if rank[0] <= last and rank[1] <= max_hops), default=None)
    hops = graph(contacts).search("1", "5", 0, Constraints(max_hops=max_hops, last_tick=ticks(last)))
    assert (hops and (spaceospf.Route.along("5", hops, 0).arrival, len(hops))) == expected


@pytest.mark.parametrize("seed", range(3))
def test_a_graph_that_changes_is_indexed_again_and_finds_the_plain_graphs_routes(seed):
    rng, names = random.Random(seed), list(map(str, range(20)))
    plain, fast = ContactGraph(), IndexedContactGraph()

    def change(source, destination):
        starts = [rng.randrange(2000) for _ in range(rng.randrange(3))]
        contacts = [
            Contact(source, destination, at, at + rng.randint(5, 40), rng.randint(1, 3), 8) for at in starts
        ]
        for graph in (plain, fast):
            graph.set_link(source, destination, contacts)

    def rank_and_work(graph, *question):
        before, route = graph.work_counter.links, best_route(graph, *question)
        return route and preference(route.arrival, route.hops), graph.work_counter.links - before

    for pair in permutations(names, 2):
        change(*pair)
    for _ in range(5):
        questions = [(*rng.sample(names, 2), rng.randrange(1000)) for _ in range(40)]
        (ranks, work), (fast_ranks, fast_work) = (
            zip(*(rank_and_work(graph, *each) for each in questions), strict=True) for graph in (plain, fast)
        )
        assert ranks == fast_ranks
        assert fast_work[0] == work[0] and sum(fast_work[20:]) < sum(work[20:]) / 2
        for _ in range(30):
            change(*rng.sample(names, 2))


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
