"""Scheduled links: prediction, sleeping and waking, and the SR-LSA of each link (Space OSPF II.C.1, II.F, II.G.1).

The predicted start or end of a contact window changes the neighbor's state and nothing else. The SR-LSA changes
only when its validity runs low, when a trajectory changes, or when the link fails or recovers unexpectedly.
"""

import math

from spaceospf.model.schedule import Schedule, Window, merge, window_after
from spaceospf.model.time import format_duration
from spaceospf.ospf.events import Events, LinkChanged, LinkFailed, NeighborFsmEvent
from spaceospf.ospf.fsm import AWAKE, TWO_WAY, NeighborEvent, NeighborState
from spaceospf.ospf.space import orbit_error, prediction, stalled_exchange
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
    yield from prediction.predict(ospf, link)
    link.awaited_since = ospf.timers.now
    yield from check_window(ospf, link)
    advertise(ospf, link)


def renew(ospf: InstanceState, link: ScheduledLink) -> Events:
    """Predict and advertise the link again, from the present to the horizon."""
    link.advertise_from = min(link.advertise_from, ospf.timers.now)
    yield from prediction.predict(ospf, link)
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


def follow_antenna_plan(ospf: InstanceState, link: ScheduledLink, tracked: tuple[Window, ...]) -> Events:
    link.tracked_windows, link.awaits_antenna_plan = tracked, False
    yield from prediction.apply_limits(ospf, link)
    yield from check_window(ospf, link)
    advertise(ospf, link)


def read_reverse_lsa(ospf: InstanceState, link: ScheduledLink, entry: LsdbEntry) -> Events:
    """Apply the outages and the acquisition time in the neighbor's SR-LSA for the link to us."""
    lsa = entry.content if isinstance(entry.content, SpaceLinkLsa) else SpaceLinkLsa(0.0)
    before = link.remote_outages, link.acquisition_s
    link.remote_outages, link.remote_acquisition_s = lsa.outages, lsa.acquisition_s
    if (link.remote_outages, link.acquisition_s) == before:
        return
    if link.status is LinkStatus.WITHDRAWN and any(a <= link.timed_out_at < b for a, b in lsa.outages):
        # The link did not fail. We had not yet learned that the neighbor would leave that pass unused.
        link.status, link.timed_out_at = LinkStatus.UNCONFIRMED, -math.inf
    yield from renew(ospf, link)


def end_outdated_outage(ospf: InstanceState, link: ScheduledLink) -> Events:
    """Handle a poll from the neighbor. If it comes during an outage that it announced, its plan has changed.

    A ground station that has lost its only link cannot flood its new antenna plan until it has another link.
    """
    now, guard_s = ospf.timers.now, ospf.margins.guard_s
    outage = window_after(link.remote_outages, now)
    if outage and outage[0] + guard_s < now < outage[1] - guard_s:
        shortened = (outage[0], now - now % ospf.margins.grain_s)
        link.remote_outages = tuple(shortened if each == outage else each for each in link.remote_outages)
        yield from renew(ospf, link)


def why_unexpected(ospf: InstanceState, link: ScheduledLink) -> str:
    """Explain, for the log, why no contact window is open."""
    now = ospf.timers.now
    if any(start <= now < end for start, end in link.outages + link.remote_outages):
        return "an outage is planned for now"
    if link.configured_schedules:
        return "no contact with it is planned for now"
    if sightline := prediction.sightline(ospf, link):
        if not sightline.obstacle(now) and link.needs_antenna:
            return "no antenna has acquired it"
        if not sightline.obstacle(now) and link.has_margins:
            return "it is being acquired, or is within the margin for orbit error"
        return f"by our prediction it is {sightline.obstacle(now) or 'out of view'}"
    return "its trajectory or ours is not known, and no contact with it is planned"


# Sleeping and waking


