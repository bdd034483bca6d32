"""No path crosses a non-transit router. Expected values come from enumerating every path."""

import random
from itertools import combinations, pairwise, permutations

import pytest

from spaceospf.model.schedule import Schedule
from spaceospf.routing.snapshot.components import Reachability
from spaceospf.routing.snapshot.lfa import alternates
from spaceospf.routing.snapshot.link_phases import Margins, TwoWayLink
from spaceospf.routing.snapshot.llar_merge import Weights, penalties
from spaceospf.routing.snapshot.ordered_fib import OrderedFib
from spaceospf.routing.snapshot.sampling import SnapshotPolicy
from spaceospf.routing.snapshot.sequence import SnapshotSequence
from spaceospf.routing.snapshot.spf import next_hops
from tests.routing.snapshot.graphs import POLICIES, random_graph

MARGINS = Margins(3, 4)


def all_paths(pairs, source, non_transit):
    found, arcs = [(source,)], {arc for a, b, *_ in pairs for arc in ((a, b), (b, a))}
    for path in found:
        if len(path) == 1 or path[-1] not in non_transit:
            found += [(*path, b) for a, b in arcs if a == path[-1] and b not in path]
    return found[1:]


def reached(pairs, source, non_transit):
    return {path[-1] for path in all_paths(pairs, source, non_transit)}


def shortest(graph, source, non_transit):
    """Every shortest path to each destination, with its metric and hop count."""
    metric = {(a, b): m for a, b, m, _ in graph} | {(b, a): m for a, b, _, m in graph}
    by_cost = {}
    for path in all_paths(graph, source, non_transit):
        cost = sum(metric[hop] for hop in pairwise(path)), len(path) - 1
        by_cost.setdefault(path[-1], {}).setdefault(cost, []).append(path)
    return {end: min(paths.items()) for end, paths in by_cost.items()}


def cases(count):
    for rng in map(random.Random, range(count)):
        yield random_graph(rng, 7), frozenset(rng.sample(range(7), rng.randint(1, 4)))


def test_both_algorithms_find_the_same_shortest_path_that_crosses_no_such_router():
    for graph, non_transit in cases(150):
        for source in range(7):
            steps, best = (
                next_hops(graph, source, "pls", None, non_transit),
                shortest(graph, source, non_transit),
            )
            assert steps == next_hops(graph, source, "sdip", None, non_transit)
            assert steps.keys() == best.keys()
            for end, (neighbor, hops, metric) in steps.items():
                assert (metric, hops) == best[end][0]
                assert neighbor in {path[1] for path in best[end][1]}


def test_reachability_agrees_with_the_paths():
    for graph, non_transit in cases(150):
        reachability = Reachability((edge[:2] for edge in graph), non_transit)
        expected = {(a, b) for a in range(7) for b in reached(graph, a, non_transit)}
        assert {pair for pair in permutations(range(7), 2) if reachability.has_path(*pair)} == expected
        assert reachability.connects_all(range(7)) == (len(expected) == 7 * 6)


@pytest.mark.parametrize("algorithm", ["pls", "sdip"])
def test_there_is_an_alternate_exactly_if_a_neighbor_may_carry_the_traffic_and_does_not_return_it(algorithm):
    for graph, non_transit in cases(100):
        best = [shortest(graph, router, non_transit) for router in range(7)]
        for source in range(7):
            neighbors = {a + b - source for a, b, _, _ in graph if source in (a, b)}
            found = alternates(graph, source, algorithm, None, non_transit)
            for end, (primary, _, _) in next_hops(graph, source, algorithm, None, non_transit).items():
                safe = {
                    n
                    for n in neighbors - {primary}
                    if n == end
                    or (
                        n not in non_transit
                        and end in best[n]
                        and not any(source in p for p in best[n][end][1])
                    )
                }
                assert found.get(end) in (safe or {None})


