"""The protocols' timer values. A driver supplies them, and the core never asks how fast its clock runs."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class TimerValues:
    """Every value is in seconds on the node's clock. The defaults suit a clock that runs in real time."""

    # How long one nominal second lasts, for intervals that are not fixed here.
    interval_unit_s: float = 1.0
    """For intervals from the configuration or from a peer, such as HelloInterval or a TCPCL keepalive."""
    margin_unit_s: float = 1.0
    """For the guard and settling times. It is read once, when the node starts."""
    ls_age_unit_s: float = 1.0
    """For the LS age field."""

    # OSPF (RFC 2328 appendix B).
    ls_refresh_s: float = 1800.0
    min_ls_interval_s: float = 5.0
    space_min_ls_interval_s: float = 1.0
    min_ls_arrival_wait_s: float = 1.1
    """A little over MinLSArrival, so that a neighbor does not discard our next instance."""
    sequence_wrap_check_s: float = 1.0
    max_age_removal_check_s: float = 1.0
    hello_timestamp_s: float = 300.0
    """How often a Hello that has not changed gets a new timestamp."""

    # Graceful restart (RFC 3623).
    restart_check_s: float = 0.05
    restart_notice_s: float = 2.0
    """The longest wait for helpers to acknowledge the Grace-LSAs."""
    restart_spf_wait_s: float = 0.5

    # SPF scheduling (after RFC 8405) and fast reroute.
    spf_jitter_s: float = 0.0
    """The most that is added to the SPF delay, so that routers that share a processor take turns."""
    spf_min_hold_s: float = 0.05
    spf_max_hold_s: float = 1.0
    spf_max_rest_s: float = 2.5
    """The longest pause after an SPF run that took a long time."""
    lfa_hold_s: float = 0.2
    lfa_jitter_s: float = 1.0

    # Area border routers and redistribution.
    summary_delay_s: float = 0.1
    summary_min_hold_s: float = 0.5
    summary_max_hold_s: float = 2.0
    range_wait_s: float = 3.0
    redistribution_wait_s: float = 5.0

    # Bundle forwarding and reservations.
    route_retry_s: float = 60.0
    """The longest time before a bundle without a route is routed again."""
    contact_plan_delay_s: float = 0.02
    egress_review_delay_s: float = 0.05
    egress_catch_up_s: float = 0.02
    reservation_slack_s: float = 0.25

    # The TCP convergence layer (RFC 9174).
    tcpcl_open_timeout_s: float = 10.0
    tcpcl_idle_timeout_s: float = 600.0
    """Closes the session of a silent peer that has disabled keepalives (RFC 9174 5.1.1)."""
    tcpcl_progress_timeout_s: float = 30.0
    """The least time that a peer has to acknowledge or read some of what it was sent."""
    tcpcl_burst_s: float = 0.05
    """How much of a contact's time one write to the socket may fill."""


REAL_TIME = TimerValues()
