"""Warns of links that are too slow for their Hellos, because no adjacency would form on them."""

import logging
import math

from spaceospf.ospf.transmit import MAX_LINK_SHARE
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.model import Scenario
from spaceospf.scenario.names import format_names

log = logging.getLogger(__name__)

_HELLO_BITS = 8 * 100  # The IPv6 packet of a Hello that lists one neighbor.
_SUGGESTED_SHARE = 0.2


def warn_of_slow_links(scenario: Scenario, channel_model: ChannelModel) -> None:
    """Directed links are not checked, because they carry no multicast Hellos."""
    needed_bps = _HELLO_BITS / (scenario.timers.hello_interval or 1.0) / MAX_LINK_SHARE
    names, slow = {spec.number: name for name, spec in scenario.routers.items()}, {}
    for (a, b), (stated, plan) in channel_model.limited.items():
        rates = [segment[3].rate_bps for segment in plan.segments] if plan else [stated.rate_bps]
        rate_bps = min(filter(None, rates), default=math.inf)
        if rate_bps < needed_bps and channel_model.link_directions[a][b].carries_multicast:
            slow[f"{names[a]} to {names[b]}"] = rate_bps
    if slow:
        hello_s = math.ceil(_HELLO_BITS / _SUGGESTED_SHARE / min(slow.values()))
        log.warning(
            "%s: Hellos take much or all of the rate of these links, so routing may not converge: %s; "
            "raise their rates, or set `hello_interval = %d` and `retransmit_interval = %d` in a scenario's [timers]",
            scenario.name,
            format_names(list(slow)),
            hello_s,
            2 * hello_s,
        )
