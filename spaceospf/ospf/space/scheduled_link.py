"""A scheduled link: prediction, sleeping, waking and its SR-LSA (Space OSPF II.C.1, II.F, II.G.1).

A predicted rise or set changes the neighbor's state and nothing else. The SR-LSA changes only when the
prediction runs low, a trajectory changes, or the link fails or recovers against the prediction.
"""

from __future__ import annotations

import math
from enum import StrEnum
from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

from spaceospf.model.schedule import NEVER, Quality, Schedule, Window, merge, overlap, window_after
from spaceospf.model.time import LAST_INSTANT, format_duration
from spaceospf.model.timers import SlicedTask, Timer
from spaceospf.orbit.rays import LinkRule
from spaceospf.orbit.visibility import Sightline
from spaceospf.ospf.fsm import AWAKE, TWO_WAY, NeighborEvent, NeighborState
from spaceospf.ospf.wire.lsa import AREA_MEMBERSHIP, SPACE_ROUTER
from spaceospf.ospf.wire.lsa_area import MembershipLsa
from spaceospf.ospf.wire.lsa_space import SpaceLinkLsa

if TYPE_CHECKING:
    from spaceospf.ospf.neighbor import Neighbor

_POLLS_BEFORE_TIMEOUT = 8
_FAILURES = (NeighborEvent.INACTIVITY_TIMER, NeighborEvent.ONE_WAY_RECEIVED, NeighborEvent.WAKE_TIMEOUT)


# A link may be in several areas, and in a simulation both its ends often predict it at the same moment.
_schedules: WeakValueDictionary[tuple[Sightline, float, float, Quality], Schedule] = WeakValueDictionary()


def _schedule(line: Sightline, start: float, end: float, quality: Quality) -> Schedule:
    if (found := _schedules.get(key := (line, start, end, quality))) is None:
        found = _schedules[key] = line.schedule(start, end, quality)
    return found


class Status(StrEnum):
    UNCONFIRMED = "unconfirmed"
    """Not advertised yet: a link that should be up already is advertised once its neighbor is Full."""
    ADVERTISED = "advertised"
    WITHDRAWN = "withdrawn"


