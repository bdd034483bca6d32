"""Under every policy, snapshots do not depend on start times, cached phases or refreshed LSAs."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spaceospf.model.cache import ResultCache
from spaceospf.model.schedule import Quality, Schedule
from spaceospf.routing.snapshot.comparison import LinkComparison
from spaceospf.routing.snapshot.link_phases import TwoWayLink
from spaceospf.routing.snapshot.sampling import SnapshotPolicy
from spaceospf.routing.snapshot.sequence import SnapshotSequence, same_until
from tests.routing.snapshot.graphs import MARGINS, POLICIES, random_links


@pytest.mark.parametrize("policy", POLICIES, ids=lambda policy: "-".join(policy[:2]))
@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_routers_agree_whenever_they_started_and_no_snapshot_outlives_a_link(policy, seed):
    links, time = random_links(random.Random(seed)), 1000.0
    windows = {(link.a, link.b): link.windows for link in links}
    while time < 2500:
        snapshot = SnapshotSequence.of(links, MARGINS, policy, ResultCache()).at(time)
        for edge in snapshot.graph:
            assert any(up - 3 <= snapshot.start and snapshot.end <= down for up, down in windows[edge[:2]])
        # A router that starts during this snapshot has SR-LSAs that were just refreshed.
        now = (snapshot.start + snapshot.end) / 2
        renewed = (link.a_to_b.between(now - policy.memory_s - 12, 1e9) for link in links)
        known = tuple(
            TwoWayLink.of(link.a, link.b, each, each) for link, each in zip(links, renewed, strict=True)
        )
        theirs = SnapshotSequence(known, MARGINS, policy).at(now)
        assert (theirs.graph, theirs.end) == (snapshot.graph, snapshot.end)
        assert theirs.start == snapshot.start or not policy.memory_s
        time = snapshot.end


def snapshots(links, policy):
    sequence, found = SnapshotSequence(links, MARGINS, policy), []
    while (time := found[-1].end if found else 1000.0) < 2500:
        found.append(sequence.at(time))
    return found


@pytest.mark.parametrize("policy", POLICIES, ids=lambda policy: "-".join(policy[:2]))
@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_snapshots_stay_the_same_for_as_long_as_an_lsdb_change_is_deferred(policy, seed):
    rng = random.Random(seed)
    new = random_links(rng)
    cut = ((link, link.a_to_b.between(0, rng.uniform(3000, 9000))) for link in new)
    old = tuple(
        TwoWayLink.of(link.a, link.b, each, each) if rng.random() < 0.2 else link for link, each in cut
    )
    time, until = 1000.0, min(same_until(old, new, 1003.0, MARGINS, policy), 4000)
    ours, theirs = SnapshotSequence(old, MARGINS, policy), SnapshotSequence(new, MARGINS, policy)
    while time < until:
        assert ours.at(time) == theirs.at(time)
        time = ours.at(time).end


@pytest.mark.parametrize("policy", POLICIES, ids=lambda policy: "-".join(policy[:2]))
@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_the_cached_steady_period_gives_the_same_snapshots(policy, seed):
    links = random_links(random.Random(seed))
    cached, again = snapshots(links, policy), snapshots(links, policy)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(TwoWayLink, "steady_period", lambda *_: None)
        assert cached == again == snapshots(random_links(random.Random(seed)), policy)


def test_a_refresh_is_deferred_and_a_withdrawal_is_not():
    def link(end):
        schedule = Schedule.of([(0, end, 0.01, Quality(1e6))] * bool(end))
        return (TwoWayLink.of(1, 2, schedule, schedule),)

    assert same_until(link(9000), link(16000), 1000, MARGINS, SnapshotPolicy("delay")) > 8000
    assert 4000 < same_until(link(9000), link(16000), 1000, MARGINS, SnapshotPolicy("llar")) < 5400
    assert same_until(link(9000), link(0), 1000, MARGINS, SnapshotPolicy("delay")) < 1000


@pytest.mark.parametrize("later_delay_s", [0.02, 5.0])
def test_a_comparison_that_is_kept_gives_the_result_of_a_new_one_at_any_time(later_delay_s):
    def links(end):
        schedule = Schedule.of([(0, 2000, 0.01, Quality(1e6)), (2000, end, later_delay_s, Quality(1e6))])
        return (TwoWayLink.of(1, 2, schedule, schedule),)

    old, new, policy = links(9000), links(16000), SnapshotPolicy("delay")
    kept = LinkComparison(old, new, MARGINS, policy)
    for now in (1000, 1500, 3000, 8500, 9500, 20000, 500):
        assert kept.same_until(now) == same_until(old, new, now, MARGINS, policy)
