"""Withdrawing a scheduled link whose database exchange does not end.

A colony link leaves routing as soon as its neighbor leaves Full. A scheduled link is advertised in advance, and stays
advertised during an exchange, so that a healthy one changes no route. How long that takes depends on the link and on
the LSDB, so the limit applies to the time without progress.
"""

from spaceospf.model.time import format_duration
from spaceospf.ospf import transmit
from spaceospf.ospf.events import Events
from spaceospf.ospf.fsm import EXCHANGING, NeighborState
from spaceospf.ospf.space import scheduled_link
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import ScheduledLink

_RETRANSMIT_INTERVALS = 4


def neighbor_changed(ospf: InstanceState, link: ScheduledLink) -> None:
    neighbor, exchange = link.neighbor, link.neighbor.exchange
    if neighbor.state not in EXCHANGING:
        exchange.attempts = 0
        link.stall_timer.stop()
    elif neighbor.state is NeighborState.EXSTART:
        exchange.attempts += 1
        exchange.note_progress()
        link.stall_timer.start_by(ospf.timers.now + _RETRANSMIT_INTERVALS * neighbor.retransmit_s)


def check(ospf: InstanceState, link: ScheduledLink) -> Events:
    """Withdraw the link if its exchange has stalled. It is advertised again when the neighbor is Full."""
    neighbor = link.neighbor
    if neighbor.state not in EXCHANGING or neighbor.helper.is_active:
        return  # The end of helper mode starts this timer again.
    timeout_s = _RETRANSMIT_INTERVALS * neighbor.retransmit_s + _queuing_s(ospf, link)
    deadline = max(neighbor.exchange.progressed_at, link.earliest_reception) + timeout_s
    if ospf.timers.now < deadline:
        link.stall_timer.start(deadline)
    else:
        reason = f"the database exchange has made no progress for {format_duration(timeout_s)}"
        yield from scheduled_link.withdraw(ospf, link, f"{reason}, and is in state {neighbor.state}")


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
