"""The actions of the neighbor state machine (RFC 2328 10.3; Space OSPF II.C.1). Its transitions are in `fsm.py`."""

from spaceospf.model.events import NeighborStateChange
from spaceospf.ospf import (
    db_exchange,
    dr_election,
    flooding_topology,
    graceful_restart,
    hello,
    offers,
    origination,
)
from spaceospf.ospf.events import Events
from spaceospf.ospf.fsm import ADJACENT, TRANSITIONS, TWO_WAY, NeighborEvent, NeighborState
from spaceospf.ospf.space import scheduled_link
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import Neighbor, Transition


def handle(ospf: InstanceState, neighbor: Neighbor, event: NeighborEvent, reason: str) -> Events:
    before, interface = neighbor.state, neighbor.interface
    after = TRANSITIONS.get((before, event))
    if after is None:
        return
    neighbor.state = after
    neighbor.history.append(Transition(ospf.timers.now, after, event, reason))
    ospf.log.neighbor_changed(
        NeighborStateChange(str(neighbor), str(interface), str(before), str(after), str(event), reason)
    )

    if after not in ADJACENT:
        neighbor.pacer.waiting.clear()
        neighbor.exchange.reset()
    if after is NeighborState.SLEEPING:
        offers.start_new_lsas_list(ospf, neighbor)
    elif event is NeighborEvent.WOKE:
        offers.send_new_lsas_list(ospf, neighbor)
    elif after not in ADJACENT:
        neighbor.flooding.reset()

    if after is NeighborState.DOWN:
        del interface.not_down[neighbor.id]
    else:
        interface.not_down[neighbor.id] = neighbor
    hello.neighbor_changed(ospf, neighbor)
    if neighbor.link:
        flooding_topology.neighbor_changed(ospf, neighbor)
        yield from scheduled_link.neighbor_changed(ospf, neighbor.link, event, reason)
    elif NeighborState.FULL in (before, after) or (before in TWO_WAY) != (after in TWO_WAY):
        origination.advertise_router(ospf, interface.area)
        dr_election.schedule_neighbor_change(ospf, interface)
    if event is NeighborEvent.KILL_NEIGHBOR:
        yield from graceful_restart.exit_helper_mode(ospf, neighbor, reason)
    if after is NeighborState.EXSTART:
        yield from db_exchange.start(ospf, neighbor)
