"""The prediction of a scheduled link's contact windows (Space OSPF II.F).

A link is used only for the part of each pass that both ends are sure of. That is the time in view for every orbit
error within their uncertainties, less the acquisition time, and within a ground station's antenna plan.
"""

import math
from dataclasses import replace

from spaceospf.model.schedule import NEVER, Schedule, Window, gaps, overlap
from spaceospf.orbit.forecast import Forecast
from spaceospf.orbit.tracking import after_acquisition, needs_antenna
from spaceospf.orbit.trajectory import best_known
from spaceospf.orbit.visibility import Sightline
from spaceospf.ospf.events import Events, LinkChanged
from spaceospf.ospf.space import causes
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import ScheduledLink
from spaceospf.ospf.wire.lsa import SPACE_ROUTER, LsaKey
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa


def predict(ospf: InstanceState, link: ScheduledLink) -> Events:
    """Calculate the contact windows, from the configured contacts or else from the two trajectories."""
    now, margins = ospf.timers.now, ospf.margins
    start = math.floor(
        now - 2 * (margins.guard_s + margins.settle_s + link.delay_s) - ospf.routing.policy.memory_s
    )
    end = math.ceil(now + ospf.horizon_s)
    link.predicted_period = (start, end)
    link.remote_trajectory, link.needs_antenna = None, False
    link.certain_windows = link.certain_rx_windows = ()
    if link.configured_schedules:
        outgoing, incoming = (schedule.between(start, end) for schedule in link.configured_schedules)
        link.predicted = outgoing, incoming
    elif line := sightline(ospf, link):
        _predict_from_geometry(ospf, link, line)
    else:
        link.predicted = NEVER, NEVER
    if link.needs_antenna and ospf.antennas:
        link.awaits_antenna_plan = True
        ospf.antennas.task.start(now)
    yield from apply_limits(ospf, link)


def _predict_from_geometry(ospf: InstanceState, link: ScheduledLink, line: Sightline) -> None:
    _update_uncertainties(ospf, link)
    # A pass that began before the period was being acquired from its real start.
    span = (link.predicted_period[0] - link.acquisition_s, link.predicted_period[1])
    errors_km, quality = (link.own_uncertainty_km, link.remote_uncertainty_km), link.neighbor.config.quality
    is_reversed = line.is_symmetric and ospf.id > link.neighbor.id
    link.remote_trajectory = line.a if is_reversed else line.b
    link.forecasts = tuple(
        Forecast.of(each, span, quality, ospf.cache)
        for each in ((line,) if line.is_symmetric else (line, line.reversed()))
    )
    outgoing = incoming = link.forecasts[0].schedule.between(*span)
    certain = link.forecasts[0].certain_windows(*(errors_km[::-1] if is_reversed else errors_km))
    link.certain_windows = link.certain_rx_windows = overlap(certain, [span])
    if not line.is_symmetric:
        incoming = link.forecasts[1].schedule.between(*span)
        link.certain_rx_windows = overlap(link.forecasts[1].certain_windows(*errors_km[::-1]), [span])
    link.predicted = outgoing, incoming
    link.needs_antenna = bool(ospf.antennas) and needs_antenna(
        line.b if is_reversed else line.a, link.remote_trajectory
    )


def _update_uncertainties(ospf: InstanceState, link: ScheduledLink) -> None:
    """Take the neighbor's uncertainty from its SR-LSA, or else from our configuration and our observations."""
    neighbor = link.neighbor
    lsa = neighbor.interface.area.database.content(LsaKey(SPACE_ROUTER, 0, neighbor.id), SpaceRouterLsa)
    link.own_uncertainty_km = ospf.orbit_error.uncertainty_km
    link.remote_knows_margins = lsa is None or lsa.uncertainty_km is not None
    if lsa and lsa.uncertainty_km is not None:
        link.remote_uncertainty_km = lsa.uncertainty_km
    else:
        link.remote_uncertainty_km = max(
            round(neighbor.config.uncertainty_km, 3), link.observed_uncertainty_km
        )


def apply_limits(ospf: InstanceState, link: ScheduledLink) -> Events:
    """Cut the predicted schedules by the margins, the antenna plan, the area membership and the outages."""
    (outgoing, incoming), (start, end) = link.predicted, link.predicted_period
    link.unused_periods = ()
    if link.remote_trajectory and (link.has_margins or link.needs_antenna):
        if link.needs_antenna:
            usable = usable_rx = overlap(link.tracked_windows, link.certain_windows)
        else:
            usable = after_acquisition(link.certain_windows, link.acquisition_s)
            usable_rx = after_acquisition(link.certain_rx_windows, link.acquisition_s)
        if outgoing.segments and (link.needs_antenna or not link.remote_knows_margins):
            link.unused_periods = _unused_periods(ospf, link, usable, outgoing.windows)
        outgoing, incoming = outgoing.without(gaps(usable)), incoming.without(gaps(usable_rx))
    for joins, leaves in (link.neighbor.interface.config.membership, link.remote_membership):
        if joins > start or leaves < end:
            outgoing, incoming = outgoing.between(joins, leaves), incoming.between(joins, leaves)
    link.remote_unused = ()
    if link.remote_tracks is not None:
        unused = overlap(gaps(link.remote_tracks), [(start, end)])
        link.remote_unused = tuple(gap for gap in unused if overlap([gap], link.predicted[0].windows))
    outages = link.planned_outages
    link.tx_schedule, link.rx_windows = outgoing.without(outages), incoming.without(outages).windows
    link.two_way_windows = overlap(link.tx_schedule.windows, link.rx_windows)
    if not ospf.routing.predict and link.predicted[0].segments:
        # Like standard OSPF, assume that a link that works now will go on working.
        link.tx_schedule = Schedule.of([(start, end, link.delay_s, link.neighbor.config.quality)])
        link.two_way_windows = link.rx_windows = link.tx_schedule.windows
        link.unused_periods = ()
    yield LinkChanged(link.neighbor)


def _unused_periods(
    ospf: InstanceState, link: ScheduledLink, usable: tuple[Window, ...], in_view: tuple[Window, ...]
) -> tuple[Window, ...]:
    """Return the gaps between the usable windows that the neighbor would expect to be up.

    The neighbor's prediction may reach further than ours. No antenna is planned for that time yet.
    """
    start, end = link.predicted_period
    unused = overlap(gaps(usable), [(start, end + ospf.horizon_s * link.needs_antenna)])
    return tuple(gap for gap in unused if gap[1] > end or overlap([gap], in_view))


def sightline(ospf: InstanceState, link: ScheduledLink) -> Sightline | None:
    ours, config = ospf.coordinates, link.neighbor.config
    configured = config.trajectory.resolve() if config.trajectory else None
    theirs = best_known(ospf.space_routers.trajectory(link.neighbor.id), configured, ospf.timers.now)
    if not (ours and ours.trajectory and theirs):
        return None
    rule = replace(
        causes.terms_of(ospf, config).combined(link.remote_terms).rule,
        solar_exclusion_deg=config.solar_exclusion_deg,
    )
    line = Sightline(ours.trajectory, theirs, rule)
    # Both ends do the same arithmetic in the same order, so their results agree to the millisecond.
    return line.reversed() if line.is_symmetric and ospf.id > link.neighbor.id else line
