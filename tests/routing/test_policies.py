"""LLAR, and the three ways of choosing snapshots."""

import random
from itertools import combinations, pairwise, product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spaceospf.model.cache import ResultCache
from spaceospf.model.schedule import Quality, Schedule
from spaceospf.routing.snapshot.link_phases import Margins, TwoWayLink
from spaceospf.routing.snapshot.llar import llar_graph
from spaceospf.routing.snapshot.llar_merge import Weights, partition, penalties
from spaceospf.routing.snapshot.sampling import SnapshotPolicy
from spaceospf.routing.snapshot.sequence import SnapshotSequence
from spaceospf.routing.snapshot.spf import next_hops

MARGINS = Margins(3, 3)
POLICIES = [SnapshotPolicy(*each) for each in product(("delay", "llar"), ("interval", "events", "merged"))]


@pytest.mark.parametrize("algorithm", ["sdip", "pls"])
def test_figure_4s_two_paths_take_different_crosslinks_whichever_is_shorter(algorithm):
    """Satellites S1 to S7 are 1 to 7, and T1 to T7 are 11 to 17. The pole is over the fourth of each."""
    rails = [((n + plane, n + plane + 1, 13500, 13500), 1e9) for plane in (0, 10) for n in range(1, 7)]
    for old, new in ((9100, 9900), (9900, 9100)):
        rungs = {
            1: (15000, 1200),
            2: (13000, 700),
            3: (old, 150),
            5: (new, 2200),
            6: (13000, 1650),
            7: (15000, 1100),
        }
        graph = llar_graph(rails + [((n, n + 10, d, d), end) for n, (d, end) in rungs.items()], 0)
        assert [edge[2] for edge in graph if edge[:2] in ((2, 12), (3, 13), (5, 15))] == [13000, 9100, 9100]
        assert next_hops(graph, 3, algorithm)[15][0] == 13
        assert next_hops(graph, 5, algorithm)[13][0] == 15


@given(st.integers(0, 10**6))
def test_the_merge_equals_exhaustive_search(seed):
    dice, count = random.Random(seed), 7
    rises = {pair: dice.choice([0, 0, dice.randrange(count)]) for pair in combinations(range(5), 2)}
    graphs = [
        tuple((*p, d := dice.randint(8, 12), d) for p, rise in rises.items() if rise <= k)
        for k in range(count)
    ]
    times = sorted(dice.sample(range(300), count + 1))
    penalty = penalties(times, graphs, Weights(*(dice.choice([0, 0.1, 1, 10]) for _ in range(3))))

    def total(firsts):
        return sum(penalty(i, j) for i, j in pairwise([*firsts, count]))

    every = ([0, *rest] for size in range(count) for rest in combinations(range(1, count), size))
    assert total(partition(count, penalty)) == pytest.approx(min(map(total, every)))


def test_the_errors_are_those_of_equation_3():
    line = ((0, 1, 1000, 1000), (1, 2, 1000, 1000))
    graphs, times = [line, (*line, (0, 2, 1500, 1500))], [0, 30, 40]
    # Two paths would use the new link for a quarter of the time, and each is too long by a quarter of its length.
    assert penalties(times, graphs, Weights(5, 1, 0))(0, 2) == pytest.approx(5 + 2 * 0.25)
    assert penalties(times, graphs, Weights(5, 0, 1))(0, 2) == pytest.approx(5 + 2 * 0.25, abs=1e-3)
    assert [partition(2, penalties(times, graphs, Weights(cost))) for cost in (0.5, 2)] == [[0, 1], [0]]


def random_links(dice):
    links = []
    for a, b in dice.sample(list(combinations(range(6), 2)), 11):
        edges = [0, 9000] if dice.random() < 0.5 else sorted(dice.uniform(0, 4000) for _ in range(4))
        cuts = [
            (t, min(t + 100, end))
            for start, end in zip(edges[::2], edges[1::2], strict=True)
            for t in _steps(start, end)
        ]
        schedule = Schedule.of((*cut, dice.uniform(0.005, 0.015), Quality(1e6)) for cut in cuts)
        links.append(TwoWayLink.of(a, b, schedule, schedule))
    return tuple(links)


def _steps(start, end):
    while start < end:
        yield start
        start += 100


@pytest.mark.parametrize("policy", POLICIES, ids=lambda policy: "-".join(policy[:2]))
@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_routers_agree_whenever_they_started_and_no_snapshot_outlives_a_link(policy, seed):
    links, time = random_links(random.Random(seed)), 1000.0
    windows = {(link.a, link.b): link.windows for link in links}
    while time < 2500:
        snapshot = SnapshotSequence.of(links, MARGINS, policy, ResultCache()).at(time)
        for edge in snapshot.graph:
            assert any(
                rise - 3 <= snapshot.start and snapshot.end <= fall for rise, fall in windows[edge[:2]]
            )
        # One that starts within this snapshot holds SR-LSAs that were renewed just now.
        now = (snapshot.start + snapshot.end) / 2
        renewed = (link.a_to_b.between(now - policy.memory_s - 12, 1e9) for link in links)
        known = tuple(
            TwoWayLink.of(link.a, link.b, each, each) for link, each in zip(links, renewed, strict=True)
        )
        theirs = SnapshotSequence(known, MARGINS, policy).at(now)
        assert (theirs.graph, theirs.end) == (snapshot.graph, snapshot.end)
        assert theirs.start == snapshot.start or not policy.memory_s
        time = snapshot.end
