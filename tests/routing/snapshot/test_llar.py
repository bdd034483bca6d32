"""Link lifetime assisted routing (LLAR) follows its paper."""

import random
from itertools import combinations, pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from spaceospf.routing.snapshot.llar import llar_graph
from spaceospf.routing.snapshot.llar_merge import Weights, partition, penalties
from spaceospf.routing.snapshot.spf import next_hops


@pytest.mark.parametrize("algorithm", ["sdip", "pls"])
def test_the_two_paths_of_figure_4_take_different_crosslinks_whichever_is_shorter(algorithm):
    """Satellites S1 to S7 are 1 to 7, and T1 to T7 are 11 to 17. The pole is over the fourth of each."""
    intra_plane = [((n + plane, n + plane + 1, 13500, 13500), 1e9) for plane in (0, 10) for n in range(1, 7)]
    for old, new in ((9100, 9900), (9900, 9100)):
        crosslinks = {
            1: (15000, 1200),
            2: (13000, 700),
            3: (old, 150),
            5: (new, 2200),
            6: (13000, 1650),
            7: (15000, 1100),
        }
        graph = llar_graph(intra_plane + [((n, n + 10, d, d), end) for n, (d, end) in crosslinks.items()], 0)
        assert [edge[2] for edge in graph if edge[:2] in ((2, 12), (3, 13), (5, 15))] == [13000, 9100, 9100]
        assert next_hops(graph, 3, algorithm)[15][0] == 13
        assert next_hops(graph, 5, algorithm)[13][0] == 15


@given(st.integers(0, 10**6))
def test_the_merge_equals_exhaustive_search(seed):
    rng, count = random.Random(seed), 7
    up_at = {pair: rng.choice([0, 0, rng.randrange(count)]) for pair in combinations(range(5), 2)}
    graphs = [
        tuple((*p, d := rng.randint(8, 12), d) for p, up in up_at.items() if up <= k) for k in range(count)
    ]
    times = sorted(rng.sample(range(300), count + 1))
    penalty = penalties(times, graphs, Weights(*(rng.choice([0, 0.1, 1, 10]) for _ in range(3))))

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
