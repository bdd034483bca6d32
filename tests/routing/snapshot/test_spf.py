"""Shortest paths and loop-free alternates (LFAs) on one snapshot agree with brute force."""

import random
from itertools import pairwise, permutations

from hypothesis import given
from hypothesis import strategies as st

from spaceospf.model.cache import ResultCache
from spaceospf.routing.snapshot.lfa import alternates
from spaceospf.routing.snapshot.spf import ShortestPaths, next_hops
from tests.routing.snapshot.graphs import random_graph


@given(st.integers(0, 10**6))
def test_both_algorithms_take_the_best_of_all_paths_and_break_ties_alike(seed):
    graph = random_graph(random.Random(seed), 6)
    metric = {(a, b): forward for a, b, forward, _ in graph} | {(b, a): reverse for a, b, _, reverse in graph}
    best = {}
    for path in (path for length in range(1, 6) for path in permutations(range(1, 6), length)):
        if all(hop in metric for hop in pairwise((0, *path))):
            # Rank by the length of the path, and then by the length to each earlier router, last first.
            ends = range(len(path), 0, -1)
            rank = [(sum(metric[hop] for hop in pairwise((0, *path[:n]))), n, path[n - 1]) for n in ends]
            best[path[-1]] = min(rank, best.get(path[-1], rank))
    expected = {destination: (rank[-1][2], rank[0][1], rank[0][0]) for destination, rank in best.items()}
    assert next_hops(graph, 0, "sdip") == next_hops(graph, 0, "pls") == expected


@given(st.integers(0, 10**6))
def test_the_paths_that_are_calculated_for_all_routers_at_once_are_those_of_dijkstra(seed):
    rng, cache = random.Random(seed), ResultCache()
    graph = tuple(edge for edge in random_graph(rng, 14) if rng.random() < 0.5)
    non_transit = frozenset(rng.sample(range(14), rng.choice((0, 3))))
    shared = ShortestPaths(graph, "auto", non_transit)
    for router in range(15):
        expected = next_hops(graph, router, "pls", non_transit=non_transit)
        assert list(shared.next_hops(router, cache).items()) == list(expected.items())


@given(st.integers(0, 10**6))
def test_an_lfa_is_found_whenever_a_neighbor_has_no_shortest_path_through_us(seed):
    graph = random_graph(random.Random(seed), 7)
    tables = [next_hops(graph, router, "pls") for router in range(7)]
    found = alternates(graph, 0, "pls")
    assert found == alternates(graph, 0, "sdip")

    def length(*routers):
        steps = [tables[a][b] for a, b in pairwise(routers) if a != b]
        return sum(step[2] for step in steps), sum(step[1] for step in steps)

    neighbors = {a + b for a, b, _, _ in graph if 0 in (a, b)}
    for destination, (primary, _, _) in tables[0].items():
        safe = {n for n in neighbors - {primary} if length(n, destination) < length(n, 0, destination)}
        assert found[destination] in safe if safe else destination not in found
        here = found.get(destination, destination)
        while here != destination:
            here = tables[here][destination][0]
            assert here != 0