class ScheduledLink:
    """As predicted: `sending` is our way out, `hearing` when the neighbor can send, and `views` when both hold."""

    def __init__(self, neighbor: Neighbor) -> None:
        self.neighbor, self._router = neighbor, neighbor.router
        self._timers = self._router.timers
        self.status = Status.UNCONFIRMED
        self.views: tuple[Window, ...] = ()
        self.outages: tuple[Window, ...] = self._router.restart.outages.get(neighbor.id, ())
        theirs = neighbor.interface.area.database.content(
            (SPACE_ROUTER, self._router.id, neighbor.id), SpaceLinkLsa
        )
        self._their_outages = theirs.outages if theirs else ()
        self.hearing: tuple[Window, ...] = ()
        self.sending = NEVER
        self.their_membership = self._announced_membership()
        self._predicted: Window = (math.inf, -math.inf)
        self._trusted_since = self._awaited_since = self._timers.now
        self._view: Window | None = None
        self._last_set = -math.inf
        self._renew_at = math.inf
        self._view_timer = Timer(self._timers, self._review)
        self._renew_timer = SlicedTask(self._timers, self._renew_if_due)
        self._prediction = SlicedTask(self._timers, self.predict_anew)

        contacts = neighbor.config.contact
        self._planned = [
            Schedule.flatten(
                (c.start, c.end, c.delay, c.quality) for c in contacts if c.direction != other_way
            )
            for other_way in ("in", "out")
            if contacts
        ]

    @property
    def delay_s(self) -> float:
        return self.sending.delay_at(self._timers.now)

    @property
    def rate_bps(self) -> float:
        segment = self.sending.segment_at(self._timers.now)
        return segment[3].rate_bps if segment else 0.0

    @property
    def planned_outages(self) -> tuple[Window, ...]:
        """By either end."""
        return merge(sorted(self.outages + self._their_outages))

    @property
    def is_expected(self) -> bool:
        """In view, or so nearly that a neighbor's clock may say so."""
        view = window_after(self.views, self._timers.now)
        return view is not None and view[0] - self._router.margins.guard_s <= self._timers.now

    @property
    def is_near_view(self) -> bool:
        now, guard_s = self._timers.now, self._router.margins.guard_s
        return now < self._last_set + guard_s or (self._view is not None and now >= self._view[0] - guard_s)

    @property
    def near_view_edges(self) -> tuple[float, float]:
        """The times at which that changes."""
        guard_s = self._router.margins.guard_s
        return self._last_set + guard_s, self._view[0] - guard_s if self._view else math.inf

    @property
    def audible_from(self) -> float:
        """Silence before this means nothing, since the link was not up."""
        return self._view[0] + self.delay_s if self._view else -math.inf

    def why_unexpected(self) -> str:
        if any(start <= self._timers.now < end for start, end in self.outages + self._their_outages):
            return "an outage is planned for now"
        if self._planned:
            return "no contact with it is planned for now"
        if sightline := self._sightline():
            return f"by our prediction it is {sightline.obstacle(self._timers.now) or 'out of view'}"
        return "its trajectory or ours is not known, and no contact with it is planned"

    def interface_up(self) -> None:
        self.status = Status.UNCONFIRMED
        self.predict_anew()

    def predict_anew(self) -> None:
        """The link is new, or one of its ends has a new trajectory."""
        self._prediction.stop()
        if self.neighbor.state is not NeighborState.FULL:
            self._trust_from_now()
            if not self.sending.segments:
                self.status = Status.UNCONFIRMED
        self._predict()
        self._awaited_since = self._timers.now
        self._review()
        self.advertise()

    def predict_soon(self) -> None:
        """For news that may concern many links at once."""
        self._prediction.start(self._timers.now)

    def catch_up(self) -> None:
        if not self._prediction.is_idle:
            self.predict_anew()

    def plan_outages(self, outages: tuple[Window, ...]) -> None:
        self.outages = outages
        self.renew()

    def hear_outages(self, outages: tuple[Window, ...]) -> None:
        if outages != self._their_outages:
            self._their_outages = outages
            self.renew()

    def neighbor_changed(self, event: NeighborEvent, reason: str) -> None:
        if event in _FAILURES and not self.neighbor.grace.is_helped:
            self.withdraw(reason)
        elif self.neighbor.state is NeighborState.FULL and self.status is not Status.ADVERTISED:
            if self.status is Status.WITHDRAWN:
                self._router.log.info(f"link to {self.neighbor} has recovered and is advertised again")
            self._confirm()
        self._view_timer.start_by(self._timers.now)
        self._router.on_link_change()

    def withdraw(self, reason: str) -> None:
        if self.status is Status.ADVERTISED and self.sending.segments:
            self._router.log.warning(f"link to {self.neighbor} is withdrawn: {reason}")
            self._router.log.counters["links_withdrawn"] += 1
            self._router.on_link_failure(self.neighbor)
        was, self.status = self.status, Status.WITHDRAWN
        if was is Status.ADVERTISED:
            self.advertise()

    def abandon(self) -> None:
        self._view_timer.stop()
        self._renew_timer.stop()
        self._prediction.stop()
        self.neighbor.interface.area.database.own.say(SPACE_ROUTER, self.neighbor.id, None)

    def advertise(self) -> None:
        """Bring the SR-LSA up to date, and plan its renewal for when about half of it is used up."""
        now, interface = self._timers.now, self.neighbor.interface
        self.outages = outages = tuple(outage for outage in self.outages if outage[1] > self._predicted[0])
        lsa = SpaceLinkLsa(self._predicted[1], withdrawn=True, outages=outages)
        if self.status is Status.ADVERTISED:
            schedule, valid_until = self._to_advertise()
            lsa = SpaceLinkLsa(
                valid_until, schedule, None if interface.config.listen else interface.address, False, outages
            )
        worth_saying = (self.sending if lsa.withdrawn else lsa.schedule).segments or outages
        if self.status is not Status.UNCONFIRMED:
            interface.area.database.own.say(
                SPACE_ROUTER, self.neighbor.id, lsa.encode() if worth_saying else None
            )
        # A link that fails and recovers is advertised again from the same prediction, which runs low no later for that.
        fraction, made = self._router.renewal_fraction, self._predicted[1] - self._router.horizon_s
        due = min(now + (lsa.valid_until - now) * fraction, made + self._router.horizon_s * fraction)
        self._renew_at = max(now + 1, due)
        self._renew_timer.start(self._renew_at)

    def _announced_membership(self) -> Window:
        lsa = self._router.space_database.content((AREA_MEMBERSHIP, 0, self.neighbor.id), MembershipLsa)
        ours = (m for m in (lsa.memberships if lsa else ()) if m.area == self.neighbor.interface.area.id)
        return next(((m.start, m.end) for m in ours), (0.0, LAST_INSTANT))

    def _confirm(self) -> None:
        self.status = Status.ADVERTISED
        self._trust_from_now()
        if not self._router.routing.predict:
            self._predict()
        self.advertise()

    def _trust_from_now(self) -> None:
        """To others the link then rises now, so it settles and enters routing in order, as any link does."""
        now = self._timers.now
        # Across a graceful restart it has been up all along.
        self._trusted_since = (
            0.0 if self._router.restart.is_under_way else now - now % self._router.margins.grain_s
        )

    def _to_advertise(self) -> tuple[Schedule, float]:
        """At most MaxTuple tuples, and the time up to which they tell all."""
        usable = self.sending.between(self._trusted_since, self._router.closing_at)
        recent = self._timers.now - self._router.margins.guard_s - self._router.routing.policy.memory_s
        segments = [segment for segment in usable.segments if segment[1] > recent]
        most = self._router.routing.max_tuples
        if len(segments) > most:
            past = sum(segment[1] <= self._timers.now for segment in segments)
            segments = segments[max(0, past - most // 4) if self._router.routing.policy.memory_s else past :]
        valid_until = segments[most][0] if len(segments) > most else self._predicted[1]
        if segments and (window := window_after(usable.windows, segments[0][0])):
            # A first tuple that began lately would pass for a rise.
            segments[0] = (window[0], *segments[0][1:])
        return Schedule.of(segments[:most]), valid_until

    def _renew_if_due(self) -> None:
        if self._timers.now < self._renew_at:
            self._renew_timer.start(self._renew_at)
        else:
            self.renew()

    def renew(self) -> None:
        """Predict and advertise from the present on."""
        self._trusted_since = min(self._trusted_since, self._timers.now)
        self._predict()
        self._review()
        self.advertise()

    def _sightline(self) -> Sightline | None:
        ours, config = self._router.coordinates, self.neighbor.config
        theirs = self._router.space_routers.trajectory(self.neighbor.id) or (
            config.trajectory and config.trajectory.resolve()
        )
        if not (ours and ours.trajectory and theirs):
            return None
        rule = LinkRule(config.polar_cutoff_deg, config.max_range_km, config.solar_exclusion_deg)
        line = Sightline(ours.trajectory, theirs, rule)
        # Both ends do the same sums in the same order, and so get the same milliseconds.
        return line.reversed() if line.is_symmetric and self._router.id > self.neighbor.id else line

    def _predict(self) -> None:
        now, margins, quality = self._timers.now, self._router.margins, self.neighbor.config.quality
        start = math.floor(
            now
            - 2 * (margins.guard_s + margins.settle_s + self.delay_s)
            - self._router.routing.policy.memory_s
        )
        end = math.ceil(now + self._router.horizon_s)
        self._predicted = (start, end)
        if self._planned:
            self.sending, incoming = (schedule.between(start, end) for schedule in self._planned)
        elif line := self._sightline():
            self.sending = _schedule(line, start, end, quality)
            incoming = self.sending if line.is_symmetric else _schedule(line.reversed(), start, end, quality)
        else:
            self.sending = incoming = NEVER
        for membership in (self.neighbor.interface.config.membership, self.their_membership):
            if membership[0] > start or membership[1] < end:
                self.sending, incoming = self.sending.between(*membership), incoming.between(*membership)
        outages = self.planned_outages
        self.sending, incoming = self.sending.without(outages), incoming.without(outages)
        self.hearing = incoming.windows
        self.views = overlap(self.sending.windows, self.hearing)
        if not self._router.routing.predict and self.sending.segments:
            # As stock OSPF has it: a link that works now will work for ever.
            self.sending = Schedule.of([(start, end, self.delay_s, quality)])
            self.views = self.hearing = self.sending.windows
        self._router.on_link_change()

    def _review(self) -> None:
        """Put the neighbor in the state that the prediction calls for."""
        neighbor, now = self.neighbor, self._timers.now
        if neighbor.interface.address is None:
            return
        if now >= self._predicted[1]:  # The clock has leapt, and the renewal is still to come.
            self._predict()
        if not self.is_expected and neighbor.state in AWAKE:
            self._last_set = now
            if not window_after(self.views, now):
                self._predict()
            neighbor.fire(NeighborEvent.LINK_SET, f"the link set as predicted; {self._next_view()}")
        self._view = view = window_after(self.views, now)
        neighbor.greeter.refresh()
        if view is None:
            neighbor.fire(NeighborEvent.NEXT_VIEW_UNKNOWN, self._next_view())

        if view and now >= view[0]:
            self._view_timer.start(
                view[1] if neighbor.state in TWO_WAY else min(view[1], self._await(view[0]))
            )
            return
        if self.status is Status.UNCONFIRMED:
            self._confirm()
        self._view_timer.start(view[0] if view else math.inf)

    def _await(self, rise: float) -> float:
        """Poll a neighbor that should be in view, or give up on it. Returns when to look again."""
        now = self._timers.now
        # Half of the settling time is for waking, and half for flooding a withdrawal (RFC 9717 7).
        timeout_s = self._router.margins.settle_s / 2 + 2 * self.delay_s
        if self.neighbor.config.directed:
            timeout_s += self.neighbor.greeter.dead_s  # A lost Hello cannot be asked for again in time.
        deadline = max(rise, min(self._awaited_since, now)) + timeout_s
        if now < deadline or self.neighbor.grace.is_helped:
            self.neighbor.greeter.poll(self.neighbor)
            return min(deadline if now < deadline else math.inf, now + timeout_s / _POLLS_BEFORE_TIMEOUT)
        reason = f"it did not answer within {format_duration(timeout_s)} of coming into view"
        self.neighbor.fire(NeighborEvent.WAKE_TIMEOUT, reason)
        self.withdraw(reason)
        return math.inf

    def _next_view(self) -> str:
        now = self._timers.now
        if view := window_after(self.views, now):
            return f"the next view is in {format_duration(view[0] - now)}"
        return f"no view is predicted within {format_duration(self._predicted[1] - now)}"
