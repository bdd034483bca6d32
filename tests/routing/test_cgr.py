import math
import random
from collections import defaultdict, namedtuple
from itertools import islice
from types import SimpleNamespace

import pytest
from aiodtnsim.simulation.cgr.tvdijkstra import tvdijkstra
from hypothesis import given
from hypothesis import strategies as st

import spaceospf
from spaceospf.model.contact import Contact, ContactPlan, ticks
from spaceospf.routing.cgr.candidates import (
    BundleRequirements,
    Conditions,
    Volumes,
    size_within,
    volume_consumption,
)
from spaceospf.routing.cgr.indexed_search import IndexedContactGraph
from spaceospf.routing.cgr.opportunistic import ContactLog, DiscoveredContact
from spaceospf.routing.cgr.route_lists import best_route, yen
from spaceospf.routing.cgr.route_table import RouteTable
from spaceospf.routing.cgr.search import Constraints, ContactGraph
from spaceospf.routing.intermittent.pls import earliest_routes
from tests.support import plan_file, run, run_json, shared

NODES = st.sampled_from("12345")
CONTACTS = st.builds(
    lambda a, b, start, length, delay, rate: Contact(a, b, start, start + length, delay, rate),
    NODES,
    NODES,
    st.integers(0, 12),
    st.integers(1, 12),
    st.integers(0, 3),
    st.sampled_from([8, 16]),
)
PLANS = st.lists(CONTACTS, min_size=12, max_size=30, unique=True)


def every_route(contacts, here, goal, ready, size=0, visited=()):
    if here == goal:
        yield ready, ()
        return
    for c in contacts:
        departure = max(ready, c.start)
        sent = departure + size * 8 / c.rate
        if c.source == here and c.destination not in (*visited, here) and departure < c.end and sent <= c.end:
            for arrival, rest in every_route(
                contacts, c.destination, goal, sent + c.delay, size, (*visited, here)
            ):
                yield arrival, (c, *rest)


def tutorial(*arguments):
    plan = shared("plans/cgrTutorial.json")
    return run_json("route", plan, "--from", 1, "--to", 5, "--algorithm", "cgr", *arguments)["routes"]


def test_the_tutorials_plan_gives_table_v():
    routes = tutorial("-k", 10)
    assert [route["arrival"] for route in routes] == [3, 4, 11, 31, 31, 51, 51]
    assert [route["volume"] * 8 / 1e6 for route in routes] == [8, 7, 10, 10, 10, 10, 10]
    assert [len(route["hops"]) for route in routes] == [3, 4, 1, 3, 4, 3, 4]


@pytest.mark.parametrize(
    ("method", "arrivals"), [("first-ended", [3, 11, 31]), ("first-depleted", [3, 11, 31, 51])]
)
def test_the_other_methods_find_the_routes_that_table_v_ticks(method, arrivals):
    assert [route["arrival"] for route in tutorial("-k", 10, "--method", method)] == arrivals


def test_a_size_times_the_last_byte_and_skips_what_cannot_hold_it():
    assert tutorial("--size", "125kB")[0]["arrival"] == 6
    assert tutorial("--size", 1_250_000)[0]["arrival"] == 21
    assert tutorial("--margin")[0]["arrival"] == pytest.approx(3 * (1 + 125 / 186282))
    done = run("route", shared("plans/cgrTutorial.json"), "--from", 1, "--to", 5, "--size", "2MB", status=1)
    assert "as one bundle" in done.stderr


@pytest.mark.parametrize("graph", [ContactGraph, IndexedContactGraph])
@given(PLANS, st.integers(0, 6), st.sampled_from([0, 0, 2]))
def test_yen_gives_what_brute_force_does_in_order(graph, contacts, at, size):
    channel_model = list(every_route(contacts, "1", "5", at, size))
    found = [(r.arrival, r.hops) for r in yen(graph(contacts), "1", "5", at, Constraints(size))]
    assert len(found) == len(channel_model) and set(found) == set(channel_model)
    assert [(arrival, len(hops)) for arrival, hops in found] == sorted(
        (a, len(hops)) for a, hops in channel_model
    )


@pytest.mark.parametrize("seed", range(12))
def test_a_timetable_finds_what_the_plain_search_and_pls_do(seed):
    """Few nodes with many contacts make the sweep give way, and long contacts fill the slices."""
    chance = random.Random(seed)
    names = list(map(str, range(chance.choice([3, 6, 25]))))
    contacts = []
    for _ in range(400):
        start, length = chance.randrange(300), chance.choice([1, 2, 5, 5, 5 + 200 * (seed % 2)])
        delay, rate = chance.randrange(seed % 3, 6), chance.choice([0, 8, 8, 16])
        contacts.append(Contact(*chance.sample(names, 2), start, start + length, delay, rate))
    plan, plain, fast = ContactPlan(tuple(contacts)), ContactGraph(contacts), IndexedContactGraph(contacts)
    for _ in range(100):
        (source, goal, avoided), at = chance.sample(names, 3), chance.randrange(300)
        terms = Constraints(chance.choice([0, 2, 9])).without(
            set(chance.sample(contacts, chance.choice([0, 380])))
        )
        found = [graph.search(source, goal, ticks(at), terms, [avoided]) for graph in (plain, fast)]
        ranks = [hops and (plain.route(goal, hops, at, terms).arrival, len(hops)) for hops in found]
        assert ranks[0] == ranks[1]
        routes = spaceospf.best_route(plan, source, goal, at), earliest_routes(plan, source, at).get(goal)
        assert len({route and route.arrival for route in routes}) == 1


