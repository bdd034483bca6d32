"""The antenna planner, checked against brute force."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spaceospf.model.schedule import merge
from spaceospf.model.time import Instant
from spaceospf.orbit.tracking import Pass, Station, Track, link_windows, plan_tracks
from spaceospf.orbit.trajectory import Kepler, Site
from spaceospf.orbit.visibility import Sightline

START = 1_777_334_400.0
SITE = Site(0, 0)
ACQUISITION_S, OVERLAP_S = 8, 6

passes = st.lists(st.tuples(st.integers(0, 2000), st.integers(1, 600)), max_size=25).map(
    lambda spans: [Pass(start, start + length, n, ACQUISITION_S) for n, (start, length) in enumerate(spans)]
)


def station(antennas, policy="longest", satellites=None):
    return Station(SITE, antennas, policy, OVERLAP_S, satellites or {})


def connected(tracks):
    return merge(sorted((track.acquired, track.end) for track in tracks if track.acquired < track.end))


@given(passes, st.integers(1, 4))
def test_an_antenna_tracks_one_satellite_at_a_time_and_only_while_it_is_in_view(passes, antennas):
    tracks = plan_tracks(station(antennas), passes, 0)
    for track in tracks:
        assert passes[track.satellite].start <= track.start < track.end <= passes[track.satellite].end
        assert track.antenna < antennas and track.acquired == track.start + ACQUISITION_S
        during = [other for other in tracks if other.start <= track.start < other.end]
        assert (
            len({each.antenna for each in during}) == len({each.satellite for each in during}) == len(during)
        )


@given(passes)
def test_one_antenna_is_never_idle_while_a_satellite_could_be_acquired(passes):
    tracks = plan_tracks(station(1), passes, 0)
    for time in range(0, 2600, 7):
        if any(each.start <= time < each.end - ACQUISITION_S for each in passes):
            assert any(track.start <= time < track.end for track in tracks)


@given(
    st.lists(st.tuples(st.integers(0, 200), st.integers(300, 600)), min_size=3, max_size=20),
    st.integers(2, 3),
)
def test_two_antennas_make_before_they_break_whenever_passes_overlap_enough(steps, antennas):
    starts = np.cumsum([step for step, _ in steps]).tolist()
    passes = [
        Pass(a, a + length, n, ACQUISITION_S)
        for n, (a, (_, length)) in enumerate(zip(starts, steps, strict=True))
    ]
    tracks = plan_tracks(station(antennas), passes, 0)
    in_use = merge(
        sorted(
            (track.acquired, track.end - OVERLAP_S)
            for track in tracks
            if track.acquired < track.end - OVERLAP_S
        )
    )
    assert len(in_use) == 1 and in_use[0][0] == starts[0] + ACQUISITION_S
    assert in_use[0][1] == max(each.end for each in passes) - OVERLAP_S


def test_an_antenna_is_freed_early_when_both_links_would_end_together():
    passes = [Pass(0, 300, 1, 8), Pass(0, 302, 2, 8), Pass(100, 700, 3, 8)]
    tracks = plan_tracks(station(2), passes, 0)
    assert link_windows(tracks, 1) == ((8, 288),) and link_windows(tracks, 3) == ((296, 700),)


def test_a_failed_pass_is_tracked_only_until_another_satellite_rises():
    failed, other = Pass(0, 500, 1, 8), Pass(200, 700, 2, 8)
    tracks = plan_tracks(station(1), [failed, other], 100, failed={failed})
    assert tracks == [Track(100, 200, 1, 108, 0), Track(200, 700, 2, 208, 0)]


@pytest.mark.parametrize("policy", ["longest", "highest", "nearest"])
def test_a_free_antenna_takes_the_best_satellite_by_its_policy(policy):
    times = np.array([START])
    overhead_deg = np.degrees(np.arctan2(*SITE.positions(times)[0, 1::-1]))
    orbits = {
        "longest": Kepler(Instant(START), 26000, true_anomaly_deg=overhead_deg - 50),
        "highest": Kepler(Instant(START), 12000, true_anomaly_deg=overhead_deg + 1),
        "nearest": Kepler(Instant(START), 8000, true_anomaly_deg=overhead_deg - 10),
    }
    satellites = dict(enumerate(orbits.values()))
    passes = [
        Pass(*Sightline(SITE, orbit).windows(START, START + 86400)[0], n, 0)
        for n, orbit in satellites.items()
    ]
    assert {each.start for each in passes} == {START}
    first = plan_tracks(station(1, policy, satellites), passes, START)[0]
    assert list(orbits)[first.satellite] == policy
