"""Scheduled links: prediction, sleeping and waking, and the SR-LSA of each link (Space OSPF II.C.1, II.F, II.G.1).

The predicted start or end of a contact window changes the neighbor's state and nothing else. The SR-LSA changes
only when its validity runs low, when a trajectory changes, or when the link fails or recovers unexpectedly.
"""

import math

from spaceospf.model.schedule import NEVER, Quality, Schedule, Window, merge, overlap, window_after
from spaceospf.model.time import format_duration
from spaceospf.orbit.rays import LinkRule
from spaceospf.orbit.trajectory import best_known
from spaceospf.orbit.visibility import Sightline
from spaceospf.ospf.events import Events, LinkChanged, LinkFailed, NeighborFsmEvent
from spaceospf.ospf.fsm import AWAKE, TWO_WAY, NeighborEvent, NeighborState
from spaceospf.ospf.space import stalled_exchange
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import LinkStatus, ScheduledLink
from spaceospf.ospf.state.lsdb import LsdbEntry
from spaceospf.ospf.wire.lsa import SPACE_ROUTER
from spaceospf.ospf.wire.lsa_space import SpaceLinkLsa

_POLLS_BEFORE_TIMEOUT = 8
_FAILURES = (NeighborEvent.INACTIVITY_TIMER, NeighborEvent.ONE_WAY_RECEIVED, NeighborEvent.WAKE_TIMEOUT)


# Prediction


def restart_prediction(ospf: InstanceState, link: ScheduledLink) -> Events:
    """Predict and advertise a link that is new, or one of whose ends has a new trajectory."""
    link.prediction_task.stop()
    if link.neighbor.state is not NeighborState.FULL:
        _advertise_from_now(ospf, link)
        if not link.tx_schedule.segments:
            link.status = LinkStatus.UNCONFIRMED
    yield from _predict(ospf, link)
    link.awaited_since = ospf.timers.now
    yield from check_window(ospf, link)
    advertise(ospf, link)


def renew(ospf: InstanceState, link: ScheduledLink) -> Events:
    """Predict and advertise the link again, from the present to the horizon."""
    link.advertise_from = min(link.advertise_from, ospf.timers.now)
    yield from _predict(ospf, link)
    yield from check_window(ospf, link)
    advertise(ospf, link)


def renew_if_due(ospf: InstanceState, link: ScheduledLink) -> Events:
    if ospf.timers.now < link.renew_at:
        link.renewal_task.start(link.renew_at)
    else:
        yield from renew(ospf, link)


def plan_outage(ospf: InstanceState, link: ScheduledLink, outage: Window | None) -> Events:
    """Add an outage. None cancels all outages, and ends a current one as soon as other routers can learn of that."""
    if outage:
        link.outages = merge(sorted([*link.outages, outage]))
    else:
        earliest = ospf.timers.now + ospf.notice_s
        link.outages = tuple((start, earliest) for start, end in link.outages if start < earliest < end)
    yield from renew(ospf, link)


def read_reverse_lsa(ospf: InstanceState, link: ScheduledLink, entry: LsdbEntry) -> Events:
    """Apply the outages that the neighbor announces in its SR-LSA for the link to us."""
    outages = entry.content.outages if isinstance(entry.content, SpaceLinkLsa) else ()
    if outages != link.remote_outages:
        link.remote_outages = outages
        yield from renew(ospf, link)


def why_unexpected(ospf: InstanceState, link: ScheduledLink) -> str:
    """Explain, for the log, why no contact window is open."""
    now = ospf.timers.now
    if any(start <= now < end for start, end in link.outages + link.remote_outages):
        return "an outage is planned for now"
    if link.configured_schedules:
        return "no contact with it is planned for now"
    if sightline := _sightline(ospf, link):
        return f"by our prediction it is {sightline.obstacle(now) or 'out of view'}"
    return "its trajectory or ours is not known, and no contact with it is planned"


def _predict(ospf: InstanceState, link: ScheduledLink) -> Events:
    """Calculate the contact windows, from the configured contacts or else from the two trajectories."""
    now, margins, quality = ospf.timers.now, ospf.margins, link.neighbor.config.quality
    start = math.floor(
        now - 2 * (margins.guard_s + margins.settle_s + link.delay_s) - ospf.routing.policy.memory_s
    )
    end = math.ceil(now + ospf.horizon_s)
    link.predicted_period = (start, end)
    if link.configured_schedules:
        outgoing, incoming = (schedule.between(start, end) for schedule in link.configured_schedules)
    elif line := _sightline(ospf, link):
        outgoing = _schedule(ospf, line, start, end, quality)
        incoming = outgoing if line.is_symmetric else _schedule(ospf, line.reversed(), start, end, quality)
    else:
        outgoing = incoming = NEVER
    for joins, leaves in (link.neighbor.interface.config.membership, link.remote_membership):
        if joins > start or leaves < end:
            outgoing, incoming = outgoing.between(joins, leaves), incoming.between(joins, leaves)
    outages = link.planned_outages
    link.tx_schedule, link.rx_windows = outgoing.without(outages), incoming.without(outages).windows
    link.two_way_windows = overlap(link.tx_schedule.windows, link.rx_windows)
    if not ospf.routing.predict and link.tx_schedule.segments:
        # Like standard OSPF, assume that a link that works now will go on working.
        link.tx_schedule = Schedule.of([(start, end, link.delay_s, quality)])
        link.two_way_windows = link.rx_windows = link.tx_schedule.windows
    yield LinkChanged(link.neighbor)