def check_window(ospf: InstanceState, link: ScheduledLink) -> Events:
    """Put the neighbor in the state that the prediction requires, and schedule the next check."""
    neighbor, now = link.neighbor, ospf.timers.now
    if neighbor.interface.address is None:
        return
    if now >= link.predicted_period[1]:  # The clock has jumped forward, and the renewal has not run yet.
        yield from prediction.predict(ospf, link)
    if not link.is_expected and neighbor.state in AWAKE:
        link.last_window_end = now
        if neighbor.is_suspect:
            orbit_error.link_went_silent(ospf, link)
        if not window_after(link.two_way_windows, now):
            yield from prediction.predict(ospf, link)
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
    link.timed_out_at = now
    if link.awaited_since < start:
        link.missed_start = start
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
        if event is NeighborEvent.INACTIVITY_TIMER and link.status is LinkStatus.ADVERTISED:
            orbit_error.link_went_silent(ospf, link)
        yield from withdraw(ospf, link, reason)
    elif neighbor.state is NeighborState.FULL and link.status is not LinkStatus.ADVERTISED:
        if link.status is LinkStatus.WITHDRAWN:
            ospf.log.info(f"link to {neighbor} has recovered and is advertised again")
            orbit_error.link_came_up_late(ospf, link)
        _set_failed_until(ospf, link, -math.inf)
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
    if (window := window_after(link.certain_windows, ospf.timers.now)) and window[0] <= ospf.timers.now:
        _set_failed_until(ospf, link, window[1])
    if was_advertised:
        advertise(ospf, link)


def _set_failed_until(ospf: InstanceState, link: ScheduledLink, time: float) -> None:
    """Have a ground station move its antenna away from a link that has failed, or keep one that has recovered."""
    if link.needs_antenna and ospf.antennas and ospf.routing.predict and link.failed_until != time:
        link.failed_until = time
        ospf.antennas.task.start(ospf.timers.now)


def advertise(ospf: InstanceState, link: ScheduledLink) -> None:
    """Update the SR-LSA, and schedule its renewal for when about half of its validity has passed."""
    if link.awaits_antenna_plan:
        return
    now, interface = ospf.timers.now, link.neighbor.interface
    predicted_from, predicted_until = link.predicted_period
    link.outages = tuple(outage for outage in link.outages if outage[1] > predicted_from)
    outages = merge(sorted(link.outages + link.unused_periods))
    acquisition_s = link.own_acquisition_s if link.remote_trajectory else 0.0
    lsa = SpaceLinkLsa(predicted_until, withdrawn=True, outages=outages, acquisition_s=acquisition_s)
    if link.status is LinkStatus.ADVERTISED:
        schedule, valid_until = _advertised_schedule(ospf, link)
        address = None if interface.config.listen else interface.address
        lsa = SpaceLinkLsa(valid_until, schedule, address, False, outages, acquisition_s)
    is_needed = (link.tx_schedule if lsa.withdrawn else lsa.schedule).segments or outages
    if link.status is not LinkStatus.UNCONFIRMED:
        body = lsa.encode() if is_needed else None
        interface.area.database.originator.originate(SPACE_ROUTER, link.neighbor.id, body)
    # A link that fails and recovers is advertised again from the same prediction, so its renewal must not move later.
    fraction, predicted_at = ospf.renewal_fraction, predicted_until - ospf.horizon_s
    due = min(now + (lsa.valid_until - now) * fraction, predicted_at + ospf.horizon_s * fraction)
    if link.needs_antenna and ospf.antennas:
        due = min(due, ospf.antennas.renew_at)
    link.renew_at = max(now + 1, due)
    link.renewal_task.start(link.renew_at)


def _confirm(ospf: InstanceState, link: ScheduledLink) -> Events:
    link.status = LinkStatus.ADVERTISED
    _advertise_from_now(ospf, link)
    if not ospf.routing.predict:
        yield from prediction.predict(ospf, link)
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
