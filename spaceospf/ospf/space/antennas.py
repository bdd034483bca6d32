"""A ground station's antenna plan.

The station plans by itself which passes to track. It floods the plan in its own SR-LSA. For a link that is
flooded as tuples, it lists the rest of the time as planned outages. Either way, its satellites do not
take the silence for a failure.
"""

from collections.abc import Iterator

from spaceospf.model.schedule import gaps, merge, overlap
from spaceospf.orbit.tracking import Pass, Station, Track, link_windows, plan_tracks
from spaceospf.orbit.trajectory import Site
from spaceospf.ospf.events import Events
from spaceospf.ospf.space import scheduled_link
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import ScheduledLink


def replan(ospf: InstanceState) -> Events:
    """Plan the antennas from now on, and update the links whose passes or tracks have changed."""
    antennas, now = ospf.antennas, round(ospf.timers.now, 3)
    site = ospf.coordinates and ospf.coordinates.trajectory
    assert antennas and isinstance(site, Site)
    links = [link for link in ospf.links() if link.needs_antenna]
    passes = list(_passes(links))
    failed_until = {link.neighbor.id: link.failed_until for link in links if link.failed_until > now}
    failed = {each for each in passes if each.start < failed_until.get(each.satellite, each.start)}
    satellites = {link.neighbor.id: link.remote_trajectory for link in links if link.remote_trajectory}
    station = Station(
        site, antennas.count, antennas.policy, ospf.margins.guard_s + ospf.margins.settle_s, satellites
    )
    if not antennas.has_planned:
        antennas.tracks, antennas.has_planned = _tracks_before_restart(ospf, passes), True

    in_view = {each.satellite: each for each in passes if each.start <= now < each.end and each not in failed}
    fixed_until, current, past = now + ospf.notice_s, [], []
    for track in (track for track in antennas.tracks if track.start <= now):
        if now < track.end and (its_pass := in_view.get(track.satellite)):
            # Other routers are already moving off a link that ends soon.
            end = min(track.end, its_pass.end) if track.end <= fixed_until else its_pass.end
            current.append(track._replace(end=end))
        elif track.end > now - ospf.horizon_s:
            past.append(track._replace(end=min(track.end, now)))
    planned = plan_tracks(station, passes, now, current=current, fixed_until=fixed_until, failed=failed)
    antennas.has_changed |= past + planned != antennas.tracks
    antennas.tracks, antennas.planned_at = past + planned, now

    # Renewing all the links together lets one plan serve them all.
    antennas.renew_at = min((link.predicted_period[1] for link in links), default=now) - ospf.horizon_s * (
        1 - ospf.renewal_fraction
    )
    for link in links:
        tracked = link_windows(antennas.tracks, link.neighbor.id)
        if link.awaits_antenna_plan or tracked != link.tracked_windows:
            yield from scheduled_link.follow_antenna_plan(ospf, link, tracked)
    if ospf.routing.derive:
        for area in dict.fromkeys(link.area for link in links):
            area.renewal_timer.start(ospf.timers.now)


def _passes(links: list[ScheduledLink]) -> Iterator[Pass]:
    """Yield the passes that can be tracked. A satellite has one link for each area that it shares with us."""
    by_satellite: dict[int, list[ScheduledLink]] = {}
    for link in links:
        by_satellite.setdefault(link.neighbor.id, []).append(link)
    for satellite, own in by_satellite.items():
        windows = (
            window
            for link in own
            for window in overlap(overlap(link.certain_windows, gaps(link.planned_outages)), link.membership)
        )
        acquisition_s = max(link.acquisition_s for link in own)
        yield from (Pass(start, end, satellite, acquisition_s) for start, end in merge(sorted(windows)))


def _tracks_before_restart(ospf: InstanceState, passes: list[Pass]) -> list[Track]:
    """After a graceful restart, the antennas still point at the neighbors that were Full."""
    previous, now = ospf.restart.previous, ospf.timers.now
    was_full = {router_id for _, _, router_id in previous.neighbors} if previous else set()
    tracked = [each for each in passes if each.satellite in was_full and each.start <= now < each.end]
    return [Track(each.start, each.end, each.satellite, each.start, n) for n, each in enumerate(tracked)]