def _sightline(ospf: InstanceState, link: ScheduledLink) -> Sightline | None:
    ours, config = ospf.coordinates, link.neighbor.config
    configured = config.trajectory.resolve() if config.trajectory else None
    theirs = best_known(ospf.space_routers.trajectory(link.neighbor.id), configured, ospf.timers.now)
    if not (ours and ours.trajectory and theirs):
        return None
    rule = LinkRule(config.polar_cutoff_deg, config.max_range_km, config.solar_exclusion_deg)
    line = Sightline(ours.trajectory, theirs, rule)
    # Both ends do the same arithmetic in the same order, so their results agree to the millisecond.
    return line.reversed() if line.is_symmetric and ospf.id > link.neighbor.id else line


def _schedule(ospf: InstanceState, line: Sightline, start: float, end: float, quality: Quality) -> Schedule:
    """The schedule of a line of sight. It is cached, because one link can be in several areas."""
    schedules = ospf.cache.table(ScheduledLink)
    found: Schedule | None = schedules.get(key := (line, start, end, quality))
    if found is None:
        found = schedules[key] = line.schedule(start, end, quality)
    return found


# Sleeping and waking


def check_window(ospf: InstanceState, link: ScheduledLink) -> Events:
    """Put the neighbor in the state that the prediction requires, and schedule the next check."""
    neighbor, now = link.neighbor, ospf.timers.now
    if neighbor.interface.address is None:
        return
    if now >= link.predicted_period[1]:  # The clock has jumped forward, and the renewal has not run yet.
        yield from _predict(ospf, link)
    if not link.is_expected and neighbor.state in AWAKE:
        link.last_window_end = now
        if not window_after(link.two_way_windows, now):
            yield from _predict(ospf, link)
        reason = f"the link went down as predicted; {_describe_next_window(link, now)}"
        yield NeighborFsmEvent(neighbor, NeighborEvent.LINK_SET, reason)
    link.window = window = window_after(link.two_way_windows, now)
    neighbor.hello.invalidate()
    if window is None:
        yield NeighborFsmEvent(neighbor, NeighborEvent.NEXT_VIEW_UNKNOWN, _describe_next_window(link, now))

    if window is None or now < window[0]:
        if link.status is LinkStatus.UNCONFIRMED:
            yield from _confirm(ospf, link)
        link.window_timer.start(window[0] if window else math.inf)
    elif neighbor.state in TWO_WAY:
        yield from _await_full(ospf, link, window)
    else:
        yield from _await_neighbor(ospf, link, window)


def _await_full(ospf: InstanceState, link: ScheduledLink, window: Window) -> Events:
    """Withdraw the link if its database exchange has stalled. It is advertised again when the neighbor is Full."""
    due = stalled_exchange.deadline(ospf, link)
    if due <= ospf.timers.now:
        yield from withdraw(ospf, link, f"its database exchange has stalled in state {link.neighbor.state}")
        due = math.inf
    link.window_timer.start(min(due, window[1]))


def _await_neighbor(ospf: InstanceState, link: ScheduledLink, window: Window) -> Events:
    """Poll a neighbor whose contact window is open, or withdraw the link if it has not answered in time."""
    neighbor, now, (start, end) = link.neighbor, ospf.timers.now, window
    # Half of the settling time is for waking, and half is for flooding a withdrawal (RFC 9717 7).
    timeout_s = ospf.margins.settle_s / 2 + 2 * link.delay_s
    if neighbor.config.directed:
        timeout_s += neighbor.hello.dead_s  # There is no time to ask again for a lost Hello.
    deadline = max(start, min(link.awaited_since, now)) + timeout_s
    if now < deadline or neighbor.helper.is_active:
        neighbor.hello.poll(neighbor)
        next_poll = now + timeout_s / _POLLS_BEFORE_TIMEOUT
        link.window_timer.start(min(end, deadline if now < deadline else math.inf, next_poll))
        return
    reason = f"it did not answer within {format_duration(timeout_s)} of coming into view"
    yield NeighborFsmEvent(neighbor, NeighborEvent.WAKE_TIMEOUT, reason)
    yield from withdraw(ospf, link, reason)
    link.window_timer.start(end)


