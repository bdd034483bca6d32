"""The check that a space neighbor's clock agrees with ours to within one step of the ordered FIB.

A Hello can be late for many reasons, but it cannot be early. Its timestamp plus the light time, less our own time,
is therefore a lower bound on how far the sender's clock is ahead: the sender's lead. A lead above the tolerance
shows that the clock is ahead, but a negative lead does not show that it is behind. The router that measures the
lead therefore reports it in its Hellos, and the other router learns from that report that its neighbor is behind.
"""

import math

from spaceospf.model.time import format_duration
from spaceospf.orbit.earth import LIGHT_KM_S
from spaceospf.orbit.visibility import DELAY_TOLERANCE_S, RELATIVE_TOLERANCE
from spaceospf.ospf.fsm import AWAKE
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import HelloSender, Neighbor, ScheduledLink
from spaceospf.ospf.wire.lsa import SPACE_ROUTER, LsaKey
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa
from spaceospf.routing.snapshot.ordered_fib import STEPS

_TIMESTAMP_ERROR_S = 0.001
_MAX_LEADS = 32  # More could make a Hello exceed the MTU.
_STEADY_TIMESTAMPS, _STEADY_FRACTION = 3, 0.1
_SPEEDUP = 10  # Timestamps are this much more frequent while either end reports a lead.
_QUEUED_PACKETS = (
    2  # On a slow link, a Hello takes its own transmission time and that of the packet before it.
)


def tolerance_s(ospf: InstanceState) -> float:
    """The largest clock offset at which neighbors still change their routes in the planned order."""
    return ospf.margins.guard_s / STEPS


def timestamp_interval_s(ospf: InstanceState, sender: HelloSender) -> float:
    has_leads = any(n.clock.lead_s or n.clock.reported_lead_s for n in sender.awake.values())
    return ospf.timers.values.hello_timestamp_s / (_SPEEDUP if has_leads else 1)


def leads(sender: HelloSender) -> tuple[tuple[int, float], ...]:
    """The neighbors whose clocks are ahead by more than the tolerance, with their leads."""
    return tuple([(n.id, n.clock.lead_s) for n in sender.awake.values() if n.clock.lead_s][:_MAX_LEADS])


def clock_stepped(neighbor: Neighbor) -> None:
    """Discard what was measured before our clock stepped, and let the neighbor measure again."""
    neighbor.clock.samples.clear()
    neighbor.clock.late_count = 0
    neighbor.clock.lead_s, neighbor.clock.ahead_since = 0.0, math.inf
    neighbor.hello.timestamp_next()


def receive_timestamp(ospf: InstanceState, link: ScheduledLink, sent: float, reported_lead_s: float) -> None:
    """Check the time of a Hello. `reported_lead_s` is our own lead as the Hello reports it, or else 0."""
    neighbor, now, limit_s = link.neighbor, ospf.timers.now, tolerance_s(ospf)
    clock, previous_s = neighbor.clock, neighbor.clock_offset_s
    delay_s, shortest_s, longest_s = _light_time(ospf, link, sent)
    neighbor.clock_offset_s = offset_s = sent + delay_s - now
    lead_s = sent + shortest_s - now
    clock.samples.append(sent + longest_s - now)
    _count_late_timestamps(ospf, link)
    ahead_since = min(clock.ahead_since, now) if neighbor.state in AWAKE else now
    clock.ahead_since = ahead_since if lead_s > limit_s else math.inf

    reports_before = (bool(clock.lead_s), bool(clock.reported_lead_s))
    clock.reported_lead_s = reported_lead_s
    if lead_s > limit_s:
        clock.lead_s = lead_s
    elif not (clock.warned_sign > 0 and _may_be_ahead(neighbor, limit_s)):
        clock.lead_s = 0.0
    has_jumped = previous_s is not None and abs(offset_s - previous_s) > limit_s
    if has_jumped or reports_before != (bool(clock.lead_s), bool(reported_lead_s)):
        neighbor.hello.timestamp_next()

    if _is_ahead(ospf, neighbor, lead_s, delay_s):
        _warn(ospf, link, offset_s)
    elif behind_s := _behind_s(ospf, link, offset_s):
        _warn(ospf, link, -behind_s)
    elif clock.warned_sign and not (clock.lead_s or reported_lead_s) and abs(offset_s) <= limit_s:
        clock.warned_sign = 0
        ospf.log.info(f"the clock of {neighbor} agrees with ours again")


