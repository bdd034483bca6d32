"""Orderly shutdown: end our links on schedule, flush our LSAs, and send a last Hello."""

from spaceospf.ospf import graceful_restart, hello, origination
from spaceospf.ospf.events import Events, NeighborFsmEvent
from spaceospf.ospf.fsm import NeighborEvent, NeighborState
from spaceospf.ospf.space import scheduled_link
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import SpaceArea

_MAX_ACK_WAIT_S = 1.5
_ACK_CHECK_S = 0.05


def begin(ospf: InstanceState, at_once: bool) -> Events:
    """Unless `at_once`, first advertise an end time for our links, so that traffic leaves them without loss."""
    yield from graceful_restart.abort(ospf, "we are stopping")
    now = ospf.timers.now
    in_use = any(link.neighbor.state is NeighborState.FULL for link in ospf.links())
    ospf.shutdown_at = min(ospf.shutdown_at, now + ospf.notice_s if in_use and not at_once else now)
    if ospf.shutdown_at > now:
        ospf.log.info(f"stopping: our links will go down in {ospf.shutdown_at - now:.1f} s")
        for area in ospf.areas.values():
            if isinstance(area, SpaceArea):
                origination.advertise_router(ospf, area)
        for link in ospf.links():
            scheduled_link.advertise(ospf, link)
    ospf.shutdown_timer.start(ospf.shutdown_at)


def finish(ospf: InstanceState) -> Events:
    """Flush our LSAs, wait briefly for the acknowledgments, and send a Hello that lists no neighbor."""
    now = ospf.timers.now
    if now < ospf.shutdown_at:
        ospf.shutdown_timer.start(ospf.shutdown_at)
        return
    if not ospf.is_flushing:
        ospf.is_flushing = True
        ospf.log.info("stopping: flushing our LSAs")
        yield from origination.issue_all_due(ospf)
    if now < ospf.shutdown_at + _MAX_ACK_WAIT_S and any(each.flooding.backlog for each in ospf.neighbors()):
        ospf.shutdown_timer.start(now + _ACK_CHECK_S)
        return
    for interface in ospf.interfaces:
        for neighbor in interface.neighbors.values():
            yield NeighborFsmEvent(neighbor, NeighborEvent.KILL_NEIGHBOR, "we are stopping")
        for sender in dict.fromkeys(
            [interface.hello, *(each.hello for each in interface.neighbors.values())]
        ):
            yield from hello.send(ospf, sender)
        interface.address = None
    ospf.has_stopped = True
