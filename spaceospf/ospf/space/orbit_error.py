"""The uncertainty of this router's position along its track, and the detection of stale orbital elements.

A router floods its uncertainty in its own SR-LSA. Both ends of a link then use only the part of each pass that is
certain. The uncertainty is configured or estimated from the age of the elements, and it grows if a link is seen to
end early or to start late.
"""

import math

from spaceospf.model.schedule import window_after
from spaceospf.model.time import format_duration
from spaceospf.orbit.uncertainty import MAX_UNCERTAINTY_KM, estimated_uncertainty_km, mean_speed_km_s
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import ScheduledLink, SpaceArea
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa

_REVIEW_S = 3600.0
_MAX_ERROR_S = 45.0
"""A link that fails further than this from the edge of its pass is taken to have a fault of its own."""
_SAFETY_FACTOR = 1.5
_OBSERVATION_LIFETIME_S = 86400.0
"""A fault near the edge of a pass looks like orbit error, so an observation does not last forever."""


def review(ospf: InstanceState) -> None:
    """Bring our uncertainty up to date. If it has changed, flood it and predict our links again."""
    state, now = ospf.orbit_error, ospf.timers.now
    trajectory = ospf.coordinates and ospf.coordinates.trajectory
    if not (trajectory and mean_speed_km_s(trajectory)):
        state.uncertainty_km = 0.0
        return
    if not 0 <= now - state.observed_at < _OBSERVATION_LIFETIME_S:
        state.observed_km = 0.0
    stated_km = state.configured_km
    if stated_km is None:
        stated_km = max(estimated_uncertainty_km(trajectory, now + s) for s in (0.0, ospf.horizon_s))
    if state.observed_km or (state.configured_km is None and stated_km):
        state.review_timer.start(now + _REVIEW_S)
    before_km, state.uncertainty_km = state.uncertainty_km, max(stated_km, state.observed_km)
    if state.uncertainty_km != before_km and any(interface.address for interface in ospf.interfaces):
        for area in ospf.areas.values():
            if isinstance(area, SpaceArea):
                area.renewal_timer.start(now)
        for link in ospf.links():
            link.prediction_task.start(now)


def read_lsa(ospf: InstanceState, link: ScheduledLink, lsa: SpaceRouterLsa) -> None:
    """Predict a link again if the neighbor's own SR-LSA changes its margins, or how they must be announced."""
    knows_margins = lsa.uncertainty_km is not None
    if (knows_margins and lsa.uncertainty_km != link.remote_uncertainty_km) or (
        link.has_margins and knows_margins != link.remote_knows_margins
    ):
        link.prediction_task.start(ospf.timers.now)


def link_went_silent(ospf: InstanceState, link: ScheduledLink) -> None:
    """Widen the margin if the neighbor fell silent shortly before the predicted end of its pass."""
    last_received = link.neighbor.last_received
    window = window_after(link.certain_windows, last_received)
    if window and window[0] <= last_received and window[1] < link.predicted_period[1]:
        _widen(ospf, link, window[1] - last_received, "went down {} early")


def link_came_up_late(ospf: InstanceState, link: ScheduledLink) -> None:
    """Widen the margin if a link that did not come up at the start of its pass has come up shortly after."""
    window = window_after(link.certain_windows, ospf.timers.now)
    if (
        window
        and link.predicted_period[0] < window[0]
        and link.missed_start == round(window[0] + link.acquisition_s, 3)
    ):
        _widen(ospf, link, ospf.timers.now - link.missed_start, "came up {} late")


def _widen(ospf: InstanceState, link: ScheduledLink, error_s: float, what: str) -> None:
    ours, theirs = ospf.coordinates and ospf.coordinates.trajectory, link.remote_trajectory
    if not (
        ours and theirs and ospf.routing.predict and 0 < error_s <= _MAX_ERROR_S + link.neighbor.hello.idle_s
    ):
        return
    state, neighbor = ospf.orbit_error, link.neighbor
    seen = f"the link to {neighbor} {what.format(format_duration(error_s))}"

    def widened_km(present_km: float, speed_km_s: float) -> float:
        added_km = _SAFETY_FACTOR * min(error_s, _MAX_ERROR_S) * speed_km_s
        return min(float(math.ceil(present_km + added_km)), MAX_UNCERTAINTY_KM)

    if speed_km_s := mean_speed_km_s(ours):
        state.observed_km = max(state.observed_km, widened_km(link.own_uncertainty_km, speed_km_s))
        state.observed_at = ospf.timers.now
        whose = (
            "our orbital elements, or its elements," if mean_speed_km_s(theirs) else "our orbital elements"
        )
        action = f"links now allow for an error of {state.observed_km:g} km; load newer elements"
        review(ospf)
    elif not (speed_km_s := mean_speed_km_s(theirs)):
        return
    elif link.remote_knows_margins:
        whose, action = "its orbital elements", "load newer elements there"
    else:  # It will not widen its own margin.
        link.observed_uncertainty_km = widened_km(link.remote_uncertainty_km, speed_km_s)
        link.prediction_task.start(ospf.timers.now)
        whose = "its orbital elements"
        action = f"the link now allows for an error of {link.observed_uncertainty_km:g} km"
    ospf.log.count_and_warn("stale_elements_warnings", f"{seen}, so {whose} look stale; {action}")
