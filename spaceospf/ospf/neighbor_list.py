"""Adding learned neighbors to the Neighboring Routers list of an interface (Space OSPF II.D.1)."""

from spaceospf.model.ids import dotted
from spaceospf.ospf.config import NeighborConfig
from spaceospf.ospf.fsm import AWAKE
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import Interface, Neighbor
from spaceospf.ospf.wire.lsa import SPACE_ROUTER

MAX_LEARNED_NEIGHBORS = 1024


def learn(ospf: InstanceState, interface: Interface, config: NeighborConfig) -> Neighbor | None:
    """Add a neighbor, or log why it cannot be added. The caller must then predict its scheduled link."""
    router_id, settings = int(config.router_id), interface.config
    if (elsewhere := interface.area.link_to(router_id)) and elsewhere.neighbor.is_removable:
        _remove(elsewhere.neighbor)
    is_point_to_point = not (settings.is_multipoint or settings.is_broadcast)
    is_full = len(interface.neighbors) >= len(settings.neighbor) + MAX_LEARNED_NEIGHBORS
    if is_point_to_point and any(each.state in AWAKE for each in interface.neighbors.values()):
        why = "a point-to-point interface has one neighbor"
    elif settings.is_space and any(
        router_id in each.neighbors or router_id in each.dormant for each in interface.area.interfaces
    ):
        why = "it is already a neighbor on another interface of the area, or two routers have this ID"
    elif is_full and not _remove_oldest(interface):
        why = f"{MAX_LEARNED_NEIGHBORS} neighbors have been learned already"
    else:
        return ospf.add_neighbor(interface, config)
    ospf.log.drop("too_many_neighbors", f"neighbor {dotted(router_id)} on {interface.name}: {why}")
    return None


def _remove_oldest(interface: Interface) -> bool:
    """Remove the learned neighbor in state Down that has been silent longest. Returns whether there was one."""
    removable = [neighbor for neighbor in interface.neighbors.values() if neighbor.is_removable]
    if removable:
        _remove(min(removable, key=lambda neighbor: neighbor.last_received))
    return bool(removable)


def _remove(neighbor: Neighbor) -> None:
    del neighbor.interface.neighbors[neighbor.id]
    if link := neighbor.link:
        for timer in (link.window_timer, link.renewal_task, link.prediction_task):
            timer.stop()
        neighbor.interface.area.database.originator.originate(SPACE_ROUTER, neighbor.id, None)
        if link.listed_since is not None:
            link.area.renewal_timer.start(neighbor.interface.timers.now)
