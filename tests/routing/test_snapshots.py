import random
from itertools import combinations, pairwise, permutations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from spaceospf.model.schedule import Schedule
from spaceospf.routing.snapshot import ordered_fib
from spaceospf.routing.snapshot.components import components
from spaceospf.routing.snapshot.link_phases import Margins, TwoWayLink
from spaceospf.routing.snapshot.ordered_fib import STEPS, OrderedFib
from spaceospf.routing.snapshot.sequence import Snapshot, SnapshotSequence
from spaceospf.routing.snapshot.spf import next_hops

MARGINS = Margins(guard_s=3, settle_s=4)


def random_graph(chance, size):
    pairs = (pair for pair in combinations(range(size), 2) if chance.random() < 0.45)
    return tuple((a, b, chance.randint(0, 4), chance.randint(0, 4)) for a, b in pairs)


@given(st.integers(0, 10**6))
def test_both_algorithms_take_the_best_of_all_paths_and_break_ties_alike(seed):
    graph = random_graph(random.Random(seed), 6)
    metric = {(a, b): forth for a, b, forth, _ in graph} | {(b, a): back for a, b, _, back in graph}
    best = {}
    for path in (path for length in range(1, 6) for path in permutations(range(1, 6), length)):
        if all(hop in metric for hop in pairwise((0, *path))):
            # Its own length, and then that of each router before its end, from the last back.
            ends = range(len(path), 0, -1)
            rank = [(sum(metric[hop] for hop in pairwise((0, *path[:n]))), n, path[n - 1]) for n in ends]
            best[path[-1]] = min(rank, best.get(path[-1], rank))
    expected = {goal: (rank[-1][2], rank[0][1], rank[0][0]) for goal, rank in best.items()}
    assert next_hops(graph, 0, "sdip") == next_hops(graph, 0, "pls") == expected


def finds_a_loop(seed):
    """Move eight routers through overlapping snapshots, on clocks up to a step apart."""
    chance, tables, start = random.Random(seed), [OrderedFib() for _ in range(8)], 0
    skews = [chance.uniform(0, 0.99) for _ in tables]
    for _ in range(5):
        snapshot = Snapshot(start, start + 1, random_graph(chance, 8), within_s=STEPS)
        for router, table in enumerate(tables):
            table.plan(snapshot.start, snapshot.within_s, next_hops(snapshot.graph, router, "pls"))
        start += chance.uniform(0.1, 6)
    while (now := min(table.next_change + skew for table, skew in zip(tables, skews, strict=True))) < 1e9:
        for table, skew in zip(tables, skews, strict=True):
            table.advance(now - skew + 1e-9)
        for here, goal in permutations(range(8), 2):
            for _ in tables:
                here = tables[here].current.get(goal) if here is not None else None
            if here is not None:
                return True
    for router, table in enumerate(tables):
        assert table.current == {
            goal: step[0] for goal, step in next_hops(snapshot.graph, router, "pls").items()
        }
    return False


def test_ordered_changes_never_loop():
    assert not any(map(finds_a_loop, range(150)))


def test_the_same_changes_loop_without_the_order(monkeypatch):
    monkeypatch.setattr(ordered_fib, "turn", lambda hops: 0)
    assert any(map(finds_a_loop, range(150)))


def test_every_hop_count_has_a_turn_of_its_own_within_the_time_allowed():
    turns = [ordered_fib.turn(hops) for hops in range(1, 1000)]
    assert all(a < b < STEPS for a, b in pairwise(turns))


def link(a, b, start, end, delay=0.0):
    schedule = Schedule.of([(start, end, delay, 1e6)])
    return TwoWayLink.of(a, b, schedule, schedule)


def pairs_at(links, time):
    return {edge[:2] for edge in SnapshotSequence(links, MARGINS).at(time).graph}


@pytest.mark.parametrize(
    ("time", "is_used"), [(99, False), (103.9, False), (104, True), (196.9, True), (197, False)]
)
def test_a_link_with_an_alternative_enters_after_settling_and_leaves_a_guard_early(time, is_used):
    links = (link(1, 2, 0, 999), link(2, 3, 0, 999), link(1, 3, 100, 200))
    assert ((1, 3) in pairs_at(links, time)) == is_used


@pytest.mark.parametrize(
    ("time", "is_used"), [(96.9, False), (97, True), (101, True), (199.9, True), (200, False)]
)
def test_an_only_link_is_used_for_as_long_as_it_is_up(time, is_used):
    assert ((1, 3) in pairs_at((link(1, 2, 0, 999), link(1, 3, 100, 200)), time)) == is_used


def test_a_link_that_only_one_end_advertises_for_a_time_is_down_then():
    one_sided = TwoWayLink.of(1, 2, Schedule.of([(0, 999, 0, 1)]), Schedule.of([(0, 50, 0, 1)]))
    assert (pairs_at((one_sided,), 40), pairs_at((one_sided,), 50)) == ({(1, 2)}, set())


@pytest.mark.parametrize("window", [(101, 999), (100, 102)])
def test_a_link_that_has_yet_to_rise_yields_to_a_path_that_rises_sooner_or_lasts(window):
    links = (link(1, 2, 100, 999), link(2, 3, 100, 999), link(1, 3, *window))
    assert pairs_at(links, 99) == {(1, 2), (2, 3)}


def test_a_handover_with_little_overlap_is_hurried():
    links = (link(1, 2, 0, 999), link(1, 9, 0, 100.5), link(2, 9, 100, 999))
    assert (pairs_at(links, 99.9), pairs_at(links, 100)) == ({(1, 2), (1, 9)}, {(1, 2), (2, 9)})
    assert SnapshotSequence(links, MARGINS).at(100).within_s == 0.5


def test_a_link_that_sets_with_no_successor_hurries_no_one():
    links = (link(1, 2, 0, 999), link(1, 9, 0, 120.1))
    assert SnapshotSequence(links, MARGINS).at(120).within_s == 3


@pytest.mark.parametrize("seed", range(60))
def test_whenever_a_path_exists_the_tables_follow_one(seed):
    """Six routers whose links come and go every few seconds, often back to back."""
    chance, links = random.Random(seed), []
    for a, b in chance.sample(list(combinations(range(6), 2)), 9):
        edges = sorted(chance.sample(range(80, 280), 6))
        schedule = Schedule.of(
            (start / 2, end / 2, 0, 1e6) for start, end in zip(edges[::2], edges[1::2], strict=True)
        )
        links.append(TwoWayLink.of(a, b, schedule, schedule))
    links, tables, planned = tuple(links), [OrderedFib() for _ in range(6)], 0
    while planned < 140:
        snapshot = SnapshotSequence(links, MARGINS).at(planned)
        planned = snapshot.end
        for router, table in enumerate(tables):
            table.plan(snapshot.start, snapshot.within_s, next_hops(snapshot.graph, router, "pls"))

    for now in (40.01 + step / 8 for step in range(800)):
        up = {(k.a, k.b) for k in links if any(start <= now < end for start, end in k.a_to_b.windows)}
        group = components(up)
        for table in tables:
            table.advance(now)
        for here, goal in (pair for pair in permutations(group, 2) if group[pair[0]] == group[pair[1]]):
            for _ in tables:
                following = tables[here].current.get(goal, -1)
                here = following if (min(here, following), max(here, following)) in up else here
            assert here == goal, f"at {now}"
