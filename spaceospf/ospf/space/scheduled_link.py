"""Scheduled links: prediction, sleeping and waking, and the SR-LSA of each link (Space OSPF II.C.1, II.F, II.G.1).

The predicted start or end of a contact window changes the neighbor's state and nothing else. A derived link has an
SR-LSA only as an exception. Any other link always has one, which changes only when its validity runs low, when a
trajectory changes, or when the link fails or recovers unexpectedly.
"""

import math

from spaceospf.model.schedule import Schedule, Window, gaps, merge, overlap, window_after
from spaceospf.model.time import format_duration
from spaceospf.ospf.events import Events, LinkChanged, LinkFailed, NeighborFsmEvent
from spaceospf.ospf.fsm import AWAKE, TWO_WAY, NeighborEvent, NeighborState
from spaceospf.ospf.space import causes, dormant, orbit_error, prediction, stalled_exchange
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import LinkStatus, ScheduledLink, SpaceArea
from spaceospf.ospf.wire.causes_tlv import LinkTerms
from spaceospf.ospf.wire.lsa import SPACE_ROUTER, LsaKey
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
    _read_remote_lsas(ospf, link)
    _confirm_derived(ospf, link)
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


def read_far_end(ospf: InstanceState, link: ScheduledLink, has_area_changed: bool = False) -> Events:
    """Apply what the neighbor's SR-LSAs say of the link, after one of them or our own has changed."""
    if not link.prediction_task.is_idle:
        return
    before = link.remote_outages, link.acquisition_s, _terms(ospf, link)
    remote_listing, has_new_plan = link.remote_listing, _read_remote_lsas(ospf, link)
    needs_prediction = (link.remote_outages, link.acquisition_s, _terms(ospf, link)) != before
    if link.status is LinkStatus.WITHDRAWN and (needs_prediction or has_new_plan):
        unused = link.remote_outages + (gaps(link.remote_plan) if link.remote_plan is not None else ())
        if any(max(start, 0.0) <= link.timed_out_at < end for start, end in unused):
            # The link did not fail. We had not yet learned that the neighbor would leave that pass unused.
            link.status, link.timed_out_at = LinkStatus.UNCONFIRMED, -math.inf
    is_new = _confirm_derived(ospf, link)
    if needs_prediction:
        yield from renew(ospf, link)
    elif link.predicted_period[1] == -math.inf:
        return
    elif has_new_plan or is_new or has_area_changed or link.remote_listing != remote_listing:
        if has_new_plan or is_new:
            yield from prediction.apply_limits(ospf, link)
            yield from check_window(ospf, link)
        advertise(ospf, link)


def review_area(ospf: InstanceState, area: SpaceArea) -> Events:
    """Look at each link again, after a change in our listing or in whether the area needs tuples."""
    dormant.activate_unlisted(ospf, area)
    for link in area.links().values():
        yield from read_far_end(ospf, link, has_area_changed=True)


def _terms(ospf: InstanceState, link: ScheduledLink) -> LinkTerms:
    return causes.terms_of(ospf, link.neighbor.config).combined(link.remote_terms)


def _read_remote_lsas(ospf: InstanceState, link: ScheduledLink) -> bool:
    """Read the neighbor's outages, terms and antenna plan. Returns whether that plan has changed."""
    key, listed = LsaKey(SPACE_ROUTER, ospf.id, link.neighbor.id), causes.listing(link)
    lsa = link.area.database.content(key, SpaceLinkLsa) or SpaceLinkLsa(0.0)
    link.remote_terms = (
        listed.theirs.terms if listed and listed.theirs.terms != link.outdated_terms else LinkTerms()
    )
    link.remote_outages = lsa.outages if lsa.outages != link.flooded_outages else link.remote_outages
    link.flooded_outages = lsa.outages
    link.remote_listing = bool(listed), causes.is_awaited(link)
    link.remote_acquisition_s = max(lsa.acquisition_s, link.remote_terms.acquisition_s)
    before, link.remote_plan = link.remote_plan, listed.remote_plan if listed else None
    if link.remote_plan != before:
        link.remote_tracks = link.remote_plan
    return link.remote_plan != before


def end_outdated_outage(ospf: InstanceState, link: ScheduledLink) -> Events:
    """Handle a poll from the neighbor. If it comes during an outage that it announced, its plan has changed.

    A ground station that has lost its only link cannot flood its new antenna plan until it has another link.
    Likewise, a router that has restarted with wider limits cannot replace its SR-LSA until it is adjacent.
    """
    now, guard_s = ospf.timers.now, ospf.margins.guard_s
    if not link.is_expected and _terms(ospf, link) != causes.terms_of(ospf, link.neighbor.config):
        link.outdated_terms = link.remote_terms
        yield from read_far_end(ospf, link)
    outage = window_after(merge(sorted(link.remote_outages + link.remote_unused)), now)
    if outage and outage[0] + guard_s < now < outage[1] - guard_s:
        ended = (now - now % ospf.margins.grain_s, outage[1])
        link.remote_outages = overlap(link.remote_outages, gaps([ended]))
        if link.remote_tracks is not None:
            link.remote_tracks = merge(sorted([*link.remote_tracks, ended]))
        yield from renew(ospf, link)