def _light_time(ospf: InstanceState, link: ScheduledLink, sent: float) -> tuple[float, float, float]:
    """Return the predicted delay of a packet from the neighbor, and the least and the most that it can be."""
    incoming, limit_s = link.predicted[1], tolerance_s(ospf)
    # If the sender's clock is far off, its time is outside the prediction.
    for time in (sent, ospf.timers.now - link.delay_s):
        if (segment := incoming.segment_at(time)) and segment[0] - limit_s <= time < segment[1] + limit_s:
            delays = [incoming.delay_at(time + shift_s) for shift_s in (-limit_s, 0, limit_s)]
            error_s = _TIMESTAMP_ERROR_S + max(DELAY_TOLERANCE_S, RELATIVE_TOLERANCE * segment[2])
            error_s += (link.own_uncertainty_km + link.remote_uncertainty_km) / LIGHT_KM_S
            return segment[2], min(delays) - error_s, max(delays) + error_s
    return link.delay_s, -_TIMESTAMP_ERROR_S, math.inf


def _may_be_ahead(neighbor: Neighbor, limit_s: float) -> bool:
    """Whether a recent Hello was early. The ones after it may only have been delayed."""
    return any(offset_s > limit_s for offset_s in neighbor.clock.samples)


def _is_ahead(ospf: InstanceState, neighbor: Neighbor, lead_s: float, delay_s: float) -> bool:
    """Whether a lead has lasted for a round trip, so that the neighbor's own report has had time to arrive.

    If the link is shorter than predicted, each end measures a lead, and the offset is half of their difference.
    """
    clock = neighbor.clock
    if lead_s > ospf.margins.guard_s:
        return True
    offset_s = (lead_s - clock.reported_lead_s) / 2 if clock.reported_lead_s else lead_s
    return offset_s > tolerance_s(ospf) and ospf.timers.now > clock.ahead_since + 2 * delay_s


def _behind_s(ospf: InstanceState, link: ScheduledLink, offset_s: float) -> float:
    """Return how far the neighbor's clock is behind, or 0 if its Hellos may only have been late."""
    neighbor, limit_s = link.neighbor, tolerance_s(ospf)
    clock = neighbor.clock
    if (agreed_s := min(clock.reported_lead_s, -offset_s)) > limit_s:
        return agreed_s
    late_s = _late_s(link)
    if late_s > max(ospf.margins.guard_s, neighbor.hello.dead_s):
        return -offset_s  # A working link does not hold a Hello for a whole dead interval.
    # Without reports, the only evidence is that Hellos are late by the same time for minutes, as queueing varies.
    is_steady = (
        clock.late_count >= _STEADY_TIMESTAMPS
        and ospf.timers.now - clock.late_since >= ospf.timers.values.hello_timestamp_s
    )
    return -offset_s if is_steady and not _reports_leads(neighbor) else 0.0


def _late_s(link: ScheduledLink) -> float:
    """How much later the last timestamp arrived than the link's delay and rate can explain."""
    queued_s = _QUEUED_PACKETS * 8 * link.neighbor.interface.mtu / link.rate_bps if link.rate_bps else 0.0
    return -link.neighbor.clock.samples[-1] - queued_s


def _count_late_timestamps(ospf: InstanceState, link: ScheduledLink) -> None:
    clock, late_s = link.neighbor.clock, _late_s(link)
    if late_s <= tolerance_s(ospf):
        clock.late_count = 0
    elif clock.late_count and math.isclose(late_s, clock.first_late_s, rel_tol=_STEADY_FRACTION):
        clock.late_count += 1
    else:
        clock.late_count, clock.late_since, clock.first_late_s = 1, ospf.timers.now, late_s


def _reports_leads(neighbor: Neighbor) -> bool:
    """Software that states its routing parameters also reports leads."""
    lsa = neighbor.interface.area.database.content(LsaKey(SPACE_ROUTER, 0, neighbor.id), SpaceRouterLsa)
    return bool(lsa and lsa.parameters)


def _warn(ospf: InstanceState, link: ScheduledLink, offset_s: float) -> None:
    neighbor, sign = link.neighbor, 1 if offset_s > 0 else -1
    if neighbor.clock.warned_sign == sign:
        return
    neighbor.clock.warned_sign = sign
    offset = f"{format_duration(abs(offset_s))} {'ahead of' if sign > 0 else 'behind'} ours"
    hint = ", or correct the configured delay of the link" if link.configured_schedules else ""
    ospf.log.warning(
        f"the clock of {neighbor} is {offset}, and packets can loop above "
        f"{format_duration(tolerance_s(ospf))} (guard / {STEPS}); synchronize the two clocks{hint}"
    )
    ospf.log.count("clock_warnings")
