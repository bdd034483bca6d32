"""Each short cut in working out kernel routes, against the plain way."""

import random
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spaceospf.model.ids import AreaId
from spaceospf.model.schedule import Quality, Schedule
from spaceospf.routing.snapshot import summaries
from spaceospf.routing.snapshot.inter_area import (
    AreaMap,
    InterAreaSpf,
    Source,
    Summary,
    SummaryInterval,
    best_ways,
)
from spaceospf.routing.snapshot.lfa import alternates
from spaceospf.routing.snapshot.link_phases import TwoWayLink
from spaceospf.routing.snapshot.sampling import SnapshotPolicy
from spaceospf.routing.snapshot.sequence import SnapshotSequence, same_until
from spaceospf.routing.snapshot.spf import next_hops
from tests.routing.test_policies import MARGINS, POLICIES, random_links
from tests.routing.test_snapshots import random_graph

AREA, LEAF = AreaId.parse("1:3"), AreaId.parse("1:3:2")


def snapshots(links, policy):
    timeline, found = SnapshotSequence(links, MARGINS, policy), []
    while (time := found[-1].end if found else 1000.0) < 2500:
        found.append(timeline.at(time))
    return found


@pytest.mark.parametrize("policy", POLICIES, ids=lambda policy: "-".join(policy[:2]))
@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_a_link_that_is_remembered_as_steady_gives_the_same_snapshots(policy, seed):
    links = random_links(random.Random(seed))
    quick, again = snapshots(links, policy), snapshots(links, policy)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(TwoWayLink, "steady", lambda *_: None)
        assert quick == again == snapshots(links, policy)


def random_outlook(dice):
    def reaches():
        edges = sorted(dice.sample(range(1000, 1600), 8))
        spans = zip(edges[::2], edges[1::2], strict=True)
        return tuple(
            SummaryInterval(*s, dice.random(), dice.randint(1, 5), dice.choice((0, 0, 1)), Source.BELOW)
            for s in spans
        )

    known = tuple(Summary(border, goal, reaches()) for border in (1, 2, 3) for goal in (5, 10, 11))
    area_map = AreaMap(AREA, random_links(dice), known)
    return lambda: InterAreaSpf([area_map], 0, MARGINS, "pls")


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_following_only_the_destinations_that_change_gives_the_whole_table(seed):
    make = random_outlook(random.Random(seed))
    outlook, last, table, time = make(), None, {}, 1000.0
    while time < 1600:
        stage = outlook.at(time)
        only = outlook.changed(last, stage)
        kept = {} if only is None else {goal: step for goal, step in table.items() if goal not in only}
        table, plain = kept | outlook.steps(stage, only), make()
        assert table == {
            g: ((AREA, w.neighbor), w.hops) for g, w in best_ways(plain.ways(plain.at(time))).items()
        }
        last, time = stage, stage.end


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_a_summary_gives_the_best_way_of_every_instant(seed):
    dice = random.Random(seed)
    make, goals = random_outlook(dice), {4, 5, 10, 11}
    steps = summaries.direct_intervals(make(), LEAF, {Source.OUTSIDE: goals}, (1000.0, 1600.0), 1000)
    with pytest.raises(StopIteration) as stop:
        while True:
            next(steps)
    for time in (dice.uniform(1000, 1600) for _ in range(30)):
        plain = make()
        best = best_ways(plain.ways(plain.at(time)))
        for goal in goals:
            said = [r[2:5] for r in stop.value.value[goal] if r.start <= time < r.end]
            way = best.get(goal)
            assert said == ([(summaries.coarse(way.delay_us / 1e6), way.hops, way.penalty)] if way else [])


@given(st.integers(0, 10**6))
def test_a_backup_is_found_wherever_a_neighbor_has_no_best_path_through_us(seed):
    graph = random_graph(random.Random(seed), 7)
    tables = [next_hops(graph, router, "pls") for router in range(7)]
    found = alternates(graph, 0, "pls")
    assert found == alternates(graph, 0, "sdip")

    def length(*routers):
        steps = [tables[a][b] for a, b in pairwise(routers) if a != b]
        return sum(step[2] for step in steps), sum(step[1] for step in steps)

    neighbors = {a + b for a, b, _, _ in graph if 0 in (a, b)}
    for goal, (usual, _, _) in tables[0].items():
        safe = {n for n in neighbors - {usual} if length(n, goal) < length(n, 0, goal)}
        assert found[goal] in safe if safe else goal not in found
        here = found.get(goal, goal)
        while here != goal:
            here = tables[here][goal][0]
            assert here != 0


@pytest.mark.parametrize("policy", POLICIES, ids=lambda policy: "-".join(policy[:2]))
@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_snapshots_stay_the_same_for_as_long_as_news_is_left_unread(policy, seed):
    dice = random.Random(seed)
    new = random_links(dice)
    cut = ((link, link.a_to_b.between(0, dice.uniform(3000, 9000))) for link in new)
    old = tuple(
        TwoWayLink.of(link.a, link.b, each, each) if dice.random() < 0.2 else link for link, each in cut
    )
    time, until = 1000.0, min(same_until(old, new, 1003.0, MARGINS, policy), 4000)
    ours, theirs = SnapshotSequence(old, MARGINS, policy), SnapshotSequence(new, MARGINS, policy)
    while time < until:
        assert ours.at(time) == theirs.at(time)
        time = ours.at(time).end


def test_a_renewal_is_left_unread_and_a_withdrawal_is_not():
    def link(end):
        schedule = Schedule.of([(0, end, 0.01, Quality(1e6))] * bool(end))
        return (TwoWayLink.of(1, 2, schedule, schedule),)

    assert same_until(link(9000), link(16000), 1000, MARGINS, SnapshotPolicy("delay")) > 8000
    assert 4000 < same_until(link(9000), link(16000), 1000, MARGINS, SnapshotPolicy("llar")) < 5400
    assert same_until(link(9000), link(0), 1000, MARGINS, SnapshotPolicy("delay")) < 1000
