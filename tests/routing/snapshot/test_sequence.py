"""Which links each snapshot contains, and how quickly routers must move to it."""

import random
from itertools import combinations, permutations

import pytest

from spaceospf.model.schedule import Schedule
from spaceospf.routing.snapshot.components import components
from spaceospf.routing.snapshot.link_phases import Margins, TwoWayLink
from spaceospf.routing.snapshot.ordered_fib import OrderedFib
from spaceospf.routing.snapshot.sequence import SnapshotSequence
from spaceospf.routing.snapshot.spf import next_hops

MARGINS = Margins(guard_s=3, settle_s=4)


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


def test_a_link_that_only_one_end_advertises_for_a_time_is_down_then():
    one_sided = TwoWayLink.of(1, 2, Schedule.of([(0, 999, 0, 1)]), Schedule.of([(0, 50, 0, 1)]))
    assert (pairs_at((one_sided,), 40), pairs_at((one_sided,), 50)) == ({(1, 2)}, set())


@pytest.mark.parametrize("window", [(101, 999), (100, 102)])
def test_a_link_that_is_not_up_yet_loses_to_a_path_that_comes_up_sooner_or_lasts_longer(window):
    links = (link(1, 2, 100, 999), link(2, 3, 100, 999), link(1, 3, *window))
    assert pairs_at(links, 99) == {(1, 2), (2, 3)}


def test_a_link_that_goes_down_with_no_successor_does_not_shorten_the_transition():
    links = (link(1, 2, 0, 999), link(1, 9, 0, 120.1))
    assert SnapshotSequence(links, MARGINS).at(120).within_s == 3


@pytest.mark.parametrize(
    ("time", "is_used"), [(96.9, False), (97, True), (101, True), (199.9, True), (200, False)]
)
def test_an_only_link_is_used_for_as_long_as_it_is_up(time, is_used):
    assert ((1, 3) in pairs_at((link(1, 2, 0, 999), link(1, 3, 100, 200)), time)) == is_used


def test_a_handover_with_little_overlap_shortens_the_transition():
    links = (link(1, 2, 0, 999), link(1, 9, 0, 100.5), link(2, 9, 100, 999))
    assert (pairs_at(links, 99.9), pairs_at(links, 100)) == ({(1, 2), (1, 9)}, {(1, 2), (2, 9)})
    assert SnapshotSequence(links, MARGINS).at(100).within_s == 0.5


@pytest.mark.parametrize("seed", range(60))
def test_whenever_a_path_exists_the_tables_follow_one(seed):
    """Six routers whose links come and go every few seconds, often back to back."""
    rng, links = random.Random(seed), []
    for a, b in rng.sample(list(combinations(range(6), 2)), 9):
        edges = sorted(rng.sample(range(80, 280), 6))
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
        for here, destination in (
            pair for pair in permutations(group, 2) if group[pair[0]] == group[pair[1]]
        ):
            for _ in tables:
                following = tables[here].current.get(destination, -1)
                here = following if (min(here, following), max(here, following)) in up else here
            assert here == destination, f"at {now}"
