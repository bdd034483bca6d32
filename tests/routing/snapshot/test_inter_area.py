"""Incremental inter-area routes and summaries agree with a full calculation."""

import random
from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spaceospf.model.cache import ResultCache
from spaceospf.model.ids import AreaId
from spaceospf.model.schedule import Quality, Schedule
from spaceospf.routing.snapshot import summaries
from spaceospf.routing.snapshot.inter_area import (
    AreaMap,
    InterAreaSpf,
    Source,
    Summary,
    SummaryInterval,
    best_paths,
)
from spaceospf.routing.snapshot.link_phases import TwoWayLink
from spaceospf.routing.snapshot.ordered_fib import OrderedFib
from tests.routing.snapshot.graphs import MARGINS, random_links

AREA, LEAF = AreaId.parse("1:3"), AreaId.parse("1:3:2")


def random_spf_factory(rng, ranges=None):
    def intervals():
        edges = sorted(rng.sample(range(1000, 1600), 8))
        spans = zip(edges[::2], edges[1::2], strict=True)
        return tuple(
            SummaryInterval(*s, rng.random(), rng.randint(1, 5), rng.choice((0, 0, 1)), Source.BELOW)
            for s in spans
        )

    known = tuple(Summary(abr, destination, intervals()) for abr in (1, 2, 3) for destination in (5, 10, 11))
    area_map = AreaMap(AREA, random_links(rng), known)
    return lambda: InterAreaSpf([area_map], 0, MARGINS, "pls", ranges=ranges)


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_the_steps_that_are_kept_from_earlier_snapshots_are_those_of_a_new_calculation(seed):
    rng = random.Random(seed)
    make = random_spf_factory(rng, {5: 10})
    spf = make()
    for time in [*range(1000, 1600, 13), *rng.sample(range(1000, 1600), 5)]:
        plain = make()
        assert spf.steps(spf.at(time)) == plain.steps(plain.at(time))


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_planning_only_the_first_hops_that_have_moved_schedules_the_same_changes(seed):
    rng, cache, links = random.Random(seed), ResultCache(), []
    for a, b in rng.sample(list(combinations(range(16), 2)), 90):
        end = rng.uniform(1000, 1060) if rng.random() < 0.15 or a == 0 else 9000
        schedule = Schedule.of([(0, end, rng.uniform(0.005, 0.015), Quality(1e6))])
        links.append(TwoWayLink.of(a, b, schedule, schedule))
    reaches = (SummaryInterval(0, 1030, 0.01, 2, 0, Source.BELOW),)
    maps = [
        AreaMap(
            AREA, tuple(links), (Summary(1, 20, reaches), Summary(2, 20, reaches), Summary(3, 9, reaches))
        )
    ]
    shared = [InterAreaSpf(maps, router, MARGINS, "auto", cache=cache) for router in range(16)]
    limited = 0
    for spf in shared:
        plain, fast_table, table = InterAreaSpf(maps, spf.router, MARGINS, "pls"), OrderedFib(), OrderedFib()
        last, time = None, 990.0
        while time < 1070:
            interval = spf.at(time)
            steps, only = spf.new_steps(last, interval, fast_table.changing)
            limited += only is not None
            assert fast_table.plan(*interval[:3:2], steps, only) == table.plan(
                *interval[:3:2], plain.steps(plain.at(time))
            )
            assert sorted(fast_table.advance(interval.end)) == sorted(table.advance(interval.end))
            assert (fast_table.current, fast_table.next_change) == (table.current, table.next_change)
            last, time = interval, interval.end
    assert limited


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_updating_only_the_changed_destinations_gives_the_whole_table(seed):
    make = random_spf_factory(random.Random(seed))
    spf, last, table, time = make(), None, {}, 1000.0
    while time < 1600:
        interval = spf.at(time)
        only = spf.changed(last, interval)
        kept = (
            {}
            if only is None
            else {destination: step for destination, step in table.items() if destination not in only}
        )
        table, plain = kept | spf.steps(interval, only), make()
        assert table == {
            g: ((AREA, w.neighbor), w.hops) for g, w in best_paths(plain.paths(plain.at(time))).items()
        }
        last, time = interval, interval.end


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_a_summary_gives_the_best_path_at_every_time(seed):
    rng = random.Random(seed)
    make, goals = random_spf_factory(rng), {4, 5, 10, 11}
    steps = summaries.direct_intervals(make(), LEAF, {Source.OUTSIDE: goals}, (1000.0, 1600.0), 1000)
    with pytest.raises(StopIteration) as stop:
        while True:
            next(steps)
    for time in (rng.uniform(1000, 1600) for _ in range(30)):
        plain = make()
        best = best_paths(plain.paths(plain.at(time)))
        for destination in goals:
            advertised = [r[2:5] for r in stop.value.value[destination] if r.start <= time < r.end]
            path = best.get(destination)
            assert advertised == (
                [(summaries.rounded_delay(path.delay_us / 1e6), path.hops, path.penalty)] if path else []
            )