@pytest.mark.parametrize("graph", [ContactGraph, IndexedContactGraph])
@given(PLANS)
def test_the_best_route_obeys_all_four_tie_breaks(graph, contacts):
    def rank(arrival, hops):
        return arrival, len(hops), -min(hop.end for hop in hops), int(hops[0].destination)

    best = best_route(graph(contacts), "1", "5", 0)
    channel_model = min((rank(*route) for route in every_route(contacts, "1", "5", 0)), default=None)
    assert (best and rank(best.arrival, best.hops)) == channel_model


@pytest.mark.parametrize("name", ["cgrTutorial", "10nodes", "50nodes"])
def test_the_best_arrival_is_tvdijkstras(name):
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
            for goal in plan.nodes:
                route = next(yen(graph, source, goal, at), None)
                assert (route.arrival if route else math.inf) == metrics[goal].eat
                compared += bool(route and route.hops)
    assert compared >= 8


def test_arrival_exactly_at_a_contacts_end_misses_it(tmp_path):
    plan = plan_file(tmp_path, [("a", "b", 0, 5, 10), ("b", "c", 0, 10, 1), ("b", "c", 20, 30, 1)])
    assert (
        run_json("route", plan, "--from", "a", "--to", "c", "--algorithm", "cgr")["routes"][0]["arrival"]
        == 21
    )


def test_of_equal_arrivals_the_fewer_hops_win_though_they_reach_the_last_relay_later(tmp_path):
    spans = [("a", "b", 0, 9, 1), ("b", "c", 0, 9, 1), ("a", "c", 5, 9, 1), ("c", "d", 20, 30, 1)]
    routes = run_json("route", plan_file(tmp_path, spans), "--from", "a", "--to", "d", "-k", 5)["routes"]
    assert [(route["arrival"], len(route["hops"])) for route in routes] == [(21, 2), (21, 3)]


def test_evc_is_the_greater_of_three_percent_and_a_hundred_bytes():
    assert (volume_consumption(1000), volume_consumption(100_000)) == (1100, 103_000)
    assert (size_within(1100), size_within(103_001)) == (1000, 100_000)


def test_backlog_eto_pat_and_evl_follow_algorithm_5():
    """At 1,000 bytes a second: a backlog of 6 s, of which an earlier contact clears 4, and a bundle of 2 s."""
    prior, *hops = (
        Contact(a, b, start, end, 1, 8000)
        for a, b, start, end in [("a", "b", 0, 4), ("a", "b", 6, 12), ("b", "c", 10, 30), ("c", "d", 12, 30)]
    )
    conditions = Conditions(ContactGraph([prior, *hops]), Volumes(), lambda *_: 6000, 0)
    candidate = conditions.assess(tuple(hops), BundleRequirements(1900, 1900))
    assert (candidate.earliest_transmission, candidate.projected_arrival) == (8, 17)
    assert conditions.effective_volume_limit(tuple(hops), 8, 1) == 4000
    assert conditions.assess(tuple(hops), BundleRequirements(1900, 1900, deadline=16.9)) is None
    assert conditions.assess(tuple(hops), BundleRequirements(5000, 5000)) is None
    assert volume_consumption(
        conditions.assess(tuple(hops), BundleRequirements(5000, 600)).size
    ) == pytest.approx(4000, abs=3)


@given(PLANS)
def test_the_effective_volume_limit_is_the_most_that_gets_through(contacts):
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
        return [round(next(table.routes(goal, 0)).arrival) for goal in "34"], table.searches - before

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
        channel_model = min((arrival for arrival, _ in every_route(plan, "1", "5", now)), default=None)
        kept = [
            arrival
            for route in table.routes("5", now)
            for arrival, hops in every_route(route.hops, "1", "5", now)
        ]
        assert min(kept, default=None) == channel_model


def test_a_better_layers_passageway_is_used_even_if_a_worse_promises_more():
    near = [Contact("1", border, 0, 99, 0, 1e6) for border in "23"]
    table = RouteTable("1")
    table.update(
        links(near), {"9": ((Contact("2", "9", 0, 99, 5, 1e9),), (Contact("3", "9", 0, 99, 1, 1e9),))}, 0
    )
    assert table.choose("9", BundleRequirements(100, 100), 0, lambda *_: 0, ()).neighbor == "2"


def test_a_prediction_reaches_as_far_ahead_as_its_log_reaches_back():
    log = ContactLog()
    log.add([DiscoveredContact("1", "2", start, start + 10, 1000) for start in (0, 100, 200, 201)])
    (contact,) = log.predict(300)
    assert (contact.start, contact.end, contact.rate) == (300, 600, 3000 * 8 / 300)
    assert contact.confidence == pytest.approx(1 - 0.8**3)