def _describe_next_window(link: ScheduledLink, now: float) -> str:
    if window := window_after(link.two_way_windows, now):
        return f"the next contact is in {format_duration(window[0] - now)}"
    return f"no contact is predicted within {format_duration(link.predicted_period[1] - now)}"


# The SR-LSA


def neighbor_changed(ospf: InstanceState, link: ScheduledLink, event: NeighborEvent, reason: str) -> Events:
    """Withdraw the link if its neighbor has failed, or advertise it if the neighbor has become Full."""
    neighbor = link.neighbor
    stalled_exchange.count_attempts(neighbor)
    if event in _FAILURES and not neighbor.helper.is_active:
        yield from withdraw(ospf, link, reason)
    elif neighbor.state is NeighborState.FULL and link.status is not LinkStatus.ADVERTISED:
        if link.status is LinkStatus.WITHDRAWN:
            ospf.log.info(f"link to {neighbor} has recovered and is advertised again")
        yield from _confirm(ospf, link)
    link.window_timer.start_by(ospf.timers.now)
    yield LinkChanged(neighbor)


def withdraw(ospf: InstanceState, link: ScheduledLink, reason: str) -> Events:
    was_advertised = link.status is LinkStatus.ADVERTISED
    if was_advertised and link.tx_schedule.segments:
        ospf.log.warning(f"link to {link.neighbor} is withdrawn: {reason}")
        ospf.log.counters["links_withdrawn"] += 1
        yield LinkFailed(link.neighbor)
    link.status = LinkStatus.WITHDRAWN
    if was_advertised:
        advertise(ospf, link)


def advertise(ospf: InstanceState, link: ScheduledLink) -> None:
    """Update the SR-LSA, and schedule its renewal for when about half of its validity has passed."""
    now, interface = ospf.timers.now, link.neighbor.interface
    predicted_from, predicted_until = link.predicted_period
    link.outages = outages = tuple(outage for outage in link.outages if outage[1] > predicted_from)
    lsa = SpaceLinkLsa(predicted_until, withdrawn=True, outages=outages)
    if link.status is LinkStatus.ADVERTISED:
        schedule, valid_until = _advertised_schedule(ospf, link)
        address = None if interface.config.listen else interface.address
        lsa = SpaceLinkLsa(valid_until, schedule, address, False, outages)
    is_needed = (link.tx_schedule if lsa.withdrawn else lsa.schedule).segments or outages
    if link.status is not LinkStatus.UNCONFIRMED:
        body = lsa.encode() if is_needed else None
        interface.area.database.originator.originate(SPACE_ROUTER, link.neighbor.id, body)
    # A link that fails and recovers is advertised again from the same prediction, so its renewal must not move later.
    fraction, predicted_at = ospf.renewal_fraction, predicted_until - ospf.horizon_s
    due = min(now + (lsa.valid_until - now) * fraction, predicted_at + ospf.horizon_s * fraction)
    link.renew_at = max(now + 1, due)
    link.renewal_task.start(link.renew_at)


def _confirm(ospf: InstanceState, link: ScheduledLink) -> Events:
    link.status = LinkStatus.ADVERTISED
    _advertise_from_now(ospf, link)
    if not ospf.routing.predict:
        yield from _predict(ospf, link)
    advertise(ospf, link)


def _advertise_from_now(ospf: InstanceState, link: ScheduledLink) -> None:
    """Make the advertised window begin now, so that the link settles and enters routing in order like any other.

    After a graceful restart the window is not cut, because the link has been up all the time.
    """
    now = ospf.timers.now
    link.advertise_from = 0.0 if ospf.restart.in_progress else now - now % ospf.margins.grain_s


def _advertised_schedule(ospf: InstanceState, link: ScheduledLink) -> tuple[Schedule, float]:
    """At most MaxTuple tuples, and the time up to which they are complete."""
    now, memory_s, max_tuples = ospf.timers.now, ospf.routing.policy.memory_s, ospf.routing.max_tuples
    usable = link.tx_schedule.between(link.advertise_from, ospf.shutdown_at)
    recent = now - ospf.margins.guard_s - memory_s
    segments = [segment for segment in usable.segments if segment[1] > recent]
    if len(segments) > max_tuples:
        past = sum(segment[1] <= now for segment in segments)
        segments = segments[max(0, past - max_tuples // 4) if memory_s else past :]
    valid_until = segments[max_tuples][0] if len(segments) > max_tuples else link.predicted_period[1]
    if segments and (window := window_after(usable.windows, segments[0][0])):
        # The first tuple starts with its window. A later start would look like a link that has just come up.
        segments[0] = (window[0], *segments[0][1:])
    return Schedule.of(segments[:max_tuples]), valid_until