def link(a, b, start, end, delay=0.0):
    schedule = Schedule.of([(start, end, delay, 1e6)])
    return TwoWayLink.of(a, b, schedule, schedule)


def sequence(links, non_transit, policy=POLICIES[4]):
    return SnapshotSequence(tuple(links), MARGINS, policy, frozenset(non_transit))


@pytest.mark.parametrize("policy", POLICIES)
def test_a_snapshot_has_a_working_path_whenever_the_links_that_are_up_give_one(policy):
    for rng in map(random.Random, range(40)):
        pairs, non_transit = (
            rng.sample(list(combinations(range(6), 2)), 10),
            frozenset(rng.sample(range(6), 2)),
        )
        links = [link(*pair, start := rng.uniform(85, 110), start + rng.uniform(1, 30)) for pair in pairs]
        snapshots = sequence(links, non_transit, policy)
        for time in (rng.uniform(90, 130) for _ in range(10)):
            up = {(each.a, each.b) for each in links if each.windows[0][0] <= time < each.windows[0][1]}
            for source in range(6):
                best = shortest(snapshots.at(time).graph, source, non_transit)
                for end in reached(up, source, non_transit):
                    assert all({tuple(sorted(hop)) for hop in pairwise(p)} <= up for p in best[end][1])


def test_a_settling_link_is_used_if_the_only_stable_path_crosses_such_a_router():
    links = [link(1, 9, 0, 999), link(2, 9, 0, 999), link(1, 2, 100, 999)]
    assert len(sequence(links, []).at(101).graph) == 2
    assert len(sequence(links, [9]).at(101).graph) == 3


def test_such_a_router_uses_no_settling_link_while_it_has_a_stable_one():
    links = [link(1, 2, 0, 999), link(1, 9, 0, 999), link(2, 9, 100, 999)]
    assert len(sequence(links, [9]).at(101).graph) == 2


@pytest.mark.parametrize("draining", [(1, 9), (1, 2)], ids=["its own link", "a link further on"])
def test_its_traffic_leaves_a_link_before_the_end_of_a_short_overlap(draining):
    links = [link(*pair, 0, 100.5 if pair == draining else 999) for pair in ((1, 2), (1, 9))]
    snapshots, table = sequence([*links, link(2, 9, 100, 999)], [9]), OrderedFib()
    for snapshot in map(snapshots.at, (99, 100)):
        table.plan(
            snapshot.start, snapshot.within_s, next_hops(snapshot.graph, 9, "pls", None, frozenset([9]))
        )
    assert table.next_change < 100.5 and snapshot.within_s == 0.5


def test_a_way_around_that_no_traffic_can_take_does_not_shorten_the_transition():
    links = [link(1, 9, 0, 999), link(2, 9, 0, 999), link(1, 2, 0, 100)]
    assert sequence(links, [9]).at(100).within_s == MARGINS.guard_s


def test_the_links_of_such_routers_are_not_taken_for_crosslinks():
    """Stations 8 and 9 are joined by a cable, and each has a link to one of two adjacent satellites."""
    links = [((1, 2, 50, 50), 1e9), ((8, 9, 50, 50), 1e9), ((1, 8, 10, 10), 100), ((2, 9, 30, 30), 200)]
    assert (2, 9, 10, 10) in SnapshotPolicy().graph(links, 0)
    assert set(SnapshotPolicy().graph(links, 0, frozenset([8, 9]))) == {edge for edge, _ in links}


def test_merging_counts_no_path_through_such_a_router():
    """Only the paths between 9 and 2 use the new link, unless the paths between 1 and 2 may cross 9."""
    before = ((1, 2, 100, 100), (1, 9, 1, 1))
    graphs, weights = [before, (*before, (2, 9, 1, 1))], Weights(0, 1, 0)
    assert penalties([0, 1, 2], graphs, weights)(0, 2) == 4 / 2
    assert penalties([0, 1, 2], graphs, weights, frozenset([9]))(0, 2) == 2 / 2