def why_unexpected(ospf: InstanceState, link: ScheduledLink) -> str:
    """Explain, for the log, why no contact window is open."""
    now = ospf.timers.now
    if any(start <= now < end for start, end in link.planned_outages):
        return "an outage is planned for now"
    if link.configured_schedules:
        return "no contact with it is planned for now"
    if sightline := prediction.sightline(ospf, link):
        if obstacle := sightline.obstacle(now):
            return f"by our prediction it is {obstacle}"
        if link.needs_antenna:
            return "no antenna has acquired it"
        if link.has_margins:
            return "it is being acquired, or is within the margin for orbit error"
        return "by our prediction it is out of view"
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
    if neighbor.state is NeighborState.FULL:
        causes.neighbor_is_full(ospf, link.area)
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
    originator, key = interface.area.database.originator, LsaKey(SPACE_ROUTER, link.neighbor.id, ospf.id)
    listed, is_advertised = causes.listing(link), link.status is LinkStatus.ADVERTISED
    if listed:
        link.unlisted_since = math.inf
        review_at = causes.needs_tuples_until(ospf, link, listed) if is_advertised else math.inf
        if originator.originates(key) and not causes.is_listing_flooded(link):
            # Other routers cannot derive the link yet, so a flush would take it from them.
            review_at = max(review_at, now + ospf.timers.values.space_min_ls_interval_s)
        needs_lsa = now < review_at
    else:
        review_at = -math.inf if originator.originates(key) else causes.awaits_listing_until(ospf, link)
        needs_lsa = now >= review_at
    valid_until = predicted_until
    if not needs_lsa:
        originator.originate(SPACE_ROUTER, link.neighbor.id, None)
    elif listed or link.status is not LinkStatus.UNCONFIRMED:
        lsa = _link_lsa(ospf, link, has_unused_periods=not listed or bool(link.area.derivation.tuple_readers))
        is_needed = (link.tx_schedule if lsa.withdrawn else lsa.schedule).segments or lsa.outages
        originator.originate(SPACE_ROUTER, link.neighbor.id, lsa.encode() if is_needed else None)
        valid_until = lsa.valid_until
    # A link that fails and recovers is advertised again from the same prediction, so its renewal must not move later.
    fraction, predicted_at = ospf.renewal_fraction, predicted_until - ospf.horizon_s
    due = min(now + (valid_until - now) * fraction, predicted_at + ospf.horizon_s * fraction)
    if link.needs_antenna and ospf.antennas:
        due = min(due, ospf.antennas.renew_at)
    link.renew_at = max(now + 1, min(due, review_at) if review_at > now else due)
    link.renewal_task.start(link.renew_at)


def _link_lsa(ospf: InstanceState, link: ScheduledLink, has_unused_periods: bool) -> SpaceLinkLsa:
    interface = link.neighbor.interface
    outages = merge(sorted(link.outages + (link.unused_periods if has_unused_periods else ())))
    acquisition_s = link.own_acquisition_s if link.remote_trajectory else 0.0
    if link.status is not LinkStatus.ADVERTISED:
        return SpaceLinkLsa(
            link.predicted_period[1], withdrawn=True, outages=outages, acquisition_s=acquisition_s
        )
    schedule, valid_until = _advertised_schedule(ospf, link)
    address = None if interface.config.listen else interface.address
    return SpaceLinkLsa(valid_until, schedule, address, False, outages, acquisition_s)


def _confirm_derived(ospf: InstanceState, link: ScheduledLink) -> bool:
    """Treat a link that has just become derived as advertised, because other routers do. Returns whether it was.

    If its neighbor does not answer, it is then withdrawn like any other.
    """
    key = LsaKey(SPACE_ROUTER, link.neighbor.id, ospf.id)
    if link.status is LinkStatus.ADVERTISED or link.area.database.originator.originates(key):
        return False
    if ospf.restart.in_progress or not (link.neighbor.interface.address and (listed := causes.listing(link))):
        return False
    link.status, link.advertise_from, link.awaited_since = (
        LinkStatus.ADVERTISED,
        listed.since,
        ospf.timers.now,
    )
    _set_failed_until(ospf, link, -math.inf)
    return True


def _confirm(ospf: InstanceState, link: ScheduledLink) -> Events:
    link.status = LinkStatus.ADVERTISED
    _advertise_from_now(ospf, link)
    if not ospf.routing.predict:
        yield from prediction.predict(ospf, link)
    causes.list_learned_neighbor(ospf, link)
    advertise(ospf, link)


def _advertise_from_now(ospf: InstanceState, link: ScheduledLink) -> None:
    """Make the advertised window begin now, so that the link settles and enters routing in order like any other."""
    link.advertise_from = causes.start_time(ospf)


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
