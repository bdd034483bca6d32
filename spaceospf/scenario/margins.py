"""The true orbits of a scenario, and the windows that its routers will use in spite of them."""

import random
from collections.abc import Sequence
from dataclasses import replace

from spaceospf.model.gc_pause import gc_paused
from spaceospf.model.schedule import Window, merge, overlap
from spaceospf.orbit.tracking import Pass, Station, Track, after_acquisition, link_windows, plan_tracks
from spaceospf.orbit.trajectory import Site
from spaceospf.orbit.uncertainty import shifted
from spaceospf.scenario import visibility
from spaceospf.scenario.model import Link, RouterSpec, Scenario


def true_links(scenario: Scenario, seed: int) -> tuple[Link, ...]:
    """Return the links between the routers' true positions. The seed decides the error of each satellite."""
    errors_km = {
        spec.number: random.Random(f"{seed} {spec.number}").uniform(-1, 1) * spec.orbit_error_km
        for spec in scenario.routers.values()
        if spec.orbit_error_km
    }
    if not errors_km:
        return scenario.links
    moved = {spec.number: _moved(spec, errors_km.get(spec.number, 0.0)) for spec in scenario.routers.values()}
    return tuple(replace(link, a=moved[link.a.number], b=moved[link.b.number]) for link in scenario.links)


def _moved(spec: RouterSpec, ahead_km: float) -> RouterSpec:
    return replace(spec, trajectories=tuple((since, shifted(t, ahead_km)) for since, t in spec.trajectories))


@gc_paused()
def usable_windows(scenario: Scenario, start: float, end: float) -> dict[tuple[int, int], tuple[Window, ...]]:
    """Return the windows that the routers plan to use, for each direction that is not used for its whole pass.

    They allow for uncertainty, acquisition and antennas, but not for faults. The key is a pair of router numbers.
    """
    links = [link for link in scenario.links if link.has_margins or link.station]
    certain = _certain_windows(links, start - max((link.acquisition_s for link in links), default=0.0), end)
    tracks = _plan(scenario, links, certain, start)
    tracked = {(station, track.satellite) for station, own in tracks.items() for track in own}
    usable: dict[tuple[int, int], tuple[Window, ...]] = {}
    for link in links:
        a, b = link.a.number, link.b.number
        if station := link.station:
            satellite = a + b - station.number
            is_tracked = (station.number, satellite) in tracked
            usable[a, b] = usable[b, a] = (
                link_windows(tracks[station.number], satellite) if is_tracked else ()
            )
        else:
            for pair in ((a, b), (b, a)):
                usable[pair] = after_acquisition(certain[pair], link.acquisition_s)
    return usable


def predicted_tracks(scenario: Scenario, start: float, end: float) -> dict[int, list[Track]]:
    """Return the antenna plan that each ground station makes if nothing fails, by router number."""
    links = [link for link in scenario.links if link.station]
    return _plan(scenario, links, _certain_windows(links, start, end), start)


def _certain_windows(
    links: Sequence[Link], start: float, end: float
) -> dict[tuple[int, int], tuple[Window, ...]]:
    """Return the windows of each direction that remain for every error within the ends' uncertainties."""
    windows = visibility.direction_windows(links, start, end)
    uncertain = [
        link
        for link in links
        if (link.a.uncertainty_km or link.b.uncertainty_km)
        and (windows[link.a.number, link.b.number] or windows[link.b.number, link.a.number])
    ]
    specs = {spec.number: spec for link in uncertain for spec in (link.a, link.b)}
    # A router is at one end of some links and at the other end of others, so each extreme has its own number.
    moved = {
        (number, sign): replace(_moved(spec, sign * spec.uncertainty_km), number=2 * number + (sign > 0))
        for number, spec in specs.items()
        for sign in (-1, 1)
    }
    displaced = [
        replace(link, a=moved[link.a.number, a_sign], b=moved[link.b.number, b_sign])
        for link in uncertain
        for a_sign in ((-1, 1) if link.a.uncertainty_km else (1,))
        for b_sign in ((-1, 1) if link.b.uncertainty_km else (1,))
    ]
    for (a, b), others in visibility.direction_windows(displaced, start, end).items():
        windows[a // 2, b // 2] = overlap(windows[a // 2, b // 2], others)
    return windows


def _plan(
    scenario: Scenario,
    links: Sequence[Link],
    certain: dict[tuple[int, int], tuple[Window, ...]],
    start: float,
) -> dict[int, list[Track]]:
    by_station: dict[int, list[tuple[RouterSpec, Link]]] = {}
    for link in links:
        if station := link.station:
            by_station.setdefault(station.number, []).append((link.b if station is link.a else link.a, link))
    tracks = {}
    for spec in (spec for spec in scenario.routers.values() if spec.number in by_station):
        site, own = spec.trajectory(start), by_station[spec.number]
        assert isinstance(site, Site) and spec.antennas
        satellites = {satellite.number: satellite.trajectory(start) or site for satellite, _ in own}
        passes = [
            Pass(*window, satellite.number, link.acquisition_s)
            for satellite, link in own
            if certain[spec.number, satellite.number]
            for window in overlap(certain[spec.number, satellite.number], merge(sorted(link.areas.values())))
        ]
        overlap_s = scenario.routing.guard + scenario.routing.settle
        tracks[spec.number] = plan_tracks(
            Station(site, spec.antennas, spec.handover, overlap_s, satellites), passes, start
        )
    return tracks
