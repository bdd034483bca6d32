"""Recognizing a database exchange that does not end, so that its scheduled link can be withdrawn.

A colony link leaves routing as soon as its neighbor leaves Full. A scheduled link is advertised in advance, and stays
advertised during an exchange, so that a healthy one changes no route. How long that takes depends on the link and on
the LSDB, so the limit applies to the time without progress.
"""

import math

from spaceospf.ospf import transmit
from spaceospf.ospf.fsm import EXCHANGING, NeighborState
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import Neighbor, ScheduledLink

_RETRANSMIT_INTERVALS = 4


def count_attempts(neighbor: Neighbor) -> None:
    """Call this after each change of the neighbor's state."""
    exchange = neighbor.exchange
    if neighbor.state not in EXCHANGING:
        exchange.attempts = 0
    elif neighbor.state is NeighborState.EXSTART:
        exchange.attempts += 1
        exchange.note_progress()


def deadline(ospf: InstanceState, link: ScheduledLink) -> float:
    """When to look at the exchange again, or infinity if there is no need. It has stalled if that time has come."""
    neighbor = link.neighbor
    if neighbor.state not in EXCHANGING or neighbor.helper.is_active:
        return math.inf
    since = max(neighbor.exchange.progressed_at, link.earliest_reception)
    due = since + _RETRANSMIT_INTERVALS * neighbor.retransmit_s
    return due if ospf.timers.now < due else due + _queuing_s(ospf, link)


def _queuing_s(ospf: InstanceState, link: ScheduledLink) -> float:
    """How long a packet can wait on a slow link: behind the whole LSDB, and a full packet in each direction."""
    neighbor, interface = link.neighbor, link.neighbor.interface
    segments = (
        schedule.segment_at(ospf.timers.now) for schedule in (link.tx_schedule, *link.configured_schedules)
    )
    rates_bps = [segment[3].rate_bps for segment in segments if segment and segment[3].rate_bps]
    if not rates_bps:
        return 0.0
    entries = (entry for database in interface.databases for entry in database.entries.values())
    size = 2 * interface.mtu + sum(entry.lsa.header.length for entry in entries)
    return transmit.paced_s(neighbor, size, min(rates_bps))
