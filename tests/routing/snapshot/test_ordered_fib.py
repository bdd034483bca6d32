"""The order of route changes prevents forwarding loops."""

import random
from itertools import pairwise, permutations

from spaceospf.routing.snapshot import ordered_fib
from spaceospf.routing.snapshot.ordered_fib import STEPS, OrderedFib
from spaceospf.routing.snapshot.sequence import Snapshot
from spaceospf.routing.snapshot.spf import next_hops
from tests.routing.snapshot.graphs import random_graph


def finds_a_loop(seed):
    """Move eight routers through overlapping snapshots, on clocks up to a step apart."""
    rng, tables, start = random.Random(seed), [OrderedFib() for _ in range(8)], 0
    skews = [rng.uniform(0, 0.99) for _ in tables]
    for _ in range(5):
        snapshot = Snapshot(start, start + 1, random_graph(rng, 8), within_s=STEPS)
        for router, table in enumerate(tables):
            table.plan(snapshot.start, snapshot.within_s, next_hops(snapshot.graph, router, "pls"))
        start += rng.uniform(0.1, 6)
    while (now := min(table.next_change + skew for table, skew in zip(tables, skews, strict=True))) < 1e9:
        for table, skew in zip(tables, skews, strict=True):
            table.advance(now - skew + 1e-9)
        for here, destination in permutations(range(8), 2):
            for _ in tables:
                here = tables[here].current.get(destination) if here is not None else None
            if here is not None:
                return True
    for router, table in enumerate(tables):
        assert table.current == {
            destination: step[0] for destination, step in next_hops(snapshot.graph, router, "pls").items()
        }
    return False


def test_ordered_changes_never_loop():
    assert not any(map(finds_a_loop, range(150)))


def test_the_same_changes_loop_without_the_order(monkeypatch):
    monkeypatch.setattr(ordered_fib, "rank", lambda hops: 0)
    assert any(map(finds_a_loop, range(150)))


def test_every_hop_count_has_its_own_rank_within_the_time_allowed():
    ranks = [ordered_fib.rank(hops) for hops in range(1, 1000)]
    assert all(a < b < STEPS for a, b in pairwise(ranks))
